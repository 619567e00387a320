"""What is drawn is read back from the axes, and held against closed forms."""

import io
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import LQOSystem, QuadBTEstimator
from lqoid.datasets import make_random_system
from lqoid.metrics import neg_kernel_error_scorer
from lqoid.plotting import (
    GridSearchDisplay,
    HankelSingularValuesDisplay,
    LinearKernelDisplay,
    PolesDisplay,
    PredictionDisplay,
    QuadraticKernelDisplay,
    fit_report,
)
from lqoid.plotting._scales import extremes

plt = pytest.importorskip("matplotlib.pyplot")

# h1 = 3 exp(-2t) and h2 = 5 exp(-2 t1 - 2 t2); the model is a tenth too large in both.
SYSTEM, MODEL = LQOSystem(-2, 1, 3, 5), LQOSystem(-2, 1, 3.3, 5.5)
OMEGA, TIMES = np.logspace(-1, 2, 30), np.linspace(0, 3, 31)
MIMO = make_random_system(4, 2, 3).replace(input_labels=["_a", "$b^$"], output_labels=list("xyz"))


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    plt.close("all")  # other modules may have left figures open
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    return lqoid.sample_frequency(make_random_system(4), OMEGA)


@pytest.fixture(scope="module")
def fitted(data):
    return QuadBTEstimator(r=4).fit(data)


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_data()


def render(figure):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "constrained_layout|Glyph|Data has no positive")
        figure.savefig(io.BytesIO(), format="png", dpi=40)


def titles(figure):
    return [ax.get_title().split(":")[0].split("\n")[0] for ax in figure.axes if ax.get_title()]


def test_hankel_values_are_those_of_the_system(fitted):
    display = HankelSingularValuesDisplay.from_estimator(fitted, n_values=4, normalize=True)
    expected = make_random_system(4).hankel_singular_values()
    np.testing.assert_allclose(display.ax_.lines[0].get_ydata(), expected / expected[0], rtol=1e-6)
    assert drawn(display.ax_, "order 4")[0][0] == 4.5


def test_poles_in_hertz_with_the_unstable_ones_ringed():
    system = LQOSystem(2e9 * np.pi * np.diag([-3.0, 1.0]), [1, 1], [1, 1])
    ax = PolesDisplay.from_estimator(system, name="model").ax_
    assert ax.get_xlabel() == "real part [GHz]"
    np.testing.assert_allclose(drawn(ax, "model")[0], [1, -3])
    np.testing.assert_allclose(drawn(ax, "unstable")[0], [1])


def test_impulse_response_and_its_error():
    samples = lqoid.sample_time(SYSTEM, TIMES, sums=False)
    top, bottom = LinearKernelDisplay.from_estimator(MODEL, samples, units="ms").ax_
    np.testing.assert_allclose(drawn(top, "data"), [1000 * TIMES, 3 * np.exp(-2 * TIMES)])
    t, curve = drawn(top, "model")
    np.testing.assert_allclose(curve, 3.3 * np.exp(-2 * t / 1000))
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), 0.3 * np.exp(-2 * TIMES))
    assert (bottom.get_xlabel(), top.get_xscale()) == ("time [ms]", "linear")


@pytest.mark.parametrize(("unit", "size"), [("Hz", 1.0), ("GHz", 1e9)])
def test_bode_plot_keeps_the_unit_of_the_data(unit, size):
    corner = 2 * np.pi * size
    samples = lqoid.from_transfer_functions(OMEGA, 1 / (1j * OMEGA + 1), units=unit)
    top, bottom = LinearKernelDisplay.from_estimator(LQOSystem(-corner, corner, 1.1), samples).ax_
    assert (bottom.get_xlabel(), top.get_xscale()) == (f"frequency [{unit}]", "log")
    np.testing.assert_allclose(drawn(top, "data"), [OMEGA, 1 / np.hypot(OMEGA, 1)])
    np.testing.assert_allclose(drawn(top, "error")[1], 0.1 / np.hypot(OMEGA, 1))
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), -np.degrees(np.arctan(OMEGA)))


def test_heat_maps_in_time_leave_missing_samples_blank():
    h2 = 5 * np.exp(-2 * np.add.outer(TIMES, TIMES))
    h2[3, 3] = np.nan
    samples = lqoid.from_time_kernels(TIMES, h2=h2)
    for ax, share in zip(
        QuadraticKernelDisplay.from_estimator(MODEL, samples).ax_, (1, 0.1), strict=True
    ):
        np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), share * h2)


