import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import Delay, KernelEstimator, QuadBTEstimator
from lqoid.datasets import make_random_system

SYSTEM = make_random_system(3, 2, random_state=1)
DT, LAGS = 0.2, np.array([14, 3])


def late(u, lags=LAGS, before=0.0):
    lead = np.broadcast_to(before, (max(lags), u.shape[1]))
    return np.transpose([np.r_[lead[:n, k], u[: len(u) - n, k]] for k, n in enumerate(lags)])


@pytest.fixture(scope="module")
def records():
    u, t = np.random.default_rng(0).standard_normal((600, 2)), DT * np.arange(600)
    data = lqoid.from_records(u, SYSTEM.simulate(late(u), t), t, hold="linear")
    return data.assign_coords(input=["valve", "pump"])


@pytest.fixture(scope="module")
def model(records):
    return make_pipeline(Delay(), KernelEstimator(), QuadBTEstimator()).fit(records)


def test_each_input_gets_its_own_delay_and_the_model_none(model, records):
    assert_allclose(model[0].delay_, DT * LAGS)
    assert model[-1].r_ == 3
    assert_allclose(model[-1].rom_.h1([0.0, 1.0]), SYSTEM.h1([0.0, 1.0]), atol=1e-6)
    assert model.score(records) == pytest.approx(1, abs=1e-9)


def test_every_form_of_input_is_delayed_alike(model, records):
    u, t, y = (records[name].values for name in ("u", "time", "y"))
    swapped = records["u"].sel(input=["pump", "valve"])
    for given_input in (records, records["u"], swapped, [records]):
        assert_allclose(model.predict(given_input).values.ravel(), y, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(u, t=t), y, atol=1e-6)
    tones = np.column_stack([np.sin(t), np.cos(t)])
    predicted = model.predict(lambda time: [np.sin(time), np.cos(time)], t=t)
    assert_allclose(predicted, SYSTEM.simulate(late(tones), t), atol=1e-6)


def test_a_steady_start_holds_the_first_input_through_the_delay(model, records):
    u, t = records["u"] + 3, records["time"].values
    expected = SYSTEM.simulate(late(u.values, before=u.values[0]), t, x0="steady")
    assert_allclose(model.predict(u, x0="steady"), expected, atol=1e-5)
    assert_allclose(model.predict(u.values, t=t, x0="steady"), expected, atol=1e-5)


def test_folds_carry_their_delayed_past(records):
    pipeline = make_pipeline(Delay(DT * LAGS), KernelEstimator(), QuadBTEstimator(3))
    assert_allclose(cross_val_score(pipeline, records, cv=2), 1, atol=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_fractional_delay_before_a_square(seed):
    rng = np.random.default_rng(seed)
    fine = np.repeat(rng.uniform(-1, 1, 400), 16)
    b, a, _ = signal.cont2discrete(([3], [1, 1.2, 3]), 0.025)
    z = signal.lfilter(np.r_[np.zeros(101), b.ravel()], a, fine)[::4]
    y = z + 0.4 * z**2
    data = lqoid.from_records(fine[::4], y + 0.005 * rng.standard_normal(1600), dt=0.1)
    found = make_pipeline(Delay(), KernelEstimator(), QuadBTEstimator(2)).fit(data)
    assert found[0].delay_ == pytest.approx(2.525, abs=0.1)
    assert np.std(found.predict(data).values - y) < 0.01 * y.std()


def test_records_without_a_delay_pass_unchanged():
    u, t = np.random.default_rng(0).standard_normal((500, 2)), DT * np.arange(500)
    data = lqoid.from_records(u, SYSTEM.simulate(u, t, hold="zero"), t)
    assert Delay().fit_transform(data) is data


@pytest.mark.parametrize("lag", [25, 150])
def test_a_fit_to_late_records_suggests_the_step(lag):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(400), 3)
    y = signal.lfilter(np.r_[np.zeros(lag), 0.2], [1, -0.8], u) + 0.02 * rng.standard_normal(1200)
    data = KernelEstimator(quadratic=False)
    with pytest.warns(lqoid.LQOWarning) as caught:
        make_pipeline(data, QuadBTEstimator()).fit(lqoid.from_records(u, y, dt=1))
    (message,) = [str(w.message) for w in caught if w.message.code == "dead-time"]
    assert float(message.split()[4]) == pytest.approx(lag, rel=0.2)


