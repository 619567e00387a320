"""A simulated output beside the measured one, and their difference."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqoid._fitted import fitted_system, reaching_last_step
from lqoid._record_score import scored_outputs, without_fills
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
from lqoid.plotting._canvas import (
    DATA_COLOR,
    ERROR_COLOR,
    add_legend,
    channel_index,
    channel_names,
    literal,
    two_panels,
)
from lqoid.plotting._scales import extremes, finite, time_unit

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
    ) -> None:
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
        ax : matplotlib Axes to divide, or a pair of them, optional
        """
        system, records = fitted_system(estimator), wrap(reaching_last_step(estimator, records))
        if not has_records(records):
            raise ValueError(
                f"A prediction needs records, with 'u' and 'y'; got {list(records.data_vars)}."
            )
        check_records(records)
        records = without_fills(records)[0]
        y = match_channels(records["y"], "output", system.output_labels, system.n_outputs)
        labels = system.output_labels or channel_labels(y, "output")
        k = channel_index(output, labels, system.n_outputs, "output")
        predicted = finite(scored_outputs(system, records)[1][..., k])
        measured = as_cube(y, "output", len(predicted))[..., k]

        count, title = len(measured), "Prediction"
        record_labels = records["record"].values.tolist() if "record" in records.dims else None
        if record is None:
            shown = int(np.argmax([np.nan_to_num(_rms(e), nan=-1) for e in predicted - measured]))
        else:
            shown = channel_index(record, record_labels, count, "record")
        if count > 1:
            title += f" of {channel_names(record_labels, count, 'record')[shown]}"
            title += f", the worst of {count}" * (record is None)
        name = "output"
        if labels or system.n_outputs > 1:
            name = channel_names(labels, system.n_outputs, "output")[k]
        if system.output_units and system.output_units[k]:
            name += f" [{literal(system.output_units[k])}]"
        time = seconds(records["time"])
        display = cls(time, measured[shown], predicted[shown], units=units, name=name, title=title)
        return display.plot(ax)

    def plot(self, ax: Any = None) -> PredictionDisplay:
        """Draw on `ax`, or on a new figure, and return the display."""
        units = self.units or time_unit(np.ptp(self.time))
        time, error = self.time / time_scale(units), self.predicted - self.measured
        top, bottom = axes = two_panels(ax, stacked=True)
        for panel, values, style in (
            (top, self.measured, {"color": DATA_COLOR, "linewidth": 1.8, "label": "data"}),
            (top, self.predicted, {"color": "C0", "linewidth": 0.9, "label": "model"}),
            (bottom, error, {"color": ERROR_COLOR, "linewidth": 0.7}),
        ):
            shown = extremes(values, _MOST_SAMPLES)
            # A sample between two missing ones has no line to show it.
            gaps = np.pad(np.isnan(values[shown]), 1, constant_values=True)
            alone = gaps[:-2] & gaps[2:] & ~gaps[1:-1]
            dots = {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}
            panel.plot(time[shown], values[shown], **style, **dots)
        bottom.axhline(0, color="0.85", linewidth=0.8, zorder=0)
        top.set(title=f"{self.title}: RMS error {_rms(error):.3g}", ylabel=self.name)
        bottom.set(xlabel=f"time [{units}]", ylabel="model - data")
        top.margins(y=0.18)  # room for the legend
        add_legend(top, loc="upper right", ncols=2)
        self.ax_, self.figure_ = axes, top.figure
        return self


def _rms(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan
