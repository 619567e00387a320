"""The objective of records: the error of the simulated output, weighted by its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from lqoid.fit._balance import Balanced
from lqoid.fit._engine import Fit, Sections, before_widest_gap
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._linearised import Linearised, linearise
from lqoid.fit._records._promise import promise
from lqoid.fit._records._region import Region
from lqoid.fit._records._regression import Group, Regression, regress
from lqoid.fit._records._regressors import Form
from lqoid.fit._records._signals import Signals
from lqoid.fit._records._spikes import find_spikes, suspects
from lqoid.fit._records._states import Excitation, pulse_responses
from lqoid.fit._records._wald import Wald
from lqoid.system import LQOSystem

# A residual with less than the first share of the variance is round-off. Below the second, a fit is
# exact.
_ROUND_OFF, _EXACT = 1e-20, 1e-16
# Below this share, states that share the work of fewer are merged. Above it the widest gap in the
# Hankel singular values may lie among the true states.
_CLEAN = 1e-6
# Up to this many outputs get a colour each. More share one, which keeps the time linear.
_FEW_OUTPUTS = 4
# Until there is a residual, the noise is taken for this small, so that the prior has little say.
_FIRST_VARIANCE = 1e-4
# However correlated, a residual counts as at least this many independent samples an output.
_FEWEST_INDEPENDENT = 100
# The parameters are taken to have absorbed at most this share of the noise.
MOST_ABSORBED = 0.9
# A residual is large from this share of the variance on.
_LARGE = 0.25
# A trend with less than this share of its power on the known rows is left out.
_SPANNED = 1e-3
# The response to a pulse is followed for this many samples.
_LAGS = 512
# A mode that rings through a whole record is seen only once, and can mimic any wave in the noise.
# So each state must take this share off the cost, unless it decays more than so many times.
_LASTING_SHARE, _FEW_DECAYS = 0.5, 3
# A coloured residual holds detail without end. So each state must also gain this share of what the
# noise model gains, which some sixty missing modes of one size still do.
_DETAIL_SHARE = 0.008

Weighting = Literal["quasi", "whitened", "plain"]


@dataclass(frozen=True)
class Noise:
    """What a fit has told of the noise of each of p outputs.

    Attributes
    ----------
    variances : ndarray of shape (p,), of the errors as they are weighted.
    colours : one for each output.
    ridges : ndarray of shape (p, 2), on the linear and on the quadratic coefficients.
    quadratic_share : the share of M's entries that the ridge leaves free.
    """

    variances: np.ndarray
    colours: tuple[Colour, ...]
    ridges: np.ndarray
    quadratic_share: float = 1.0

    @classmethod
    def unknown(cls, p: int) -> Noise:
        ridges = np.full((p, 2), _FIRST_VARIANCE)
        return cls(np.full(p, _FIRST_VARIANCE), (Colour.white(),) * p, ridges)

    @property
    def is_white(self) -> bool:
        return not any(colour.order for colour in self.colours)


class Solution(Regression):
    """A regression, with what the engine asks of it."""

    @property
    def regressions(self) -> tuple[Solution]:
        return (self,)

    @cached_property
    def linearised(self) -> Linearised:
        return linearise(self)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return J'J and J'r in the sections' parameters, with all the others eliminated."""
        return self.linearised.gauss_newton()

    def promise(self, candidates: Sections) -> np.ndarray:
        """Return the score statistics of further sections."""
        return promise(self, candidates)


