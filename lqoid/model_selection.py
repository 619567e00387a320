"""The choice of the order and the nodes by cross-validation, sharing the work of each fold."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import check_cv
from sklearn.utils import metadata_routing
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from lqoid._support import LQOWarning, progress, showing_progress
from lqoid.data import as_dataset, is_dataset_list
from lqoid.estimator import QuadBTEstimator, check_count, check_n_nodes
from lqoid.metrics import smallest_adequate

__all__ = ["QuadBTEstimatorCV"]

# Without candidates, up to this many orders are tried, in equal ratios.
_MOST_ORDERS = 16

Data = xr.Dataset | Sequence[xr.Dataset]


class QuadBTEstimatorCV(QuadBTEstimator):
    """A `QuadBTEstimator` that chooses `r` and `n_nodes` by cross-validation.

    Each fold is fitted once for each `n_nodes`, and the models of all orders come from that fit.
    The smallest model that scores about as well as the best is then fitted to all the data, and
    this estimator has its methods and attributes. Only that last fit warns.

    Parameters
    ----------
    r : sequence of int or None, optional
        The orders to try; a None among them lets each fit choose. By default, up to 16 orders from
        1 to the one that `QuadBTEstimator` chooses for all the data.
    n_nodes : sequence, optional
        The numbers of nodes to try. Each is an int, a pair ``(n_p, n_q)`` or None.
    cv : int, a splitter of scikit-learn's, or an iterable of splits, default 5
        The folds. A list of records is split by record; one with fewer records than this number of
        folds is split in time.
    scoring : callable, optional
        ``scoring(estimator, data)``, for which higher is better, such as the scorers in
        `lqoid.metrics`. By default, the estimator's `score`.
    tolerance : float, optional
        How far the chosen mean score may fall below the best; by default, the standard error of
        the best. 0 takes the best score.
    n_jobs : int, optional
        How many fits run at a time, on joblib's active backend; -1 is one for each processor.
    tol, quadrature, refine, stabilize, feedthrough, solver, n_directions, random_state, verbose, \
