"""One page with every display that suits a fit."""

import textwrap
from typing import Any

import numpy as np

from lqoid._support import noting
from lqoid._version import __version__
from lqoid.data import file_name, frequency_scale, has_records, is_power, kernel_names, wrap
from lqoid.estimator import StepTest, deviation_of, fitted_system, last_step, reaching_last_step
from lqoid.plotting._canvas import ERROR_COLOR, literal, new_figure
from lqoid.plotting._channels import ChannelPanels
from lqoid.plotting._comparison import Comparison
from lqoid.plotting._linear_kernel import LinearKernelDisplay, compare_h1
from lqoid.plotting._model import HankelSingularValuesDisplay, PolesDisplay, dynamics_of
from lqoid.plotting._modes import mode_table
from lqoid.plotting._prediction import compare_outputs, records_for
from lqoid.plotting._quadratic_kernel import compare_h2
from lqoid.plotting._records import InputPanels, StepPanels
from lqoid.plotting._residuals import compare_residual
from lqoid.plotting._rms import RMSDisplay, compare_power, compare_rms, has_rms_curve
from lqoid.plotting._scales import frequency_unit, kernel_unit
from lqoid.system import LQOSystem

_MOST_OUTPUTS = 3
_PANELS = (ChannelPanels, InputPanels, StepPanels)
# Sizes are in inches, and the length of a line in characters.
_WIDTH, _LINE_HEIGHT, _LINE_LENGTH, _TITLE_LENGTH = 10.0, 0.18, 113, 72
_ROW_HEIGHT, _TALL_ROW_HEIGHT, _MODEL_HEIGHT, _TITLE_HEIGHT = 3.6, 5.0, 2.7, 0.4
# Poles whose frequencies differ by less than this share would merge beside their mirror images.
_NARROW = 0.1


def fit_report(
    estimator: Any, data: Any, *, units: str | None = None, band: bool = True, held_out: Any = None
) -> Any:
    """Draw a fit on one page.

    The page leads with the expected error, the file's name and lqoid's version. Then come the
    summary with its warnings, and the score on `data`; for records, the prediction of the first
    three outputs, the inputs, the step responses and the correlations of the first residual; the
    RMS curve, where the output is a square or a power; the kernels that the data hold, or that a
    pipeline estimates from them, up to 4 x 4 channels; the Hankel singular values; the poles; and a
    table of the modes.

    Parameters
    ----------
    estimator : fitted estimator, pipeline or search, or an LQOSystem
    data : xarray.Dataset, or a list of records
        The training data, or other data of the same system.
    units : str, optional
        The unit of time or frequency, such as "ms" or "GHz".
    band : bool, default True
        Shade 1.96 standard deviations around an estimator's model, and give the modes' errors.
    held_out : like `data`, optional
        Data that the fit has not seen. They are scored too, and drawn as rings beside `data`. The
        prediction, the correlations and the maps of `h2` show them in place of `data`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> data = lqoid.sample_frequency(lqoid.datasets.make_random_system(2), np.logspace(-1, 1, 20))
    >>> figure = fit_report(lqoid.QuadBTEstimator().fit(data), data)
    >>> figure.savefig("report.png")  # doctest: +SKIP
    """
    system, last = fitted_system(estimator), last_step(estimator)
    with noting() as notes:  # a pipeline's earlier steps may warn too
        data = wrap(reaching_last_step(estimator, data))
    if held_out is not None:
        held_out = wrap(reaching_last_step(estimator, held_out))
        if (has_records(held_out), is_power(held_out)) != (has_records(data), is_power(data)):
            raise ValueError(
                "held_out must be of the same kind as data: records, kernels or power."
            )
    displays, pair = [], None
    if has_records(data):
        displays += _of_records(last, data, held_out, units, band)
    if is_power(data):
        units = units or kernel_unit(data)
        for output in (system.output_labels or range(system.n_outputs))[:_MOST_OUTPUTS]:
            displays.append(curve := compare_power(last, data, output, units, band))
            if held_out is not None:
                _add_held_out(curve, compare_power(last, held_out, output, units, False))
    elif kernel_names(data) or not has_records(data):
        pair = Comparison.of(last, data, units, band)
        # A pipeline attaches the same kernels to any records.
        is_unseen = held_out is not None and not has_records(data)
        displays += _of_kernels(
            pair, Comparison.of(last, held_out, pair.units) if is_unseen else None
        )

    if pair and pair.samples.domain == "frequency":
        units = pair.units
    elif not is_power(data):
        units = frequency_unit(np.median(np.abs(dynamics_of(last).poles)), hertz=True)
    assert units is not None
    lines, doubts = _describe(last, data, held_out, notes)
    if has_records(data) and pair:
        lines.append(
            "The fit only starts from the kernels' first estimate: judge it by the prediction."
        )
    modes = mode_table(last, units, band)

    heights = [
        _text_height(lines + doubts) + _TITLE_HEIGHT,
        *map(_height, displays),
        _MODEL_HEIGHT,
        _text_height(modes),
    ]
    figure = new_figure(_WIDTH, sum(heights))
    heading, *rows, bottom, table = figure.subfigures(len(heights), height_ratios=heights)
    _write(heading, lines, doubts, _TITLE_HEIGHT)
    _write_title(heading, last, data, 1 - _TITLE_HEIGHT / heights[0] / 2)
    _write(table, modes, [], 0)
    for display, row in zip(displays, rows, strict=True):
        _draw(display, row)
    left, right = bottom.subplots(1, 2)
    if last is not system or system.is_stable:
        HankelSingularValuesDisplay.from_estimator(last, ax=left)
    else:  # an unstable system has no Hankel singular values
        left.remove()
    _draw_poles(dynamics_of(last), units, right)
    return figure


