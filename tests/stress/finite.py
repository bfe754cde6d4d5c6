"""Level-dependent chains, general chains and phase-type laws, against their whole generators."""

import numpy as np
import scipy.sparse as sp
from oracles.extended import evolved, inverse, unique_law, widened

import fastqbd as fq
from stress.trial import off_diagonal


def horizon(trial, rates):
    outflows = rates.sum(axis=1)
    return trial.pick(0.01, 1.0, 30.0) / (trial.pick(*outflows[outflows > 0]) if outflows.any() else 1.0)


def check_passage(trial, passage, rates, start, target, taboo):
    """`target` and `taboo` are masks of states."""
    free = ~target & ~taboo
    rows = rates[free].astype(np.longdouble)
    inner, arriving, leaving = rows[:, free], rows[:, target], rows[:, ~free].sum(axis=1)
    times, row = inverse(inner, leaving), free[:start].sum()
    chances = times @ arriving.sum(axis=1)
    trial.check("probability", lambda: passage.probability, chances[row], passage)
    trial.check("hitting_phase", lambda: passage.hitting_phase, times[row] @ arriving, passage)
    if chances[row] > 1e-200 and (mean := times[row] @ chances / chances[row]) < 1e130:
        trial.check("mean", lambda: passage.conditional().mean(), mean)
        trial.check("moment", lambda: passage.conditional().moment(2), 2 * times[row] @ times @ chances / chances[row])
        s = float(1 / mean)
        trial.check("laplace", lambda: passage.laplace(s), inverse(inner, leaving + s)[row] @ arriving.sum(axis=1))
    if len(rates) <= 40:
        t, kept = horizon(trial, rates), ~target
        after = evolved(rates[kept][:, kept] * free[kept, None], rates[kept][:, target].sum(axis=1) * free[kept], t)
        row = after[kept[:start].sum()]
        trial.check("cdf", lambda: passage.cdf(t), row[-1], passage)
        trial.check("sf", lambda: passage.sf(t), row[:-1].sum(), passage)


