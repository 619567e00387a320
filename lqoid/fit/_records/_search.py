"""Find the order and the form of a model: grow the basis, prune it, and compare."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit._order import grow, prune
from lqoid.fit._records._candidates import broad_sections, narrow_sections, subspaces
from lqoid.fit._records._cascade import Cascade, Section
from lqoid.fit._records._descent import improved
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit, Form, Model, Regressors
from lqoid.fit._records._selection import (
    CLEAR,
    EXACT,
    SPARE_FREEDOM,
    advantage,
    choose,
    criterion,
    is_exact,
)

# Records are searched on this many samples of each output, and only the last steps use them all.
_SEARCH_SAMPLES = 8192
_SCREEN_SAMPLES = 2048
# A decay by less than this exponent over a record cannot be told from none.
_LEAST_DECAY = 0.05
# Candidates decay by this exponent over a record. Short records demand no more than this rate,
# which leaves room for their slow modes.
_FORGETTING, _FORGETTING_CAP = 8, 0.05
# A padding section is held to no more than this rate, so that it can still outlast a sample.
_PADDING_CAP = 1.0
# Rest and the steady state are worth separate trials once the mean of an input exceeds one part in
# this many of its deviation.
_OFF_CENTRE = 3
# The steps and the tolerance of each descent trade time for accuracy. Trials need only be ranked.
_TRIAL_STEPS, _TRIAL_TOLERANCE = 5, 1e-3
# The best trial is compared with other orders, so it gets nearer to its minimum.
_WINNER_STEPS, _WINNER_TOLERANCE = 20, 3e-4
# A change of form starts from poles that have converged, and needs few steps.
_REFORM_STEPS, _REFORM_TOLERANCE = 6, 2e-4
# The last descent gives the result. It stops sooner on long records, where a step is costly.
_FINAL_STEPS, _FINAL_TOLERANCE, _LONG_FINAL_TOLERANCE = 30, 1e-5, 1e-4
# The screened models that get a descent: in growing freely, in growing to a given order, and in
# pruning. More would escape more local minima, at a descent each.
_GROWN_TRIALS, _ORDER_TRIALS, _PRUNED_TRIALS = 3, 2, 2
# The ridge already shrinks a weak M, so it need only be clearly beyond chance: it pays this price
# for a parameter, and must win by this many times `CLEAR`.
_QUADRATIC_PRICE, _QUADRATIC_MARGIN = 2.5, 6
# Growth ends after this many useless sections in a row, since one may help only with the next.
_PATIENCE = 2


@dataclass(frozen=True)
class Search:
    """A search among the models that have one of the `holds` and one of the `feedthroughs`."""

    whole: Problem
    holds: tuple[str, ...]
    feedthroughs: tuple[bool, ...]

    @cached_property
    def problem(self) -> Problem:
        """The samples on which models are compared."""
        return self.whole.thinned(_SEARCH_SAMPLES)

    @property
    def slowest(self) -> float:
        """The least rate of decay: a slower one cannot be told from none within the records."""
        return _LEAST_DECAY / self.problem.duration

    def _first_forms(self) -> list[Form]:
        scaling = self.problem.input_scaling
        starts = ["near rest"] + ["settled"] * bool(
            np.any(abs(scaling.centre) > scaling.size / _OFF_CENTRE)
        )
        return [Form(self.holds[0], any(self.feedthroughs), start=start) for start in starts]

    def from_pair(self, A: np.ndarray, B: np.ndarray) -> Fit:
        """Fit with the poles and input directions of a stable pair for a start."""
        cascade, _ = Cascade.from_pair(A, B, self.slowest)
        models = [Model.first(self.problem, cascade, form) for form in self._first_forms()]
        return self._best(models)

    def _likeliest(self, models: list[Model], count: int, n_samples: int) -> list[Model]:
        """Keep the trial models that fit best as they are."""
        if len(models) <= count:
            return models
        screen = self.whole.thinned(n_samples)
        misfits = [Fit(screen, model).misfit for model in models]
        return [models[k] for k in np.argsort(misfits)[:count]]

    def _best(self, models: list[Model], relax: bool = True) -> Fit:
        """Improve each trial model a little, and finish the best, with its bounds relaxed."""
        fit = min(
            (
                improved(Fit(self.problem, model), _TRIAL_STEPS, _TRIAL_TOLERANCE)
                for model in models
            ),
            key=criterion,
        )
        if not relax:
            return fit
        fit.model = replace(fit.model, cascade=fit.model.cascade.relaxed(self.slowest))
        return improved(fit, _WINNER_STEPS, _WINNER_TOLERANCE)

    def _padded(self, fit: Fit, size: int) -> Fit:
        """Add a section that the records do not call for.

        It may not outlast the others: left free, it would become a sharp resonance that fits
        the noise and spoils the kernels.
        """
        cascade = fit.model.cascade
        slowest = min(-np.linalg.eigvals(cascade.A).real.max(), _PADDING_CAP)
        shifts = np.pad(fit.model.shifts, [(0, 0), (0, size)])
        models = [
            fit.successor(cascade.extended(section, slowest), fit.model.form, shifts)
            for section in broad_sections(self.whole, size)
        ]
        return self._best(self._likeliest(models, 1, _SCREEN_SAMPLES), relax=False)

    def grown(self, fit: Fit | None, size: int, n_kept: int = _GROWN_TRIALS) -> Fit:
        """Add the section of one or two states that helps most."""
        # While the candidates compete they must forget. One that did not could win by fitting
        # the residual with its initial state alone.
        slowest = min(_FORGETTING / self.whole.duration, _FORGETTING_CAP)

        def models(sections: Iterable[Section]) -> list[Model]:
            if fit is None:
                cascades = [Cascade().extended(section, slowest) for section in sections]
                return [
                    Model.first(self.whole, c, f) for c in cascades for f in self._first_forms()
                ]
            form = replace(fit.model.form, quadratic=True)
            shifts = np.pad(fit.model.shifts, [(0, 0), (0, size)])
            return [
                fit.successor(fit.model.cascade.extended(s, slowest), form, shifts)
                for s in sections
            ]

        broad = models(broad_sections(self.whole, size))
        trials = self._likeliest(broad, n_kept, _SCREEN_SAMPLES)
        if size == 2:
            residual, poles = self.whole.y, np.zeros(0)
            if fit is not None:
                residual, poles = self._residual(fit), np.linalg.eigvals(fit.model.cascade.A)
            narrow = models(narrow_sections(residual, poles, self.whole.n_inputs))
            trials += self._likeliest(narrow, 1, _SEARCH_SAMPLES)
        return self._best(trials)

    def _residual(self, fit: Fit) -> np.ndarray:
        """Give the residual of a fit on all samples."""
        if fit.problem is self.whole:
            return fit.residual
        return Regressors(self.whole, fit.model).residual(fit.weights)

    def needs(self, fit: Fit, rival: Fit) -> bool:
        """Tell whether a larger fit is clearly better, on the samples that both left out too."""
        if advantage(fit, rival) <= CLEAR:
            return False
        if self.problem is self.whole or len(self.whole.gap_variances):
            return True
        ours, theirs = (
            np.maximum(np.sum(self._residual(f) ** 2, axis=1) - f.errors, 0)
            + EXACT * self.whole.counts
            for f in (fit, rival)
        )
        return bool(np.sum(np.log(ours / theirs)) < 0)

    def pruned(self, fit: Fit, size: int) -> Fit:
        """Remove the one or two states that are missed least."""
        A, B = fit.model.cascade.A, fit.model.cascade.B
        _, _, C, M = fit.regressors.output_map(fit.weights)
        models = []
        for kept in subspaces(A, C, M, size):
            cascade, transform = Cascade.from_pair(kept.T @ A @ kept, kept.T @ B, self.slowest)
            shifts = fit.model.shifts @ kept @ transform.T
            models.append(fit.successor(cascade, fit.model.form, shifts))
        return self._best(self._likeliest(models, _PRUNED_TRIALS, _SEARCH_SAMPLES))

    def _reformed(self, fit: Fit, **changes: object) -> Fit:
        form = replace(fit.model.form, **changes)  # type: ignore[arg-type]
        model = fit.successor(fit.model.cascade, form, fit.model.shifts)
        return improved(Fit(self.problem, model), _REFORM_STEPS, _REFORM_TOLERANCE)

    def adopted(self, fit: Fit) -> Fit:
        """Try the other hold."""
        others = [self._reformed(fit, hold=h) for h in self.holds if h != fit.model.form.hold]
        return choose([fit, *others])

    def simplified(self, fit: Fit) -> Fit:
        """Choose the hold, and drop initial states, M and D where the records do not show them."""
        if fit.model.form.start != "rest":
            fit = choose([self._reformed(fit, start="rest"), fit])
        if fit.model.form.quadratic:
            linear = self._reformed(fit, quadratic=False)
            fit = (
                fit
                if advantage(fit, linear, price=_QUADRATIC_PRICE) > _QUADRATIC_MARGIN * CLEAR
                else linear
            )
        # The two go together: with a linear output, the wrong hold acts just as a D does.
        own = (fit.model.form.hold, fit.model.form.feedthrough)
        return choose(
            [
                fit if (hold, D) == own else self._reformed(fit, hold=hold, feedthrough=D)
                for D in self.feedthroughs
                for hold in self.holds
            ]
        )

    def larger(self, fit: Fit, room: int) -> Fit | None:
        """Add a section, unless the records are reproduced or have no samples to spare."""
        if is_exact(fit) or fit.freedom > SPARE_FREEDOM * self.problem.counts.sum():
            return None
        return self.grown(fit, min(2, room))

    def smaller(self, fit: Fit) -> Iterator[Fit]:
        """List the best fits with one and with two states fewer."""
        return (self.pruned(fit, size) for size in (1, 2) if size < fit.order)

    def saving(self, larger: Fit, smaller: Fit) -> float:
        """Give the mean logarithm of the ratio of the squared errors."""
        return (smaller.misfit - larger.misfit) / self.problem.counts.sum()

    def best_order(self, fit: Fit | None, max_order: int, patience: int = _PATIENCE) -> Fit:
        """Grow until `patience` sections in a row are of no use, then prune what is of no use."""
        fit = fit or self.adopted(self.grown(None, min(2, max_order)))
        best, runner_up = grow(self, fit, max_order, patience=patience)
        # Two more states may have been one too many.
        if runner_up is not None and self.needs(fit := self.pruned(runner_up, 1), best):
            best = fit
        best = self.simplified(best)
        smallest = prune(self, best)
        return best if smallest is best else self.simplified(smallest)

    def of_order(self, fit: Fit, order: int) -> Fit:
        """Grow or prune to `order` states. Growth ends early once the records are reproduced."""
        while fit.order < order and not is_exact(fit):
            larger = self.grown(fit, min(2, order - fit.order), n_kept=_ORDER_TRIALS)
            if not self.needs(larger, fit):
                break
            fit = larger
        while fit.order < order and not is_exact(fit):
            fit = self._padded(fit, min(2, order - fit.order))
        while fit.order > order:
            fit = self.pruned(fit, min(2, fit.order - order))
        return fit

    def finished(self, fit: Fit) -> Fit:
        """Converge on all samples."""
        return improved(
            Fit(self.whole, fit.model, fit.weights),
            _FINAL_STEPS,
            _FINAL_TOLERANCE if self.problem is self.whole else _LONG_FINAL_TOLERANCE,
        )
