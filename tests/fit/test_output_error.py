import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal

from lqoid import KernelEstimator, LQOSystem, LQOWarning, QuadBTEstimator, from_records
from lqoid.datasets import make_random_system
from lqoid.fit._records._basis import Basis
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._trajectory import Sensitivity, Trajectory
from lqoid.samples import Segment

DT = 0.2


def record(system, n_steps, *, noise=0.0, mean=0.0, skip=0, dt=DT, seed=0):
    rng = np.random.default_rng(seed)
    u = mean + rng.standard_normal((skip + n_steps, system.n_inputs))
    y = system.simulate(u, dt * np.arange(len(u))).reshape(len(u), -1)[skip:]
    return u[skip:], y + noise * y.std(axis=0) * rng.standard_normal(y.shape), dt


def fitted(records, r=None, hold=None, **options):
    data = [from_records(u, y, dt=dt, hold=hold) for u, y, dt in records]
    return QuadBTEstimator(r, **options).fit(KernelEstimator().fit_transform(data))


def kernel_error(model, system):
    found = model.rom_.replace(D=system.D, offset=system.offset)
    return (system - found).h2_norm() / system.h2_norm()


def states_of(problem, basis, hold, initial):
    trajectory = Trajectory(problem.parts[0], basis, hold, initial, np.zeros(0))
    return trajectory, trajectory.states(slice(0, len(trajectory.used)))


@given(st.integers(1, 7), st.integers(1, 3), st.integers(0, 99))
def test_a_basis_stays_orthonormal_and_stable_after_any_step(n, m, seed):
    system = make_random_system(n, m, random_state=seed)
    basis = Basis.from_pair(DT * system.A, system.B, slowest=1e-6)
    assert_allclose(np.poly(basis.A), np.poly(DT * system.A), atol=1e-5)
    moved = basis.moved(np.random.default_rng(seed).standard_normal((n, m)))
    assert_allclose(moved.A + moved.A.T, -moved.B @ moved.B.T, atol=1e-12)
    assert moved.poles.real.max() < 0


@pytest.mark.parametrize("hold", ["linear", "zero"])
def test_the_derivatives_are_those_of_finite_differences(hold):
    system, rng = make_random_system(3, 2), np.random.default_rng(0)
    problem = Problem([Segment(*rng.standard_normal((2, 80, 2)), 1.0)])
    basis, rest = Basis.from_pair(DT * system.A, system.B, 1e-6), np.zeros((1, 3))
    step = 1e-6 * rng.standard_normal((3, 2))
    ahead, behind = (states_of(problem, basis.moved(s), hold, rest)[1] for s in (step, -step))
    slopes = Sensitivity(states_of(problem, basis, hold, rest)[0], np.eye(3), np.zeros(2))
    assert_allclose(step.ravel() @ slopes.at(slice(0, 5)), (ahead - behind) / 2, atol=1e-11)


def test_whitening_is_that_of_the_covariance_matrix_across_gaps():
    # For a first-order process the reflection coefficient is minus the correlation.
    errors = np.random.default_rng(0).standard_normal((48, 1))
    errors[20] = np.nan
    problem = Problem([Segment(np.arange(48.0)[:, None], errors, 1.0)])
    white = Colour(np.array([[-0.8]])).whiten(problem.y[:, None], problem.depth)
    expected = 0.0
    for part in np.split(problem.y[0], [20, 21])[::2]:
        covariance = linalg.toeplitz(0.8 ** np.arange(len(part))) / (1 - 0.8**2)
        expected += part @ np.linalg.solve(covariance, part)
    assert np.sum(white**2) == pytest.approx(expected)


