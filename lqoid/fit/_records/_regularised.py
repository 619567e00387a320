"""Short step tests: a prior on the response, and a model of the disturbance.

A few steps leave room for a model to explain a slow disturbance by the inputs, with states that
make it fail on any other run. Its rival here is kernel-based regularised identification. Each
output is a sum of fixed lags of each input, whose gains have a Gaussian prior, plus an
Ornstein-Uhlenbeck disturbance and white noise. The variances and the disturbance's time constant
maximise the marginal likelihood.

The rival counts where the records show a disturbance and can hardly tell the two models apart. It
then gives the expected error, and also the model if another input would tell them apart.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize

from lqoid.fit._balance import Balanced
from lqoid.fit._doubts import POOR
from lqoid.fit._engine import Sections
from lqoid.fit._records._check import DRIFT_CYCLES
from lqoid.fit._records._error import Evidence, Probe
from lqoid.fit._records._inputs import is_stepped
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._signals import Signals
from lqoid.fit._records._states import Excitation, responses
from lqoid.fit._records._uncertainty import occam_factor
from lqoid.system import LQOSystem

# The lags of an input are evenly spaced in log time, from a sample to the length of a record.
_N_LAGS = 12
# The prior of an offset has this many times the variance of that of a gain.
_OFFSET = 1e3
# More rows than these are no short test.
_MOST_ROWS = 16_384
# The parametric model may be ahead by this deviance a sample, a quarter of the noise's power, and
# by this share of what the disturbance gains. Then its states mostly trace that disturbance.
_ALIKE, _BEYOND_DISTURBANCE = 0.25, 1 / 3
# So many draws tell the expected error.
_DRAWS = 9
# The logarithms of the variances of the gains and of the disturbance over that of the noise, and of
# the disturbance's time constant over the length of a record: their starts, and their bounds.
_STARTS = (8.0, 2.0, -2.0)
_BOUNDS = ((-5.0, 25.0), (-8.0, 15.0), (-6.0, 1.0))


class _Posterior(NamedTuple):
    """The mean and the root of the precision of one output's gains and offsets."""

    deviance: float
    mean: np.ndarray
    root: np.ndarray
    disturbance_gain: float = 0.0


def regularised(fit: RecordFit) -> Regularised | None:
    """Return the rival of a fit to steps, if it explains the records about as well."""
    own = fit.objective.excitation
    if fit.is_exact or not is_stepped(own.signals) or own.signals.n_rows > _MOST_ROWS:
        return None
    starts = ("rest", "steady") if own.start == "free" else (own.start,)
    rivals = (Regularised.of(fit, replace(own, start=start)) for start in starts)
    rival, system = min(rivals, key=lambda x: x.deviance), fit.system()
    if rival.distance(system, False).max() > POOR:
        return None
    allowed = min(_ALIKE * fit.objective.n_values, _BEYOND_DISTURBANCE * rival.disturbance_gain)
    return rival if rival.deviance < _deviance(fit) + allowed else None