def test_heat_map_puts_each_sign_on_its_side():
    system = make_random_system(2)
    samples = lqoid.sample_frequency(system, OMEGA)
    ax = QuadraticKernelDisplay.from_estimator(system, samples).ax_[0]
    for sign, mesh in zip((-1, 1), ax.collections, strict=True):
        expected = abs(system.H2(1j * OMEGA, sign * 1j * OMEGA)).squeeze()
        np.testing.assert_allclose(mesh.get_array(), expected)
        edges = mesh.get_coordinates()[0, :, 0]
        np.testing.assert_allclose(
            np.sign(edges[1:]) * np.sqrt(edges[1:] * edges[:-1]), sign * OMEGA
        )


def test_channels_go_by_label_in_any_order():
    samples = lqoid.sample_time(MIMO, TIMES, sums=False).isel(output=[2, 0, 1])
    linear = LinearKernelDisplay.from_estimator(MIMO, samples, output="z", input=0)
    quadratic = QuadraticKernelDisplay.from_estimator(
        MIMO, samples, output="y", input1=1, input2="_a"
    )
    for values in (linear.measured, linear.modelled):
        np.testing.assert_allclose(values[:, 0], MIMO.h1(TIMES)[:, 2, 0])
    for values in (quadratic.measured, quadratic.modelled):
        np.testing.assert_allclose(values, MIMO.h2(TIMES, TIMES)[:, :, 1, 1, 0])
    with pytest.raises(ValueError, match=r"output must be one of \['x', 'y', 'z'\].*'w'"):
        LinearKernelDisplay.from_estimator(MIMO, samples, output="w")


def test_the_largest_channels_are_the_default():
    gains = np.array([[1.0], [9.0], [3.0], [0.1], [5.0]])
    system = LQOSystem(-1, 1, gains, gains[:, :, None])
    samples = lqoid.sample_time(system, TIMES, sums=False)
    linear = LinearKernelDisplay.from_estimator(system, samples)
    np.testing.assert_allclose(linear.measured[0], [1, 9, 3, 5])
    assert "4 largest of 5" in linear.ax_[0].get_title()
    assert QuadraticKernelDisplay.from_estimator(system, samples).measured[0, 0] == pytest.approx(9)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_large_table_is_thinned(lazy):
    samples = lqoid.sample_time(SYSTEM, np.linspace(0, 3, 1200), derivatives=False, sums=False)
    if lazy:
        pytest.importorskip("dask")
        samples = samples.chunk(t2=500)
    display = QuadraticKernelDisplay.from_estimator(MODEL, samples)
    assert display.measured.shape == (300, 300)
    assert display.rows[[0, -1]].tolist() == [0, 3]
    expected = 5 * np.exp(-2 * np.add.outer(display.rows, display.columns))
    np.testing.assert_allclose(display.measured, expected)
    assert len(LinearKernelDisplay.from_estimator(MODEL, samples).points) == 1000


@given(st.integers(1, 3000), st.integers(10, 200), st.integers(0, 100))
def test_thinning_a_signal_keeps_its_ends_and_its_peaks(size, count, seed):
    values = np.random.default_rng(seed).standard_normal(size)
    values[1::3] = np.nan
    kept = extremes(values, count)
    assert len(kept) <= count + 4
    assert {0, size - 1, np.nanargmax(values), np.nanargmin(values)} <= set(kept)


def test_prediction_of_a_step():
    x = (1 - np.exp(-2 * TIMES)) / 2
    y = np.where(np.arange(31) % 2, np.nan, 3 * x + 5 * x**2)
    records = lqoid.from_records(np.ones(31), y, TIMES)
    top, bottom = PredictionDisplay.from_estimator(MODEL.replace(output_units="V"), records).ax_
    np.testing.assert_allclose(drawn(top, "model")[1], 3.3 * x + 5.5 * x**2, atol=1e-14)
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), 0.1 * y, atol=1e-14)
    assert np.sum(bottom.lines[0].get_markevery()) == 16
    assert top.get_title().endswith(f"{0.1 * np.sqrt(np.nanmean(y**2)):.3g}")
    assert top.get_ylabel() == "output [V]"


def test_prediction_shows_the_worst_record_unless_told():
    records = []
    for length, error in ((31, 0.1), (20, 0.7), (25, 0.2)):
        t, u = TIMES[:length], np.ones((length, 2))
        records.append(lqoid.from_records(u, MIMO.simulate(u, t) + np.array([0, error, 0]), t))
    worst = PredictionDisplay.from_estimator(MIMO, records, output="y")
    assert worst.ax_[0].get_title() == "Prediction of record 1, the worst of 3: RMS error 0.7"
    chosen = PredictionDisplay.from_estimator(MIMO, records, output=1, record=-1)
    assert chosen.ax_[0].get_title() == "Prediction of record 2: RMS error 0.2"


@pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")
@pytest.mark.parametrize("prefix", ["", "quadbtestimator__"])
def test_search_scores_over_order_and_nodes(data, prefix):
    model = QuadBTEstimator(refine=None)
    model = make_pipeline(lqoid.Window(), model) if prefix else model
    grid = {f"{prefix}r": [3, 1, 2], f"{prefix}n_nodes": [None, 6]}
    search = GridSearchCV(model, grid, cv=2).fit(data)
    ax = GridSearchDisplay.from_estimator(search).ax_
    assert (ax.get_xlabel(), ax.get_yscale()) == ("r", "log")
    results = search.cv_results_
    for given_, score in zip(results["params"], results["mean_test_score"], strict=True):
        orders, heights = drawn(ax, f"n_nodes = {given_[f'{prefix}n_nodes']}")
        assert heights[list(orders).index(given_[f"{prefix}r"])] == pytest.approx(1 - score)
    assert drawn(ax, "best")[0] == search.best_params_[f"{prefix}r"]

    turned = GridSearchDisplay.from_estimator(search, x="n_nodes")
    assert [tick.get_text() for tick in turned.ax_.get_xticklabels()] == ["6", "None"]
    assert turned.by_values == [1, 2, 3]
    with pytest.raises(ValueError, match="'tol' must name one of"):
        GridSearchDisplay.from_estimator(search, by="tol")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_search_with_several_scorers_and_a_failed_fit(data):
    scoring = {"other": lambda *_: 0.5, "error": neg_kernel_error_scorer}
    search = GridSearchCV(
        QuadBTEstimator(refine=None), {"r": [-1, 2, 3]}, cv=2, scoring=scoring, refit="error"
    )
    search.fit(data)
    heights = GridSearchDisplay.from_estimator(search).ax_.lines[0].get_ydata()
    np.testing.assert_allclose(heights, -search.cv_results_["mean_test_error"])
    other = GridSearchDisplay.from_estimator(search, metric="other").ax_.lines[0].get_ydata()
    np.testing.assert_allclose(other, [np.nan, 0.5, 0.5])


def test_displays_draw_on_the_axes_given(fitted, data):
    figure, (first, second, *pair) = plt.subplots(1, 4)
    poles = PolesDisplay.from_estimator(fitted, ax=first)
    linear = LinearKernelDisplay.from_estimator(fitted, data, ax=second)
    quadratic = QuadraticKernelDisplay.from_estimator(fitted, data, ax=pair)
    assert poles.ax_ is first
    assert list(quadratic.ax_) == pair
    assert all(0.3 < ax.get_position().x0 < 0.5 for ax in linear.ax_)
    assert poles.figure_ is linear.figure_ is quadratic.figure_ is figure
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match="empty subplot"):
        linear.plot(first)
    with pytest.raises(ValueError, match="1 panel"):
        poles.plot(pair)
    with pytest.raises(TypeError, match="matplotlib axes"):
        poles.plot(figure)
    assert linear.plot().figure_ is not figure


def test_wrong_arguments_are_explained(fitted, data):
    records = lqoid.from_records(TIMES, TIMES, TIMES)
    for call, arguments, error, message in (
        (fit_report, (QuadBTEstimator(), data), NotFittedError, "not fitted"),
        (fit_report, (fitted, TIMES), TypeError, "xarray.Dataset"),
        (fit_report, (fitted, xr.Dataset()), ValueError, "neither kernels"),
        (fit_report, (MIMO, data), ValueError, "outputs, inputs"),
        (LinearKernelDisplay.from_estimator, (fitted, data[["h2"]]), ValueError, "no 'h1'"),
        (LinearKernelDisplay.from_estimator, (fitted, records), ValueError, "whole pipeline"),
        (PredictionDisplay.from_estimator, (fitted, data), ValueError, "needs records"),
        (GridSearchDisplay.from_estimator, (fitted,), TypeError, "Expected a search"),
    ):
        with pytest.raises(error, match=message):
            call(*arguments)
    assert not plt.get_fignums()


RECORD_PANELS = ["Prediction", "Inputs", "Autocorrelation", "Cross-correlation"]
LINEAR, MODEL_PANELS = ["Linear kernel $h_1$"], ["Hankel singular values", "Poles"]


@pytest.mark.parametrize(
    ("system", "omega", "kernels"),
    [
        (MIMO, OMEGA, ["Quadratic kernel $|h_2|$", "Residual"]),
        (LQOSystem(-2, 1, 3), np.r_[0, OMEGA], LINEAR),
        (
            LQOSystem(-2, 1, M=5),
            np.r_[0, OMEGA],
            ["RMS curve under a sine of amplitude 1", "Quadratic kernel $|h_2|$", "Residual"],
        ),
    ],
    ids=["mimo", "linear", "quadratic"],
)
def test_report_has_the_kernels_that_the_data_hold(system, omega, kernels):
    samples = lqoid.sample_frequency(system, omega)
    figure = fit_report(QuadBTEstimator().fit(samples), samples)
    render(figure)
    assert titles(figure) == kernels + MODEL_PANELS
    assert "R-squared on these data: 1.000000" in figure.subfigs[0].texts[0].get_text()


