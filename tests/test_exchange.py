import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import io, linalg, signal, sparse

from lqoid import LQOWarning, exchange
from lqoid.datasets import make_random_system
from lqoid.system import LQOSystem, NoiseModel

SYSTEM = make_random_system(4, 2, 3).replace(
    D=np.arange(6).reshape(3, 2), offset=[1, 2, 3], input_labels=["force", "valve"]
)
LINEAR = SYSTEM.replace(M=None, offset=None)
TIMES = np.linspace(0, 3, 61)
INPUT = np.column_stack([np.sin(TIMES), np.cos(2 * TIMES)])
S = np.array([0.3j, 1 + 2j, 10j])


@pytest.fixture
def control():
    return pytest.importorskip("control")


@pytest.fixture
def iosys():
    return pytest.importorskip("pymor.models.iosys")


@pytest.fixture
def read_mat(tmp_path):
    def read(**variables):
        io.savemat(tmp_path / "model.mat", variables)
        return exchange.from_mat(tmp_path / "model.mat")

    return read


@pytest.mark.parametrize(
    "system",
    [
        SYSTEM.replace(output_labels=["Δp ", 7, "7"], input_units=["µN", ""], hold="zero"),
        make_random_system(3, 3, 3),
        make_random_system(1, 2, 3),
        LQOSystem(-1, 1, M=2, output_labels="y"),
    ],
)
def test_mat_round_trip_is_exact(tmp_path, system):
    exchange.to_mat(system, tmp_path / "model.mat")
    assert_equal(exchange.from_mat(tmp_path / "model.mat").__getstate__(), system.__getstate__())
    assert_array_equal(io.loadmat(tmp_path / "model.mat")["B"], system.B)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize(
    "layout",
    [lambda M: M, lambda M: M.transpose(1, 2, 0), lambda M: sparse.csc_matrix(M.reshape(-1, 9))],
)
def test_layouts_of_m(read_mat, layout, p):
    system = make_random_system(3, 1, p)
    assert_array_equal(read_mat(A=system.A, B=system.B, M=layout(system.M)).M, system.M)


def test_published_conventions(read_mat):
    matrices = {
        "A": sparse.csc_matrix(-np.eye(2)),
        "E": sparse.csc_matrix(2 * np.eye(2)),
        "B": np.array([[200, 0], [0, 2]], np.uint8),
        "Clin": [[1], [2]],
        "Mquad": np.eye(2),
        "D": 0,
        "offset": [],
    }
    for system in (read_mat(**matrices), read_mat(model=matrices, note="text")):
        assert_allclose(system.poles, -0.5)
        assert_array_equal(system.B, [[100, 0], [0, 1]])
        assert_array_equal(system.C, [[1, 2]])
        assert_array_equal(system.M, [np.eye(2)])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": -1, "B": 1, "K": 1}, r"must hold A, B, and C or M.*\['A', 'B', 'K'\]"),
        ({"A": -1, "B": 1, "C": 1, "E": 0}, r"model\.mat.*E must be invertible"),
        ({"A": "text", "B": 1, "C": 1}, "A must hold numbers"),
        ({"A": 0.5, "B": 1, "C": 1, "Ts": 0.1}, "discrete time"),
        ({"A": 0.5, "B": 1, "C": 1, "dt": 0.1}, "discrete time.*'dt'"),
        ({"sys": {"a": 0.5, "b": 1, "c": 1, "ts": -1}}, "discrete time"),
        ({"sys": {"A": 0.5, "B": 1, "C": 1}, "dt": 0.1}, "discrete time"),
        ({"A": -np.eye(2), "B": np.eye(2), "M": np.arange(8).reshape(2, 2, 2)}, "cell array"),
    ],
)
def test_mat_files_without_a_model_are_refused(read_mat, variables, message):
    with pytest.raises(ValueError, match=message):
        read_mat(**variables)


def test_lower_case_names(read_mat):
    fields = {"a": -2, "b": 1, "c": 3, "d": 4, "Ts": 0}
    for system in (read_mat(**fields), read_mat(sys=fields, a=7, dt=0.1)):
        assert_allclose(system.H1(S).ravel(), 3 / (S + 2) + 4)


def test_unreadable_mat_files_are_refused(tmp_path):
    path = tmp_path / "model.mat"
    exchange.to_mat(SYSTEM, path)
    content = path.read_bytes()
    for damaged in (b"", b"time,u,y\n" * 40, content[:200]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"model\.mat.*damaged"):
            exchange.from_mat(path)
    path.write_bytes(content[:124] + b"\x00\x02IM")
    with pytest.raises(ValueError, match=r"7\.3"):
        exchange.from_mat(path)


def test_scipy_state_space():
    model = exchange.to_scipy(LINEAR)
    assert_allclose(signal.lsim(model, INPUT, TIMES)[1], LINEAR.simulate(INPUT, TIMES), atol=1e-11)
    assert_allclose(exchange.from_scipy(model).H1(S), SYSTEM.H1(S))


