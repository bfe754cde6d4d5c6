"""``fastqbd warm``: solve one small model of every kind, so that all the kernels are in the cache."""

import os
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fastqbd as fq
from fastqbd import gallery
from fastqbd.cli.example import examples
from fastqbd.errors import recorded_warnings
from fastqbd.io.jobs import Job
from fastqbd.io.model_files import open_model
from fastqbd.progress import Progress
from fastqbd_kernels.cache import cache_folder


def run(arguments: Namespace) -> None:
    """Fill the cache, and say where it is."""
    folder, started = cache_folder(), time.perf_counter()
    if folder is None or not os.access(next(path for path in (folder, *folder.parents) if path.exists()), os.W_OK):
        raise fq.ModelError(f"the cache folder {folder} is not writable: set FASTQBD_CACHE_DIR to one that is")
    folder.mkdir(parents=True, exist_ok=True)
    exercises: list[Callable[[], Any]] = [partial(_example, text) for text in examples().values()]
    exercises += [partial(_qbd, representation) for representation in ("dense", "banded", "hierarchical", "auto")]
    exercises += [_stack, _chain]
    with Progress("compiling") as progress, recorded_warnings():
        for done, exercise in enumerate(exercises, 1):
            exercise()
            progress.update(done / len(exercises))
    count = len(list(folder.glob("*.kernel")))
    print(f"{count} kernels are in {folder}, after {time.perf_counter() - started:.0f} s")


def _example(text: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text(text, "utf-8")
        job = Job(open_model(path))
        job.run()
        job.measures = {}
        job.run()


def _qbd(representation: str) -> None:
    size = 140 if representation == "dense" else 600
    for blocks in (gallery.walk(size), gallery.tandem(size), gallery.dense(4)):
        model = fq.QBD(**blocks)
        law, solution = model.stationary(representation=representation), model.solve(representation=representation)
        law.sf([1, 600]), law.cdf(0), law.var(), law.decay_ratio, np.asarray(solution.G), solution.R, solution.U


def _stack() -> None:
    blocks = gallery.dense(4)
    stack = fq.solve_stack(**blocks | {"up": blocks["up"][None]})
    stack.mean(), stack.R


def _chain() -> None:
    chain = fq.MarkovChain(**gallery.network(60, 2))
    for method in ("gth", "levels", "direct"):
        chain.stationary(method=method)
    chain.transient(0, 1.0), chain.first_passage(0, 1).mean()
