"""The norm of a fit, and the scale of its inputs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

import lqoid
from lqoid import QuadBTEstimator
from lqoid.datasets import add_noise
from lqoid.metrics import kernel_error

OMEGA = np.logspace(-2, 2, 60)
pytestmark = pytest.mark.filterwarnings("ignore:Poor fit")


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_auto_follows_the_decay(small):
    linear, lines, t = small.replace(M=None), np.arange(1.0, 200), np.linspace(0, 30, 200)
    level, table = (lqoid.sample_frequency(x, OMEGA) for x in (linear.replace(D=1), small))
    for expected, data, options in (
        ("h2", table, {}),
        ("h2", add_noise(table, 0.002, kind="absolute", random_state=0), {}),
        ("uniform", add_noise(table, 0.05, kind="absolute", random_state=0), {}),
        ("h2", lqoid.from_time_kernels(t, linear.h1(t)), {}),
        ("h2", level, {"feedthrough": 1}),
        ("uniform", level, {}),
        ("uniform", lqoid.sample_frequency(linear, np.linspace(1.9, 2.1, 40)), {}),
        ("uniform", lqoid.from_time_kernels(t, np.exp(-1e-4 * t) * np.sin(t)), {}),
        ("relative", lqoid.from_transfer_functions(lines, 1 / (1j * lines + 0.1) ** 2), {}),
    ):
        assert QuadBTEstimator(**options).fit(data).weighting_ == expected


@pytest.mark.parametrize("weighting", ["uniform", "relative"])
def test_the_score_in_closed_form(small, weighting):
    h = small.H1(1j * OMEGA).ravel()
    data = lqoid.from_transfer_functions(OMEGA, h)
    model = QuadBTEstimator(r=2, weighting=weighting).fit(data)
    errors = np.abs(model.rom_.H1(1j * OMEGA).ravel() - h)
    share = (
        np.mean((errors / abs(h)) ** 2)
        if weighting == "relative"
        else errors @ errors / np.vdot(h, h).real
    )
    assert model.score(data) == pytest.approx(1 - share)
    assert model.residual_ == kernel_error(model, data) == pytest.approx(np.sqrt(share))


def test_uniform_counts_each_kernel_by_its_mean_square(small):
    data, other = lqoid.sample_frequency(small, OMEGA), small.replace(M=0.5 * small.M)
    first, second = (float((abs(data[name]) ** 2).mean()) for name in ("h1", "h2"))
    expected = 0.5 * np.sqrt(second / (first + second))
    assert kernel_error(other, data, weighting="uniform") == pytest.approx(expected)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_each_norm_is_best_by_its_own_measure(small, noise):
    system, norms = small.replace(M=None), ("h2", "uniform", "relative")
    data = add_noise(lqoid.sample_frequency(system, OMEGA), noise, random_state=0)
    models = [QuadBTEstimator(r=3, weighting=w, feedthrough=False).fit(data) for w in norms]
    errors = [[kernel_error(model, data, weighting=w) for model in models] for w in norms]
    assert np.argmin(errors, axis=1).tolist() == [0, 1, 2]


@settings(max_examples=4)
@given(st.integers(-6, 6), st.integers(-6, 6), st.sampled_from([0, 0.01]))
def test_with_its_scale_the_unit_of_an_input_does_not_matter(mimo, first, second, noise):
    scale, system = 4.0 ** np.array([first, second]), mimo.replace(D=np.ones((3, 2)))
    rescaled = system.replace(B=system.B / scale, D=system.D / scale)
    ours, theirs = (
        add_noise(lqoid.sample_frequency(s, OMEGA[::3]), noise, random_state=0)
        for s in (system, rescaled)
    )
    model = QuadBTEstimator(r=3, feedthrough=system.D).fit(ours)
    other = QuadBTEstimator(r=3, feedthrough=rescaled.D, input_scale=scale).fit(theirs)
    t = np.linspace(0, 5, 20)
    u = np.column_stack([np.sin(t), t])
    assert_allclose(other.predict(u * scale, t), model.predict(u, t), rtol=1e-6, atol=1e-9)
    assert other.score(theirs) == pytest.approx(model.score(ours))
    assert kernel_error(other, theirs) == pytest.approx(other.residual_)


def test_the_scale_decides_which_kernel_gets_the_state():
    system = lqoid.LQOSystem(-np.diag([1.0, 100]), [1, 100], [1, 0], np.diag([0, 1.0]))
    data = lqoid.sample_frequency(system, np.logspace(-2, 4, 60))
    quiet, loud = (QuadBTEstimator(r=1, input_scale=size).fit(data) for size in (1e-4, 1e2))
    assert_allclose([quiet.rom_.A.item(), loud.rom_.A.item()], [-1, -100], rtol=1e-2)


def test_a_search_scores_in_the_norm_of_the_fit(small):
    data = add_noise(
        lqoid.sample_frequency(small.replace(M=None, D=2), OMEGA), 1e-3, random_state=0
    )
    search = GridSearchCV(QuadBTEstimator(), {"r": [2, 4]}, cv=3, error_score="raise").fit(data)
    assert (search.best_params_["r"], search.best_estimator_.weighting_) == (4, "uniform")
    assert 1 - search.best_score_ == pytest.approx(1e-6, rel=1)


def test_an_unknown_norm_is_named(small):
    with pytest.raises(ValueError, match=r"weighting must be one of .* got 'auto'"):
        kernel_error(small, lqoid.sample_frequency(small, OMEGA), weighting="auto")
