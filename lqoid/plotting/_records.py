"""The report's panels of records: their inputs, and the model's step responses."""

from typing import Any

import numpy as np
import xarray as xr

from lqoid.data import as_cube, channel_labels, match_channels, seconds, time_scale
from lqoid.estimator import MOST_CHANNELS, Deviation, StepTest, gain_unit, time_unit
from lqoid.plotting._canvas import BAND, DATA_COLOR, add_band, channel_names, literal
from lqoid.plotting._scales import extremes
from lqoid.system import LQOSystem

_MOST_SAMPLES, _CURVE_POINTS = 4000, 400
# A step response is drawn for at most this many times the length of the records.
_FURTHEST = 4
# In inches: a panel of an input, one of a step response, and the title and labels around them.
_INPUT_HEIGHT, _STEP_HEIGHT, _MARGIN = 0.8, 1.5, 0.9


class InputPanels:
    """The first few inputs of one record, each on its own axis."""

    def __init__(
        self, system: LQOSystem, records: xr.Dataset, record: int, units: str | None
    ) -> None:
        given = match_channels(records["u"], "input", system.input_labels, system.n_inputs)
        labels, m = system.input_labels or channel_labels(given, "input"), system.n_inputs
        self.time = seconds(records["time"])
        self.u = as_cube(given, "input", record + 1)[record, :, :MOST_CHANNELS]
        self.names = [
            name + f"\n[{literal(unit)}]" * bool(unit)
            for name, unit in zip(
                channel_names(labels, m, "input"), system.input_units or [""] * m, strict=True
            )
        ]
        self.units, self.is_held = units or time_unit(np.ptp(self.time)), system.hold == "zero"
        self.title = "Inputs" + f": the first {MOST_CHANNELS} of {m}" * (m > MOST_CHANNELS)
        self.height = _MARGIN + _INPUT_HEIGHT * self.u.shape[1]

    def draw(self, part: Any) -> None:
        """Fill a subfigure."""
        axes = part.subplots(self.u.shape[1], sharex=True, squeeze=False)[:, 0]
        style = {"drawstyle": "steps-post" if self.is_held else "default", "linewidth": 0.8}
        for ax, values, name in zip(axes, self.u.T, self.names, strict=False):
            known = np.flatnonzero(~np.isnan(values))
            shown = known[extremes(values[known], _MOST_SAMPLES)]
            ax.plot(self.time[shown] / time_scale(self.units), values[shown], DATA_COLOR, **style)
            ax.set_ylabel(name, size="small")
        axes[0].set_title(self.title)
        axes[-1].set_xlabel(f"time [{self.units}]")
        part.align_ylabels(axes)


class StepPanels:
    """The responses of a stable model to a step at each input, with their bands."""

    def __init__(self, system: LQOSystem, test: StepTest, deviation: Deviation | None) -> None:
        settling = test.figures(system)[1].max()
        end, self.duration = min(1.25 * settling, _FURTHEST * test.duration), test.duration
        self.time = np.linspace(0, end or 1, _CURVE_POINTS)
        self.system, self.values = system, test.responses(system, self.time)
        self.std = deviation(lambda x: test.responses(x, self.time)) if deviation else None
        self.height = _MARGIN + _STEP_HEIGHT * self.values.shape[1]

    def draw(self, part: Any) -> None:
        """Fill a subfigure, with a row for each output."""
        system, unit = self.system, time_unit(self.time[-1])
        axes = part.subplots(*self.values.shape[1:], sharex=True, squeeze=False)
        inputs = channel_names(system.input_labels, system.n_inputs, "input")
        outputs = channel_names(system.output_labels, system.n_outputs, "output")
        time = self.time / time_scale(unit)
        for (k, j), ax in np.ndenumerate(axes):
            ax.plot(time, self.values[:, k, j], linewidth=1.2)
            ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
            if self.duration < self.time[-1]:
                ax.axvspan(self.duration / time_scale(unit), time[-1], color="0.93", zorder=-1)
            if self.std is not None:
                add_band(ax, time, self.values[:, k, j], self.std[:, k, j])
            ax.set_title(f"{inputs[j]} \u2192 {outputs[k]}", size="small", loc="right")
            ax.set_ylabel(literal(gain_unit(system, k, j)), size="small")
        for ax in axes[-1]:
            ax.set_xlabel(f"time [{unit}]")
        band = f", with their {BAND}" * (self.std is not None)
        beyond = "; grey is beyond the records" * bool(self.duration < self.time[-1])
        part.suptitle(f"Step responses for a unit of input{band}{beyond}")
