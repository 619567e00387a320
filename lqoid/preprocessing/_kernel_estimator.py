"""The pipeline step from records to kernels."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from lqoid._threads import one_blas_thread
from lqoid._warnings import warn
from lqoid.data import (
    CHANNEL,
    WARMUP,
    LQODataset,
    assemble,
    channel_labels,
    check_hold,
    check_records,
    describe_channels,
    is_dataset_list,
    is_signal,
    match_channels,
    segments,
    wrap,
)
from lqoid.fit import MAX_FILTERS, identify
from lqoid.preprocessing._base import DatasetStep
from lqoid.system import LQOSystem

# A kernel is forgotten once it has decayed by exp(-7), about a thousandth.
_TIME_CONSTANTS = 7
_FEWEST_LAGS, _MOST_LAGS = 65, 257
_MOST_ENTRIES = 2_000_000


class KernelEstimator(DatasetStep):
    """Estimate the kernels `h1` and `h2` from input/output records.

    The kernels are expanded in an orthonormal basis of continuous-time filters. The basis grows
    while the records support it, and its poles move to where they fit best, so a long memory
    costs no more than a short one. The coefficients are a ridge regression, with a strength for
    each kernel that maximises the marginal likelihood. An offset, a feedthrough, initial states
    and missing inputs are fitted alongside. Time and memory are linear in the number of samples.

    Parameters
    ----------
    hold : {"linear", "zero"}, optional
        How the input moved between samples. By default, ``attrs["hold"]`` of the records, and
        without that the one that fits better.
    max_order : int, default=20
        The most filters in the basis.
    memory : float, optional
        The last time, in seconds, at which the kernels are sampled. By default they are sampled
        until they have decayed, or as far as `n_lags` samples can resolve them.
    n_lags : int, optional
        The number of times at which they are sampled; by default at most 257.

    Attributes
    ----------
    kernels_ : LQODataset
        ``h1(t)``, ``h2(t1, t2)`` and their derivatives ``dh1`` and ``dh2``, on a uniform grid.
    hold_ : str
    poles_ : ndarray of shape (order,)
        The poles of the basis, in rad/s.
    memory_ : float
        The time, in seconds, in which the slowest filter decays to a thousandth.
    regularization_ : ndarray of shape (p, 2)
        The penalties on the squared norms of `h1` and `h2`, for signals of unit variance.
    noise_level_ : float
        The standard deviation of what the kernels leave unexplained, over that of the output.

    Examples
    --------
    >>> import numpy as np
    >>> from lqoid import KernelEstimator, LQOSystem, from_records
    >>> system = LQOSystem([[-2.0]], [1.0], [3.0], [[0.5]])
    >>> t = 0.1 * np.arange(500)
    >>> u = np.random.default_rng(0).standard_normal(500)
    >>> data = KernelEstimator().fit_transform(from_records(u, system.simulate(u, t), t))
    >>> round(float(data["h1"][0]), 6), round(float(data["h2"][0, 0]), 6)
    (3.0, 0.5)
    """

    def __init__(
        self,
        *,
        hold: str | None = None,
        max_order: int = MAX_FILTERS,
        memory: float | None = None,
        n_lags: int | None = None,
    ) -> None:
        self.hold = hold
        self.max_order = max_order
        self.memory = memory
        self.n_lags = n_lags

    def fit(self, X: Any, y: None = None) -> KernelEstimator:
        """Estimate the kernels.

        Parameters
        ----------
        X : xarray.Dataset or list of them
            Records, with ``u(time)`` and ``y(time)`` on a uniform grid.
        y : None
            Ignored: the output is part of `X`.

        Returns
        -------
        self
        """
        self._check_parameters()
        records = wrap(X)
        check_records(records)
        parts = segments(records)
        hold = self.hold or records.attrs.get("hold")
        with one_blas_thread():
            found = identify(parts, hold=hold, max_order=int(self.max_order))
        for doubt in found.doubts:
            warn(*doubt)
        expansion = LQOSystem(found.A, found.B, found.C, found.M)
        self.hold_, self.poles_ = found.hold, expansion.poles
        self.memory_ = float(-_TIME_CONSTANTS / self.poles_.real.max())
        self.regularization_, self.noise_level_ = found.strengths, found.noise_level
        t = self._lags(min(part.dt for part in parts), found.D.size * expansion.n_inputs)
        self.kernels_ = _sample(expansion, t, records)
        return self

    def transform(self, X: Any) -> Any:
        """Attach the fitted kernels to records, and pass any other input for `predict` on.

        Parameters
        ----------
        X : xarray.Dataset, list of them, or an input signal

        Returns
        -------
        LQODataset
            The records with the variables of `kernels_`; or `X` itself if it has no output ``y``.
        """
        check_is_fitted(self)
        datasets = X if is_dataset_list(X) else [X]
        if is_signal(X) and not all(isinstance(d, xr.Dataset) and "y" in d for d in datasets):
            return self._with_hold(X) if isinstance(X, xr.Dataset | xr.DataArray) else X
        records: xr.Dataset = wrap(X)
        check_records(records)
        records = records.drop_dims(["t", "t1", "t2", "input1", "input2"], errors="ignore")
        kernels: xr.Dataset = self.kernels_
        for name, channel in CHANNEL.items():
            records, kernels = _align(records, kernels, name, channel)
        data = self._with_hold(records.assign(kernels.data_vars))
        return wrap(data.assign_attrs(hold=data.attrs.get("hold") or self.hold_))

    def _with_hold(self, signal: Any) -> Any:
        """Let the parameter `hold` overrule what a signal says, as it did in `fit`."""
        if self.hold is None or signal.attrs.get("hold") in (None, self.hold):
            return signal
        return signal.assign_attrs(hold=self.hold)

    def _check_parameters(self) -> None:
        check_hold(self.hold)
        for name, least in (("max_order", 1), ("n_lags", 8)):
            value = getattr(self, name)
            if value is None and name == "n_lags":
                continue
            if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
        if self.memory is not None and not (
            isinstance(self.memory, numbers.Real) and 0 < float(self.memory) < np.inf
        ):
            raise ValueError(f"memory must be a positive time in seconds; got {self.memory!r}.")

    def _lags(self, dt: float, n_channels: int) -> np.ndarray:
        """Choose the times at which to sample kernels with `n_channels` entries in `h2`."""
        fewest = max(_FEWEST_LAGS, 6 * len(self.poles_) + 1)
        most = int(np.clip(np.sqrt(_MOST_ENTRIES / n_channels), fewest, max(_MOST_LAGS, fewest)))
        fastest = np.abs(self.poles_).max()
        span = self.memory_ if self.memory is None else float(self.memory)
        # Ten samples to the fastest time constant if there is room, and never less than one,
        # except that the records resolve nothing finer than their own step.
        count = int(self.n_lags or np.clip(10 * span * fastest, fewest, most))
        if self.memory is None:
            span = min(span, (count - 1) * max(1 / fastest, dt / 2))
        return np.linspace(0, span, count)


def _sample(expansion: LQOSystem, t: np.ndarray, records: xr.Dataset) -> LQODataset:
    """Tabulate the kernels, with the channel dimensions and labels of the records."""
    arrays = {
        "h1": expansion.h1(t),
        "h2": expansion.h2(t, t),
        "dh1": expansion.h1(t, derivative=True),
        "dh2": expansion.h2(t, t, derivative=True),
    }
    described = describe_channels(records)
    labels = described["input_labels"], described["output_labels"]
    kernels = assemble("t", (t, t, t), arrays, "s", *labels)
    if "input" not in records.dims:
        kernels = kernels.squeeze(["input1", "input2"], drop=True).squeeze("input")
    return wrap(kernels if "output" in records.dims else kernels.squeeze("output"))


def _align(
    records: xr.Dataset, kernels: xr.Dataset, name: str, channel: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Give records and kernels the same channels in the same order, so that they can merge."""
    labels, count = channel_labels(kernels["h1"], channel), kernels.sizes.get(channel, 1)
    signal = match_channels(records[name], channel, labels, count, "the training records had")
    if channel in signal.indexes:
        records = records.sel({channel: signal[channel].values})
    if channel in records.coords and channel in kernels.coords:
        kernels = kernels.drop_vars(channel)
    if channel in kernels.dims and channel not in records.dims:
        variables = [
            key for key in (name, WARMUP) if key in records and (name, key) != ("y", WARMUP)
        ]
        expanded = {key: records[key].expand_dims(channel, -1) for key in variables}
        records = records.drop_vars([*variables, channel], errors="ignore").assign(expanded)
    return records, kernels