def level_chain(trial):
    count, jump, style = trial.pick(1, 2, 3, 5, 9), trial.pick(1, 1, 3), trial.style()
    sizes = trial.pick(np.ones(count, int), np.full(count, 3), trial.rng.integers(1, 5, count))
    levels = np.repeat(np.arange(count), sizes)
    rates = np.block(
        [[trial.rates(a, b, **style) * (-1 <= j - i <= jump) for j, b in enumerate(sizes)] for i, a in enumerate(sizes)]
    )
    rates = off_diagonal(rates)

    def block(i, j):
        return rates[levels == i][:, levels == j]

    def build():
        if jump > 1:
            return fq.LevelMG1(block=block, levels=count, fill_diagonal=True)
        if len(levels) == count:
            return fq.BirthDeath(birth=np.append(rates.diagonal(1), 0), death=np.append(0, rates.diagonal(-1)))
        blocks = {name: lambda n, k=k: block(n, n + k) for k, name in enumerate(("down", "local", "up"), -1)}
        return fq.LevelQBD(**blocks, levels=count, fill_diagonal=True)

    if not (chain := trial.run(build)):
        return
    options = trial.pick({}, {}, {"representation": "banded"}, {"representation": "hierarchical"})
    trial.context = f"{type(chain).__name__}, sizes {sizes}, {style}, {options}"
    if (law := trial.run(lambda: chain.stationary(**options))) and (exact := unique_law(rates)) is None:
        trial.fail("there is no unique stationary law")
    elif law:
        trial.check("levels", lambda: np.concatenate([law.level(n) for n in range(count)]), exact, law)
        trial.check("sf", lambda: law.sf(count // 2), exact[levels > count // 2].sum(), law)

    state, t = trial.rng.integers(len(levels)), horizon(trial, rates)
    start = int(levels[state]), int(state - np.searchsorted(levels, levels[state]))
    options = trial.pick({}, {}, {"accuracy": "entrywise"}, {"method": "inversion"})
    trial.context = f"{type(chain).__name__}, sizes {sizes}, {style}, from {start}, t {t:.3g}, {options}"
    if later := trial.run(lambda: chain.transient(start, t, **options)):
        exact = np.bincount(levels, evolved(rates, np.zeros(len(rates)), t)[state, :-1].astype(float))
        trial.check("transient", lambda: later.pmf(range(count)), exact, later)
    target, taboo = trial.rng.integers(count), trial.pick(None, trial.rng.integers(count))
    if target > start[0] and (highest := trial.run(lambda: chain.running_max(start, t, **options))):
        low = levels < target
        exact = evolved(rates[low][:, low], rates[low][:, ~low].sum(axis=1), t)[state, -1]
        trial.check("running_max", lambda: highest.sf(target - 1), exact, highest)
    if target < start[0] and (lowest := trial.run(lambda: chain.running_min(start, t, **options))):
        high = levels > target
        exact = evolved(rates[high][:, high], rates[high][:, ~high].sum(axis=1), t)[high[:state].sum(), -1]
        trial.check("running_min", lambda: lowest.cdf(target), exact, lowest)
    if len({start[0], target, taboo}) == 3 and (jump == 1 or (target < start[0] and taboo is None)):
        trial.context += f", to {target}, taboo {taboo}"
        if passage := trial.run(lambda: chain.first_passage(start, target, taboo, **options)):
            check_passage(trial, passage, rates, state, levels == target, levels == taboo)


def endless_levels(trial):
    size, style, servers = trial.pick(1, 2, 3), trial.style(), trial.pick(None, 1, 31, 33)
    down, local, up = trial.rates(3, size, size, **style)
    down += np.diag(up.sum(axis=1) * trial.pick(0.2, 2.0) / (1 if servers is None else 0.1 * min(servers, 10)))
    local, count = off_diagonal(local), 260
    speeds = np.minimum(np.arange(count), servers or count)
    rates = np.kron(np.diag(speeds[1:], -1), down) + np.kron(np.eye(count), local) + np.kron(np.eye(count, k=1), up)
    blocks = {"down": lambda n: min(n, servers or n) * down, "local": local, "up": up}
    first = trial.pick(None, servers)
    trial.context = f"{size} phases, {style}, {servers} servers, repeating from {first}"
    law = trial.run(lambda: fq.LevelQBD(**blocks, homogeneous_from=first, fill_diagonal=True).stationary())
    if law and (exact := unique_law(rates)) is not None:
        exact = exact.reshape(count, size)
        for n in (0, 5, 45):
            trial.check(f"level({n})", lambda n=n: law.level(n), exact[n], law)
        trial.check("mean", law.mean, exact.sum(axis=1) @ np.arange(count), law)


def swept(down, local, up, count):
    """The stationary vectors of a finite chain with equal blocks, or None if they are not unique."""
    down, local, up = widened(down, local, up)
    ratios, hat = [], local
    for _ in range(count - 1):
        ratios.append(up @ inverse(hat, down.sum(axis=1)))
        hat = local + ratios[-1] @ down
    if (first := unique_law(hat)) is None or max(ratio.max() for ratio in ratios) > 1e100:
        return None
    vectors, logs = [first], [0.0]
    for ratio in reversed(ratios):
        vector = vectors[-1] @ ratio
        vectors.append(vector / (vector.sum() or 1))
        logs.append(logs[-1] + np.log(vector.sum()))
    weights = np.exp(np.array(logs) - max(logs))
    return np.array(vectors) * (weights / weights.sum())[:, None]


def check_equal_blocks(trial, blocks, count, choices):
    down, local, up = blocks
    exact, form = swept(down, off_diagonal(local), up, count), sp.csr_array if len(up) > 30 else np.array
    chain = fq.LevelQBD(down=form(down), local=form(off_diagonal(local)), up=form(up), levels=count, fill_diagonal=True)
    context = trial.context
    for options in choices if exact is not None else ():
        trial.context = f"{len(up)} phases, {count} levels, {context}, {options}"
        if law := trial.run(lambda options=options: chain.stationary(**options)):
            for n in (0, count // 2, count - 1):
                trial.check(f"level({n})", lambda n=n, law=law: law.level(n), exact[n], law)
            trial.check("mean", law.mean, exact.sum(axis=1) @ np.arange(count), law, count**2)


def long_levels(trial):
    size = trial.pick(1, 2, 3)
    blocks = trial.rates(3, size, size, **trial.style())
    blocks[::2] += trial.pick(0.0, 30.0) * blocks.max() * np.eye(size)
    check_equal_blocks(trial, blocks, trial.pick(4095, 4096, 4097), [{}, {"method": "sweep"}])


def wide_levels(trial):
    size = trial.pick(128, 129, 200)
    blocks = trial.rates(3, size, size, **trial.style(large=True))
    blocks[2, : trial.pick(0, size - 3)] = 0.0
    choices = [{}, {"accuracy": "normwise"}, {"representation": "banded"}, {"representation": "hierarchical"}]
    check_equal_blocks(trial, blocks, 5, choices)


def discrete_time(trial):
    size, count, style = trial.pick(1, 2, 3), 6, trial.style()
    levels = np.arange(count * size) // size
    moves = trial.rates(count * size, count * size, **style | {"pattern": trial.pick("full", "sparse")})
    moves = off_diagonal(moves * (np.abs(levels - levels[:, None]) <= 1))
    moves /= np.maximum(moves.sum(axis=1, keepdims=True), 1e-300) * 2 if trial.pick(True, False) else 10
    matrix, steps = (moves + np.diag(1 - moves.sum(axis=1))).astype(np.longdouble), trial.pick(0, 1, 4, 1000)
    blocks = {
        name: lambda n, k=k: moves[levels == n][:, levels == n + k]
        for k, name in enumerate(("down", "local", "up"), -1)
    }
    chain = fq.LevelQBD(**blocks, levels=count, time="discrete", fill_diagonal=True)
    if later := trial.run(lambda: chain.transient((1, 0), steps)):
        exact = np.linalg.matrix_power(matrix, steps)[size]
        trial.check("transient", lambda: later.pmf(range(count), by_phase=True).ravel(), exact, later)
    if passage := trial.run(lambda: chain.first_passage((1, 0), 4)):
        low = levels < 4
        waiting = np.linalg.matrix_power(matrix[low][:, low], steps)[size]
        trial.check("sf", lambda: passage.sf(steps), waiting.sum(), passage)
        trial.check("pmf", lambda: passage.pmf(steps + 1), waiting @ moves[low][:, ~low].sum(axis=1), passage)


def general_chain(trial):
    size = trial.pick(1, 2, 3, 5, 12, 23, 24, 25, 26, 127, 128, 129, 255, 257)
    style, side = trial.style(large=size > 30), int(size**0.5)
    rates = off_diagonal(trial.rates(size, size, **style))
    if size > 30 and trial.pick(True, False):
        rates += trial.rates(size, size, decades=style["decades"], pattern="full") * (
            np.eye(size, k=side) + np.eye(size, k=-side)
        )
    order = trial.rng.permutation(size)
    rates = rates[order][:, order]
    chain, exact = fq.MarkovChain(trial.pick(np.array, sp.csr_array)(rates), fill_diagonal=True), unique_law(rates)
    for method in ("auto", "gth", "levels", "direct", "amg"):
        trial.context = f"{size} states, {style}, {method}"
        if law := trial.run(lambda method=method: chain.stationary(method=method)):
            trial.fail("it is not unique") if exact is None else trial.check("law", law.__array__, exact, law)
    if size <= 30:
        t = horizon(trial, rates)
        trial.check("transient", lambda: np.asarray(chain.transient(0, t)), evolved(rates, np.zeros(size), t)[0, :-1])
    states, taboo = np.arange(size), trial.pick([], [2])
    if size > 2 and (passage := trial.run(lambda: chain.first_passage(0, 1, taboo))):
        check_passage(trial, passage, rates, 0, states == 1, np.isin(states, taboo))


def phase_type(trial):
    size, style = trial.pick(1, 2, 3, 8, 17), trial.style()
    rates, exits = off_diagonal(trial.rates(size, size, **style)), trial.rates(size, 1, **style)[:, 0]
    initial, generator = np.eye(size)[0], rates - np.diag(rates.sum(axis=1) + exits)
    if law := trial.run(lambda: fq.PH(initial, generator, exits)):
        times = inverse(*widened(rates, exits))
        trial.check("moments", lambda: [law.mean(), law.moment(2)], [times[0].sum(), 2 * (times[0] @ times).sum()])
        for t in float(times[0].sum()) * np.array([1e-6, 1.0, 100.0]):
            row = evolved(rates, exits, t)[0]
            exact = [row[-1], row[:-1].sum(), row[:-1] @ exits]
            trial.check(f"cdf, sf and pdf at {t:.3g}", lambda t=t: [law.cdf(t), law.sf(t), law.pdf(t)], exact)
        trial.check("isf", lambda: evolved(rates, exits, law.isf(1e-30))[0, :-1].sum(), 1e-30)
