import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from fastqbd import ModelError, ResourceError
from fastqbd.io import files, matrix_market
from fastqbd.io.matrices import read_matrix

A = np.array([[1.0, 0, 2], [0, 3, 0], [2, 0, 5]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def entries(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize(
    ("symmetry", "matrix"),
    [("general", A[:2]), ("symmetric", A), ("skew-symmetric", np.triu(A) - np.tril(A))],
)
def test_matrix_market(tmp_path, form, field, symmetry, matrix):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix.astype(int)), field=field, symmetry=symmetry)
    windows = (tmp_path / "a.mtx").read_text().replace("\n", "\r\n\r\n").encode("utf-8-sig")
    (tmp_path / "b.mtx.gz").write_bytes(gzip.compress(windows))
    for name in ("a.mtx", "b.mtx.gz"):
        found = read_matrix(name, tmp_path)
        assert sp.issparse(found) == (form is sp.coo_array)
        assert_array_equal(entries(found), matrix)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (BANNER.replace("real general", "pattern symmetric") + "2 2 1\n2 1", [[0, 1], [1, 0]]),
        (BANNER + "1 2 2\n 1\t1 +1.5D+02\n% note\n1 2 .5e+0 \n", [[150, 0.5]]),
        (BANNER + "1 1 0\n", [[0]]),
    ],
)
def test_matrix_market_by_hand(tmp_path, text, matrix):
    (tmp_path / "a.mtx").write_text(text)
    assert_array_equal(read_matrix(tmp_path / "a.mtx").toarray(), matrix)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (BANNER + "2 2 1\n1 1 1,5\n", ModelError, "line 3"),
        (BANNER + "2 2 2\n1 1 1\n", ModelError, "declares 2 entries, but holds 1"),
        (BANNER + "2 2 1\n0 1 1\n", ModelError, "count from 1"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", ModelError, "one triangle"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", ModelError, "must be real"),
        ("1 1 1\n1 1 1\n", ModelError, "does not begin"),
        (BANNER + "9999999999 2 1\n1 1 1\n", ResourceError, "limit"),
        (BANNER + "2 2 99999999999999\n", ResourceError, "needs"),
    ],
)
def test_bad_matrix_market(tmp_path, text, error, message):
    (tmp_path / "a.mtx").write_text(text)
    with pytest.raises(error, match=message):
        read_matrix(tmp_path / "a.mtx")


def test_numpy_and_matlab(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(A))
    np.savez(tmp_path / "one.npz", A)
    np.savez_compressed(tmp_path / "two.npz", up=A, down=2 * A)
    for form in ("csc", "coo", "dia"):
        sp.save_npz(tmp_path / f"{form}.npz", sp.csr_array(A).asformat(form))
    cells = np.empty(2, object)
    cells[:] = [A, sp.csc_array(A)]
    scipy.io.savemat(tmp_path / "b.mat", {"A0": A, "S": sp.csc_array(A), "C": cells, "P": np.dstack([A, A])})
    for name in ("a.npy", "one.npz", "two.npz:up", "csc.npz", "coo.npz", "dia.npz", "b.mat:A0", "b.mat:S"):
        assert_array_equal(entries(read_matrix(name, tmp_path)), A)
    for name in ("b.mat:C", "b.mat:P"):
        assert_array_equal([entries(matrix) for matrix in read_matrix(name, tmp_path)], [A, A])
    for name, message in [("two.npz", "pick one"), ("two.npz:Down", "'down'"), ("a.npy:x", "one matrix")]:
        with pytest.raises(ModelError, match=message):
            read_matrix(name, tmp_path)


def test_pickles_and_damage_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    np.savez(tmp_path / "wild.npz", format="csr", shape=[1, 1], data=[1.0], indices=[9], indptr=[0, 1])
    (tmp_path / "folder.csv").mkdir()
    for kind in ("npy", "npz", "mat"):
        (tmp_path / f"junk.{kind}").write_text("not that format")
    faults = {
        "objects.npy": "pickled",
        "wild.npz": "cannot read",
        "folder.csv": "folder",
        "a.xlsx": "formats",
    }
    faults |= {"object.npy": "did you mean 'objects.npy'"} | {f"junk.{kind}": "junk" for kind in ("npy", "npz", "mat")}
    for name, message in faults.items():
        with pytest.raises(ModelError, match=message):
            read_matrix(name, tmp_path)


def test_sizes_are_refused_before_they_are_read(tmp_path, monkeypatch):
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2})
    with pytest.raises(ResourceError, match="10,000,000 by 10,000,000"):
        read_matrix(tmp_path / "huge.npy")
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress(b" " * 10**5))
    monkeypatch.setattr(matrix_market, "LARGEST_TEXT_FILE", 10**4)
    with pytest.raises(ResourceError, match="10 kB"):
        read_matrix(tmp_path / "a.mtx.gz")
    with pytest.raises(ResourceError):
        files.check_file(tmp_path / "a.mtx.gz", 10)
