"""Quadrature-based balanced truncation as a scikit-learn estimator."""

from collections.abc import Sequence
from contextlib import nullcontext
from copy import copy
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, metadata_routing
from sklearn.utils.validation import check_is_fitted

from lqoid._pickles import as_plain, from_plain
from lqoid._progress import showing_progress
from lqoid._record_fit import complete_from_records, fit_records, score_records
from lqoid._settings import Settings, check_count
from lqoid._threads import one_blas_thread
from lqoid._warnings import warn
from lqoid.data import (
    check_records,
    has_records,
    kernel_names,
    predict_signal,
    read_samples,
    read_samples_for,
    wrap,
)
from lqoid.fit import Reducer, Reference, list_doubts
from lqoid.quadbt import Decomposition, Quadrature, choose_quadrature, decompose, fill_gaps
from lqoid.samples import Block, KernelSamples, Observations, relative_error

__all__ = ["QuadBTEstimator"]

Data = xr.Dataset | Sequence[xr.Dataset]

_STATE_FORMAT = 1
_STATE_KINDS = (Reducer, Decomposition, Quadrature, Observations, Block, Reference, Settings)


class QuadBTEstimator(BaseEstimator):
    """Fit ``x' = Ax + Bu``, ``y = Cx + Du + x'Mx`` to samples of a system's kernels.

    The method is quadrature-based balanced truncation (Padhi, Gosea, Pontes Duff and Gugercin),
    followed by a refinement that removes the quadrature error or fits through noise.

    Parameters
    ----------
    r : int, optional
        Order of the model. None chooses it from the singular values, `tol` and the noise. An
        order above what the data support is capped, with a warning.
    tol : float, default 1e-8
        With ``r=None``, singular values below `tol` times the largest are dropped.
    n_nodes : int or (int, int), optional
        Quadrature nodes a side, picked from those the data support; in the frequency domain,
        positive frequencies. None takes all, up to 2,400 columns of the data matrix.
    quadrature : {"trapezoid", "clenshaw-curtis", "gauss-legendre"}, default "trapezoid"
        The rule for the weights; see `quadrature_nodes`. Weights stored in the data win.
    refine : {"auto", None, "balance", "h2", "lsq"}, default "auto"
        None is the paper's algorithm alone. "balance" balances the full-rank model exactly, and
        "h2" goes on to its H2-optimal reduction; both need clean data. "lsq" fits poles and
        coefficients to noisy samples. "auto" chooses, and never fits the samples worse than None.
    stabilize : bool, default True
        Mirror or drop unstable poles. False keeps them, with a warning. Refined models are stable.
    feedthrough : "auto", False or array of shape (p, m), default "auto"
        D: estimated where the data show one, zero, or known.
    solver : {"auto", "dense", "structured", "randomized"}, default "auto"
        "dense" forms the paper's matrices. The others never do; "randomized" finds only the
        leading singular values.
    n_directions : int, optional
        Tangential directions a node, in place of all the inputs and outputs.
    random_state : int, RandomState, Generator or None, default 0
        Seed of the sketches and directions.
    verbose : int, default 0
        Show progress bars; needs tqdm.

    Attributes
    ----------
    rom_ : LQOSystem
        The model.
    r_ : int
        Its order.
    hankel_singular_values_ : ndarray of shape (n,)
        The best estimate of the system's own values; with ``refine=None``, `singular_values_`.
    singular_values_ : ndarray of shape (n,)
        Those of the data matrix, as far as the solver resolved them.
    n_nodes_ : (int, int)
        The nodes used on each side.
    refine_ : str or None
        The refinement that gave the model.
    residual_ : float
        Relative error of the model on the training data.
    noise_level_ : float
        The part of that error which a higher order would not remove.
    moved_poles_, dropped_poles_ : complex ndarrays
        Unstable poles that were mirrored, and that were removed.
    warnings_ : list of str
        What the fit warned of about the model.

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> system = lqoid.LQOSystem([[0, 1], [-4, -0.5]], [0, 1], [1, 0], np.diag([2.0, 0.5]))
    >>> data = lqoid.sample_frequency(system, np.logspace(-2, 2, 40))
    >>> model = lqoid.QuadBTEstimator().fit(data)
    >>> model.r_, round(model.score(data), 10)
    (2, 1.0)
    >>> model.predict(np.sin, np.linspace(0, 10, 101)).shape
    (101,)
    """

    # The data are not metadata, although scikit-learn does not know their names.
    __metadata_request__fit = {"data": metadata_routing.UNUSED}  # noqa: RUF012
    # Pipeline.score always routes a sample_weight, if only None.
    __metadata_request__score = {  # noqa: RUF012
        "data": metadata_routing.UNUSED,
        "sample_weight": None,
    }
    __metadata_request__predict = {  # noqa: RUF012
        "u": metadata_routing.UNUSED,
        "t": True,
        "x0": True,
        "hold": True,
    }

    def __init__(
        self,
        r: int | None = None,
        *,
        tol: float = 1e-8,
        n_nodes: int | tuple[int, int] | None = None,
        quadrature: str = "trapezoid",
        refine: str | None = "auto",
        stabilize: bool = True,
        feedthrough: str | bool | ArrayLike = "auto",
        solver: str = "auto",
        n_directions: int | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        verbose: int = 0,
    ) -> None:
        self.r = r
        self.tol = tol
        self.n_nodes = n_nodes
        self.quadrature = quadrature
        self.refine = refine
        self.stabilize = stabilize
        self.feedthrough = feedthrough
        self.solver = solver
        self.n_directions = n_directions
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, data: Data, y: None = None) -> "QuadBTEstimator":
        """Fit the model.

        Parameters
        ----------
        data : xarray.Dataset
            Time kernels or transfer functions; or records with the kernels that
            `KernelEstimator` attaches, in which case the fit is refined on the output error.
        y : ignored

        Returns
        -------
        self
        """
        data = wrap(data)
        samples = _read_training_samples(data)
        settings = Settings.check(self.get_params(), samples.n_outputs, samples.n_inputs)
        records = data if has_records(data) else None
        refine = settings.refine
        if records is not None and refine in ("auto", "lsq"):
            refine = "balance"  # only a start for the fit to the records
        threads = nullcontext() if settings.solver == "dense" else one_blas_thread()
        with showing_progress(self.verbose), threads:
            quadrature = choose_quadrature(samples, settings.n_nodes, settings.rule)
            reducer = _decompose_observed(samples, quadrature, settings).refined(refine, settings.r)
            self._truncate(reducer, settings, samples.labels, records, settings.r)
        return self

    def with_order(self, r: int | None) -> "QuadBTEstimator":
        """Return a fitted copy of another order, without decomposing the data again.

        Parameters
        ----------
        r : int or None
            The new order; None chooses it.

        Returns
        -------
        QuadBTEstimator
        """
        check_is_fitted(self)
        other, order = copy(self).set_params(r=r), check_count("r", r)
        reducer, settings, labels, records = self._fit_state
        with showing_progress(self.verbose), one_blas_thread():
            other._truncate(reducer.for_order(order), settings, labels, records, order)
        return other

    def predict(
        self,
        u: Any,
        t: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        hold: str | None = None,
    ) -> np.ndarray | xr.DataArray:
        """Simulate the model.

        Parameters
        ----------
        u : callable, array of shape (nt,) or (nt, m), DataArray or records
            The input. The last two carry their own `time` coordinate.
        t : array of shape (nt,), optional
            Increasing times in seconds, uniform or not.
        x0 : array of shape (r,), optional
            The state at the first time; zero by default.
        hold : {"linear", "zero"}, optional
            How `u` runs between samples; by default linear, or as in the training records.

        Returns
        -------
        ndarray of shape (nt,) for one output, else (nt, p); a DataArray for xarray input.
        """
        check_is_fitted(self)
        with one_blas_thread():
            return predict_signal(self.rom_, u, t, x0=x0, hold=hold)

    def score(self, data: Data, y: None = None) -> float:
        """Return R-squared, which is 1 for a perfect model and always finite.

        On kernels, this is one minus the squared error over the squared size of the samples, both
        weighted as in the H2 norm. On records, it is that of the simulated output.

        Parameters
        ----------
        data : xarray.Dataset
        y : ignored
        """
        check_is_fitted(self)
        data = wrap(data)
        if has_records(data):
            return score_records(self.rom_, data)
        return 1 - relative_error(read_samples_for(self.rom_, data), self.rom_) ** 2

    def summary(self) -> str:
        """Return a few lines on the model and on what the fit did."""
        check_is_fitted(self)
        on_records = self._fit_state[-1] is not None
        source = "records" if on_records else "{} and {} nodes".format(*self.n_nodes_)
        lines = [
            repr(self.rom_),
            f"fitted to {source}; refinement: {self.refine_}",
            f"relative residual: {self.residual_:.3g}; noise level: {self.noise_level_:.3g}",
        ]
        if len(self.moved_poles_) or len(self.dropped_poles_):
            moved, dropped = len(self.moved_poles_), len(self.dropped_poles_)
            lines.append(f"unstable poles: {moved} mirrored, {dropped} dropped")
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings_])

    def _truncate(
        self,
        reducer: Reducer,
        settings: Settings,
        labels: dict[str, Any],
        records: xr.Dataset | None,
        r: int | None,
    ) -> None:
        """Make the model of order `r`; a failure leaves the fitted attributes as they were."""
        moved = dropped = np.zeros(0, complex)
        feedthrough = "auto" if settings.feedthrough is None else settings.feedthrough
        method: str | None
        if records is not None and reducer.reference and settings.refine in ("auto", "lsq"):
            fit = fit_records(records, reducer.reference.system, r=r, feedthrough=feedthrough)
            rom, values, method, doubts = fit.system, fit.hankel_singular_values, "lsq", fit.doubts
            residual, noise = fit.residual, min(fit.noise_level, fit.residual)
        else:
            order = r or reducer.choose_order(settings.tol)
            outcome = reducer.reduce(order, settings.stabilize)
            doubts = list_doubts(reducer, outcome, r)
            rom, moved, dropped = outcome.model.system, outcome.model.moved, outcome.model.dropped
            values, method = reducer.singular_values, outcome.method
            residual, noise = outcome.residual, min(reducer.noise_level, outcome.residual)
            if records is None:
                rom = rom.replace(**labels)
            else:
                rom = complete_from_records(rom, records, feedthrough)
        quadrature = reducer.decomposition.quadrature
        self._fit_state = (reducer, settings, labels, records)
        self.rom_, self.r_, self.refine_ = rom, rom.n_states, method
        self.hankel_singular_values_ = values
        self.singular_values_ = reducer.decomposition.singular_values
        self.n_nodes_ = (len(quadrature.p), len(quadrature.q))
        self.residual_, self.noise_level_ = residual, noise
        self.moved_poles_, self.dropped_poles_ = moved, dropped
        self.warnings_ = doubts
        for message in doubts:
            warn(message)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_fit_state" in state:
            state["_reusable"] = (_STATE_FORMAT, as_plain(state.pop("_fit_state")))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_fit_state" in state:
            state["_fit_state"] = (None, *state["_fit_state"][1:])
        if "_reusable" in state:
            state["_fit_state"] = from_plain(state.pop("_reusable")[1], _STATE_KINDS)
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.allow_nan = True
        return tags


