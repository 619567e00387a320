"""A fit to kernels states its own error, on any grid, and keeps no mode that the samples lack."""

import numpy as np
import pytest
from scipy import linalg
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOWarning, QuadBTEstimator
from lqoid.datasets import add_noise, load_benchmark, make_random_system

quiet = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
T, OMEGA = np.linspace(0, 12, 60), np.logspace(-1.5, 1.5, 50)


def true_error(system, model, domain):
    """The relative RMS error between the samples, of the worst kernel; there is one output."""
    t, s = (T[1:] + T[:-1]) / 2, 1j * np.sqrt(OMEGA[1:] * OMEGA[:-1])
    kernels = {
        "time": (lambda x: x.h1(t), lambda x: x.h2(t, t)),
        "frequency": (lambda x: x.H1(s), lambda x: x.H2(s, np.r_[s, -s])),
    }[domain]
    sizes = [np.linalg.norm(kernel(system)) for kernel in kernels]
    return max(
        np.linalg.norm(f(model.rom_) - f(system)) / x
        for f, x in zip(kernels, sizes, strict=True)
        if x
    )


def sampled(system, domain):
    if domain == "time":
        return lqoid.sample_time(system, T, False, sums=False)
    return lqoid.sample_frequency(system, OMEGA)


@quiet
@pytest.mark.parametrize("domain", ["time", "frequency"])
@pytest.mark.parametrize(
    ("settings", "slack"), [({}, 1.6), ({"r": 2}, 1.15), ({"r": 4, "refine": None}, 3)]
)
def test_it_is_the_true_error_on_average(small, domain, settings, slack):
    errors = []
    for seed in range(8):
        data = add_noise(sampled(small, domain), 0.01, kind="absolute", random_state=seed)
        model = QuadBTEstimator(**settings).fit(data)
        errors.append((model.expected_error_, true_error(small, model, domain)))
    expected, true = np.linalg.norm(errors, axis=0)
    assert 1 / slack < expected / true < slack


@quiet
@pytest.mark.parametrize("r", [None, 2])
def test_that_of_factors_is_the_error_of_their_squares(r):
    z, errors = make_random_system(4, 1, 3, random_state=2).replace(M=None), []
    system = lqoid.LQOSystem(z.A, z.B, M=z.C.T @ z.C / 3)
    for seed in range(8):
        data = add_noise(sampled(z, "frequency"), 0.01, random_state=seed)
        model = make_pipeline(lqoid.QuadraticOutput(), QuadBTEstimator(r)).fit(data)[-1]
        errors.append((model.expected_error_, true_error(system, model, "frequency")))
    expected, true = np.linalg.norm(errors, axis=0)
    assert 1 / 1.5 < expected / true < 1.5


def test_it_does_not_depend_on_the_units(mimo):
    data = add_noise(lqoid.sample_frequency(mimo, OMEGA[::2]), 0.01, random_state=0)
    inputs, outputs = np.array([1, 1e5]), np.array([1e-4, 1, 1e3])[:, None]
    other = data.assign(h1=data["h1"] * outputs * inputs)
    other["h2"] = data["h2"] * outputs[:, None] * np.outer(inputs, inputs)
    first, second = (QuadBTEstimator().fit(each) for each in (data, other))
    assert first.r_ == second.r_ == 6
    assert first.expected_error_ == pytest.approx(second.expected_error_, rel=0.5)


def test_a_good_model_of_very_noisy_samples_gets_no_warning(small):
    data = lqoid.sample_frequency(small.replace(M=None), np.logspace(-1.5, 1.5, 3000))
    model = QuadBTEstimator(n_nodes=50).fit(add_noise(data, 0.15, kind="absolute", random_state=0))
    assert model.noise_level_ > 0.1 > 0.02 > model.expected_error_
    assert f"expected error: {100 * model.expected_error_:.2g}%" in model.summary()


def test_few_noisy_samples_leave_a_model_unresolved(small):
    data = lqoid.sample_frequency(small.replace(M=None), OMEGA[::2])
    with pytest.warns(LQOWarning, match=r"uncertain.*\[unresolved\]"):
        QuadBTEstimator().fit(add_noise(data, 0.15, kind="absolute", random_state=0))


def test_the_norm_is_not_one_that_the_noise_fills(outside_file):
    system = load_benchmark(outside_file("heat-cont.mat"), M="tridiagonal")
    clean = lqoid.sample_frequency(system, np.logspace(-2, 4, 120))
    data = add_noise(clean, 1e-3, kind="absolute", random_state=0)
    assert QuadBTEstimator().fit(data).score(data) > 0.999