def test_report_of_records():
    t, u = 0.1 * np.arange(300), np.random.default_rng(0).standard_normal(300)
    records = lqoid.from_records(u, SYSTEM.simulate(u, t), t)
    pipeline = make_pipeline(lqoid.KernelEstimator(), QuadBTEstimator(r=1)).fit(records)
    figure = fit_report(pipeline, records)
    render(figure)
    kernels = [*LINEAR, "Quadratic kernel $h_2$", "Residual"]
    assert titles(figure) == [*RECORD_PANELS, *kernels, *MODEL_PANELS]
    assert "model - first estimate" in figure.subfigs[6].axes[1].get_title()
    assert re.search("real, \u03c4 = (500 ms|0.500 s)", texts(figure))
    assert titles(fit_report(pipeline[-1].rom_, records)) == [*RECORD_PANELS, *MODEL_PANELS]


def test_report_of_a_model_that_overflows():
    figure = fit_report(LQOSystem(400, 1, 1, 1), lqoid.sample_time(SYSTEM, TIMES, sums=False))
    render(figure)
    assert titles(figure)[-2:] == ["Residual", "Poles"]


RESONATOR = LQOSystem([[0, 1], [-4, -0.4]], [0, 1], [1, 0])


def texts(figure):
    return "\n".join(text.get_text() for part in figure.subfigs for text in part.texts)


def test_report_of_a_resonator_has_its_errors_and_its_mode():
    omega = np.linspace(1, 3, 41)
    samples = lqoid.sample_frequency(RESONATOR, omega)[["h1"]]
    figure = fit_report(RESONATOR.replace(C=[1.1, 0]), samples[:30], held_out=samples[30:])
    render(figure)
    top, _, errors = figure.subfigs[1].axes
    assert top.get_legend().get_window_extent().y0 >= top.get_window_extent().y1 - 1
    fitted_at, held_at = drawn(top, "data")[0], drawn(top, "held-out")[0]
    np.testing.assert_allclose(np.sort(np.r_[fitted_at, held_at]), omega)
    for line, w in zip(errors.lines, (fitted_at, held_at), strict=True):
        np.testing.assert_allclose(line.get_ydata(), 0.1 / abs(4 - w**2 + 0.4j * w))
    assert texts(figure).splitlines()[-1].split() == ["2.000", "10.0", "5.00"]


def test_report_of_a_power_gives_its_error_in_decibels():
    omega = np.linspace(1, 3, 41)
    power = lqoid.from_power(omega, 1 / abs(4 - omega**2 + 0.4j * omega) ** 2)
    model = QuadBTEstimator().fit(power)
    figure = fit_report(model, power, held_out=power.assign(power=4 * power["power"]), band=False)
    fitted_errors, held_errors, _ = figure.subfigs[1].axes[1].lines
    np.testing.assert_allclose(fitted_errors.get_ydata(), 0, atol=1e-4)
    np.testing.assert_allclose(held_errors.get_ydata(), -10 * np.log10(4), atol=1e-4)
    assert "held-out data: 0.750000, which is an error of 50%" in texts(figure)
    with pytest.raises(ValueError, match="same kind"):
        fit_report(model, power, held_out=lqoid.sample_frequency(RESONATOR, omega))


def test_report_predicts_the_held_out_part_of_a_record():
    records = lqoid.from_records(np.sin(TIMES), y := SYSTEM.simulate(np.sin, TIMES), TIMES)
    top = fit_report(SYSTEM, records[:20], held_out=records[20:]).axes[0]
    assert top.get_title().startswith("Held-out prediction")
    np.testing.assert_allclose(drawn(top, "model"), [TIMES[20:], y[20:]])


def test_kernels_are_cut_where_they_have_died_away():
    samples = lqoid.sample_time(SYSTEM, np.linspace(0, 40, 401), derivatives=False, sums=False)
    quadratic = QuadraticKernelDisplay.from_estimator(MODEL, samples)
    linear = LinearKernelDisplay.from_estimator(MODEL, samples)
    for times in (quadratic.rows, quadratic.columns, linear.points):
        assert 2 < times[-1] < 3  # exp(-2t) is 2% at 1.96
    assert "the data run to 40 s" in linear.title
    lasting = LinearKernelDisplay.from_estimator(LQOSystem(-0.01, 1, 3), samples)
    assert lasting.points[-1] == 40


def test_channels_that_would_hide_each_other_give_way():
    system = LQOSystem(-1, 1, np.array([[9.0], [9.01], [5.0], [3.0], [2.0], [1.0]]))
    linear = LinearKernelDisplay.from_estimator(system, lqoid.sample_time(system, TIMES))
    np.testing.assert_allclose(linear.measured[0], [9.01, 5, 3, 2])