def _of_records(model: Any, data: Any, held_out: Any, units: str | None, band: bool) -> list[Any]:
    system = fitted_system(model)
    records = records_for(model, data if held_out is None else held_out)
    outputs = (system.output_labels or range(system.n_outputs))[:_MOST_OUTPUTS]
    shown, predictions = zip(
        *compare_outputs(model, records, outputs, None, units, band), strict=True
    )
    for display in predictions if held_out is not None else ():
        display.title = display.title.replace("Prediction", "Held-out prediction", 1)
    panels: list[Any] = [InputPanels(system, records, shown[0], units)]
    if system.is_stable:
        training = model._training_records() if hasattr(model, "summary") else None
        test = StepTest.of(system, data if training is None else training)
        panels.append(StepPanels(system, test, deviation_of(model) if band else None))
    return [*predictions, *panels, compare_residual(system, records, outputs[0])]


def _of_kernels(pair: Comparison, held_out: Comparison | None) -> list[Any]:
    displays: list[Any] = []
    if has_rms_curve(pair):
        units = pair.units if pair.samples.domain == "frequency" else None
        if (curve := compare_rms(pair, units=units)).is_square:
            displays.append(curve)
            # Some of an impulse response's times have no Fourier transform of their own.
            if held_out and units:
                _add_held_out(curve, compare_rms(held_out, units=units))
    if pair.samples.kernel(1):
        is_single = pair.system.D.size == 1
        displays.append(
            compare_h1(pair, held_out=held_out) if is_single else ChannelPanels(pair, held_out)
        )
    if (h2 := pair.samples.kernel(2)) and (
        pair.system.M.any() or not (h2.is_zero or pair.is_estimate)
    ):
        displays.append(maps := compare_h2(held_out or pair))
        if held_out:
            maps.name = ", ".join(filter(None, [maps.name, "held-out samples"]))
    return displays


def _add_held_out(curve: RMSDisplay, other: RMSDisplay) -> None:
    curve.held_out = other.points, other.measured, other.modelled


def _lacks_errors(display: Any) -> bool:
    """Tell whether a display has no panel of errors, so that the report adds one."""
    is_bode = isinstance(display, LinearKernelDisplay) and display.is_complex
    return is_bode or isinstance(display, RMSDisplay)


def _height(display: Any) -> float:
    if isinstance(display, _PANELS):
        return display.height
    return _TALL_ROW_HEIGHT if _lacks_errors(display) else _ROW_HEIGHT