def chain(n, seed):
    rng, eye = np.random.default_rng(seed), np.eye(n)
    mass, k = rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, n + 1)
    stiffness = np.diag(k[:-1] + k[1:]) - np.diag(k[1:-1], 1) - np.diag(k[1:-1], -1)
    M = linalg.block_diag(stiffness, np.diag(1 / mass)) / 2
    return lqoid.LQOSystem(
        np.block([[0 * eye, eye], [-eye, -0.1 * eye]]) @ (2 * M), np.eye(2 * n)[n], M=M
    )


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("grid", ["logarithmic", "gauss", "jittered"])
def test_an_uneven_grid_buys_no_modes(distance, grid, noise):
    system, rng = chain(5, 0), np.random.default_rng(0)
    t = {
        "logarithmic": np.geomspace(0.03, 100, 80),
        "gauss": 40 + 40 * np.polynomial.legendre.leggauss(100)[0],
        "jittered": 0.8 * (np.arange(100) + rng.uniform(0, 0.6, 100)),
    }[grid]
    data = add_noise(
        lqoid.from_time_kernels(t, h2=system.h2(t, t)), noise, kind="absolute", random_state=0
    )
    model = QuadBTEstimator().fit(data)
    assert model.r_ <= 10
    assert distance(system, model) < 1e-7 + 3 * noise
    true = system.hankel_singular_values()[:4]
    np.testing.assert_allclose(model.hankel_singular_values_[:4], true, 1e-6 + 5 * noise)


def test_the_default_is_no_worse_than_30_states_on_the_space_station(iss, distance):
    data = lqoid.sample_time(iss, np.logspace(-1, 2, 100))
    default, given = (distance(iss, QuadBTEstimator(r).fit(data)) for r in (None, 30))
    assert default <= given < 4e-4


def test_few_solves_give_no_more_states_than_there_are():
    rng = np.random.default_rng(79)
    modes, gains = np.sort(rng.uniform(1, 30, 24)), rng.standard_normal((6, 24))
    matrices = np.eye(24), np.diag(0.04 * modes), np.diag(modes**2), np.ones(24)
    data = lqoid.sample_adaptively(lqoid.SparseSystem.second_order(*matrices, C=gains), (0.5, 25))
    model, s = QuadBTEstimator().fit(data), 1j * np.linspace(0.5, 25, 2000)[:, None]
    assert model.r_ <= 48
    true = 1 / (modes**2 + s**2 + 0.04 * modes * s) @ gains.T
    errors = np.linalg.norm(model.rom_.H1(s[:, 0])[..., 0] - true, axis=1)
    assert np.max(errors / np.linalg.norm(true, axis=1)) < 2e-3


def test_a_dropout_in_the_first_line_buys_no_pole():
    f, rng = np.linspace(10, 2450, 49), np.random.default_rng(0)
    h = -1.7 / (1 + 1j * f / 430) * (1 + 0.02 * rng.standard_normal(49)) * np.r_[1e-38, np.ones(48)]
    model = QuadBTEstimator().fit(lqoid.from_transfer_functions(f, h))
    assert (model.r_, model.bad_samples_["point"].tolist()) == (1, [10])


def near_diagonal(system, width):
    t = np.linspace(0, 30, 100)
    is_seen = abs(np.subtract.outer(range(100), range(100))) <= width
    h2 = np.where(is_seen[:, :, None, None, None], system.h2(t, t), np.nan)
    return lqoid.from_time_kernels(t, system.h1(t), h2)


@pytest.mark.parametrize("refine", ["auto", None])
@pytest.mark.parametrize(("width", "n_inputs"), [(0, 1), (2, 1), (0, 2)])
def test_h1_gives_the_poles_of_an_h2_near_its_diagonal(distance, width, n_inputs, refine):
    rng = np.random.default_rng(0)
    A = linalg.block_diag([[-0.15, 0.9], [-0.9, -0.15]], [[-0.2, 1.9], [-1.9, -0.2]])
    system = lqoid.LQOSystem(
        A, rng.standard_normal((4, n_inputs)), np.ones(4), rng.standard_normal((4, 4))
    )
    data = near_diagonal(system, width)
    assert distance(system, QuadBTEstimator(refine=refine).fit(data)) < 1e-6
    if refine:
        model = QuadBTEstimator().fit(add_noise(data, 1e-3, kind="absolute", random_state=0))
        assert distance(system, model) < 3 * model.expected_error_ < 0.03
        assert (
            0
            < model.predict(np.ones((50, n_inputs)), np.arange(50), hold="zero", return_std=True)[
                1
            ].max()
            < 0.5
        )


def test_a_diagonal_that_leaves_m_open_warns():
    # The rates 1 + 3 and 2 + 2 are equal, so the diagonal cannot tell two entries of M apart.
    M = np.array([[1, 0, 2], [0, -4, 0], [2, 0, 1]])
    system = lqoid.LQOSystem(-np.diag([0.2, 0.4, 0.6]), np.ones(3), [1, -2, 2], M)
    with pytest.warns(LQOWarning, match=r"\[sparse-h2\]"):
        QuadBTEstimator().fit(near_diagonal(system, 0))
