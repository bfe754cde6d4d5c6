"""Chains with no last level: their passages down, their transient laws, and the summaries of their stationary laws."""

import numpy as np
from oracles.endless import GroupedLaw, descent, sandwiched
from oracles.extended import ExtendedQBD, evolved, inverse, unique_law

import fastqbd as fq
from stress.homogeneous import tuned
from stress.trial import off_diagonal


def listed(block, levels, reach):
    """The rates among `levels`, where ``block(i, j)`` serves the steps from -1 to `reach`."""
    return np.block([[block(i, j) if -1 <= j - i <= reach else 0 * block(1, 1) for j in levels] for i in levels])


def endless_chain(trial, time, killed):
    """A chain in one of the ways to state it, with its blocks, longest jump and killing. It repeats from level 3."""
    size, style = trial.pick(1, 2, 3), trial.style()
    kind = trial.pick("QBD", "LevelQBD", "LevelMG1", "from_transitions")
    reach, servers, first = 1 + (kind == "LevelMG1"), 1 if kind == "QBD" else 3, trial.pick(None, 3)
    blocks = tuned(trial, trial.rates(reach + 2, size, size, **style))
    blocks /= (time == "discrete" and 2 * blocks.sum(axis=(0, 2)).max()) or 1.0
    killing = trial.rates(size, 1, **style)[:, 0] / 4 * (killed and kind != "from_transitions")
    trial.context = f"{kind} in {time} time, {size} phases, {style}, repeating from {first}, killing {killing}"

    def block(i, j):
        return blocks[j - i + 1] * (min(i, servers) / servers if j < i else 1.0)

    def transitions(state):
        n, i = state
        moves = [((m, j), block(n, m)[i, j]) for m in range(max(n - 1, 0), n + 2) for j in range(size)]
        return [*moves, (state, 1 - sum(rate for _, rate in moves))] if time == "discrete" else moves

    shared = {"time": time, "fill_diagonal": True, "killing": killing if killing.any() else None}
    given = {"local": blocks[1], "up": blocks[2], **shared}
    builders = {
        "QBD": lambda: fq.QBD(down=blocks[0], local0="block", **given),
        "LevelQBD": lambda: fq.LevelQBD(down=lambda n: block(n, n - 1), homogeneous_from=first, **given),
        "LevelMG1": lambda: fq.LevelMG1(block=block, max_jump=reach, homogeneous_from=first, **shared),
        "from_transitions": lambda: fq.LevelQBD.from_transitions(transitions, (3, 0), lambda s: s[0], time=time),
    }
    if kind == "from_transitions":  # Phase 0 then reaches every level, so the start is its level's first state.
        blocks[::2, 0, 0] += blocks.max() * np.array([0.3, 0.01]) if blocks.any() else [0.3, 0.01]
    return trial.run(builders[kind]), block, reach, killing


def endless_descent(trial):
    time = trial.pick("continuous", "continuous", "discrete")
    chain, block, reach, killing = endless_chain(trial, time, trial.pick(False, False, True))
    height = 2 // reach + 1
    rows = np.vsplit(listed(block, range(1 - reach, 1 + 6 * reach), reach).astype(np.longdouble), 7)
    groups = [np.hsplit(row, 7)[k - 1 : k + 2] for k, row in enumerate(rows)][1:6]
    killing = np.tile(killing, reach)
    if not (chain and (exact := descent(groups[:height], groups[4], killing))):
        return
    chance, first, second = (part[0].sum() for part in exact)
    if not (passage := trial.run(lambda: chain.first_passage((3, 0), 0, max_levels=2048))):
        return
    trial.check("probability", lambda: passage.probability, chance, passage)
    if chance > 1e-200 and second / chance < 1e200:
        # A number of steps has the mean of the time in which they come at rate 1.
        second -= first * (time == "discrete")
        trial.check("mean", lambda: passage.conditional().mean(), first / chance)
        trial.check("moment", lambda: passage.conditional().moment(2), second / chance)
    if chance > 1e-200:
        s = float(chance / first) if 0 < first / chance < 1e100 else 1e-3
        discount = np.expm1(s) if time == "discrete" else s
        if later := descent(groups[:height], groups[4], killing + discount):
            trial.check("laplace", lambda: passage.laplace(s), later[0][0].sum())


