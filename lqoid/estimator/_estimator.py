"""Quadrature-based balanced truncation as a scikit-learn estimator."""

import os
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

from lqoid._support import coded, noting, one_blas_thread, sharing, showing_progress, warn
from lqoid.data import contents, has_records, predict_signal, wrap
from lqoid.estimator._forecast import forecast_records
from lqoid.estimator._hold_check import predict_checking_hold
from lqoid.estimator._kinds import kind_of
from lqoid.estimator._pickles import packed, unpacked
from lqoid.estimator._protocol import Norm
from lqoid.estimator._retained import Retained
from lqoid.estimator._settings import check_count, check_memory
from lqoid.estimator._steps import StepTest
from lqoid.estimator._summary import Origin, as_in_file, hints, of_gain, of_origin, origin_of
from lqoid.estimator._uncertainty import UncertaintyMixin
from lqoid.fit import list_doubts
from lqoid.system import DiscreteLQOSystem

Data = xr.Dataset | Sequence[xr.Dataset]

# These parameters do not shape the fit that all orders are made from.
_INCIDENTAL = ("r", "verbose", "memory")


class QuadBTEstimator(UncertaintyMixin, BaseEstimator):
    """Fit ``x' = Ax + Bu``, ``y = Cx + Du + x'Mx`` to kernel samples, a power or records.

    The method is quadrature-based balanced truncation (Padhi, Gosea, Pontes Duff and Gugercin),
    followed by a refinement that removes the quadrature error or fits through noise.

    Parameters
    ----------
    r : int, optional
        Order of the model. None chooses it from the singular values, `tol` and the noise. An
        order above what the data support is usually capped, with a warning. It is kept, within
        limits, for noisy records, for noisy kernels with ``refine=None``, for a poorly fitted
        power, and where least squares outside the "h2" norm leaves more than noise in the
        residual; see docs/choosing.md.
    tol : float, default 1e-8
        With ``r=None``, singular values below `tol` times the largest are dropped, unless a small
        channel or a low part of the band needs them.
    n_nodes : int or (int, int), optional
        Quadrature nodes a side, picked from those the data support; in the frequency domain,
        positive frequencies. None takes all, up to 2,400 columns of the data matrix.
    quadrature : {"trapezoid", "clenshaw-curtis", "gauss-legendre"}, default "trapezoid"
        The rule for the weights; see `quadrature_nodes`. Weights stored in the data win.
    refine : {"auto", None, "balance", "h2", "lsq"}, default "auto"
        None is the paper's algorithm alone. "balance" balances the full-rank model exactly, and
        "h2" goes on to its H2-optimal reduction; both need clean data. "lsq" fits poles and
        coefficients to noisy samples. "auto" chooses.
    weighting : {"auto", "h2", "uniform", "relative"}, default "auto"
        The norm in which a model of kernels is reduced and scored: the paper's H2 norm, every
        sample alike, or each sample's error over its size. "auto" takes "h2" if the samples decay
        within their band or horizon; else "uniform", or "relative" under a steep trend. A power
        is judged by its root, and never takes "h2" unasked.
    input_scale : float or array of shape (m,), optional
        The typical size of each input, in its own unit. It sets how `h2` counts against `h1`, and
        the inputs against each other. None is 1, so the balance depends on the unit.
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
    memory : str, path or joblib.Memory, optional
        A folder in which fits to the same data share the work that does not depend on `r`, as in a
        grid search. It changes no result.
    delay : "auto", float or array of shape (m,), optional
        The dead time in seconds, for all inputs or for each; it becomes ``rom_.delay``. "auto"
        estimates it together with the poles, and gives none unless the data show one. None is no
        dead time. A power does not tell it.
    quadratic : "auto", True or False, default "auto"
        For records: whether the output has a square. "auto" lets the records decide.

    Attributes
    ----------
    rom_ : LQOSystem
        The model. It carries `factor_`, and after a fit to records the model of their `noise`.
    r_ : int
        Its order.
    factor_ : LQOSystem or None
        The linear model z under the output, if that is a sum of squares or a power. Of a power, it
        has the minimum phase, and ``|z|^2`` is the fitted power. A feedthrough in it takes one more
        state in `rom_`.
    hankel_singular_values_ : ndarray of shape (n,)
        The best estimate of the system's own values, for inputs in units of `input_scale`; with
        ``refine=None``, `singular_values_`.
    singular_values_ : ndarray of shape (n,)
        Those of the data matrix, as far as the solver resolved them. Unless ``refine=None``, a
        channel or kernel below a hundredth of the largest is first scaled up to that.
    n_nodes_ : (int, int)
        The nodes used on each side.
    refine_ : str or None
        The refinement that gave the model.
    weighting_ : str
        The norm that was used.
    expected_error_ : float
        The relative RMS error that `rom_` is expected to have against the system itself, and not
        against its noisy samples. It covers the noise, the truncation and what the samples leave
        open. It is that of the worst output and kernel, between the samples and over their range.
        Above 3%, the fit warns.
    residual_ : float
        Relative error of the model on the training data, without the bad samples.
    noise_level_ : float
        The size of the noise in those data, in the same norm. On kernels it does not depend on `r`.
    moved_poles_, dropped_poles_ : complex ndarrays
        Unstable poles that were mirrored, and that were removed.
    bad_samples_ : structured ndarray of shape (k,)
        The outliers that least squares left out: `kernel`, which is "h1", "h2", "dh1" or "dh2", or
        for records "u" or "y"; `point` and `point2`, in s or rad/s; the positions `output`,
        `input`, `input2` and `record`; and a record's `value`. What does not apply is NaN or -1.
        A reading of a power is listed as ``H2(-iw, iw)``, with its `value`.
    warnings_ : list of str
        What the fit warned of about the model. Each message ends with its code.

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
        "return_std": True,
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
        weighting: str = "auto",
        input_scale: ArrayLike | None = None,
        memory: str | os.PathLike[str] | Any = None,
        delay: str | ArrayLike | None = None,
        quadratic: str | bool = "auto",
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
        self.weighting = weighting
        self.input_scale = input_scale
        self.memory = memory
        self.delay = delay
        self.quadratic = quadratic

    def fit(self, data: Data, y: None = None) -> "QuadBTEstimator":
        """Fit the model.

        Parameters
        ----------
        data : xarray.Dataset
            Time kernels, transfer functions, a power or records; or a list of records.
        y : ignored

        Returns
        -------
        self
        """
        threads = nullcontext() if self.solver == "dense" else one_blas_thread()
        data, params = wrap(data), self.get_params(deep=False)
        memory = check_memory(params.pop("memory"))
        with showing_progress(self.verbose), threads, sharing(memory, contents(data)):
            with noting() as notes:
                fitted = kind_of(data).of(data, params)
            origin = origin_of(data) | {"notes": notes}
            self._adopt(Retained(params, fitted=fitted), check_count("r", self.r), origin)
        return self

    def with_order(self, r: int | None) -> "QuadBTEstimator":
        """Return a fitted copy of another order, without fitting again, unless it was pickled.

        Parameters
        ----------
        r : int or None
            The new order; None chooses it. The other parameters must be as they were in `fit`.

        Returns
        -------
        QuadBTEstimator
        """
        check_is_fitted(self)
        other, order = copy(self).set_params(r=r), check_count("r", r)
        if self._retained is None:
            raise ValueError(
                "This estimator was pickled by another release of lqoid. It predicts and scores, "
                "but another order needs a new fit: set_params(r=...).fit(data)."
            )
        for name, used in self._retained.params.items():
            value = getattr(self, name)
            if not (name in _INCIDENTAL or value is used or np.array_equal(value, used)):
                raise ValueError(
                    f"{name} is {value!r}, but with_order builds on the fit with {name}={used!r}. "
                    "Fit again: set_params(r=...).fit(data)."
                )
        with showing_progress(self.verbose), one_blas_thread():
            other._adopt(self._retained.for_order(order), order, self._origin)
        if self.factor_ is None:  # the oldest pickles lack the scales of their factors
            other.rom_, other.factor_ = other.rom_.replace(factor=None), None
        return other

    def predict(
        self,
        u: Any,
        t: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        hold: str | None = None,
        return_std: bool = False,
    ) -> Any:
        """Simulate the model. One of a power is taken to have the minimum phase.

        Parameters
        ----------
        u : callable, array of shape (nt,) or (nt, m), DataArray or records
            The input. The last two carry their own `time` coordinate.
        t : array of shape (nt,), optional
            Increasing times in seconds, uniform or not.
        x0 : array of shape (r,) or "steady", optional
            The state at the first time; zero by default. "steady" has settled under the first
            input, as a plant at its operating point has.
        hold : {"linear", "zero", "bandlimited"}, optional
            How `u` runs between samples; by default linear, or as in the training records.
            "bandlimited" is for an input that has passed an anti-alias filter. If the model was
            not fitted to records and no hold is stated, a warning tells where another hold that
            suits `u` would change the output by over 5%.
        return_std : bool, default False
            Also return the standard deviation of the noise-free output, which covers the noise in
            the fit and the truncation to order `r_`.

        Returns
        -------
        y : ndarray of shape (nt,) for one output, else (nt, p); a DataArray for xarray input.
        std : like `y`; only with `return_std`.
        """
        check_is_fitted(self)
        with one_blas_thread():
            if hold is None and not self._knows_hold:
                y = predict_checking_hold(self.rom_, u, t, x0)
            else:
                y = predict_signal(self.rom_, u, t, x0=x0, hold=hold)
        return (y, self._prediction_std(y, u, t, x0, hold)) if return_std else y

    def forecast(
        self, records: Data, horizon: int = 1, return_std: bool = False, *, x0: str | None = None
    ) -> Any:
        """Forecast each ``y[k]`` from the inputs up to k and the outputs up to ``k - horizon``.

        It needs the model of the noise, ``rom_.noise``, which a fit to records gives.

        Parameters
        ----------
        records : xarray.Dataset, or a list of them
            At the sample time of the training records. NaN marks an output that is missing, or
            still to come. A missing input is interpolated, as in `predict`.
        horizon : int, default 1
            How many samples ahead.
        return_std : bool, default False
            Also return the standard deviation of the forecast's error against the measurement. It
            covers the noise and any gaps, for inputs like those in the training records.
        x0 : "steady", optional
            Start settled under the first input. By default a record starts from rest, as in
            `predict`. Once its outputs have rejected that, they tell its state.

        Returns
        -------
        y : DataArray, shaped like that of the records
        std : like `y`; only with `return_std`.

        Examples
        --------
        >>> import numpy as np, lqoid
        >>> u, e = np.random.default_rng(0).standard_normal((2, 500))
        >>> y = lqoid.LQOSystem(-1, 1, 1).simulate(u, np.arange(500)) + 0.01 * e.cumsum()
        >>> records = lqoid.from_records(u, y, dt=1)
        >>> ahead = lqoid.QuadBTEstimator().fit(records).forecast(records)
        >>> round(float((ahead - y).std()), 2)
        0.01
        """
        check_is_fitted(self)
        with one_blas_thread():
            y, std = forecast_records(self.rom_, records, horizon, x0, self._training_records())
        return (y, std) if return_std else y

    def predictor(self) -> DiscreteLQOSystem:
        """Return the discrete model at the records' sample time, with the model of their noise.

        Its stream is an observer, in Python and in C: ``step(u)`` forecasts a sample, and
        ``update(y)`` then takes the measurement of that sample.
        """
        check_is_fitted(self)
        return self.rom_.predictor()

    def score(self, data: Data, y: None = None) -> float:
        """Return R-squared, which is 1 for a perfect model and always finite.

        On kernels, this is one minus the squared error over the squared size of the samples, both
        in the norm `weighting_`. On a power, it is the same for the RMS curve. On records,
        it is that of the simulated output. Where a record's first samples show that it does not
        start from rest, they set its state and are not scored. Nor are fill values, or the training
        records' own `bad_samples_`. If those records had different offsets, each record's first
        quarter sets its offset in the same way.

        Parameters
        ----------
        data : xarray.Dataset
        y : ignored
        """
        check_is_fitted(self)
        data = wrap(data)
        norm = Norm(self.weighting_, self._input_scale, self.bad_samples_, self._has_offsets)
        return kind_of(data).score(self.rom_, data, norm)

    def summary(self) -> str:
        """Return a few lines on the model and on what the fit did, with all that it warned of.

        For records they hold a table of gain, settling time and dead time, whose errors come from
        `sample_models`.
        """
        check_is_fitted(self)
        lines = [
            repr(self.rom_),
            *of_origin(self._origin),
            f"fitted to {self._source}; refinement: {self.refine_}",
            *self._scope,
            *hints(self.rom_, self._validity),
            f"relative residual: {self.residual_:.3g}; noise level: {self.noise_level_:.3g}",
        ]
        if not np.isnan(self.expected_error_):
            lines.insert(1, f"expected error: {100 * self.expected_error_:.2g}%")
        if self._passive_gain is not None and self._validity is not None:
            lines.append(of_gain(self.rom_, self._passive_gain, *self._validity[1:]))
        if len(self.moved_poles_) or len(self.dropped_poles_):
            moved, dropped = len(self.moved_poles_), len(self.dropped_poles_)
            lines.append(f"unstable poles: {moved} mirrored, {dropped} dropped")
        if (records := self._training_records()) is not None and self.rom_.is_stable:
            lines += StepTest.of(self.rom_, records).table(self.rom_, self._deviation)
        messages = dict.fromkeys([*self._origin.get("notes", ()), *self.warnings_])
        lines += [f"warning: {message}" for message in messages]
        return as_in_file("\n".join(lines), self._origin)

    def _training_records(self) -> xr.Dataset | None:
        samples = None if self._retained is None else self._retained.samples
        return samples if samples is not None and has_records(samples) else None

    def _adopt(self, retained: Retained, r: int | None, origin: Origin) -> None:
        """Make the model of order `r`; a failure leaves the fitted attributes as they were."""
        result = retained.fitted.result(r)
        doubts, values = list_doubts(result, r), result.singular_values
        system = result.system.replace(factor=result.factor) if result.factor else result.system
        self._source, self._scope, self._passive_gain = retained.fitted.describe(result)
        doubts = [doubt._replace(message=as_in_file(doubt.message, origin)) for doubt in doubts]
        self._origin = origin
        self._retained: Retained | None = retained
        self._validity = None if result.validity is None else (*result.validity,)
        self._has_phase, self._knows_hold = result.has_phase, result.knows_hold
        self._has_offsets = bool(result.offsets)
        scale, shape = self.input_scale, result.system.n_inputs
        self._input_scale = None if scale is None else np.full(shape, scale, float)
        self.rom_, self.r_, self.refine_ = system, system.n_states, result.method
        self.factor_, self.weighting_, self.n_nodes_ = (
            result.factor,
            result.weighting,
            result.n_nodes,
        )
        self.hankel_singular_values_ = result.hankel_singular_values
        self.singular_values_ = result.hankel_singular_values if values is None else values
        self.residual_, self.noise_level_ = result.residual, result.noise_level
        self.expected_error_ = result.error.total
        self.moved_poles_, self.dropped_poles_ = result.moved, result.dropped
        self.bad_samples_ = result.bad_samples
        self.warnings_ = [coded(*doubt) for doubt in doubts]
        for doubt in doubts:
            warn(*doubt)

    def __copy__(self) -> "QuadBTEstimator":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)  # unlike a pickle, it shares the fit
        return other

    def __getstate__(self) -> dict[str, Any]:
        return packed(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = [name for name in QuadBTEstimator._get_param_names() if name != "memory"]
        super().__setstate__(unpacked(state, names))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.allow_nan = True
        return tags
