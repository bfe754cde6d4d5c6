"""Sweeps from the command line, with real processes, signals, Dask and MPI. The manual's scripts run here."""

import contextlib
import csv
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from fastqbd.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")
MANUAL = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
SLOW_MODEL = """
import os, time
import fastqbd as fq

def build(load):
    while load > 0.5 and not os.path.exists("go"):
        time.sleep(0.01)
    with open("calls", "a") as calls:
        print(load, file=calls)
    return fq.QBD(down=1, local=0, up=load, fill_diagonal=True)
"""
SLOW_SWEEP = ["sweep", "slow.py:build", "--vary", "load=0.1:0.9:9", "--measure", "drift=drift", "--out", "t.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1])
    Path("slow.py").write_text(SLOW_MODEL)


def read(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def script(heading, position=0):
    return re.findall(r"```sh\n(.*?)```", MANUAL.split(f"\n## {heading}\n")[1], re.S)[position]


def shell(text, **variables):
    subprocess.run(["bash", "-ec", text], env=ENVIRONMENT | variables, check=True, timeout=300)


def assert_product_form(name):
    rows = read(name)
    assert [row["arrival_rate"] for row in rows] == [f"0.{digit}" for digit in range(1, 10)]
    for row in rows:
        assert float(row["mean"]) == pytest.approx(1 / (3 / float(row["arrival_rate"]) - 1), rel=1e-11)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_manuals_local_sweep():
    shell(script("On one machine"))
    assert len(read("table.csv")) == 27
    assert Path("table.png").read_bytes().startswith(b"\x89PNG")


def test_the_manuals_job_array():
    for task in range(3):
        shell(script("Slurm job arrays"), SLURM_ARRAY_TASK_ID=str(task), SLURM_ARRAY_TASK_COUNT="3")
    shell(script("Slurm job arrays", 1))
    assert_product_form("table.csv")


def test_the_manuals_mpi_script():
    shell(script("MPI"), SLURM_NTASKS="2")
    assert_product_form("table.csv")


def test_the_manuals_dask_script():
    cluster = f"""
import os, subprocess
from distributed import LocalCluster
if __name__ == "__main__":
    with LocalCluster(host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster:
        os.environ["SCHEDULER"] = cluster.scheduler_address
        subprocess.run(["bash", "-ec", {script("Dask")!r}], check=True)
"""
    Path("cluster.py").write_text(cluster)
    shell("python cluster.py")
    assert_product_form("table.csv")


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_killed_sweep_resumes_and_leaves_no_worker(ending, capsys):
    journal = Path("t.csv.journal")
    command = [sys.executable, "-m", "fastqbd", *SLOW_SWEEP, "--workers", "1"]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as job:
        try:
            wait_until(lambda: journal.exists() and journal.read_text().count("\n") == 6)
            workers = psutil.Process(job.pid).children()
            assert main(SLOW_SWEEP) == 2
            assert "another job" in capsys.readouterr().err
        finally:
            job.send_signal(ending)

    def is_alive(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() != psutil.STATUS_ZOMBIE

    wait_until(lambda: not any(map(is_alive, workers)))
    assert not Path("t.csv").exists()
    Path("go").touch()
    assert main(SLOW_SWEEP) == 0
    assert sorted(Path("calls").read_text().split()) == [f"0.{digit}" for digit in range(1, 10)]
    assert [float(row["drift"]) for row in read("t.csv")] == pytest.approx([n / 10 - 1 for n in range(1, 10)])


def test_a_failed_point_gives_status_one():
    assert main(["sweep", "model.toml", "--vary", "arrival_rate=1,5", "--out", "t.csv"]) == 1
    assert [row["status"] for row in read("t.csv")] == ["ok", "unstable"]


def test_a_misspelling_stops_the_sweep_and_can_be_mended(capsys):
    assert main(["sweep", "model.toml", "--vary", "arival_rate=1,2", "--out", "t.csv"]) == 2
    assert "did you mean 'arrival_rate'" in capsys.readouterr().err
    assert main(["sweep", "model.toml", "--vary", "service_rates.0=3,4", "--out", "t.csv"]) == 0


def test_a_changed_matrix_file_is_noticed(capsys):
    Path("q.toml").write_text('model = "QBD"\n[parameters]\ndown = "down.csv"\nlocal = 0\nfill_diagonal = true')
    command = ["sweep", "q.toml", "--vary", "up=1,2", "--out", "t.csv"]
    for rate, status in (("3", 0), ("3.0", 0), ("4", 2)):
        Path("down.csv").write_text(rate)
        assert main(command) == status
    assert "have changed" in capsys.readouterr().err
