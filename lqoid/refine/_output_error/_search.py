"""Find the order and the form of a model: grow the basis, prune it, and compare."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage, signal

from lqoid.refine._output_error._cascade import Cascade, Section
from lqoid.refine._output_error._descent import descend
from lqoid.refine._output_error._problem import Problem
from lqoid.refine._output_error._regression import Fit, Form, Model, Regressors
from lqoid.refine._output_error._selection import advantage, choose, criterion, is_exact

# Records are searched on this many samples of each output, and only the last steps use them all.
_SEARCH_SAMPLES = 8192
_SCREEN_SAMPLES = 2048
# Added states must take this share off the squared error for the search to go on.
_WORTHWHILE = 0.01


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
        return 0.05 / self.problem.duration

    def _first_forms(self) -> list[Form]:
        scaling = self.problem.input_scaling
        starts = ["near rest"] + ["settled"] * bool(np.any(abs(scaling.centre) > scaling.size / 3))
        return [Form(self.holds[0], any(self.feedthroughs), start=start) for start in starts]

    def from_pair(self, A: np.ndarray, B: np.ndarray) -> Fit:
        """Fit with the poles and input directions of a stable pair for a start."""
        cascade, _ = Cascade.from_pair(A, B, self.slowest)
        models = [Model.first(self.problem, cascade, form) for form in self._first_forms()]
        return self._best(models, len(models))

    def _best(self, models: Iterable[Model], n_kept: int) -> Fit:
        """Screen trial models, improve the likeliest a little, and finish the best of those."""
        models = list(models)
        if len(models) > n_kept:
            screen = self.problem.thinned(_SCREEN_SAMPLES)
            misfits = [Fit(screen, model).misfit for model in models]
            models = [models[k] for k in np.argsort(misfits)[:n_kept]]
        fits = (descend(Fit(self.problem, model), 5, 1e-3) for model in models)
        return descend(min(fits, key=criterion), 25, 2e-4)

    def _sections(self, size: int) -> Iterator[Section]:
        """List sections of `size` states all over the band that the records resolve."""
        lowest = min(10 / self.problem.duration, 0.2)
        octaves = np.log2(2.7 / lowest)
        for direction in np.eye(self.problem.n_inputs):
            for frequency in np.geomspace(lowest, 2.7, int(octaves) + 2):
                if size == 1:
                    yield Section.real(frequency, direction)
                else:
                    yield Section.resonant(frequency, 0.8, direction)
            if size == 2:
                for frequency in np.geomspace(2 * lowest, 2.7, int(2 * octaves) + 2):
                    yield Section.resonant(frequency, 0.12, direction)

    def grown(self, fit: Fit | None, size: int, n_kept: int = 3) -> Fit:
        """Add the section of one or two states that helps most."""
        if fit is None:
            cascades = [Cascade((), self.slowest).extended(s) for s in self._sections(size)]
            models = [
                Model.first(self.problem, c, f) for c in cascades for f in self._first_forms()
            ]
        else:
            form = replace(fit.model.form, quadratic=True)
            shifts = np.pad(fit.model.shifts, [(0, 0), (0, size)])
            sections = [*self._sections(size), *(self._resonances(fit) if size == 2 else ())]
            models = [fit.successor(fit.model.cascade.extended(s), form, shifts) for s in sections]
        return self._best(models, n_kept)

    def _resonances(self, fit: Fit) -> Iterator[Section]:
        """List narrow sections that could explain the peaks in the spectrum of the residual."""
        residual = Regressors(self.whole, fit.model).residual(fit.weights)
        length = min(max(residual.shape[1] // 8, 16), 8192)
        spectra = signal.welch(residual / np.sqrt(fit.noise)[:, None], nperseg=length)[1]
        spectrum, resolution = spectra.sum(axis=0), 2 * np.pi / length
        # A peak must stand clear of both its surroundings and the chance ups and downs of noise.
        background = ndimage.median_filter(spectrum, length // 16 + 5)
        peaks = signal.find_peaks(spectrum, height=4 * background, distance=4)[0]
        known = np.linalg.eigvals(fit.model.cascade.A)
        known = known[known.imag > -5 * known.real].imag
        for peak in resolution * peaks[np.argsort(-spectrum[peaks])[:3]]:
            # A mode shows at its own frequency, at twice that, and in sums and differences.
            lines = np.r_[peak, peak / 2, np.pi - peak / 2, known + peak, np.abs(known - peak)]
            for line in lines[(lines > 4 * resolution) & (lines < np.pi)]:
                for direction in np.eye(self.problem.n_inputs):
                    yield Section.resonant(line, max(resolution / line, 0.01), direction)

    def pruned(self, fit: Fit, size: int, n_kept: int = 2) -> Fit:
        """Remove one or two states: by balanced truncation, or a pole or a pair at a time."""
        A, B = fit.model.cascade.A, fit.model.cascade.B
        _, _, C, M = fit.regressors.output_map(fit.weights)
        observability = linalg.solve_continuous_lyapunov(A.T, -C.T @ C - np.sum(M @ M, axis=0))
        subspaces = [np.linalg.eigh(observability)[1][:, size:], *_without_poles(A, size)]
        models = []
        for kept in subspaces:
            cascade, transform = Cascade.from_pair(kept.T @ A @ kept, kept.T @ B, self.slowest)
            shifts = fit.model.shifts @ kept @ transform.T
            models.append(fit.successor(cascade, fit.model.form, shifts))
        return self._best(models, n_kept)

    def _reformed(self, fit: Fit, **changes: object) -> Fit:
        form = replace(fit.model.form, **changes)  # type: ignore[arg-type]
        model = fit.successor(fit.model.cascade, form, fit.model.shifts)
        return descend(Fit(self.problem, model), 6, 2e-4)

    def with_best_hold(self, fit: Fit) -> Fit:
        """Try the other hold."""
        others = [self._reformed(fit, hold=h) for h in self.holds if h != fit.model.form.hold]
        return choose([fit, *others])

    def simplified(self, fit: Fit) -> Fit:
        """Choose the hold, and drop initial states, M and D where the records do not show them."""
        if fit.model.form.start != "rest":
            fit = choose([self._reformed(fit, start="rest"), fit])
        if fit.model.form.quadratic:
            fit = choose([self._reformed(fit, quadratic=False), fit])
        # The two go together: with a linear output, the wrong hold acts just as a D does.
        own = (fit.model.form.hold, fit.model.form.feedthrough)
        return choose(
            [
                fit if (hold, D) == own else self._reformed(fit, hold=hold, feedthrough=D)
                for D in self.feedthroughs
                for hold in self.holds
            ]
        )

    def best_order(self, fit: Fit | None, max_order: int, patience: int = 2) -> Fit:
        """Grow until `patience` sections in a row are of no use, then prune what is of no use."""
        fits = [fit or self.with_best_hold(self.grown(None, min(2, max_order)))]
        n_samples, idle = self.problem.counts.sum(), 0
        while idle < patience and fits[-1].order < max_order and not is_exact(fits[-1]):
            if fits[-1].freedom > n_samples / 3:
                break
            fit = self.grown(fits[-1], min(2, max_order - fits[-1].order))
            gain = min(earlier.misfit for earlier in fits) - fit.misfit
            useful = gain > _WORTHWHILE * n_samples and advantage(fit, choose(fits)) > 2
            idle = 0 if useful else idle + 1
            fits.append(fit if idle else self.with_best_hold(fit))
        best = choose(fits)
        # A way back from a larger basis often ends in a better minimum than the way up did.
        if (above := fits.index(best) + 1) < len(fits):
            best = choose([best, self.pruned(fits[above], 1)])
        best = self.simplified(best)
        order = best.order
        while best.order > 1:
            smaller = choose([self.pruned(best, 1), best])
            if smaller is best and best.order > 2:
                smaller = choose([self.pruned(best, 2), best])
            if smaller is best:
                break
            best = smaller
        return best if best.order == order else self.simplified(best)

    def of_order(self, fit: Fit, order: int) -> Fit:
        """Grow or prune to `order` states. Growth ends early once the records are reproduced."""
        while fit.order < order and not is_exact(fit):
            fit = self.grown(fit, min(2, order - fit.order), n_kept=2)
        while fit.order > order:
            fit = self.pruned(fit, min(2, fit.order - order))
        return fit

    def finished(self, fit: Fit) -> Fit:
        """Converge on all samples."""
        return descend(Fit(self.whole, fit.model, fit.weights), 30, 1e-5)


def _without_poles(A: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """List orthonormal bases of the states that are left when `size` poles are dropped."""
    poles = np.linalg.eigvals(A)
    real = np.sort(poles[poles.imag == 0])
    if size == 1:
        choices = [[pole] for pole in real]
    else:
        choices = [[pole, pole.conjugate()] for pole in poles[poles.imag > 0]]
        choices += [list(real[k : k + 2]) for k in range(len(real) - 1)]
    for dropped in choices:

        def stays(re: float, im: float, dropped: list = dropped) -> bool:
            return poles[np.abs(poles - complex(re, im)).argmin()] not in dropped

        try:
            _, basis, count = linalg.schur(A.T, sort=stays)
        except linalg.LinAlgError:  # Poles that nearly coincide cannot be told apart.
            continue
        if count == len(A) - size:
            yield basis[:, :count]
