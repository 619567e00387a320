"""The choices that steer a fit, in the form that the algorithm uses."""

from dataclasses import dataclass, replace

import numpy as np

from lqoid.samples import Weighting

REFINEMENTS = ("auto", None, "balance", "h2", "lsq")


@dataclass(frozen=True)
class Settings:
    """Valid parameters. A `feedthrough`, `weighting` or `delay` of None is found from the data."""

    r: int | None
    tol: float
    n_nodes: tuple[int, int] | None
    rule: str
    refine: str | None
    stabilize: bool
    feedthrough: np.ndarray | None
    solver: str
    n_directions: int | None
    seed: int
    weighting: Weighting | None
    input_scale: np.ndarray | None
    delay: np.ndarray | None

    @property
    def may_fit(self) -> bool:
        """Whether the refinement may use least squares."""
        return self.refine in ("auto", "lsq")

    @property
    def for_any_order(self) -> "Settings":
        """The same, without what only picks the order."""
        return replace(self, r=None, tol=0.0)

    def rng(self) -> np.random.Generator:
        """Return a generator in its first state, so that a step does not depend on those before."""
        return np.random.default_rng(self.seed)
