import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqoid import datasets
from lqoid.system import LQOSystem

N = 20
DENSE = datasets.make_random_system(N, 2, 2)
CASCADE = DENSE.A - 5 * np.eye(N)
CASCADE[:8, 8:] = 0
SYSTEMS = {
    "dense": DENSE,
    "diagonal": DENSE.replace(A=-np.diag(np.arange(1, N + 1))),
    "cascade": DENSE.replace(A=CASCADE, B=np.eye(N, 2)),
    "modes": datasets.make_modal_structure(N // 2),
    "chain": datasets.make_mass_spring_chain(N // 2),
    "advection": datasets.make_advection_diffusion(N),
}
UNITS = {
    "same": np.ones(N),
    "random": 10 ** np.random.default_rng(0).uniform(-8, 8, N),
    "graded": np.logspace(-8, 8, N),
    "two": np.where(np.arange(N) < 8, 1e8, 1e-8),
}


@pytest.mark.parametrize("rate", [1e-9, 1e9])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_results_do_not_depend_on_the_units_of_time_and_states(name, units, rate):
    system, d = SYSTEMS[name], UNITS[units]
    scaled = system.replace(
        A=rate * system.A * d / d[:, None],
        B=rate * system.B / d[:, None],
        C=system.C * d,
        M=system.M * d * d[:, None],
    )
    fast = system.replace(A=rate * system.A, B=rate * system.B)
    t, s = np.array([0, 1, 2, 5, 9]), 1j * np.logspace(-1, 1, 5)
    u = np.random.default_rng(0).standard_normal((5, system.n_inputs))
    for actual, expected in [
        (scaled.h2(t / rate, t / rate), system.h2(t, t) * rate**2),
        (scaled.H2(s * rate, s * rate), system.H2(s, s)),
        (scaled.simulate(u, t / rate, x0=1 / d), system.simulate(u, t, x0=np.ones(N))),
        (scaled.hankel_singular_values(), fast.hankel_singular_values()),
    ]:
        assert_allclose(actual, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("velocity", [0, 1])
@pytest.mark.parametrize("decades", [-16, 16])
def test_a_scale_that_drifts_along_a_long_chain(velocity, decades):
    system, d = (
        datasets.make_advection_diffusion(100, velocity=velocity),
        np.logspace(0, decades, 100),
    )
    scaled = LQOSystem(system.A * d / d[:, None], system.B / d[:, None], system.C * d)
    assert_allclose(scaled.H1([0.1j, 10j]), system.H1([0.1j, 10j]), rtol=1e-10)
    assert_allclose(scaled.h2_norm(), system.replace(M=None).h2_norm(), rtol=1e-10)


@pytest.mark.parametrize(
    ("A", "stable"),
    [
        (np.diag([-1e-6, -1e6]), True),
        (np.diag([-1e-30, -2e-30]), True),
        ([[0, 1], [-1, 0]], False),
        ([[-0.3, 0.3], [0.7, -0.7]], False),
        (np.zeros((2, 2)), False),
    ],
)
def test_stability_is_judged_relatively(A, stable):
    system = LQOSystem(A, [1, 1], [1, 0])
    assert system.is_stable is stable
    assert np.isfinite(system.h2_norm()) == stable
