"""`fq.sweep` and `fq.merge` from Python."""

import csv
import errno
import os
import threading
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastqbd as fq
from fastqbd.batch import journal
from fastqbd.batch.grid import parse_axis

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")
GRID = {"load": [0.25, 0.5, 2.0, 1 - 2.0**-40], "rate": [1, -1]}


def queue(load, rate):
    law = fq.QBD(down=rate, local=0, up=load * rate, fill_diagonal=True).stationary()
    return {"mean": law.mean(), "tail": law.sf([0, 1]), "report": law.report}


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.mark.parametrize("pool", ["processes", "threads"])
def test_each_point_has_its_own_outcome_in_grid_order(pool, threads, tmp_path):
    table = fq.sweep(queue, GRID, out=tmp_path / "t.csv", executor=threads if pool == "threads" else None)
    rows = read(tmp_path / "t.csv")
    assert list(rows[0]) == ["load", "rate", "mean", "tail[0]", "tail[1]", "status", "reason", "accuracy", "warning"]
    assert [row["status"] for row in rows[::2]] == ["ok", "ok", "unstable", "ok"]
    assert {row["status"] for row in rows[1::2]} == {"bad input"}
    assert [bool(row["warning"]) for row in rows] == [False] * 6 + [True, False]
    assert (rows[0]["accuracy"], "drifts upward" in rows[4]["reason"]) == ("entrywise", True)
    assert_allclose(table["mean"][::2], [1 / 3, 1, np.nan, 2.0**40 - 1], rtol=1e-12)
    assert float(rows[0]["mean"]) == table[0]["mean"]
    assert "8 points, 5 failed" in repr(table)


def test_quick_points_go_to_a_cluster_in_batches_and_run_once(threads):
    class Cluster(Executor):
        num_workers = 2

        def submit(self, function, batch):
            batches.append(batch)
            return threads.submit(function, batch)

    calls, batches = [], []
    table = fq.sweep(lambda x: calls.append(x) or x * x, {"x": range(3000)}, executor=Cluster())
    assert len(batches) < 3000
    assert sorted(calls) == list(range(3000))
    assert table["value"].tolist() == [x * x for x in range(3000)]


def test_a_full_disk_loses_and_repeats_no_row(threads, tmp_path, monkeypatch):
    calls, write = [], journal.Journal._write

    def until_full(self, entries):
        if self._file.tell() > 900:
            self._file.write(b'{"index": 39, "para')
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, entries)

    def run():
        with ThreadPoolExecutor(1) as one:
            return fq.sweep(lambda x: calls.append(x) or -x, {"x": range(40)}, out=tmp_path / "t.csv", executor=one)

    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "_write", until_full)
        with pytest.raises(OSError, match="No space"):
            run()
    assert not (tmp_path / "t.csv").exists()
    saved = set(journal.parse((tmp_path / "t.csv.journal").read_bytes(), tmp_path)[1])
    calls.clear()
    run()
    assert 0 < len(saved) < 40
    assert sorted(calls) == sorted(set(range(40)) - saved)
    assert [row["value"] for row in read(tmp_path / "t.csv")] == [str(-x) for x in range(40)]
    assert len(run()) == len(calls) + len(saved)


def test_a_point_that_kills_its_worker_is_found_and_tried_again(tmp_path):
    def fragile(x):
        if x == 7 and not os.path.exists(tmp_path / "mended"):
            os._exit(1)
        return x

    table = fq.sweep(fragile, {"x": range(20)}, out=tmp_path / "t.csv", workers=2)
    assert table["status"].tolist() == ["ok"] * 7 + ["lost"] + ["ok"] * 12
    (tmp_path / "mended").touch()
    assert fq.sweep(fragile, {"x": range(20)}, out=tmp_path / "t.csv")["value"].tolist() == list(range(20))


