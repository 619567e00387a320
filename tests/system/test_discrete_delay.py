"""Dead time in the discrete model, against the continuous one and the exported form."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from lqoid import LQOSystem, exchange
from lqoid.datasets import make_modal_structure, make_random_system
from lqoid.system import HOLDS

SYSTEM = make_random_system(4, 2, 2).replace(D=[[1, 2], [0.5, -1]], offset=[1, -2])
DELAYS = st.lists(st.sampled_from([0, 0.03, 0.1, 0.3, 0.77, 9.95]), min_size=2, max_size=2)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@given(DELAYS, st.sampled_from(["zero", "linear"]), st.sampled_from([None, "steady", noise(4)]))
def test_fractions_of_a_sample_are_exact(delay, hold, x0):
    system, u = SYSTEM.replace(delay=delay, hold=hold), noise(40, 2)
    if hold == "linear" and not isinstance(x0, str):
        u[0] = 0  # The discrete model ramps up to its first sample, where the other jumps.
    discrete, expected = system.discretize(0.1), system.simulate(u, 0.1 * np.arange(40), x0=x0)
    stream = discrete.stream(x0)
    assert discrete.n_states == 4
    assert_allclose(discrete.simulate(u, x0=x0), expected, atol=1e-10)
    assert_allclose([stream.step(row) for row in u], expected, atol=1e-10)


@given(
    DELAYS, st.sampled_from(HOLDS), st.sampled_from([None, "steady", noise(4)]), st.integers(0, 12)
)
def test_a_copied_stream_keeps_the_inputs_under_way(delay, hold, x0, n_before):
    discrete, u = SYSTEM.replace(delay=delay).discretize(0.1, hold), noise(25, 2)
    stream = discrete.stream(x0)
    for row in u[:n_before]:
        stream.step(row)
    for each in (pickle.loads(pickle.dumps(stream)), copy.copy(stream), stream):
        found = [each.step(row) for row in u[n_before:]]
        assert_allclose(found, discrete.simulate(u, x0=x0)[n_before:], atol=1e-10)


@pytest.mark.parametrize("delay", [[0.4, 0], [1.5, 2], [7.25, 3.5]])
@pytest.mark.parametrize("term", ["C", "M"])
def test_the_band_limited_model_states_its_error(term, delay):
    system = make_modal_structure(4, n_inputs=2, band=(0.3, 4), damping=0.1).replace(delay=delay)
    system = system.replace(C=None) if term == "M" else system.replace(M=None, D=[0.5, 1])
    lines = np.fft.rfft(noise(12_000, 2), axis=0) * (np.fft.rfftfreq(12_000) < 0.4)[:, None]
    u, discrete = np.fft.irfft(lines, axis=0), system.discretize(1, "bandlimited", band=0.4)
    expected = system.simulate(u, np.arange(len(u)), hold="bandlimited")[500:-100]
    error = np.linalg.norm(discrete.simulate(u)[500:-100] - expected) / np.linalg.norm(expected)
    assert error == pytest.approx(discrete.error, rel=0.15)
    assert error < 0.1


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("delay", [[0.3, 0], [0.03, 0.77]])
def test_exports_hold_the_delay(hold, delay):
    discrete, u = SYSTEM.replace(delay=delay).discretize(0.1, hold), noise(30, 2)
    linear = discrete.replace(M=None, offset=None)
    assert_allclose(signal.dlsim(exchange.to_scipy(linear), u)[1], linear.simulate(u), atol=1e-11)
    control = pytest.importorskip("control")
    whole = exchange.to_control_nonlinear(discrete)
    found = control.input_output_response(whole, 0.1 * np.arange(30), u.T).outputs.T
    assert_allclose(found, discrete.simulate(u), atol=1e-11)
    assert hold == "bandlimited" or whole.nstates == 4 + {0.3: 3, 0.03: 1 + 8}[delay[0]]


def test_impossible_delays_are_refused():
    lag = LQOSystem(-1, 1, 1, delay=1e6)
    with pytest.raises(MemoryError, match=r"delay of 1e\+15 samples"):
        lag.discretize(1e-9)
    with pytest.raises(MemoryError, match="a state for each sample of delay"):
        exchange.to_scipy(lag.discretize(0.1))
    with pytest.raises(ValueError, match="whole numbers"):
        lag.discretize(1).replace(delay_steps=0.5)
