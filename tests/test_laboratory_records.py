"""Records as laboratories take them: the fit is right, or says how far it may be off."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOSystem, LQOWarning, QuadBTEstimator, from_records
from lqoid.datasets import make_random_system

few_steps = pytest.mark.filterwarnings(
    r"ignore:.*\[(poor-input|unresolved|score-differs|slow-mode)\]"
)


def held(denominator, u):
    return signal.lsim(([1], denominator), u, np.arange(len(u)), interp=False)[1]


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def ringing(rng, frequencies, damping, m):
    """Return A and B of modes with similar energy."""
    A = linalg.block_diag(*(w * np.array([[-damping, 1], [-1, -damping]]) for w in frequencies))
    return A, rng.standard_normal((len(A), m)) * np.sqrt(-np.diag(A))[:, None]


def noisy_fit(plant, u, level, rng):
    t = np.arange(float(len(u)))
    y = plant.simulate(u, t, hold="zero")
    y = y + level * y.std() * rng.standard_normal(y.shape)
    return QuadBTEstimator().fit(from_records(u, y, t, hold="zero"))


def error_on(u, model, plant):
    t = np.arange(float(len(u)))
    return distance(model.predict(u, t), plant.simulate(u, t, hold="zero"))


@pytest.mark.filterwarnings(r"ignore:.*\[(unresolved|too-few-samples)\]")
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_energy_under_three_inputs_is_found_in_a_short_record(seed):
    rng = np.random.default_rng(seed)
    plant = LQOSystem(*ringing(rng, [0.1, 0.19, 0.33, 0.6], 0.02, 3), None, np.eye(8))
    u, new = np.repeat(rng.choice([-1.0, 1], (2, 200, 3)), 3, axis=1)
    model = noisy_fit(plant, u, 0.01, rng)
    assert model.r_ == 8 and error_on(new, model, plant) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_weak_ringing_modes_are_not_left_to_the_noise_model(seed):
    rng = np.random.default_rng(seed)
    A, B = ringing(rng, [0.05, 0.09, 0.16, 0.3, 0.6], 0.015, 1)
    plant = LQOSystem(A, B, rng.standard_normal(10))
    u, new = np.repeat(rng.standard_normal((2, 20)), 50, axis=1)
    model = noisy_fit(plant, u, 0.1, rng)
    assert model.r_ == 10 and error_on(new, model, plant) < 0.025


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_hum_is_not_taken_for_a_ringing_mode(seed):
    rng, t = np.random.default_rng(seed), np.arange(1000.0)
    y = held([10, 1], u := np.repeat(rng.standard_normal(200), 5))
    y += 0.3 * y.std() * np.sin(0.8 * t + 1) + 0.01 * rng.standard_normal(1000)
    model = QuadBTEstimator().fit(from_records(u, y, t, hold="zero"))
    assert model.rom_.poles == pytest.approx([-0.1], rel=0.01)


@pytest.mark.parametrize("seed", [0, 7])
def test_an_exact_multisine_tells_its_hold(seed):
    rng, t = np.random.default_rng(seed), np.arange(1000.0)
    A = -np.diag(np.geomspace(0.05, 0.6, 7))
    plant = LQOSystem(A, rng.standard_normal((7, 2)), rng.standard_normal((2, 7)))
    lines = np.vstack([np.zeros(2), np.exp(2j * np.pi * rng.random((200, 2)))])
    u = np.fft.irfft(lines, 1000, axis=0)
    model = QuadBTEstimator().fit(from_records(u, plant.simulate(u, t, hold="linear"), t))
    assert (model.r_, model.rom_.hold) == (7, "linear")
    assert distance(model.predict(u[::-1], t), plant.simulate(u[::-1], t, hold="linear")) < 1e-9


@pytest.mark.parametrize("seed", [0, 7])
def test_an_input_that_leaves_a_band_empty_still_tells_its_hold(seed):
    rng, t = np.random.default_rng(seed), np.arange(2000.0)
    A = -np.diag(np.geomspace(0.07, 0.7, 7))
    plant = LQOSystem(A, rng.standard_normal((7, 3)), rng.standard_normal((2, 7)))
    lines = np.exp(2j * np.pi * rng.random((2, 400, 3)))
    u, new = np.fft.irfft(np.pad(lines, [(0, 0), (1, 0), (0, 0)]), 2000, axis=1)
    y = plant.simulate(u, t, hold="linear")
    y += 1e-3 * y.std(axis=0) * rng.standard_normal(y.shape)
    model = QuadBTEstimator().fit(from_records(u, y, t))
    assert model.rom_.hold == "linear"
    assert distance(model.predict(new, t), plant.simulate(new, t, hold="linear")) < 3e-4


def test_one_large_step_does_not_make_many_others_a_poor_input():
    rng, plant = np.random.default_rng(0), LQOSystem(-np.diag([0.1, 0.03]), np.eye(2), [1, 0.3])
    moves = np.c_[[0, 3, -1, -1, 1, -1, -1, 1, -1, 1], [0, 1, 1, -1, 1, -1, -1, -1, 1, -1]]
    u = np.repeat(np.cumsum(moves, axis=0), 100, axis=0)
    u[:, 1] = np.roll(u[:, 1], 40)
    assert noisy_fit(plant, u, 0.01, rng).warnings_ == []


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_energy_of_ringing_modes_is_found(seed):
    rng, frequencies = np.random.default_rng(seed), [0.13, 0.27, 0.62]
    A = linalg.block_diag(*(w * np.array([[-0.015, 1], [-1, -0.015]]) for w in frequencies))
    G, t = rng.standard_normal((6, 6)), np.arange(600.0)
    plant = LQOSystem(A, rng.standard_normal(6) * np.sqrt(-np.diag(A)), None, G @ G.T)
    u = rng.standard_normal(600)
    y = plant.simulate(u, t)
    records = from_records(u, y + 1e-3 * y.std() * rng.standard_normal(600), t, hold="linear")
    poles = QuadBTEstimator().fit(records).rom_.poles
    assert np.sort(poles.imag[poles.imag > 0]) == pytest.approx(frequencies, rel=1e-3)


@pytest.mark.parametrize(("m", "length"), [(1, 50), (3, 1)])
def test_exact_records_get_no_spare_states(m, length):
    rng, t = np.random.default_rng(m), 0.15 * np.arange(1000)
    G, u = (
        rng.standard_normal((4, 4)),
        np.repeat(rng.standard_normal((1000 // length, m)), length, 0),
    )
    plant = LQOSystem(-np.diag([1, 1.7, 3, 4.5]), rng.standard_normal((4, m)), None, G + G.T)
    records = from_records(u, plant.simulate(u, t, hold="zero"), t, hold="zero")
    model = make_pipeline(lqoid.KernelEstimator(), QuadBTEstimator()).fit(records)[-1]
    assert model.r_ == 4
    assert distance(model.predict(u[::-1], t), plant.simulate(u[::-1], t, hold="zero")) < 1e-6


@pytest.mark.parametrize("rooms", [(20, 24, 19), (21, 21, 21)])
def test_each_record_has_its_own_offset_where_they_differ(rooms):
    rng = np.random.default_rng(0)
    inputs = np.repeat(rng.uniform(0, 100, (3, 10)) * (np.arange(10) > 0), 50, axis=1)
    outputs = [0.5 * held([400, 60, 1], u) + room for u, room in zip(inputs, rooms, strict=True)]
    outputs += 0.1 * rng.standard_normal(inputs.shape)
    records = [from_records(*pair, dt=1, hold="zero") for pair in zip(inputs, outputs, strict=True)]
    model = QuadBTEstimator().fit(records)
    assert (model.r_, model.warnings_) == (2, [])
    assert model.rom_.offset == pytest.approx([21], abs=0.03)
    lines = [line for line in model.summary().splitlines() if line.startswith("offset of record")]
    listed = [float(line.split()[-1]) for line in lines]
    assert model.score(records) > 0.999
    assert listed == pytest.approx(rooms if len(set(rooms)) > 1 else [], abs=0.03)


@few_steps
@pytest.mark.parametrize("seed", range(3))
def test_one_step_after_a_single_row_at_rest(seed):
    u = np.r_[0, np.full(799, 60.0)]
    y = (
        22
        + 0.55 * held([3300, 172, 1], u)
        + 0.08 * np.random.default_rng(seed).standard_normal(800)
    )
    model = QuadBTEstimator().fit(from_records(u, 0.3 * np.round(y / 0.3), dt=1, hold="zero"))
    assert model.rom_.H1([0]).real.item() == pytest.approx(0.55, rel=0.01)
    assert model.rom_.offset == pytest.approx([22], abs=0.2)


@few_steps
def test_a_slow_disturbance_does_not_become_part_of_a_short_step_test():
    t, errors, stated = np.arange(600.0), [], []
    u = np.c_[np.repeat([0, 100, 5, 70], [10, 190, 200, 200]), np.repeat([0, 50, 80, 10], 150)]

    def plant(u):
        return 0.6 * held([2800, 160, 1], u[:, 0]) + 0.1 * held([9000, 210, 1], u[:, 1])

    new = np.repeat([[70, 0], [95, 75], [30, 50], [0, 80], [100, 0], [10, 15]], 100, axis=0)
    for rng in map(np.random.default_rng, range(6)):
        slow = held([2500, 100, 1], 12 * rng.standard_normal(600))
        y = 21 + plant(u) + slow + 0.05 * rng.standard_normal(600)
        model = QuadBTEstimator().fit(from_records(u, y, t, hold="zero"))
        errors.append(np.std(model.predict(new, t) - plant(new)) / plant(new).std())
        stated.append(model.expected_error_)
    assert max(errors) < 0.15 and 1 / 3 < np.mean(stated) / np.mean(errors) < 3


@few_steps
def test_the_measured_heaters_predict_each_others_runs(outside_file):
    runs = [np.loadtxt(outside_file(f"heaters_{k}.csv"), delimiter=",", skiprows=1) for k in (1, 2)]
    runs = [
        (x[:, 1:3], x[:, 3:5], round(np.median(np.diff(x[:, 0]))) * np.arange(len(x))) for x in runs
    ]
    for train, (u, y, t) in zip(runs, runs[::-1], strict=True):
        model = QuadBTEstimator().fit(from_records(*train))
        assert np.mean((model.predict(u, t) - y).std(0) / y.std(0)) < 0.2
        with pytest.warns(LQOWarning, match="order 1 leaves"):
            assert model.with_order(1).r_ == 1
        assert model.predict(u, t, return_std=True)[1].max() > 0.2


@pytest.mark.filterwarnings(r"ignore:.*\[order-too-low\]")
@pytest.mark.parametrize(
    ("setting", "level"), [({}, 0.03), ({"r": 2}, 0.01), ({"refine": None}, 0.03)]
)
def test_the_expected_error_is_that_on_a_fresh_input(setting, level):
    plant, t, ratios = make_random_system(4, 2, random_state=1), 0.2 * np.arange(800), []
    for rng in map(np.random.default_rng, range(3)):
        u, new = rng.standard_normal((2, 800, 2))
        y = plant.simulate(u, t)
        records = from_records(u, y + level * y.std() * rng.standard_normal(800), t, hold="linear")
        model = QuadBTEstimator(**setting).fit(records)
        ratios.append(
            model.expected_error_ / distance(model.predict(new, t), plant.simulate(new, t))
        )
    assert 0.6 < np.median(ratios) < 1.6


def test_a_heater_driven_in_volts_is_named():
    rng = np.random.default_rng(0)
    u = np.c_[rng.standard_normal(1500), np.repeat(rng.uniform(0, 12, 75), 20)]
    y = 0.3 * held([600, 70, 1], u[:, 1] ** 2 + 20 * u[:, 0]) + 0.03 * rng.standard_normal(1500)
    with pytest.warns(LQOWarning, match="the square of input 1.*Square that input"):
        QuadBTEstimator().fit(from_records(u, y, dt=1, hold="zero"))
    assert QuadBTEstimator().fit(from_records(u ** [1, 2], y, dt=1, hold="zero")).r_ == 2


def test_the_released_pipeline_gives_the_model_of_the_direct_fit():
    rng, t = np.random.default_rng(0), 0.2 * np.arange(500)
    u = rng.standard_normal(500)
    records = from_records(
        u, make_random_system(3).simulate(u, t) + 0.01 * rng.standard_normal(500), t
    )
    piped = make_pipeline(lqoid.KernelEstimator(), QuadBTEstimator()).fit(records)[-1]
    np.testing.assert_array_equal(piped.predict(u, t), QuadBTEstimator().fit(records).predict(u, t))


def test_the_offsets_of_sensors_enter_their_mean_square():
    rng, t = np.random.default_rng(0), 0.1 * np.arange(400)
    plant = LQOSystem([[0, 1], [-9, -0.6]], [0, 9], np.diag([1, 0.3]), offset=[0.5, -0.3])
    u, new = rng.standard_normal((2, 400))
    records = from_records(u, plant.simulate(u, t) + 0.002 * rng.standard_normal((400, 2)), t)
    model = QuadBTEstimator().fit(lqoid.QuadraticOutput().fit_transform(records))
    assert distance(model.predict(new, t), np.mean(plant.simulate(new, t) ** 2, axis=1)) < 0.002


def test_the_columns_of_a_table_are_matched_by_name():
    rng, t = np.random.default_rng(0), np.arange(200.0)
    u = pd.DataFrame(rng.standard_normal((200, 2)), columns=["heater", "valve"])
    y = held([10, 1], u["heater"] - 3 * u["valve"])
    model = QuadBTEstimator().fit(from_records(u, y, t, hold="zero"))
    assert distance(model.predict(u[["valve", "heater"]], t), y) < 1e-8


def test_records_at_two_operating_points_are_no_poor_input():
    rng, records = np.random.default_rng(0), []
    for level in (0, 100):
        u = level + np.repeat(rng.standard_normal(60), 5)
        y = level + held([5, 1], u - u[0]) + u[0] - level + 0.01 * rng.standard_normal(300)
        records.append(from_records(u, y, dt=1, hold="zero"))
    assert QuadBTEstimator().fit(records).warnings_ == []
