"""Kernels with a dead time, against closed forms that use none of the package's own delays."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import lqoid
from lqoid import LQOWarning, QuadBTEstimator

A = np.array([[-0.3, 2.0, 0.0], [-2.0, -0.3, 0.0], [0.0, 0.0, -1.0]])
B = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]])
C, M = np.array([[1.0, 0.5, -0.7]]), np.array([[1.0, 0.2, 0], [0.2, 0.5, 0.3], [0, 0.3, -0.4]])
TIMES, LINES = 0.2 * np.arange(60), np.linspace(0.1, 8, 80)


def states(points, delay, domain):
    """Return the states' responses and their derivatives, each (points, n, m)."""
    if domain == "time":
        since = points[:, None] - delay
        flows = linalg.expm(np.maximum(since, 0)[..., None, None] * A)
        x = np.einsum("tjab,bj->taj", flows, B[:, : len(delay)]) * (since > -1e-12)[:, None]
        return x, A @ x
    pencil = 1j * points[:, None, None] * np.eye(3) - A
    x = np.linalg.solve(pencil, B[None, :, : len(delay)] + 0j)
    turn = np.exp(-1j * points[:, None, None] * delay)
    return x * turn, (-np.linalg.solve(pencil, x) - delay * x) * turn


def kernels(points, delay, domain, names=("h1",), D=0.0):
    delay = np.atleast_1d(delay)
    columns = points if domain == "time" else np.r_[-points[::-1], points]
    (x, dx), (z, dz) = states(points, delay, domain), states(columns, delay, domain)
    direct = 0 if domain == "time" else D * np.exp(-1j * points[:, None, None] * delay)
    h2, dh2 = (np.einsum("sai,ab,tbj->stij", x, M, y)[:, :, None] for y in (z, dz))
    arrays = {"h1": C @ x + direct, "dh1": C @ dx - delay * direct, "h2": h2, "dh2": dh2}
    arrays = {name: arrays[name] for name in names}
    if domain == "time":
        return lqoid.from_time_kernels(points, **arrays)
    return lqoid.from_transfer_functions(
        points, **arrays, **({"omega2": columns} if "h2" in names else {})
    )


def error(system, delay):
    """Return the relative error of the frequency response, which feels any slip in time."""
    true = C @ states(LINES, np.atleast_1d(delay), "frequency")[0]
    return linalg.norm(system.H1(1j * LINES) - true) / linalg.norm(true)


def noisy(h, level, seed=0):
    noise = np.random.default_rng(seed).standard_normal((2, *h.shape))
    noise = noise[0] + 1j * noise[1] if np.iscomplexobj(h) else noise[0]
    return h + level * np.sqrt(np.mean(np.abs(h) ** 2)) * noise


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 250), min_size=1, max_size=2),
    st.sampled_from(["time", "frequency"]),
    st.sampled_from([("h1",), ("h1", "dh1"), ("h1", "h2"), ("h1", "dh1", "h2", "dh2")]),
    st.sampled_from(["auto", None]),
)
def test_a_given_delay_is_exact(hundredths, domain, names, refine):
    delay = np.array(hundredths) / 100
    data = kernels(TIMES if domain == "time" else LINES[::3], delay, domain, names)
    model = QuadBTEstimator(3, delay=delay, refine=refine).fit(data)
    np.testing.assert_array_equal(model.rom_.delay, delay)
    assert error(model.rom_, delay) < 1e-8 and model.score(data) > 1 - 1e-12
    if refine:
        true = lqoid.LQOSystem(A, B[:, : len(delay)], C, M if "h2" in names else None)
        np.testing.assert_allclose(model.hankel_singular_values_, true.hankel_singular_values())


@pytest.mark.parametrize("delay", [[0.73], [0.73, 0.2]])
def test_uneven_times(delay):
    model = QuadBTEstimator(delay=delay).fit(kernels(np.geomspace(0.05, 15, 150), delay, "time"))
    assert model.r_ == 3 and error(model.rom_, delay) < 1e-6


def test_single_precision_times_stay_on_their_grid():
    data = kernels(TIMES, [1.4, 0.5], "time")
    data = data.assign_coords(t=data["t"].astype(np.float32))
    assert error(QuadBTEstimator(3, delay=[1.4, 0.5]).fit(data).rom_, [1.4, 0.5]) < 1e-5


def test_deviations_and_bad_samples_move_with_their_samples():
    h = kernels(0.05 * np.arange(300), [1.0, 2.52], "time")["h1"].values
    std = np.where(np.arange(300) % 7 == 3, 1.0, 1e-3)[:, None, None] * np.ones_like(h)
    h = h + std * np.random.default_rng(0).standard_normal(h.shape)
    h[140, 0, 1] = 5
    data = lqoid.from_time_kernels(0.05 * np.arange(300), h, h1_std=std)
    model = QuadBTEstimator(delay=[1.0, 2.52]).fit(data)
    assert model.r_ == 3 and error(model.rom_, [1.0, 2.52]) < 2e-3
    np.testing.assert_allclose(model.bad_samples_["point"], [7.0])


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_a_delay_that_is_too_long_warns(domain):
    data = kernels(TIMES if domain == "time" else LINES, 1.0, domain)
    data["h1"].values[:] = noisy(data["h1"].values, 0.01)
    with pytest.warns(LQOWarning) as caught:
        model = QuadBTEstimator(delay=2.0).fit(data)
    assert "dead-time" in [x.message.code for x in caught] and model.expected_error_ > 0.2


def test_a_delay_beyond_the_samples_is_refused():
    with pytest.raises(ValueError, match="leaves fewer than two samples"):
        QuadBTEstimator(delay=400).fit(kernels(TIMES, 0.4, "time"))


