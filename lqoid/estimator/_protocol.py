"""What the estimator asks of each kind of data."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from lqoid.fit import Result
from lqoid.samples import Weighting
from lqoid.system import LQOSystem


class Account(NamedTuple):
    """What was fitted, and a few lines on where the model holds.

    `passive_gain` is the largest gain of samples that could be passive S-parameters.
    """

    source: str
    lines: list[str]
    passive_gain: float | None = None


class Norm(NamedTuple):
    """What a fit has settled about its score: see the estimator's attributes of these names.

    If it `has_offsets`, each record has its own.
    """

    weighting: Weighting
    input_scale: np.ndarray | None
    bad_samples: np.ndarray
    has_offsets: bool


class Fitted(Protocol):
    """A fit to one kind of data, as far as it does not depend on the order.

    Its models are in the user's units, and have the labels of the data.
    """

    @classmethod
    def of(cls, data: xr.Dataset, params: dict[str, Any]) -> "Fitted":
        """Check the data and the estimator's parameters, and fit as far as the order `r` needs."""

    @staticmethod
    def score(system: LQOSystem, data: xr.Dataset, norm: Norm) -> float:
        """Return the R-squared of any model on data of this kind."""

    @property
    def samples(self) -> xr.Dataset:
        """A copy of the data, from which the fit can be repeated."""

    def for_order(self, r: int | None) -> "Fitted":
        """Return itself, or a fit that has gone further if this order needs that."""

    def result(self, r: int | None) -> Result:
        """Return the model of order `r`, with the evidence on it."""

    def describe(self, result: Result) -> Account:
        """Return the lines of a summary."""

    def alternatives(self, r: int | None, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield models with all the states that the data support; of exact data, only one."""

    def alternative_poles(self, r: int | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the poles of such models, which may cost far less."""
