"""How far the noise in the records may have moved a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqoid.fit._records._descent import spectrum_of
from lqoid.fit._records._information import Information
from lqoid.fit._records._model import Regressors
from lqoid.fit._records._regression import Fit

# The errors of the parameters are followed along this many random directions, for this small
# share of their length, over which the model is linear in them.
_DRAWS, _SHARE = 6, 1e-4


def uncertainty(fit: Fit) -> float:
    """Give the relative error of the simulated output that the noise in a fit may cause."""
    information, model, rng = Information(fit), fit.model, np.random.default_rng(0)
    curvatures, axes = spectrum_of(information, model.basis)
    # No pole is uncertain by more than its bandwidth, if it matters.
    steps = axes @ (
        rng.standard_normal((len(curvatures), _DRAWS)) / np.sqrt(curvatures + 1)[:, None]
    )
    weights = information.scatter(rng, _DRAWS)[0] - information.weights[:, :-1] @ steps
    outputs, squares = fit.regressors.outputs(fit.weights), []
    for step, change in zip(_SHARE * steps.T, _SHARE * weights.T, strict=True):
        basis = model.basis.moved(step.reshape(model.basis.B.shape))
        moved = Regressors(fit.problem, replace(model, basis=basis))
        errors = moved.outputs(fit.weights + change.reshape(fit.weights.shape)) - outputs
        errors = np.where(fit.problem.depth == fit.problem.depth.max(), errors, np.nan)
        # The level is the drift's to doubt.
        squares.append(np.nanmean(np.nanvar(errors, axis=1)))
    colouring = 1.0 if model.colour is not None else np.mean(fit.colour.redundancy)
    return float(np.sqrt(colouring * np.mean(squares)) / _SHARE)