@dataclass(frozen=True)
class Regularised:
    """The posterior of each output, on lags with these `rates` in a sample.

    `contrasts` are those of the `Regressors`.
    """

    excitation: Excitation
    rates: np.ndarray
    contrasts: np.ndarray
    posteriors: tuple[_Posterior, ...]

    @classmethod
    def of(cls, fit: RecordFit, excitation: Excitation) -> Regularised:
        """Fit the samples that count in a parametric fit."""
        signals, regressors = excitation.signals, fit.solution.regressors
        rates, tables = np.geomspace(1, 1 / signals.duration, _N_LAGS), []
        lags = Sections.of_modes(-rates + 0j, np.ones((_N_LAGS, 1), complex))
        for piece, drive in enumerate(excitation.drives):
            x = rates[:, None, None] * responses(lags, drive)[:, :, 0] + excitation.level[:, None]
            constants = np.outer(regressors.constants(piece), np.ones(x.shape[2]))
            tables.append(np.vstack([*x, constants]))
        known = fit.objective.known
        found = (
            _likeliest(signals, tables, [x[k] for x in known], k) for k in range(len(known[0]))
        )
        return cls(excitation, rates, regressors.contrasts, tuple(found))

    @property
    def deviance(self) -> float:
        """Minus twice the logarithm of the marginal likelihood."""
        return sum(posterior.deviance for posterior in self.posteriors)

    @property
    def disturbance_gain(self) -> float:
        """By how much the deviance would be higher under white noise alone."""
        return sum(posterior.disturbance_gain for posterior in self.posteriors)

    def system(self, rng: np.random.Generator | None = None) -> LQOSystem:
        """Return the posterior's mean, or a draw from it, in the user's units."""
        signals, gains = self.excitation.signals, np.array([x.mean for x in self.posteriors])
        if rng is not None:
            draws = zip(self.posteriors, rng.standard_normal(gains.shape), strict=True)
            gains += [linalg.solve_triangular(x.root, draw) for x, draw in draws]
        m, size = len(signals.input_size), signals.output_size
        rates = np.repeat(self.rates, m) / signals.dt
        return LQOSystem(
            np.diag(-rates),
            rates[:, None] * np.tile(np.diag(1 / signals.input_size), (_N_LAGS, 1)),
            gains[:, : len(rates)] * size[:, None],
            offset=gains[:, len(rates)] * size + signals.output_centre,
            hold=self.excitation.hold,
            delay=signals.timing.delay,
        )

    def offsets(self) -> dict[int, np.ndarray]:
        """Return how far each record's offset (p,) is from the mean, if they differ."""
        signals, count = self.excitation.signals, self.contrasts.shape[1]
        shares = np.transpose([x.mean[len(x.mean) - count :] for x in self.posteriors])
        shifts = self.contrasts @ shares * signals.output_size
        return dict(zip(signals.records, shifts, strict=True)) if count else {}

    def distance(self, other: LQOSystem, is_fresh: bool) -> np.ndarray:
        """Return the relative distance (p,) to another model on a fresh input.

        On the recorded one, what a drift would explain does not count.
        """
        probe, system = Probe.of(self.excitation, is_fresh), self.system()
        outputs = probe.outputs(system)
        lines = fft.dct(probe.outputs(other) - outputs, axis=0, norm="ortho")
        lines = lines if is_fresh else lines[1 + 2 * DRIFT_CYCLES * len(probe.inputs) :]
        return np.sqrt(np.sum(lines**2, axis=0) / len(outputs)) / probe.size(system, outputs)

    def residual(self, system: LQOSystem, known: tuple[np.ndarray, ...]) -> float:
        """Return the relative error of a model on the outputs that are `known`."""
        signals, offsets, errors = self.excitation.signals, self.offsets(), []
        for piece, own in zip(signals.pieces, known, strict=True):
            u, t = piece.u.T * signals.input_size, piece.step * signals.dt * np.arange(len(piece))
            # The piece's inputs have been moved by the whole steps already.
            aligned = system.replace(delay=piece.delay % 1 * piece.step * signals.dt)
            y = Probe([(u, t)], self.excitation.start).outputs(aligned)
            y = (y + offsets.get(piece.record, 0) - signals.output_centre) / signals.output_size
            errors.append((y.T - piece.y)[own])
        return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))

    def evidence(self) -> Evidence:
        """Return the mean, with a few draws."""
        draws = list(islice(self.alternatives(np.random.default_rng(0)), _DRAWS))
        return Evidence(self.system(), draws, 0.0, Probe.of(self.excitation))

    def truncations(self) -> Iterator[LQOSystem]:
        """Yield the balanced truncations of the mean, by rising order, with channels alike."""
        signals, system = self.excitation.signals, self.system()
        inputs, outputs = signals.input_size, signals.output_size[:, None]
        balanced = Balanced.of(LQOSystem(system.A, system.B * inputs, system.C / outputs))
        for order in range(1, 1 + balanced.system.n_states):
            own = balanced.truncated(order)
            yield system.replace(A=own.A, B=own.B / inputs, C=own.C * outputs, M=None)

    def alternatives(self, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield ever more draws from the posterior."""
        while True:
            yield self.system(rng)


def _likeliest(
    signals: Signals, tables: list[np.ndarray], known: list[np.ndarray], output: int
) -> _Posterior:
    """Maximise the marginal likelihood of one output, with the size of its noise profiled out."""
    triples = list(zip(signals.pieces, tables, known, strict=True))
    table = np.hstack([np.vstack([x, piece.y[output]])[:, own] for piece, x, own in triples]).T
    # The disturbance starts afresh on each piece.
    waits = [
        np.diff(piece.step * np.flatnonzero(own), prepend=-np.inf) for piece, _, own in triples
    ]
    n_gains = _N_LAGS * signals.shape[1]
    gaps, count = np.concatenate(waits) / signals.duration, len(table)

    def posterior(logs: np.ndarray) -> _Posterior:
        gain, disturbance, memory = np.exp(logs)
        # Each sample less what is left of the one before has a tridiagonal covariance.
        kept = np.exp(-gaps / memory)
        band = [1 + kept**2 + disturbance * (1 - kept**2), -np.roll(kept, -1)]
        factor = linalg.cholesky_banded(band, lower=True)
        white = linalg.lapack.dtbtrs(factor, table - kept[:, None] * np.roll(table, 1, 0), "L")[0]
        prior = gain * np.where(np.arange(table.shape[1] - 1) < n_gains, 1, _OFFSET)
        root = linalg.cholesky(white.T @ white + np.diag(np.append(1 / prior, 1e-9)))
        variance = root[-1, -1] ** 2 / count
        volume = 2 * np.log(factor[0]).sum() + np.log(root.diagonal()[:-1] ** 2 * prior).sum()
        deviance = count * (1 + np.log(variance)) + volume + len(logs) * np.log(count)
        mean = linalg.solve_triangular(root[:-1, :-1], root[:-1, -1])
        return _Posterior(float(deviance), mean, root[:-1, :-1] / np.sqrt(variance))

    options = {"ftol": 1 / count**2, "eps": 1e-4}
    best = optimize.minimize(
        lambda x: posterior(x).deviance, _STARTS, bounds=_BOUNDS, options=options
    )
    white = optimize.minimize_scalar(
        lambda x: posterior(np.array([x, -np.inf, 0])).deviance,
        bounds=_BOUNDS[0],
        options={"xatol": 0.1},
    )
    return posterior(best.x)._replace(disturbance_gain=white.fun - best.fun)


def _deviance(fit: RecordFit) -> float:
    """Return the `deviance` of a parametric fit, by Laplace's approximation."""
    fit = fit.weighted("whitened", has_trends=False)
    objective = fit.objective
    lags = sum(colour.order for colour in objective.noise.colours)
    total = objective.counts @ np.log(objective.noise.variances) + fit.cost + occam_factor(fit)
    return float(total + lags * np.log(objective.counts.max()))
