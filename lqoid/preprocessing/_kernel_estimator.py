"""The pipeline step from records to kernels."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from lqoid._support import one_blas_thread, showing_progress, warn
from lqoid.data import (
    CHANNEL,
    GUESSED_HOLD,
    QUADRATIC,
    WARMUP,
    channel_labels,
    check_hold,
    check_records,
    is_dataset_list,
    is_signal,
    match_channels,
    segments,
    stated_hold,
    wrap,
)
from lqoid.estimator import check_quadratic, memory_of, tabulated, without_fills
from lqoid.fit import expand
from lqoid.preprocessing._base import DatasetStep


class KernelEstimator(DatasetStep):
    """Estimate the kernels `h1` and `h2` from input/output records.

    The kernels are those of a model with all the states that the input explains. Its poles start
    from a long ARX model, and move to minimise the output error. Its coefficients are a ridge
    regression, with a strength for each kernel that maximises the marginal likelihood. Spikes and
    fill values are left out.

    `QuadBTEstimator` takes records without this step. Behind it, it gives the same model, with the
    `hold` and `quadratic` that are set here; it reads the kernels only if its `refine` rules out
    least squares.

    Parameters
    ----------
    hold : {"linear", "zero", "bandlimited"}, optional
        How the input moved between samples. By default, ``attrs["hold"]`` of the records, and
        without that the one that fits best.
    quadratic : "auto" or bool, default="auto"
        False gives a linear model, and True insists on `h2`. "auto" sets `h2` to zero unless the
        records show it.
    max_order : int, default=20
        The most filters in which `h2` is expanded. It does not limit the order of the model.
    memory : float, optional
        The last time, in seconds, at which the kernels are sampled. By default they are sampled
        until they have decayed, or as far as `n_lags` samples can resolve them.
    n_lags : int, optional
        The number of times at which they are sampled; by default it suits the basis.
    verbose : int, default=0
        Show progress bars; needs tqdm.

    Attributes
    ----------
    kernels_ : LQODataset
        ``h1(t)``, ``h2(t1, t2)`` and their derivatives ``dh1`` and ``dh2``, on a uniform grid.
        With ``quadratic=False``, only ``h1`` and ``dh1``.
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

    # For the pickles of releases that lacked these parameters.
    quadratic: str | bool = "auto"
    verbose: int = 0

    def __init__(
        self,
        *,
        hold: str | None = None,
        max_order: int = 20,
        memory: float | None = None,
        n_lags: int | None = None,
        quadratic: str | bool = "auto",
        verbose: int = 0,
    ) -> None:
        self.hold = hold
        self.max_order = max_order
        self.memory = memory
        self.n_lags = n_lags
        self.quadratic = quadratic
        self.verbose = verbose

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
        parts = segments(without_fills(records)[0])
        hold = self.hold or stated_hold(records)
        quadratic = check_quadratic(self.quadratic)
        with showing_progress(self.verbose), one_blas_thread():
            found = expand(parts, hold=hold, quadratic=quadratic, max_order=int(self.max_order))
            for doubt in found.doubts:
                warn(*doubt)
            expansion = found.system
            self.hold_, self.poles_ = expansion.hold, expansion.poles
            self.regularization_, self.noise_level_ = found.strengths, found.noise_level
            self.memory_ = memory_of(expansion)
            self.kernels_ = tabulated(expansion, records, quadratic, self.memory, self.n_lags)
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
        data.attrs = {name: value for name, value in data.attrs.items() if name != QUADRATIC}
        if (quadratic := check_quadratic(self.quadratic)) is not None:
            data.attrs[QUADRATIC] = int(quadratic)
        if hold := self.hold or stated_hold(data):
            return wrap(data.assign_attrs(hold=hold))
        return wrap(data.assign_attrs({"hold": self.hold_, GUESSED_HOLD: self.hold_}))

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