def test_scipy_transfer_functions():
    two_outputs = exchange.from_scipy(signal.lti([[2, 0, 1], [0, 1, 3]], [2, 3, 4]))
    expected = np.array([2 * S**2 + 1, S + 3]) / (2 * S**2 + 3 * S + 4)
    assert two_outputs.n_states == 2
    assert_allclose(two_outputs.H1(S)[:, :, 0].T, expected)


@pytest.mark.parametrize("cutoff", [1e-6, 1, 1e9])
def test_scipy_filters_at_any_scale(cutoff):
    system = exchange.from_scipy(signal.lti(*signal.butter(6, cutoff, analog=True, output="zpk")))
    omega = np.array([0.1, 1, 3])
    assert_allclose(abs(system.H1(1j * omega * cutoff).ravel()), (1 + omega**12) ** -0.5)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("band", ["bandpass", "bandstop"])
@pytest.mark.parametrize(
    "design", [{"ftype": "cheby1", "rp": 1}, {"ftype": "ellip", "rp": 1, "rs": 60}]
)
def test_narrow_filters_keep_their_poles(design, band, scale):
    edges, omega = scale * np.array([990, 1010]), scale * np.linspace(950, 1050, 200)
    roots = signal.iirfilter(8, edges, btype=band, analog=True, output="zpk", **design)
    system = exchange.from_scipy(signal.lti(*roots))
    assert_allclose(np.sort(system.poles.real), np.sort(roots[1].real), rtol=1e-6)
    assert_allclose(system.H1(1j * omega).ravel(), signal.freqs_zpk(*roots, omega)[1], atol=1e-8)


ROOTS = st.lists(st.tuples(st.integers(-3, 1), st.integers(0, 3)), max_size=4).map(
    lambda pairs: [r for x, y in pairs for r in ([x + 1j * y, x - 1j * y] if y else [x])]
)


@given(ROOTS, ROOTS.filter(len))
def test_any_zeros_and_poles(first, second):
    zeros, poles = sorted([first, second], key=len)
    s = np.array([0.5 + 0.5j, 2 + 7j])
    expected = -3 * np.prod(s[:, None] - zeros, axis=1) / np.prod(s[:, None] - poles, axis=1)
    system = exchange.from_scipy(signal.lti(zeros, poles, -3))
    assert system.n_states == len(poles)
    assert_allclose(system.H1(s).ravel(), expected, rtol=1e-8)


def test_zeros_of_several_outputs():
    system = exchange.from_scipy(signal.ZerosPolesGain([[-1], [-2]], [-3, -4], [5, 6]))
    assert_allclose(system.H1(S)[:, :, 0].T, [5 * (S + 1), 6 * (S + 2)] / ((S + 3) * (S + 4)))


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (signal.lti([1, 2], [-1], 1), ValueError, "proper"),
        (signal.lti([], [], 1), ValueError, "static gain"),
        (signal.lti([], [-1 + 1j], 1), ValueError, "conjugate pairs"),
        (signal.dlti([1], [1, 0.5], dt=0.1), ValueError, r"discrete time \(sampling time 0.1"),
        (signal.dlti([1], [1, 0.5]), ValueError, "discrete time"),
        (signal.lti([1, 0, 0], [1, 1]), ValueError, "proper"),
        (signal.lti([2], [1]), ValueError, "static gain"),
        (SYSTEM, TypeError, "got LQOSystem"),
    ],
)
def test_scipy_refusals(model, error, message):
    with pytest.raises(error, match=message):
        exchange.from_scipy(model)


def test_only_systems_are_exported():
    with pytest.raises(TypeError, match="must be an LQOSystem, got dict"):
        exchange.to_scipy({})


def test_control_state_space(control):
    model = exchange.to_control(LINEAR)
    response = control.forced_response(model, TIMES, INPUT.T)
    assert_allclose(response.outputs.T, LINEAR.simulate(INPUT, TIMES), atol=1e-11)
    assert_equal(exchange.from_control(model).__getstate__(), LINEAR.__getstate__())
    assert exchange.to_control(LINEAR.replace(input_labels=["a.1", 2])).input_labels == ["a_1", "2"]
    with pytest.raises(ValueError, match="twice"):
        exchange.to_control(LINEAR.replace(input_labels=["2", 2]))


def test_control_transfer_matrix(control):
    model = control.tf(
        [[[1], [2, 1]], [[0], [3]], [[1, 0], [4]]],
        [[[1, 1], [1, 3]], [[1], [1, 1, 5]], [[1, 1], [2]]],
    )
    assert_allclose(exchange.from_control(model).H1(S), model(S).transpose(2, 0, 1), atol=1e-14)


def test_control_nonlinear_system_has_the_whole_output(control):
    response = control.input_output_response(
        exchange.to_control_nonlinear(SYSTEM),
        TIMES,
        INPUT.T,
        np.ones(4),
        solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-12},
    )
    assert_allclose(response.outputs.T, SYSTEM.simulate(INPUT, TIMES, x0=np.ones(4)), atol=1e-6)


