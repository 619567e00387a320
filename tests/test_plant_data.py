"""Records as a plant logs them: settled, disturbed, under control, and with bad samples."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid.cli import main
from lqoid.metrics import neg_output_error_scorer

LAG = ([0, 0.15], [1, -0.85])


def pipeline(r=None, quadratic="auto", **options):
    kernels = lqoid.KernelEstimator(quadratic=quadratic)
    return make_pipeline(kernels, lqoid.QuadBTEstimator(r, **options))


def fit(u, y, r=None, hold="zero", **options):
    """Return the last step, and the codes of all warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", lqoid.LQOWarning)
        model = pipeline(r, **options).fit(lqoid.from_records(u, y, dt=1, hold=hold))
    return model[-1], {warning.message.code for warning in seen}


def levels(rng, n, length):
    return np.repeat(rng.uniform(-1, 1, n // length), length)


def error(model, plant):
    u = levels(np.random.default_rng(99), 2000, 10)
    true = signal.lfilter(*plant, u)
    return np.linalg.norm(model.predict(u, np.arange(2000)) - true) / np.linalg.norm(true)


def under_control(rng, pole, gain, disturbance):
    u, y, state = levels(rng, len(disturbance), 25), disturbance.copy(), 0.0
    for k in range(len(u)):
        y[k] += state
        u[k] = gain * (u[k] - y[k])
        state = pole * state + 0.15 * u[k]
    return u, y


@pytest.fixture(scope="module")
def settled():
    rng = np.random.default_rng(3)
    u = 8 + levels(rng, 900, 4)
    y = signal.lfilter([0, 0.03, 0.02], np.poly([0.85, 0.6]), u) + 0.002 * rng.standard_normal(900)
    return lqoid.from_records(u[500:], y[500:], dt=1, hold="zero")


@pytest.mark.filterwarnings("ignore:.*order-too-low")
def test_a_search_at_an_operating_point(settled):
    grid = {"quadbtestimator__r": [1, 2]}
    search = GridSearchCV(pipeline(quadratic=False), grid, cv=3).fit(settled)
    assert search.best_estimator_[-1].r_ == 2
    assert min(search.cv_results_[f"split{k}_test_score"][1] for k in range(3)) > 0.999
    assert search.score(settled) > 0.999
    assert neg_output_error_scorer(search, settled) == pytest.approx(-0.002, rel=0.2)


def test_no_scored_output_tunes_the_state(settled):
    model = pipeline(2).fit(settled)
    # Beyond the lead-in, a shifted output must cost exactly its square.
    shifted = settled.assign(y=settled["y"] + 0.5 * (settled["time"] >= 100))
    assert neg_output_error_scorer(model, shifted) == pytest.approx(-0.5, rel=1e-3)


def test_a_steady_start_is_the_end_of_a_long_wait(tmp_path, capsys):
    system = lqoid.datasets.make_random_system(3)
    u, t = 4 + np.sin(np.arange(50.0)), np.arange(50.0)
    waited = system.simulate(np.r_[u[0], u], np.r_[-1e4, t])[1:]
    assert_allclose(system.simulate(u, t, x0="steady"), waited)
    system.save(tmp_path / "m.nc")
    np.savetxt(tmp_path / "u.csv", np.c_[t, u], delimiter=",", header="time,u", comments="")
    assert main(["predict", str(tmp_path / "m.nc"), str(tmp_path / "u.csv"), "--x0", "steady"]) == 0
    assert_allclose(np.loadtxt(capsys.readouterr().out.split()[2:], delimiter=",")[:, 1], waited)
    with pytest.raises(ValueError, match="steady"):
        system.simulate(u, t, x0="settled")


@pytest.mark.parametrize("bad", [12.0, -999.0])
def test_bad_samples_are_left_out_and_listed(bad):
    rng = np.random.default_rng(0)
    u = levels(rng, 2000, 5)
    y = signal.lfilter(*LAG, u) + 0.005 * rng.standard_normal(2000)
    y[[40, 700, 1501]] = bad
    model, codes = fit(u, y)
    assert model.bad_samples_[["point", "value"]].tolist() == [(40, bad), (700, bad), (1501, bad)]
    assert not codes
    assert model.score(lqoid.from_records(u, y, dt=1)) > 0.999
    assert error(model, LAG) < 0.003


def test_feedback_does_not_bias_the_model():
    rng = np.random.default_rng(0)
    u, y = under_control(rng, 0.85, 3, signal.lfilter([0.1], [1, -0.9], rng.standard_normal(4000)))
    model, _ = fit(u, y)
    assert model.r_ == 1
    assert error(model, LAG) < 0.08
    assert not model.rom_.offset.any()


@pytest.mark.parametrize("hold", [None, "zero"])
@pytest.mark.parametrize("seed", range(3))
def test_sensor_noise_in_a_loop_feigns_no_feedthrough(seed, hold):
    rng = np.random.default_rng(seed)
    model, codes = fit(*under_control(rng, 0.85, 3, 0.07 * rng.standard_normal(2000)), hold=hold)
    assert (model.r_, codes, model.rom_.hold) == (1, set(), "zero")
    assert not model.rom_.D.any()
    assert error(model, LAG) < 0.02


def test_a_loop_that_is_driven_by_its_noise_is_named_with_the_remedy():
    rng = np.random.default_rng(0)
    u, y = under_control(rng, 0.85, 3, 0.5 * rng.standard_normal(4000))
    assert "inverse of the controller" in fit(u, y)[0].warnings_[0]
    assert error(fit(u, y, feedthrough=False)[0], LAG) < 0.06


def test_a_wandering_output_buys_no_state_and_no_square():
    rng = np.random.default_rng(1)
    u = np.sign(levels(rng, 4000, 4)).reshape(2, -1).T
    drift = signal.lfilter([1], np.poly([0.995, 0.98]), rng.standard_normal((2000, 2)), axis=0)
    y = signal.lfilter(*LAG, u, axis=0) @ [[1, 0.5], [-0.5, 1]] + 0.15 * drift / drift.std(axis=0)
    model, _ = fit(u, y + 0.1 * rng.standard_normal(y.shape))
    assert model.r_ == 2
    assert not model.rom_.M.any()


def test_one_step_gives_a_linear_model():
    u = np.repeat([0.0, 1.0], [60, 400])
    y = signal.lfilter(*LAG, np.roll(u, 5) * u)
    model, codes = fit(u, y + 0.005 * np.random.default_rng(0).standard_normal(460))
    assert "poor-input" in codes
    assert not model.rom_.M.any()
    assert model.predict(3 * u, np.arange(460))[-1] == pytest.approx(3, rel=0.01)


def test_too_low_an_order_is_not_called_noise():
    rng, system = np.random.default_rng(0), lqoid.datasets.make_random_system(5, random_state=2)
    u = rng.standard_normal(1200)
    y = system.simulate(u, 0.2 * np.arange(1200))
    model, codes = fit(u, y + 0.02 * y.std() * rng.standard_normal(1200), r=2, hold=None)
    assert "order-too-low" in codes
    assert model.noise_level_ == pytest.approx(0.02, rel=0.15)


def test_tol_drops_weak_states():
    u = np.random.default_rng(0).standard_normal(600)
    y = signal.lfilter(*LAG, u) + 1e-3 * signal.lfilter([0, 1], [1, -1.2, 0.8], u)
    assert [fit(u, y, tol=tol)[0].r_ for tol in (1e-8, 0.1)] == [3, 1]


def test_quadratic_can_be_forbidden_and_insisted_on():
    rng = np.random.default_rng(0)
    z = signal.lfilter(*LAG, u := rng.standard_normal(800))
    noise = 0.01 * rng.standard_normal(800)
    assert not fit(u, z + z**2 + noise, quadratic=False)[0].rom_.M.any()
    assert fit(u, z + noise, quadratic=True)[0].rom_.M.any()
    with pytest.raises(ValueError, match="quadratic must be"):
        fit(u, z, quadratic="yes")


def test_an_unstable_plant_and_an_early_output_are_named():
    rng = np.random.default_rng(0)
    u, noise = rng.standard_normal(1000), 0.01 * rng.standard_normal(1000)
    assert "unstable-plant" in fit(*under_control(rng, 1.1, 3, noise), quadratic=False)[1]
    assert "unstable-plant" in fit(u, signal.lfilter([0, 1], [1, -1.01], u) + noise)[1]
    assert "output-leads" in fit(u, np.roll(signal.lfilter(*LAG, u), -12) + noise)[1]


@pytest.mark.parametrize("length", [5, 20])
@pytest.mark.parametrize("deviation", [0.002, 0.05])
def test_an_early_or_swapped_output_is_named_under_steps_too(length, deviation):
    rng = np.random.default_rng(length)
    u = levels(rng, 1600, length)
    y = signal.lfilter([0, 0.3], [1, -1.2, 0.5], u) + deviation * rng.standard_normal(1600)
    for pair in ((u[:-3], y[3:]), (u[:-20], y[20:]), (y, u)):
        codes = fit(*pair, quadratic=False)[1]
        assert "output-leads" in codes
        assert not codes & {"unstable-plant", "dead-time"}


@pytest.mark.parametrize(("pole", "deviation"), [(1.01, 0.02), (1.05, 0), (1.2, 0.1)])
def test_an_unstable_plant_in_a_loop_is_not_taken_for_a_lead(pole, deviation):
    rng = np.random.default_rng(1)
    records = under_control(rng, pole, 3, deviation * rng.standard_normal(2000))
    codes = fit(*records, quadratic=False)[1]
    assert "unstable-plant" in codes
    assert "output-leads" not in codes


def test_the_order_is_not_capped_at_twenty():
    rng = np.random.default_rng(0)
    u, poles = rng.standard_normal(4000), 0.97 * np.exp(1j * np.linspace(0.2, 2.8, 13))
    y = sum(signal.lfilter([0, 1], [1, -pole], u).real for pole in poles)
    model, _ = fit(u, y + 0.01 * y.std() * rng.standard_normal(4000))
    assert_allclose(
        np.sort(np.abs(model.rom_.poles.imag)), np.repeat(np.angle(poles), 2), atol=2e-3
    )


def test_the_evaporator(outside_file):
    u, y = np.hsplit(io.loadmat(outside_file("evaporator_dat.mat"))["evaporator_dat"], [3])
    model, codes = fit(u[:4000], y[:4000], hold=None)
    errors = (model.predict(u, np.arange(len(u))) - y)[4000:]
    assert np.mean(np.sqrt(np.mean(errors**2, axis=0)) / y[4000:].std(axis=0)) < 0.38
    assert "drift" in codes
