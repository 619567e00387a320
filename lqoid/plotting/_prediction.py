"""A simulated output beside the measured one, and their difference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid.data import (
    as_cube,
    channel_labels,
    check_records,
    has_records,
    match_channels,
    seconds,
    time_scale,
    wrap,
)
from lqoid.estimator import (
    deviation_of,
    fitted_system,
    reaching_last_step,
    scored_outputs,
    time_unit,
    without_fills,
)
from lqoid.plotting._canvas import (
    BAND,
    ERROR_COLOR,
    add_band,
    add_heading,
    channel_index,
    channel_names,
    literal,
    two_panels,
)
from lqoid.plotting._scales import extremes, finite
from lqoid.system import LQOSystem

_MOST_SAMPLES = 4000


class PredictionDisplay:
    """One measured output and its prediction, above their difference.

    A long signal is thinned for drawing in a way that keeps its peaks.

    Parameters
    ----------
    time : array of shape (nt,)
        In seconds.
    measured, predicted : arrays of shape (nt,)
        NaN marks a missing sample.
    units : str, optional
        The unit of the time axis, such as "ms".
    name : str, default "output"
        The label of the vertical axis.
    title : str, default "Prediction"
    std : array of shape (nt,), optional
        The standard deviation of the prediction.

    Attributes
    ----------
    ax_ : ndarray of two matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> PredictionDisplay([0, 1, 2], [1, 2, 3], [1.5, 2.5, 2.5]).plot().ax_[0].get_title()
    'Prediction: RMS error 0.5'
    """

    def __init__(
        self,
        time: ArrayLike,
        measured: ArrayLike,
        predicted: ArrayLike,
        *,
        units: str | None = None,
        name: str = "output",
        title: str = "Prediction",
        std: np.ndarray | None = None,
    ) -> None:
        self.std = std
        self.time, self.measured, self.predicted = (
            np.asarray(values, dtype=float) for values in (time, measured, predicted)
        )
        shapes = [self.time.shape, self.measured.shape, self.predicted.shape]
        if self.time.ndim != 1 or not self.time.size or len(set(shapes)) > 1:
            raise ValueError(
                f"time, measured and predicted must share a shape (nt,), got {shapes}."
            )
        self.units, self.name, self.title = units, name, title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        records: Any,
        *,
        output: int | str = 0,
        record: int | str | None = None,
        units: str | None = None,
        band: bool = True,
        ax: Any = None,
    ) -> PredictionDisplay:
        """Simulate a model on the input of records as `score` does, and plot it with their output.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search, or an LQOSystem
        records : xarray.Dataset, or a list of them
        output : label or position, default 0
        record : label or position, optional
            Of several records, the one to show; by default that with the largest error.
        units : str, optional
        band : bool, default True
            Shade 1.96 standard deviations around an estimator's model. That leaves out the noise
            on the measured output.
        ax : matplotlib Axes to divide, or a pair of them, optional
        """
        records = records_for(estimator, records)
        ((_, display),) = compare_outputs(estimator, records, [output], record, units, band)
        return display.plot(ax)

    def plot(self, ax: Any = None) -> PredictionDisplay:
        """Draw on `ax`, or on a new figure, and return the display."""
        units = self.units or time_unit(np.ptp(self.time))
        time, error = self.time / time_scale(units), self.predicted - self.measured
        top, bottom = axes = two_panels(ax, stacked=True)
        for panel, values, style in (
            (top, self.measured, {"color": "0.65", "linewidth": 2, "label": "data"}),
            (top, self.predicted, {"color": "C0", "linewidth": 0.9, "label": "model"}),
            (bottom, error, {"color": ERROR_COLOR, "linewidth": 0.7}),
        ):
            shown = extremes(values, _MOST_SAMPLES)
            # A sample between two missing ones has no line to show it.
            gaps = np.pad(np.isnan(values[shown]), 1, constant_values=True)
            alone = gaps[:-2] & gaps[2:] & ~gaps[1:-1]
            dots = {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}
            panel.plot(time[shown], values[shown], **style, **dots)
        if self.std is not None:
            for panel, centre, label in ((top, self.predicted, BAND), (bottom, 0 * self.std, None)):
                low, high = panel.get_ylim()
                shown = extremes(centre + self.std, _MOST_SAMPLES)
                add_band(
                    panel,
                    time[shown],
                    centre[shown],
                    self.std[shown],
                    label=label,
                    zorder=2 + (panel is bottom),
                )
                # A band that is wide for a while must not flatten the signals.
                room = (high - low) / 2
                panel.set_ylim(*np.clip(panel.get_ylim(), low - room, high + room))
        bottom.axhline(0, color="0.85", linewidth=0.8, zorder=0)
        top.set_ylabel(self.name)
        bottom.set(xlabel=f"time [{units}]", ylabel="model - data")
        add_heading(top, f"{self.title}: RMS error {_rms(error):.3g}")
        self.ax_, self.figure_ = axes, top.figure
        return self


def records_for(estimator: Any, records: Any) -> xr.Dataset:
    """Return checked records, as the last step of a pipeline receives them."""
    records = wrap(reaching_last_step(estimator, records))
    if not has_records(records):
        raise ValueError(
            f"A prediction needs records, with 'u' and 'y'; got {list(records.data_vars)}."
        )
    check_records(records)
    return without_fills(records)[0]


def output_name(system: LQOSystem, records: xr.Dataset, output: int | str) -> tuple[int, str]:
    """Return the position of an output, and its name."""
    y = match_channels(records["y"], "output", system.output_labels, system.n_outputs)
    labels, p = system.output_labels or channel_labels(y, "output"), system.n_outputs
    k = channel_index(output, labels, p, "output")
    return k, channel_names(labels, p, "output")[k] if labels or p > 1 else "output"


def compare_outputs(
    estimator: Any,
    records: xr.Dataset,
    outputs: Sequence[int | str],
    record: int | str | None,
    units: str | None,
    band: bool,
) -> list[tuple[int, PredictionDisplay]]:
    """Gather the numbers of a display for each output, each with the position of its record."""
    system, time = fitted_system(estimator), seconds(records["time"])
    names = [output_name(system, records, output) for output in outputs]

    def simulate(model: LQOSystem) -> np.ndarray:
        return finite(scored_outputs(model, records)[1][..., [k for k, _ in names]])

    predicted, deviation = simulate(system), deviation_of(estimator) if band else None
    stds = None if deviation is None else deviation(simulate)
    y = match_channels(records["y"], "output", system.output_labels, system.n_outputs)
    count, displays = len(predicted), []
    labels = records["record"].values.tolist() if "record" in records.dims else None
    for place, (k, name) in enumerate(names):
        measured, ours, title = (
            as_cube(y, "output", count)[..., k],
            predicted[..., place],
            "Prediction",
        )
        if record is None:
            shown = int(np.argmax([np.nan_to_num(_rms(e), nan=-1) for e in ours - measured]))
        else:
            shown = channel_index(record, labels, count, "record")
        if count > 1:
            title += f" of {channel_names(labels, count, 'record')[shown]}"
            title += f", the worst of {count}" * (record is None)
        if system.output_units and system.output_units[k]:
            name += f" [{literal(system.output_units[k])}]"
        std = None if stds is None else stds[shown, :, place]
        display = PredictionDisplay(
            time, measured[shown], ours[shown], units=units, name=name, title=title, std=std
        )
        displays.append((shown, display))
    return displays


def _rms(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan
