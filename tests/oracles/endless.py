"""Sums over the endless levels of a QBD, without subtraction, in extended precision."""

import numpy as np
from oracles.extended import ExtendedQBD, inverse


def sandwiched(left, middle, right):
    """The sum of ``left**k @ middle @ right**k``, or NaN where it has too many terms to trust."""
    for _ in range(30):
        middle = middle + (step := left @ middle @ right)
        left, right = left @ left, right @ right
        if (scale := right.max()) > 0:
            left, right = left * scale, right / scale
    return np.where(step <= 1e-20 * middle, middle, np.nan)


def descent(levels, repeating, killing):
    """The chances to fall through `levels`, from the last, and the first two moments of the time on those paths.

    Each level is its blocks down, within and up. Above them all are `repeating`.
    """
    exact = ExtendedQBD(*repeating, killing)
    g, missed, (down, local, up) = exact.G, exact.missed, repeating
    stay = inverse(local + up @ g, down.sum(axis=1) + up @ missed + killing)
    first = sandwiched(stay @ up, stay @ g, g)
    second = sandwiched(stay @ up, 2 * stay @ (first + up @ first @ first), g)
    total = np.eye(len(g)), 0 * g, 0 * g
    for down, local, up in reversed(levels):
        stay = inverse(local + up @ g, down.sum(axis=1) + up @ missed + killing)
        g, missed = stay @ down, stay @ (up @ missed + killing + np.finfo(g.dtype).tiny ** 0.45)
        one = stay @ (g + up @ first @ g)
        first, second = one, stay @ (2 * one + 2 * up @ first @ one + up @ second @ g)
        a, b, c = total
        total = a @ g, b @ g + a @ first, c @ g + 2 * b @ first + a @ second
    return total if exact.settled else None


class GroupedLaw:
    """The law of a chain whose levels from 1 on, in groups of `reach`, are those of a solved `ExtendedQBD`."""

    def __init__(self, exact, reach):
        self.exact, self.reach = exact, reach
        self.places = np.arange(len(exact.R)) // (len(exact.R) // reach) + 1

    def sf(self, n):
        if n < 0:
            return 1.0
        group = self.exact.level(n // self.reach + 1)
        return group[self.places > n % self.reach].sum() + (group @ self.exact.R @ self.exact.sums).sum()

    def moments(self):
        ratio, sums = self.exact.R, self.exact.sums
        mass = self.exact.first @ sums
        once = self.reach * mass @ ratio @ sums
        twice = self.reach * (once + once @ ratio) @ sums
        return once.sum() + mass @ self.places, twice.sum() + 2 * once @ self.places + mass @ self.places**2