@pytest.mark.parametrize(
    ("delay", "names", "D"),
    [
        ([1.3], ("h1", "dh1"), 0.5),
        ([0.0, 2.1], ("h1",), 0),
        ([0.9], ("h2",), 0),
    ],
)
def test_exact_lines_give_their_delay(delay, names, D):
    data = kernels(LINES[:60:3], delay, "frequency", names, D)
    model = QuadBTEstimator(delay="auto").fit(data)
    np.testing.assert_allclose(model.rom_.delay, delay, rtol=1e-7)
    assert model.r_ == 3 and model.score(data) > 1 - 1e-12


def smooth_onset(domain, delay, level, seed=0):
    """Return 4 / (s^2 + 0.6 s + 4), whose impulse response rises from zero."""
    if domain == "frequency":
        h = 4 * np.exp(-1j * LINES * delay) / (4 - LINES**2 + 0.6j * LINES)
        return lqoid.from_transfer_functions(LINES, noisy(h, level, seed))
    since, w = np.maximum(TIMES - delay, 0), np.sqrt(3.91)
    h = 4 / w * np.exp(-0.3 * since) * np.sin(w * since)
    return lqoid.from_time_kernels(TIMES, noisy(h, level, seed))


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_a_smooth_onset_is_found_within_its_stated_deviation(domain):
    model = QuadBTEstimator(delay="auto").fit(smooth_onset(domain, 1.27, 0.01))
    drawn = np.array([x.delay[0] for x in model.sample_models(20, random_state=0)])
    assert model.r_ == 2 and abs(model.rom_.delay[0] - 1.27) < min(0.01, 3 * drawn.std())
    assert drawn.std() < 0.1
    # Each model fits the samples with its own delay.
    true = 4 * np.exp(-1.27j * LINES) / (4 - LINES**2 + 0.6j * LINES)
    for other in model.sample_models(5, random_state=0):
        assert linalg.norm(other.H1(1j * LINES).ravel() - true) < 0.02 * linalg.norm(true)


def test_a_jump_is_known_only_to_its_gap():
    with pytest.warns(LQOWarning, match="jumps between two samples"):
        t = 0.5 * np.arange(30)
        data = lqoid.from_time_kernels(t, np.exp(1.3 - t) * (t > 1.3))
        model = QuadBTEstimator(delay="auto").fit(data)
    assert (model.r_, model.rom_.delay[0]) == (1, 1.5)
    assert model.expected_error_ > 0.5  # the true one is the root of 1 - exp(-0.4)
    for other in model.sample_models(5, random_state=0):
        assert 1.0 < other.delay[0] < 1.5
        np.testing.assert_allclose(other.h1(t).ravel(), data["h1"], atol=1e-12)


@pytest.mark.parametrize("domain", ["time", "frequency"])
@pytest.mark.parametrize(("level", "zeros"), [(0.01, []), (0, [1.5]), (0.01, [1.5, 3.0])])
def test_lags_and_zeros_in_the_right_half_plane_are_no_delay(domain, level, zeros):
    poles = np.array([-0.5, -1.0, -2.0, -3.0])
    gains = [np.prod(p - np.array(zeros)) / np.prod(p - poles[poles != p]) for p in poles]
    if domain == "time":
        data = lqoid.from_time_kernels(TIMES, noisy(np.exp(TIMES[:, None] * poles) @ gains, level))
    else:
        h = 1 / (1j * LINES[:, None] - poles) @ gains
        data = lqoid.from_transfer_functions(LINES, noisy(h, level))
    assert not QuadBTEstimator(delay="auto").fit(data).rom_.delay.any()


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_squares_pickles_and_other_orders_keep_the_delay(domain):
    points = TIMES if domain == "time" else LINES
    x = states(points, np.array([0.5, 1.27]), domain)[0]
    make = lqoid.from_time_kernels if domain == "time" else lqoid.from_transfer_functions
    data = lqoid.QuadraticOutput().fit_transform(make(points, x))
    model = QuadBTEstimator(delay=[0.5, 1.27], input_scale=[1, 3]).fit(data)
    loaded = pickle.loads(pickle.dumps(model))
    with pytest.warns(LQOWarning, match="order-too-low"):
        smaller = loaded.with_order(1)
    for system in (model.rom_, model.factor_, smaller.rom_, *loaded.sample_models(1)):
        np.testing.assert_allclose(system.delay, [0.5, 1.27])
    true = states(LINES, np.array([0.5, 1.27]), "frequency")[0]
    np.testing.assert_allclose(model.factor_.H1(1j * LINES), true, atol=1e-7)
    assert model.score(data) > 1 - 1e-12


def test_the_delay_of_a_square_is_estimated_again_after_a_pickle():
    data = lqoid.QuadraticOutput().fit_transform(smooth_onset("frequency", 1.27, 0.01))
    model = pickle.loads(pickle.dumps(QuadBTEstimator(delay="auto").fit(data)))
    assert model.with_order(2).factor_.delay == model.rom_.delay == pytest.approx(1.27, abs=0.01)
    assert "estimated dead time: 1.2" in model.summary()


def test_a_table_too_large_to_keep_is_pickled_with_its_delay(monkeypatch):
    monkeypatch.setattr("lqoid.data._copies.MAX_OBSERVED_ENTRIES", 10)
    model = QuadBTEstimator(delay=0.5).fit(kernels(TIMES, 0.5, "time", ("h1", "h2")))
    assert error(pickle.loads(pickle.dumps(model)).with_order(3).rom_, 0.5) < 1e-8
