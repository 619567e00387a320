"""What the summary and the report tell someone who must sign them. All data are synthetic."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import lqoid
from lqoid import LQOSystem, QuadBTEstimator, plotting
from lqoid.datasets import make_random_system
from lqoid.estimator import StepTest
from lqoid.estimator._numbers import in_unit


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    module.switch_backend("agg")
    yield module
    module.close("all")


def texts(figure):
    return "\n".join(text.get_text() for part in figure.subfigs for text in part.texts)


@given(st.floats(1e-3, 1e3), st.floats(-9, 9).filter(lambda x: abs(x) > 0.01), st.floats(0, 5))
def test_the_figures_of_a_lag_with_a_delay(tau, gain, share):
    lag = LQOSystem(-1 / tau, 1 / tau, gain, delay=share * tau)
    found = StepTest(np.ones(1), np.ones(1), 1.0).figures(lag).ravel()
    assert_allclose(found / [gain, tau, tau], [1, share + np.log(50), share], atol=1e-3)


def test_the_settling_time_of_a_resonator_is_that_of_python_control():
    control, system = (
        pytest.importorskip("control"),
        LQOSystem([[0, 1], [-4, -0.6]], [0, 1], [1, 0]),
    )
    theirs = control.step_info(lqoid.exchange.to_control(system), np.linspace(0, 40, 4000))
    gain, settling, _ = StepTest(np.zeros(1), np.ones(1), 1.0).figures(system).ravel()
    assert_allclose([gain, settling], [theirs["SteadyStateValue"], theirs["SettlingTime"]], 0.005)


def test_a_step_response_is_that_of_a_simulation():
    system = make_random_system(4, 2, 3).replace(D=np.ones((3, 2)), delay=[0.35, 0], hold="zero")
    test, t = StepTest(np.array([1.0, -2.0]), np.array([0.5, 3.0]), 1.0), 0.1 * np.arange(60)
    for j, step in enumerate(np.diag(test.sizes)):
        y = system.simulate(test.levels + np.outer(t > 0, step), t, x0="steady")
        assert_allclose(test.responses(system, t[:-1])[..., j], (y[1:] - y[0]) / step[j], 0, 1e-10)


def test_the_table_shows_a_heater_that_cools(pyplot):
    plant = LQOSystem(-0.05, [[0.1, -0.025]], 1, delay=[6, 0], hold="zero")
    rng, t = np.random.default_rng(0), np.arange(600.0)
    u = np.repeat(rng.standard_normal((20, 2)), 30, axis=0)
    records = lqoid.from_records(u, plant.simulate(u, t) + 0.02 * rng.standard_normal(600), t)
    records = records.assign_coords(input=["a", "b"]).assign_attrs(hold="zero")
    model = QuadBTEstimator(delay=[6, 0]).fit(records)
    rows = [line.split()[4:] for line in model.summary().splitlines() if "->" in line]
    values, stds = np.array([[row[0::3], row[2::3]] for row in rows], float).transpose(1, 0, 2)[
        ..., :2
    ]
    assert np.all(np.abs(values - [[2, 6 + 20 * np.log(50)], [-0.5, 20 * np.log(50)]]) < 4 * stds)
    assert np.all(stds < 0.02 * np.abs(values))
    assert pickle.loads(pickle.dumps(model)).summary() == model.summary()

    figure = plotting.fit_report(model, records)
    assert "settling time" in texts(figure) and lqoid.__version__ in texts(figure)
    assert "Expected error" in texts(figure)
    assert_allclose(figure.subfigs[2].axes[1].lines[0].get_ydata(), u[:, 1])
    cooling = figure.subfigs[3].axes[1]
    assert cooling.lines[0].get_ydata()[-1] == pytest.approx(-0.5, rel=0.05)
    assert cooling.collections  # its band


def test_error_bars_hold_the_delay():
    plant, rng, t = LQOSystem(-0.2, 0.2, 1, delay=4.5), np.random.default_rng(1), np.arange(400.0)
    u = rng.standard_normal(400)
    records = lqoid.from_records(u, plant.simulate(u, t) + 0.01 * rng.standard_normal(400), t)
    model = QuadBTEstimator(delay="auto").fit(records.assign_attrs(hold="linear"))
    y, std = model.predict(u, t, return_std=True)
    assert np.all(np.abs(y - plant.simulate(u, t))[5:] < 5 * std[5:])
    for x0 in (None, "steady", np.ones(model.r_) / model.rom_.C.ravel()):
        assert model.predict(u, t, x0=x0, return_std=True)[1].max() < 0.03


@pytest.mark.parametrize("kind", ["records", "kernels"])
def test_the_summary_has_every_warning_of_the_fit(kind):
    t, lag = np.arange(300.0), LQOSystem(-1, 1, 1)
    data = lqoid.from_records(np.sin(0.3 * t), lag.simulate(np.sin(0.3 * t), t), t)
    if kind == "kernels":
        data = lqoid.sample_frequency(lag.replace(M=1), np.logspace(-1, 1, 12))
        data = data.assign(h2=data["h2"] * np.nan)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = QuadBTEstimator().fit(data)
    assert {"poor-input", "empty-kernel"} & {each.message.code for each in caught}
    assert all(str(each.message) in model.summary() for each in caught)


def test_a_file_in_hertz_is_reported_in_hertz(tmp_path, pyplot):
    f = np.linspace(10, 400, 79)
    h = signal.freqs([1e6], [1, 100, 1e6], 2 * np.pi * f)[1]
    table = np.c_[f, h.real + 50 * (f == 300), h.imag]
    np.savetxt(tmp_path / "rig.csv", table, delimiter=",", header="f [Hz],re,im", comments="")
    data = lqoid.read_data(tmp_path / "rig.csv")
    model = QuadBTEstimator().fit(data)
    for expected in ("file: rig.csv; read as: ", "band: 10 to 400 Hz", "at 300 Hz"):
        assert expected in model.summary() and expected in model.with_order(2).summary()
    figure = plotting.fit_report(model, data, band=False)
    assert "rig.csv" in figure.subfigs[0].texts[-2].get_text()
    assert "rad/s" not in texts(figure) + "".join(ax.get_xlabel() for ax in figure.axes)
    assert "Hz" in plotting.PolesDisplay.from_estimator(model).ax_.get_xlabel()


def test_frequencies_are_rewritten_with_their_digits():
    text = "3 peaks between 6283.19 and 12566.4 rad/s, at 6.283e+06, 1.257e+07, ... rad/s, in rad/s"
    assert in_unit(text, "kHz") == "3 peaks between 1 and 2 kHz, at 1000, 2000, ... kHz, in rad/s"


def test_every_channel_has_its_own_cell(pyplot):
    system, omega = make_random_system(3, 2, 5).replace(M=None), np.logspace(-1, 1, 20)
    system = system.replace(C=system.C * np.array([[1], [1e-6], [1], [1], [1]]))
    figure = plotting.fit_report(system, lqoid.sample_frequency(system, omega)[["h1"]])
    cells = [ax for ax in figure.subfigs[1].axes if ax.get_title("right")]
    assert len(cells) == 8 and "8 of 10 channels" in texts(figure)
    assert cells[3].get_title("right") == "input 1 \u2192 output 2"
    data, model = cells[3].lines[:2]
    assert_allclose(data.get_ydata(), np.abs(system.H1(1j * omega)[:, 2, 1]))
    assert model.get_zorder() > data.get_zorder()


def test_a_power_keeps_its_filter_and_shows_no_lag(tmp_path, pyplot):
    omega = np.geomspace(0.05, 20, 40)
    model = QuadBTEstimator().fit(lqoid.from_power(omega, (omega**2 + 9) / (omega**2 + 1)))
    model.rom_.save(tmp_path / "model.nc")
    loaded = lqoid.load_model(tmp_path / "model.nc")
    assert loaded.n_states == 2
    assert_allclose(loaded.factor.H1(1j).item(), (1j + 3) / (1j + 1), 1e-5)
    for each in (model, loaded):
        assert_allclose(plotting.PolesDisplay.from_estimator(each).poles, [-1], 1e-5)
        values = plotting.HankelSingularValuesDisplay.from_estimator(each)
        assert len(values.values) == 1 and values.r in (None, 1)
