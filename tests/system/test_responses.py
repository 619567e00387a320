import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import io, linalg

from lqoid.datasets import load_benchmark, make_advection_diffusion, make_random_system
from lqoid.system import LQOSystem

DOUBLE_POLE = LQOSystem([[-1, 1], [0, -1]], [0, 1], [1, 0], np.diag([1, 0]))


def assert_close(actual, expected, tolerance=1e-12):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def table(left, system, right):
    return np.einsum("axi,kxy,byj->abkij", left, system.M, right)


@given(st.integers(1, 7), st.integers(1, 3), st.integers(1, 3), st.integers(0, 999))
def test_responses_match_their_definitions(n, m, p, seed):
    system = make_random_system(n, m, p, random_state=seed).replace(D=np.ones((p, m)))
    A, B, C = system.A, system.B, system.C
    t, s = np.array([0.3, 0, 4, 1]), np.array([2j, 0, 0.5 - 1j, 30j])
    x = np.array([linalg.expm(A * time) @ B for time in t])
    assert_close(system.h1(t), C @ x)
    assert_close(system.h1(t, derivative=True), C @ A @ x)
    assert_close(system.h2(t[:3], t), table(x[:3], system, x))
    assert_close(system.h2(t[:3], t, derivative=True), table(x[:3], system, A @ x))
    R = np.linalg.inv(s[:, None, None] * np.eye(n) - A)
    assert_close(system.H1(s), C @ R @ B + 1)
    assert_close(system.H1(s, derivative=True), -C @ R @ R @ B)
    assert_close(system.H2(s[:3], s), table(R[:3] @ B, system, R @ B))
    assert_close(system.H2(s[:3], s, derivative=True), table(R[:3] @ B, system, -R @ R @ B))


@pytest.mark.parametrize("count", [20, 20_000])
def test_double_pole_keeps_its_digits_far_into_the_tail(count):
    t = np.random.default_rng(0).uniform(0, 200, count)
    assert_allclose(DOUBLE_POLE.h1(t).ravel(), t * np.exp(-t), rtol=1e-11)
    s = 1j * np.logspace(-3, 8, count)
    assert_allclose(DOUBLE_POLE.H1(s).ravel(), (s + 1) ** -2, rtol=1e-14)


def test_many_times_resolve_a_weak_fast_mode_and_a_stiff_transient():
    A = linalg.block_diag(-0.1, [[-0.1, 300], [-300, -0.1]], -1e7)
    system = LQOSystem(A, np.ones(4), [1, 1e-6, 0, 1])
    t = np.concatenate([np.logspace(-9, 0, 5000), np.linspace(0, 10, 50_000), np.full(500, 2.0)])
    wave = np.cos(300 * t) + np.sin(300 * t)
    expected = np.exp(-0.1 * t) * (1 + 1e-6 * wave) + np.exp(-1e7 * t)
    assert_allclose(system.h1(t).ravel(), expected, rtol=1e-13)


def test_a_stiff_defective_system_keeps_its_slow_mode():
    system = LQOSystem(linalg.block_diag(DOUBLE_POLE.A, -1e12), [0, 1, 1], [1, 0, 0])
    t = np.array([0.5, 3, 20])
    assert_allclose(system.h1(t).ravel(), t * np.exp(-t), rtol=1e-13)


def test_integrators_and_growth():
    t = np.linspace(0, 50, 1000)
    assert_close(LQOSystem(np.eye(3, k=1), [0, 0, 1], [1, 0, 0]).h1(t).ravel(), t**2 / 2)
    assert_allclose(LQOSystem(0, 1, 2).h1(t).ravel(), 2)
    assert_allclose(LQOSystem(1, 1, 1).h1(t).ravel(), np.exp(t), rtol=1e-12)


def test_advection_matches_expm_and_solve():
    system = make_advection_diffusion(80, 2, diffusion=0.005)
    assert np.linalg.cond(np.linalg.eig(system.A)[1]) > 1e10
    t = np.linspace(0, 2, 3001)
    expected = [system.C @ linalg.expm(system.A * time) @ system.B for time in t[::500]]
    assert_close(system.h1(t)[::500], expected)
    assert_close(system.H1(3j)[0], system.C @ np.linalg.solve(3j * np.eye(80) - system.A, system.B))


def test_points_may_be_scalar_or_empty():
    system = make_random_system(3, 2, 4)
    assert system.h1(1).shape == system.H1(1).shape == (1, 4, 2)
    assert system.h2([], [1, 2]).shape == system.H2([], [1, 2]).shape == (0, 2, 4, 2, 2)


@pytest.mark.parametrize(
    ("method", "points", "message"),
    [
        ("h1", [1, -0.5], "times >= 0, got -0.5"),
        ("h1", [1j], "t must be real"),
        ("h1", np.ones((2, 2)), r"got shape \(2, 2\)"),
        ("H1", [np.nan], "s must be finite"),
        ("H1", [0, -1], "is a pole"),
    ],
)
def test_bad_points_are_refused(method, points, message):
    with pytest.raises(ValueError, match=message):
        getattr(DOUBLE_POLE, method)(points)


@pytest.mark.parametrize("name", ["iss.mat", "heat-cont.mat", "CDplayer.mat"])
def test_published_magnitudes(outside_file, name):
    published = io.loadmat(outside_file(name))
    values = load_benchmark(outside_file(name)).H1(1j * published["w"].ravel())
    magnitudes = np.abs(values).transpose(0, 2, 1).reshape(len(values), -1)
    assert_close(magnitudes, published["mag"], 1e-10)
