"""Data against model for `h1`: an impulse response or a Bode plot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqoid.plotting._canvas import (
    BAND,
    DATA_COLOR,
    ERROR_COLOR,
    HELD_OUT_COLOR,
    add_band,
    add_heading,
    dot_style,
    two_panels,
)
from lqoid.plotting._comparison import Comparison, strongest
from lqoid.plotting._scales import fine_grid, is_logarithmic, lasting_part, thin_grid

_MOST_SAMPLES, _MOST_CHANNELS = 1000, 4
# Curves that differ by less than this share hide each other, as those of a reciprocal network do.
_ALIKE = 0.05


class LinearKernelDisplay:
    """Samples of `h1` as dots, and the model as a line.

    Real values give the impulse response above its error. Complex values give a Bode plot: the
    magnitude, with that of the error for a single channel, above the phase.

    Parameters
    ----------
    points : array of shape (n,)
        Increasing times or frequencies, in `units`.
    measured, modelled : arrays of shape (n,) or (n, channels)
        NaN marks a missing sample.
    units : str
    curve : (points, values), optional
        The model on a finer grid, to show what it does between the samples.
    names : sequence of str, optional
        One for each channel.
    title : str, optional
    std, phase_std : arrays shaped like the model's curve, optional
        The standard deviation of its value or magnitude, and of its phase in degrees.
    held_out : (points, measured, modelled), optional
        Samples that the fit has not seen, to be drawn as rings.
    is_estimate : bool, default False
        Whether `measured` is only a first estimate from records.

    Attributes
    ----------
    ax_ : ndarray of two matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> import lqoid
    >>> data = lqoid.sample_frequency(lqoid.datasets.make_random_system(2), np.logspace(-1, 1, 20))
    >>> model = lqoid.QuadBTEstimator().fit(data)
    >>> display = LinearKernelDisplay.from_estimator(model, data)
    >>> bool(np.allclose(display.measured, display.modelled))
    True
    """

    def __init__(
        self,
        points: ArrayLike,
        measured: ArrayLike,
        modelled: ArrayLike,
        *,
        units: str,
        curve: tuple[np.ndarray, np.ndarray] | None = None,
        names: Sequence[str] | None = None,
        title: str = "Linear kernel $h_1$",
        std: np.ndarray | None = None,
        phase_std: np.ndarray | None = None,
        held_out: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
        is_estimate: bool = False,
    ) -> None:
        self.is_estimate = is_estimate
        self.std, self.phase_std, self.held_out = std, phase_std, held_out
        self.points = np.asarray(points, dtype=float)
        self.measured = np.reshape(measured, (len(self.points), -1))
        self.modelled = np.reshape(modelled, self.measured.shape)
        self.units, self.curve, self.names, self.title = units, curve, names, title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        data: Any,
        *,
        output: int | str | None = None,
        input: int | str | None = None,
        units: str | None = None,
        band: bool = True,
        ax: Any = None,
    ) -> LinearKernelDisplay:
        """Plot a model against at most 1,000 samples of `h1`.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search, or an LQOSystem
        data : xarray.Dataset
            Kernels, or what a pipeline turns into kernels.
        output, input : label or position, optional
            The channels to show; by default all, or the four largest.
        units : str, optional
            The unit of time or frequency, such as "ms" or "GHz".
        band : bool, default True
            Shade 1.96 standard deviations around an estimator's model.
        ax : matplotlib Axes to divide, or a pair of them, optional
        """
        return compare_h1(Comparison.of(estimator, data, units, band), output, input).plot(ax)

    def plot(self, ax: Any = None) -> LinearKernelDisplay:
        """Draw on `ax`, or on a new figure, and return the display."""
        return self._plot(two_panels(ax, stacked=True))

    def _channel(self, k: int) -> LinearKernelDisplay:
        """Return the display of one of its channels."""
        one, count = copy(self), self.measured.shape[1]

        def own(values: Any) -> Any:
            return None if values is None else np.reshape(values, (-1, count))[:, [k]]

        one.measured, one.modelled = own(self.measured), own(self.modelled)
        one.std, one.phase_std, one.names = own(self.std), own(self.phase_std), None
        one.curve = self.curve and (self.curve[0], own(self.curve[1]))
        if self.held_out:
            one.held_out = self.held_out[0], own(self.held_out[1]), own(self.held_out[2])
        return one

    def _plot(
        self, axes: np.ndarray, errors: Any = None, is_small: bool = False
    ) -> LinearKernelDisplay:
        """Draw on two panels, and on a third for the `errors` of a Bode plot if there is one.

        One of many small displays has no heading of its own.
        """
        top, bottom = axes
        is_bode, count = self.is_complex, self.measured.shape[1]
        fine, curves = self.curve or (self.points, self.modelled)
        curves = np.reshape(curves, (len(fine), count))
        shown = _magnitude if is_bode else np.real
        for k, curve in enumerate(curves.T):
            line = {"linewidth": 1.1, "color": f"C{k}"}
            name = self.names[k] if self.names else f"channel {k}"
            phase = np.unwrap(np.angle(curve, deg=True), period=360)
            for label, points, measured, _, dots in self._samples(k):
                top.plot(points, shown(measured), label=label if count == 1 else None, **dots)
                if is_bode:
                    bottom.plot(points, _phase_near(measured, points, phase, fine), **dots)
            top.plot(fine, shown(curve), label="model" if count == 1 else name, **line)
            if is_bode:
                bottom.plot(fine, phase, **line)
                if self.phase_std is not None:
                    spread = self.phase_std.reshape(-1, count)[:, k]
                    add_band(bottom, fine, phase, spread, f"C{k}", n_bands=count)
        if count > 1:
            for label, *_, dots in self._samples(0):
                top.plot([], [], label=label, **{**dots, "color": DATA_COLOR})
        if errors is not None:
            self._plot_errors(errors)
            errors.set(ylabel="|model - data|", yscale="log")
            low, high = errors.get_ylim()
            errors.set_ylim(min(low, high / 100), high)  # less would crowd the ticks
        elif (
            count == 1 or not is_bode
        ):  # the errors of several channels would bury their magnitudes
            self._plot_errors(top if is_bode else bottom)
        if is_bode:
            top.set_yscale("log")
            self._limit_magnitudes(top)
        for k, std in enumerate(() if self.std is None else self.std.reshape(-1, count).T):
            add_band(
                top, fine, shown(curves[:, k]), std, f"C{k}", None if k else BAND, n_bands=count
            )
            if not is_bode:  # there it is wide enough to be seen
                add_band(bottom, fine, 0.0, std, f"C{k}", n_bands=count)
        if is_logarithmic(self.points):
            for panel in axes:
                panel.set_xscale("log", nonpositive="mask")
        top.set_ylabel("magnitude" if is_bode else "impulse response")
        bottom.set_xlabel(f"{'frequency' if is_bode else 'time'} [{self.units}]")
        difference = "difference" if self.is_estimate else "model - data"
        bottom.set_ylabel("phase [deg]" if is_bode else difference)
        if self.is_estimate and not is_bode:
            _leave_off_first(top, np.hstack([self.measured, self.modelled]))
            _leave_off_first(bottom, self.modelled - self.measured)
        if not is_small:
            add_heading(top, self.title)
        self.ax_, self.figure_ = axes, top.figure
        return self

    def _samples(self, k: int) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray, dict]]:
        """Yield the name, points, values, errors and style of each set of a channel's samples."""
        name = "first estimate" if self.is_estimate else "data"
        sets = {name: (self.points, self.measured, self.modelled), "held-out": self.held_out}
        total = len(self.points) + (len(self.held_out[0]) if self.held_out else 0)
        for label, color in zip(sets, (DATA_COLOR, HELD_OUT_COLOR), strict=True):
            if (samples := sets[label]) is not None:
                points, measured, modelled = samples
                color = color if self.measured.shape[1] == 1 else f"C{k}"
                style = dot_style(total, color, is_held_out=label != name)
                yield label, points, measured[:, k], (modelled - measured)[:, k], style

    def _plot_errors(self, ax: Any) -> None:
        """Draw the model less the data, or the magnitude of that."""
        count, shown = self.measured.shape[1], _magnitude if self.is_complex else np.real
        for k in range(count):
            color = ERROR_COLOR if count == 1 else f"C{k}"
            for label, points, _, error, dots in self._samples(k):
                thin = {"linewidth": 0.6, "marker": ".", "markersize": 1.5, "alpha": 0.6}
                style = {**thin, "label": "error", "zorder": 1.2} if label != "held-out" else dots
                ax.plot(points, shown(error), **{**style, "color": color})

    @property
    def is_complex(self) -> bool:
        """Whether these are a frequency response, and so a Bode plot."""
        return np.iscomplexobj(self.modelled)

    def _limit_magnitudes(self, ax: Any) -> None:
        """Keep an error at round-off from squeezing the data into a line."""
        sizes = np.abs(self.measured[np.abs(self.measured) > 0])
        if len(sizes) and ax.get_ylim()[0] < sizes.min() / 1000:
            ax.set_ylim(sizes.min() / 1000, 3 * ax.dataLim.ymax)
        for line in ax.lines:
            if line.get_label() == "error" and not (line.get_ydata() > ax.get_ylim()[0]).any():
                line.set_label("error (below the axis)")