@given(st.lists(st.floats(0, 3), min_size=2, max_size=2))
def test_transfer_functions_and_their_derivatives_lose_the_delay(delays):
    omega = np.linspace(0.1, 5, 12)
    data, s = lqoid.sample_frequency(SYSTEM, omega, derivatives=True), "omega"
    lag = {k: xr.DataArray(delays, dims=f"input{k}") for k in ("", "1", "2")}
    turn = {k: np.exp(-1j * data[s + k] * lag[k]) for k in lag}
    delayed = data.assign(
        h1=data["h1"] * turn[""],
        dh1=(data["dh1"] - lag[""] * data["h1"]) * turn[""],
        h2=data["h2"] * turn["1"] * turn["2"],
        dh2=(data["dh2"] - lag["2"] * data["h2"]) * turn["1"] * turn["2"],
    )
    xr.testing.assert_allclose(Delay(delays).fit_transform(delayed), data)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-3), (1e-2, 0.05)])
def test_the_delays_of_a_frequency_response(noise, tolerance):
    omega, delays = np.linspace(0.02, 20, 800), np.array([4.0, 0.7])
    h = SYSTEM.H1(1j * omega) * np.exp(-1j * omega[:, None, None] * delays)
    data = lqoid.datasets.add_noise(lqoid.from_transfer_functions(omega, h), noise, random_state=0)
    found = make_pipeline(Delay(), QuadBTEstimator(r=4 if noise else 3)).fit(data)
    assert_allclose(found[0].delay_, delays, atol=tolerance)
    assert found.score(data) > 0.999


def test_a_fit_to_a_late_response_suggests_the_setting_without_a_warning():
    omega = np.linspace(0.02, 20, 300)
    h = 1 / (1 + 0.5j * omega)
    for delay in (0, 2):
        data = lqoid.from_transfer_functions(omega, h * np.exp(-1j * omega * delay))
        summary = QuadBTEstimator(weighting="uniform").fit(data).summary()
        assert ("delay='auto'" in summary) == bool(delay)


def test_time_kernels_are_moved_input_by_input():
    t = DT * np.arange(60)
    times = [t[: 60 - lag] for lag in LAGS]
    h1, h2 = np.zeros((60, 1, 2)), np.zeros((60, 60, 1, 2, 2))
    for i, j in np.ndindex(2, 2):
        h1[LAGS[i] :, :, i] = SYSTEM.h1(times[i])[..., i]
        h2[LAGS[i] :, LAGS[j] :, :, i, j] = SYSTEM.h2(times[i], times[j])[..., i, j]
    found = make_pipeline(Delay(), QuadBTEstimator()).fit(lqoid.from_time_kernels(t, h1, h2))
    assert_allclose(found[0].delay_, DT * LAGS)
    assert lqoid.metrics.h2_error(SYSTEM, found, relative=True) < 1e-6
    with pytest.raises(ValueError, match="by whole steps"):
        Delay([0.2, 0.3]).fit_transform(lqoid.from_time_kernels(t, h1))


@pytest.mark.parametrize("delay", [-1, "long", [1, 2, 3], np.nan, None])
def test_a_bad_delay_is_refused(records, delay):
    with pytest.raises(ValueError, match="one for each of the 2 input"):
        Delay(delay).fit(records)


def test_a_delay_beyond_the_records_is_refused(records):
    with pytest.raises(ValueError, match="outlasts the records"):
        Delay(500).fit(records)


@pytest.mark.parametrize("missing", ["u", "y"])
def test_a_delay_among_missing_samples(missing):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(400), 2)
    y = signal.lfilter(np.r_[np.zeros(13), 0.3], [1, -0.7], u) + 0.01 * rng.standard_normal(800)
    if missing == "u":
        u[[50, 300, 301]] = np.nan
    else:
        y[np.arange(800) % 5 > 0] = np.nan
    data = lqoid.from_records(u, y, dt=1, hold="zero")
    found = make_pipeline(Delay(), KernelEstimator(), QuadBTEstimator()).fit(data)
    assert found[0].delay_ == pytest.approx(12, abs=1)
    assert found[-1].rom_.poles == pytest.approx(np.log(0.7), rel=0.05)


def test_the_ringing_before_a_band_limited_peak_stays():
    k, rng = np.arange(300), np.random.default_rng(0)
    modes = sum(np.exp(-0.05 * (1 + w) * k) * np.cos(w * k) for w in (0.3, 0.9, 1.7))
    h = np.r_[np.zeros(20), np.convolve(modes, signal.firwin(65, 0.8))][:300]
    noise = 1e-3 * h.std() * rng.standard_normal(300)
    cut = round(Delay().fit(lqoid.from_time_kernels(k, h + noise)).delay_[0])
    assert cut >= 18
    assert np.linalg.norm(h[:cut]) < np.linalg.norm(noise)
