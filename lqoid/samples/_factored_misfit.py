"""How far a model is from a factored `h2`, in time that is linear in the samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from lqoid.samples._evaluation import KernelEvaluator
from lqoid.samples._kernels import Domain
from lqoid.samples._squares import Squares
from lqoid.samples._weighting import Weighting, axis_weights
from lqoid.system import LQOSystem


@dataclass(frozen=True)
class FactoredMisfit:
    """The norm of the tables of `h1` and `h2`, from z (n, k, m) at some points.

    In every norm the weight of an entry of `h2` is that of its row times that of its column.
    """

    domain: Domain
    weighting: Weighting
    points: np.ndarray
    z: np.ndarray
    squares: Squares

    def error(self, system: LQOSystem) -> float:
        """Return the norm of a model's residual over that of the samples; NaN if it diverges."""
        with np.errstate(all="ignore"):
            evaluator = KernelEvaluator(system, self.domain)
            try:
                states = evaluator.states(self.points)
            except (ValueError, np.linalg.LinAlgError):  # a pole lies on a sample
                return np.nan
            h1 = system.C @ states
            if self.domain == "frequency":
                h1 += evaluator.feedthrough(self.points)
            both = np.hstack([self._rows(states), self._data])
            if not np.isfinite(both).all():
                return np.nan
            # A triangle with the same inner products: differences keep all their digits in it.
            x, z = np.hsplit(np.linalg.qr(both, mode="r"), [system.n_states])
            linear = self._data @ self.squares.linear.T
            quadratic = self.squares.products(z.T, z.T)
            errors = [x @ system.M @ x.T - quadratic]
            if self.squares.linear.any():  # as for a table, an absent h1 is not held against it
                errors.append(self._rows(h1) - linear)
            size, error = (
                linalg.norm([linalg.norm(part.ravel(), check_finite=False) for part in parts],
                            check_finite=False)
                for parts in ([linear, quadratic], errors)
            )  # fmt: skip
            return float(error / size if size else error != 0)

    @cached_property
    def _data(self) -> np.ndarray:
        return self._rows(self.z)

    @cached_property
    def _roots(self) -> np.ndarray:
        weights = axis_weights(self.domain, self.weighting, 1, np.zeros(1), self.points)
        roots = np.sqrt(weights[0] * weights[1])
        if self.weighting == "relative":
            sizes = np.linalg.norm(self.z, axis=(1, 2))
            roots = roots / np.where(sizes > 0, sizes, np.inf)
        return roots

    def _rows(self, values: np.ndarray) -> np.ndarray:
        """Turn (n, k, m) into a real matrix with k columns, whose rows carry the weights."""
        rows = (values * self._roots[:, None, None]).swapaxes(1, 2).reshape(-1, values.shape[1])
        return np.vstack([rows.real, rows.imag]) if self.domain == "frequency" else rows


def whole_lines(points: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the points at which z (n, k, m) has a gap, since their sums are unknown.

    If that is most of them, as it soon is with many sensors, the gaps are bridged instead.
    """
    missing = np.isnan(z)
    is_whole, is_seen = ~missing.any(axis=(1, 2)), ~missing.all(axis=(1, 2))
    if 2 * is_whole.sum() >= is_seen.sum():
        return points[is_whole], z[is_whole]
    points, z, missing = points[is_seen], z[is_seen], missing[is_seen]
    for k, j in np.argwhere(missing.any(axis=0)):
        gaps, line = missing[:, k, j], z[:, k, j]
        line[gaps] = 0 if gaps.all() else np.interp(points[gaps], points[~gaps], line[~gaps])
    return points, z
