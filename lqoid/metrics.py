"""Errors of a model, and callables for scikit-learn's ``scoring=`` and ``refit=``."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid._support import warn
from lqoid.data import (
    as_cube,
    has_records,
    is_power,
    match_channels,
    read_samples_for,
    wrap,
)
from lqoid.estimator import (
    check_choice,
    check_horizon,
    fitted_system,
    last_step,
    power_error,
    reaching_last_step,
    scaled_error,
    scored_outputs,
)
from lqoid.samples import WEIGHTINGS, WORST_ERROR
from lqoid.system import LQOSystem, h2_distance

__all__ = [
    "h2_error",
    "kernel_error",
    "make_forecast_scorer",
    "make_h2_scorer",
    "neg_kernel_error_scorer",
    "neg_output_error_scorer",
    "output_error",
    "smallest_adequate",
]

# Mean scores closer than this, relatively, differ by round-off, as those of exact models do.
_SCORE_RESOLUTION = 1e-12


def h2_error(reference: Any, model: Any, *, relative: bool = False) -> float:
    """Return the H2 norm of the difference of two systems; infinity if one is unstable.

    The norm leaves out D, so a difference in D gets a warning.

    Parameters
    ----------
    reference, model : LQOSystem, or a fitted estimator, pipeline or search
    relative : bool, default False
        Divide by the norm of `reference`.

    Examples
    --------
    >>> from lqoid import LQOSystem, metrics
    >>> round(metrics.h2_error(LQOSystem([[-2]], [1], [3]), LQOSystem([[-2]], [1], [1])), 12)
    1.0
    """
    first, second = fitted_system(reference), fitted_system(model)
    distance = h2_distance(first, second)
    gap = np.abs(first.D - second.D).max()
    if gap > 0.05 * max(np.abs(first.D).max(), np.abs(second.D).max()):
        warn(
            "feedthrough-differs",
            f"The feedthroughs differ by {gap:.3g}, which the H2 error leaves out.",
        )
    return distance / (first.h2_norm() if relative else 1.0)


def kernel_error(model: Any, data: xr.Dataset, *, weighting: str | None = None) -> float:
    """Return a model's relative error on kernel samples.

    This is ``sqrt(1 - score)``, but keeps its digits where the score has rounded to 1.

    Parameters
    ----------
    model : LQOSystem, or a fitted estimator, pipeline or search
    data : xarray.Dataset
        Time kernels or transfer functions; or a power, whose root is compared.
    weighting : {"h2", "uniform", "relative"}, optional
        The norm; by default the estimator's `weighting_`, and "h2" for a bare system. Name one to
        compare models that were fitted in different norms.
    """
    system, last = fitted_system(model), last_step(model)
    norm = getattr(last, "weighting_", "h2") if weighting is None else weighting
    norm = check_choice("weighting", norm, WEIGHTINGS[1:])
    if is_power(data := wrap(reaching_last_step(model, data))):
        return power_error(system, data, norm)
    scale = getattr(last, "_input_scale", None)
    return scaled_error(system, read_samples_for(system, data), norm, scale)


def output_error(y_true: ArrayLike, y_pred: ArrayLike, *, relative: bool = False) -> float:
    """Return the root-mean-square error of an output, over the samples that were measured.

    Parameters
    ----------
    y_true, y_pred : arrays of one shape, or DataArrays with the same coordinates
        NaN in `y_true` marks a missing sample.
    relative : bool, default False
        Divide by the root mean square of `y_true`.

    Examples
    --------
    >>> from lqoid import metrics
    >>> metrics.output_error([1.0, float("nan"), 3.0], [2.0, 0.0, 2.0])
    1.0
    """
    if isinstance(y_true, xr.DataArray) and isinstance(y_pred, xr.DataArray):
        y_true, y_pred = y_true.squeeze(), y_pred.squeeze()
        if "output" in y_true.indexes and "output" in y_pred.indexes:
            y_true = y_true.sel(output=y_pred["output"].values)
        y_pred = y_pred.transpose(*y_true.dims)
    measured, predicted = np.asarray(y_true, float), np.asarray(y_pred, float)
    if measured.shape != predicted.shape:
        raise ValueError(f"y_pred has shape {predicted.shape}, expected {measured.shape}.")
    present = ~np.isnan(measured)
    if not present.any():
        raise ValueError("y_true holds no measured sample.")
    size = np.linalg.norm(measured[present]) if relative else np.sqrt(present.sum())
    return float(np.linalg.norm(measured[present] - predicted[present]) / size)


def neg_kernel_error_scorer(estimator: Any, X: xr.Dataset, y: None = None) -> float:
    """Score by minus the `kernel_error` on held-out kernel samples."""
    return -kernel_error(estimator, X)


def neg_output_error_scorer(estimator: Any, X: xr.Dataset, y: None = None) -> float:
    """Score by minus the `output_error` on held-out records, simulated as for `score`."""
    records = wrap(reaching_last_step(estimator, X))
    if not has_records(records):
        raise ValueError("This scorer needs records; on kernels use neg_kernel_error_scorer.")
    measured, simulated = scored_outputs(fitted_system(estimator), records)
    return -output_error(measured, simulated)


def make_forecast_scorer(horizon: int = 1) -> Callable[..., float]:
    """Return a scorer that gives minus the `output_error` of forecasts on held-out records.

    It is taken over the outputs that `score` takes.

    Parameters
    ----------
    horizon : int, default 1
        How many samples ahead; see `QuadBTEstimator.forecast`.
    """
    return partial(_neg_forecast_error, check_horizon(horizon))


def _neg_forecast_error(horizon: int, estimator: Any, X: xr.Dataset, y: None = None) -> float:
    records, system = wrap(reaching_last_step(estimator, X)), fitted_system(estimator)
    if not has_records(records):
        raise ValueError("This scorer needs records; on kernels use neg_kernel_error_scorer.")
    ahead = last_step(estimator).forecast(records, horizon)
    ahead = as_cube(
        match_channels(ahead, "output", system.output_labels, system.n_outputs), "output"
    )
    measured = scored_outputs(system, records)[0]
    return -output_error(np.where(np.isnan(ahead), np.nan, measured), ahead)


def make_h2_scorer(reference: LQOSystem) -> Callable[..., float]:
    """Return a scorer that gives minus the relative H2 error against a known system.

    It ignores the held-out data, so it is for studies of the method, not for measurements.
    """
    return partial(_neg_h2_error, reference)


def _neg_h2_error(reference: LQOSystem, estimator: Any, X: Any = None, y: None = None) -> float:
    return -min(h2_error(reference, estimator, relative=True), WORST_ERROR)


def smallest_adequate(
    cv_results: Mapping[str, Any], *, tolerance: float | None = None, metric: str = "score"
) -> int:
    """Pick the smallest order, then the fewest nodes, that scores about as well as the best.

    Give it to a search as ``refit=``; to set an argument, wrap it in `functools.partial`.

    Parameters
    ----------
    cv_results : dict
        A search's ``cv_results_``. An `r` or `n_nodes` of None counts as the largest. Among equal
        sizes the best score wins, and a candidate that failed in any fold never does.
    tolerance : float, optional
        How far the mean score may fall below the best. By default, the standard error of the best.
    metric : str, default "score"
        The name of the score, in a search with several.

    Returns
    -------
    int
        The index of the candidate.

    Examples
    --------
    >>> results = {"params": [{"r": 2}, {"r": 4}, {"r": 6}], "mean_test_score": [0.8, 0.98, 0.981]}
    >>> smallest_adequate(results, tolerance=0.01)
    1
    """
    if tolerance is not None and not (isinstance(tolerance, Real) and tolerance >= 0):
        raise ValueError(f"tolerance must be None or a number, 0 or more, got {tolerance!r}.")
    if f"mean_test_{metric}" not in cv_results:
        names = [key[len("mean_test_") :] for key in cv_results if key.startswith("mean_test_")]
        raise ValueError(f"metric must be one of the search's scores, {names}, got {metric!r}.")
    means = np.asarray(cv_results[f"mean_test_{metric}"], float)
    if not np.isfinite(means).any():
        raise ValueError("No candidate has a finite score. Search with error_score='raise'.")
    best = int(np.argmax(np.where(np.isfinite(means), means, -np.inf)))
    if tolerance is None:
        n_folds = sum(f"split{k}_test_{metric}" in cv_results for k in range(len(cv_results)))
        if n_folds < 2:
            raise ValueError("A standard error needs two folds or more. Give a tolerance.")
        # scikit-learn's deviation divides by the number of folds, not by one less.
        error = cv_results[f"std_test_{metric}"][best] / np.sqrt(n_folds - 1)
        tolerance = max(error, _SCORE_RESOLUTION * abs(means[best]))
    adequate = np.flatnonzero(np.isfinite(means) & (means >= means[best] - tolerance))
    return int(min(adequate, key=lambda k: (*_size(cv_results["params"][k]), -means[k])))


def _size(params: Mapping[str, Any]) -> tuple[float, float]:
    """Return a candidate's order and its nodes on both sides, at any depth of a pipeline."""
    own = {name.rpartition("__")[2]: value for name, value in params.items() if value is not None}
    return own.get("r", np.inf), np.broadcast_to(own.get("n_nodes", np.inf), 2).sum()