def endless_transient(trial):
    time = trial.pick("continuous", "continuous", "discrete")
    chain, block, reach, killing = endless_chain(trial, time, trial.pick(False, True))
    size, count = len(killing), 24
    rates, levels = listed(block, range(count), reach), np.arange(count * size) // size
    rise = sum(block(1, 2 + k) for k in range(reach)).sum(axis=1).max() or 1.0
    t = trial.pick(1, 4, 9) if time == "discrete" else trial.pick(1e-3, 1 / reach**4) / rise
    trial.context += f", t {t:.3g}"

    def after(kept):
        """The law of the `kept` states at time t, and the chance to have left them alive."""
        inner = np.pad(rates[kept][:, kept], (0, 1))
        inner[:-1, -1], exits = rates[kept][:, ~kept].sum(axis=1), np.append(np.tile(killing, count)[kept], 0)
        row = kept[: 3 * size].sum()
        if time == "continuous":
            law = evolved(inner, exits, t)[row, :-1]
        else:
            law = np.linalg.matrix_power(inner + np.diag(1 - inner.sum(axis=1) - exits), t)[row]
        return np.bincount(levels[kept], law[:-1].astype(float)), law[-1]

    if chain and (later := trial.run(lambda: chain.transient((3, 0), t))):
        exact = after(levels >= 0)[0]
        trial.check("pmf", lambda: later.pmf(range(7)), exact[:7], later)
        trial.check("sf", lambda: later.sf(5), exact[6:].sum(), later)
        trial.check("mean", later.mean, exact @ np.arange(count), later, count**2)
    if chain and (highest := trial.run(lambda: chain.running_max((3, 0), t))):
        trial.check("running_max", lambda: highest.sf(6), after(levels <= 6)[1], highest)
    if chain and (lowest := trial.run(lambda: chain.running_min((3, 0), t))):
        fallen = after(levels > 0)[1]
        trial.check("running_min", lambda: lowest.cdf(0), fallen, lowest)
        if passage := trial.run(lambda: chain.first_passage((3, 0), 0, max_levels=2048)):
            trial.check("cdf", lambda: passage.cdf(t), fallen, passage)


def check_summaries(trial, law, exact, reach):
    grouped = GroupedLaw(exact, reach)
    mean, second = grouped.moments()
    trial.check("level 0", lambda: law.level(0), exact.zero, law)
    if law.report.accuracy != "entrywise" or second > 1e14:
        return
    trial.check("moments", lambda: [law.mean(), law.moment(2)], [mean, second])
    if second - mean**2 > 1e-9 * second:
        trial.check("var", law.var, second - mean**2)
    trial.check("decay_exponent", lambda: law.decay_exponent, exact.decay_exponent() / reach)
    for n in (0, 5, 40):
        if np.longdouble("1e-1500") < (tail := grouped.sf(n)) < 0.999:
            trial.check(f"logsf({n})", lambda n=n: -law.logsf(n), -np.log(tail))
    for q in (0.3, 1e-40):
        n = trial.run(lambda q=q: law.isf(q))
        if n is not None and not grouped.sf(int(n)) * (1 - 1e-7) <= q <= grouped.sf(int(n) - 1) * (1 + 1e-7):
            trial.fail(f"isf({q}) is not {n}")


