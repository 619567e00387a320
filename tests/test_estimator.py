import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

import lqoid
from lqoid import LQOWarning, QuadBTEstimator
from lqoid.datasets import add_noise, make_random_system

OMEGA = np.logspace(-2, 2, 40)
LAYOUTS = {
    "loewner": lambda system: lqoid.sample_frequency(system, OMEGA),
    "hermite": lambda system: lqoid.sample_frequency(system, np.append(0, OMEGA[::2]), True),
    "own sides": lambda system: lqoid.sample_frequency(
        system, OMEGA[::2], nodes_q=1.1 * OMEGA[::3]
    ),
    "table": lambda system: lqoid.sample_time(system, np.logspace(-2, 1.5, 25)),
    "two-sided table": lambda system: lqoid.sample_time(
        system, np.logspace(-2, 1.5, 25), nodes_q=np.linspace(0, 20, 12)
    ),
    "uniform table": lambda system: lqoid.sample_time(system, 0.3 * np.arange(40), False),
    "grid": lambda system: lqoid.sample_time(system, 0.3 * np.arange(80), False, sums=False),
    "grid with slopes": lambda system: lqoid.sample_time(system, 0.3 * np.arange(80), sums=False),
}


@pytest.mark.parametrize("refine", [None, "auto"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_predicts_a_new_input_at_the_true_order(mimo, layout, refine):
    model = QuadBTEstimator(r=6, refine=refine).fit(LAYOUTS[layout](mimo))
    t = np.linspace(0, 5, 11)
    x = solve_ivp(
        lambda s, x: mimo.A @ x + mimo.B @ [1, s],
        (0, 5),
        np.zeros(6),
        "DOP853",
        t,
        rtol=1e-12,
        atol=1e-13,
    ).y.T
    expected = x @ mimo.C.T + np.einsum("ti,kij,tj->tk", x, mimo.M, x)
    y = model.predict(np.column_stack([np.ones(11), t]), t)
    np.testing.assert_allclose(y, expected, atol=1e-8 * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("layout", ["loewner", "table", "grid"])
@pytest.mark.parametrize("absent", ["C", "M"])
def test_one_kernel_alone(mimo, distance, layout, absent):
    system = mimo.replace(**{absent: None})
    data = LAYOUTS[layout](system)
    assert ("h1" in data) != ("h2" in data)
    model = QuadBTEstimator().fit(data)
    assert distance(system, model) < 1e-9
    assert not getattr(model.rom_, absent).any()


@pytest.mark.filterwarnings("ignore:The horizon misses")
@given(
    st.integers(1, 7),
    st.integers(1, 3),
    st.integers(1, 3),
    st.integers(0, 99),
    st.sampled_from(list(LAYOUTS)),
)
def test_any_small_system_is_recovered(distance, n, m, p, seed, layout):
    system = make_random_system(n, m, p, random_state=seed)
    model = QuadBTEstimator(tol=1e-11).fit(LAYOUTS[layout](system))
    assert distance(system, model) < 1e-6
    np.testing.assert_allclose(
        model.hankel_singular_values_, system.hankel_singular_values(), rtol=1e-4
    )


@pytest.mark.parametrize(("refine", "accuracy"), [(None, 1e-3), ("auto", 1e-7)])
@pytest.mark.parametrize("sums", [True, False])
def test_uneven_grid_without_derivatives(small, distance, refine, accuracy, sums):
    t = 30 * np.linspace(0, 1, 60 if sums else 300) ** 1.5
    model = QuadBTEstimator(r=4, refine=refine).fit(lqoid.sample_time(small, t, False, sums=sums))
    assert distance(small, model) < accuracy


def test_score_is_the_weighted_r_squared(small):
    model = QuadBTEstimator().fit(lqoid.sample_frequency(small, OMEGA))
    other = small.replace(C=1.3 * small.C, M=0.9 * small.M)
    expected = 1 - (other - small).h2_norm() ** 2 / other.h2_norm() ** 2
    dense = np.unique(np.concatenate([[0], np.logspace(-2, 4, 300), np.linspace(1, 3, 200)]))
    assert model.score(lqoid.sample_frequency(other, dense)) == pytest.approx(expected, abs=3e-4)
    grid = lqoid.sample_time(other, np.linspace(0, 9, 900) ** 2, False, sums=False)
    assert model.score(grid) == pytest.approx(expected, abs=3e-4)


def test_unstable_models_are_kept_only_on_request():
    t = np.linspace(0, 5, 51)
    data = lqoid.from_time_kernels(t, np.exp(0.5 * t) + np.exp(-t))
    with pytest.warns(LQOWarning, match="unstable"):
        kept = QuadBTEstimator(refine=None, stabilize=False).fit(data)
    np.testing.assert_allclose(np.sort(kept.rom_.poles.real), [-1, 0.5])
    far = lqoid.from_time_kernels(1000 * t, np.exp(-t))
    assert -np.inf < kept.score(far) < -1e6
    for refine in (None, "auto", "balance"):
        with pytest.warns(LQOWarning) as caught:
            model = QuadBTEstimator(refine=refine).fit(data)
        assert model.rom_.is_stable
        assert any(re.match("Poor fit|The horizon", str(warning.message)) for warning in caught)
        if refine != "auto":
            np.testing.assert_allclose([*model.moved_poles_, *model.dropped_poles_], [0.5])


def test_tol_sets_the_order(mimo):
    values = mimo.hankel_singular_values()
    with pytest.warns(LQOWarning, match="Poor fit: order 2"):
        model = QuadBTEstimator(tol=1.01 * values[2] / values[0]).fit(LAYOUTS["loewner"](mimo))
    assert model.r_ == 2


@pytest.mark.filterwarnings("ignore:Poor fit")
@pytest.mark.parametrize("refine", [None, "auto"])
def test_with_order_equals_a_new_fit_without_decomposing(mimo, monkeypatch, refine):
    data = LAYOUTS["loewner"](mimo)
    model, fresh = (QuadBTEstimator(r=r, refine=refine).fit(data) for r in (2, 4))
    monkeypatch.setattr("lqoid.fit._kernels._screening.decompose", None)
    changed = model.with_order(4)
    assert (model.r_, changed.r, changed.r_) == (2, 4, 4)
    np.testing.assert_array_equal(changed.rom_.A, fresh.rom_.A)


def test_same_call_same_model_and_data_untouched(small):
    data = add_noise(lqoid.sample_frequency(small, np.logspace(-2, 2, 160)), 0.01, random_state=0)
    before = data.copy(deep=True)
    first, second = (QuadBTEstimator().fit(data) for _ in range(2))
    np.testing.assert_array_equal(first.rom_.A, second.rom_.A)
    xr.testing.assert_identical(data, before)


def test_labels_reach_predictions_and_scores(mimo):
    system = mimo.replace(
        input_labels=["a", "b"], output_labels=["x", "y", "z"], output_units=["J", "W", "m"]
    )
    data = LAYOUTS["loewner"](system)
    model = QuadBTEstimator().fit(data)
    t = np.linspace(0, 1, 5)
    u = xr.DataArray(np.column_stack([t, t**2]), {"time": t, "input": ["b", "a"]})
    y = model.predict(u, hold="linear")
    assert list(y["output"].values) == ["x", "y", "z"]
    assert model.rom_.output_units == ("J", "W", "m")
    np.testing.assert_allclose(y.values, mimo.simulate(u.values[:, ::-1], t), atol=1e-10)
    assert model.score(data.isel(output=[2, 0, 1], input1=[1, 0])) == pytest.approx(1)
    with pytest.raises(ValueError, match="output channels are"):
        model.score(data.isel(output=[0, 1]))


def test_known_feedthrough(mimo):
    D = np.arange(6.0).reshape(3, 2)
    for layout in ("loewner", "grid"):
        model = QuadBTEstimator(feedthrough=D).fit(LAYOUTS[layout](mimo.replace(D=D)))
        assert model.r_ == 6
        np.testing.assert_array_equal(model.rom_.D, D)
    estimated = QuadBTEstimator().fit(LAYOUTS["hermite"](mimo.replace(D=D)))
    np.testing.assert_allclose(estimated.rom_.D, D, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("r", 0), ("r", 2.5), ("r", True), ("tol", -1), ("tol", "small"), ("n_nodes", 1),
        ("n_nodes", (3, 4, 5)), ("quadrature", "simpson"), ("refine", "best"), ("solver", "fast"),
        ("stabilize", "yes"), ("feedthrough", True), ("feedthrough", [1, 2]), ("n_directions", 0),
        ("weighting", "flat"), ("input_scale", 0), ("input_scale", [1, 2]), ("input_scale", "big"),
    ],
)  # fmt: skip
def test_bad_parameters_are_named_and_lose_nothing(small, name, value):
    data = LAYOUTS["loewner"](small)
    model = QuadBTEstimator().fit(data)
    rom = model.rom_
    with pytest.raises(ValueError, match=name):
        model.set_params(**{name: value}).fit(data)
    assert model.rom_ is rom


def test_wrong_kinds_of_data():
    with pytest.raises(TypeError, match=r"Expected an xarray\.Dataset, got ndarray"):
        QuadBTEstimator().fit(np.ones((5, 2)))
    with pytest.raises(ValueError, match="Too few samples"):
        QuadBTEstimator().fit(lqoid.from_records(np.arange(9.0), np.arange(9.0), dt=1))


def test_not_fitted():
    model = QuadBTEstimator()
    for call in (lambda: model.predict([1], [0]), lambda: model.score(None), model.summary):
        with pytest.raises(NotFittedError):
            call()


def test_verbose_draws_bars(small, capsys):
    pytest.importorskip("tqdm")
    data = LAYOUTS["loewner"](small)
    QuadBTEstimator().fit(data)
    assert not capsys.readouterr().err
    QuadBTEstimator(verbose=1).fit(data)
    assert "Decomposing" in capsys.readouterr().err


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable", "check_estimator_repr", "check_no_attributes_set_in_init",
        "check_parameters_default_constructible", "check_get_params_invariance", "check_set_params",
        "check_valid_tag_types", "check_mixin_order", "check_estimator_tags_renamed",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)  # fmt: skip
@pytest.mark.parametrize(
    "kind", [QuadBTEstimator, lqoid.Window, lqoid.ChannelSelector, lqoid.LowRankSmoother]
)
def test_scikit_learn_checks_that_need_no_array(kind, check):
    getattr(estimator_checks, check)(kind.__name__, kind())
