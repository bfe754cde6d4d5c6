"""Draw the two experiments of Bini, Massei and Robol (2016): ``python -m asv_benchmarks.scaling docs/scaling.svg``.

A solve drops what lies below a tenth of its `tol`. Hierarchical blocks never keep less than 4e-16, which is rounding.
"""

import sys

from matplotlib import rcParams
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import fastqbd as fq
from asv_benchmarks.compare.timing import best_time
from fastqbd import gallery

THRESHOLDS = (1e-8, 1e-12, 1e-16)
SIZES, DENSE_SIZES = (256, 512, 1024, 2048, 4096, 8192, 16384), (256, 512, 1024)
DIAGONALS = (1, 2, 4, 8, 16, 32)


def seconds(blocks, **options):
    return best_time(lambda: fq.QBD(**blocks).solve(**options).G, budget=0.02)[0]


def main(path):
    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_size, by_band = figure.subplots(1, 2)
    for threshold in THRESHOLDS:
        options, label = {"representation": "hierarchical", "tol": 10 * threshold}, f"threshold {threshold:g}"
        by_size.plot(SIZES, [seconds(gallery.walk(m), **options) for m in SIZES], "o-", label=label)
        by_band.plot(DIAGONALS, [seconds(gallery.walk(1600, diagonals=d), **options) for d in DIAGONALS], "o-")
    dense = [seconds(gallery.walk(m), representation="dense") for m in DENSE_SIZES]
    by_size.plot(DENSE_SIZES, dense, "s--", color="gray", label="dense")
    by_band.axhline(seconds(gallery.walk(1600), representation="dense"), linestyle="--", color="gray")
    by_size.set(xlabel="phases", ylabel="seconds for G", title="Tridiagonal blocks")
    by_band.set(xlabel="diagonals on each side", title="1,600 phases")
    for ax, ticks in ((by_size, SIZES[::2]), (by_band, DIAGONALS)):
        ax.set(xscale="log", yscale="log")
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.3)
    by_size.legend()
    figure.savefig(path, metadata={"Date": None})


if __name__ == "__main__":
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before it can be limited.

    with threadpool_limits(1):
        main(sys.argv[1])