def test_a_change_is_noticed(threads, tmp_path):
    def scaled(factor):
        return lambda x: factor[0] * x

    def run(function=None, values=(1, 2), **more):
        return fq.sweep(function or scaled(np.ones(1)), {"x": values}, out=tmp_path / "t.csv", executor=threads, **more)

    before = run()["value"]
    for change, message in [
        ({"function": scaled(np.full(1, 2.0))}, "have changed"),
        ({"function": lambda x: x + 1}, "have changed"),
        ({"version": 2}, "have changed"),
        ({"values": (1, 3)}, "another grid"),
        ({"shard": (0, 2)}, "shard 0/1"),
    ]:
        with pytest.raises(fq.ModelError, match=message):
            run(**change)
    assert_allclose(run()["value"], before)


def test_a_file_of_another_origin_is_left_alone(tmp_path):
    (tmp_path / "t.csv").write_text("precious")
    with pytest.raises(fq.ModelError, match="no journal"):
        fq.sweep(abs, {"x": [1]}, out=tmp_path / "t.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_two_sweeps_in_one_process_do_not_share_an_output(threads, tmp_path):
    def inner(x):
        return len(fq.sweep(abs, {"x": [1]}, out=tmp_path / "t.csv"))

    assert "another job" in fq.sweep(inner, {"x": [1]}, out=tmp_path / "t.csv", executor=threads)[0]["reason"]


def test_shards_merge_to_the_whole_or_are_listed(threads, tmp_path):
    parts = [tmp_path / f"part{i}.csv" for i in range(3)]
    for i, part in enumerate(parts):
        fq.sweep(queue, GRID, out=part, shard=(i, 3), executor=threads)
    fq.sweep(queue, GRID, out=tmp_path / "whole.csv", executor=threads)
    fq.merge([*parts[::-1], parts[0]], tmp_path / "merged.csv")
    assert (tmp_path / "merged.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    with pytest.raises(fq.ModelError, match=r"3 points are missing, from shards 1/3 \(absent\)"):
        fq.merge(parts[::2])
    with pytest.raises(fq.ModelError, match="differ"):
        fq.merge([*parts, tmp_path / "whole.csv"])


def test_text_stays_text_in_a_spreadsheet(threads, tmp_path):
    texts = ["=1+1", "+x", "-x", "@x", "\t=x", "007", "1/2", 'a,"b"\nc', "é"]
    fq.sweep(lambda **point: {"=m": -1.5, "status": 1}, {"@p": texts}, out=tmp_path / "t.csv", executor=threads)
    rows = read(tmp_path / "t.csv")
    assert [row["'@p"] for row in rows] == ["'" + text for text in texts[:-2]] + texts[-2:]
    assert (rows[0]["'=m"], rows[0]["measure.status"], rows[0]["status"]) == ("-1.5", "1", "ok")


def test_a_function_that_cannot_travel_says_so():
    lock = threading.Lock()
    with pytest.raises(fq.ModelError, match="cannot be sent"):
        fq.sweep(lambda x: lock.locked(), {"x": [1, 2]})


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1:0.4:4", [0.1, 0.2, 0.3, 0.4]),
        ("2:8:3", [2, 5, 8]),
        ("1:1000:4:log", [1, 10, 100, 1000]),
        ("1e-3:1e-1:3:log", [0.001, 0.01, 0.1]),
        ("1,2.5,block,a.mat:A0", [1, 2.5, "block", "a.mat:A0"]),
        ("[1, 2],[3, 4]", [[1, 2], [3, 4]]),
    ],
)
def test_axes(text, values):
    assert repr(parse_axis(text)) == repr(values)


@pytest.mark.parametrize("text", ["1:2", "1:2:0", "1:2:1", "1:2:2.5", "0:1:3:log", "1:2:3:cubic", "0,1:0,9:5", "1,,2"])
def test_bad_axes(text):
    with pytest.raises(fq.ModelError):
        parse_axis(text)


def test_a_vast_grid_is_refused_at_once():
    for attempt in (lambda: parse_axis("0:1:99999999999"), lambda: fq.sweep(abs, dict.fromkeys("abc", range(1000)))):
        with pytest.raises(fq.ResourceError, match="the limit is"):
            attempt()
