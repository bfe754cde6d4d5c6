"""Brute force without subtraction, in extended precision: slow, but right for rates over any number of decades."""

import numpy as np
from oracles.whole_chain import stationary as irreducible_law
from scipy.sparse.csgraph import connected_components

LARGEST_EXTENDED = 40


def widened(*arrays):
    """Large matrices stay doubles, since only those have BLAS."""
    kind = np.longdouble if max(np.shape(arrays[0])) <= LARGEST_EXTENDED else float
    return [np.array(array, kind) for array in arrays]


def inverse(rates, exits):
    """The mean times in the states of a chain. The diagonal is ignored, and a trap is left after a vast time."""
    a, size = rates.copy(), len(rates)
    sums, times, pivots = exits + np.finfo(a.dtype).tiny ** 0.45, np.eye(size, dtype=a.dtype), np.empty(size, a.dtype)
    for k in range(size):
        pivots[k] = sums[k] + a[k, k + 1 :].sum()
        shares = a[k + 1 :, k] / pivots[k]
        a[k + 1 :, k + 1 :] += np.outer(shares, a[k, k + 1 :])
        sums[k + 1 :] += shares * sums[k]
        times[k + 1 :] += np.outer(shares, times[k])
    for k in range(size - 1, -1, -1):
        times[k] = (times[k] + a[k, k + 1 :] @ times[k + 1 :]) / pivots[k]
    return times


def unique_law(rates):
    """The stationary law, or None if there are several."""
    links = np.asarray(rates > 0)
    _, labels = connected_components(links, connection="strong")
    closed = np.setdiff1d(labels, labels[(links & (labels[:, None] != labels)).any(axis=1)])
    if len(closed) > 1:
        return None
    law, kept = np.zeros(len(links)), labels == closed[0]
    law[kept] = irreducible_law(rates[kept][:, kept])
    return law


def evolved(rates, exits, t):
    """``exp(Q t)``, with a last state that takes the `exits`."""
    size = len(rates) + 1
    jump = np.zeros((size, size), np.longdouble)
    jump[:-1] = np.column_stack([rates * (1 - np.eye(size - 1)), exits])
    fastest = 2 * jump.sum(axis=1).max() or 1.0
    jump = jump / fastest
    jump += np.diag(1 - jump.sum(axis=1))
    squarings = max(int(np.log2(fastest * t)) + 12, 8)
    total = term = np.eye(size, dtype=np.longdouble)
    for k in range(1, 16):
        term = term @ jump * (np.ldexp(fastest * t, -squarings) / k)
        total = total + term
    for _ in range(squarings):
        total /= total.sum(axis=1, keepdims=True)
        total = total @ total
    return total / total.sum(axis=1, keepdims=True)


class ExtendedQBD:
    """Logarithmic reduction on off-diagonal rates."""

    def __init__(self, down, local, up, killing=0.0):
        self.down, self.local, self.up, killing = widened(down, local, up, np.broadcast_to(killing, len(down)))
        killing = killing + np.finfo(killing.dtype).tiny ** 0.4
        stay = inverse(self.local, (self.down + self.up).sum(axis=1) + killing)
        fall, rise, lost = stay @ self.down, stay @ self.up, stay @ killing
        self.G, climb, missed = fall, rise, lost
        for _ in range(330 if stay.dtype == np.longdouble else 200):
            lost = lost + (fall + rise) @ lost
            falls, rises = fall @ fall, rise @ rise
            stay = inverse(fall @ rise + rise @ fall, (falls + rises).sum(axis=1) + lost)
            fall, rise, lost = stay @ falls, stay @ rises, stay @ lost
            self.G, missed, climb = self.G + climb @ fall, missed + climb @ lost, climb @ rise
            if climb.max() * fall.max() < 1e-300:
                break
        self.settled = climb.max() * fall.max() < 1e-60
        self.missed = missed + climb.sum(axis=1)
        self.R = self.up @ self._sojourn(self.down.sum(axis=1) + killing)

    def stationary(self, local0, up0, down1):
        """Whether there is one stationary law, which `level`, `sf` and `mean` then give to within `error`."""
        self.sums, power = np.eye(len(self.R), dtype=self.R.dtype), self.R
        for _ in range(64):
            self.sums, power = self.sums + self.sums @ power, power @ power
            if not 1e-300 < power.max() < 1e100:
                break
        law = unique_law(np.block([[local0, up0], [down1, self.local + self.up @ self.G]]))
        if law is None or power.max() > 1e-100:
            # R can be within rounding of singular while the drift is plainly negative.
            phases, self.error = unique_law(self.down + self.local + self.up), np.inf
            rise, fall = (0, 0) if phases is None else (phases @ block.sum(axis=1) for block in (self.up, self.down))
            return law is not None and rise < (1 - 1e-12) * fall
        total = law[: len(local0)].sum() + (law[len(local0) :] @ self.sums).sum()
        self.error = self.sums.trace() * np.finfo(self.R.dtype).eps
        self.zero, self.first = law[: len(local0)] / total, law[len(local0) :] / total
        return True

    def level(self, n):
        return self.first @ np.linalg.matrix_power(self.R, n - 1) if n else self.zero

    def sf(self, n):
        return (self.level(n + 1) @ self.sums).sum()

    def mean(self):
        return (self.first @ self.sums @ self.sums).sum()

    def decay_exponent(self):
        """By squaring R on the phases that the law reaches."""
        reached = self.first @ self.sums > 1e-270
        power, logarithm = self.R[reached][:, reached].astype(np.longdouble), 0.0
        for k in range(70):
            if not power.any():
                return np.inf
            logarithm, power = logarithm + np.log(power.max()) / 2**k, power / power.max()
            power = power @ power
        return -logarithm

    def _sojourn(self, exits):
        return inverse(self.local + self.up @ self.G, exits + self.up @ self.missed)
