"""Spectra as analysers and tables give them, and the expected error. All data are synthetic."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import lqoid
from lqoid import LQOWarning, QuadBTEstimator, metrics

RATE = 1024


def modes(f, centres, damping, gains=1.0):
    w, f = np.asarray(centres, float), f[:, None]
    return np.abs(np.sum(gains * w**2 / (w**2 - f**2 + 2j * np.multiply(damping, w) * f), 1)) ** 2


def record(density, seconds, seed=0, rate=RATE):
    n = rate * seconds
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal(n))
    return np.fft.irfft(white * np.sqrt(density(np.fft.rfftfreq(n, 1 / rate)) * rate / 2))


def fit(f, power, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LQOWarning)
        return QuadBTEstimator().fit(lqoid.from_power(f, power, units="Hz", **arguments))


def fitted(model, f):
    return 2 * model.rom_.mean_under_sine(2 * np.pi * f)


def worst_db(model, f, true):
    return np.abs(10 * np.log10(fitted(model, f) / true)).max()


def error(model, density, f):
    f = (f[1:] + f[:-1]) / 2
    return np.linalg.norm(fitted(model, f) ** 0.5 - density(f) ** 0.5) / density(f).sum() ** 0.5


def left_out(model):
    return model.bad_samples_["point2"] / (2 * np.pi)


def test_a_mode_narrower_than_the_window_is_kept_and_named():
    def density(f):
        return modes(f, [17, 120, 300], [0.02, 0.02, 0.01], np.array([1, -0.6, 0.3])) + 0.01

    f, power = signal.welch(record(density, 60), RATE, nperseg=512)
    model = fit(f[2:-1], power[2:-1])
    np.testing.assert_allclose(model.modes("Hz")["frequency"], [17, 120, 300], rtol=0.02)
    assert "narrower than the spectral window" in model.warnings_[0]
    assert 1 / 3 < model.expected_error_ / error(model, density, f[2:-1]) < 10


@pytest.mark.parametrize("seed", range(3))
def test_the_low_edges_of_welch_are_left_out(seed):
    x = record(lambda f: modes(f, [200], 0.05) + 0.5, 120, seed)
    model = fit(*signal.welch(x, RATE, nperseg=256))
    assert model.factor_.n_states == 2
    assert np.isin([0, RATE / 2], left_out(model).round(6)).all()


def test_a_hump_in_the_first_lines_is_kept():
    def density(f):
        return 1 + 100 * modes(f, [1], 0.1)

    f, power = (x[2:-1] for x in signal.welch(record(density, 128), RATE, nperseg=8192))
    assert worst_db(fit(f, power), f, density(f)) < 3


def test_the_blur_of_a_wide_window_is_taken_out():
    def density(f):
        return modes(f, [30, 50], 0.04) + 0.01

    spectra = (
        signal.welch(record(density, 100, k), RATE, "blackmanharris", RATE) for k in range(4)
    )
    errors = [worst_db(fit(f[3:-1], x[3:-1]), f[3:-1], density(f[3:-1])) for f, x in spectra]
    assert np.mean(errors) < 1  # 1.7 dB with the blur left in


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_rounded_table_of_the_a_weighting(is_stated):
    f, corners = 10 ** (np.arange(10, 44) / 10), [20.6, 20.6, 107.7, 737.9, 12194, 12194]
    true = 1.58 * 12194.0**4 * f**8 / np.prod(f[:, None] ** 2 + np.square(corners), axis=1)
    power = 10 ** (np.round(10 * np.log10(true), 1) / 10)
    assert worst_db(fit(f, power, std=0.007 * power if is_stated else None), f, true) < 0.2


def test_the_steps_of_a_coarse_meter_are_no_modes():
    f = np.linspace(5, 500, 400)
    assert fit(f, np.round(5 * (modes(f, [150], 0.05) + 1) ** 0.5) ** 2).factor_.n_states == 2


@pytest.mark.parametrize("window", ["hann", "blackmanharris", "flattop"])
def test_mains_hum_is_left_out_and_moves_no_corner(window):
    hum, t = 49.9 * np.array([1, 3, 5]), np.arange(100 * RATE) / RATE
    x = record(lambda f: 1 / (1 + (f / 70) ** 2), 100) + np.sin(2 * np.pi * np.outer(t, hum)) @ [
        20,
        9,
        5,
    ]
    model = fit(*(x[3:-1] for x in signal.welch(x, RATE, window, 2048)))
    np.testing.assert_allclose(model.factor_.poles, [-2 * np.pi * 70], rtol=0.03)
    distances = np.abs(left_out(model)[:, None] - hum)
    assert distances.min(axis=0).max() < 0.5
    assert distances.min(axis=1).max() < 4
    assert "one of 3" in model.warnings_[0]


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-3]))
def test_a_crowd_of_narrow_modes_holds_no_spur_and_raises_no_warning(seed, level):
    rng, f = np.random.default_rng(seed), np.linspace(1, 300, 300)
    centres = np.array([20, 29, 41, 120]) + rng.uniform(-1, 1, 4)
    true = modes(f, centres, 0.02, rng.uniform(0.5, 1, 4))
    model = fit(f, true * (1 + level * rng.standard_normal(300)))
    assert (len(model.bad_samples_), model.warnings_) == (0, [])
    assert worst_db(model, f, true) < 0.1


def test_zero_padding_adds_no_modes():
    x = record(lambda f: modes(f, [200], 0.1) + 0.1, 8)
    f, power = signal.welch(x, RATE, nperseg=256, nfft=2048)
    assert fit(f[16:-8], power[16:-8]).factor_.n_states == 2


@pytest.mark.parametrize("averages", [4, 400])
def test_the_expected_error_is_that_of_repeated_fits(averages):
    def density(f):
        return modes(f, [40, 110], 0.05, np.array([1, -0.5]))

    f, rng = np.linspace(1, 200, 300), np.random.default_rng(0)
    models = [fit(f, density(f) * rng.gamma(averages, 1 / averages, 300)) for _ in range(6)]
    errors = np.array([[error(x, density, f), x.expected_error_] for x in models])
    actual, stated = np.linalg.norm(errors, axis=0)
    assert 0.6 < stated / actual < 1.6
    assert all(bool(x.warnings_) == (averages == 4) for x in models)


def test_the_expected_error_of_a_low_order_is_its_distance_from_the_truth():
    def density(f):
        return modes(f, [40, 110], 0.05, np.array([1, -0.2]))

    f = np.linspace(1, 200, 200)
    with pytest.warns(LQOWarning, match="order-too-low"):
        model = fit(f, density(f)).with_order(2)
    assert model.expected_error_ == pytest.approx(error(model, density, f), rel=0.01)


def test_a_step_that_no_model_follows_is_a_misfit():
    f = np.linspace(1, 200, 40)
    model = fit(f, np.where(f < 100, 1, 0.1) * np.exp(-f / 50) * (1.5 + np.sign(np.sin(f / 9))))
    assert model.expected_error_ > 0.03
    assert model.warnings_


def test_an_offset_counts_alike_in_the_fit_and_the_score():
    f, noise = np.linspace(1, 200, 300), np.random.default_rng(0).standard_normal(300)
    true = modes(f, [30], 0.05)
    low, right = (lqoid.from_power(f, true + 1e-4 * noise - x, units="Hz") for x in (1, 0))
    model = QuadBTEstimator().fit(low)
    assert "offset taken off the readings: -1" in model.summary()
    assert metrics.kernel_error(model, low) == pytest.approx(model.residual_, rel=0.1)
    assert min(model.score(low), model.score(right)) > 0.9999
    # A model that is too high gets no such excuse from readings that are positive.
    floored = QuadBTEstimator().fit(lqoid.from_power(f, true + 1, units="Hz"))
    assert floored.score(right) < 0.9


def test_a_given_delay_reaches_every_model_and_none_is_estimated():
    f, noise = np.linspace(1, 200, 100), np.random.default_rng(0).standard_normal(100)
    data = lqoid.from_power(f, modes(f, [60], 0.1) * (1 + 0.01 * noise), units="Hz")
    model = pickle.loads(pickle.dumps(QuadBTEstimator(delay=0.25).fit(data)))
    systems = [model.rom_, model.factor_, model.with_order(2).rom_, *model.sample_models(2, 0)]
    assert [x.delay.tolist() for x in systems] == [[0.25]] * 5
    assert model.score(data) == pytest.approx(QuadBTEstimator().fit(data).score(data))
    with pytest.raises(ValueError, match="needs a phase"):
        QuadBTEstimator(delay="auto").fit(data)


def test_memory_is_bounded_and_too_many_lines_are_refused():
    f = np.linspace(1, 200, 20_000)
    power = modes(f, [60], 0.1) * np.random.default_rng(0).gamma(10, 0.1, len(f))
    tracemalloc.start()
    fit(f, power)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / len(f) < 3e9 / 320_000 / 2
    f = np.linspace(1, 200, 1_200_000)
    with pytest.raises(ValueError, match=r"1,200,000 lines.*the limit is"):
        fit(f, 1 / f)


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([64, 512]), st.sampled_from([1, 8]))
def test_a_two_sided_spectrum_under_a_flat_top_window_is_symmetric(seed, length, padding):
    white = np.random.default_rng(seed).standard_normal((10 * length, 2)) @ [1, 1j]
    x = signal.lfilter([1], [1, -1.6, 0.9], white)
    f, power = signal.welch(x, 1, "flattop", length, nfft=padding * length, return_onesided=False)
    lqoid.from_power(f, power)
    if length == 512:
        with pytest.raises(ValueError, match="two sides differ"):
            lqoid.from_power(f, power * np.where(f < 0, 0.02, 1))


def test_an_amplitude_that_may_be_squared_already_is_not_squared_silently(tmp_path):
    f = np.linspace(1, 50, 20)
    asd = xr.DataArray(1 / f, {"f": f}, name="asd", attrs={"units": "V/rtHz"})
    asd.to_netcdf(tmp_path / "asd.nc")
    loaded = xr.load_dataarray(tmp_path / "asd.nc")
    np.testing.assert_allclose(lqoid.from_power(f, loaded)["power"], f**-2)
    with xr.set_options(keep_attrs=True), pytest.warns(LQOWarning, match="squared it already"):
        lqoid.from_power(f, loaded**2)
