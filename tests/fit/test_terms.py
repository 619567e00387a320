"""The parts of the kernel objective, against dense algebra and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lqoid
from lqoid.data import read_samples
from lqoid.datasets import add_noise, make_random_system
from lqoid.fit._kernels import screen
from lqoid.fit._kernels._bins import find_bins
from lqoid.fit._kernels._linear import LinearTerm
from lqoid.fit._kernels._local import Local
from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._outliers import outliers, suspects
from lqoid.fit._kernels._problem import Problem
from lqoid.samples import Observations

OMEGA = np.logspace(-1, 1.5, 30)
LAYOUTS = {
    "frequency": lambda system: lqoid.sample_frequency(system, OMEGA),
    "table": lambda system: lqoid.sample_time(system, np.logspace(-2, 1, 12)),
    "grid": lambda system: lqoid.sample_time(system, 0.2 * np.arange(40), False, sums=False),
}


def fit_of(system, data, noise):
    observations = Observations.of(read_samples(data))
    problem = Problem.of(observations, screen(observations), np.zeros_like(system.D), noise)
    return problem.solve(problem.modes_of(system.A, system.B, system.C), "omega" in data.dims)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("linear", [False, True])
def test_the_gradient_is_that_of_the_cost_with_its_priors(mimo, layout, linear):
    data = add_noise(LAYOUTS[layout](mimo.replace(M=None) if linear else mimo), 0.1, random_state=0)
    fit = fit_of(mimo.replace(A=1.1 * mimo.A), data, 0.5).with_problem(tame_gain=0.5)
    # The price of a narrow pole also follows the spacing of the lines, which a step ignores.
    fit.problem.region._gaps = np.full(len(fit.problem.points), 0.7)
    local = Local(fit)
    step = 1e-6 * np.random.default_rng(0).standard_normal(len(local.gradient))
    ahead, behind = (fit.at(local.moved(s)).cost for s in (step, -step))
    assert behind - ahead == pytest.approx(4 * local.gradient @ step, rel=1e-4)


@pytest.mark.parametrize("layout", ["frequency", "grid"])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 3), (3, 2), (2, 90)])
def test_at_an_exact_fit_the_information_is_the_curvature(layout, m, p):
    system = make_random_system(5, m, p, random_state=1).replace(M=None)
    fit = fit_of(system, LAYOUTS[layout](system), 1e-7)
    local = Local(fit)
    step = 30 * np.random.default_rng(0).standard_normal(len(local.gradient))
    ahead, behind = (fit.at(local.moved(s)).misfit for s in (step, -step))
    assert (ahead + behind) / 2 == pytest.approx(step @ local.information @ step, rel=1e-2)


@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_shared_gram_matrices_give_dense_least_squares(n, m, p, shared, seed):
    rng, system = np.random.default_rng(seed), make_random_system(n, m, random_state=seed)
    modes, values = Modes.of(system.A, system.B), rng.standard_normal((30, p, m, 2)) @ [1, 1j]
    weights = rng.uniform(0.5, 2, (30, 1, 1) if shared else values.shape) * rng.uniform(
        1, 9, (p, 1)
    )
    weights = np.broadcast_to(weights, values.shape)
    term = LinearTerm("frequency", OMEGA, values, weights, np.ones(p), 1e12)
    solution = term.solve(modes, True)
    states = lqoid.LQOSystem(*modes.matrices(), np.eye(n)).H1(1j * OMEGA)
    columns = np.concatenate([states, np.broadcast_to(np.eye(m), (30, m, m))], axis=1)

    def dense(kept):
        cost = 0.0
        for w, y in zip(weights.swapaxes(0, 1), values.swapaxes(0, 1), strict=True):
            X = (columns[:, kept] * w[:, None]).swapaxes(1, 2).reshape(30 * m, -1)
            X, y = np.vstack([X.real, X.imag]), np.append((w * y).real, (w * y).imag)
            cost += np.sum((y - X @ np.linalg.lstsq(X, y, rcond=None)[0]) ** 2)
        return cost

    assert solution.misfit == pytest.approx(dense(np.arange(n + m)), rel=1e-6)
    without = dense(np.setdiff1d(np.arange(n + m), modes.states_of(0)))
    assert solution.misfit + term.losses(modes, solution)[0] == pytest.approx(without, rel=1e-5)


@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 99))
def test_the_modal_gramian_solves_the_lyapunov_equation(n, m, seed):
    system = make_random_system(n, m, random_state=seed)
    modes = Modes.of(system.A, system.B)
    (A, B), P = modes.matrices(), modes.gramian(modes)
    assert_allclose(A @ P + P @ A.T, -B @ B.T, atol=1e-10)
    omega = np.linspace(0.5, 2, 4001)
    X = lqoid.LQOSystem(A, B, np.eye(n)).H1(1j * omega[1::2])
    in_band = np.einsum("kim,kjm->ij", X, X.conj()).real * 1.5 / 2000 / np.pi
    assert_allclose(modes.gramian(modes, omega[[0, -1]]), in_band, atol=1e-4 * np.abs(P).max())


def test_bins_keep_a_peak_and_average_the_noise():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 4096)
    noise = 0.01 * rng.standard_normal((4096, 2)) @ [1, 1j]

    def response(x):
        return 1 + 0.004 / (0.004 + 1j * (x - 3))

    bins = find_bins(x, response(x) + noise, np.ones(4096, bool), 1e-6)
    weights = bins.merge_weights(np.full(4096, 100.0))
    assert len(bins.points) < 500
    assert np.sum(weights**2) == pytest.approx(4096 * 100**2)
    bias = (bins.merge(response(x)) - response(bins.points)) * weights
    assert np.mean(np.abs(bias) ** 2) < 0.1
    fresh = bins.merge(rng.standard_normal((4096, 50)) / 100) * weights[:, None]
    assert fresh.var() == pytest.approx(1, rel=0.05)
    assert find_bins(x, response(x), np.ones(4096, bool), 1e-6) is None


@given(st.integers(0, 999), st.integers(1, 3))
def test_a_glitch_is_found_and_a_sharp_peak_is_not(seed, length):
    rng, lines, seen = np.random.default_rng(seed), np.arange(400), np.ones(400, bool)
    noise = rng.standard_normal((400, 2)) @ [1, 1j]
    peak = 1e4 / (0.3 + 1j * (lines - 100 - rng.random()))
    glitch = 1e3 * ((lines >= 300) & (lines < 300 + length))
    assert np.array_equal(suspects(noise + peak + glitch, seen), glitch > 0)
    assert np.array_equal(outliers(np.abs(noise + peak + glitch), seen, 0.0), glitch > 0)


def test_the_dual_of_a_wide_system_gives_the_same_fit():
    system = make_random_system(4, 5, 2, random_state=0).replace(M=None, D=np.ones((2, 5)))
    fit = fit_of(system.replace(D=None), LAYOUTS["frequency"](system), 1e-9)
    assert fit.problem.dual
    assert_allclose(fit.system().H1(1j * OMEGA), system.H1(1j * OMEGA), atol=1e-8)
    assert fit.problem.bad[0].shape == (1, 30, 2, 1, 5)