weighting, input_scale, memory, delay, quadratic
        As for `QuadBTEstimator`.

    Attributes
    ----------
    best_estimator_ : QuadBTEstimator
        The chosen model, fitted to all the data. Its `rom_`, `r_`, `hankel_singular_values_` and
        other fitted attributes are this estimator's too.
    best_params_ : dict
        Its `r`, and its `n_nodes` if that was given.
    best_score_ : float
        Its mean score on the held-out data.
    best_index_ : int
        Its place in `cv_results_`.
    cv_results_ : dict of arrays of shape (n_candidates,)
        As for `GridSearchCV`: `params`, `param_r`, `split0_test_score` and so on,
        `mean_test_score`, `std_test_score` and `rank_test_score`.
    n_splits_ : int

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> system = lqoid.LQOSystem([[0, 1], [-4, -0.5]], [0, 1], [1, 0])
    >>> clean = lqoid.sample_frequency(system, np.logspace(-1, 1, 40))[["h1"]]
    >>> data = lqoid.datasets.add_noise(clean, 0.01, random_state=0)
    >>> search = QuadBTEstimatorCV(r=[1, 2, 4], cv=3).fit(data)
    >>> search.r_, search.predict(np.sin, np.linspace(0, 10, 101)).shape
    (2, (101,))
    """

    __metadata_request__fit = {"data": metadata_routing.UNUSED, "groups": True}  # noqa: RUF012
    # Tools for scikit-learn's searches ask whether there is a `best_estimator_`.
    refit = True

    def __init__(
        self,
        r: Iterable[int | None] | int | None = None,
        *,
        n_nodes: Iterable[Any] | int | None = None,
        cv: Any = 5,
        scoring: Callable[..., float] | None = None,
        tolerance: float | None = None,
        n_jobs: int | None = None,
        tol: float = 1e-8,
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
        super().__init__(
            r,  # type: ignore[arg-type]
            n_nodes=n_nodes,  # type: ignore[arg-type]
            tol=tol,
            quadrature=quadrature,
            refine=refine,
            stabilize=stabilize,
            feedthrough=feedthrough,
            solver=solver,
            n_directions=n_directions,
            random_state=random_state,
            verbose=verbose,
            weighting=weighting,
            input_scale=input_scale,
            memory=memory,
            delay=delay,
            quadratic=quadratic,
        )
        self.cv = cv
        self.scoring = scoring
        self.tolerance = tolerance
        self.n_jobs = n_jobs

    def fit(
        self, data: Data, y: None = None, *, groups: ArrayLike | None = None
    ) -> "QuadBTEstimatorCV":
        """Score every candidate on every fold, and fit the chosen one to all the data.

        Parameters
        ----------
        data : xarray.Dataset
            Time kernels, transfer functions, a power or records; or a list of records.
        y : ignored
        groups : array of shape (n_samples,), optional
            The group of each sample, for a splitter such as `GroupKFold`.

        Returns
        -------
        self
        """
        orders = [check_count("r", r) for r in _candidates("r", self.r)]
        nodes = _candidates("n_nodes", self.n_nodes)
        for each in nodes:
            check_n_nodes(each)
        samples, splits = self._split(data, groups)
        self._check_choice(len(splits))
        shared = {name: getattr(self, name) for name in QuadBTEstimator._get_param_names()}
        model = QuadBTEstimator(**shared).set_params(r=None, n_nodes=None, verbose=0)

        # Most candidates are too small or too large, and would say so in every fold.
        with _quietly(), showing_progress(self.verbose):
            if self.r is None:
                highest = clone(model).set_params(n_nodes=nodes[-1]).fit(data).r_
                orders = _up_to(highest)
            tasks = [(n_nodes, split) for n_nodes in nodes for split in splits]
            scores = Parallel(n_jobs=self.n_jobs)(
                delayed(_scores)(
                    clone(model).set_params(n_nodes=n_nodes), orders, samples, split, self.scoring
                )
                for n_nodes, split in progress(tasks, "Fitting folds")
            )
        names = ["r"] if self.n_nodes is None else ["n_nodes", "r"]
        params = [{"n_nodes": n_nodes, "r": r} for n_nodes in nodes for r in orders]
        table = np.reshape(scores, (len(nodes), len(splits), len(orders))).swapaxes(1, 2)
        results = _results([{k: x[k] for k in names} for x in params], np.vstack([*table]))

        index = smallest_adequate(results, tolerance=self.tolerance)
        best = clone(model).set_params(**params[index], verbose=self.verbose).fit(data)
        self.__dict__.update({name: x for name, x in vars(best).items() if name not in shared})
        self.best_estimator_, self.best_index_, self.cv_results_ = best, index, results
        self.best_params_, self.n_splits_ = results["params"][index], len(splits)
        self.best_score_ = float(results["mean_test_score"][index])
        return self

    def with_order(self, r: int | None) -> QuadBTEstimator:
        """Return the chosen estimator at another order; see `QuadBTEstimator.with_order`."""
        check_is_fitted(self)
        return self.best_estimator_.with_order(r)

    def summary(self) -> str:
        """Return a few lines on the model, on its choice, and on what the fit did."""
        first, rest = super().summary().split("\n", 1)
        chosen = ", ".join(f"{name}={value}" for name, value in self.best_params_.items())
        return (
            f"{first}\nchosen among {len(self.cv_results_['params'])} candidates on "
            f"{self.n_splits_} folds: {chosen}; held-out score: {self.best_score_:.6g}\n{rest}"
        )

    def _split(self, data: Data, groups: ArrayLike | None) -> tuple[Any, list[Any]]:
        """Return the data in a form that takes indices, and those of each fold's two parts."""
        samples: Any = as_dataset(data)
        is_short = isinstance(self.cv, int | np.integer) and len(data) < self.cv
        samples = list(data) if is_dataset_list(data) and not is_short else samples
        return samples, list(check_cv(self.cv).split(samples, None, groups))

    def _check_choice(self, n_splits: int) -> None:
        """Refuse, before any fit, what would keep a candidate from being chosen."""
        if not (self.scoring is None or callable(self.scoring)):
            raise ValueError(
                "scoring must be None or a function of the estimator and the held-out data, such "
                f"as those in lqoid.metrics; got {self.scoring!r}."
            )
        if not n_splits:
            raise ValueError("cv gave no split. A generator of splits lasts for one fit only.")
        smallest_adequate(_results([{}], np.zeros((1, n_splits))), tolerance=self.tolerance)

    def __getstate__(self) -> dict[str, Any]:
        # The chosen estimator keeps the samples for both.
        return {k: x for k, x in BaseEstimator.__getstate__(self).items() if k != "_retained"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        BaseEstimator.__setstate__(self, state)
        if "best_estimator_" in state:
            own = vars(self.best_estimator_)
            self.__dict__.update({name: x for name, x in own.items() if name not in state})


def _candidates(name: str, given: Any) -> list[Any]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    values = [x.tolist() if isinstance(x, np.generic) else x for x in given] if is_many else [given]
    if not values:
        raise ValueError(f"{name} must hold at least one candidate.")
    return values


def _up_to(highest: int) -> list[int | None]:
    count = highest if highest <= _MOST_ORDERS else 0
    spaced = np.rint(np.geomspace(1, highest, _MOST_ORDERS)).astype(int)
    return [*map(int, np.union1d(spaced, np.arange(1, count + 1)))]


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LQOWarning)
        yield


def _scores(
    model: QuadBTEstimator,
    orders: list[int | None],
    samples: Any,
    split: tuple[np.ndarray, np.ndarray],
    scoring: Callable[..., float] | None,
) -> list[float]:
    """Fit one fold for the highest order, and score the model of each."""
    train, test = (
        [samples[k] for k in part] if isinstance(samples, list) else samples[np.asarray(part)]
        for part in split
    )
    score = scoring or QuadBTEstimator.score
    highest = None if None in orders else max(filter(None, orders))
    with _quietly():  # another process does not share the caller's filters
        own = score(model.set_params(r=highest).fit(train), test)
        # Every order from the one at which the highest was capped gives that same model.
        return [
            own
            if r == highest or (r and highest and r > model.r_)
            else score(model.with_order(r), test)
            for r in orders
        ]


def _results(params: list[dict[str, Any]], scores: np.ndarray) -> dict[str, Any]:
    """Lay out scores (n_candidates, n_splits) as scikit-learn's searches do."""
    results: dict[str, Any] = {"params": params}
    for name in params[0]:
        results[f"param_{name}"] = np.fromiter((x[name] for x in params), object)
    results |= {f"split{k}_test_score": column for k, column in enumerate(scores.T)}
    means = scores.mean(axis=1)
    ranks = rankdata(-np.nan_to_num(means, nan=-np.inf), method="min").astype(int)
    return results | {
        "mean_test_score": means,
        "std_test_score": scores.std(axis=1),
        "rank_test_score": ranks,
    }
