"""The model of the noise and the observer, against plain loops and closed forms."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lqoid import LQOSystem, NoiseModel
from lqoid.datasets import make_random_system


def noise_model(lags, p, seed=0):
    rng = np.random.default_rng(seed)
    coefficients, root = rng.standard_normal((lags, p, p)), rng.standard_normal((p, p))
    coefficients *= 0.95 / np.linalg.norm(coefficients, 2, axis=(1, 2)).sum() if lags else 1
    return NoiseModel(0.5, coefficients, root @ root.T)


def plant(lags, p):
    system = make_random_system(3, 2, p).replace(delay=[0, 1.2], offset=np.ones(p))
    return system.replace(noise=noise_model(lags, p))


def with_gaps(nt, p, share, seed=1):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((nt, p)) < share, np.nan, rng.standard_normal((nt, p)))


def plain_forecast(coefficients, residuals, k, horizon):
    """Run the recursion up to row k, with nothing measured after k - horizon."""
    v = np.zeros((k + 1, residuals.shape[1]))
    for row in range(k + 1):
        for lag, matrix in enumerate(coefficients[:row], 1):
            v[row] += matrix @ v[row - lag]
        if row <= k - horizon:
            v[row] = np.where(np.isnan(residuals[row]), v[row], residuals[row])
    return v[k]


@given(st.integers(0, 4), st.integers(1, 3), st.sampled_from([0, 0.3]), st.sampled_from([1, 3, 99]))
def test_forecasts_follow_the_recursion(lags, p, share, horizon):
    noise, residuals = noise_model(lags, p), with_gaps(15, p, share)
    expected = [plain_forecast(noise.coefficients, residuals, k, horizon) for k in range(15)]
    assert_allclose(noise._forecast(residuals, horizon)[0], expected, atol=1e-12)


@given(st.integers(0, 4), st.integers(1, 3), st.sampled_from([None, "steady"]))
def test_a_stream_adds_the_forecast_of_the_disturbance(lags, p, x0):
    predictor, u, v = plant(lags, p).predictor(), with_gaps(30, 2, 0), with_gaps(30, p, 0.3, 2)
    clean = predictor.replace(noise=None).simulate(u, x0=x0).reshape(30, p)
    stream, found = predictor.stream(x0), []
    for k, y in enumerate(clean + v):
        found.append(stream.step(u[k]))
        stream = pickle.loads(pickle.dumps(stream)) if k % 7 == 0 else copy.copy(stream)
        if k % 2 or not np.isnan(y).all():
            stream.update(y.squeeze().tolist() if k % 3 else y)
    expected = [plain_forecast(predictor.noise.coefficients, v, k, 1) for k in range(30)]
    assert_allclose(np.reshape(found, (30, p)), clean + expected, atol=1e-11)


@pytest.mark.parametrize("horizon", [1, 4])
def test_the_deviations_are_those_of_the_errors(horizon):
    """The errors are linear in the innovations, so each innovation's own part can be added up."""
    noise, past, nt = (
        NoiseModel(1, [[[0.5, 0.2], [0, 0.3]], 0.2 * np.eye(2)], [[2, 1], [1, 1]]),
        70,
        40,
    )
    missing = np.zeros((nt, 2), bool)
    missing[[1, 9, 20], 0] = missing[12:16] = missing[25:, 1] = True
    variance = np.zeros((nt, 2))
    for kick in np.linalg.cholesky(noise.covariance).T:
        response = [np.zeros(2), kick]
        for _ in range(past + nt):
            response.append(
                noise.coefficients[0] @ response[-1] + noise.coefficients[1] @ response[-2]
            )
        response = np.vstack([np.zeros((nt, 2)), response])
        for v in (response[start : start + nt] for start in range(past + nt)):
            variance += (noise._forecast(np.where(missing, np.nan, v), horizon)[0] - v) ** 2
    found = noise._forecast(np.where(missing, np.nan, 0.0), horizon)[1]
    assert_allclose(found, np.sqrt(variance), rtol=1e-8)