@given(st.lists(st.integers(2, 150), min_size=1, max_size=4), st.sampled_from(["linear", "zero"]))
def test_block_states_are_those_of_scipy(lengths, hold):
    system, rng = make_random_system(3, 2), np.random.default_rng(0)
    A, B, initial = DT * system.A, system.B, rng.standard_normal((len(lengths), 3))
    records = [Segment(*rng.standard_normal((2, n, 2)), 1.0) for n in lengths]
    problem = Problem(records)
    expected = [
        signal.lsim(
            (A, B, np.eye(3), np.zeros((3, 2))),
            problem.input_scaling(u),
            np.arange(len(u)),
            x0,
            interp=hold == "linear",
        )[1]
        for (u, *_), x0 in zip(records, initial, strict=True)
    ]
    states = states_of(problem, Basis(A, B, 0.0), hold, initial)[1]
    assert_allclose(states.T[problem.measured[0]], np.vstack(expected), atol=1e-10)


SYSTEMS = {
    "mimo": make_random_system(3, 2, 3),
    "quadratic only": make_random_system(4).replace(C=None),
    "held, with D and an offset": make_random_system(3).replace(hold="zero", D=0.4, offset=-7.0),
    "a double pole": LQOSystem([[-1, 1], [0, -1]], [0, 1], [1, 0], [[1, 0], [0, 0]]),
}


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_clean_records_that_start_in_a_transient_give_the_system(system):
    found = fitted([record(system, 500, mean=2.0, skip=20)])
    assert (found.r_, found.rom_.hold, found.warnings_) == (system.n_states, system.hold, [])
    assert kernel_error(found, system) < 1e-8
    assert_allclose(found.rom_.D, system.D, atol=1e-8)
    assert_allclose(found.rom_.offset, system.offset, atol=1e-7)


def test_missing_samples_and_mixed_sample_times_cost_no_accuracy():
    system, rng = make_random_system(2, 2, 2), np.random.default_rng(1)
    records = [record(system, 200, skip=30, dt=dt, seed=k) for k, dt in enumerate([0.2, 0.3, 0.2])]
    for u, y, _ in records:
        u[1:-1][rng.random((198, 2)) < 0.05] = np.nan
        y[rng.random(y.shape) < 0.2] = np.nan
    with pytest.warns(LQOWarning, match="interpolates the missing inputs"):
        found = fitted(records, hold="linear")
    assert kernel_error(found, system) < 1e-8
    assert not len(found.bad_samples_)


def test_a_memory_of_thousands_of_samples():
    system = LQOSystem([[-0.004, 1.3], [-1.3, -0.004]], [1, 0], None, [[1, 0], [0, 0]])
    found = fitted([record(system, 12000, noise=0.05)], hold="linear")
    assert found.r_ == 2
    assert kernel_error(found, system) < 0.01


def test_coloured_noise_is_not_taken_for_dynamics():
    system = make_random_system(2)
    u, y, _ = record(system, 2000)
    drift = signal.lfilter([1], [1, -0.95], np.random.default_rng(1).standard_normal(2000))
    y += 0.2 * y.std() * drift[:, None] / drift.std()
    found = fitted([(u, y, DT)], hold="linear")
    assert found.r_ == 2
    assert kernel_error(found, system) < 0.15


def test_a_drift_is_reported_and_does_not_run_away_with_the_offset():
    system = make_random_system(2)
    u, y, _ = record(system, 1000, noise=0.02)
    drift = y.std() * np.linspace(0, 1, 1000)[:, None]
    with pytest.warns(LQOWarning) as caught:
        found = fitted([(u, y + drift, DT)], hold="linear")
    assert "drift" in [warning.message.code for warning in caught]
    assert found.r_ == 2
    assert 0 <= found.rom_.offset[0] < drift.max()


def test_spare_states_do_no_harm():
    system = make_random_system(2)
    noisy, clean = ([record(system, 1500, noise=noise)] for noise in (0.05, 0.0))
    found = fitted(noisy, 7, "linear", feedthrough=False)
    assert found.r_ == 7
    assert kernel_error(found, system) < 0.03
    assert found.noise_level_ == pytest.approx(0.05, rel=0.1)
    with pytest.warns(LQOWarning, match="capped at 2"):
        fitted(clean, 7, "linear", feedthrough=False)