def compare_h1(
    pair: Comparison,
    output: Any = None,
    input: Any = None,
    held_out: Comparison | None = None,
    shown: list[tuple[int, ...]] | None = None,
) -> LinearKernelDisplay:
    """Gather the numbers of the display, for the channels `shown` or else the most telling."""
    kernel = pair.kernel(1)
    points = thin_grid(kernel.columns, _MOST_SAMPLES)
    measured = kernel.values.at(kernel.rows, points)
    channels: list[tuple[int, ...]]
    channels = list(product(pair.select("output", output), [0], pair.select("input", input)))
    is_chosen, shown = shown is not None, shown or _channels_to_show(measured, channels)
    index: tuple[Any, ...] = (0, slice(None), *zip(*shown, strict=True))
    end, note = np.inf, ""
    if pair.samples.domain == "time":
        sizes = np.fmax(abs(measured[index]), abs(pair.model(1, kernel.rows, points)[index]))
        last = lasting_part(points, np.nan_to_num(sizes).max(axis=0), pair.is_estimate)[-1]
        if last < points[-1]:
            end, horizon = last, f"{points[-1] / pair.scale:.3g} {pair.units}"
            note = f"its start (the data run to {horizon})"
            points = thin_grid(kernel.columns[kernel.columns <= end], _MOST_SAMPLES)
            measured = kernel.values.at(kernel.rows, points)
    span, unseen = points, None
    if held_out and len(others := (other := held_out.kernel(1)).columns[other.columns <= end]):
        others = thin_grid(others, _MOST_SAMPLES)
        theirs = other.values.at(other.rows, others), pair.model(1, other.rows, others)
        unseen = others / pair.scale, theirs[0][index].T, theirs[1][index].T
        span = np.union1d(points, others)
    fine = fine_grid(span, pair.system.poles.imag if pair.samples.domain == "frequency" else ())
    curve = pair.model(1, kernel.rows, fine)

    outputs, inputs = pair.names("output"), pair.names("input")
    names = [f"{inputs[j]} \u2192 {outputs[k]}" for k, _, j in shown]
    title = "Linear kernel $h_1$"
    if is_chosen and len(shown) < len(channels):
        title += f": {len(shown)} of {len(channels)} channels"
    elif len(shown) < len(channels):
        title += f": the {len(shown)} largest of {len(channels)} channels"
        title += ", without look-alikes" * (
            shown != sorted(strongest(measured, channels)[:_MOST_CHANNELS])
        )
    elif len(shown) == 1 and len(outputs) * len(inputs) > 1:
        title += f": {names[0]}"
    values = curve[index].T

    def as_drawn(other: Comparison) -> np.ndarray:
        theirs = other.model(1, kernel.rows, fine)[index].T
        if other.samples.domain == "time":
            return theirs[None]
        return np.array([np.abs(theirs), np.angle(theirs * values.conj(), deg=True)])

    stds = pair.std(as_drawn)
    return LinearKernelDisplay(
        points / pair.scale,
        measured[index].T,
        values[np.searchsorted(fine, points)],
        units=pair.units,
        curve=(fine / pair.scale, values),
        names=names,
        title=f"{title}{';' if ':' in title else ':'} {note}" if note else title,
        held_out=unseen,
        is_estimate=pair.is_estimate,
        **dict(zip(("std", "phase_std"), () if stds is None else stds, strict=False)),
    )


