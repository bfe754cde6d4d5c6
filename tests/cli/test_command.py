import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastqbd as fq
from fastqbd.cli import main
from fastqbd.cli.example import examples
from fastqbd.io.jobs import Job
from fastqbd.io.model_files import open_model

MM1 = 'model = "QBD"\n[parameters]\ndown = 2\nlocal = 0\nup = "up.csv"\nfill_diagonal = true\n'
PYTHON = """
import fastqbd as fq

def build(rate=1.0):
    print("building")
    return fq.QBD(down=2 / (rate > 0), local=0, up=rate, fill_diagonal=True)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    Path("models/up.csv").write_text("1\n")
    Path("models/m.toml").write_text(MM1, encoding="utf-8-sig")
    Path("m.py").write_text(PYTHON)
    return lambda *words: (main(words), *capsys.readouterr())


def solved(run, *words):
    status, out, err = run("solve", *words, "--json")
    assert status == 0, err
    return json.loads(out, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", examples())
def test_examples_solve(run, name):
    Path("m.toml").write_text(run("example", name)[1])
    assert solved(run, "m.toml")["measures"]
    status, out, err = run("solve", "m.toml")
    assert (status, err) == (0, "")
    assert "representation" in out
    assert name in run("example")[1]
    assert "questions" in run("info", "m.toml")[1]


def test_the_summary_covers_every_node(run):
    Path("m.toml").write_text(examples()["tandem"].split("[measures]")[0])
    measures = solved(run, "m.toml", "--set", "service_rates=[2, 2]", "--set", "service_rates.1=3")["measures"]
    # So large a buffer leaves two independent M/M/1 queues.
    assert_allclose([measures[f"queue_length({node}).mean()"] for node in (0, 1)], [1, 0.5], rtol=1e-10)


def test_files_settings_and_options(run):
    assert_allclose(solved(run, "models/m.toml")["measures"]["stationary().mean()"], 1)
    np.save("other.npy", [[1.5]])
    words = (
        "--set",
        "up=other.npy",
        "--measure",
        "m=stationary().mean()",
        "--measure",
        "stationary().ppf(q=1)",
    )
    result = solved(run, "models/m.toml", *words, "--tol", "1e-10", "--threads", "1", "--method", "logarithmic")
    assert result["measures"] == {"m": pytest.approx(3), "stationary().ppf(q=1)": "inf"}
    assert "logarithmic" in result["report"]["method"]
    assert solved(run, "models/m.toml", "--representation", "banded")["report"]["representation"] == "banded"
    assert "no effect" in solved(run, "models/m.toml", "--tol", "1e-9", "--measure", "d=drift")["warnings"][0]


def test_json_nested_distributions_and_lists_of_files(run):
    erlang = {"type": "PH.erlang", "stages": 2, "rate": 4.0}
    Path("m.json").write_text(json.dumps({"model": "MAP.renewal", "parameters": {"ph": erlang}}))
    assert_allclose(solved(run, "m.json", "--set", "ph.rate=10")["measures"]["rate"], 5)
    Path("models/b.toml").write_text('model = "BMAP"\nparameters.D = [[[-2]], "up.csv", "up.csv"]')
    assert solved(run, "models/b.toml")["measures"]["rate"] == 3


def test_python_models(run):
    result = solved(run, "m.py:build", "--set", "rate=.5", "--measure", "m=stationary().mean()")
    assert_allclose(result["measures"]["m"], 1 / 3)


@pytest.mark.parametrize(("name", "parameter"), [("models/m.toml", "up"), ("m.py", "rate")])
def test_a_job_pickles_and_runs_many_settings(run, name, parameter):
    job = Job(open_model(name), {"empty": "stationary().pmf(0)"})
    job.run()
    job = pickle.loads(pickle.dumps(job))
    found = [job.run(settings).measures["empty"] for settings in ({parameter: 1.5}, {})]
    assert_allclose(found, [0.25, 0.5])


def test_warnings_name_their_measure(run):
    Path("m.toml").write_text(
        'model = "ME"\n[parameters]\ninitial = [2, 0, -1]\ngenerator = [[-1, 0, 0], [0, -1, 1], [0, -1, -1]]'
    )
    status, _, err = run("solve", "m.toml", "--measure", "tiny=cdf(1e-10)")
    assert status == 0
    assert err.startswith("fastqbd: warning: measure 'tiny'")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("solve models/m.toml --set up=3", 3, "drift"),
        ("solve models/m.toml --set up=-1", 2, "up"),
        ("solve models/m.toml --set up=1,5", 2, "decimal point"),
        ("solve models/m.toml --set dwon=1", 2, "did you mean 'down'"),
        ("solve models/m.toml --set down.rate=1", 2, "one value"),
        ("solve models/m.toml --set up=upp.csv", 2, "did you mean 'up.csv'"),
        ("solve models/m.toml --set up", 2, "NAME=VALUE"),
        ("solve models/m.toml --tol 2", 2, "between 0 and 1"),
        ("solve models/m.toml --measure x=stationary().maen()", 2, "measure 'x'"),
        ("solve models/n.toml", 2, "did you mean 'm.toml'"),
        ("solve models", 2, "folder"),
        ("solve models/up.csv", 2, "is a matrix"),
        ("solve m.py:biuld", 2, "did you mean 'build'"),
        ("solve m.py --set rate=0", 2, "m.py, line 6: ZeroDivisionError"),
        ("example tandum", 2, "did you mean 'tandem'"),
        ("", 2, "COMMAND"),
    ],
)
def test_errors_are_one_line(run, words, status, message):
    found, out, err = run(*words.split())
    lines = err.removeprefix("building\n").splitlines()
    assert (found, out, len(lines)) == (status, "", 1)
    assert message in lines[0]


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ('model = "qbd"', 2, "did you mean 'QBD'"),
        ('model = "QBD"', 2, "missing a required"),
        ('model = "invert_laplace"', 2, "no model"),
        ('model = "PH.__init__"', 2, "no constructor"),
        ('model = "QBD"\n[paramters]', 2, "did you mean 'parameters'"),
        ('format = 2\nmodel = "QBD"', 2, "format 1"),
        ("model = QBD", 2, "line 1"),
        ('{"model": "QBD", "model": "PH"}', 2, "twice"),
        ('model = "MAP.renewal"\nparameters.ph = {rate = 1}', 2, "type ="),
        ('model = "PH.erlang"\nparameters = {stages = 1e15, rate = 1}', 5, "needs"),
    ],
)
def test_bad_model_files(run, text, status, message):
    Path("bad.toml").write_text(text)
    found, _, err = run("solve", "bad.toml")
    assert found == status
    assert message in err


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (fq.ConvergenceError("stuck"), 4), (KeyError("bug"), 1)]
)
def test_other_endings(run, monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(Job, "run", fail)
    found, _, err = run("solve", "models/m.toml")
    assert (found, err.count("\n")) == (status, 1)


def test_info_on_matrices(run):
    np.savez("blocks.npz", up=np.eye(30), down=np.eye(30, k=-2), note="text")
    out = run("info", "blocks.npz")[1]
    assert "30 by 30" in out
    assert "bandwidth  2" in out


def test_starting_loads_no_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "fastqbd", "example", "qbd"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == examples()["qbd"]
    assert "numpy" not in done.stderr


def test_a_result_never_replaces_its_model(run):
    for name in ("models/m.toml", "models/up.csv"):
        before = Path(name).read_bytes()
        status, _, err = run("solve", "models/m.toml", "--out", name)
        assert (status, "part of the model" in err, Path(name).read_bytes()) == (2, True, before)


def test_info_shows_a_result_file(run):
    run("solve", "models/m.toml", "--measure", "busy=stationary().sf(0)", "--out", "r.npz")
    assert run("info", "r.npz")[1].split()[-2:] == ["busy", "0.5"]


def test_the_summary_of_a_small_chain_is_its_vector(run):
    Path("c.toml").write_text('model = "MarkovChain"\n[parameters]\nmatrix = [[-1, 1], [3, -3]]')
    assert_allclose(solved(run, "c.toml")["measures"]["stationary()"], [0.75, 0.25])
