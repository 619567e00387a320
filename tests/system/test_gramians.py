import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import io, linalg

from lqoid.datasets import load_benchmark, make_random_system
from lqoid.system import LQOSystem
from lqoid.system._gramians import balance

systems = st.builds(
    make_random_system,
    st.integers(1, 8),
    st.integers(1, 3),
    st.integers(1, 3),
    random_state=st.integers(0, 999),
)


def lyapunov_solutions(system):
    P = linalg.solve_continuous_lyapunov(system.A, -system.B @ system.B.T)
    source = system.C.T @ system.C + (system.M @ P @ system.M).sum(axis=0)
    return P, linalg.solve_continuous_lyapunov(system.A.T, -source)


@given(systems)
def test_gramians_and_norm_match_lyapunov_solutions(system):
    P, Q = lyapunov_solutions(system)
    assert_allclose(system.controllability_gramian(), P, atol=1e-12 * P.max())
    assert_allclose(system.observability_gramian(), Q, atol=1e-12 * Q.max())
    assert_allclose(system.h2_norm() ** 2, np.trace(system.B.T @ Q @ system.B))
    assert_allclose(system.hankel_singular_values() ** 2, np.sort(linalg.eigvals(P @ Q).real)[::-1])


@given(systems)
def test_balancing_makes_both_gramians_the_same_diagonal(system):
    *matrices, values = balance(system.A, system.B, system.C, system.M)
    for gramian in lyapunov_solutions(LQOSystem(*matrices)):
        assert_allclose(gramian, np.diag(values), atol=1e-11 * values[0])
    assert (system - LQOSystem(*matrices)).h2_norm() < 1e-13 * system.h2_norm()


def test_closed_forms():
    assert_allclose(LQOSystem(-2, 1, 3, 8, D=5, offset=7).h2_norm(), np.sqrt(9 / 4 + 4))
    double_pole = LQOSystem([[-1, 1], [0, -1]], [0, 1], [1, 0])
    assert_allclose(double_pole.h2_norm(), 0.5)
    assert_allclose(double_pole.hankel_singular_values(), (np.sqrt(2) + np.array([1, -1])) / 4)


def test_tiny_errors_are_resolved():
    system = make_random_system(12, 2, 2)
    close = system.replace(C=system.C * (1 + 1e-12), M=system.M * (1 + 1e-12))
    assert_allclose((system - close).h2_norm() / system.h2_norm(), 1e-12, rtol=1e-2)


def test_tiny_hankel_values_are_resolved():
    # With these entries both Gramians are diag(values).
    values = np.logspace(0, -13, 14)
    b = np.sqrt(values)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((14, 14)))[0]
    A = rotation @ (-np.outer(b, b) / (values[:, None] + values)) @ rotation.T
    system = LQOSystem(A, rotation @ b, rotation @ b)
    assert_allclose(system.hankel_singular_values(), values, rtol=1e-3)


def test_truncation_drops_states_that_do_nothing_and_keeps_the_rest():
    system = LQOSystem(
        -np.diag([1, 2, 3]), [1, 0, 1], [1, 1, 0], D=2, offset=3, input_labels="u", hold="zero"
    )
    reduced = system.balanced_truncation(np.int64(3))
    assert_allclose(reduced.poles, [-1])
    assert_allclose(reduced.simulate([1, 2], [0, 1]), system.simulate([1, 2], [0, 1]))
    assert reduced.input_labels == ("u",)


def test_refusals():
    system = make_random_system(3)
    for r in (0, 4):
        with pytest.raises(ValueError, match=f"from 1 to the 3 states, got {r}"):
            system.balanced_truncation(r)
    with pytest.raises(TypeError, match="integer"):
        system.balanced_truncation(2.0)
    with pytest.raises(ValueError, match="stable system, but this one has a pole at 2"):
        LQOSystem(2, 1, 1).hankel_singular_values()
    silent = system.replace(B=np.zeros(3))
    assert silent.h2_norm() == 0
    with pytest.raises(ValueError, match="kernels are zero"):
        silent.balanced_truncation(1)


def test_iss_figures(outside_file):
    iss = load_benchmark(outside_file("iss.mat"), inputs=0, outputs=0, M="tridiagonal")
    assert_allclose(iss.h2_norm(), 65.18586, rtol=2e-7)
    assert_allclose(iss.hankel_singular_values()[0], 518.3438, rtol=2e-7)
    errors = [(iss - iss.balanced_truncation(r)).h2_norm() for r in (10, 20, 30, 40)]
    assert_allclose(errors, [0.4349039, 0.07782393, 0.02294678, 0.007377941], rtol=1e-6)


@pytest.mark.parametrize("name", ["iss.mat", "heat-cont.mat", "CDplayer.mat"])
def test_published_hankel_values(outside_file, name):
    published = np.sort(io.loadmat(outside_file(name))["hsv"].ravel())[::-1]
    values = load_benchmark(outside_file(name)).hankel_singular_values()
    assert_allclose(values, published, rtol=1e-5, atol=1e-15 * published[0])


def test_a_published_system_that_cannot_be_diagonalised(outside_file):
    system = load_benchmark(outside_file("AdvecDiff_n300.mat"))
    Q = lyapunov_solutions(system)[1]
    assert_allclose(system.h2_norm() ** 2, np.trace(system.B.T @ Q @ system.B), rtol=1e-9)
    minimal = system.balanced_truncation(300)
    assert minimal.n_states < 100
    assert (system - minimal).h2_norm() < 1e-10 * system.h2_norm()
