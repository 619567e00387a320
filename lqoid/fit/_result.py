"""What a fit to any kind of data gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lqoid._support import Code
from lqoid.quadbt import Decomposition
from lqoid.samples import WORST_ERROR, Domain, Weighting
from lqoid.system import LQOSystem

# This many models tell a deviation to a tenth, which takes half a percent off a 95% interval.
N_MODELS = 50

BAD_SAMPLE = np.dtype(
    [
        ("kernel", "U3"),
        ("point", float),
        ("point2", float),
        ("output", int),
        ("input", int),
        ("input2", int),
        ("record", int),
        ("value", float),
    ]
)


class Doubt(NamedTuple):
    """A reason to distrust a model, in words for the user."""

    code: Code
    message: str


class Validity(NamedTuple):
    """The times or frequencies at which the samples vouch for a model."""

    domain: Domain
    low: float
    high: float


class ExpectedError(NamedTuple):
    """The relative RMS error that a model is expected to have against the system, by its causes.

    Attributes
    ----------
    truncation : what a higher order is known to remove.
    misfit : what the best model leaves beyond the noise.
    uncertainty : the distance to the other models that the samples allow.
    place : the output or kernel that is worst, and that these figures are of.
    """

    truncation: float
    misfit: float
    uncertainty: float
    place: str

    @classmethod
    def worst(cls, places: Sequence[str], *parts: np.ndarray | float) -> "ExpectedError":
        """Pick the largest total, from the three parts as arrays with an entry for each place."""
        table = np.fmin(np.reshape(np.broadcast_arrays(*parts), (3, -1)), WORST_ERROR)
        k = np.sum(table**2, axis=0).argmax()
        return cls(float(table[0, k]), float(table[1, k]), float(table[2, k]), places[k])

    @property
    def total(self) -> float:
        """The three parts together, which are independent."""
        return math.hypot(self.truncation, self.misfit, self.uncertainty)


@dataclass(frozen=True)
class Result:
    """A model, its noise, and the evidence on it. Errors are relative.

    Attributes
    ----------
    method : the refinement that gave the model.
    noise_level : the size of the noise, which no model would remove.
    error : the expected error.
    causes : what would explain a large one, as only this kind of data can tell.
    is_restricted : whether the settings ruled out least squares.
    findings : the doubts that only this kind of data can raise.
    moved, dropped : the unstable poles that were mirrored, and removed.
    factor : the linear model of the responses under a sum of squares or a power.
    weighting : the norm of the errors.
    singular_values, n_nodes : those of QuadBT's data matrix, if there is one.
    has_phase : whether the data tell the phases of the outputs.
    knows_hold : whether they tell how an input moves between its samples.
    offsets : by the number of a record, how far its offset (p,) is from the system's, if it is.
    """

    system: LQOSystem
    hankel_singular_values: np.ndarray
    method: str | None
    residual: float
    noise_level: float
    error: ExpectedError
    causes: tuple[Doubt, ...] = ()
    is_restricted: bool = False
    findings: tuple[Doubt, ...] = ()
    validity: Validity | None = None
    bad_samples: np.ndarray = field(default_factory=lambda: np.zeros(0, BAD_SAMPLE))
    moved: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    dropped: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    factor: LQOSystem | None = None
    weighting: Weighting = "h2"
    singular_values: np.ndarray | None = None
    n_nodes: tuple[int, int] = (0, 0)
    has_phase: bool = True
    knows_hold: bool = False
    offsets: dict[int, np.ndarray] = field(default_factory=dict)

    def found_by(self, decomposition: Decomposition, weighting: Weighting) -> "Result":
        """Note what QuadBT has decomposed, and the norm."""
        nodes = len(decomposition.quadrature.p), len(decomposition.quadrature.q)
        values = decomposition.singular_values
        return replace(self, singular_values=values, n_nodes=nodes, weighting=weighting)