def own_boundary(trial):
    size, size0, style = trial.pick(1, 2, 3), trial.pick(1, 2, 4), trial.style()
    kind = trial.pick("QBD", "MG1", "GIM1", "LevelMG1")
    reach, sign = 1 if kind == "QBD" else trial.pick(2, 3), -1 if kind == "GIM1" else 1
    blocks = tuned(trial, trial.rates(reach + 2, size, size, **style))
    blocks[0] *= trial.pick(1.0, 1e-2, 1e-9) if sign < 0 else 1.0
    merged, local0 = np.eye(size0)[trial.rng.integers(size0, size=size)], trial.rates(size0, size0, **style)
    leaving, local0 = trial.rates(reach if sign > 0 else 1, size0, size, **style), off_diagonal(local0)
    entering = [blocks[0] @ merged] if sign > 0 else [blocks[k + 2 :].sum(axis=0) @ merged for k in range(reach)]
    width = reach * size
    up0, down1 = np.zeros((size0, width)), np.zeros((width, size0))
    up0[:, : len(leaving) * size], down1[: len(entering) * size] = np.hstack(leaving), np.vstack(entering)
    rates = sum(np.kron(np.eye(3 * reach, k=sign * k), block) for k, block in enumerate(blocks, -1))
    exact = ExtendedQBD(*np.hsplit(rates[width : 2 * width], 3))
    stable, first = exact.stationary(local0, up0, down1), trial.pick(None, 2)

    def block(i, j):
        return [local0, *leaving][j] if i == 0 else entering[0] if j == 0 else blocks[j - i + 1]

    given = dict(zip(("down", "local", "up"), blocks, strict=False)) | {"local0": local0, "up0": up0, "down1": down1}
    given = {
        "QBD": given,
        "MG1": {"blocks": list(blocks), "boundary": [local0, *leaving], "down1": entering[0]},
        "GIM1": {"blocks": list(blocks), "boundary": [local0, *entering], "up0": leaving[0]},
        "LevelMG1": {"block": block, "max_jump": reach, "homogeneous_from": first},
    }[kind]
    options = {"max_levels": 4096} if kind == "LevelMG1" else {}
    trial.context = f"{kind}, {size} phases, {size0} at level 0, jumps of {reach}, {style}, repeating from {first}"
    if not (
        stable and exact.error < 1e-10 and (chain := trial.run(lambda: getattr(fq, kind)(**given, fill_diagonal=True)))
    ):
        return
    if law := trial.run(lambda: chain.stationary(**options)):
        check_summaries(trial, law, exact, reach)
    if law and kind == "QBD":
        check_sojourn(trial, chain, exact, up0)
        check_poisson(trial, chain, exact, (local0, up0, down1))


def check_sojourn(trial, queue, exact, up0):
    first, busy = exact.zero @ up0, exact.first @ exact.sums
    if (rate := first.sum() + (busy @ exact.up).sum()) < 1e-200 or not (time := trial.run(queue.sojourn_time)):
        return
    trial.check("mean sojourn", time.mean, mean := exact.mean() / rate)
    for s in (float(1 / mean), float(1e6 / mean)):
        served = inverse(exact.local + exact.up, exact.down.sum(axis=1) + s) @ exact.down
        behind = exact.first @ sandwiched(exact.R, exact.up, served) @ served
        if np.isfinite(transform := ((first + behind) @ served).sum() / rate):
            trial.check("sojourn's laplace", lambda s=s: time.laplace(s), transform)


def check_poisson(trial, queue, exact, boundary):
    """The cost is the level. The relative values are right compared with the largest of their level."""
    (local0, up0, down1), count, size = boundary, 30, len(exact.R)
    if np.linalg.matrix_power(exact.R, count - 4).max() > 1e-20:
        return
    steps = enumerate((exact.down, exact.local, exact.up), -1)
    rates = np.pad(sum(np.kron(np.eye(count, k=k), block) for k, block in steps), (size0 := len(local0), 0))
    rates[:size0, : size0 + size], rates[size0 : size0 + size, :size0] = np.hstack([local0, up0]), down1
    if (law := unique_law(rates)) is None:
        return
    levels, free = np.repeat(np.arange(count + 1), [size0, *[size] * count]), np.arange(len(law)) != law.argmax()
    times = inverse(rates[free][:, free], rates[free][:, ~free].sum(axis=1))
    values, sizes = np.zeros((2, len(law)), np.longdouble)
    values[free], sizes[free] = times @ (levels - exact.mean())[free], times @ (levels + exact.mean())[free]
    values, noise = values - law @ values, 1e-15 * (sizes + law @ sizes)
    if found := trial.run(lambda: queue.poisson(float)):
        trial.check("average", lambda: found.average, exact.mean())
        for n in (0, 1, 3):
            own = values[levels == n]
            if noise[levels == n].max() < 1e-9 * (largest := np.abs(own).max()):
                trial.check(f"values({n})", lambda n=n, by=2 * largest: found.level(n) + by, own + 2 * largest)
