"""The tests that engineers run on a plant: steps, pulses, hammers, and logs with faults."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOSystem, LQOWarning, from_records

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RESONANCE = LQOSystem([[0, 1], [-4, -1]], [0, 4], [1, 0], hold="zero")


def fit(records, r=None):
    return make_pipeline(lqoid.KernelEstimator(), lqoid.QuadBTEstimator(r)).fit(records)[-1]


def respond(system, u, dt=1.0):
    return system.simulate(u, dt * np.arange(len(u)))


def noisy(y, deviation, seed=0):
    return y + deviation * np.random.default_rng(seed).standard_normal(y.shape)


def levels(seed, n, length):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, n // length), length)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_few_steps_on_a_slow_plant_give_its_gains(seed):
    A = np.array([[-20, 0, 0, 0], [20, -9, 0, 2], [0, 0, -25, 0], [0, 2, 25, -8]]) / 1000
    plant = LQOSystem(A, [[0.006, 0], [0, 0], [0, 0.004], [0, 0]], np.eye(4)[1::2], offset=[20, 20])
    u = np.c_[np.repeat([0, 60, 20, 80], 150), np.repeat([0, 50, 90, 10], [70, 200, 130, 200])]
    with pytest.warns(LQOWarning, match="Check the model on other steps"):
        model = fit(from_records(u, noisy(respond(plant, u), 0.1, seed), dt=1))
    assert model.r_ == 4 and [text[-12:] for text in model.warnings_] == ["[poor-input]"]
    assert distance(model.rom_.H1([0]), plant.H1([0])) < 0.03


def test_pulses_show_an_integrator_and_a_direct_term():
    cell = LQOSystem(np.diag([-0.1, -1e-12]), [1, 1], [2e-3, 1e-4], D=0.03, offset=3.7, hold="zero")
    u = np.tile(np.repeat([0, -2, 0, 1, 0], [50, 30, 100, 20, 100]), 4)
    with pytest.warns(LQOWarning, match="acts as an integrator"):
        model = fit(from_records(u, noisy(respond(cell, u), 2e-4), dt=1, hold="zero"))
    s = 1j * np.geomspace(0.005, 1, 20)
    assert_allclose(model.rom_.H1(s), cell.H1(s), rtol=0.01)


@pytest.fixture(scope="module")
def recorded():
    """A periodic force without its top tenth of the band, and the exact steady response."""
    w, n = np.array([0.3, 1.1, 2.2]), 2048
    A = np.block([[0 * np.eye(3), np.eye(3)], [-np.diag(w**2), -np.diag(0.04 * w)]])
    structure = LQOSystem(A, np.r_[0 * w, w], np.r_[0 * w, 1, -1, 1])
    omega = 2 * np.pi * np.fft.rfftfreq(n)
    U = np.exp(2j * np.pi * np.random.default_rng(0).random(len(omega))) * (omega < 2.8)
    u, y = (np.fft.irfft(x) for x in (U, U * structure.H1(1j * omega).ravel()))
    records = from_records(u, noisy(y, 0.005 * y.std()), dt=1)
    return structure, w, records, fit(records)


def test_anti_aliased_records_give_the_upper_resonances_their_height(recorded):
    structure, w, _, model = recorded
    assert_allclose(model.rom_.H1(1j * w), structure.H1(1j * w), rtol=0.01)
    assert "sample time: 1 s; hold: 'bandlimited', chosen by the fit" in model.summary()


def test_a_band_limited_model_takes_gaps_and_uneven_times(recorded):
    *_, records, model = recorded
    assert model.score(records.drop_isel(time=[100])) > 0.99
    t = np.sort(np.random.default_rng(0).uniform(0, 50, 200))
    assert_allclose(model.predict(np.sin(t), t), model.predict(np.sin(t), t, hold="linear"))
    with pytest.raises(ValueError, match="even"):
        model.predict(np.sin(t), t, hold="bandlimited")


def test_the_order_grows_until_every_lag_of_many_channels_fits():
    rng = np.random.default_rng(0)
    u = np.column_stack([levels(k, 1000, length) for k, length in enumerate((25, 40, 50))])
    rates = 1 / rng.uniform(3, 40, 9)
    B, C = np.tile(np.eye(3), (3, 1)), np.kron(np.eye(3), np.ones(3)) * rates
    y = respond(LQOSystem(-np.diag(rates), B, C, hold="zero"), u)
    model = fit(from_records(u, noisy(y, 0.01), dt=1, hold="zero"))
    assert np.std(model.predict(u, np.arange(1000)) - y) < 0.004


def test_the_order_grows_until_every_mode_under_a_square_fits():
    z = lqoid.datasets.make_modal_structure(7, band=(0.2, 2), damping=0.03).replace(hold="zero")
    u, new = np.random.default_rng(0).standard_normal((2, 1200))
    C = z.C / respond(z.replace(M=None), u).std()
    system = z.replace(C=C, M=0.3 * C.T @ C)
    model = fit(from_records(u, noisy(respond(system, u), 0.02), dt=1, hold="zero"))
    assert model.r_ == 14
    assert distance(respond(model.rom_, new), respond(system, new)) < 0.02


def test_the_power_of_two_smooth_inputs_has_no_linear_part():
    lowpass = signal.butter(6, 0.3)
    u, new = signal.lfilter(*lowpass, np.random.default_rng(0).standard_normal((2, 2, 1500)))
    meter = LQOSystem(-2 * np.eye(2), 2 * np.eye(2), None, np.eye(2))
    y = respond(meter, u.T)
    model = fit(from_records(u.T, noisy(y, 0.01 * y.std()), dt=1, hold="linear"))
    assert distance(respond(model.rom_, new.T), respond(meter, new.T)) < 0.01


def complaint(records):
    """Return the one warning of a fit, which must be that its residual is above the noise."""
    with pytest.warns(LQOWarning, match="is above the noise") as caught:
        model = fit(records)
    assert [warning.message.code for warning in caught] == ["poor-fit"]
    assert model.noise_level_ < model.residual_ / 2
    return model.warnings_[0]


def test_a_frozen_sensor_is_located():
    u = levels(0, 2400, 10)
    y = noisy(respond(RESONANCE, u, 0.1), 0.01)
    y[1500:1700] = y[1500]
    times = re.search(r"from (\S+) s to (\S+) s", complaint(from_records(u, y, dt=0.1))).groups()
    assert_allclose(np.array(times, float), [150, 170], atol=15)


def test_the_take_with_another_latency_is_named():
    inputs = [levels(k, 800, 2) for k in range(4)]
    outputs = [respond(RESONANCE, np.roll(u, k == 2), 0.1) for k, u in enumerate(inputs)]
    takes = [from_records(u, noisy(y, 0.002), dt=0.1) for u, y in zip(inputs, outputs, strict=True)]
    assert "of record 2" in complaint(takes)


def test_friction_is_not_called_noise():
    u, x, v, y = levels(0, 2000, 10), 0.0, 0.0, []
    for force in np.repeat(4 * u, 10):
        y.append(x)
        v += 0.01 * (force - v - 4 * x - 0.4 * np.tanh(100 * v))
        x += 0.01 * v
    complaint(from_records(u, noisy(np.array(y[::10]), 0.005), dt=0.1, hold="zero"))


def test_a_short_record_warns_of_its_error_bars():
    u = levels(0, 40, 1)
    with pytest.warns(LQOWarning, match="error bars will be too narrow"):
        fit(from_records(u, noisy(respond(RESONANCE, u, 0.5), 0.01), dt=0.5, hold="zero"))


def test_a_log_at_several_rates_is_refused_with_advice():
    t = np.cumsum(np.repeat([0.1, 2.0], [500, 3000]))
    with pytest.raises(ValueError, match=r"3,500 rows are 0.1 s to 2 s apart.*interp"):
        fit(from_records(np.sin(t), np.cos(t), t))


def test_a_fit_shares_no_memory_with_its_records():
    u = levels(0, 400, 2)
    y = noisy(respond(RESONANCE, u, 0.2), 0.01)
    model, new = fit(from_records(u, y, dt=0.2)), u.copy()
    expected = respond(model.rom_, new, 0.2)
    u[:], y[:] = 1, 0
    assert_allclose(respond(model.with_order(2).rom_, new, 0.2), expected)


def test_rows_beyond_those_of_the_search_still_count():
    u = np.r_[np.zeros(5), np.ones(20_000), levels(0, 10_000, 2)]
    u[9000:16000] = levels(1, 7000, 2)
    model = fit(from_records(u, noisy(respond(RESONANCE, u, 0.2), 0.05), dt=0.2, hold="zero"))
    assert (model.rom_ - RESONANCE).h2_norm() < 0.01 * RESONANCE.h2_norm()


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_the_heaters(outside_file):
    runs = [np.loadtxt(outside_file(f"heaters_{k}.csv"), delimiter=",", skiprows=1) for k in (1, 2)]
    model = fit(from_records(runs[1][:, 1:3], runs[1][:, 3:5], dt=1))
    for run, dt, limit in zip(runs, (3, 1), (0.4, 0.07), strict=True):
        errors = respond(model.rom_, run[:, 1:3], dt) - run[:, 3:5]
        assert np.mean(errors.std(axis=0) / run[:, 3:5].std(axis=0)) < limit


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_round_off_does_not_change_the_order_of_the_cd_arm(outside_file):
    u, y = np.hsplit(io.loadmat(outside_file("CD_player_arm_dat.mat"))["CD_player_arm_dat"], 2)
    first, second = (fit(from_records(u[:1024], noisy(y[:1024], x), dt=1)) for x in (0, 1e-12))
    assert first.r_ == second.r_


@pytest.mark.filterwarnings("ignore:.*order-too-low")
def test_a_long_sweep_keeps_the_strong_mode_that_comes_last():
    w, k = np.array([0.3, 2.0]), np.arange(12_000)
    A = np.block([[0 * np.eye(2), np.eye(2)], [-np.diag(w**2), -np.diag(0.06 * w)]])
    structure = LQOSystem(A, np.r_[0, 0, w], [0, 0, 1, 3], hold="zero")
    u = signal.chirp(k, 0.005, len(k), 0.4)
    model = fit(from_records(u, noisy(respond(structure, u), 0.1), dt=1, hold="zero"))
    assert model.r_ == 4
    assert_allclose(np.abs(model.with_order(2).rom_.poles), 2, rtol=0.02)


@pytest.mark.filterwarnings("ignore:.*too-few-samples")
def test_a_large_start_is_not_pruned_into_noise():
    """Without any one of many equal modes, the residual looks like coloured noise."""
    w, (u, new) = np.geomspace(0.15, 2, 12), np.random.default_rng(5).standard_normal((2, 1500))
    A = np.block([[np.zeros((12, 12)), np.eye(12)], [-np.diag(w**2), -np.diag(0.05 * w)]])
    z = LQOSystem(A, np.r_[0 * w, w**0], np.r_[0 * w, w**0.5 * (-1) ** np.arange(12)], hold="zero")
    C = z.C / respond(z, u).std()
    system = z.replace(C=C, M=0.3 * C.T @ C)
    with pytest.warns(LQOWarning, match="Raise max_order"):
        model = fit(from_records(u, noisy(respond(system, u), 0.05), dt=1, hold="zero"))
    assert distance(respond(model.rom_, new), respond(system, new)) < 0.05
