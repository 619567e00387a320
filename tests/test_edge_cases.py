"""Inputs that break tools of this kind."""

import pickle

import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone

import lqoid
from lqoid import LQOSystem, LQOWarning, QuadBTEstimator
from lqoid.datasets import add_noise, make_random_system

OMEGA = np.logspace(-2, 2, 40)
BOTH = pytest.mark.parametrize("refine", [None, "auto"])


def tabulate(system, omega, scale=1.0, units="rad/s"):
    """Sample at exactly these frequencies, in this order."""
    signed = np.concatenate([omega, -omega])
    h1, h2 = system.H1(1j * omega), system.H2(1j * omega, 1j * signed)
    return lqoid.from_transfer_functions(omega / scale, h1, h2, omega2=signed / scale, units=units)


def same_poles(model, poles, rtol=1e-7):
    np.testing.assert_allclose(np.sort_complex(model.rom_.poles), np.sort_complex(poles), rtol=rtol)


@BOTH
@pytest.mark.parametrize(
    "omega",
    [
        np.random.default_rng(0).permutation(OMEGA),
        OMEGA[::-1],
        np.append(OMEGA, OMEGA[5:20]),
        np.append(OMEGA, np.nextafter(OMEGA, np.inf)),
        np.append(OMEGA, OMEGA[20] * (1 + 1e-7)),
        np.array([float(f"{w:.3g}") for w in OMEGA]),
        np.append(OMEGA, 0),
        np.append(OMEGA, -OMEGA),
    ],
    ids=["shuffled", "descending", "repeated", "ulp", "close", "rounded", "zero", "both signs"],
)
def test_untidy_frequencies_give_the_clean_model(small, distance, omega, refine):
    model = QuadBTEstimator(refine=refine).fit(tabulate(small, omega))
    assert model.r_ == 4
    assert distance(small, model) < 1e-10


def test_repeats_are_averaged(small, distance):
    h1 = small.H1(1j * OMEGA)
    data = lqoid.from_transfer_functions(np.tile(OMEGA, 2), np.concatenate([1.1 * h1, 0.9 * h1]))
    assert distance(small.replace(M=None), QuadBTEstimator().fit(data)) < 1e-10


@BOTH
def test_hertz_by_unit_or_by_name(small, refine):
    same_poles(
        QuadBTEstimator(refine=refine).fit(tabulate(small, OMEGA, 2e3 * np.pi, "kHz")), small.poles
    )
    data = tabulate(small, OMEGA, 2 * np.pi, "Hz").drop_attrs()
    named = data.rename(omega="freq", omega1="freq1", omega2="freq2", h1="H1", h2="H2")
    same_poles(QuadBTEstimator(refine=refine).fit(named), small.poles)


@BOTH
@pytest.mark.parametrize("speed", [1e9, 1e-6])
@pytest.mark.parametrize("domain", ["frequency", "table", "grid"])
def test_time_scale_only_scales_the_poles(small, speed, domain, refine):
    scaled = small.replace(A=speed * small.A, B=speed * small.B)
    data = {
        "frequency": lambda: lqoid.sample_frequency(scaled, speed * OMEGA),
        "table": lambda: lqoid.sample_time(scaled, np.logspace(-2, 1.5, 30) / speed),
        "grid": lambda: lqoid.sample_time(scaled, np.arange(300) * 0.1 / speed, False, sums=False),
    }[domain]()
    same_poles(QuadBTEstimator(refine=refine).fit(data), speed * small.poles, 1e-6)


@pytest.mark.parametrize("gain", [1e-30, 1e30])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_gain_does_not_matter(small, distance, gain, noise):
    scaled = small.replace(C=gain * small.C, M=gain * small.M)
    data = add_noise(lqoid.sample_frequency(scaled, OMEGA), noise, random_state=0)
    model = QuadBTEstimator().fit(data)
    assert model.r_ == 4
    assert distance(scaled, model) < 1e-10 + 2 * noise


@BOTH
def test_the_noise_floor_follows_the_dtype(small, distance, refine):
    data = lqoid.sample_frequency(small, OMEGA).astype(np.complex64)
    model = QuadBTEstimator(tol=0, refine=refine).fit(data)
    assert model.r_ == 4
    assert distance(small, model) < 1e-5
    t = np.arange(300, dtype=np.float32) * np.float32(0.1)
    h1 = small.h1(np.arange(300) * 0.1).astype(np.float32)
    assert QuadBTEstimator(refine=refine).fit(lqoid.from_time_kernels(t, h1)).r_ == 4


def test_integer_samples():
    t = np.arange(40)
    model = QuadBTEstimator().fit(lqoid.from_time_kernels(t, 2 ** (39 - t)))
    same_poles(model, [-np.log(2)])


@pytest.mark.parametrize(("p", "m"), [(1, 3), (3, 1), (2, 3)])
def test_transposed_dimensions(distance, p, m):
    system = make_random_system(4, m, p, random_state=1)
    for data in (lqoid.sample_frequency(system, OMEGA), lqoid.sample_time(system, OMEGA[::3])):
        flipped = data.map(lambda variable: variable.T)
        for form in (flipped.assign_coords(data.coords), data.squeeze()):
            assert distance(system, QuadBTEstimator().fit(form)) < 1e-9


@pytest.mark.parametrize("pole", [-1 + 2j, -1 + 0.02j])
def test_a_complex_system_is_refused(pole):
    omega = np.append(OMEGA, -OMEGA)
    with pytest.raises(ValueError, match=r"'h1' is not conjugate-symmetric"):
        QuadBTEstimator().fit(
            xr.Dataset({"h1": ("omega", 1 / (1j * omega - pole))}, {"omega": omega})
        )