@dataclass(frozen=True)
class RecordObjective:
    """Records, the form of their model, and the weights of their errors.

    Attributes
    ----------
    spikes : for each piece, the outputs (p, nt) that are left out.
    weighting : "whitened" is the prediction error under each output's colour. "plain" is the output
        error. "quasi" is that too, but correlated errors count as fewer: a quasi-likelihood.
    has_trends : whether the errors may drift for free, along the `Signals.trends`.
    seeks_modes : whether peaks of the residual are taken for missing modes. Then the colours are
        broad, the candidates are dense, and no section has a surcharge.
    """

    excitation: Excitation
    form: Form
    spikes: tuple[np.ndarray, ...]
    noise: Noise
    weighting: Weighting = "quasi"
    has_trends: bool = True
    seeks_modes: bool = False

    @cached_property
    def region(self) -> Region:
        return Region(self.excitation.signals, self.seeks_modes)

    @cached_property
    def known(self) -> tuple[np.ndarray, ...]:
        """For each piece, the outputs (p, nt) that count."""
        pairs = zip(self.excitation.signals.pieces, self.spikes, strict=True)
        return tuple(~(np.isnan(piece.y) | spikes) for piece, spikes in pairs)

    @cached_property
    def counts(self) -> np.ndarray:
        """The samples of each output that count."""
        return np.sum([known.sum(axis=1) for known in self.known], axis=0)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """The outputs that share their samples and their weights."""
        members: dict[object, list[int]] = {}
        for k in range(p := len(self.counts)):
            samples = b"".join(np.packbits(known[k]).tobytes() for known in self.known)
            members.setdefault(k if p <= _FEW_OUTPUTS else samples, []).append(k)
        groups, noise = [], self.noise
        for outputs in map(np.array, members.values()):
            k = outputs[0]
            rows = [slice(None) if x[k].all() else np.flatnonzero(x[k]) for x in self.known]
            colour = noise.colours[k] if self.weighting == "whitened" else Colour.white()
            trends = [
                _orthonormal(x[: len(x) * self.has_trends], own)
                for x, own in zip(self.excitation.signals.trends, rows, strict=True)
            ]
            weights = colour, trends, noise.ridges[k], noise.variances[outputs]
            groups.append(Group(outputs, rows, int(self.counts[k]), *weights))
        return tuple(groups)

    @property
    def n_values(self) -> float:
        return float(self.counts.sum())

    @property
    def noise_share(self) -> float:
        """Colour is taken for noise, unless so much is left that many modes may be missing."""
        shares = np.array([colour.innovation_share for colour in self.noise.colours])
        is_large = self.weighting == "whitened" and np.mean(self.noise.variances / shares) > _LARGE
        return float(shares.mean()) if is_large else 1.0

    @property
    def round_off(self) -> float:
        """The cost that the round-off of the simulation would leave."""
        return float(_ROUND_OFF * np.sum(self.counts / self.noise.variances))

    def n_parameters(self, order: int) -> float:
        """Return the number of parameters of a model of this order."""
        (p, m), form, fills = self.excitation.signals.shape, self.form, self.excitation.fills
        squared = min(order, form.n_squared)
        quadratic = self.noise.quadratic_share * squared * (squared + 1) / 2
        shared = order * self.excitation.width + (0 if fills is None else len(fills))
        offsets = len(self.excitation.signals.records) if form.has_offsets else 1
        return shared + p * (offsets + m * form.has_feedthrough + order + quadratic)

    def solve(self, sections: Sections) -> tuple[Solution]:
        """Fit the offset, D, C and M."""
        return (Solution(**vars(regress(self.excitation, self.form, self.groups, sections))),)

    def reweighted(self, fit: Fit) -> RecordObjective:
        """Find the spikes of a fit, and weight by what it leaves of the other samples."""
        (solution,) = fit.solutions
        other = replace(self, spikes=find_spikes(self.excitation.signals, solution.errors))
        return replace(other, noise=other.noise_of(solution))

    def noise_of(self, solution: Solution) -> Noise:
        """Describe the errors of a solution, and tune the ridges to them."""
        variances, colours = np.ones(len(self.counts)), [Colour.white()] * len(self.counts)
        precisions, freedom, quadratic_share = solution.tuned_ridges()
        ridges = np.empty(precisions.shape)
        for group in self.groups:
            own, errors = group.outputs, group.samples(solution.errors)
            sizes = np.mean(np.hstack(errors) ** 2, axis=1) + _ROUND_OFF
            colour = Colour.white()
            if sizes.max() > _EXACT:
                colour = Colour.of([x / np.sqrt(sizes)[:, None] for x in errors], self.seeks_modes)
            if self.weighting == "whitened":
                sizes = np.mean(np.hstack([colour.whiten(x) for x in errors]) ** 2, axis=1)
            sizes = (
                sizes / (1 - np.minimum(freedom[own] / group.n_rows, MOST_ABSORBED)) + _ROUND_OFF
            )
            variances[own], ridges[own] = sizes, precisions[own] * np.exp(np.log(sizes).mean())
            if self.weighting == "quasi":
                most = max(group.n_rows / _FEWEST_INDEPENDENT, 1)
                variances[own] *= np.clip(colour.spectrum.max(), 1, most)
            for k in own:
                colours[k] = colour
        return Noise(variances, tuple(colours), ridges, quadratic_share)