def test_deviations_of_one_lag_at_the_start_and_in_a_long_gap():
    residuals = np.r_[0, 0, np.full(2000, np.nan), 0, 0][:, None]
    steps = np.r_[np.inf, 1, np.arange(1, 2002), 1]
    std = NoiseModel(1, [0.9], 4)._forecast(residuals)[1].ravel()
    assert_allclose(std, 2 * np.sqrt((1 - 0.81**steps) / 0.19))
    walk = NoiseModel(1, [1], 4)._forecast(residuals)[1].ravel()
    assert_allclose(walk[1:], 2 * np.sqrt(steps[1:]))
    assert 1e3 < walk[0] < np.inf
    assert not NoiseModel(1, [0.9], 0)._forecast(residuals)[1].any()


def test_a_bad_measurement_is_refused_and_nothing_is_lost():
    stream = plant(2, 2).predictor().stream()
    with pytest.raises(ValueError, match="call step first"):
        stream.update([1, 2])
    stream.step([1, 2])[:] = 99
    other = copy.copy(stream)
    for bad, message in ((np.array([1, np.inf]), "finite"), (1.0, "2 output"), ([1j, 1], "real")):
        with pytest.raises(ValueError, match=message):
            stream.update(bad)
    stream.update([3, np.nan])
    stream.update([np.nan, 4])
    other.update([3, 4])
    assert_array_equal(stream.step([0, 0]), other.step([0, 0]))


def test_the_noise_holds_at_its_own_sample_time_only():
    system = plant(2, 1).replace(hold="zero")
    assert (system.predictor().dt, system.predictor().hold) == (0.5, "zero")
    assert system.discretize(0.500001, "linear").noise is system.noise
    stream = system.discretize(0.25).stream()
    stream.step([0, 0])
    with pytest.raises(ValueError, match=r"dt=0\.25.*only at their sample time"):
        stream.update(1.0)


def test_noise_and_factor_survive_new_names_only():
    factor = make_random_system(3, 2, 4).replace(M=None, delay=[0, 1.2])
    system = plant(2, 1).replace(factor=factor)
    named = pickle.loads(pickle.dumps(system.replace(input_labels=["a", "b"], output_labels="y")))
    assert_array_equal(named.noise.coefficients, system.noise.coefficients)
    assert (named.factor.input_labels, named.factor.output_labels) == (("a", "b"), None)
    changed = [
        system.replace(B=2 * system.B),
        system.replace(delay=1),
        system.balanced_truncation(2),
    ]
    assert all(x.noise is x.factor is None for x in [*changed, system - system])
    assert system.replace(offset=3, noise=system.noise).noise is system.noise
    assert system.predictor().replace(dt=1).noise is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NoiseModel(0, [0.5], 1), "dt must be a positive"),
        (lambda: NoiseModel(1, [np.nan], 1), "coefficients must be finite"),
        (lambda: NoiseModel(1, [0.5], np.eye(2)), r"\(lags, 2, 2\)"),
        (lambda: NoiseModel(1, [0.6, 0.6], 1), "grow without bound"),
        (lambda: NoiseModel(1, [], [1, 2]), r"shape \(p, p\)"),
        (lambda: NoiseModel(1, [], -1e-20), "semidefinite"),
        (lambda: NoiseModel(1, [], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: NoiseModel(1, [], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: setattr(noise_model(1, 1), "dt", 2), "read-only"),
        (lambda: noise_model(1, 1).coefficients.fill(0), "read-only"),
        (lambda: LQOSystem(-1, 1, 1, noise=0.1), "must be a lqoid.NoiseModel"),
        (lambda: LQOSystem(-1, 1, 1, noise=noise_model(1, 2)), "1 output"),
        (lambda: LQOSystem(-1, 1, 1).predictor(), "Fit records"),
        (lambda: LQOSystem(-1, 1, 1).discretize(1).replace(noise=noise_model(1, 1)), "dt=1"),
        (lambda: LQOSystem(-1, 1, M=1, factor=LQOSystem(-1, 1, M=1)), "must be linear"),
        (lambda: LQOSystem(-1, 1, M=1, delay=2, factor=LQOSystem(-1, 1, 1)), "its delay"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()
