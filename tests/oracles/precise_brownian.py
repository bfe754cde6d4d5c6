"""Markov-modulated Brownian motion from its second-order equations, by eigenvectors in 120 digits."""

import mpmath as mp
import numpy as np

DIGITS = 120


def modes(generator, drift, variance, s=0):
    """The pairs (z, f) with ``(V z^2 / 2 + D z + Q - s) f = 0``. Every phase must move."""
    size, noisy = len(drift), [i for i, v in enumerate(variance) if v]
    slope = mp.zeros(size + len(noisy))
    for i in range(size):
        row, scale = (size + noisy.index(i), mp.mpf(variance[i]) / 2) if variance[i] else (i, mp.mpf(drift[i]))
        for j in range(size):
            slope[row, j] = -(generator[i, j] - s * (i == j)) / scale
        if variance[i]:
            slope[i, row], slope[row, row] = 1, -drift[i] / scale
    values, vectors = mp.eig(slope)
    return [(z, vectors[:size, k]) for k, z in enumerate(values)]


def exact(generator):
    """The generator with a diagonal that closes its rows exactly."""
    matrix = mp.matrix(np.asarray(generator, float).tolist())
    for i in range(matrix.rows):
        matrix[i, i] = -sum(matrix[i, j] for j in range(matrix.rows) if j != i)
    return matrix


@mp.workdps(DIGITS)
def stationary(generator, drift, variance, x, capacity=None, bottom=0.0, top=0.0, floor=None):
    """The density at `x`, and the atoms at each boundary, by phase."""
    rates, size = exact(generator), len(drift)
    found = modes(rates.T, [-d for d in drift], variance)
    found = [(z, f) for z, f in found if capacity or mp.re(z) < -1e-40]
    ends = [(0, 1, bottom, rates if floor is None else exact(floor))] + [(capacity, -1, top, rates)] * bool(capacity)
    anchor = [capacity if capacity and mp.re(z) > 0 else 0 for z, _ in found]
    rows = []
    for k, (level, sign, stickiness, waits) in enumerate(ends):
        for i in range(size):
            values = [f[i] * mp.exp(z * (level - a)) for (z, f), a in zip(found, anchor, strict=True)]
            flux = [
                sign * value * (drift[i] - z * variance[i] / 2) for value, (z, _) in zip(values, found, strict=True)
            ]
            rows.append(flux + [-waits[j, i] * (e == k) for e in range(len(ends)) for j in range(size)])
            atom = [int(e == k and j == i) for e in range(len(ends)) for j in range(size)]
            if variance[i] and stickiness == np.inf:
                rows.append(values + [0] * len(atom))
            elif variance[i] or sign * drift[i] > 0:
                rows.append([-stickiness * value if variance[i] else 0 for value in values] + atom)
    masses = [
        sum(f)
        * (capacity if abs(z) < 1e-40 else ((mp.exp(z * (capacity - a)) if capacity else 0) - mp.exp(-z * a)) / z)
        for (z, f), a in zip(found, anchor, strict=True)
    ]
    rows[0] = masses + [1] * (size * len(ends))
    weights = mp.lu_solve(mp.matrix(rows), mp.matrix([1] + [0] * (len(rows) - 1)))
    density = sum((weights[k] * mp.exp(z * (x - anchor[k])) * f for k, (z, f) in enumerate(found)), mp.zeros(size, 1))
    atoms = [float(mp.re(weights[k])) for k in range(len(found), len(rows))]
    return np.array([float(mp.re(value)) for value in density]), np.reshape(atoms, (-1, size))


@mp.workdps(DIGITS)
def climb(generator, drift, variance, x, phase, target, s, stickiness=None):
    """E exp(-s T) for the passage from `x` up to `target`. Level 0 is taboo unless it has a stickiness."""
    rates, size = exact(generator), len(drift)
    found = modes(rates, drift, variance, s)
    anchor = [target if mp.re(z) > 0 else 0 for z, _ in found]

    def at(level):
        return [f * mp.exp(z * (level - a)) for (z, f), a in zip(found, anchor, strict=True)]

    rows = [[f[i] for f in at(target)] for i in range(size) if variance[i] or drift[i] > 0]
    ones = len(rows)
    for i in (i for i in range(size) if variance[i] or drift[i] < 0):
        waits = [((rates * f)[i] - s * f[i], z * f[i]) for f, (z, _) in zip(at(0), found, strict=True)]
        if stickiness is None:
            rows.append([f[i] for f in at(0)])
        elif stickiness == np.inf or not variance[i]:
            rows.append([wait for wait, _ in waits])
        else:
            rows.append([stickiness * wait + slope * variance[i] / 2 for wait, slope in waits])
    weights = mp.lu_solve(mp.matrix(rows), mp.matrix([1] * ones + [0] * (len(rows) - ones)))
    return sum(weight * f[phase] for weight, f in zip(weights, at(x), strict=True))
