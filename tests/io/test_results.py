"""Result files give back what was saved, and refuse what is damaged."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastqbd as fq
from fastqbd import gallery, models
from fastqbd.cli import main


def round_trip(result, folder):
    fq.save(folder / "result.npz", result)
    return fq.load(folder / "result.npz")


def shuffled_walk(size):
    order, blocks = np.random.default_rng(0).permutation(size), gallery.walk(size)
    return fq.QBD(**{name: blocks[name][order][:, order] for name in ("down", "local", "up")}, local0="reflect")


@pytest.mark.parametrize(
    ("size", "representation"), [(3, "auto"), (140, "dense"), (300, "banded"), (1000, "hierarchical")]
)
def test_a_qbd_comes_back_whole(size, representation, tmp_path):
    chain = shuffled_walk(size)
    solution = chain.solve(representation=representation)
    loaded = round_trip(solution, tmp_path)
    assert loaded.report == solution.report
    for name in ("G", "R", "U", *(("G_hat", "R_hat") if size < 200 else ())):
        assert type(getattr(loaded, name)) is type(getattr(solution, name))
        assert_array_equal(np.asarray(getattr(loaded, name)), np.asarray(getattr(solution, name)))
    if representation == "hierarchical":
        assert (tmp_path / "result.npz").stat().st_size < 8 * size**2

    law = chain.stationary(representation=representation)
    loaded = round_trip(round_trip(law, tmp_path), tmp_path)
    for question in (lambda q: q.sf([0, 9, 40]), lambda q: q.var(), lambda q: q.phases(), lambda q: q.decay_ratio):
        assert_allclose(question(loaded), question(law), rtol=1e-10)


def test_an_adaptive_law_is_frozen_at_its_truncation(tmp_path):
    loaded = round_trip(fq.BirthDeath(birth=30.0, death=lambda n: n).stationary(), tmp_path)
    exact = stats.poisson(30)
    assert_allclose([loaded.sf(60), loaded.var(), loaded.isf(1e-9)], [exact.sf(60), 30, exact.isf(1e-9)], rtol=1e-11)
    assert loaded.expect(lambda n: n) == pytest.approx(30)
    for question in (loaded.sf, loaded.logsf, loaded.pmf, loaded.level, loaded.moment):
        with pytest.raises(fq.ModelError, match="was saved with"):
            question(10**5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fq.LevelQBD(down=1.0, local=0.0, up=0.9, levels=10**5, fill_diagonal=True).stationary(),
        lambda: fq.MG1(blocks=[[[1.0]], [[-1.5]], [[0.25]], [[0.25]]]).stationary(),
        lambda: fq.GIM1(blocks=[[[1.0]], [[-2.5]], [[1.0]], [[0.5]]]).stationary(),
        lambda: models.Queue(arrivals=0.8, service=fq.PH.erlang(2, 4.0), servers=2).queue_length(seen_by="arrivals"),
        lambda: models.Queue(arrivals=0.8, service=fq.PH.erlang(2, 4.0), servers=2).waiting_time(),
        lambda: fq.MarkovChain(matrix=[[0.5, 0.5], [0, 1]]).first_passage(0, 1),
    ],
)
def test_the_laws_of_other_engines_come_back(build, tmp_path):
    law = build()
    loaded = round_trip(law, tmp_path)
    assert_allclose([loaded.mean(), *loaded.sf([0, 3, 90])], [law.mean(), *law.sf([0, 3, 90])], rtol=1e-11)


def test_an_absorption_time_comes_back(tmp_path):
    assert round_trip(fq.PH.erlang(2, 3.0), tmp_path).sf(50.0) == pytest.approx(151 * np.exp(-150), rel=1e-12, abs=0)


def test_the_command_saves_its_measures_and_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text('model = "QBD"\n[parameters]\ndown = 4\nlocal = -7\nup = 3')
    assert main(["solve", "m.toml", "--measure", "m=stationary().mean()", "--out", "r.npz", "--plot", "p.svg"]) == 0
    run = fq.load("r.npz")
    assert (run.model, run.report.accuracy) == ("QBD", "entrywise")
    assert_allclose([run.measures["m"], run.stationary().sf(900), run.mean()], [3, 0.75**901, 3], rtol=1e-11)
    assert_allclose([run.R, run.solve().G], [[[0.75]], [[1]]])
    assert "<svg" in Path("p.svg").read_text()
    assert main(["solve", "m.toml", "--out", "nowhere/r.npz"]) == 2


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def half(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    round_trip(fq.PH.exponential(2.0), tmp_path)
    monkeypatch.setattr(np, "savez", half)
    with pytest.raises(OSError, match="No space"):
        round_trip(fq.PH.exponential(4.0), tmp_path)
    assert [fq.load(path).mean() for path in tmp_path.iterdir()] == [0.5]


def test_damaged_and_foreign_files_are_named(tmp_path):
    path = tmp_path / "result.npz"
    round_trip(shuffled_walk(200).solve(representation="hierarchical"), tmp_path)
    whole = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    table = next(name for name, array in arrays.items() if array.shape[1:] == (7,))
    newer = np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8)
    for change, message in [
        ({table: arrays[table] * 3}, "do not fit"),
        ({table: np.array([{}])}, "damaged"),
        ({"fastqbd": newer}, "newer fastqbd"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(fq.ModelError, match=message):
            fq.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(fq.ModelError, match="damaged"):
        fq.load(path)
    np.savez(path, a=np.eye(2))
    with pytest.raises(fq.ModelError, match="not a result file"):
        fq.load(path)


SOURCE = {"generator": [[-1, 1], [3, -3]], "inflow": [0, 2], "outflow": 1}


@pytest.mark.parametrize(
    "build",
    [
        lambda: fq.FluidQueue(**SOURCE, boundary_generator=[[-2, 2], [1, -1]]).stationary(method="schur"),
        lambda: fq.FluidQueue(**SOURCE, capacity=4).stationary().weighted([1, 2], when_full=[0, 1]),
        lambda: fq.FluidQueue(**SOURCE, capacity=4).sojourn_time(),
        lambda: fq.FluidQueue(**SOURCE).first_passage((1, 1), 2, taboo=0).conditional(),
        lambda: fq.MultiRegimeFluidQueue(
            thresholds=[0, 1, 4], generators=[SOURCE["generator"]] * 2, drifts=[[-1, 5], [-2, 0]]
        ).stationary(),
        lambda: fq.ME([1, 0], [[-1, 1], [0, -2]]),
    ],
)
def test_a_law_saved_as_its_model_comes_back(build, tmp_path):
    law = build()
    loaded = round_trip(round_trip(law, tmp_path), tmp_path)
    assert_allclose([loaded.mean(), *loaded.sf([0, 0.5, 3])], [law.mean(), *law.sf([0, 0.5, 3])], rtol=1e-12)


def test_a_stack_comes_back(tmp_path):
    up = np.float32([[[0.1]], [[3]]])
    loaded = round_trip(fq.solve_stack(down=np.float32([[1]]), local=-1 - up, up=up), tmp_path)
    assert loaded.status.tolist() == ["ok", "unstable"]
    assert_allclose(loaded.mean(), [1 / 9, np.nan], rtol=1e-7)


@pytest.mark.parametrize("extent", [{"levels": 40}, {"homogeneous_from": 5}, {}])
@pytest.mark.parametrize("size", [1, 130])
def test_the_matrices_of_each_level_come_back(extent, size, tmp_path):
    servers, unit = extent.get("homogeneous_from", np.inf), sp.eye_array(size, format="csr")
    model = fq.LevelQBD(
        down=lambda n: min(n, servers) * unit, local=0 * unit, up=2 * unit, fill_diagonal=True, **extent
    )
    loaded = round_trip(round_trip(model.solve(), tmp_path), tmp_path)
    for n in (1, 4, 9):
        assert_allclose(np.asarray(loaded.R(n)), 2 / min(n + 1, servers) * np.eye(size), atol=1e-13)
        assert_allclose(np.asarray(loaded.G(n)), np.eye(size), atol=1e-13)
    if servers < np.inf:
        assert np.asarray(loaded.R(10**6))[0, 0] == pytest.approx(0.4)
    else:
        with pytest.raises(fq.ModelError, match="the last level is 39" if extent else "was saved with"):
            loaded.R(10**6)


def test_a_chain_too_long_to_sweep_still_saves_its_law(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text('model = "BirthDeath"\n[parameters]\nbirth = 1\ndeath = 2\nlevels = 1000000000000')
    assert main(["solve", "m.toml", "--measure", "m=stationary().mean()", "--out", "r.npz"]) == 0
    assert [fq.load("r.npz").mean(), fq.load("r.npz").pmf(30)] == pytest.approx([1, 2**-31], rel=1e-12, abs=0)
