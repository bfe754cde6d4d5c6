"""A QBD solved by the textbook formulas in 120-digit arithmetic, where subtraction does no harm."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 120


def floats(matrix):
    return np.array(matrix.tolist(), float)


def closed(local, *others):
    """`local` with the diagonal that closes the rows of it and the other blocks."""
    local = local.copy()
    for i in range(local.rows):
        local[i, i] = 0
        local[i, i] = -sum(block[i, j] for block in (local, *others) for j in range(block.cols))
    return local


class PreciseQBD:
    """Takes off-diagonal rates. Level 0 reflects unless its blocks are given."""

    def __init__(self, down, local, up, local0=None, up0=None, down1=None, killing=0.0):
        given = down, local, up, local + down if local0 is None else local0, up if up0 is None else up0
        self.down, local, self.up, local0, self.up0 = (mp.matrix(block.tolist()) for block in given)
        self.down1 = self.down if down1 is None else mp.matrix(down1.tolist())
        size = len(down)
        self.local = closed(local, self.down, self.up, mp.matrix(np.broadcast_to(killing, size).tolist()))
        self.local0, self.local1 = closed(local0, self.up0), closed(local, self.down1, self.up)
        self.eye = mp.eye(size)

        fall, rise = (-self.local) ** -1 * self.down, (-self.local) ** -1 * self.up
        self.g, climb = fall, rise
        for _ in range(170):
            stay = (self.eye - fall * rise - rise * fall) ** -1
            fall, rise = stay * fall**2, stay * rise**2
            change = climb * fall
            self.g, climb = self.g + change, climb * rise
            if mp.mnorm(climb, 1) * mp.mnorm(fall, 1) < 1e-110:
                break
        self.u = self.local + self.up * self.g
        self.r = self.up * (-self.u) ** -1
        self.G, self.R, self.U = floats(self.g), floats(self.r), floats(self.u)

    def stationary(self):
        entry = self.up0 * (-self.local1 - self.up * self.g) ** -1
        self.sums = (self.eye - self.r) ** -1
        system = self.local0 + entry * self.down1
        system[:, 0] = mp.ones(system.rows, 1) + entry * self.sums * mp.ones(self.r.rows, 1)
        self.level0 = (system**-1)[0, :]
        self.first = self.level0 * entry
        return self

    def level(self, n):
        return floats(self.first * self.r ** (n - 1) if n else self.level0)[0]

    def above(self, n):
        return self.first * self.r**n * self.sums

    def sf(self, n):
        return float(sum(self.above(n)))

    def logsf(self, n):
        return float(mp.log(sum(self.above(n))))

    def mean(self):
        return float(sum(self.first * self.sums**2))

    def var(self):
        return float(sum(self.first * (self.eye + self.r) * self.sums**3) - sum(self.first * self.sums**2) ** 2)


def random_rates(rng, size, decades=0, density=1.0):
    """Off-diagonal `down`, `local` and `up`, spread over `decades`. The phases are irreducible, and all can fall."""
    rates = rng.random((3, size, size)) * 10.0 ** rng.uniform(-decades, 0, (3, size, size))
    needed = np.array([np.eye(size), np.roll(np.eye(size), 1, axis=1), np.zeros((size, size))], bool)
    needed[2, 0, 0] = True
    rates *= (rng.random(rates.shape) < density) | needed
    np.fill_diagonal(rates[1], 0)
    return dict(zip(("down", "local", "up"), rates, strict=True))
