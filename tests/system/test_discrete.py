"""The discrete model, against the continuous one, SciPy's discretisation and a plain loop."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from lqoid import LQOSystem, exchange
from lqoid.datasets import make_modal_structure, make_random_system
from lqoid.system import HOLDS, DiscreteLQOSystem


def full_system(n=4, m=2, p=3, seed=0):
    rng = np.random.default_rng(seed)
    system = make_random_system(n, m, p, random_state=seed)
    return system.replace(D=rng.standard_normal((p, m)), offset=rng.standard_normal(p))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def band_noise(n, m, band):
    """Give two periods of white noise up to `band` times the sample rate."""
    lines = np.fft.rfft(noise(n, m), axis=0) * (np.fft.rfftfreq(n) < band)[:, None]
    return np.tile(np.fft.irfft(lines, axis=0), (2, 1))


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def response(discrete, angles):
    z = np.exp(-1j * angles)
    sources = np.tensordot(z[:, None] ** np.arange(len(discrete.B)), discrete.B, 1)
    states = np.linalg.solve(np.eye(discrete.n_states) - discrete.A * z[:, None, None], sources)
    return discrete.C @ states + discrete.D


def mode(omega, damping):
    return np.array([[0, omega], [-omega, -2 * damping * omega]])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 6), st.integers(1, 3), st.integers(1, 3), st.integers(0, 99)),
    st.sampled_from(["zero", "linear"]),
    st.floats(-3, 2),
    st.integers(1, 60),
    st.booleans(),
)
def test_the_zero_and_linear_holds_are_exact(sizes, hold, log_dt, length, is_steady):
    system, dt = full_system(*sizes).replace(hold=hold), 10**log_dt
    u, x0 = noise(length, sizes[1]), "steady" if is_steady else noise(sizes[0])
    expected, last = system.simulate(u, dt * np.arange(length), x0=x0, return_state=True)
    discrete = system.discretize(dt)
    stream = discrete.stream(x0)
    assert relative(discrete.simulate(u, x0=x0), expected) < 1e-9
    assert relative(np.array([stream.step(row) for row in u]), expected) < 1e-9
    assert relative(stream.state, last) < 1e-9
    assert (discrete.error, discrete.band, discrete.hold) == (0, None, hold)


@pytest.mark.parametrize("n_taps", [1, 2, 5])
def test_from_rest_it_follows_its_equation(n_taps):
    system, u = full_system(), noise(40, 2)
    A, B = 0.2 * noise(4, 4), noise(n_taps, 4, 2)
    discrete = DiscreteLQOSystem(A, B, system.C, system.M, D=system.D, offset=system.offset, dt=1)
    x, expected = np.zeros(4), []
    for k in range(len(u)):
        x = A @ x + sum(B[j] @ u[k - j] for j in range(min(n_taps, k + 1)))
        expected.append(system.C @ x + system.D @ u[k] + system.M @ x @ x + system.offset)
    stream = discrete.stream()
    assert_allclose([stream.step(row) for row in u], expected, atol=1e-11)
    assert_allclose(discrete.simulate(u), expected, atol=1e-11)
    linear = discrete.replace(M=None, offset=None)
    assert_allclose(signal.dlsim(exchange.to_scipy(linear), u)[1], linear.simulate(u), atol=1e-11)


@pytest.mark.parametrize("band", [0.1, 0.3, 0.45])
@pytest.mark.parametrize("term", ["C", "M"])
def test_the_stated_error_is_that_of_a_long_simulation(term, band):
    system = make_modal_structure(4, n_inputs=2, band=(0.3, 4), damping=0.1)
    system = system.replace(hold="bandlimited", **{"M" if term == "C" else "C": None})
    u, discrete = band_noise(20_000, 2, band), system.discretize(1, band=band)
    expected = system.simulate(u, np.arange(len(u)))[1000:-100]
    error = relative(discrete.simulate(u)[1000:-100], expected)
    assert error == pytest.approx(discrete.error, rel=0.1, abs=2e-5)
    assert error < relative(system.discretize(1, "linear").simulate(u)[1000:-100], expected) / 2


AWKWARD = {
    "double integrator": [[0, 1], [0, 0]],
    "undamped": mode(1.0, 0),
    "unstable": mode(1.0, -0.05),
    "stiff": [[-0.3, 1e9], [0, -1e9]],
    "aliases into the band": linalg.block_diag(mode(0.5, 0.05), mode(5.5, 0.001)),
    "all above the band": mode(2 * np.pi, 0.001),
    "repeated at the Nyquist frequency": np.pi * (np.eye(4, k=1) - np.eye(4)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_poles_are_fitted(name):
    A = np.array(AWKWARD[name], float)
    system = LQOSystem(A, np.ones(len(A)), np.eye(len(A)))
    discrete, angles = system.discretize(1, "bandlimited", band=0.2), np.linspace(0.05, 1.25, 40)
    assert relative(response(discrete, angles), system.H1(1j * angles)) < 3e-3
    assert discrete.error < 0.02


def test_the_fit_is_the_same_in_any_units_and_coordinates():
    system, u, T = full_system(), noise(50, 2), noise(4, 4) * np.logspace(-6, 6, 4)
    inverse = np.linalg.inv(T)
    other = system.replace(
        A=1e9 * inverse @ system.A @ T,
        B=1e9 * inverse @ system.B,
        C=system.C @ T,
        M=T.T @ system.M @ T,
    )
    first, second = system.discretize(0.7, "bandlimited"), other.discretize(0.7e-9, "bandlimited")
    assert relative(second.simulate(u), first.simulate(u)) < 1e-9
    assert second.error == pytest.approx(first.error)


@pytest.mark.parametrize("band", [1e-4, 0.05, 0.2, 0.35])
def test_a_narrow_fit_does_not_amplify_noise_above_its_band(band):
    system, angles = LQOSystem(-1, 1, 1), np.linspace(0, np.pi, 100)
    gains = response(system.discretize(1, "bandlimited", band=band), angles)
    assert np.abs(gains / system.H1(1j * angles)).max() < 10


def test_a_band_limited_model_keeps_the_steady_state():
    system, u = full_system(), np.tile([300.0, -20.0], (30, 1))
    expected = system.simulate(u, np.arange(30), x0="steady")
    assert relative(system.discretize(1, "bandlimited").simulate(u, x0="steady"), expected) < 1e-12


def test_it_keeps_the_output_equation_and_the_labels():
    system = full_system().replace(input_labels=["a", "b"], output_units="m", hold="bandlimited")
    discrete = pickle.loads(pickle.dumps(system.discretize(0.5)))
    assert_array_equal(discrete.M, system.M)
    assert (discrete.input_labels, discrete.output_units) == (("a", "b"), ("m",) * 3)
    assert repr(discrete).endswith(f"{100 * discrete.error:.2g}% error up to 0.9 Hz)")
    with pytest.raises(AttributeError, match="read-only"):
        discrete.dt = 1.0


@pytest.mark.parametrize("x0", [None, "steady"])
@pytest.mark.parametrize("n_before", [0, 5])
def test_a_copied_stream_continues(x0, n_before):
    discrete, u = full_system().discretize(0.5, "bandlimited"), noise(12, 2)
    stream = discrete.stream(x0)
    for row in u[:n_before]:
        stream.step(row)
    assert b"_stream" not in pickle.dumps(stream)
    for each in (
        pickle.loads(pickle.dumps(stream)),
        copy.deepcopy(stream),
        copy.copy(stream),
        stream,
    ):
        found = [each.step(row) for row in u[n_before:]]
        assert_allclose(found, discrete.simulate(u, x0=x0)[n_before:], atol=1e-11)


@pytest.mark.parametrize(
    ("m", "bad", "message"),
    [
        (1, np.nan, "finite"),
        (1, np.array([np.inf]), "finite"),
        (1, 1j, "real"),
        (1, None, "numbers"),
        (1, np.ones(9), "use simulate"),
        (2, 1.0, "2 input"),
        (2, [1.0, np.nan], "finite"),
        (2, np.array([np.inf, -np.inf]), "finite"),
        (2, np.ma.array([1.0, 2.0], mask=[0, 1]), "masked"),
    ],
)
def test_a_bad_sample_is_refused_and_nothing_is_lost(m, bad, message):
    discrete, u = full_system(m=m).discretize(0.5, "bandlimited"), noise(10, m)
    stream = discrete.stream("steady")
    for row, expected in zip(u, discrete.simulate(u, x0="steady"), strict=True):
        with pytest.raises((ValueError, TypeError), match=message):
            stream.step(bad)
        stream.state[:] = 0
        assert_allclose(stream.step(row), expected, atol=1e-11)


def test_any_number_is_a_sample():
    discrete = full_system(m=1, p=1).discretize(0.5)
    samples = [2, 2.0, np.float32(2), np.int16(2), [2], (2.0,), np.array(2), np.array([2], "f4")]
    outputs = [discrete.stream().step(sample) for sample in samples]
    assert {type(y) for y in outputs} == {float}
    assert len(set(outputs)) == 1


@pytest.mark.parametrize("p", [1, 2])
def test_a_square_is_never_negative(p):
    c = np.array([0.1, 0.7, -0.8])
    stream = LQOSystem(-np.eye(3), np.ones(3), M=[np.outer(c, c)] * p).discretize(0.1).stream()
    assert np.min([stream.step(u) for u in noise(200)]) >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.discretize(0), "dt must be a positive"),
        (lambda s: s.discretize(np.nan), "dt must be a positive"),
        (lambda s: s.discretize("0.1"), "dt must be a positive"),
        (lambda s: s.discretize([0.1, 0.2]), "dt must be a positive"),
        (lambda s: s.discretize(0.1, "zoh"), "hold must be"),
        (lambda s: s.discretize(0.1, band=0.3), "'bandlimited' only"),
        (lambda s: s.discretize(0.1, "bandlimited", band=2500), "over the sample rate"),
        (lambda s: s.replace(A=np.eye(4)).discretize(1e4), "overflows"),
        (lambda s: s.discretize(0.1).simulate(np.ones(5)), r"shape \(nt, 2\)"),
        (lambda s: s.discretize(0.1).simulate(np.ones((0, 2))), "nt >= 1"),
        (lambda s: s.discretize(0.1).stream([1, 2]), "x0 must have shape"),
        (lambda s: s.replace(A=0 * s.A).discretize(0.1).stream("steady"), "never settles"),
        (lambda s: DiscreteLQOSystem(s.A, s.B, s.C, dt=1), r"\(taps, n, m\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(full_system())


@pytest.mark.parametrize(("hold", "method"), [("zero", "zoh"), ("linear", "foh")])
def test_the_standard_form_is_scipys(hold, method):
    system = full_system().replace(M=None)
    ours = exchange.to_scipy(system.discretize(0.3, hold))
    theirs = exchange.to_scipy(system).to_discrete(0.3, method)
    assert ours.dt == 0.3
    for name in "ABCD":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)


@pytest.mark.parametrize("hold", HOLDS)
def test_python_control_gives_the_same_outputs(hold):
    control = pytest.importorskip("control")
    discrete = full_system().replace(input_labels=["a", "b"]).discretize(0.25, hold)
    u, t, linear = noise(30, 2), 0.25 * np.arange(30), exchange.to_control(discrete.replace(M=None))
    assert (linear.dt, linear.input_labels) == (0.25, ["a", "b"])
    expected = discrete.replace(M=None, offset=None).simulate(u)
    assert_allclose(control.forced_response(linear, t, u.T).outputs.T, expected, atol=1e-11)
    whole = control.input_output_response(exchange.to_control_nonlinear(discrete), t, u.T)
    assert_allclose(whole.outputs.T, discrete.simulate(u), atol=1e-11)


def test_pymor_gets_the_sample_time_and_a_mat_file_is_refused(tmp_path):
    discrete = full_system().discretize(0.25)
    with pytest.raises(TypeError, match="Pass the continuous model"):
        exchange.to_mat(discrete, tmp_path / "model.mat")
    pytest.importorskip("pymor")
    assert exchange.to_pymor(discrete.replace(M=None)).sampling_time == 0.25


def test_the_band_limited_fit_sums_its_error_in_chunks(monkeypatch):
    whole = full_system().discretize(0.3, "bandlimited").error
    monkeypatch.setattr("lqoid.system._means._CHUNK_ENTRIES", 40)
    assert full_system().discretize(0.3, "bandlimited").error == pytest.approx(whole, rel=1e-9)
