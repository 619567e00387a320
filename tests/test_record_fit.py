"""The whole way from records to a model."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import KernelEstimator
from lqoid.datasets import add_noise, make_random_system
from lqoid.estimator._record_score import score_records

SYSTEM = make_random_system(3, 1, 2).replace(D=[[0.5], [0.0]], offset=[1.0, -2.0], hold="zero")


def pipeline(r=None, **options):
    return make_pipeline(KernelEstimator(), lqoid.QuadBTEstimator(r=r, **options))


def simulated(system, n_steps=400, seed=0):
    t = 0.2 * np.arange(n_steps)
    u = np.random.default_rng(seed).standard_normal(n_steps)
    return lqoid.from_records(u, system.simulate(u, t), t)


def relative_error(predicted, exact):
    return np.sqrt(np.mean((np.asarray(predicted) - np.asarray(exact)) ** 2)) / np.std(
        np.asarray(exact)
    )


@pytest.mark.parametrize("refine", ["auto", "balance"])
def test_clean_records_give_the_system_with_its_hold_labels_and_units(refine):
    train, test = (simulated(SYSTEM, seed=k).assign_coords(output=["p", "q"]) for k in (0, 1))
    train["y"].attrs["units"] = "V"
    model = pipeline(refine=refine).fit(train)
    rom = model[-1].rom_
    assert (rom.n_states, rom.hold, rom.output_units) == (3, "zero", ("V", "V"))
    assert_allclose(rom.D, SYSTEM.D, atol=1e-8)
    assert_allclose(model.predict(test["u"]).sel(output="q"), test["y"][:, 1], atol=1e-8)
    assert model.score(test.sel(output=["q", "p"])) == pytest.approx(1, abs=1e-12)


def test_a_known_or_forbidden_feedthrough_is_kept():
    data = KernelEstimator(hold="zero").fit_transform(simulated(SYSTEM))
    known = lqoid.QuadBTEstimator(3, feedthrough=SYSTEM.D).fit(data)
    assert known.residual_ < 1e-10
    assert_allclose(known.rom_.offset, SYSTEM.offset, atol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lqoid.LQOWarning)
        for refine in ("auto", "balance"):
            model = lqoid.QuadBTEstimator(2, feedthrough=False, refine=refine).fit(data)
            assert not model.rom_.D.any()


def test_the_score_is_the_r_squared_of_the_simulation_and_always_finite():
    records, rough = (
        add_noise(simulated(SYSTEM), 0.1, random_state=7),
        SYSTEM.balanced_truncation(2),
    )
    y = rough.simulate(records["u"].values, records["time"].values)
    assert score_records(rough, records) == pytest.approx(r2_score(records["y"], y))
    fold = records[100:150, ...]
    assert score_records(rough, fold) == pytest.approx(r2_score(fold["y"], y[100:150]))
    assert -np.inf < score_records(SYSTEM.replace(A=30 * np.eye(3)), records) < -1e6
    with pytest.warns(lqoid.LQOWarning, match="nothing to score"):
        assert score_records(rough, fold.assign(y=np.nan * fold["y"])) == 0


@pytest.mark.filterwarnings("ignore:.*order-too-low")
@pytest.mark.parametrize(("cv", "n_jobs"), [(None, None), (TimeSeriesSplit(2), 2)])
def test_a_grid_search_finds_the_order(cv, n_jobs):
    system = make_random_system(2)
    records = add_noise(simulated(system, 600), 0.02, random_state=7)
    kernels = KernelEstimator(hold="linear", max_order=2, n_lags=33)
    model = make_pipeline(kernels, lqoid.QuadBTEstimator())
    search = GridSearchCV(model, {"quadbtestimator__r": [1, 2]}, cv=cv, n_jobs=n_jobs).fit(records)
    assert search.best_params_ == {"quadbtestimator__r": 2}
    assert search.best_score_ > 0.999
    test = simulated(system, seed=1)
    assert relative_error(search.predict(test["u"]), test["y"]) < 0.01


def test_a_wiener_system_at_20_db():
    rng, t = np.random.default_rng(0), np.arange(20_000.0)
    u = rng.standard_normal((2, len(t)))
    z = signal.lfilter(*signal.cheby1(3, 1, 0.2), u, axis=1)
    y = z + 0.8 * z**2
    noisy = y[0] + 0.1 * y[0].std() * rng.standard_normal(len(t))
    model = pipeline(4).fit(lqoid.from_records(u[0], noisy, t))
    assert relative_error(model[-1].predict(u[1], t), y[1]) < 0.02


def test_a_linear_system_stays_linear():
    system = make_random_system(4).replace(M=None)
    clean = simulated(system, 2000)
    records = add_noise(clean, 0.1, kind="absolute", random_state=7)
    model = pipeline(4).fit(records)
    assert not model[-1].rom_.M.any()
    # Least squares on the right structure can only fit better than the true linear system.
    assert model.score(records) >= r2_score(records["y"], clean["y"])


@pytest.mark.parametrize(("u", "y", "target"), [("u11", "z11", 0.096), ("u12", "z12", 0.105)])
def test_the_coupled_drives(outside_file, u, y, target):
    table = np.genfromtxt(outside_file("DATAUNIF.csv"), delimiter=",", names=True, usecols=range(4))
    records = lqoid.from_records(table[u], table[y], dt=0.02)
    # The sensor takes an absolute value, which a square only approximates.
    with pytest.warns(lqoid.LQOWarning, match="poor-fit"):
        model = pipeline(4).fit(records.isel(time=slice(400)))
    errors = (model.predict(records) - records["y"]).values[410:]
    assert np.sqrt(np.mean(errors**2)) <= target


def test_a_second_search_does_not_overfit_the_drives(outside_file):
    table = np.genfromtxt(outside_file("DATAUNIF.csv"), delimiter=",", names=True, usecols=range(4))
    records = lqoid.from_records(table["u12"], table["z12"], dt=0.02)
    with pytest.warns(lqoid.LQOWarning, match="poor-fit"):
        model = pipeline(None).fit(records.isel(time=slice(400)))
    assert np.sqrt(np.mean((model.predict(records) - records["y"]).values[400:] ** 2)) < 0.11


def test_an_order_above_the_rank_of_the_records_is_capped():
    with pytest.warns(lqoid.LQOWarning, match=r"r=5 is capped at 3.*rank.*\[order-capped\]"):
        pipeline(5, input_scale=10).fit(simulated(SYSTEM))
