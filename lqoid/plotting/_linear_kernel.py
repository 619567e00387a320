"""Data against model for `h1`: an impulse response or a Bode plot."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqoid.plotting._canvas import BAND, DATA_COLOR, ERROR_COLOR, add_band, add_legend, two_panels
from lqoid.plotting._comparison import Comparison, strongest
from lqoid.plotting._scales import even_points, is_logarithmic, thin_grid

_MOST_SAMPLES, _CURVE_POINTS, _MOST_CHANNELS = 1000, 1500, 4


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
    ) -> None:
        self.std, self.phase_std = std, phase_std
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
        top, bottom = axes = two_panels(ax, stacked=True)
        is_bode, count = np.iscomplexobj(self.modelled), self.measured.shape[1]
        fine, curves = self.curve or (self.points, self.modelled)
        curves = np.reshape(curves, (len(fine), count))
        for k, (measured, curve) in enumerate(zip(self.measured.T, curves.T, strict=True)):
            error = self.modelled[:, k] - measured
            colors = (DATA_COLOR, "C0", ERROR_COLOR) if count == 1 else (f"C{k}",) * 3
            dots = {"linestyle": "", "marker": ".", "color": colors[0], "alpha": 0.45}
            line = {"linewidth": 1.1, "color": colors[1]}
            thin = {"linewidth": 0.7, "marker": ".", "markersize": 1.5, "color": colors[2]}
            name = self.names[k] if self.names else f"channel {k}"
            data_label, model_label = ("data", "model") if count == 1 else (None, name)
            shown = _magnitude if is_bode else np.real
            top.plot(self.points, shown(measured), label=data_label, **dots)
            top.plot(fine, shown(curve), label=model_label, **line)
            if is_bode:
                if count == 1:  # the errors of several channels would bury the data
                    top.plot(self.points, _magnitude(error), label="error", alpha=0.6, **thin)
                phase = np.unwrap(np.angle(curve, deg=True), period=360)
                bottom.plot(self.points, _phase_near(measured, self.points, phase, fine), **dots)
                bottom.plot(fine, phase, **line)
                if self.phase_std is not None:
                    add_band(
                        bottom, fine, phase, self.phase_std.reshape(-1, count)[:, k], colors[1]
                    )
            else:
                bottom.plot(self.points, error, **thin)
        if is_bode:
            top.set_yscale("log")
            self._limit_magnitudes(top)
        for k, std in enumerate(() if self.std is None else self.std.reshape(-1, count).T):
            add_band(top, fine, shown(curves[:, k]), std, f"C{k}", BAND if count == 1 else None)
            if not is_bode:  # there it is wide enough to be seen
                add_band(bottom, fine, 0.0, std, f"C{k}")
        if is_logarithmic(self.points):
            for panel in axes:
                panel.set_xscale("log", nonpositive="mask")
        top.set(title=self.title, ylabel="magnitude" if is_bode else "impulse response")
        bottom.set_xlabel(f"{'frequency' if is_bode else 'time'} [{self.units}]")
        bottom.set_ylabel("phase [deg]" if is_bode else "model - data")
        key = "dots: data, lines: model" if count > 1 else None
        add_legend(top, title=key, title_fontsize="small", ncols=4 if count == 1 else 2)
        self.ax_, self.figure_ = axes, top.figure
        return self

    def _limit_magnitudes(self, ax: Any) -> None:
        """Keep an error at round-off from squeezing the data into a line."""
        sizes = np.abs(self.measured[np.abs(self.measured) > 0])
        if len(sizes) and ax.get_ylim()[0] < sizes.min() / 1000:
            ax.set_ylim(sizes.min() / 1000, 3 * ax.dataLim.ymax)
        for line in ax.lines:
            if line.get_label() == "error" and not (line.get_ydata() > ax.get_ylim()[0]).any():
                line.set_label("error (below the axis)")


def compare_h1(pair: Comparison, output: Any = None, input: Any = None) -> LinearKernelDisplay:
    """Gather the numbers of the display."""
    kernel = pair.kernel(1)
    points = thin_grid(kernel.columns, _MOST_SAMPLES)
    measured = kernel.values.at(kernel.rows, points)
    channels: list[tuple[int, ...]]
    channels = list(product(pair.select("output", output), [0], pair.select("input", input)))
    shown = sorted(strongest(measured, channels)[:_MOST_CHANNELS])
    fine = np.union1d(points, even_points(points, _CURVE_POINTS, is_logarithmic(points)))
    curve = pair.model(1, kernel.rows, fine)

    outputs, inputs = pair.names("output"), pair.names("input")
    names = [f"{inputs[j]} \u2192 {outputs[k]}" for k, _, j in shown]
    title = "Linear kernel $h_1$"
    if len(shown) < len(channels):
        title += f": the {len(shown)} largest of {len(channels)} channels"
    elif len(shown) == 1 and len(outputs) * len(inputs) > 1:
        title += f": {names[0]}"
    index: tuple[Any, ...] = (0, slice(None), *zip(*shown, strict=True))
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
        title=title,
        **dict(zip(("std", "phase_std"), () if stds is None else stds, strict=False)),
    )


def _magnitude(values: np.ndarray) -> np.ndarray:
    """Return the modulus, without the zeros that a logarithmic axis cannot show."""
    return np.where(values != 0, np.abs(values), np.nan)


def _phase_near(
    values: np.ndarray, points: np.ndarray, phase: np.ndarray, fine: np.ndarray
) -> np.ndarray:
    """Put each sample's phase on the model's branch: noisy or sparse data do not unwrap."""
    guide = np.interp(points, fine, phase)
    return guide + (np.angle(values, deg=True) - guide + 180) % 360 - 180
