"""The scores of a parameter search."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from lqoid.plotting._canvas import add_legend, literal, one_panel


class GridSearchDisplay:
    """Held-out scores over one parameter, with a line for each value of another.

    Good models all score close to perfect, so the distance to `perfect` is drawn, on a
    logarithmic axis: lower is better. A star marks the best.

    Parameters
    ----------
    scores : array of shape (n_lines, n_values)
        NaN where a fit failed or was not tried.
    x : str
    x_values : sequence of length n_values
    by : str, optional
    by_values : sequence of length n_lines, optional
    perfect : float, optional
        The score of a perfect model. Without it, the scores are drawn as they are.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> import lqoid
    >>> from sklearn.model_selection import GridSearchCV
    >>> data = lqoid.sample_frequency(lqoid.datasets.make_random_system(2), np.logspace(-1, 1, 40))
    >>> search = GridSearchCV(lqoid.QuadBTEstimator(), {"n_nodes": [6, 8]}, cv=2).fit(data)
    >>> GridSearchDisplay.from_estimator(search).x_values
    [6, 8]
    """

    def __init__(
        self,
        scores: ArrayLike,
        *,
        x: str,
        x_values: Sequence[Any],
        by: str | None = None,
        by_values: Sequence[Any] = (None,),
        perfect: float | None = None,
    ) -> None:
        self.scores = np.asarray(scores, dtype=float).reshape(len(by_values), len(x_values))
        self.x, self.x_values, self.by, self.by_values = x, list(x_values), by, list(by_values)
        self.perfect = perfect

    @classmethod
    def from_estimator(
        cls,
        search: Any,
        *,
        x: str | None = None,
        by: str | None = None,
        metric: str | None = None,
        ax: Any = None,
    ) -> GridSearchDisplay:
        """Plot the mean held-out scores; over further parameters, the best is taken.

        Parameters
        ----------
        search : fitted GridSearchCV or RandomizedSearchCV
        x, by : str, optional
            The parameters along the axis and across the lines, with or without a pipeline's
            prefix. By default `r` and `n_nodes` if they were searched, and else the others.
        metric : str, optional
            Which of several scorers; by default the one that `refit` names.
        ax : matplotlib Axes, optional
        """
        check_is_fitted(search)
        if not hasattr(search, "cv_results_"):
            raise TypeError(f"Expected a search such as GridSearchCV, got {type(search).__name__}.")
        results = search.cv_results_
        metrics = [key[10:] for key in results if key.startswith("mean_test_")]
        metric = metric or (search.refit if search.refit in metrics else metrics[0])
        if metric not in metrics:
            raise ValueError(f"metric must be one of {metrics}, got {metric!r}.")
        candidates, means = results["params"], results[f"mean_test_{metric}"]
        x, by = _choose_parameters(candidates, x, by)
        (x_values, columns), (by_values, rows) = (_levels(candidates, name) for name in (x, by))
        scores = np.full((len(by_values), len(x_values)), np.nan)
        np.fmax.at(scores, (rows, columns), means)

        # The estimator's own score is an R-squared; a scorer that is never positive is an error.
        scoring = search.scoring[metric] if isinstance(search.scoring, dict) else search.scoring
        perfect = 1.0 if scoring is None else None if (means > 0).any() else 0.0
        return cls(
            scores, x=x, x_values=x_values, by=by, by_values=by_values, perfect=perfect
        ).plot(ax)

    def plot(self, ax: Any = None) -> GridSearchDisplay:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = one_panel(ax)
        numeric = all(_is_number(value) for value in self.x_values)
        places = np.array(self.x_values, float) if numeric else np.arange(len(self.x_values))
        heights, label = self.scores, "score (higher is better)"
        if self.perfect is not None:
            label = f"{self.perfect:g} - score" if self.perfect else "-score"
            label += " (lower is better)"
            heights = np.maximum(self.perfect - self.scores, 0)
            floor = np.finfo(float).eps * self.perfect or heights[heights > 0].min(initial=1) / 10
            heights = np.maximum(heights, floor)
            ax.set_yscale("log")
        # Hollow markers of several shapes keep lines that coincide from hiding each other.
        for value, line, marker in zip(self.by_values, heights, cycle("osv^D"), strict=False):
            name = literal(f"{_short(self.by)} = {value}") if self.by else None
            ax.plot(places, line, marker=marker, fillstyle="none", linewidth=1, label=name)
        if not np.isnan(self.scores).all():
            row, column = np.unravel_index(np.nanargmax(self.scores), self.scores.shape)
            star = {"markersize": 20, "fillstyle": "none", "label": "best"}
            ax.plot(places[column], heights[row, column], "k*", **star)
            add_legend(ax)
        if numeric and places[0] > 0 and places[-1] > 100 * places[0]:
            ax.set_xscale("log")
        elif not numeric or len(places) <= 15:
            ax.set_xticks(places, [f"{v:g}" if numeric else literal(v) for v in self.x_values])
        ax.set(title="Held-out score", xlabel=_short(self.x), ylabel=label)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _short(name: str) -> str:
    return name.rpartition("__")[2]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _choose_parameters(
    candidates: Sequence[dict[str, Any]], x: str | None, by: str | None
) -> tuple[str, str | None]:
    """Give the full names of the parameters for the axis and for the lines."""
    names = sorted({name for candidate in candidates for name in candidate})
    if not names:
        raise ValueError("The search varied no parameter, so there is nothing to plot.")

    def in_full(given: str) -> str:
        found = [given] if given in names else [n for n in names if _short(n) == given]
        if len(found) != 1:
            raise ValueError(f"{given!r} must name one of the searched parameters, {names}.")
        return found[0]

    x, by = (given and in_full(given) for given in (x, by))
    varied = [name for name in names if len(_levels(candidates, name)[0]) > 1] or names
    free = [name for name in varied if name not in (x, by)]
    free.sort(key=lambda name: {"r": 0, "n_nodes": 1}.get(_short(name), 2))
    if not x and not free:
        return str(by), None
    return x or free.pop(0), by or next(iter(free), None)


def _levels(candidates: Sequence[dict[str, Any]], name: str | None) -> tuple[list[Any], list[int]]:
    """Give a parameter's distinct values, numbers first, and each candidate's place among them."""
    values = [candidate.get(name, "default") if name else None for candidate in candidates]
    # Arrays and estimators cannot be compared or hashed, but their texts can.
    distinct: dict[str, Any] = {str(value): value for value in values}
    keys = sorted(distinct, key=lambda k: distinct[k] if _is_number(distinct[k]) else np.inf)
    return [distinct[key] for key in keys], [keys.index(str(value)) for value in values]