def _channels_to_show(
    measured: np.ndarray, channels: list[tuple[int, ...]]
) -> list[tuple[int, ...]]:
    """Return all the channels if they are few, and else the largest that differ from each other."""
    if len(channels) <= _MOST_CHANNELS:
        return channels
    kept: dict[tuple[int, ...], np.ndarray] = {}
    for channel in strongest(measured, channels):
        curve = np.nan_to_num(measured[0, :, channel[0], 0, channel[2]])
        if all(np.linalg.norm(curve - x) >= _ALIKE * np.linalg.norm(x) for x in kept.values()):
            kept[channel] = curve
        if len(kept) == _MOST_CHANNELS:
            break
    return sorted(kept)


def _leave_off_first(ax: Any, values: np.ndarray) -> None:
    """Scale an axis without time 0, where records cannot tell a fast pole from a feedthrough."""
    later = np.nan_to_num(values[1:])
    if later.size and (spread := np.ptp(later)):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, later.min() - spread / 2), min(high, later.max() + spread / 2))


def _magnitude(values: np.ndarray) -> np.ndarray:
    """Return the modulus, without the zeros that a logarithmic axis cannot show."""
    return np.where(values != 0, np.abs(values), np.nan)


def _phase_near(
    values: np.ndarray, points: np.ndarray, phase: np.ndarray, fine: np.ndarray
) -> np.ndarray:
    """Put each sample's phase on the model's branch: noisy or sparse data do not unwrap."""
    guide = np.interp(points, fine, phase)
    return guide + (np.angle(values, deg=True) - guide + 180) % 360 - 180
