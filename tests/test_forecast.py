"""Forecasts and the model of the noise, on synthetic records."""

import pickle
from copy import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.model_selection import GridSearchCV

import lqoid
from lqoid import LQOSystem, NoiseModel, QuadBTEstimator, from_records, metrics
from lqoid.estimator._noise_fit import autoregression, with_noise
from lqoid.fit._result import ExpectedError, Result

PLANT = LQOSystem(-1 / 8, 1 / 8, 1, 0.5, hold="zero")
POLE, SIZE = 0.9, 0.02


def run(seed, n=2000, system=PLANT, level=0.0):
    """Return u, y and the innovations. The plant has run for a while if it has a `level`."""
    rng, skipped = np.random.default_rng(seed), 200 * bool(level)
    u = level + np.repeat(rng.standard_normal(n + skipped), 7)[: n + skipped]
    e = SIZE * rng.standard_normal(len(u))
    y = system.simulate(u, np.arange(len(u))) + signal.lfilter([1], [1, -POLE], e)
    return u[skipped:], y[skipped:], e[skipped:]


def records(u, y, dt=1):
    return from_records(u, y, dt=dt, hold="zero")


def rms(x):
    return np.sqrt(np.nanmean(np.asarray(x) ** 2))


@pytest.fixture(scope="module")
def model():
    return QuadBTEstimator().fit(records(*run(0)[:2]))


def with_system(model, system):
    other = copy(model)
    other.rom_ = system
    return other


@pytest.mark.parametrize("horizon", [1, 5, 60])
def test_a_forecast_has_the_least_error_and_states_it(model, horizon):
    u, y, e = run(1)
    ahead, std = model.forecast(records(u, y), horizon, return_std=True)
    gains = POLE ** np.arange(horizon)
    assert ahead.dims == std.dims == ("time",)
    assert rms(ahead - y) < 1.06 * rms(signal.lfilter(gains, 1, e))
    assert_allclose(std[100:], SIZE * np.linalg.norm(gains), rtol=0.12)


@settings(max_examples=15)
@given(st.integers(1, 12), st.integers(0, 149), st.sampled_from([0.0, 2.0]), st.booleans())
def test_no_forecast_reads_a_later_sample(model, horizon, k, level, has_gaps):
    model = with_system(model, model.rom_.replace(delay=2.5, noise=model.rom_.noise))
    u, y, _ = run(k, 150, model.rom_, level)
    y[has_gaps & (np.random.default_rng(k).random(150) < 0.3)] = np.nan
    before = np.array(model.forecast(records(u, y), horizon, return_std=True))
    rows = np.arange(150)
    changed = records(u + 5 * (rows > k), y + 50 * (rows > k - horizon))
    after = np.array(model.forecast(changed, horizon, return_std=True))
    assert_allclose(after[:, : k + 1], before[:, : k + 1], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("delay", [0, 3.4])
def test_the_stream_gives_the_same_forecasts(model, delay):
    model = with_system(model, model.rom_.replace(delay=delay, noise=model.rom_.noise))
    u, y, _ = run(2, 200, model.rom_)
    y[[0, 50, 51, 52, 120]] = np.nan
    stream, stepped = model.predictor().stream(), []
    for x, seen in zip(u, y, strict=True):
        stepped.append(stream.step(x))
        stream.update(seen)
    assert_allclose(model.forecast(records(u, y)), stepped, atol=1e-12)


@pytest.mark.parametrize("delay", [0, 4.5])
def test_the_outputs_tell_a_state_that_is_not_rest(model, delay):
    model = with_system(model, model.rom_.replace(delay=delay, noise=model.rom_.noise))
    ratios = []
    for seed in range(8):
        u, y, _ = run(seed, 60, model.rom_, level=1.5)
        ahead, std = model.forecast(records(u, y), 4, return_std=True)
        assert rms((ahead - y)[14:]) < 4 * SIZE
        ratios.append(((ahead - y) / std)[6:])
    assert 0.7 < rms(ratios) < 1.4
    steady = model.forecast(records(np.ones(9), np.full(9, np.nan)), x0="steady")
    assert_allclose(steady, 1.5, rtol=0.03)


def test_a_forecast_without_measurements_is_the_prediction(model):
    data = from_records(*run(2, 50)[:2], dt=1, hold="linear")
    assert_allclose(model.forecast(data, 50), model.predict(data), atol=1e-12)


def test_a_lone_labelled_channel_keeps_its_label():
    data = records(*run(2, 300)[:2]).assign_coords(input="valve", output="flow")
    model = QuadBTEstimator(r=1).fit(data.assign(y=data["y"] + 0.1 * np.cos(np.arange(300) ** 2)))
    assert model.rom_.output_labels == ("flow",)
    assert rms(model.forecast(data) - data["y"]) < 4 * SIZE


def test_outputs_to_come_are_forecast_with_a_growing_deviation(model):
    u, y, _ = run(3, 300)
    ahead, std = model.forecast(records(u, np.where(np.arange(300) < 280, y, np.nan)), 1, True)
    for horizon in (1, 7, 20):
        expected = np.array(model.forecast(records(u, y), horizon, True))[:, 279 + horizon]
        assert_allclose([ahead[279 + horizon], std[279 + horizon]], expected)


def test_several_records_are_forecast_each_on_its_own(model):
    parts = [records(*run(seed, n)[:2]) for seed, n in ((4, 80), (5, 50))]
    both = model.forecast(parts, 2)
    assert both.dims == ("record", "time")
    assert_allclose(both[1, :50], model.forecast(parts[1], 2))
    assert np.isnan(both[1, 50:]).all()
    rows = np.r_[0:20, 23:80]
    assert np.isfinite(model.forecast(parts[0].isel(time=rows))).all()


def test_channels_keep_their_labels_and_their_order():
    system = LQOSystem(-0.3, 1, [[1], [-2]], hold="zero")
    u, e = run(6, 600)[0], 0.05 * np.random.default_rng(6).standard_normal((600, 2))
    y = system.simulate(u, np.arange(600)) + np.c_[e[:, 0], np.roll(e[:, 0], 1) + 0.1 * e[:, 1]]
    data = records(u, y).assign_coords(output=["a", "b"])
    model = QuadBTEstimator().fit(data)
    ahead, swapped = model.forecast(data), model.forecast(data.sel(output=["b", "a"]))
    assert_array_equal(swapped.values, ahead.values[:, ::-1])
    assert rms((ahead - y)[5:, 1]) < 0.007  # the first output tells of the second


def test_gaps_spikes_and_another_rate_do_not_spoil_the_noise_model():
    u, y, _ = run(7, 3000)
    y[np.random.default_rng(7).random(3000) < 0.1], y[[500, 1500]] = np.nan, 40
    fast = PLANT.simulate(u[:300], 0.5 * np.arange(300)) + run(8, 300)[2]
    noise = QuadBTEstimator().fit([records(u, y), records(u[:300], fast, 0.5)]).rom_.noise
    assert noise.dt == pytest.approx(1)
    assert noise.coefficients.sum() == pytest.approx(POLE, abs=0.04)
    assert noise.covariance.item() == pytest.approx(SIZE**2, rel=0.12)


def test_exact_records_do_not_amplify_a_later_noise():
    u = run(9, 400)[0]
    noise = QuadBTEstimator().fit(records(u, PLANT.simulate(u, np.arange(400)))).rom_.noise
    assert np.abs(noise.coefficients).sum() < 1
    assert noise.covariance.item() < 1e-10


def test_a_band_limited_predictor_is_causal_and_corrected(model, tmp_path):
    system, rng = LQOSystem(-2.5, 2.5, -1, D=1, hold="bandlimited"), np.random.default_rng(0)
    u, t = signal.lfilter(*signal.butter(6, 0.4), rng.standard_normal(1200)), np.arange(1200)
    y = system.simulate(u, t) + 1e-4 * rng.standard_normal(1200)
    training = from_records(u[:800], y[:800], dt=1, hold="bandlimited")
    exact = Result(system, np.ones(1), None, 0.0, 0.0, ExpectedError(0, 0, 0, ""))
    result = with_noise(exact, training)
    model = with_system(model, result.system)
    model._retained = None  # its records are those of another plant
    ahead, std = model.forecast(from_records(u, y, dt=1), 20, return_std=True)
    assert rms((ahead - y)[800:-64]) < 0.7 * rms((system.discretize(1).simulate(u) - y)[800:-64])
    assert rms(((ahead - y) / std)[800:-64]) < 1.3
    assert_allclose(model.forecast(from_records(u[:900], y[:900], dt=1), 20), ahead[:900])
    model.rom_.save(tmp_path / "model.nc")
    loaded = lqoid.load_model(tmp_path / "model.nc").predictor()
    assert_array_equal(loaded.simulate(u), model.predictor().simulate(u))


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_a_search_tunes_for_a_horizon(model):
    data, scorer = records(*run(10, 600)[:2]), metrics.make_forecast_scorer(3)
    assert scorer(model, data) == pytest.approx(-rms(model.forecast(data, 3) - data["y"]))
    search = GridSearchCV(QuadBTEstimator(r=1), {"quadratic": [False, True]}, scoring=scorer, cv=2)
    assert search.fit(data).best_params_ == {"quadratic": True}
    assert -search.best_score_ < 2 * SIZE
    assert_array_equal(pickle.loads(pickle.dumps(model)).forecast(data), model.forecast(data))


def test_what_cannot_be_forecast_says_why(model):
    u, y, _ = run(11, 40)
    kernels = lqoid.sample_frequency(PLANT, np.logspace(-2, 1, 12))
    for call, message in [
        (lambda: model.forecast(records(u, y), 0), "horizon must be"),
        (lambda: metrics.make_forecast_scorer(1.5), "horizon must be"),
        (lambda: model.forecast(records(u, y, 2)), "1 s apart.* 2 s apart"),
        (lambda: model.forecast(u), "needs records"),
        (lambda: model.forecast(records(u, y), x0=[1]), "x0 must be"),
        (lambda: QuadBTEstimator().fit(kernels).forecast(records(u, y)), "no model of its noise"),
        (lambda: NoiseModel(1, [], 1, [1.0]), "correction must have"),
        (lambda: PLANT.replace(noise=NoiseModel(1, [], 1, np.ones((1, 1, 2)))), "1 input"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_output_that_is_seldom_measured_takes_the_lags_that_it_has():
    e = np.random.default_rng(0).standard_normal((8000, 2))
    v = signal.lfilter([1], [1, -POLE], e, axis=0)
    v[np.arange(8000) % 4 > 0, 1] = np.nan
    coefficients, covariance = autoregression([v], np.zeros(2))
    assert_allclose([coefficients[0, 0, 0], coefficients[3, 1, 1]], [POLE, POLE**4], atol=0.04)
    assert_allclose(covariance.diagonal(), [1, np.sum(POLE ** np.arange(0, 8, 2))], rtol=0.1)


def test_the_offsets_of_records_are_followed():
    e = np.random.default_rng(0).standard_normal((3, 1000, 1))
    noise = NoiseModel(1, *autoregression([e[0] + 50, e[1] - 50], np.zeros(1)))
    assert rms((noise._forecast(e[2] + 30)[0] - e[2] - 30)[40:]) < 1.1


@given(st.integers(0, 999), st.integers(1, 300), st.integers(1, 4), st.floats(0, 0.9))
def test_any_residual_gives_a_valid_model(seed, nt, p, share):
    rng = np.random.default_rng(seed)
    kinds = [rng.standard_normal(nt), 1.05 ** np.arange(nt), np.zeros(nt), np.arange(nt) ** 2.0]
    v = np.column_stack([kinds[k] * 10.0 ** rng.integers(-9, 9) for k in rng.integers(4, size=p)])
    v[1:][rng.random((nt - 1, p)) < share * (seed % 2)] = np.nan
    noise = NoiseModel(1, *autoregression([v], np.zeros(p)))
    assert np.isfinite(noise._forecast(v, 3)).all()
