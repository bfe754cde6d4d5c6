"""Fluid queues from their differential equations, in many digits, and a seeded source of awkward ones."""

import mpmath as mp
import numpy as np


def _part(matrix, rows, columns):
    return mp.matrix([[matrix[int(i), int(j)] for j in columns] for i in rows])


def _closed(rates):
    matrix = mp.matrix(np.asarray(rates, float).tolist())
    for i in range(matrix.rows):
        matrix[i, i] = 0
        matrix[i, i] = -sum(matrix[i, :])
    return matrix


class _Regime:
    """The density as ``coefficients @ shape(x)``, where the shape is a matrix exponential or the decaying modes."""

    def __init__(self, generator, drift, width):
        q, size = _closed(generator), len(drift)
        moving, still = np.flatnonzero(drift), np.flatnonzero(drift == 0)
        self.spread = _part(mp.eye(size), moving, range(size))
        if len(still):
            pauses = _part(q, moving, still) * mp.inverse(-_part(q, still, still))
            self.spread += pauses * _part(mp.eye(size), still, range(size))
        self.slope = _part(self.spread * q, range(len(moving)), moving) * mp.diag(
            [1 / mp.mpf(c) for c in drift[moving]]
        )
        self.width, self.count = width, len(moving)
        if width == np.inf:
            values, left = mp.eig(self.slope, left=True, right=False) if len(moving) > 1 else ([0], None)
            kept = [k for k, value in enumerate(values) if mp.re(value) < -1e-25]
            self.count = len(kept)
            if kept:
                self.slope = mp.diag([values[k] for k in kept])
                self.spread = _part(left, kept, range(len(moving))) * self.spread

    def shape(self, x):
        return mp.expm(self.slope * x) * self.spread

    def above(self, x):
        if self.width == np.inf:
            return mp.inverse(-self.slope) * self.shape(x)
        n = self.count
        bordered = mp.zeros(2 * n)
        bordered[:n, :n], bordered[:n, n:] = self.slope, mp.eye(n)
        return mp.expm(bordered * (self.width - x))[:n, n:] * self.shape(x)


def precise_law(model, points, digits=80):
    """The atoms, and the density and the tail by phase at `points`, for `MultiRegimeFluidQueue` keywords."""
    with mp.workdps(digits):
        levels, drifts = [mp.mpf(level) for level in model["thresholds"]], np.array(model["drifts"], float)
        count, size = drifts.shape
        edges = count + (levels[-1] < mp.inf)
        default = np.minimum(np.arange(edges), count - 1)
        edge_rates = model.get("boundary_generators", np.array(model["generators"])[default])
        own = np.array(model.get("boundary_drifts", drifts[default]))
        padded = np.vstack([np.zeros(size), drifts, np.zeros(size)])
        up, down = (own > 0) & (padded[1 : edges + 1] > 0), (own < 0) & (padded[:edges] < 0)
        regimes = [_Regime(model["generators"][k], drifts[k], levels[k + 1] - levels[k]) for k in range(count)]
        starts = np.cumsum([edges * size] + [regime.count for regime in regimes]).tolist()

        def lifted(k, shape):
            """A regime's values by phase, as linear forms in all the unknowns."""
            forms = mp.zeros(starts[-1], size)
            if 0 <= k < count and regimes[k].count:
                forms[starts[k] : starts[k + 1], :] = shape(regimes[k])
            return forms

        atoms = [mp.eye(starts[-1])[:, k * size : (k + 1) * size] for k in range(edges)]
        equations = []
        for k in range(edges):
            below, above = lifted(k - 1, lambda r: r.shape(r.width)), lifted(k, lambda r: r.shape(0))
            jumps = atoms[k] * _closed(edge_rates[k])
            for i in range(size):
                equations.append(above[:, i] * padded[k + 1, i] - below[:, i] * padded[k, i] - jumps[:, i])
                equations += [atoms[k][:, i]] * bool(up[k, i] or down[k, i])
                equations += [above[:, i]] * bool(padded[k + 1, i] > 0 and not up[k, i])
                equations += [below[:, i]] * bool(padded[k, i] < 0 and not down[k, i])
        masses = [lifted(k, lambda r: r.above(0)) for k in range(count)]
        equations.append(sum(atoms + masses) * mp.ones(size, 1))
        system = mp.matrix([list(equation) for equation in equations])
        unknowns = mp.lu_solve(system.H * system, system.H[:, len(equations) - 1]).T

        def value(forms):
            return [float(mp.re(entry)) for entry in unknowns * forms]

        pdf, sf = [], []
        for x in points:
            k = sum(level <= x for level in levels) - 1
            inside = x - levels[k]
            pdf.append(value(lifted(k, lambda r, x=inside: r.shape(x))))
            sf.append(value(sum([lifted(k, lambda r, x=inside: r.above(x)), *masses[k + 1 :], *atoms[k + 1 :]])))
        return np.array([value(atom) for atom in atoms]), np.array(pdf), np.array(sf)


def awkward_model(seed):
    """Small regimes with zero drifts, sign changes, sparse generators, sticky thresholds and zero mean drift."""
    rng = np.random.default_rng(seed)
    size, count, bounded = int(rng.integers(2, 5)), int(rng.integers(1, 4)), bool(rng.integers(2))

    def generator():
        rates = rng.uniform(0.2, 2, (size, size)) * (rng.random((size, size)) < rng.choice([0.4, 0.7, 1.0]))
        rates *= 10.0 ** -rng.choice([0, 0, 0, 8], (size, size))
        np.fill_diagonal(rates, 0.0)
        return rates - np.diag(rates.sum(axis=1))

    generators = [generator() for _ in range(count)]
    drifts = rng.choice([-2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5], (count, size))
    if rng.random() < 0.3 and (bounded or count > 1):
        generators[0] = np.ones((size, size)) - size * np.eye(size)
        drifts[0, 0] -= drifts[0].sum()
    widths = np.append(rng.uniform(0.1, 2, count - 1), rng.uniform(0.1, 2) if bounded else np.inf)
    model = {"thresholds": np.append(0.0, widths.cumsum()), "generators": generators, "drifts": drifts}
    if rng.random() < 0.5:
        model["boundary_generators"] = [generator() for _ in range(count + bounded)]
    if rng.random() < 0.5:
        above = drifts[np.minimum(np.arange(count + bounded), count - 1)]
        below = drifts[np.maximum(np.arange(count + bounded) - 1, 0)]
        model["boundary_drifts"] = np.choose(rng.integers(3, size=above.shape), [above, below, 0 * above])
    return model
