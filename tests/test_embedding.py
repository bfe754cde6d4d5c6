"""What a host program may rely on."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles.precise_qbd import PreciseQBD, random_rates

import fastqbd as fq
from fastqbd import gallery
from fastqbd_kernels import api

QUIET_IMPORT = """
import logging, os, signal, sys, threading, warnings
import numba, numpy as np, scipy.linalg, scipy.sparse.linalg, scipy.special, threadpoolctl

def state():
    return repr([
        dict(os.environ), np.geterr(), np.get_printoptions(), np.random.get_state(), warnings.filters, sys.path,
        logging.root.handlers, signal.getsignal(signal.SIGINT), threading.active_count(), 5e-324 * (len(sys.argv) + 1),
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
    ])

before = state()
import fastqbd as fq
fq.QBD(down=4, local=-7, up=3).stationary().sf(10)
assert state() == before
assert not {"fastqbd.cli", "matplotlib", "pyamg", "tqdm", "distributed", "mpi4py"} & set(sys.modules)
"""


def mean_of_walk(seed):
    return fq.QBD(**gallery.walk(150, seed=seed)).stationary(representation="hierarchical").mean()


def test_importing_and_solving_change_nothing():
    done = subprocess.run([sys.executable, "-c", QUIET_IMPORT], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_threads_and_forks_give_the_same_answers():
    expected = list(map(mean_of_walk, range(8)))
    with ThreadPoolExecutor(4) as threads:
        assert_allclose(list(threads.map(mean_of_walk, range(8))), expected, rtol=1e-12)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as forks:
        assert_allclose(list(forks.map(mean_of_walk, range(8))), expected, rtol=1e-12)


def test_the_stable_kernels():
    """The manual calls one from compiled code."""
    rates = random_rates(np.random.default_rng(0), 3, decades=8)
    rates["up"] *= (0.5 * rates["down"].sum(axis=1) / rates["up"].sum(axis=1))[:, None]
    down, local, up = rates["down"], rates["local"] - np.eye(3), rates["up"]
    exact = PreciseQBD(**rates).stationary()
    assert_allclose(api.g_matrix(down, local, up), exact.G, rtol=1e-12)
    assert_allclose(api.r_matrix(down, local, up), exact.R, rtol=1e-12)
    level0, ratio, mean = api.qbd_stationary(down, local, up, local + down)
    assert_allclose([*level0 @ ratio, mean], [*exact.level(1), exact.mean()], rtol=1e-12)
    assert_allclose(api.gth_stationary(np.array([[0, 1e-20], [1.0, 0]])), [1, 1e-20], rtol=1e-15)
    for bad in ((down, local, np.eye(2), local), (down, local, -up, local), (up, local, down, local)):
        with pytest.raises(ValueError, match=r"size|negative|no stationary law"):
            api.qbd_stationary(*bad)


def test_pictures_show_the_values():
    (line,) = fq.QBD(down=4, local=-7, up=3).stationary().plot(ax=Figure().subplots()).lines
    assert_allclose(line.get_ydata(), 0.75 ** (line.get_xdata() + 1), rtol=1e-12)
    (line,) = fq.PH.exponential(2.0).plot("pdf", ax=Figure().subplots()).lines
    assert_allclose(line.get_ydata(), 2 * np.exp(-2 * line.get_xdata()), rtol=1e-12)
    g = fq.QBD(**gallery.walk(256)).solve(representation="hierarchical").G
    assert max(int(text.get_text()) for text in g.plot(ax=Figure().subplots()).texts) == g.max_rank
