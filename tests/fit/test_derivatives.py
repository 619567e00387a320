"""Derivatives are data: they steer the fit, have a noise of their own, and can be found wrong."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOWarning, QuadBTEstimator
from lqoid.datasets import add_noise, make_random_system

LAYOUTS = {
    "frequency": lambda x: lqoid.sample_frequency(x, np.logspace(-1.5, 1.5, 40), derivatives=True),
    "time": lambda x: lqoid.sample_time(x, 0.2 * np.arange(60), sums=False),
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS)


def with_noise(data, **levels):
    for number, (name, level) in enumerate(levels.items()):
        noisy = add_noise(data, level, kind="absolute", random_state=number)
        data = data.assign({name: noisy[name]})
    return data


def test_they_tell_a_mode_from_its_alias():
    system, t = lqoid.LQOSystem([[-0.1, 5], [-5, -0.1]], [0, 1], [1, 0]), np.arange(40.0)
    data = add_noise(
        lqoid.sample_time(system, t, sums=False), 1e-3, kind="absolute", random_state=0
    )
    np.testing.assert_allclose(
        np.sort(QuadBTEstimator().fit(data).rom_.poles), [-0.1 - 5j, -0.1 + 5j], 1e-4
    )


@pytest.mark.parametrize("seed", [4, 11, 13])
def test_they_tell_an_alias_in_a_table_too(seed):
    rng, t = np.random.default_rng(seed), np.arange(40.0)
    z = np.exp((-0.1 + 5j) * t)
    h, dh = z.imag, ((-0.1 + 5j) * z).imag
    kernels = h, np.outer(h, h), dh, np.outer(h, dh)
    h1, h2, dh1, dh2 = (x + 1e-3 * x.std() * rng.standard_normal(x.shape) for x in kernels)
    model = QuadBTEstimator().fit(lqoid.from_time_kernels(t, h1, h2, dh1=dh1, dh2=dh2))
    np.testing.assert_allclose(np.sort(model.rom_.poles), [-0.1 - 5j, -0.1 + 5j], 1e-4)


def test_they_double_the_states_that_few_lines_support():
    poles = -0.05 + 1j * np.linspace(0.4, 2.7, 10)
    poles, omega, fine = (
        np.r_[poles, poles.conj()],
        np.linspace(0.2, 2.9, 12),
        np.linspace(0.2, 2.9, 99),
    )
    terms = 1 / (1j * omega[:, None] - poles)
    data = lqoid.from_transfer_functions(omega, terms.sum(1), dh1=-(terms**2).sum(1))
    model = QuadBTEstimator().fit(add_noise(data, 1e-6, random_state=0))
    true = (1 / (1j * fine[:, None] - poles)).sum(1)
    np.testing.assert_allclose(model.rom_.H1(1j * fine).ravel(), true, 1e-3)


@every_layout
@pytest.mark.parametrize("quiet", ["values", "derivatives"])
def test_the_quieter_of_the_two_decides(small, distance, layout, quiet):
    first, second = (1e-5, 0.03) if quiet == "values" else (0.03, 1e-5)
    data = with_noise(LAYOUTS[layout](small), h1=first, h2=first, dh1=second, dh2=second)
    model = QuadBTEstimator().fit(data)
    assert model.r_ == 4
    assert distance(small, model) < 1e-4
    assert model.score(data) == model.score(data.drop_vars(["dh1", "dh2"]))


@every_layout
@pytest.mark.filterwarnings("ignore:.*bad-samples")
def test_they_may_have_deviations_and_gaps(small, distance, layout):
    data, rng = with_noise(LAYOUTS[layout](small), h1=0.03, h2=0.03), np.random.default_rng(0)
    for name in ("dh1", "dh2"):
        std = np.where(rng.random(data[name].shape) < 0.3, 3e-3, 1e-4)
        data[name] = (data[name] + std * rng.standard_normal(std.shape)).where(
            rng.random(std.shape) > 0.2
        )
        data[f"{name}_std"] = (data[name].dims, std)
    blind = QuadBTEstimator().fit(data.drop_vars(["dh1_std", "dh2_std"]))
    assert distance(small, QuadBTEstimator().fit(data)) < min(5e-4, distance(small, blind) / 3)


def test_a_deviation_needs_its_derivative_and_must_be_positive():
    t = np.arange(9.0)
    with pytest.raises(ValueError, match="'dh1_std' but no 'dh1'"):
        lqoid.from_time_kernels(t, np.exp(-t), dh1_std=0.1)
    with pytest.raises(ValueError, match="'dh1_std' must be positive"):
        lqoid.from_time_kernels(t, np.exp(-t), dh1=-np.exp(-t), dh1_std=0.0)


@every_layout
def test_an_outlier_among_them_is_listed(small, distance, layout):
    data = add_noise(LAYOUTS[layout](small.replace(M=None)), 1e-3, kind="absolute", random_state=0)
    data["dh1"][30] += 50
    model = QuadBTEstimator().fit(data)
    assert model.bad_samples_["kernel"].tolist() == ["dh1"]
    assert distance(small.replace(M=None), model) < 2e-3


@every_layout
def test_they_narrow_the_error_bars(small, layout):
    data, t = (
        with_noise(LAYOUTS[layout](small), h1=0.01, h2=0.01, dh1=1e-4, dh2=1e-4),
        np.arange(50) / 5,
    )
    both, alone = (
        QuadBTEstimator().fit(each).predict(np.sin, t, hold="linear", return_std=True)[1].max()
        for each in (data, data.drop_vars(["dh1", "dh2"]))
    )
    assert 0 < both < alone / 4


def test_those_of_factors_count_too(distance):
    z = make_random_system(4, 1, 3, random_state=2).replace(M=None)
    data = with_noise(LAYOUTS["frequency"](z), h1=0.03, dh1=1e-5)
    model = make_pipeline(lqoid.QuadraticOutput(), QuadBTEstimator()).fit(data)[-1]
    assert distance(lqoid.LQOSystem(z.A, z.B, M=z.C.T @ z.C / 3), model) < 1e-4


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("layout", "name", "factor", "words"),
    [
        ("time", "dh1", 1e-3, "0.001 times"),
        ("time", "dh2", -1, "-1 times"),
        ("frequency", "dh1", 1j, "1i times"),
        ("frequency", "dh2", 2 * np.pi, "6.28 times"),
    ],
)
def test_a_contradiction_is_named_and_left_out(small, distance, layout, name, factor, words, noise):
    data = add_noise(LAYOUTS[layout](small), noise, random_state=0)
    with pytest.warns(LQOWarning, match=f"out: {name} is about {words}.*derivatives-differ"):
        model = QuadBTEstimator().fit(data.assign({name: factor * data[name]}))
    assert distance(small, model) < 1e-6 + 5 * noise


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@given(
    st.integers(0, 999), st.sampled_from(list(LAYOUTS)), st.sampled_from(["relative", "absolute"])
)
def test_noise_is_no_contradiction(seed, layout, kind):
    system = make_random_system(3, random_state=seed).replace(M=None)
    data = add_noise(LAYOUTS[layout](system), 0.05, kind=kind, random_state=seed)
    assert not any("derivatives" in x for x in QuadBTEstimator().fit(data).warnings_)


@pytest.mark.filterwarnings("error")
def test_samples_that_decay_until_they_underflow_are_quiet():
    t = np.r_[np.linspace(0, 10, 100), np.linspace(740, 745, 100)]
    h = np.exp(-t)
    model = QuadBTEstimator().fit(lqoid.from_time_kernels(t, h, dh1=-h))
    assert model.rom_.poles == pytest.approx([-1])
