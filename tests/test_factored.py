"""Sums of squares: QuadraticOutput, and factored data beside the tables that they stand for."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOWarning, QuadBTEstimator, QuadraticOutput, cli, datasets, plotting
from lqoid.metrics import h2_error, kernel_error

OMEGA, TIMES = np.logspace(-1.5, 2, 40), np.linspace(0, 60, 300)
SENSORS = datasets.make_random_system(6, 2, 5).replace(M=None, output_labels=list("abcde"))
MIXING = np.random.default_rng(0).standard_normal((5, 5))
DEFINITE, INDEFINITE = MIXING @ MIXING.T, MIXING + MIXING.T


def squares_of(system, *forms):
    forms = forms or [np.eye(system.n_outputs) / system.n_outputs]
    return lqoid.LQOSystem(system.A, system.B, M=[system.C.T @ W @ system.C for W in forms])


def sampled(system, domain="frequency"):
    if domain == "time":
        return lqoid.sample_time(system, TIMES[:120], False, sums=False)
    return lqoid.sample_frequency(system, OMEGA)


def fit(data, weights=None, integrate=0, **settings):
    step = QuadraticOutput(weights, integrate=integrate)
    return make_pipeline(step, QuadBTEstimator(**settings)).fit(data)


def structure(n_outputs, power):
    """Return four modes, seen as displacements, velocities or accelerations."""
    base = datasets.make_modal_structure(4, band=(1, 6), damping=0.04)
    C = np.zeros((n_outputs, 8))
    C[:, ::2] = np.random.default_rng(1).standard_normal((n_outputs, 4))
    D = C @ base.A @ base.B * (power == 2)
    return lqoid.LQOSystem(base.A, base.B, C @ np.linalg.matrix_power(base.A, power), D=D)


@pytest.mark.parametrize("domain", ["frequency", "time"])
@pytest.mark.parametrize(
    ("weights", "forms"),
    [
        (None, [np.eye(5) / 5]),
        ([1, 0, 2, -3, 4], [np.diag([1, 0, 2, -3, 4])]),
        (sparse.csr_matrix(DEFINITE), [DEFINITE]),
        (INDEFINITE.tolist(), [INDEFINITE]),
        ([None, np.arange(5), DEFINITE], [np.eye(5) / 5, np.diag(range(5)), DEFINITE]),
    ],
)
def test_every_kind_of_weights_gives_the_system(domain, weights, forms):
    model = fit(sampled(SENSORS, domain), weights)
    assert model[-1].r_ == 6
    assert h2_error(squares_of(SENSORS, *forms), model, relative=True) < 1e-8
    np.testing.assert_allclose(
        model[-1].hankel_singular_values_,
        squares_of(SENSORS, *forms).hankel_singular_values(),
        1e-6,
    )


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@pytest.mark.parametrize("domain", ["frequency", "time"])
@pytest.mark.parametrize("refine", [None, "balance", "h2"])
def test_the_factors_give_the_model_of_the_table(domain, refine):
    settings = {"r": 4, "refine": refine, "n_nodes": 20, "input_scale": [1, 3], "weighting": "h2"}
    ours = fit(sampled(SENSORS, domain), INDEFINITE, **settings)[-1]
    table = QuadBTEstimator(**settings).fit(sampled(squares_of(SENSORS, INDEFINITE), domain))
    assert h2_error(table, ours, relative=True) < 1e-5
    assert ours.residual_ == pytest.approx(table.residual_, rel=1e-4)
    np.testing.assert_allclose(
        ours.hankel_singular_values_[:6], table.hankel_singular_values_[:6], 1e-6
    )


@given(st.integers(0, 1000), st.sampled_from(["frequency", "time"]), st.booleans())
def test_a_score_is_that_on_the_table(seed, domain, in_h2):
    grid, weighting = np.linspace(0, 6, 7), "h2" if in_h2 else "uniform"
    sensors = datasets.make_random_system(4, 2, 40, random_state=seed).replace(M=None)
    weights = np.random.default_rng(seed).standard_normal(40)
    factors, table = (
        lqoid.sample_time(x, grid, sums=False)
        if domain == "time"
        else lqoid.sample_frequency(x, grid)
        for x in (sensors, squares_of(sensors, np.diag(weights)))
    )
    factors = QuadraticOutput(weights).fit_transform(factors)
    model = datasets.make_random_system(3, 2, random_state=seed)
    assert factors.sizes["factor"] <= 4
    assert kernel_error(model, factors, weighting=weighting) == pytest.approx(
        kernel_error(model, table, weighting=weighting), rel=1e-9
    )


def test_noise_gaps_and_outliers_on_the_sensors():
    sensors, rng = structure(30, 0), np.random.default_rng(0)
    clean = lqoid.sample_frequency(sensors, np.linspace(0.1, 9, 150))
    data = datasets.add_noise(clean, 0.03, random_state=0)
    data["h1"].values[rng.random(data["h1"].shape) < 0.05] = np.nan
    data["h1"].values[40, 3] = 100
    model = fit(data)
    assert model[-1].r_ == 8
    assert h2_error(squares_of(sensors), model, relative=True) < 0.01
    assert (clean["omega"][40], 3) in model[-1].bad_samples_[["point", "output"]].tolist()
    assert model[-1].residual_ < 0.03
    assert model.score(clean) > 0.9999


@pytest.mark.filterwarnings(r"ignore:.*\[order-too-low\]")
@pytest.mark.parametrize("r", [1, 2, 5])
def test_a_reduced_square_is_never_negative(r):
    model = fit(sampled(SENSORS), [1, 0, 0, 0, 0], r=r)
    u = np.random.default_rng(0).standard_normal((5000, 2))
    assert model[-1].r_ == r
    assert model.predict(u, t=0.1 * np.arange(5000), hold="linear").min() >= 0
    assert np.linalg.eigvalsh(model[-1].rom_.M[0])[0] > -1e-14 * model[-1].rom_.M.max()


@pytest.mark.parametrize(("noise", "r"), [(0, None), (0, 9), (0.01, None)])
def test_accelerometers_keep_their_feedthrough_in_the_band(noise, r):
    sensors, t = structure(6, 2), np.linspace(0, 40, 2000)
    data = lqoid.sample_frequency(sensors, np.linspace(0.2, 12, 150))
    model = fit(datasets.add_noise(data, noise, random_state=0), r=r)
    truth = np.mean(sensors.simulate(np.sin(9 * t), t) ** 2, axis=1)
    assert model[-1].r_ == 9
    assert np.abs(model.predict(np.sin(9 * t), t=t) - truth).max() < (1e-3 + noise) * truth.max()


@pytest.mark.parametrize("times", [1, 2])
def test_accelerations_are_integrated(times):
    wanted, t = squares_of(structure(6, 2 - times)), np.arange(4000) * 0.06
    in_frequency = lqoid.sample_frequency(structure(6, 2), np.linspace(0, 12, 100), True)
    in_time = lqoid.from_time_kernels(t, structure(6, 2).h1(t))
    assert h2_error(wanted, fit(in_frequency, integrate=times), relative=True) < 1e-8
    assert kernel_error(wanted, QuadraticOutput(integrate=times).fit_transform(in_time)) < 2e-3
    with pytest.warns(LQOWarning, match=r"\[not-decayed\]"):
        QuadraticOutput(integrate=times).fit_transform(in_time.isel(t=slice(200)))


@pytest.mark.parametrize("power", [0, 2])
def test_records_of_many_sensors(power):
    sensors, t = structure(3, power), 0.2 * np.arange(600)
    u = np.random.default_rng(0).standard_normal((2, 600))
    train, test = (lqoid.from_records(x, sensors.simulate(x, t), t, hold="linear") for x in u)
    model = make_pipeline(lqoid.KernelEstimator(), QuadraticOutput([1, 2, 3]), QuadBTEstimator())
    model.fit(datasets.add_noise(train, 1e-3, kind="absolute", random_state=0))
    truth = test["y"].values ** 2 @ [1, 2, 3]
    assert np.abs(model.predict(test).values.ravel() - truth)[1:].max() < 0.01 * truth.max()
    assert model.score(test) > 0.999


@pytest.mark.filterwarnings(r"ignore:.*\[bad-samples\]")
def test_few_exact_lines_are_interpolated_and_too_few_warn():
    plate = datasets.make_plate(10)
    omega, probes = np.linspace(6, 600, 24), np.linspace(10, 590, 30)
    truth = [np.sum(plate.M[0] @ np.abs(plate.solve(1j * w)) ** 2) / 2 for w in probes]
    model = QuadBTEstimator().fit(lqoid.sample_frequency(plate, omega))
    np.testing.assert_allclose(model.rom_.mean_under_sine(probes), truth, 1e-3)
    assert "24 frequencies, interpolated" in model.summary()
    with pytest.warns(LQOWarning, match=r"\[(unresolved|poor-fit)\]"):
        QuadBTEstimator().fit(lqoid.sample_frequency(plate, omega[::3]))


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
def test_it_splits_searches_and_pickles():
    noisy = datasets.add_noise(sampled(SENSORS), 1e-3, random_state=0)
    data = lqoid.Window(0.05, 50).fit_transform(QuadraticOutput().fit_transform(noisy))
    assert data[:5, ...].sizes == {"omega": 5, "factor": 5, "input": 2}
    search = GridSearchCV(QuadBTEstimator(), {"r": [2, 6]}, cv=2).fit(data)
    assert search.best_params_ == {"r": 6}
    stored = pickle.dumps(search.best_estimator_)
    assert b"lqoid." not in stored
    lower = pickle.loads(stored).with_order(4)
    assert h2_error(QuadBTEstimator(r=4).fit(data), lower, relative=True) < 1e-3


@pytest.mark.parametrize("domain", ["frequency", "time"])
@pytest.mark.parametrize("weights", [None, [None, DEFINITE]])
def test_it_saves_and_is_read_back(domain, weights, tmp_path):
    data = QuadraticOutput(weights).fit_transform(sampled(SENSORS.replace(input_units="N"), domain))
    data = data.assign_attrs(run=(1, 2))
    data.save(tmp_path / "factors.nc")
    xr.testing.assert_identical(lqoid.read_data(tmp_path / "factors.nc"), data)
    with xr.open_dataset(tmp_path / "factors.nc") as opened:
        xr.testing.assert_identical(lqoid.as_dataset(opened), data)


def test_a_saved_table_opened_by_xarray_is_fitted(small, tmp_path):
    lqoid.sample_frequency(small.replace(output_labels="E"), OMEGA).save(tmp_path / "table.nc")
    with xr.open_dataset(tmp_path / "table.nc") as opened:
        for data in (opened, opened.isel(omega=slice(2, None)).transpose("complex", ...)):
            model = QuadBTEstimator().fit(data)
            assert h2_error(small, model, relative=True) < 1e-8
            assert model.rom_.output_labels == ("E",)


def test_labels_decide_which_weight_is_whose():
    step, data = QuadraticOutput([1, 2, 3, 4, 5]), sampled(SENSORS)
    shuffled = step.fit(data).transform(data.sel(output=list("ecabd")))
    xr.testing.assert_identical(shuffled, step.transform(data))


def test_units_are_squared_and_a_mix_warns():
    assert fit(sampled(SENSORS.replace(output_units="m/s")))[-1].rom_.output_units == ("(m/s)^2",)
    with pytest.warns(LQOWarning, match=r"\[mixed-units\]"):
        QuadraticOutput().fit(sampled(SENSORS.replace(output_units=list("mmmmg"))))


def test_bad_input_is_named(small):
    data, records = sampled(SENSORS), lqoid.from_records(TIMES, np.ones((300, 2)), TIMES)
    dead = data.assign(h1=data["h1"].where(data["output"] != "c"))
    for step, given_data, message in [
        (QuadraticOutput([1, 2]), data, r"weights must have shape \(5,\)"),
        (QuadraticOutput(MIXING), data, "symmetric"),
        (QuadraticOutput(np.zeros(5)), data, "all zero"),
        (QuadraticOutput(integrate=3), data, "integrate must"),
        (QuadraticOutput(), sampled(small), "hold 'h2'"),
        (QuadraticOutput(), QuadraticOutput().fit_transform(data), "already"),
        (QuadraticOutput(integrate=1), records, "drift"),
        (QuadraticOutput(), dead, r"\['c'\] hold no sample"),
    ]:
        with pytest.raises(ValueError, match=message):
            step.fit_transform(given_data)
    assert fit(dead, [1, 1, 0, 1, 1])[-1].r_ == 6
    with pytest.raises(ValueError, match="needs 'h2_factor' and 'h2_weights'"):
        QuadBTEstimator().fit(QuadraticOutput().fit_transform(data).drop_vars("h2_weights"))


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_the_plots(domain):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    data = (
        sampled(SENSORS)
        if domain == "frequency"
        else lqoid.from_time_kernels(TIMES, SENSORS.h1(TIMES))
    )
    model = fit(data)
    curve = plotting.RMSDisplay.from_estimator(model, data, input=1, units="rad/s")
    truth = np.mean(np.abs(SENSORS.H1(1j * curve.points)[:, :, 1]) ** 2, axis=1) / 2
    np.testing.assert_allclose(curve.modelled, truth, 1e-6)
    np.testing.assert_allclose(curve.measured, truth, 0.1 if domain == "time" else 1e-9)
    np.testing.assert_allclose(curve.ax_.lines[0].get_ydata(), np.sqrt(curve.measured))
    table = plotting.QuadraticKernelDisplay.from_estimator(model, data)
    np.testing.assert_allclose(table.measured, table.modelled, atol=1e-6)
    assert any("RMS curve" in ax.get_title() for ax in plotting.fit_report(model, data).axes)
    pyplot.close("all")


def test_the_command(tmp_path, capsys):
    lqoid.sample_frequency(structure(6, 2), np.linspace(0.2, 12, 60)).save(tmp_path / "frf.nc")
    arguments = ["fit", str(tmp_path / "frf.nc"), "-o", str(tmp_path / "model.nc"), "--integrate=2"]
    assert cli.main([*arguments, "--mean-square"]) == 0
    model = lqoid.load_model(tmp_path / "model.nc")
    assert h2_error(squares_of(structure(6, 0)), model, relative=True) < 1e-8
    assert cli.main(arguments) == 1
    assert "goes with --mean-square" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@pytest.mark.parametrize("r", [None, 6])
def test_the_factor_is_the_model_of_the_sensors(r):
    structure = lqoid.datasets.make_random_system(8, 2, 3, random_state=1)
    sensors = structure.replace(M=None, output_labels=["a", "b", "c"])
    omega, weights = np.logspace(-2, 2, 60), np.array([1.0, 4, 9])
    steps = lqoid.QuadraticOutput(weights), lqoid.QuadBTEstimator(r=r, input_scale=[1, 3])
    model = make_pipeline(*steps).fit(lqoid.sample_frequency(sensors, omega))[-1]
    assert model.factor_.output_labels == ("a", "b", "c")
    assert model.factor_.n_states == model.r_
    intrusive = (sensors.balanced_truncation(r or 8) - sensors).h2_norm()
    assert (model.factor_ - sensors).h2_norm() < 2 * intrusive + 1e-7
    power = np.abs(model.factor_.H1(1j * omega)[:, :, 1]) ** 2 @ weights
    own = 2 * model.rom_.mean_under_sine(omega, [0, 1])
    assert np.linalg.norm(power - own) < (0.01 if r else 1e-7) * np.linalg.norm(own)
