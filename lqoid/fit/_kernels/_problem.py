"""The weighted least-squares problem of some samples, and its fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lqoid.fit._kernels._bins import Bins
from lqoid.fit._kernels._linear import LinearTerm
from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._outliers import after_onset, outliers
from lqoid.fit._kernels._quadratic import QuadraticTerm
from lqoid.fit._kernels._region import PoleRegion
from lqoid.fit._kernels._response import Detail, Response
from lqoid.fit._kernels._screen import Screening
from lqoid.samples import Block, KernelEvaluator, Observations
from lqoid.system import LQOSystem

# The gain of a mode, over the largest that the samples show, at which its prior costs 1. Delays and
# multiple poles take modes that cancel, so this is mild; `tamed` tightens it where there is cause.
_TAME_GAIN = 100.0
# No noise counts as less than this, which a sum of modes loses to round-off.
_ROUND_OFF = 1e-12
# A table gives chance millions of tries, and one sample little say: a bad one lies this much
# further out.
_TABLE_MARGIN = 2.0


@dataclass(frozen=True)
class Problem:
    """Samples beyond a `known` feedthrough, with weights that make the cost a chi-square.

    A linear system with more inputs than outputs is fitted as its `dual`, which has fewer
    nonlinear parameters. One that `is_even` keeps the weights of its norm, whatever the noise.
    """

    observations: Observations
    known: np.ndarray
    dual: bool
    region: PoleRegion
    response: Response | None
    tables: tuple[QuadraticTerm, ...]
    bad_in_table: np.ndarray | None
    bins: Bins | None
    detail: Detail = "search"
    is_even: bool = False
    tame_gain: float = _TAME_GAIN

    @classmethod
    def of(
        cls, observations: Observations, screening: Screening, known: np.ndarray, noise: float
    ) -> Problem:
        """Weight by the samples' norm, as if their relative error in it were `noise`."""
        marks = screening.suspects
        size = sum(block.size for block in observations.without(marks).blocks)
        dual = observations.is_linear and known.shape[1] > known.shape[0]
        if dual:
            observations, known = observations.transposed(), known.T
            marks = (marks[0].swapaxes(2, 4),)
        first, last = observations.blocks[0], observations.blocks[-1]
        problem = cls(
            observations,
            known,
            dual,
            PoleRegion(observations.domain, _longest_axis(observations)),
            Response.of(observations.domain, first, known, marks[0]) if first.order == 1 else None,
            _tables(observations, last.without(marks[-1])) if last.order == 2 else (),
            marks[-1] if last.order == 2 else None,
            screening.bins,
        )
        return problem.scaled(np.sqrt(problem.n_values / size) / max(noise, problem.floor))

    @cached_property
    def points(self) -> np.ndarray:
        """The times or frequencies of the kernel that has most."""
        return _longest_axis(self.observations)

    @cached_property
    def terms(self) -> tuple[LinearTerm | QuadraticTerm, ...]:
        if self.response is None:
            return self.tables
        return (self.response.term(self.tame_gain, self.bins, self.detail), *self.tables)

    @property
    def sources(self) -> tuple[Response | QuadraticTerm, ...]:
        """What each term was made from."""
        return self.tables if self.response is None else (self.response, *self.tables)

    @property
    def n_values(self) -> float:
        """The independent real numbers that are fitted."""
        return sum(source.n_values for source in self.sources)

    @property
    def inflation(self) -> float:
        """How much more than even, Gaussian noise the residuals can feign a mode by."""
        return max(source.inflation for source in self.sources)

    @property
    def floor(self) -> float:
        """The least relative noise."""
        return max(_ROUND_OFF, self.observations.precision)

    @property
    def bad(self) -> tuple[np.ndarray, ...]:
        """The samples of each block that are left out, in the layout in which they were given."""
        marks = [] if self.response is None else [self.response.bad[None, :, :, None]]
        marks += [] if self.bad_in_table is None else [self.bad_in_table]
        return (marks[0].swapaxes(2, 4),) if self.dual else tuple(marks)

    def scaled(self, factor: float) -> Problem:
        """Multiply all weights."""
        response = self.response and replace(self.response, weights=factor * self.response.weights)
        return replace(self, response=response, tables=tuple(t.scaled(factor) for t in self.tables))

    def with_values(self, values: Sequence[np.ndarray]) -> Problem:
        """Keep the weights, for other values of each block in the layout in which it was given."""
        response, last = self.response, self.observations.blocks[-1]
        if response is not None:
            h1 = (values[0].swapaxes(2, 4) if self.dual else values[0])[0, :, :, 0]
            h1 = (h1 - self.known * (response.domain == "frequency")) * (response.precision > 0)
            response = replace(response, values=h1, mended=h1)
        if self.bad_in_table is not None:
            last = replace(last, values=values[-1] * last.seen).without(self.bad_in_table)
        tables = tuple(table.with_values(last) for table in self.tables)
        return replace(self, response=response, tables=tables)

    def modes_of(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Modes:
        """Return the modes of a system, as this problem sees them."""
        return Modes.of(A.T, C.T) if self.dual else Modes.of(A, B)

    def solve(self, modes: Modes, feedthrough: bool) -> Fit:
        """Fit the coefficients for the nearest allowed modes."""
        modes = self.region.confine(modes)
        return Fit(self, modes, feedthrough, tuple(t.solve(modes, feedthrough) for t in self.terms))


@dataclass(frozen=True)
class Fit:
    """Modes with the best coefficients of every term."""

    problem: Problem
    modes: Modes
    feedthrough: bool
    solutions: tuple[Any, ...]

    @cached_property
    def cost(self) -> float:
        """The misfit and the charges of the priors."""
        prices = self.problem.region.prices(self.modes.poles)
        return float(sum(solution.cost for solution in self.solutions) + prices.sum())

    @property
    def misfit(self) -> float:
        """The chi-square of the samples."""
        return sum(solution.misfit for solution in self.solutions)

    @property
    def order(self) -> int:
        return self.modes.n_states

    @property
    def parts(self) -> list[tuple[LinearTerm | QuadraticTerm, Any]]:
        """Each term with its solution."""
        return list(zip(self.problem.terms, self.solutions, strict=True))

    def at(self, modes: Modes) -> Fit:
        """Fit other modes to the same problem."""
        return self.problem.solve(modes, self.feedthrough)

    def under(self, problem: Problem) -> Fit:
        """Fit the same modes to another problem."""
        return self if problem is self.problem else problem.solve(self.modes, self.feedthrough)

    def with_problem(self, **changes: Any) -> Fit:
        """Fit the same modes to the problem with some fields changed."""
        return self.under(replace(self.problem, **changes))

    def normalized(self) -> Fit:
        """Take the misfit for noise, and keep the shape of the weights."""
        least = self.problem.n_values * self.problem.floor
        return self.under(
            self.problem.scaled(np.sqrt(self.problem.n_values / max(self.misfit, least)))
        )

    def reweighted(self) -> Fit:
        """Weight by the noise that this fit leaves, without the bad samples of `h1`."""
        problem, response, bins = self.problem, self.problem.response, self.problem.bins
        if problem.is_even:
            return self.normalized()
        if response is not None:
            coefficients = self.solutions[0].coefficients
            response = response.reweighted(self.modes, coefficients, problem.floor)
            bins = bins if bins and response.suits(bins, self.modes, coefficients) else None
        solutions = self.solutions[response is not None :]
        tables = (
            table.reweighted(solution, problem.floor)
            for table, solution in zip(problem.tables, solutions, strict=True)
        )
        return self.with_problem(response=response, tables=tuple(tables), bins=bins)

    def without_bad_table_samples(self) -> Fit:
        """Decide anew which samples of `h2` are bad."""
        problem = self.problem
        if problem.bad_in_table is None:
            return self
        block = problem.observations.blocks[-1]
        evaluator = KernelEvaluator(self.system(), problem.observations.domain)
        fitted = evaluator.table(2, block.rows, block.columns)
        root = 1.0 if block.precision is None else np.sqrt(block.precision)
        errors, sizes = (np.abs(x) * root for x in (block.values - fitted, fitted))
        errors, seen, sizes = (x.swapaxes(0, 1) for x in (errors, block.seen, sizes))
        bad = outliers(errors, seen, problem.floor * sizes.max(), sizes, margin=_TABLE_MARGIN)
        if problem.observations.domain == "time":
            bad &= after_onset(block.values.swapaxes(0, 1))
        bad = bad.swapaxes(0, 1)
        if np.array_equal(bad, problem.bad_in_table):
            return self
        tables = _tables(problem.observations, block.without(bad))
        return self.with_problem(tables=tables, bad_in_table=bad).reweighted()

    def system(self) -> LQOSystem:
        """Return the model in real modal form."""
        return self.as_system(*self.output_map())

    def output_map(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the coefficients ``(n + m, p)`` of C and D, and M if there is an `h2`."""
        n, p = self.order, len(self.problem.known)
        linear, M = np.zeros((n, p)), np.zeros((p, n, n)) if self.problem.tables else None
        for term, solution in self.parts:
            if isinstance(term, LinearTerm):
                linear = solution.coefficients
            elif M is not None:
                M[term.output] = term.coefficients(solution)
        return linear, M

    def as_system(self, linear: np.ndarray, M: np.ndarray | None) -> LQOSystem:
        """Return the model of these modes with an output map."""
        (A, B), n = self.modes.matrices(), self.order
        C, D = linear[:n].T, self.problem.known + (linear[n:].T if len(linear) > n else 0)
        return LQOSystem(A.T, C.T, B.T, D=D.T) if self.problem.dual else LQOSystem(A, B, C, M, D=D)


def _longest_axis(observations: Observations) -> np.ndarray:
    return max(
        (np.unique(np.abs(block.observed_axes()[1])) for block in observations.blocks), key=len
    )


def _tables(observations: Observations, block: Block) -> tuple[QuadraticTerm, ...]:
    outputs = np.flatnonzero(block.values.any(axis=(0, 1, 3, 4))).tolist()
    return tuple(QuadraticTerm(observations.domain, block, output) for output in outputs)
