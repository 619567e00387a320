"""Models in Matrix Market files, and MATLAB's units of time and delays. All are synthetic."""

import gzip

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lqoid import SparseSystem
from lqoid.exchange import from_mat

GENERAL = "%%MatrixMarket matrix coordinate real general\n% synthetic\n2 2 2\n"
PLAIN = GENERAL + "1 1 -1500\n2 2 -0.025\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def write_and_read(contents, name="a.mtx"):
        path = tmp_path_factory.mktemp("market") / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        system = SparseSystem.from_matrix_market(A=path, B=[1, 1], C=[1, 1])
        return -system.pencil[0].toarray()

    return write_and_read


@pytest.mark.parametrize(
    "contents",
    [
        GENERAL + "1 1 -1.5D+03\n2 2 -2.5d-02\n",
        GENERAL + "  1\t1  -.15E4 \n\n% a remark\n+2 +2 -0.25-001",
        "%%MatrixMarket matrix array real general\n2 2\n-1.5D3\n0\n0.D0\n-2.5D-2\n",
        "%%MatrixMarket matrix array real symmetric\n2 2\n-1500\n0\n-0.025\n",
        PLAIN.replace("general", "SYMMETRIC"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
    ],
)
def test_matrix_market_spellings(read, contents):
    np.testing.assert_array_equal(read(contents), np.diag([-1500, -0.025]))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (PLAIN.replace("-1500", "-1,5"), "line 4 holds '1 1 -1,5'"),
        (PLAIN.replace("-0.025", "-2.5e"), "line 5"),
        (PLAIN.replace("-0.025", "-2.5 1.0"), "line 5.*3 number"),
        (PLAIN.replace("-0.025", "*******"), "line 5"),
        (PLAIN.replace("real", "integer"), "line 5.*integer values"),
        (PLAIN.replace("real", "pattern"), "line 4.*2 number"),
        (GENERAL + "1 1 -1500\n", "damaged"),
        (GENERAL.replace("general", "symmetric") + "1 2 5\n2 1 5\n", "both triangles"),
        ("1 1 -1500\n", "does not start like"),
    ],
)
def test_doubtful_matrix_market_files_are_refused(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


@given(st.lists(st.floats(-1e200, 1e200), min_size=3, max_size=3), st.sampled_from("eD"))
def test_a_triangle_comes_back_whole(read, values, letter):
    rows = zip(("1 1", "2 1", "2 2"), values, strict=True)
    entries = "".join(f"{place} {value:+.17e}\n" for place, value in rows).replace("e", letter)
    text = "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n" + entries
    matrix = read(gzip.compress(text.encode()), "a.mtx.gz")
    np.testing.assert_array_equal(matrix, [values[:2], values[1:]])


LAG = {"A": -1, "B": 1, "C": 1, "D": 0, "Ts": 0, "InputDelay": 0, "InternalDelay": np.zeros((0, 1))}


@pytest.mark.parametrize(
    ("unit", "seconds"), [("minutes", 60), ("milliseconds", 1e-3), ("seconds", 1)]
)
def test_a_unit_of_time_is_converted(tmp_path, unit, seconds):
    path, expected = tmp_path / "model.mat", 1 / (1 + 0.3j)
    for variables in (
        {**LAG, "TimeUnit": unit},
        {"sys": {**LAG, "TimeUnit": np.array([unit], object)}},
        {"sys": {**LAG, "A": sparse.csc_matrix([[-2.0]]), "B": 2, "E": 2}, "timeunit": unit},
    ):
        scipy.io.savemat(path, variables)
        np.testing.assert_allclose(from_mat(path).H1(0.3j / seconds), expected)
        np.testing.assert_allclose(SparseSystem.from_mat(path).solve(0.3j / seconds), expected)
    scipy.io.savemat(path, {"M": 2, "D": 3, "K": 5, "B": 1, "C": 1, "TimeUnit": unit})
    np.testing.assert_allclose(SparseSystem.from_mat(path).solve(1j / seconds), 1 / (3 + 3j))


@pytest.mark.parametrize("load", [from_mat, SparseSystem.from_mat])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"OutputDelay": [0, 0.5]}, "OutputDelay"),
        ({"InternalDelay": 1}, "InternalDelay"),
        ({"ioDelay": 1}, "ioDelay"),
        ({"TimeUnit": "months"}, "TimeUnit is 'months'"),
        ({"TimeUnit": 60}, "TimeUnit is '60'"),
    ],
)
def test_delays_and_unknown_units_are_refused(tmp_path, load, fields, message):
    scipy.io.savemat(tmp_path / "model.mat", {"sys": {**LAG, **fields}})
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.mat")


def test_an_input_delay_is_kept_or_refused(tmp_path):
    path = tmp_path / "model.mat"
    scipy.io.savemat(path, {"sys": {**LAG, "InputDelay": 2, "TimeUnit": "minutes"}})
    np.testing.assert_allclose(from_mat(path).H1(0.3j / 60), np.exp(-0.6j) / (1 + 0.3j))
    with pytest.raises(ValueError, match=r"delay \(InputDelay = \[2\]\)"):
        SparseSystem.from_mat(path)


def test_the_unit_of_time_in_format_7_3(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "model.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"], file["B"], file["C"] = [[-1.0]], [[1.0]], [[1.0]]
        file["TimeUnit"] = np.array([[ord(letter)] for letter in "hours"], "u2")
        file["TimeUnit"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_allclose(SparseSystem.from_mat(path).solve(1j / 3600), 1 / (1 + 1j))