def test_control_refusals(control):
    with pytest.raises(ValueError, match="discrete time"):
        exchange.from_control(control.ss(0.5, 1, 1, 0, dt=True))
    with pytest.raises(TypeError, match="got NonlinearIOSystem"):
        exchange.from_control(exchange.to_control_nonlinear(SYSTEM))


@pytest.mark.parametrize("library", ["scipy", "control", "pymor"])
def test_an_export_says_that_it_drops_a_square(library):
    pytest.importorskip(library)
    for model in (SYSTEM, SYSTEM.discretize(0.1)):
        with pytest.warns(LQOWarning, match=r"linearize.*\[square-dropped\]"):
            exported = getattr(exchange, f"to_{library}")(model)
        assert_array_equal(getattr(exported.C, "matrix", exported.C), SYSTEM.C)


def test_a_linearisation_has_the_slope_and_the_output_of_the_operating_point():
    system, u0, size = SYSTEM.replace(delay=[0.12, 0]), np.array([2.0, -1.0]), 1e-3
    change, linear = size * (INPUT - INPUT[0]), system.linearize(u0)
    up, down = (system.simulate(u0 + x, TIMES, x0="steady") for x in (change, -change))
    assert_allclose(linear.offset, up[0])
    assert_allclose(linear.simulate(change, TIMES) - linear.offset, (up - down) / 2, atol=1e-11)
    assert not linear.M.any()
    integrator = LQOSystem(0, 1, 3, 1)
    assert integrator.linearize(0).C == 3
    with pytest.raises(ValueError, match="pole at 0"):
        integrator.linearize(1)


@pytest.mark.parametrize("lags", [0, 2])
def test_the_innovations_form_is_the_kalman_predictor(control, lags):
    rng = np.random.default_rng(0)
    noise = NoiseModel(0.1, 0.2 * rng.standard_normal((lags, 3, 3)), np.eye(3) + 0.5)
    linear = SYSTEM.replace(delay=[0.25, 0], hold="zero", noise=noise).linearize([1, 2])
    plant, K, R = exchange.to_control_innovations(linear)
    assert (plant.dt, plant.input_labels) == (0.1, ["force", "valve"])
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    P = linalg.solve_discrete_are(A.T, C.T, K @ R @ K.T, R, s=K @ R)
    assert_allclose((A @ P @ C.T + K @ R) @ np.linalg.inv(C @ P @ C.T + R), K, atol=1e-7)
    stream, z = linear.predictor().stream(), np.zeros(len(A))
    for u, y in zip(INPUT, rng.standard_normal((len(INPUT), 3)), strict=True):
        forecast = C @ z + D @ u + linear.offset
        assert_allclose(stream.step(u), forecast, atol=1e-11)
        stream.update(y)
        z = A @ z + B @ u + K @ (y - forecast)
    poles = control.dlqr(plant, C.T @ C, np.eye(2))[2]
    assert np.abs(poles).max() < 1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LINEAR, "Fit records"),
        (LINEAR.discretize(1), "no model of its noise"),
        (LQOSystem(-1, 1, M=1, noise=NoiseModel(1, [], 1)), "linearize"),
        (LQOSystem(0, 1, 1, noise=NoiseModel(1, [], 1)), "not stable"),
    ],
)
def test_what_has_no_innovations_form(control, model, message):
    with pytest.raises(ValueError, match=message):
        exchange.to_control_innovations(model)


def test_pymor_agrees(iosys):
    model = exchange.to_pymor(LINEAR)
    assert_allclose([model.transfer_function.eval_tf(s) for s in S], SYSTEM.H1(S))
    assert_allclose(model.hsv(), LINEAR.hankel_singular_values())
    assert_allclose(exchange.from_pymor(model).H1(S), SYSTEM.H1(S))


def test_pymor_descriptor_and_second_order_models(iosys):
    A, E = sparse.csc_matrix(SYSTEM.A), sparse.diags([1.0, 2, 3, 4], format="csc")
    B, C = SYSTEM.B.copy(), SYSTEM.C.copy()
    for model in (
        iosys.LTIModel.from_matrices(A, B, C, E=E),
        iosys.SecondOrderModel.from_matrices(E, 0.1 * E, A.T @ A, B, C),
    ):
        expected = [model.transfer_function.eval_tf(s) for s in S]
        assert_allclose(exchange.from_pymor(model).H1(S), expected)


def test_pymor_refusals(iosys):
    from pymor.parameters.functionals import ProjectionParameterFunctional

    model = exchange.to_pymor(LINEAR)
    with pytest.raises(ValueError, match="discrete time"):
        exchange.from_pymor(model.with_(sampling_time=0.1))
    with pytest.raises(ValueError, match=r"no parameters.*'mass'"):
        exchange.from_pymor(model.with_(A=model.A * ProjectionParameterFunctional("mass")))
    with pytest.raises(TypeError, match="got LQOSystem"):
        exchange.from_pymor(SYSTEM)
