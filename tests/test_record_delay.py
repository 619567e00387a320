"""Dead time in a fit to records, against plants that SciPy simulates on a finer grid."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from lqoid import LQOWarning, QuadBTEstimator, from_records

FINER = 8
LAG, MODE = ([0.8], [6, 1]), ([0.1, 0.25], [1, 0.3, 0.25])


def late(plant, u, delay, hold="zero"):
    """Respond from rest to an input that is a multiple of 1 / FINER samples late."""
    t = np.arange(FINER * (len(u) - 1) + 1) / FINER
    fine = u[t.astype(int)] if hold == "zero" else np.interp(t, np.arange(len(u)), u)
    y = signal.lsim(plant, fine, t, interp=hold == "linear")[1]
    return np.r_[np.zeros(round(FINER * delay)), y][: len(t) : FINER]


def excitation(seed, n=600, length=3):
    return np.repeat(np.random.default_rng(seed).standard_normal(n // length), length)


def measured(y, level=0.01):
    return y + level * y.std() * np.random.default_rng(7).standard_normal(y.shape)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 20 * FINER), st.sampled_from(["zero", "linear"]))
def test_a_given_delay_leaves_the_exact_plant(steps, hold):
    u, delay = excitation(steps, 300), steps / FINER
    z = late(MODE, u, delay, hold)
    records = from_records(u, z + 0.3 * z**2, dt=0.5, hold=hold)
    model = QuadBTEstimator(delay=0.5 * delay).fit(records)
    assert model.rom_.delay == [0.5 * delay] and model.score(records) > 1 - 1e-12
    assert np.sort_complex(model.rom_.poles) == pytest.approx(
        2 * np.sort_complex(np.roots(MODE[1]))
    )


@pytest.fixture(scope="module")
def two_inputs():
    u = np.c_[excitation(0), excitation(1, length=5)]
    y = late(LAG, u[:, 0], 17.375) - 0.5 * late(LAG, u[:, 1], 0)
    return QuadBTEstimator(delay="auto").fit(from_records(u, measured(y), dt=1, hold="zero"))


def test_each_input_gets_its_own_delay_or_none(two_inputs):
    assert (two_inputs.r_, two_inputs.warnings_, two_inputs.rom_.delay[1]) == (1, [], 0)
    assert two_inputs.rom_.delay[0] == pytest.approx(17.375, abs=0.02)


def test_the_error_bars_hold_the_delay_also_after_a_pickle(two_inputs):
    others = pickle.loads(pickle.dumps(two_inputs)).sample_models(20, random_state=0)
    first, second = np.transpose([other.delay for other in others])
    assert abs(first.mean() - 17.375) < 4 * first.std() < 0.05 and not second.any()


@pytest.mark.parametrize("plant", [MODE, ([-4, 1], [24, 10, 1])], ids=["mode", "inverse response"])
def test_a_prompt_plant_gets_no_delay(plant):
    u = excitation(2)
    model = QuadBTEstimator(delay="auto").fit(from_records(u, measured(late(plant, u, 0)), dt=1))
    assert model.r_ == 2 and not model.rom_.delay.any()


def test_a_record_that_starts_in_mid_run_is_fitted_and_scored():
    u = 3 + excitation(3, 900)
    records = from_records(u[300:], measured(late(MODE, u, 25.5)[300:]), dt=1, hold="zero")
    model = QuadBTEstimator(delay="auto").fit(records)
    assert (model.r_, model.warnings_, len(model.bad_samples_)) == (2, [], 0)
    assert model.rom_.delay[0] == pytest.approx(25.5, abs=0.05) and model.score(records) > 0.999


def test_a_delay_is_found_under_feedback():
    rng, a = np.random.default_rng(4), np.exp(-1 / 6)
    goal, noise, u, x = (
        excitation(4, 900, 30),
        0.02 * rng.standard_normal(900),
        np.zeros(900),
        [0.0],
    )
    for k in range(900):
        u[k] = goal[k] + 0.8 * (goal[k] - x[k] - noise[k])
        x.append(a * x[k] + (1 - a) * 0.8 * (u[k - 9] if k >= 9 else 0))
    model = QuadBTEstimator(delay="auto").fit(from_records(u, x[:-1] + noise, dt=1, hold="zero"))
    assert model.r_ == 1 and model.rom_.delay[0] == pytest.approx(9, abs=0.1)


@pytest.mark.filterwarnings(r"ignore:.*\[poor-input\]")
def test_one_step_tells_its_delay():
    u = np.repeat([0, 40.0], [30, 370])
    y = 20 + measured(late(([0.5], [60, 1]), u, 25))
    model = QuadBTEstimator(delay="auto").fit(from_records(u, y, dt=1, hold="zero"))
    assert model.r_ == 1 and model.rom_.delay[0] == pytest.approx(25, abs=0.3)


@pytest.mark.parametrize("setting", [{"feedthrough": 0.4}, {"refine": "balance"}, {"r": 1}])
def test_other_settings_keep_the_delay_and_its_direct_term(setting):
    u = excitation(5)
    y = measured(late(LAG, u, 6) + 0.4 * np.r_[np.zeros(6), u[:-6]])
    records = from_records(u, y, dt=1, hold="zero")
    model = QuadBTEstimator(delay=6, **setting).fit(records)
    assert model.rom_.delay == [6] and model.score(records) > 0.999
    assert model.rom_.D.item() == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        *(({"delay": x}, "finite and not negative") for x in (-1, np.nan, np.inf, [1, 2], "yes")),
        ({"delay": 4000}, "delay in seconds"),
        ({"delay": "auto", "feedthrough": 1.0}, "needs a known dead time"),
    ],
)
def test_a_wrong_delay_is_refused(setting, cause):
    u = excitation(6)
    with pytest.raises(ValueError, match=cause):
        QuadBTEstimator(**setting).fit(from_records(u, late(LAG, u, 0), dt=1))


@pytest.mark.filterwarnings(r"ignore:.*\[order-too-low\]")
def test_a_lower_order_gets_the_dead_time_that_suits_it():
    """Half of the dropped lag goes into the delay, by the usual rule."""
    u = excitation(8, 600, 30)
    records = from_records(u, measured(late(([1], [80, 24, 1]), u, 7), 0.002), dt=1, hold="zero")
    model = QuadBTEstimator(delay="auto").fit(records)
    assert model.r_ == 2 and model.rom_.delay[0] == pytest.approx(7, abs=0.2)
    lower = model.with_order(1)
    assert 9 < lower.rom_.delay[0] < 11 and lower.residual_ < 0.05


def test_a_delay_that_is_too_long_is_named():
    u = excitation(9)
    with pytest.warns(LQOWarning) as caught:
        QuadBTEstimator(delay=12).fit(from_records(u, measured(late(LAG, u, 7)), dt=1, hold="zero"))
    assert any("may be too long" in str(each.message) for each in caught)
