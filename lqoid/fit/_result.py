"""What a fit to any kind of data gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lqoid._warnings import Code
from lqoid.samples import Domain
from lqoid.system import LQOSystem

BAD_SAMPLE = np.dtype(
    [
        ("kernel", "U2"),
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


@dataclass(frozen=True)
class Result:
    """A model, its noise, and the evidence on it. Errors are relative.

    Attributes
    ----------
    method : the refinement that gave the model.
    noise_level : the part of the `residual` that a higher order would not remove.
    truncation : the error that a higher order is known to remove.
    unexplained : the part of the residual that cannot be put down to noise.
    uncertainty : the distance to other models that the noise allows.
    findings : the doubts that only this kind of data can raise.
    moved, dropped : the unstable poles that were mirrored, and removed.
    """

    system: LQOSystem
    hankel_singular_values: np.ndarray
    method: str | None
    residual: float
    noise_level: float
    truncation: float = 0.0
    unexplained: float = 0.0
    uncertainty: float = 0.0
    findings: tuple[Doubt, ...] = ()
    validity: Validity | None = None
    bad_samples: np.ndarray = field(default_factory=lambda: np.zeros(0, BAD_SAMPLE))
    moved: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    dropped: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