def test_noise_is_no_sign_of_a_complex_system(small, distance):
    data = add_noise(tabulate(small, np.append(OMEGA, -OMEGA)), 0.03, random_state=0)
    assert distance(small, QuadBTEstimator(r=4).fit(data)) < 0.03


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(
    ("refine", "noise"), [(None, 0), ("auto", 0), ("balance", 0), ("auto", 1e-3)]
)
def test_feedthrough_is_no_pole(small, refine, noise, linear):
    system = small.replace(D=0.5, M=None if linear else small.M)
    data = add_noise(lqoid.sample_frequency(system, OMEGA), noise, random_state=0)
    model = QuadBTEstimator(refine=refine).fit(data)
    assert model.rom_.D.item() == pytest.approx(0.5, abs=1e-10 + noise)
    same_poles(model, small.poles, 1e-7 + 20 * noise)


@pytest.mark.parametrize("noise", [0, 1e-3, 1e-2])
def test_no_feedthrough_is_invented(small, noise):
    for seed in range(3):
        data = add_noise(lqoid.sample_frequency(small, OMEGA), noise, random_state=seed)
        assert not QuadBTEstimator().fit(data).rom_.D.any()


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_double_pole(noise):
    system = LQOSystem([[-1, 1], [0, -1]], [0, 1], [1, 0], np.eye(2))
    t = np.linspace(0, 10, 101)
    first, second = 1 - (1 + t) * np.exp(-t), 1 - np.exp(-t)
    for data in (
        lqoid.sample_frequency(system, OMEGA),
        lqoid.sample_time(system, t, False, sums=False),
    ):
        model = QuadBTEstimator().fit(add_noise(data, noise, random_state=0))
        assert model.r_ == 2
        y = model.predict(np.ones(101), t)
        np.testing.assert_allclose(y, first + first**2 + second**2, atol=1e-9 + 3 * noise)


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@BOTH
def test_every_order_is_stable_under_noise(small, refine):
    data = add_noise(lqoid.sample_frequency(small, OMEGA), 1e-3, random_state=0)
    for r in range(1, 21):
        model = QuadBTEstimator(r=r, refine=refine).fit(data)
        assert model.rom_.is_stable
        assert np.isfinite(model.score(data))


@pytest.mark.parametrize("refine", [None, "balance", "h2", "lsq", "auto"])
def test_order_above_the_rank_is_capped(small, distance, refine):
    with pytest.warns(LQOWarning, match="r=12 is capped at 4"):
        model = QuadBTEstimator(r=12, refine=refine).fit(lqoid.sample_frequency(small, OMEGA))
    assert (model.r, model.r_) == (12, 4)
    assert distance(small, model) < 1e-10


@BOTH
def test_unreachable_tol_gives_the_numerical_rank(small, refine):
    assert (
        QuadBTEstimator(tol=1e-40, refine=refine).fit(lqoid.sample_frequency(small, OMEGA)).r_ == 4
    )


def test_unusable_samples_are_named(small):
    data = lqoid.sample_frequency(small, OMEGA)
    with pytest.raises(ValueError, match="'h1' and 'h2' are all zero"):
        QuadBTEstimator().fit(data * 0)
    with pytest.raises(ValueError, match="'h2' holds an infinite value"):
        QuadBTEstimator().fit(data.assign(h2=data["h2"].where(data["omega1"] != OMEGA[3], np.inf)))
    with pytest.raises(ValueError, match="'h1' show no dynamics"):
        QuadBTEstimator().fit(lqoid.from_transfer_functions(OMEGA, np.ones(40)))
    for few in (
        lqoid.sample_frequency(small, [1.0]),
        lqoid.sample_frequency(small, [1.0, 2.0]),
        lqoid.sample_time(small, [1.0]),
        lqoid.sample_time(small, [0.0, 1.0], False, sums=False),
    ):
        with pytest.raises(ValueError, match=r"Too few nodes.*'h1' and 'h2'"):
            QuadBTEstimator().fit(few)


@pytest.mark.filterwarnings("ignore:The horizon misses")
@BOTH
@pytest.mark.parametrize(
    ("start", "dt"), [(0, 0.1), (0, 0.01), (0.1, 0.1), (0.05, 0.1), (0.5, 0.1)]
)
def test_gain_is_free_of_the_sample_time(small, start, dt, refine):
    t = np.arange(start, 30, dt)
    model = QuadBTEstimator(refine=refine).fit(lqoid.from_time_kernels(t, small.h1(t)))
    assert model.rom_.H1([0]).item() == pytest.approx(1.55, rel=1e-7)


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@pytest.mark.parametrize(
    "option",
    [
        {"r": np.int64(3)},
        {"tol": np.float32(1e-3)},
        {"n_nodes": np.int64(10)},
        {"n_nodes": (np.int64(8), 12)},
        {"quadrature": "gauss-legendre"},
        *({"refine": refine} for refine in (None, "balance", "h2", "lsq")),
        *({"solver": solver} for solver in ("dense", "structured", "randomized")),
        {"stabilize": np.False_},
        {"feedthrough": False},
        {"feedthrough": np.zeros((1, 1))},
        {"n_directions": np.int64(1)},
        {"random_state": np.random.RandomState(1)},
        {"verbose": 1},
        {"weighting": "relative"},
        {"input_scale": np.float32(3)},
    ],
    ids=lambda option: next(iter(option)),
)
def test_every_option_clones_and_pickles(small, option):
    data = lqoid.sample_frequency(small, OMEGA)
    model = clone(QuadBTEstimator(**option)).fit(data)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.score(data) == model.score(data) > 0.9
    assert copy.with_order(2).score(data) == model.with_order(2).score(data)
