"""The correlations of a residual, against plain sums and the rate of false alarms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import lqoid
from lqoid import LQOSystem
from lqoid.plotting import ResidualDisplay

plt = pytest.importorskip("matplotlib.pyplot")

MODEL = LQOSystem(-1, 1, 1)


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def records(u, residual, model=MODEL):
    t = np.arange(float(len(u)))
    return lqoid.from_records(u, model.simulate(u, t) + residual, t)


def excess(display):
    return np.abs(display.correlations) / display.bounds


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(-5, 5))
def test_records_are_pooled_and_gaps_left_out(seed, lag):
    rng = np.random.default_rng(seed)
    u, e = rng.standard_normal((2, 2, 80))
    e[rng.random(e.shape) < 0.2] = np.nan
    runs = [records(3 + a, 0.1 * b) for a, b in zip(u, e, strict=True)]
    display = ResidualDisplay.from_estimator(MODEL, runs, n_lags=5)
    for row, other in enumerate([e, u, (u - u.mean()) ** 2]):
        late, early = ((x - np.nanmean(x)) / np.nanstd(x) for x in (e, other))
        early = np.roll(np.pad(early, [(0, 0), (0, 5)], constant_values=np.nan), lag, 1)[:, :80]
        assert display.correlations[row, 5 + lag] == pytest.approx(np.nanmean(late * early))


@pytest.mark.parametrize("pole", [0, 0.9])
def test_chance_crosses_the_bounds_once_in_a_hundred(pole):
    u, e = signal.lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal((2, 8000)))
    display = ResidualDisplay.from_estimator(MODEL, records(u, 0.1 * e), n_lags=2000)
    assert 0.003 < np.mean(excess(display)[1:] > 1) < 0.02
    if pole:
        np.testing.assert_allclose(display.correlations[0, 2000:2004], pole ** np.arange(4), 0.05)
    else:
        assert 0.003 < np.mean(excess(display)[0] > 1) < 0.02


@pytest.mark.parametrize("power", [1, 2])
def test_what_the_model_lacks_shows_at_its_input_and_lag(power):
    *u, e = np.random.default_rng(0).standard_normal((3, 1000))
    model = LQOSystem(-1, [[1, 1]], 1, input_labels=["heat", "flow"])
    data = records(np.transpose(u), 0.1 * (e + np.roll(u[1], 4) ** power), model)
    display = ResidualDisplay.from_estimator(model, data)
    assert display.input_name == "flow"
    assert np.argwhere(excess(display)[1:] > 3).tolist() == [[power - 1, 30 + 4]]
    np.testing.assert_array_equal(display.ax_[1].lines[3].get_ydata(), display.correlations[2])
    assert excess(ResidualDisplay.from_estimator(model, data, input="heat"))[1:].max() < 2


def test_constant_signals_and_short_records_show_nothing_false():
    u = np.tile([1.0, 1, -1, -1], 5)
    assert np.isnan(ResidualDisplay.from_estimator(MODEL, records(u, 0)).correlations).all()
    noise = 0.01 * np.random.default_rng(0).standard_normal(20)
    display = ResidualDisplay.from_estimator(MODEL, records(u, noise))
    assert np.isnan(display.correlations[2]).all()
    np.testing.assert_array_equal(np.isnan(display.correlations[1]), abs(display.lags) >= 20)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="n_lags must"):
        ResidualDisplay.from_estimator(MODEL, records(np.ones(9), 0), n_lags=0)
    with pytest.raises(ValueError, match="needs records"):
        ResidualDisplay.from_estimator(MODEL, lqoid.sample_frequency(MODEL, [1, 2, 3]))
    with pytest.raises(ValueError, match="must have shape"):
        ResidualDisplay(np.zeros((3, 4)), np.zeros((3, 4)))
