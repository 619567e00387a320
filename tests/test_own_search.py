"""`QuadBTEstimatorCV`, held against scikit-learn's own search."""

import inspect
import pickle
import warnings

import joblib
import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import QuadBTEstimator, QuadBTEstimatorCV, metrics
from lqoid.datasets import add_noise

SYSTEM = lqoid.LQOSystem([[0, 1], [-4, -0.8]], [0, 1], [1, 0.3])
OMEGA, T = np.geomspace(0.1, 20, 45), 0.2 * np.arange(160)
U = np.random.default_rng(0).standard_normal(160)


def response():
    return add_noise(lqoid.sample_frequency(SYSTEM, OMEGA)[["h1"]], 0.01, random_state=0)


def records(seed=0):
    u, noise = np.random.default_rng(seed).standard_normal((2, 160))
    return lqoid.from_records(u, SYSTEM.simulate(u, T) + 0.002 * noise, T, hold="linear")


def stock(data, grid, cv):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lqoid.LQOWarning)
        search = GridSearchCV(QuadBTEstimator(), grid, cv=cv, refit=metrics.smallest_adequate)
        return search.fit(data)


@pytest.fixture(scope="module")
def search():
    data = response()
    return QuadBTEstimatorCV([1, 2, 4], n_nodes=[8, (10, 12)], cv=3).fit(xr.Dataset(data.data_vars))


def test_the_results_are_those_of_a_stock_search(search):
    other = stock(response(), {"r": [1, 2, 4], "n_nodes": [8, (10, 12)]}, 3)
    assert search.cv_results_["params"] == other.cv_results_["params"]
    for key in ("split0_test_score", "split2_test_score", "mean_test_score", "std_test_score"):
        np.testing.assert_allclose(search.cv_results_[key], other.cv_results_[key], atol=1e-9)
    assert search.best_params_ == other.best_params_ == {"n_nodes": 8, "r": 2}
    np.testing.assert_array_equal(search.rom_.A, other.best_estimator_.rom_.A)


@pytest.mark.parametrize("as_list", [False, True])
def test_records_go_into_either_search(as_list):
    data = [records(seed) for seed in range(2)] if as_list else records()
    own, other = QuadBTEstimatorCV([1, 2], cv=2).fit(data), stock(data, {"r": [1, 2]}, 2)
    means = [x.cv_results_["mean_test_score"] for x in (own, other)]
    np.testing.assert_allclose(*means, atol=1e-6)
    true = SYSTEM.simulate(U, T)
    assert own.forecast(records()).shape == T.shape and own.predictor().dt == pytest.approx(0.2)
    for y in own.predict(U, T), other.best_estimator_.predict(U, T), other.predict(records()):
        assert metrics.output_error(true, y, relative=True) < 0.01


@pytest.mark.parametrize("kind", ["time", "power", "squares", "few records"])
def test_every_kind_of_data(kind):
    h = SYSTEM.H1(1j * OMEGA).ravel()
    data = {
        "time": lambda: add_noise(
            lqoid.from_time_kernels(T[:60], SYSTEM.h1(T[:60])), 0.01, random_state=0
        ),
        "power": lambda: lqoid.from_power(OMEGA, abs(h) ** 2),
        "squares": lambda: lqoid.QuadraticOutput().fit_transform(response()),
        "few records": lambda: [records()],
    }[kind]()
    assert QuadBTEstimatorCV(cv=2, tolerance=1e-3).fit(data).r_ == 2


def test_it_acts_as_the_chosen_estimator(search):
    loaded = pickle.loads(pickle.dumps(search))
    for model in (search, loaded):
        np.testing.assert_array_equal(
            model.predict(np.sin, T), search.best_estimator_.predict(np.sin, T)
        )
        assert model.score(response()) > 0.999 and "chosen among 6 candidates" in model.summary()
        np.testing.assert_allclose(model.modes()["frequency"], [2], rtol=0.01)
        assert len(model.sample_models(2)) == 2 and model.with_order(None).r_ == 2
    assert metrics.h2_error(SYSTEM, search, relative=True) < 0.01
    with pytest.raises(NotFittedError):
        clone(search).predict(U, T)


def test_every_parameter_is_passed_on():
    plain, own = (inspect.signature(x).parameters for x in (QuadBTEstimator, QuadBTEstimatorCV))
    assert all(own[name].default == plain[name].default for name in plain)
    marks = {name: object() for name in own}
    assert QuadBTEstimatorCV(**marks).get_params() == marks
    data = lqoid.from_transfer_functions(OMEGA, np.exp(-1j * OMEGA) / (1j * OMEGA + 1))
    assert QuadBTEstimatorCV([1], cv=2, delay=1.0).fit(data).rom_.delay == 1


def test_in_a_pipeline_with_a_scorer_and_a_splitter():
    last = QuadBTEstimatorCV([1, 2], cv=GroupKFold(2), scoring=metrics.neg_kernel_error_scorer)
    model = make_pipeline(lqoid.Window(upper=100), last)
    model.fit(response(), quadbtestimatorcv__groups=np.arange(45) % 4)
    assert -0.03 < last.best_score_ < 0 and model.predict(np.sin, t=T).shape == T.shape


def test_parallel_folds_change_nothing(search):
    filters = list(warnings.filters)
    with joblib.parallel_backend("threading"):
        other = clone(search).set_params(n_jobs=2).fit(response())
    np.testing.assert_allclose(*(x.cv_results_["mean_test_score"] for x in (search, other)))
    assert warnings.filters == filters


def test_only_the_last_fit_warns():
    with pytest.warns(lqoid.LQOWarning, match="order-too-low") as caught:
        QuadBTEstimatorCV([1], cv=2).fit(response())
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"r": []}, "at least one"),
        ({"r": [2, 0]}, "r must be"),
        ({"n_nodes": [10, 1]}, "n_nodes must be"),
        ({"scoring": "r2"}, "scoring must be"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"cv": []}, "no split"),
        ({"cv": [(np.arange(30), np.arange(30, 45))]}, "two folds"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        QuadBTEstimatorCV(**settings).fit(response())