def _draw(display: Any, row: Any) -> None:
    if isinstance(display, _PANELS):
        display.draw(row)
        return
    if not _lacks_errors(display):
        display.plot(row.add_subplot())
        return
    if isinstance(display, RMSDisplay):
        axes = row.subplots(2, sharex=True, height_ratios=(5, 2))
        display.plot(axes[0])._plot_errors(axes[1])
    else:
        axes = row.subplots(3, sharex=True, height_ratios=(2, 1, 1))
        display._plot(axes[:2], axes[2])
    axes[-1].set_xlabel(axes[-2].get_xlabel())
    axes[-2].set_xlabel("")
    row.align_ylabels(axes)


def _draw_poles(system: LQOSystem, units: str, ax: Any) -> None:
    PolesDisplay.from_estimator(system, units=units, ax=ax)
    heights = np.abs(system.poles.imag) / frequency_scale(units)
    if not heights.any():
        ax.set(ylim=(-1, 1), yticks=[0])
    elif 0 < (spread := np.ptp(heights)) < _NARROW * heights.min():
        ax.set(title="Poles: the upper half plane")
        ax.set_ylim(heights.min() - spread / 10, heights.max() + spread / 10)
        ax.ticklabel_format(axis="y", useOffset=False)


def _text_height(lines: list[str]) -> float:
    return _LINE_HEIGHT * (len(lines) + 1)


def _write(part: Any, lines: list[str], doubts: list[str], margin: float) -> None:
    """Write a block of text under a `margin`, with the warnings in red below it."""
    font = {"family": "monospace", "size": 10, "in_layout": False}
    height = _text_height(lines + doubts) + margin
    top = 1 - (margin + _LINE_HEIGHT / 2) / height
    part.text(0.015, top, "\n".join(map(literal, lines)), va="top", **font)
    if doubts:  # from the bottom up, since the lines above are as high as the resolution makes them
        part.text(0.015, 0, "\n".join(map(literal, doubts)), color=ERROR_COLOR, va="bottom", **font)


def _write_title(part: Any, model: Any, data: Any, level: float) -> None:
    """Write the expected error and the name of the fitted file, with the version at the right."""
    error = float(f"{100 * getattr(model, 'expected_error_', np.nan):.2g}")
    name = getattr(model, "_origin", {}).get("file", file_name(data))
    parts = [None if np.isnan(error) else f"Expected error {error:g}%", name]
    title = "  \u00b7  ".join(filter(None, parts))
    title = title if len(title) <= _TITLE_LENGTH else f"{title[: _TITLE_LENGTH - 3]}..."
    color = ERROR_COLOR if getattr(model, "warnings_", None) else "black"
    font = {"va": "center", "in_layout": False}
    part.text(0.015, level, literal(title or "Model"), size=14, weight="bold", color=color, **font)
    part.text(0.985, level, f"lqoid {__version__}", size=10, ha="right", **font)


def _describe(
    model: Any, data: Any, held_out: Any, notes: list[str]
) -> tuple[list[str], list[str]]:
    """Return the lines of the heading, and apart from them those of the warnings."""
    if not hasattr(model, "summary"):
        has_steps = has_records(data) and model.is_stable
        table = StepTest.of(model, data).table(model, None) if has_steps else []
        return _wrapped([repr(model), *table]), []
    first, *rest = model.summary().splitlines()
    scored = {"these": data} if held_out is None else {"the fitted": data, "the held-out": held_out}
    lines = [first]
    for name, part in scored.items():
        score = model.score(part)
        # R-squared is one less a squared error, so 0.99 looks better than the 10% that it means.
        error = 100 * np.sqrt(max(1 - score, 0))
        lines.append(f"R-squared on {name} data: {score:.6f}, which is an error of {error:.3g}%")
        if len(model.bad_samples_) and not has_records(part):
            lines[-1] += ", outliers included"
    doubts = [line for line in rest if line.startswith("warning: ")]
    lines += [line for line in rest if line not in doubts and not line.startswith("expected error")]
    doubts += [f"warning: {message}" for message in notes]
    return _wrapped(lines), _wrapped(list(dict.fromkeys(doubts)))


def _wrapped(lines: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(_LINE_LENGTH, subsequent_indent="  ", break_on_hyphens=False)
    return [part for line in lines for part in wrapper.wrap(line)]
