"""Plots of a fit, in the manner of scikit-learn's displays.

Each display is drawn by `from_estimator`, keeps its numbers as attributes, and can be drawn again
by `plot`. Drawing needs matplotlib, which comes with the ``plot`` extra; importing does not.
"""

from lqoid.plotting._linear_kernel import LinearKernelDisplay
from lqoid.plotting._model import HankelSingularValuesDisplay, PolesDisplay
from lqoid.plotting._prediction import PredictionDisplay
from lqoid.plotting._quadratic_kernel import QuadraticKernelDisplay
from lqoid.plotting._report import fit_report
from lqoid.plotting._residuals import ResidualDisplay
from lqoid.plotting._rms import RMSDisplay
from lqoid.plotting._search import GridSearchDisplay

__all__ = [
    "GridSearchDisplay",
    "HankelSingularValuesDisplay",
    "LinearKernelDisplay",
    "PolesDisplay",
    "PredictionDisplay",
    "QuadraticKernelDisplay",
    "RMSDisplay",
    "ResidualDisplay",
    "fit_report",
]