def _orthonormal(trends: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what the trends span on some rows, beside a constant."""
    trends = trends[:, rows]
    if isinstance(rows, slice) or not trends.size:
        return trends
    trends = trends - trends.mean(axis=1, keepdims=True)
    powers, axes = np.linalg.eigh(trends @ trends.T)
    return (axes / np.sqrt(np.maximum(powers, _SPANNED))).T[powers > _SPANNED] @ trends


class RecordFit(Fit):
    """A fit whose steps move the missing inputs too, and whose states enter by their products."""

    objective: RecordObjective

    @property
    def solution(self) -> Solution:
        return self.solutions[0]

    @property
    def is_exact(self) -> bool:
        """Whether it reproduces the records."""
        return bool(self.mean_squares.max() < _EXACT)

    @cached_property
    def mean_squares(self) -> np.ndarray:
        """Each output's mean squared error (p,), over its variance."""
        pairs = zip(self.solution.errors, self.objective.known, strict=True)
        return sum(np.sum(x * x, axis=1, where=known) for x, known in pairs) / self.objective.counts

    def surcharges(self, sections: Sections) -> np.ndarray:
        if self.objective.seeks_modes:
            return super().surcharges(sections)
        decays = sections.decay * self.objective.excitation.signals.total_duration
        colour = -np.mean(np.log([each.innovation_share for each in self.objective.noise.colours]))
        shares = _LASTING_SHARE / (1 + decays / _FEW_DECAYS) ** 2 + _DETAIL_SHARE * colour
        return self.usual_cost * shares * (1 + sections.is_pair)

    def wald(self) -> Wald:
        return Wald(self.solution)

    def moved(self, step: np.ndarray) -> RecordFit:
        excitation, fit = self.objective.excitation, self
        if excitation.fills is not None:
            fills = excitation.fills + self.solution.linearised.fill_step(step)
            objective = replace(self.objective, excitation=replace(excitation, fills=fills))
            fit = replace(self, objective=objective)
        return Fit.moved(fit, step)

    def weighted(self, weighting: Weighting, has_trends: bool = True) -> RecordFit:
        """Estimate the noise anew, for another weighting."""
        objective = replace(self.objective, weighting=weighting, has_trends=has_trends)
        return replace(self, objective=objective).reweighted()

    def reformed(self, **changes: Any) -> RecordFit:
        """Fit the same sections, with other fields of the `Form`, or another hold or start."""
        old = excitation = self.objective.excitation
        sections, own = (
            self.sections,
            {key: changes.pop(key) for key in ("hold", "start") if key in changes},
        )
        form = replace(self.objective.form, **changes)
        if any(getattr(old, key) != value for key, value in own.items()):
            excitation = replace(old, **own)
        elif form == self.objective.form:
            return self
        if excitation.start != old.start:
            sections = excitation.adopted(sections, old).split().joined()
        objective = replace(self.objective, excitation=excitation, form=form)
        return self.of(objective, sections, self.usual_cost)

    def on(self, signals: Signals, **changes: Any) -> RecordFit:
        """Fit the same sections to other signals."""
        old = self.objective.excitation
        excitation = Excitation.of(signals, old.hold, old.start)
        changes = {"excitation": excitation, "spikes": suspects(signals), **changes}
        return self.of(replace(self.objective, **changes), excitation.adopted(self.sections, old))

    def pulse_responses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what a unit sample of each input adds to the outputs.

        That is its mean (m, p, lags), and the power (m, lags) of the part that M adds at random.
        """
        regressors, excitation = self.solution.regressors, self.objective.excitation
        _, D, C, M = regressors.output_map(self.solution.coefficients)
        drive = max(excitation.drives, key=lambda drive: drive.u.shape[1])
        pulses = pulse_responses(
            self.sections, drive._replace(u=drive.u[:, :_LAGS]), excitation.hold
        )
        z = np.einsum("kan,jkat->jnt", regressors.lift, pulses)
        linear, bends = C @ z, 2 * M[:, None] @ z[:, : M.shape[1]]
        linear[..., 0] += D.T
        return linear, np.sum(bends**2, axis=(0, 2))

    def merged(self) -> Sections:
        return self.truncated(None) if self.mean_squares.max() < _CLEAN else self.sections

    def truncated(self, order: int | None) -> Sections:
        """Return its balanced truncation, with all channels alike; by default at the widest gap."""
        signals, system = self.objective.excitation.signals, self.system()
        A, B = system.A * signals.dt, system.B * signals.input_size * signals.dt
        size = signals.output_size[:, None]
        scaled = LQOSystem(A, B, system.C / size, system.M / size[..., None])
        balanced = Balanced.of(scaled)
        if order is None:
            order = before_widest_gap(np.append(balanced.values, 0)[: max(self.order, 2)])
        reduced = balanced.truncated(order)
        return self.objective.excitation.widened(Sections.of(reduced.A, reduced.B))

    def system(self, coefficients: np.ndarray | None = None) -> LQOSystem:
        """Return the model in the user's units, or that of other coefficients."""
        own = self.solution.coefficients if coefficients is None else coefficients
        return self.solution.regressors.system(own)
