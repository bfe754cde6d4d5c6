"""How close ``representation="auto"`` comes to the best forced choice, over the gallery."""

import math
from functools import partial

import fastqbd as fq
from asv_benchmarks.compare.timing import Goal, best_time
from fastqbd import gallery

TARGET = 1.25
LOADS, DIAGONALS = (0.3, 0.9, 0.99999), (1, 4, 32)


def slowdown(blocks):
    def seconds(representation):
        return best_time(lambda: fq.QBD(**blocks).solve(representation=representation).G, budget=0.2)[0]

    return seconds("auto") / min(map(seconds, ("dense", "banded", "hierarchical")))


def worst_case(phases):
    cases = {"tandem": gallery.tandem(phases), "dense": gallery.dense(phases)} if phases <= 256 else {}
    cases |= {f"load {load}, {d} diagonals": gallery.walk(phases, load, d) for load in LOADS for d in DIAGONALS}
    ratios = {name: slowdown(blocks) for name, blocks in cases.items()}
    worst, mean = max(ratios, key=ratios.get), math.prod(ratios.values()) ** (1 / len(ratios))
    reached = f"{mean:.2f} times the best on average, {ratios[worst]:.2f} at worst ({worst}; target {TARGET})"
    return reached, ratios[worst] <= TARGET


ROWS = [Goal(f"auto, m = {phases}", partial(worst_case, phases)) for phases in (200, 640)]
