"""Stock scikit-learn model selection on kernel data."""

import numpy as np
import pytest
import sklearn
import xarray as xr
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, validation_curve
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import QuadBTEstimator
from lqoid.datasets import add_noise

pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")

LAYOUTS = {
    "frequency": lambda system: lqoid.sample_frequency(system, np.logspace(-2, 2, 60)),
    "table": lambda system: lqoid.sample_time(system, np.logspace(-2, 1.5, 30)),
    "uniform table": lambda system: lqoid.sample_time(system, 0.2 * np.arange(40)),
    "grid": lambda system: lqoid.sample_time(system, 0.15 * np.arange(100), False, sums=False),
    "linear grid": lambda system: LAYOUTS["grid"](system.replace(M=None)),
}


@pytest.fixture(params=LAYOUTS)
def data(request, small):
    return LAYOUTS[request.param](small)


@pytest.mark.parametrize("refine", [None, "auto"])
def test_search_finds_the_order(small, data, refine):
    grid = {"r": [3, 4, 6], "n_nodes": [15]}
    search = GridSearchCV(QuadBTEstimator(refine=refine), grid, error_score="raise").fit(data)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_["r"] == 4
    assert search.best_score_ > 1 - 1e-12


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("layout", ["frequency", "table"])
def test_parallel_search_around_a_pipeline(small, layout, routing):
    pipeline = make_pipeline(lqoid.Window(upper=90), lqoid.LowRankSmoother(4), QuadBTEstimator())
    grid = {"quadbtestimator__r": np.array([2, 4]), "quadbtestimator__n_nodes": [8, 12]}
    t = np.linspace(0, 3, 31)
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(pipeline, grid, n_jobs=2, error_score="raise")
        search.fit(LAYOUTS[layout](small))
        y = search.predict(xr.DataArray(np.sin(t), {"time": t}))
        direct = search.best_estimator_.predict(np.sin, t=t)
    assert search.best_params_["quadbtestimator__r"] == 4
    np.testing.assert_allclose([y.values, direct], [small.simulate(np.sin, t)] * 2, atol=1e-7)


def test_cross_val_score_and_validation_curve(small):
    data = add_noise(LAYOUTS["frequency"](small), 0.01, random_state=0)
    scores = cross_val_score(QuadBTEstimator(r=4), data)
    np.testing.assert_allclose(1 - scores, 1e-4, rtol=3)
    train, test = validation_curve(
        QuadBTEstimator(), data, None, param_name="r", param_range=[1, 4]
    )
    assert (test[1] > test[0]).all()
    assert (train[1] > 0.999).all()


def test_held_out_samples_do_not_shape_the_fit(data):
    data = add_noise(data, 1e-3, random_state=0)
    train, test = next(KFold(5).split(data))
    held_out, corrupted = data[test, ...], data.copy(deep=True)
    for name, variable in held_out.data_vars.items():
        coordinates = [np.abs(variable[dim].values) for dim in variable.dims]
        for order in (coordinates, coordinates[::-1]):
            hits = [
                np.isin(np.abs(data[dim]), x) for dim, x in zip(variable.dims, order, strict=True)
            ]
            corrupted[name].values[np.ix_(*hits)] += 7
    clean, dirty = (QuadBTEstimator(r=4).fit(d[train, ...]) for d in (data, corrupted))
    np.testing.assert_array_equal(clean.rom_.A, dirty.rom_.A)
    assert clean.score(held_out) > 0.999 > 0.5 > clean.score(corrupted[test, ...])


def test_every_block_covers_the_band(small):
    data = LAYOUTS["frequency"](small)
    for _, test in KFold(5).split(data):
        places = np.searchsorted(data["omega"].values, data[test, ...]["omega"].values)
        assert np.diff([0, *places, 60]).max() <= 8


def test_too_many_nodes_are_capped(small):
    fold = LAYOUTS["frequency"](small)[:48, ...]
    with pytest.warns(lqoid.LQOWarning, match=r"n_nodes=\(30, 30\) is capped"):
        assert QuadBTEstimator(n_nodes=30).fit(fold).n_nodes_ == (24, 24)


def test_a_fold_recomputes_stored_weights(small):
    nodes, weights = lqoid.quadrature_nodes("gauss-legendre", 40, 0, 30)
    fold = lqoid.sample_time(small, nodes, weights=weights)[:32, ...]
    span = np.ptp(fold["node_p"].values)
    assert fold["weight_p"].sum() == pytest.approx(span, rel=0.02)
