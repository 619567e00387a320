"""The objective of kernel samples: a weighted regression of `h1`, and one of `h2`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit._engine import Fit, Sections
from lqoid.fit._kernels._axis import Axis, Shape
from lqoid.fit._kernels._diagonal import Diagonal, DiagonalSolution, has_diagonal
from lqoid.fit._kernels._noise import (
    bridged,
    find_outliers,
    noise_of,
    past_dead_time,
    round_off,
    symmetrised,
)
from lqoid.fit._kernels._response import Response, ResponseSolution
from lqoid.fit._kernels._table import Table, TableSolution
from lqoid.samples import Block, Observations
from lqoid.system import LQOSystem

# Each channel of h1 has weights of its own while a step then takes fewer operations than this.
# Beyond that they share one profile, which costs a little accuracy, and keeps the time linear.
# The last steps may take more. Beside the pass over the lines, a step costs as much as so many.
_AFFORDABLE, _WORK_IN_LINES = (2e6, 5e7), 1500
# In the end each sample of h2 has its own weight, up to this many. More leave little noise anyway.
_FEW_ENTRIES = 100_000
# Swings between the times of a grid come early, so this many steps are probed: with h2, and
# without.
_PROBED_STEPS = (32, 512)
# A response starts late if its first two samples are below this share of its peak. A dead time is
# no sum of modes, and one that matched it beyond the second share would swing between the samples.
_AT_REST, _LATE = 0.05, 1e-5

Term = Response | Table | Diagonal


@dataclass(frozen=True)
class KernelObjective:
    """Kernel samples beyond a `known` feedthrough, and the variance of their errors.

    Attributes
    ----------
    is_dual : whether the samples are transposed. A linear system with more inputs than outputs has
        fewer nonlinear parameters that way.
    scale : the unit (m,) of each input, in which all give responses of one size. The search
        for the rows of B then does not depend on the user's units.
    axes : those of each kernel's arguments.
    variances, bad, guesses : for every block, arrays shaped like its values. Where weights are
        pooled, the guesses stand in for the gaps of `h1` and for the bad samples of a large `h2`.
    leverages : those of the last fit to `h2`.
    order : about that of the fits to come, which decides what they can afford.
    noise_share : the part of the variances that is noise, and not misfit.
    is_final : whether each sample of `h2` has its own weight, and not its row's times its column's.
    """

    observations: Observations
    known: np.ndarray
    has_feedthrough: bool
    is_dual: bool
    scale: np.ndarray
    axes: tuple[tuple[Axis, ...], ...]
    variances: tuple[np.ndarray, ...]
    bad: tuple[np.ndarray, ...]
    guesses: tuple[np.ndarray, ...] | None = None
    leverages: tuple[np.ndarray, np.ndarray] | None = None
    order: int = 10**6
    is_final: bool = False
    noise_share: float = 1.0

    @classmethod
    def of(
        cls,
        observations: Observations,
        variances: Sequence[np.ndarray],
        bad: Sequence[np.ndarray],
        known: np.ndarray | None,
    ) -> KernelObjective:
        """Set the samples up. A feedthrough that is not `known` is fitted, where they show one."""
        first, domain = observations.blocks[0], observations.domain
        shows_feedthrough = domain == "frequency" and first.order == 1
        D = np.zeros(first.values.shape[2::2]) if known is None else known
        if shows_feedthrough and D.any():
            first = replace(first, values=(first.values - D[:, None]) * first.seen)
            observations = replace(observations, blocks=(first, *observations.blocks[1:]))
        if is_dual := observations.is_linear and D.shape[1] > D.shape[0]:
            observations, D = observations.transposed(), D.T
            variances, bad = ([x.swapaxes(2, 4) for x in each] for each in (variances, bad))
        scale = 1 / observations.without(bad).input_sizes()
        if len(scale) > 1:
            observations = observations.for_input_scale(scale)
            variances = [
                v * x.gain(scale) ** 2 for v, x in zip(variances, observations.every, strict=True)
            ]
        axes: dict[tuple[bytes, bool], Axis] = {}
        sizes = np.abs(observations.blocks[0].without(bad[0]).values)
        shape = Shape(
            decays=observations.weighting == "h2",
            starts_late=bool(sizes[:, :2].max() < _AT_REST * sizes.max()),
            rises=bool(np.any(sizes.max(axis=0).argmax(axis=0) == 0)),
            probed_steps=_PROBED_STEPS[observations.is_linear],
        )
        if shape.starts_late and domain == "time":
            observations = replace(observations, precision=max(observations.precision, _LATE))

        def axis(points: np.ndarray, has_derivatives: bool = False) -> Axis:
            if (key := (points.tobytes(), has_derivatives)) not in axes:
                # Chords of values alone would vote against a mode that only derivatives show.
                is_blind = observations.derivatives and not has_derivatives
                own = shape._replace(probed_steps=0) if is_blind else shape
                axes[key] = Axis(domain, points, own, has_derivatives)
            return axes[key]

        def axes_of(block: Block) -> tuple[Axis, ...]:
            has_derivatives = any(x.order == block.order for x in observations.derivatives)
            columns = np.split(block.columns, observations.parts ** (block.order - 1))[0]
            last = axis(columns, has_derivatives)
            return (last,) if block.order == 1 else (axis(block.rows), last)

        own = tuple(map(axes_of, observations.blocks))
        has_feedthrough = known is None and shows_feedthrough
        return cls(
            observations, D, has_feedthrough, is_dual, scale, own, tuple(variances), tuple(bad)
        )

    @cached_property
    def region(self) -> Axis:
        """The axis with the most samples."""
        return max((axis for own in self.axes for axis in own), key=lambda axis: axis.n_samples)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The samples that count, with each of a square table averaged with its mirror image."""
        blocks = map(Block.without, self.observations.every, self.bad)
        return tuple(symmetrised(x) if self.is_square(x) else x for x in blocks)

    @cached_property
    def last_kernel(self) -> int:
        """The order of the last kernel that has a say in the sections."""
        return self.observations.blocks[-1].order - has_diagonal(self.observations)

    @cached_property
    def n_values(self) -> float:
        """The independent real numbers that are fitted."""
        counts = (
            np.count_nonzero(x.seen) / (1 + self.is_square(x))
            for x in self.blocks
            if x.order <= self.last_kernel
        )
        return self.observations.parts * sum(counts)

    @cached_property
    def round_off(self) -> float:
        """The cost that the round-off of the samples would leave."""
        return sum(
            float(np.sum(round_off(x, self.observations.precision) / variance))
            for x, variance in zip(self.blocks, self.variances, strict=True)
            if x.order <= self.last_kernel
        )

    def n_parameters(self, order: int) -> float:
        """Return the number of parameters of a model of this order."""
        (p, m), linear = self.known.shape, order * (self.observations.blocks[0].order == 1)
        quadratic = order * (order + 1) / 2 * (self.last_kernel == 2)
        return order * m + p * (linear + quadratic + m * self.has_feedthrough)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The regression of each kernel."""
        return tuple(map(self._term, self.axes))

    def solve(
        self, sections: Sections
    ) -> tuple[ResponseSolution | TableSolution | DiagonalSolution, ...]:
        """Fit C, D and M."""
        return tuple(term.solve(sections) for term in self.terms)

    def with_terms(self, terms: Sequence[Term]) -> KernelObjective:
        """Return the objective with the same weights, and terms that hold other values."""
        other = replace(self)
        vars(other).update(vars(self), terms=tuple(terms))
        return other

    def reweighted(self, fit: Fit) -> KernelObjective:
        """Find the outliers of a fit, and weight by the noise and the misfit of the other samples.

        Misfit is still to be modelled, so it counts as the user's norm would have it.
        """
        observations = self.observations
        fitted = self.fitted(fit)
        floors = [round_off(block, observations.precision) for block in self.blocks]
        absorbed = self._by_block([x.leverages() for x in fit.solutions])
        variances = list(self.variances)
        if any(marks.any() for marks in self.bad):
            # A sample that was left out is also off by what the others leave open about it.
            pairs = zip(fit.solutions, self.by_kernel(variances), strict=True)
            wider = self._by_block([solution.left_open(x) for solution, x in pairs])
            variances = list(map(np.where, self.bad, wider, variances))
        arguments = zip(observations.every, fitted, variances, floors, strict=True)
        bad = tuple(find_outliers(*each, observations.domain) for each in arguments)
        leverages = fit.solutions[-1].sides if self.last_kernel == 2 else None
        other = replace(self, bad=bad, guesses=fitted, leverages=leverages, order=fit.order)
        if all(map(np.array_equal, bad, self.bad)):
            vars(other)["blocks"] = self.blocks
        # Without h2 to tell them, the poles and B absorb noise where C does.
        absorbing = 1 + observations.is_linear * self.known.shape[1] / len(self.known)
        variances, shares = [], []
        for block, values, floor, part in zip(other.blocks, fitted, floors, absorbed, strict=True):
            part = absorbing * part
            if self.region.step and self.region.shape.starts_late:
                part = np.where(past_dead_time(block), part, np.inf)
            noise = noise_of(block, values, part)
            variances.append(noise.variance + noise.misfit + floor)
            if block.order == self.last_kernel:
                shares.append(
                    1 - np.mean(noise.misfit / variances[-1]) if noise.misfit.any() else 1.0
                )
        result = replace(other, variances=tuple(variances), noise_share=float(np.mean(shares)))
        vars(result)["blocks"] = other.blocks
        return result

    def sections_of(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Sections:
        """Return the sections of a system, as this objective sees them."""
        return (
            Sections.of(A.T, C.T * self.scale) if self.is_dual else Sections.of(A, B * self.scale)
        )

    def system(self, fit: Fit) -> LQOSystem:
        """Return the model of a fit."""
        (A, B), states = fit.sections.matrices(), fit.sections.is_state
        B = B / self.scale
        C, D, M = np.zeros((len(self.known), len(A))), self.known, None
        for solution in fit.solutions:
            if isinstance(solution, ResponseSolution):
                C, D = solution.C[:, states], D + solution.D / self.scale
            else:
                M = solution.M[:, states][:, :, states]
        return LQOSystem(A.T, C.T, B.T, D=D.T) if self.is_dual else LQOSystem(A, B, C, M, D=D)

    def as_given(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Turn arrays for each block to the layout in which the samples were given."""
        return tuple(x.swapaxes(2, 4) if self.is_dual else x for x in arrays)

    def is_square(self, block: Block) -> bool:
        """Tell whether a block holds each of its samples twice, mirrored."""
        rows, columns = self.axes[-1][0].points, self.axes[-1][-1].points
        return block.name == "h2" and np.array_equal(rows, columns)

    def fitted(self, fit: Fit) -> tuple[np.ndarray, ...]:
        """Return a fit's values for every block."""
        return self._by_block([solution.fitted() for solution in fit.solutions])

    def by_kernel(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Join arrays for every block: each kernel's derivatives follow its values on its axis."""
        return [self._of_kernel(arrays, len(axes)) for axes in self.axes]

    def _of_kernel(self, arrays: Sequence[np.ndarray], order: int) -> np.ndarray:
        own = [x for x, block in zip(arrays, self.blocks, strict=True) if block.order == order]
        signs = [np.split(x, self.observations.parts ** (order - 1), axis=1) for x in own]
        return (
            np.hstack([x for each in zip(*signs, strict=True) for x in each]) if own[1:] else own[0]
        )

    def _by_block(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Undo `by_kernel`."""
        values, derivatives = [], []
        for array, axes in zip(arrays, self.axes, strict=True):
            if axes[-1].has_derivatives:
                pieces = np.split(array, 2 * self.observations.parts ** (len(axes) - 1), axis=1)
                array = np.hstack(pieces[::2])
                derivatives.append(np.hstack(pieces[1::2]))
            values.append(array)
        return (*values, *derivatives)

    def _term(self, axes: tuple[Axis, ...]) -> Term:
        order, variances = len(axes), list(self.variances)
        own = [block for block in self.blocks if block.order == order]
        if self.is_square(own[0]) and (axes[0] is not axes[1] or order > self.last_kernel):
            # It holds each sample twice, which only a symmetric `Table` allows for.
            variances[len(self.axes) - 1] = 2 * variances[len(self.axes) - 1]
        values, good, variance = (
            self._of_kernel(x, order)
            for x in ([x.values for x in self.blocks], [x.seen for x in self.blocks], variances)
        )
        if order > self.last_kernel:
            return Diagonal((axes[0], axes[1]), values, axes[0].parts * good / variance)
        if order == 2:
            is_few = own[0].values.size <= _FEW_ENTRIES
            is_own = self.is_final and is_few and np.ptp(variance) > variance.min()
            is_pooled = not (is_own or any(x.has_std or x.emphasis is not None for x in own))
            has_gaps = any(x.precision is not None for x in self.observations.every if x.order == 2)
            if self.guesses and not (has_gaps or (is_few and self.is_final)):
                values = np.where(good, values, self._of_kernel(self.guesses, 2))
                good = np.ones_like(good)
            return Table.of(
                (axes[0], axes[1]), values, variance, good, self.leverages, is_pooled=is_pooled
            )
        work = values[0, 0].size * self.order**2 * (values.shape[1] + _WORK_IN_LINES)
        is_pooled = values[0, 0].size > 1 and work > _AFFORDABLE[self.is_final]
        if is_pooled and not good.all():
            guess = (
                self._of_kernel(self.guesses, 1)
                if self.guesses
                else np.hstack([*map(bridged, own)])
            )
            values = np.where(good, values, guess)
        return Response.of(
            axes[0], values, variance, good, feedthrough=self.has_feedthrough, is_pooled=is_pooled
        )
