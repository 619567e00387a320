"""Fits to a power without its phase, against closed forms."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOWarning, QuadBTEstimator, exchange, metrics
from lqoid.cli import main

F = np.linspace(1, 200, 300)
CENTRES = np.array([30.0, 70, 150])


def resonances(f, centres, damping):
    s, w = 1j * f[:, None], np.asarray(centres)
    return 2 * damping * w * s / (s * s + 2 * damping * w * s + w * w)


TRUE = np.abs(resonances(F, CENTRES, 0.03) @ [1, 0.5, 0.8]) ** 2


def noise(seed=0, shape=F.shape):
    return np.random.default_rng(seed).standard_normal(shape)


def fit(power, f=F, r=None, **arguments):
    return QuadBTEstimator(r=r).fit(lqoid.from_power(f, power, units="Hz", **arguments))


def fitted_power(model, f=F):
    return 2 * model.rom_.mean_under_sine(2 * np.pi * f)


def error(model, true=TRUE, f=F):
    return np.linalg.norm(fitted_power(model, f) ** 0.5 - true**0.5) / np.linalg.norm(true**0.5)


@pytest.fixture(scope="module")
def data():
    return lqoid.from_power(F, TRUE * (1 + 0.02 * noise()), units="Hz")


@pytest.fixture(scope="module")
def model(data):
    return QuadBTEstimator().fit(data)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
def test_an_exact_power_gives_the_response_of_minimum_phase(seed, is_proper):
    rng, w = np.random.default_rng(seed), np.geomspace(0.05, 50, 80)
    pair, zeros = complex(-rng.uniform(0.2, 0.5), rng.uniform(1, 3)), rng.uniform([1, 6], [2, 9])
    poles, zeros = [pair, pair.conjugate(), -0.3], [*zeros, 20][: 2 + is_proper]
    model = QuadBTEstimator().fit(
        lqoid.from_power(w, np.abs(signal.freqs_zpk(zeros, poles, 2, w)[1]) ** 2)
    )
    expected = signal.freqs_zpk(np.negative(zeros), poles, 2, w)[1]
    np.testing.assert_allclose(model.factor_.H1(1j * w).ravel(), expected, rtol=1e-5)
    np.testing.assert_allclose(2 * model.rom_.mean_under_sine(w), abs(expected) ** 2, rtol=1e-5)
    assert model.r_ == 3 + is_proper


@pytest.mark.parametrize(
    ("power", "arguments", "limit"),
    [
        (TRUE * (1 + 0.02 * noise()), {}, 0.006),
        (TRUE + 0.005 * noise(), {}, 0.025),
        (TRUE + 0.005 * noise(), {"std": 0.005}, 0.025),
        (TRUE + 0.003 * noise() - 0.005, {}, 0.025),
        (np.abs(TRUE**0.5 + 0.003 * (noise() + 1j * noise(1))) ** 2, {}, 0.005),
        (TRUE * np.random.default_rng(0).gamma(4, 1 / 4, len(F)), {}, 0.12),
        (TRUE * np.random.default_rng(0).gamma(4, 1 / 4, len(F)), {"averages": 4}, 0.12),
    ],
    ids=["proportional", "additive", "std", "offset", "before squaring", "spectrum", "averages"],
)
def test_the_order_is_found_under_each_noise(power, arguments, limit):
    # Four averages leave the model over 3% uncertain, which it must say.
    with pytest.warns(LQOWarning, match="uncertain") if limit > 0.05 else nullcontext():
        model = fit(power, **arguments)
    assert model.factor_.n_states == 6
    assert error(model) < limit
    assert model.rom_.is_stable
    assert (fitted_power(model, np.geomspace(1e-3, 1e5, 500)) >= 0).all()


def test_the_correlated_lines_of_a_welch_spectrum_are_no_modes():
    b, a = signal.bilinear([4e3], [1, 12, 4e3], 100)
    f, density = signal.welch(signal.lfilter(b, a, noise(0, 20_000)), 100, nperseg=1024)
    model = fit(density[2:300], f[2:300])
    true = np.abs(signal.freqz(b, a, f[2:300], fs=100)[1]) ** 2 / 50
    assert model.factor_.n_states == 2
    assert error(model, true, f[2:300]) < 0.04


def test_a_floor_is_no_resonance():
    model = fit((TRUE + 0.02) * (1 + 0.02 * noise()))
    np.testing.assert_allclose(model.modes("Hz")["frequency"], CENTRES, rtol=2e-3)
    assert model.factor_.D.item() ** 2 == pytest.approx(0.02, rel=0.1)
    assert model.r_ == 7
    assert "mean_under_noise needs a band" in model.summary()


def test_many_sensors_keep_the_poles_of_their_structure():
    shapes = np.array([[1, 0.5, -0.2], [0.3, -1, 0.6], [0.7, 0.4, 1]])
    powers = np.abs(resonances(F, CENTRES, 0.03) @ shapes) ** 2 * (1 + 0.01 * noise(0, (len(F), 3)))
    for model in (fit(powers.mean(axis=1)), fit(powers * [1, 1e-12, 1], output_labels="abc")):
        modes = model.modes("Hz")
        np.testing.assert_allclose(modes["frequency"], CENTRES, rtol=1e-3)
        np.testing.assert_allclose(modes["Q"], 1 / 0.06, rtol=0.03)
    ratios = modes["shape"].sel(output="a") / modes["shape"].sel(output="c")
    np.testing.assert_allclose(ratios, np.abs(shapes[:, 0] / shapes[:, 2]), rtol=0.1)


@pytest.mark.parametrize(("centre", "quality"), [(6e9, 5e4), (2e14, 1e9)])
def test_a_narrow_band_far_from_zero(centre, quality):
    f = centre * (1 + np.linspace(-5, 5, 300) / quality)
    true = np.abs(1 - 0.7 * resonances(f, [centre], 0.5 / quality)[:, 0]) ** 2
    model = fit(true + 0.005 * noise(), f)
    assert model.modes()["Q"].item() == pytest.approx(quality, rel=0.02)
    assert error(model, true, f) < 0.002


def test_a_filter_holds_down_to_its_stop_band():
    true = np.abs(signal.freqs(*signal.ellip(5, 1, 70, 50, analog=True), F)[1]) ** 2
    model = fit(true * (1 + 0.01 * noise()))
    assert model.r_ == 5
    assert np.quantile(np.abs(fitted_power(model) / true - 1), 0.95) < 0.01


def test_error_bars_match_the_scatter_of_repeated_fits():
    found = [fit(TRUE * (1 + 0.05 * noise(seed))).modes("Hz") for seed in range(6)]
    for name, true in (("frequency", CENTRES), ("damping", 0.03), ("Q", 1 / 0.06)):
        scores = [(x[name].values - true) / x[f"{name}_std"].values for x in found]
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_the_answers(model):
    fine = np.linspace(10, 190, 4000)
    area = integrate.trapezoid(np.abs(resonances(fine, CENTRES, 0.03) @ [1, 0.5, 0.8]) ** 2, fine)
    band = 2 * np.pi * fine[[0, -1]]
    means = [x.mean_under_noise(1.0, band) for x in (model.rom_, *model.sample_models(8, 0))]
    assert abs(means[0] - area) < 4 * np.std(means) < 0.02 * area
    response = signal.freqresp(exchange.to_scipy(model.factor_), 2 * np.pi * F)[1]
    np.testing.assert_allclose(np.abs(response) ** 2, fitted_power(model), rtol=1e-6)
    t = np.linspace(0, 0.5, 500)
    np.testing.assert_allclose(
        model.predict(np.sin(200 * t), t),
        model.factor_.simulate(np.sin(200 * t), t) ** 2,
        atol=1e-9,
    )
    assert "minimum phase" in model.summary()
    assert model.noise_level_ == pytest.approx(0.01, rel=0.3)


def test_orders_scores_and_pickles(model, data):
    assert metrics.kernel_error(model, data) == pytest.approx(model.residual_)
    assert model.score(data) == pytest.approx(1 - model.residual_**2)
    with pytest.warns(LQOWarning, match="order-too-low"):
        lower = pickle.loads(pickle.dumps(model)).with_order(4)
    np.testing.assert_allclose(lower.modes("Hz")["frequency"], [70, 150], rtol=0.6)
    assert lower.r_ == 4
    with pytest.warns(LQOWarning, match="order-capped"):
        assert model.with_order(9).r_ == 6


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_a_search_over_a_pipeline(data):
    steps = make_pipeline(lqoid.Window(10, 100), QuadBTEstimator())
    search = GridSearchCV(steps, {"quadbtestimator__r": [2, 6]}, cv=2).fit(data)
    assert search.best_params_ == {"quadbtestimator__r": 6}
    assert search.best_score_ > 0.999


def test_spikes_dropouts_and_gaps_are_left_out():
    power = TRUE * (1 + 0.02 * noise())
    power[[0, 108]], power[170], power[20:25] = 0, 30 * power[170], np.nan
    with pytest.warns(LQOWarning, match="narrower than their spacing.*leaves it out"):
        model = fit(power)
    np.testing.assert_allclose(model.bad_samples_["point2"][-2:], 2 * np.pi * F[[108, 170]])
    assert model.r_ == 6
    assert error(model) < 0.006


def test_a_peak_narrower_than_the_lines_warns_unless_its_skirts_determine_it():
    true = np.abs(resonances(F, [30, 70.1], np.array([0.03, 0.001])) @ [1, 1]) ** 2
    assert fit(true * (1 + 0.01 * noise())).modes()["damping"][1] == pytest.approx(0.001, rel=0.1)
    assert error(fit(true), true) < 1e-10
    true = np.abs(resonances(F, [30, 70.1], np.array([0.03, 0.0001])) @ [1, 10]) ** 2
    with pytest.warns(LQOWarning, match=r"a peak at 440\.\d+ rad/s is narrower"):
        fit(true * (1 + 0.01 * noise()))


def test_a_floor_alone_warns():
    with pytest.warns(LQOWarning, match="a constant fits as well"):
        fit(1 + 0.02 * noise())


def test_readings_lost_in_round_off_warn():
    f = np.geomspace(1, 1e5, 100)
    with pytest.warns(LQOWarning, match="over 140 dB below the peak"):
        fit((1 + 0.02 * noise(0, 100)) / (1 + (f / 100) ** 8), f)


def test_a_given_order_needs_few_readings():
    f = np.linspace(20, 40, 8)
    true = np.abs(resonances(f, [30], 0.1)[:, 0]) ** 2
    assert error(fit(true * (1 + 0.01 * noise(0, 8)), f, r=2), true, f) < 0.01


@pytest.mark.parametrize(
    ("power", "parameters", "message"),
    [
        (np.ones(len(F)), {}, "no dynamics"),
        (np.where(F < 3, TRUE, np.nan), {}, "a fit needs"),
        (np.c_[TRUE, 0 * TRUE], {}, "Output 1"),
        (TRUE, {"refine": None}, "refine must be"),
        (TRUE, {"feedthrough": 1.0}, "feedthrough must be"),
    ],
)
def test_what_cannot_be_fitted_is_named(power, parameters, message):
    with pytest.raises(ValueError, match=message):
        QuadBTEstimator(**parameters).fit(lqoid.from_power(F, power))


def test_steps_that_need_a_phase_say_so(data):
    for step in (lqoid.Delay(), lqoid.QuadraticOutput()):
        with pytest.raises(ValueError, match="a power"):
            step.fit(data)


def test_the_display_and_the_report(model, data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    display = lqoid.plotting.RMSDisplay.from_estimator(model, data)
    np.testing.assert_allclose(display.points, F)
    np.testing.assert_allclose(2 * display.measured, data["power"])
    assert np.quantile(np.abs(2 * display.modelled - TRUE) / 2, 0.9) < 3 * display.std.max()
    titles = [ax.get_title() for ax in lqoid.plotting.fit_report(model, data, band=False).axes]
    assert titles[0].startswith("RMS curve")
    with pytest.raises(ValueError, match="Use RMSDisplay"):
        lqoid.plotting.LinearKernelDisplay.from_estimator(model, data)
    pyplot.close("all")


@pytest.mark.parametrize("flags", ["--power db=a", "--power a,b --mean-square"])
def test_the_command(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    power = TRUE * (1 + 0.02 * noise())
    columns = [10 * np.log10(power), power] if "db" in flags else [power / 2, 1.5 * power]
    np.savetxt(
        "scan.csv", np.column_stack([F, *columns]), delimiter=",", header="f [Hz],a,b", comments=""
    )
    assert main(f"fit scan.csv --frequency 0 {flags} -o model.nc".split()) == 0
    found = 2 * lqoid.load_model("model.nc").mean_under_sine(2 * np.pi * F)
    assert np.linalg.norm(found - TRUE) < 0.02 * np.linalg.norm(TRUE)


def test_a_measured_ring_resonator_at_its_optical_frequencies(outside_file):
    data = lqoid.read_data(outside_file("ring_scan.csv"), power={"db": 1})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LQOWarning)
        model = QuadBTEstimator(r=10).fit(data.isel(omega=slice(0, None, 2)))
    assert metrics.kernel_error(model, data.isel(omega=slice(1, None, 2))) < 0.01
    assert np.all(np.abs(model.modes("THz")["frequency"] - 191.5) < 1)
