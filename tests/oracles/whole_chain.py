"""Stationary laws of small chains, by elimination on the whole generator in extended precision."""

import numpy as np


def stationary(rates):
    """GTH on the off-diagonal rates. State 0 must be recurrent."""
    a = np.array(rates, np.longdouble)
    for k in range(len(a) - 1, 0, -1):
        rows, columns = np.flatnonzero(a[:k, k]), np.flatnonzero(a[k, :k])
        a[rows, k] /= a[k, :k].sum()
        a[np.ix_(rows, columns)] += np.outer(a[rows, k], a[k, columns])
    law = np.ones(len(a), np.longdouble)
    for k in range(1, len(a)):
        law[k] = law[:k] @ a[:k, k]
    return (law / law.sum()).astype(float)


def by_level(block, sizes, reach=(1, 1)):
    """The vector of each level, where ``block(i, j)`` goes at most `reach` levels down and up, or is None."""
    starts = np.cumsum([0, *sizes])
    rates = np.zeros((starts[-1], starts[-1]))
    for i in range(len(sizes)):
        for j in range(max(i - reach[0], 0), min(i + reach[1] + 1, len(sizes))):
            if (found := block(i, j)) is not None:
                rates[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = found
    return np.split(stationary(rates), starts[1:-1])


def explore(moves, start):
    """The states that ``moves(state)`` reaches, and the rates between them."""
    states, numbers, found = [start], {start: 0}, []
    for state in states:
        for target, rate in moves(state):
            if rate and target != state:
                if numbers.setdefault(target, len(states)) == len(states):
                    states.append(target)
                found.append((numbers[state], numbers[target], rate))
    rates = np.zeros((len(states), len(states)))
    for i, j, rate in found:
        rates[i, j] += rate
    return states, rates
