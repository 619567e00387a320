import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lqoid.datasets import make_random_system
from lqoid.system import LQOSystem

A = np.array([[-1, 2], [0, -3]])
B, C, M = np.array([1, 2]), np.array([3, 4]), np.array([[2, 2], [0, 4]])
VALID = {"A": A, "B": B, "C": C, "M": M}


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csc_matrix, np.float32])
def test_any_kind_of_matrix_becomes_float64(form):
    system = LQOSystem(form(A), form(B[:, None]), form(C[None]), [form(M)])
    assert_array_equal(system.A, A.astype(float), strict=True)
    assert_array_equal(system.B, [[1.0], [2.0]], strict=True)
    assert_array_equal(system.C, [[3.0, 4.0]], strict=True)
    assert_array_equal(system.M, [[[2.0, 1.0], [1.0, 4.0]]], strict=True)
    assert_array_equal(system.D, [[0.0]], strict=True)
    assert_array_equal(system.offset, [0.0], strict=True)


def test_small_integers_do_not_wrap_around():
    assert LQOSystem(A, B, M=np.full((2, 2), 200, np.uint8)).M.min() == 200


def test_absent_terms_are_zero():
    assert_array_equal(LQOSystem(A, B, M=[M, M, M]).C, np.zeros((3, 2)), strict=True)
    assert_array_equal(LQOSystem(A, B, np.eye(2)).M, np.zeros((2, 2, 2)), strict=True)
    assert_array_equal(LQOSystem(A, B, np.eye(2), [None, np.eye(2)]).M.sum(axis=(1, 2)), [0, 2])


@pytest.mark.parametrize("units", [[1, 1], [1e-15, 1e9]])
def test_e_is_folded_in(units):
    E = np.array([[2, 1], [1, 3]]) * np.array(units)[:, None]
    system = LQOSystem(E @ A, E @ B, C, E=sparse.csr_matrix(E))
    assert_allclose(system.A, A, atol=1e-14)
    assert_allclose(system.B[:, 0], B)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"A": np.ones((2, 3))}, ValueError, r"A must have shape \(n, n\).*\(2, 3\)"),
        ({"A": np.ones((0, 0))}, ValueError, "n >= 1"),
        ({"A": A * 1j}, ValueError, "A must be real"),
        ({"A": [[1, 2], [3]]}, ValueError, "A must be a rectangular"),
        ({"A": None}, TypeError, "A must hold numbers"),
        ({"B": [1, np.nan]}, ValueError, r"B must be finite, got nan at index \(1,\)"),
        ({"B": np.ma.array([1, 2], mask=[0, 1])}, ValueError, "masked"),
        ({"B": np.ones((1, 2))}, ValueError, r"\(2, m\).*got \(1, 2\)"),
        ({"C": np.ones((2, 1))}, ValueError, r"\(p, 2\), got \(2, 1\)"),
        ({"C": np.eye(2)}, ValueError, r"M must have shape \(2, 2, 2\)"),
        ({"M": np.eye(3)}, ValueError, r"M must have shape.*got \(3, 3\)"),
        ({"C": None, "M": None}, ValueError, "no output"),
        ({"D": [1, 2]}, ValueError, r"D must have shape \(1, 1\)"),
        ({"B": np.eye(2), "D": 1.0}, ValueError, r"D must have shape \(1, 2\)"),
        ({"offset": np.inf}, ValueError, "offset must be finite"),
        ({"E": np.ones((2, 2))}, ValueError, "E must be invertible"),
        ({"E": np.diag([1, 0])}, ValueError, "E must be invertible"),
        ({"E": np.eye(3)}, ValueError, "E must have shape"),
        ({"input_labels": ["a", "b"]}, ValueError, "input_labels must have length 1"),
        ({"B": np.eye(2), "input_labels": ["a", "a"]}, ValueError, "distinct"),
        ({"output_labels": [0.5]}, TypeError, "strings or integers"),
        ({"output_units": [1]}, TypeError, "must hold strings"),
        ({"hold": "cubic"}, ValueError, "'cubic'"),
    ],
)
def test_bad_parameters_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        LQOSystem(**VALID | change)


def test_a_system_owns_its_matrices_and_is_read_only():
    given = A.astype(float)
    system = LQOSystem(given, B, C)
    given[0, 0] = 5
    system.poles[:] = 0
    assert_array_equal(system.poles, [-1, -3])
    with pytest.raises(ValueError, match="read-only"):
        system.A[0, 0] = 5
    with pytest.raises(AttributeError, match="replace"):
        system.A = given
    assert not system.replace(A=given).is_stable
    assert system.is_stable


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_keep_everything(clone):
    system = make_random_system(3, 2).replace(
        input_labels=np.arange(2), output_labels="power", input_units="V", offset=2, hold="zero"
    )
    other = clone(system)
    assert_array_equal(other.simulate(np.eye(2), [0, 1]), system.simulate(np.eye(2), [0, 1]))
    assert (other.input_labels, other.output_labels) == ((0, 1), ("power",))
    assert (other.input_units, other.output_units) == (("V", "V"), None)
    assert not other.A.flags.writeable


def test_repr_names_the_terms():
    assert repr(LQOSystem(-A, B, C, D=1, offset=1, hold="zero")) == (
        "LQOSystem(2 states, 1 input, 1 output, linear + D + offset, unstable, zero-order hold)"
    )


def test_the_error_system_simulates_the_difference():
    first = make_random_system(4, 2, 3).replace(D=np.ones((3, 2)), offset=[1, 2, 3])
    second = make_random_system(3, 2, 3, random_state=1).replace(offset=[3, 1, 1])
    t, u = np.linspace(0, 5, 30), np.random.default_rng(0).standard_normal((30, 2))
    expected = first.simulate(u, t) - second.simulate(u, t)
    assert_allclose((first - second).simulate(u, t), expected, atol=1e-12)


def test_subtraction_needs_matching_channels():
    system = make_random_system(2, 2).replace(input_labels=["a", "b"])
    with pytest.raises(ValueError, match=r"\(1, 2\) and \(1, 1\)"):
        system - make_random_system(2)
    with pytest.raises(ValueError, match="different orders"):
        system - system.replace(input_labels=["b", "a"])
