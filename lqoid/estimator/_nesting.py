"""The model inside a fitted estimator, pipeline or search."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from lqoid.system import LQOSystem

Deviation = Callable[[Callable[[LQOSystem], np.ndarray]], np.ndarray]


def last_step(model: Any) -> Any:
    """Return the estimator at the end of any nesting of searches and pipelines."""
    model = getattr(model, "best_estimator_", model)
    return last_step(model[-1]) if isinstance(model, Pipeline) else model


def fitted_system(model: Any) -> LQOSystem:
    """Return the system itself, or the one that was fitted."""
    model = last_step(model)
    if isinstance(model, LQOSystem):
        return model
    if not hasattr(model, "fit"):
        raise TypeError(f"Expected an LQOSystem or a fitted estimator, got {type(model).__name__}.")
    check_is_fitted(model, "rom_")
    return model.rom_


def deviation_of(model: Any) -> Deviation | None:
    """Return what gives the standard deviation of a function of the system; None without data."""
    model = last_step(model)
    return None if getattr(model, "_retained", None) is None else model._deviation


def reaching_last_step(model: Any, data: Any) -> Any:
    """Return the data as the last step of a pipeline receives them."""
    model = getattr(model, "best_estimator_", model)
    if not isinstance(model, Pipeline):
        return data
    for _, step in model.steps[:-1]:
        data = data if step in (None, "passthrough") else step.transform(data)
    return reaching_last_step(model[-1], data)
