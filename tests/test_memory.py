import pytest

import fastqbd as fq
from fastqbd import memory


def test_a_request_is_refused_with_both_sizes(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2 * 10**9)
    memory.require(10**9, "This")
    with pytest.raises(fq.ResourceError, match=r"^This needs 3\.5 GB, and 2 GB is available\. Ask for less\.$"):
        memory.require(3.5e9, "This", "Ask for less.")


def test_the_limit_of_a_parent_cgroup_counts(tmp_path, monkeypatch):
    for folder, limit in {tmp_path / "job": "1000", tmp_path / "job" / "step": "max"}.items():
        folder.mkdir()
        for name, text in {"memory.max": limit, "memory.current": "400", "memory.stat": "inactive_file 50"}.items():
            (folder / name).write_text(text)
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setitem(memory._CGROUP_FILES, "", (str(tmp_path), "memory.max", "memory.current"))
    assert memory._cgroup_room(tmp_path / "membership") == [650]
