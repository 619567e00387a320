import numpy as np
import pytest
from scipy import linalg

import lqoid
from lqoid import QuadBTEstimator
from lqoid.datasets import add_noise, make_random_system
from lqoid.quadbt import _solvers

pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")

SYSTEM = make_random_system(10, 2, 2, random_state=3)
OMEGA = np.logspace(-1.5, 1.5, 36)
LAYOUTS = {
    "loewner": lambda: lqoid.sample_frequency(SYSTEM, np.append(0, OMEGA)),
    "hermite": lambda: lqoid.sample_frequency(SYSTEM, np.append(0, OMEGA[::2]), True),
    "table": lambda: lqoid.sample_time(SYSTEM, np.logspace(-2, 1.3, 30)),
    "grid": lambda: lqoid.sample_time(SYSTEM, 0.2 * np.arange(64), False, sums=False),
    "grid with slopes": lambda: lqoid.sample_time(SYSTEM, 0.2 * np.arange(64), sums=False),
}


def plain(data, **options):
    return QuadBTEstimator(r=6, refine=None, stabilize=False, **options).fit(data)


def gap(first, second):
    s = 1j * OMEGA
    pairs = [(m.rom_.H1(s), m.rom_.H2(s, s)) for m in (first, second)]
    return max(np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in zip(*pairs, strict=True))


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_dense_is_balanced_truncation_with_quadrature_gramians(domain):
    A, B, C, M = SYSTEM.A, SYSTEM.B, SYSTEM.C, SYSTEM.M
    p, q = OMEGA[::2], 1.3 * OMEGA[::3]
    weights = {"weights": np.sqrt(p), "weights_q": q}
    if domain == "time":
        data = lqoid.sample_time(SYSTEM, p, nodes_q=q, **weights)
    else:
        data = lqoid.sample_frequency(SYSTEM, p, nodes_q=q, **weights)

    def gramian(A, source, nodes, weights):
        if domain == "time":
            flows = [linalg.expm(A * t) for t in nodes]
        else:
            flows = [np.linalg.inv(1j * w * np.eye(10) - A) / np.sqrt(np.pi) for w in nodes]
        return sum(w * F @ source @ F.conj().T for w, F in zip(weights, flows, strict=True)).real

    P = gramian(A, B @ B.T, p, weights["weights"])
    Q = gramian(A.T, C.T @ C + (M @ P @ M).sum(axis=0), q, weights["weights_q"])
    squares, left, right = linalg.eig(P @ Q, left=True)
    order = np.argsort(-squares.real)[:6]
    V, W = right[:, order].real, left[:, order].real
    model = plain(data, solver="dense")
    np.testing.assert_allclose(model.singular_values_[:6] ** 2, squares[order].real, rtol=1e-8)
    expected = linalg.eigvals(W.T @ A @ V, W.T @ V)
    np.testing.assert_allclose(np.poly(model.rom_.poles), np.poly(expected), rtol=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("route", ["streamed", "core", "gram", "randomized"])
def test_fast_solvers_agree_with_dense(monkeypatch, route, layout, noise):
    # Lower limits send a small problem down the routes of a large one.
    if route in ("core", "gram"):
        monkeypatch.setattr(_solvers, "_SMALL_WORK", 0)
    if route == "gram":
        monkeypatch.setattr(_solvers, "compress", lambda *_: None)
    data = add_noise(LAYOUTS[layout](), noise, random_state=0)
    dense = plain(data, solver="dense")
    fast = plain(data, solver="randomized" if route == "randomized" else "structured")
    tolerance = 1e-3 if noise and route == "randomized" else 1e-8
    np.testing.assert_allclose(fast.singular_values_[:6], dense.singular_values_[:6], tolerance)
    assert gap(dense, fast) < 10 * tolerance


@pytest.mark.parametrize("layout", ["table", "grid"])
def test_large_noisy_tables_keep_only_their_signal_rows(monkeypatch, layout):
    monkeypatch.setattr(_solvers, "_SMALL_WORK", 0)
    monkeypatch.setattr(_solvers, "_GRAM_WORK", 0)
    monkeypatch.setattr(_solvers, "compress", lambda *_: None)
    data = add_noise(LAYOUTS[layout](), 1e-3, random_state=0)
    assert gap(plain(data, solver="dense"), plain(data)) < 1e-3


@pytest.mark.parametrize("solver", ["auto", "dense", "randomized"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_direction_recovers_every_channel(distance, layout, solver):
    model = QuadBTEstimator(refine=None, n_directions=1, solver=solver).fit(LAYOUTS[layout]())
    assert distance(SYSTEM, model) < 1e-7
    full = QuadBTEstimator(refine=None).fit(LAYOUTS[layout]())
    assert model.singular_values_[0] == pytest.approx(full.singular_values_[0], rel=0.5)


def test_a_long_impulse_response_goes_through_the_fft(small, distance):
    t = 0.002 * np.arange(20_000)
    data = lqoid.from_time_kernels(t, small.h1(t))
    model = QuadBTEstimator(r=4).fit(data)
    assert min(model.n_nodes_) > 9000
    assert distance(small.replace(M=None), model) < 1e-8


def test_dense_refuses_what_cannot_fit_in_memory():
    t = np.arange(2e6)
    data = lqoid.from_time_kernels(t, np.exp(-t / 1e5))
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*solver='auto'"):
        QuadBTEstimator(solver="dense").fit(data)


@pytest.mark.parametrize(
    ("domain", "n", "expected"),
    [
        ("time", 100, 0.1118878), ("time", 200, 0.07338147), ("time", 400, 0.02932709),
        ("frequency", 100, 0.04028186), ("frequency", 200, 0.03036219),
        ("frequency", 400, 0.02312961), ("frequency", 800, 0.02298567),
    ],
)  # fmt: skip
def test_reference_errors_on_the_space_station(iss, domain, n, expected):
    if domain == "time":
        data = lqoid.sample_time(iss, np.logspace(-1, 2, n))
    else:
        data = lqoid.sample_frequency(iss, np.logspace(-1, 2, 2 * n))
    model = QuadBTEstimator(r=30, refine=None).fit(data)
    assert (iss - model.rom_).h2_norm() == pytest.approx(expected, rel=1e-5)