def _read_training_samples(data: xr.Dataset) -> KernelSamples:
    if has_records(data):
        check_records(data)
        if not kernel_names(data):
            raise ValueError(
                "These data are records, and QuadBTEstimator fits kernels. Estimate them first: "
                "make_pipeline(lqoid.KernelEstimator(), lqoid.QuadBTEstimator(r=4)).fit(records)"
            )
    return read_samples(data).without_zero_kernels()


def _decompose_observed(
    samples: KernelSamples, quadrature: Quadrature, settings: Settings
) -> Reducer:
    """Build the data matrices and decompose H, leaving missing samples no say."""

    def decomposed(complete: KernelSamples) -> Decomposition:
        return decompose(
            complete,
            quadrature,
            feedthrough=settings.feedthrough,
            solver=settings.solver,
            n_directions=settings.n_directions,
            n_wanted=120 if settings.r is None else max(2 * settings.r, settings.r + 30),
            rng=np.random.default_rng(settings.seed),
        )

    observations = Observations.of(samples)
    complete, has_gaps = fill_gaps(samples, quadrature)
    reducer = Reducer(decomposed(complete), observations, settings.feedthrough, settings.seed)
    if not has_gaps:
        return reducer
    # The matrices need every entry, so a model of the observed samples alone supplies the rest.
    pilot = reducer.refined("auto", settings.r).reference
    assert pilot is not None
    complete, _ = fill_gaps(samples, quadrature, pilot.system)
    return Reducer(
        decomposed(complete), observations, settings.feedthrough, settings.seed, pilot=pilot
    )
