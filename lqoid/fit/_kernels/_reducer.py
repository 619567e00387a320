"""All of a fit to kernels that does not depend on the order, and the result for each order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lqoid._support import shared
from lqoid.fit._engine import Fit
from lqoid.fit._kernels._check import checked
from lqoid.fit._kernels._comparison import Comparison, compare, swings
from lqoid.fit._kernels._noise import find_suspects
from lqoid.fit._kernels._reduction import count_above, reduce
from lqoid.fit._kernels._reference import Reference, fit_reference, recover
from lqoid.fit._kernels._search import restored, starts
from lqoid.fit._kernels._uncertainty import refits, refitted_poles
from lqoid.fit._result import Doubt, Result
from lqoid.fit._settings import Settings
from lqoid.fit._stability import Stabilized, stabilize
from lqoid.quadbt import MAX_ORDER, Decomposition
from lqoid.samples import Observations, Weighting
from lqoid.system import LQOSystem

# Above this residual the samples are noisy, and a recovered model has fitted some of the noise.
NOISY = 1e-3
# With states for more than this share of the values along an axis, it has fitted much of it.
_CREDIBLE = 0.2
# Least squares takes seconds from this many states on, so it is then skipped while the residual is
# below this share of the error that the order leaves anyway.
_MANY_STATES, _NEGLIGIBLE = 40, 0.5
# Modes far down the list cannot change a model of order r. So the search ends at this many states,
# doubled until they are this many times r. Orders with the same end share their reference.
_FEWEST_STATES, _SPARE = 64, 1.5
# Interpolants further apart than this, relatively, leave the response between the lines in doubt.
_UNSETTLED = 0.01


@dataclass(frozen=True)
class Reducer:
    """QuadBT's decomposition, the samples and the reference.

    Attributes
    ----------
    reference : None with ``refine=None``.
    n_lines, spread : where few exact lines were interpolated, their number, and the relative
        distance between two interpolants; else 0.
    """

    decomposition: Decomposition
    observations: Observations
    settings: Settings
    reference: Reference | None = None
    n_lines: int = 0
    spread: float = 0.0

    @property
    def weighting(self) -> Weighting:
        """The norm of the samples."""
        return self.observations.weighting

    def recovered(self) -> "Reducer":
        """Take QuadBT's model of full rank for the reference."""
        given = self.decomposition, self.observations, NOISY if self.settings.may_fit else np.inf
        return replace(self, reference=shared(("recover", *given), lambda _: recover(*given)))

    def suffices(self, r: int | None) -> bool:
        """Tell whether the reference is good enough for this order without least squares."""
        if (reference := self.reference) is None:
            return False
        if reference.is_fitted:
            return reference.limit is None or reference.limit >= most_states(r)
        if reference.is_exact(self.observations):
            return True
        if not self._is_credible(reference) or reference.system.n_states < _MANY_STATES:
            return False
        if reference.residual < NOISY**2 and reference.comparison.worst_part() < NOISY:
            return True  # what will do for the full order does for every lower one
        if r is None or r >= reference.system.n_states:
            return False
        # The plain model counts too, since the truncation may spend states on fitted noise.
        models = reference.balanced.truncated(r), self.decomposition.model(r)
        errors = map(self.observations.coarse().error, models)
        return all(reference.residual < _NEGLIGIBLE * error for error in errors)

    def fitted(self, r: int | None, suspects: tuple[np.ndarray, ...] | None = None) -> "Reducer":
        """Find the reference by least squares."""
        observations, settings = self.observations, self.settings
        is_free, most = settings.weighting is None and observations.is_response, most_states(r)
        may_leave_h2 = is_free and observations.weighting == "h2"

        def fit(_: object) -> Reference:
            bad = suspects or tuple(
                find_suspects(x, observations.domain) for x in observations.every
            )
            found = starts(observations, bad, self.decomposition, settings.feedthrough, most)
            return fit_reference(found, most, observations, may_leave_h2, settings.rng())

        fitted = shared(
            ("search", observations, self.decomposition, settings.for_any_order, most), fit
        )
        return replace(self, observations=observations.weighted(fitted.weighting), reference=fitted)

    def for_order(self, r: int | None) -> "Reducer":
        """Refine further, if this order needs that."""
        return self.fitted(r) if self.settings.may_fit and not self.suffices(r) else self

    def result(self, r: int | None) -> Result:
        """Return the model of order `r`, or of the highest that the data support, checked."""
        reference, decomposition, settings = self.reference, self.decomposition, self.settings
        step = decomposition.quadrature.step if decomposition.quadrature.by_shift else None
        richer: Reference | Comparison
        if reference is None:
            values, method = decomposition.singular_values, None
            order = r or count_above(values[: decomposition.signal_rank], settings.tol)
            model = Stabilized(decomposition.model(min(order, decomposition.rank)))
            if settings.stabilize:
                model = stabilize(model.system, self.observations.error)
            # The noise shows best beside the richest model that does not follow it.
            coarse = self.observations.coarse()
            richest = stabilize(decomposition.model(decomposition.signal_rank), coarse.error)
            richer = compare(coarse, richest.system)
        else:
            system, method = reduce(reference, self.observations, settings, r, decomposition)
            values, richer = reference.balanced.values, reference
            model = Stabilized(system, reference.moved, reference.dropped)
        result = checked(model.system, self.observations, richer, r, step)
        return replace(
            result,
            hankel_singular_values=values,
            method=method,
            is_restricted=not settings.may_fit,
            findings=(*result.findings, *self._of_lines()),
            moved=model.moved,
            dropped=model.dropped,
        )

    def alternatives(self, r: int, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield models with all the states that the samples support: of clean ones, only one."""
        best = self._best_estimate(r)
        return refits(best, rng) if isinstance(best, Fit) else iter([best])

    def alternative_poles(self, r: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the poles of such models, for far less."""
        best = self._best_estimate(r)
        return refitted_poles(best, rng) if isinstance(best, Fit) else iter([best.poles])

    def _best_estimate(self, r: int) -> Fit | LQOSystem:
        """Return the fit through the noise, or the system behind clean samples."""
        reducer = self
        if not self.settings.may_fit:  # its model may have taken the noise for the system
            reducer = replace(self, settings=replace(self.settings, refine="auto"))
            reducer = reducer.recovered().for_order(r)
        reference, known = reducer.reference, self.settings.feedthrough
        assert reference is not None
        if not reference.is_fitted:
            return reference.system
        return restored(reducer.observations, reference.system, reference.bad, known)

    def _is_credible(self, reference: Reference) -> bool:
        """Tell whether a recovered model fits well, and not by having a state for every sample."""
        observations, system = self.observations, reference.system
        values = observations.parts * len(observations.blocks[-1].columns) * system.n_inputs
        return (
            reference.residual < NOISY
            and system.n_states < _CREDIBLE * values
            and not swings(system, observations)
        )

    def _of_lines(self) -> list[Doubt]:
        message = (
            f"The samples do not resolve the dynamics: models {self.spread:.0%} apart pass "
            "through them all. Add frequencies, or let sample_adaptively choose them."
        )
        return [Doubt("unresolved", message)] if self.spread > _UNSETTLED else []


def most_states(r: int | None) -> int:
    """Return the order at which the search for the reference ends."""
    if r is None:
        return MAX_ORDER
    return min(
        _FEWEST_STATES * 2 ** max(math.ceil(math.log2(_SPARE * r / _FEWEST_STATES)), 0), MAX_ORDER
    )
