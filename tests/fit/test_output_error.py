import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from lqoid import LQOSystem
from lqoid.datasets import make_random_system
from lqoid.fit._records import identify, refine
from lqoid.fit._records._cascade import Cascade
from lqoid.fit._records._problem import Problem

DT = 0.2


def record(system, n_steps, *, noise=0.0, mean=0.0, skip=0, dt=DT, seed=0):
    rng = np.random.default_rng(seed)
    u = mean + rng.standard_normal((skip + n_steps, system.n_inputs))
    y = system.simulate(u, dt * np.arange(len(u))).reshape(len(u), -1)[skip:]
    return u[skip:], y + noise * y.std(axis=0) * rng.standard_normal(y.shape), dt


def kernel_error(found, system):
    model = LQOSystem(found.A, found.B, found.C, found.M)
    return (system - model).h2_norm() / system.h2_norm()


@given(st.integers(1, 7), st.integers(1, 3), st.integers(0, 99))
def test_a_cascade_is_an_orthonormal_copy_of_any_stable_pair(n, m, seed):
    system = make_random_system(n, m, random_state=seed)
    A, B = DT * system.A, system.B
    cascade, transform = Cascade.from_pair(A, B, slowest=1e-6)
    assert_allclose(cascade.A @ transform, transform @ A, atol=1e-6 * np.abs(transform).max())
    assert_allclose(cascade.B, transform @ B, atol=1e-6)
    moved = cascade.moved(5 * np.random.default_rng(seed).standard_normal(cascade.n_parameters))
    assert_allclose(moved.A + moved.A.T, -moved.B @ moved.B.T, atol=1e-12)
    assert np.linalg.eigvals(moved.A).real.max() < 0


@given(st.lists(st.integers(2, 150), min_size=1, max_size=4), st.sampled_from(["linear", "zero"]))
def test_block_states_are_those_of_scipy(lengths, hold):
    system, rng = make_random_system(3, 2), np.random.default_rng(0)
    A, B, initial = DT * system.A, system.B, rng.standard_normal((len(lengths), 3))
    records = [(rng.standard_normal((n, 2)), rng.standard_normal((n, 1)), 1.0) for n in lengths]
    problem = Problem(records)
    expected = [
        signal.lsim(
            (A, B, np.eye(3), np.zeros((3, 2))),
            problem.input_scaling(u),
            np.arange(len(u)),
            x0,
            interp=hold == "linear",
        )[1]
        for (u, _, _), x0 in zip(records, initial, strict=True)
    ]
    states = problem.states(A, B, hold, initial, np.zeros(0))
    assert_allclose(states.T[problem.measured[0]], np.vstack(expected), atol=1e-10)


SYSTEMS = {
    "mimo": make_random_system(3, 2, 3),
    "quadratic only": make_random_system(4).replace(C=None),
    "held, with D and an offset": make_random_system(3).replace(hold="zero", D=0.4, offset=-7.0),
    "a double pole": LQOSystem([[-1, 1], [0, -1]], [0, 1], [1, 0], [[1, 0], [0, 0]]),
}


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_clean_records_that_start_in_a_transient_give_the_system(system):
    found = identify([record(system, 500, mean=2.0, skip=20)], hold=None, max_order=8)
    assert (len(found.A), found.hold, found.doubts) == (system.n_states, system.hold, [])
    assert kernel_error(found, system) < 1e-8
    assert_allclose(found.D, system.D, atol=1e-8)
    assert_allclose(found.offset, system.offset, atol=1e-7)


def test_missing_samples_and_mixed_sample_times_cost_no_accuracy():
    system, rng = make_random_system(2, 2, 2), np.random.default_rng(1)
    records = [record(system, 200, skip=30, dt=dt, seed=k) for k, dt in enumerate([0.2, 0.3, 0.2])]
    for u, y, _ in records:
        u[1:-1][rng.random((198, 2)) < 0.05] = np.nan
        y[rng.random(y.shape) < 0.2] = np.nan
    assert kernel_error(identify(records, hold="linear", max_order=4), system) < 1e-8


def test_a_memory_of_thousands_of_samples():
    system = LQOSystem([[-0.004, 1.3], [-1.3, -0.004]], [1, 0], None, [[1, 0], [0, 0]])
    found = identify([record(system, 12000, noise=0.05)], hold="linear", max_order=4)
    assert len(found.A) == 2
    assert kernel_error(found, system) < 0.01


def test_coloured_noise_is_not_taken_for_dynamics():
    system = make_random_system(2)
    u, y, _ = record(system, 2000)
    drift = signal.lfilter([1], [1, -0.95], np.random.default_rng(1).standard_normal(2000))
    y += 0.2 * y.std() * drift[:, None] / drift.std()
    found = identify([(u, y, DT)], hold="linear", max_order=10)
    assert len(found.A) == 2
    assert kernel_error(found, system) < 0.15


def test_a_drift_is_reported_and_does_not_run_away_with_the_offset():
    system = make_random_system(2)
    u, y, _ = record(system, 1000, noise=0.02)
    drift = y.std() * np.linspace(0, 1, 1000)[:, None]
    found = identify([(u, y + drift, DT)], hold="linear", max_order=4)
    assert found.doubts[0].code == "drift"
    assert 0 < found.offset[0] < drift.max()


def test_spare_states_do_no_harm():
    system = make_random_system(2)
    noisy, clean = ([record(system, 1500, noise=noise)] for noise in (0.05, 0.0))
    options = {"order": 7, "hold": "linear", "feedthrough": False}
    found = refine(noisy, system.A, system.B, **options)
    assert len(found.A) == 7
    assert kernel_error(found, system) < 0.03
    assert found.noise_level == pytest.approx(0.05, rel=0.1)
    capped = refine(clean, system.A, system.B, **options)
    assert len(capped.A) == 2
