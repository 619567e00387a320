"""Displays of the model alone: its Hankel singular values and its poles."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqoid.data import frequency_scale
from lqoid.estimator import check_count, fitted_system, last_step
from lqoid.plotting._canvas import ERROR_COLOR, add_legend, one_panel
from lqoid.plotting._scales import frequency_unit, set_signed_log
from lqoid.system import LQOSystem


def dynamics_of(estimator: Any) -> LQOSystem:
    """Return the model, or its factor: the fast lag for a squared feedthrough is no real pole."""
    system = fitted_system(estimator)
    return getattr(last_step(estimator), "factor_", None) or system.factor or system


def _without_lag(system: LQOSystem) -> LQOSystem:
    """Return the model of a power without that lag, and any other model as it is."""
    z = system.factor
    if z is None or z.n_states >= system.n_states or z.n_outputs != system.n_outputs:
        return system
    return LQOSystem(z.A, z.B, M=z.C[:, :, None] * z.C[:, None])


class HankelSingularValuesDisplay:
    """Hankel singular values on a logarithmic axis, with a line after the last one kept.

    Parameters
    ----------
    values : array of shape (n,)
    r : int, optional
        The order of the model.
    name : str, optional
        The entry in the legend.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from lqoid.datasets import make_random_system
    >>> HankelSingularValuesDisplay.from_estimator(make_random_system(4)).values.shape
    (4,)
    """

    def __init__(self, values: ArrayLike, *, r: int | None = None, name: str | None = None) -> None:
        self.values, self.r, self.name = np.asarray(values, dtype=float), r, name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        n_values: int | None = None,
        normalize: bool = False,
        name: str | None = None,
        ax: Any = None,
    ) -> HankelSingularValuesDisplay:
        """Plot the values that a fit found, or those of a known system.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search, or an LQOSystem
        n_values : int, optional
            How many to show; by default twice the order, and at least 20.
        normalize : bool, default False
            Divide by the largest.
        name : str, optional
        ax : matplotlib Axes, optional
        """
        system = fitted_system(estimator)
        values = getattr(last_step(estimator), "hankel_singular_values_", None)
        # The fast lag for a squared feedthrough has no value of its own.
        r = None if values is None else min(system.n_states, dynamics_of(estimator).n_states)
        if values is None:
            values = _without_lag(system).hankel_singular_values()
        values = values[: check_count("n_values", n_values) or max(20, 2 * system.n_states)]
        return cls(values / values[0] if normalize else values, r=r, name=name).plot(ax)

    def plot(self, ax: Any = None) -> HankelSingularValuesDisplay:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = one_panel(ax)
        index = np.arange(1, len(self.values) + 1)
        shown = np.where(self.values > 0, self.values, np.nan)
        (line,) = ax.semilogy(index, shown, "o-", markersize=3.5, linewidth=1, label=self.name)
        if self.r is not None:
            label = None if self.name else f"order {self.r}"
            ax.axvline(self.r + 0.5, color=line.get_color(), linestyle=":", label=label)
        ax.set(title="Hankel singular values", xlabel="index")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        if self.name or self.r is not None:
            add_legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


class PolesDisplay:
    """Poles in the complex plane; the axes turn logarithmic if they span several decades.

    Parameters
    ----------
    poles : complex array of shape (n,)
        In rad/s.
    units : str, optional
        The unit of the axes, such as "Hz"; by default rad/s, or hertz at radio frequencies.
    name : str, optional
        The entry in the legend.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> PolesDisplay([-1 + 2j, -1 - 2j], units="Hz").plot().ax_.get_xlabel()
    'real part [Hz]'
    """

    def __init__(
        self, poles: ArrayLike, *, units: str | None = None, name: str | None = None
    ) -> None:
        self.poles, self.units, self.name = np.asarray(poles, dtype=complex), units, name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, units: str | None = None, name: str | None = None, ax: Any = None
    ) -> PolesDisplay:
        """Plot the poles of a model, or of its factor if it has one.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search, or an LQOSystem
        units, name : str, optional
        ax : matplotlib Axes, optional
        """
        origin = getattr(last_step(estimator), "_origin", {})
        if units is None and origin.get("unit", "rad/s") != "rad/s":
            units = frequency_unit(np.median(np.abs(dynamics_of(estimator).poles)), hertz=True)
        return cls(dynamics_of(estimator).poles, units=units, name=name).plot(ax)

    def plot(self, ax: Any = None) -> PolesDisplay:
        """Draw on `ax`, or on a new figure, and return the display."""
        units = self.units or frequency_unit(np.median(np.abs(self.poles)))
        poles = self.poles / frequency_scale(units)
        ax = one_panel(ax)
        is_first = not ax.has_data()
        marker = "x" if is_first else "+"
        ax.plot(poles.real, poles.imag, marker, markeredgewidth=1.5, label=self.name)
        unstable = poles[poles.real >= 0]
        if len(unstable):
            ring = {"markersize": 11, "fillstyle": "none", "color": ERROR_COLOR}
            ax.plot(unstable.real, unstable.imag, "o", label="unstable", **ring)
        if is_first:
            for axis, part in ((ax.xaxis, poles.real), (ax.yaxis, poles.imag)):
                sizes = np.abs(part[np.abs(part) > 1e-9 * np.abs(poles)])
                if len(sizes) and sizes.max() > 100 * sizes.min():
                    set_signed_log(axis, sizes.min() / 2, 1.5 * sizes.max())
            ax.axvline(0, color="0.3", linewidth=0.8)
            ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
            ax.update_datalim([(0, 0)])
            ax.autoscale_view()
        ax.set(title="Poles", xlabel=f"real part [{units}]", ylabel=f"imaginary part [{units}]")
        if self.name or len(unstable):
            add_legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self
