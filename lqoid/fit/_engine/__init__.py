"""The fitting engine, which knows no kind of data.

Given its poles and input directions, a model is linear in the rest. An `Objective` solves that
linear part and describes its noise. The engine moves the `Sections`, and chooses how many there
are.
"""

from lqoid.fit._engine._descent import descend
from lqoid.fit._engine._fit import Fit
from lqoid.fit._engine._moves import grown, proposals
from lqoid.fit._engine._noise import Noise, estimate_noise, outliers, squares
from lqoid.fit._engine._order import (
    capacity,
    converged,
    criterion,
    fit_order,
    logger,
    penalty,
    pruned,
    rival_starts,
    search_penalty,
    select_order,
    simpler,
)
from lqoid.fit._engine._projection import Regression, Weights, mixed, normal_matrix, whitener
from lqoid.fit._engine._sections import Sections
from lqoid.fit._engine._truncation import before_widest_gap

__all__ = [
    "Fit",
    "Noise",
    "Regression",
    "Sections",
    "Weights",
    "before_widest_gap",
    "capacity",
    "converged",
    "criterion",
    "descend",
    "estimate_noise",
    "fit_order",
    "grown",
    "logger",
    "mixed",
    "normal_matrix",
    "outliers",
    "penalty",
    "proposals",
    "pruned",
    "rival_starts",
    "search_penalty",
    "select_order",
    "simpler",
    "squares",
    "whitener",
]
