"""Dead time in the continuous model, against closed forms and an input that is shifted by hand."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, io, linalg

import lqoid
from lqoid import LQOSystem, exchange, metrics
from lqoid.datasets import load_benchmark, make_random_system
from lqoid.samples import KernelEvaluator
from lqoid.system import HOLDS, hold_effects, largest_gain

DELAY = np.array([0.3, 0.0, 1.125])
PROMPT = make_random_system(4, 3, 2).replace(D=[[1, 2, -1], [0.5, 0, 3]], offset=[1, -2])
LATE = PROMPT.replace(delay=DELAY)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def impulse(system, t):
    """The states (nt, n, m), by one matrix exponential for each time and input."""
    states = np.zeros((len(t), *system.B.shape))
    for k, i in np.ndindex(len(t), system.n_inputs):
        if t[k] >= system.delay[i]:
            states[k, :, i] = linalg.expm(system.A * (t[k] - system.delay[i])) @ system.B[:, i]
    return states


@pytest.mark.parametrize("A", [PROMPT.A, np.eye(4, k=1) - np.eye(4)])
def test_kernels_in_time(A):
    system, t = LATE.replace(A=A), np.array([2.0, 0, 0.29, 0.3, 0.7, 1.125])
    x = impulse(system, t)
    for is_slope, right in ((False, x), (True, A @ x)):
        assert_allclose(system.h1(t, is_slope), system.C @ right, atol=1e-12)
        expected = np.einsum("ani,knl,blj->abkij", x, system.M, right)
        assert_allclose(system.h2(t, t, is_slope), expected, atol=1e-12)


def test_a_time_within_round_off_of_the_delay_is_at_it():
    assert LQOSystem(-1, 1, 2, delay=3 * 0.1).h1([0.3, 0.3 - 1e-9]).ravel().tolist() == [2, 0]


def test_transfer_functions_and_their_slopes():
    s, h = np.array([0.2j, 0.5 + 3j, -7j]), 1e-6
    turn = np.exp(-s[:, None] * DELAY)
    assert_allclose(LATE.H1(s), PROMPT.H1(s) * turn[:, None])
    assert_allclose(LATE.H2(s, s), np.einsum("abkij,ai,bj->abkij", PROMPT.H2(s, s), turn, turn))
    assert_allclose(LATE.H1(s, True), (LATE.H1(s + h) - LATE.H1(s - h)) / (2 * h), atol=1e-7)
    slope = (LATE.H2(s, s + h) - LATE.H2(s, s - h)) / (2 * h)
    assert_allclose(LATE.H2(s, s, True), slope, atol=1e-7)
    assert largest_gain(LATE) == pytest.approx(largest_gain(PROMPT))


def test_samples_scores_and_plots_hold_the_delay():
    omega, t = np.geomspace(0.1, 9, 8), np.linspace(0, 3, 7)
    lines, times = lqoid.sample_frequency(LATE, omega, True), lqoid.sample_time(LATE, t, sums=False)
    for is_slope, name in ((False, "h1"), (True, "dh1")):
        assert_allclose(lines[name], LATE.H1(1j * omega, is_slope))
        assert_allclose(times[name], LATE.h1(t, is_slope), atol=1e-12)
    slopes = KernelEvaluator(LATE, "frequency").table(1, np.zeros(1), omega, True)
    assert_allclose(slopes[0, :, :, 0], LATE.H1(1j * omega, True))
    for data in (lines, times):
        assert metrics.kernel_error(LATE, data) < 1e-12 < 0.1 < metrics.kernel_error(PROMPT, data)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    display = lqoid.plotting.LinearKernelDisplay.from_estimator(LATE, lines, output=0, input=2)
    pyplot.close(display.figure_)
    assert_allclose(display.modelled.ravel(), LATE.H1(1j * omega)[:, 0, 2])


@pytest.mark.parametrize("span", [(0, 5), (2, 5), (0, 1)])
def test_a_long_impulse_response(span):
    t = np.linspace(*span, 20_001)
    table = KernelEvaluator(LATE, "time").table(1, np.zeros(1), t)
    assert_allclose(table[0, :, :, 0], LATE.h1(t), atol=1e-11)


def test_the_score_on_a_factored_h2():
    sparse = lqoid.SparseSystem(PROMPT.A, PROMPT.B, PROMPT.C, list(PROMPT.M), D=PROMPT.D)
    omega = np.geomspace(0.1, 9, 8)
    factored, table = (lqoid.sample_frequency(each, omega) for each in (sparse, PROMPT))
    assert metrics.kernel_error(LATE, factored) == pytest.approx(metrics.kernel_error(LATE, table))


def by_hand(system, u, t, hold, x0):
    """Integrate between all the times at which any delayed input has a corner or a jump."""

    def late(time):
        values = []
        for x, own in zip(u.T, time - system.delay, strict=True):
            held = (
                x[np.searchsorted(t, own, "right") - 1] if hold == "zero" else np.interp(own, t, x)
            )
            values.append(x[0] * isinstance(x0, str) if own < t[0] else held)
        return np.array(values)

    prompt, grid = system.replace(delay=None), np.union1d(t, t[:, None] + system.delay)
    x = -np.linalg.solve(system.A, system.B @ u[0]) if isinstance(x0, str) else x0
    states = {t[0]: x}
    for a, b in zip(grid[grid < t[-1]], grid[1:], strict=False):
        first, second = late(a + (b - a) / 4), late(b - (b - a) / 4)
        ends = [1.5 * first - 0.5 * second, 1.5 * second - 0.5 * first]
        states[b] = x = prompt.simulate(ends, [a, b], x0=x, return_state=True)[1]
    return np.array([prompt.simulate([late(each)], [each], x0=states[each])[0] for each in t])


@given(
    st.lists(st.integers(0, 80), min_size=3, max_size=3),
    st.sampled_from(["zero", "linear"]),
    st.sampled_from(["even", "uneven", "one"]),
    st.sampled_from(["steady", np.zeros(4), noise(4)]),
)
def test_the_zero_and_linear_holds_are_exact(sixteenths, hold, grid, x0):
    steps = {"even": np.full(9, 0.5), "uneven": np.array([1, 3, 1, 8, 2, 2, 5]) / 8, "one": [0.5]}
    system, t = PROMPT.replace(delay=np.divide(sixteenths, 16)), np.cumsum(steps[grid])
    u = noise(len(t), 3)
    found = system.simulate(u, t, hold=hold, x0=x0)
    assert_allclose(found, by_hand(system, u, t, hold, x0), atol=1e-10)


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("start", [0, 1e3, 1.7e9])
def test_whole_steps_shift_the_output_whatever_the_round_off(hold, start):
    t, u = start + 0.1 * np.arange(50), noise(50, 3)
    found = PROMPT.replace(delay=0.7).simulate(u, t, hold=hold)
    assert_allclose(found[:7] - PROMPT.offset, 0)
    assert_allclose(found[7:], PROMPT.simulate(u, t, hold=hold)[:-7], atol=1e-10 + 1e-13 * start)


@pytest.mark.parametrize("form", ["samples", "function", "function on uneven times"])
def test_a_band_limited_input_reaches_the_steady_state(form):
    omega, t = np.array([2.0, 9.0, 5.0]), 0.25 * np.arange(500)
    t = t + 0.1 * np.sin(t) * ("uneven" in form)
    system = LATE.replace(A=LATE.A - np.eye(4))

    def tones(time):
        return np.cos(np.multiply.outer(time, omega))

    phasors = np.exp(1j * omega * (t[:, None] - DELAY))
    gains = [
        np.linalg.solve(1j * omega[i] * np.eye(4) - system.A, system.B[:, i]) for i in range(3)
    ]
    x = (phasors @ gains).real
    y = x @ system.C.T + phasors.real @ system.D.T + np.einsum("ti,kij,tj->tk", x, system.M, x)
    found = system.simulate(tones(t) if form == "samples" else tones, t, hold="bandlimited")
    assert_allclose(found[150:-70], (y + system.offset)[150:-70], atol=1e-4)


@pytest.mark.parametrize("jitter", [0, 1e-7])
def test_a_long_record_is_that_of_a_finer_grid(jitter):
    n, u = 34_000, noise(34_000, 3)
    fine = np.repeat(u, 4, axis=0)
    fine = np.column_stack([np.r_[np.zeros(k), fine[:-k, i]] for i, k in enumerate([1, 9, 4003])])
    expected = PROMPT.simulate(fine, np.arange(4 * n) / 4, hold="zero")[::4]
    system = PROMPT.replace(delay=[0.25, 2.25, 1000.75], hold="zero")
    found = system.simulate(u, np.arange(n) + jitter * noise(n))
    assert_allclose(found, expected, atol=1e-9 + 1e3 * jitter)


def test_the_effect_of_the_hold():
    system, t, u = LATE.replace(offset=None), np.arange(17_000.0), noise(17_000, 3)
    y = system.simulate(u, t)
    change = np.linalg.norm(system.simulate(u, t, hold="zero") - y, axis=0)
    expected = max(change / np.linalg.norm(y, axis=0))
    assert hold_effects(system, u, t, y)["zero"] == pytest.approx(expected)


def test_means_under_sines_and_correlated_noise():
    # One signal enters a lag twice, and the two paths interfere.
    lag, omega = 7.0, np.array([0.3, 1.1])
    system, same = LQOSystem(-1, [[1, 1]], M=1, delay=[0.5, 0.5 + lag]), np.ones((2, 2))

    def power(w):
        return 4 * np.cos(w * lag / 2) ** 2 / (1 + w**2)

    assert_allclose(system.mean_under_sine(omega), power(omega) / 2)
    assert system.mean_under_noise(same) == pytest.approx((1 + np.exp(-lag)) / 2, 1e-12)
    band = integrate.quad(power, 0, 40, limit=500)[0] / (2 * np.pi)
    assert system.mean_under_noise([same, same], [0, 40]) == pytest.approx(band, 1e-9)


def test_white_noise_and_the_h2_error_against_integrals_of_the_kernels():
    other = PROMPT.replace(B=1.1 * PROMPT.B, delay=[0.5, 0.25, 1.0])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = np.r_[0, 0.25, 0.3, 0.5, 1, np.geomspace(1.125, 400, 16)]
    halves = np.diff(edges)[:, None] / 2
    t, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    square = weights @ np.sum((LATE.h1(t) - other.h1(t)) ** 2, axis=(1, 2))
    square += weights @ np.sum((LATE.h2(t, t) - other.h2(t, t)) ** 2, axis=(2, 3, 4)) @ weights
    assert metrics.h2_error(LATE, other) == pytest.approx(np.sqrt(square), 1e-6)
    x, mixing = impulse(LATE, t), noise(3, 3)
    mean = np.einsum("t,tai,kab,tbi->k", weights, x @ mixing, LATE.M, x @ mixing) + LATE.offset
    assert_allclose(LATE.mean_under_noise(2 * mixing @ mixing.T), mean, 1e-6)


def test_the_delay_travels(tmp_path):
    LATE.save(tmp_path / "model.nc")
    exchange.to_mat(LATE, tmp_path / "model.mat")
    for copy in (
        pickle.loads(pickle.dumps(LATE)),
        lqoid.load_model(tmp_path / "model.nc"),
        exchange.from_mat(tmp_path / "model.mat"),
        LATE.replace(offset=None),
        LATE.balanced_truncation(2),
        LATE - LATE.balanced_truncation(2),
    ):
        assert_array_equal(copy.delay, DELAY)
    assert_array_equal(io.loadmat(tmp_path / "model.mat")["InputDelay"], DELAY[:, None])
    assert_array_equal(load_benchmark(tmp_path / "model.mat", inputs=[2, 0]).delay, [1.125, 0.3])
    assert repr(LATE).endswith("stable, delay=[0.3, 0, 1.125] s)")


def test_no_delay_is_zeros_and_suits_any_number_of_inputs():
    assert_array_equal(PROMPT.delay, np.zeros(3), strict=True)
    assert_array_equal(PROMPT.replace(B=PROMPT.B[:, 0], D=None).delay, [0.0], strict=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PROMPT.replace(delay=[0, -1e-9, 1]), "must not be negative"),
        (lambda: PROMPT.replace(delay=np.nan), "delay must be finite"),
        (lambda: PROMPT.replace(delay=[1, 2]), r"a number or have shape \(3,\)"),
        (lambda: PROMPT.replace(delay="auto"), "delay must hold numbers"),
        (lambda: PROMPT.replace(delay=True), "length of time"),
        (lambda: LATE.delay.fill(0), "read-only"),
        (lambda: LATE - PROMPT, "delays differ.*h2_error"),
        (lambda: LATE.simulate(noise(2, 3), [0, 1], return_state=True), "stream"),
        (lambda: exchange.to_scipy(LATE), r"delay.*discretize\(dt\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
