"""The dead time of kernels: taken out of the samples before a fit, and put into its models."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat, tee

import numpy as np
from scipy import linalg

from lqoid._support import shared
from lqoid.fit._balance import Balanced
from lqoid.fit._engine import Fit
from lqoid.fit._kernels._between import on_samples
from lqoid.fit._kernels._delay_in_frequency import delay_in_frequency
from lqoid.fit._kernels._delay_in_time import begun, delay_in_time
from lqoid.fit._kernels._delayed_fit import disturbed
from lqoid.fit._kernels._reducer import Reducer
from lqoid.fit._kernels._uncertainty import refits, refitted_poles
from lqoid.fit._result import Doubt, Result, Validity
from lqoid.fit._settings import Settings
from lqoid.samples import KernelEvaluator, KernelSamples, Observations, Squares, advanced, nearest
from lqoid.system import LQOSystem

# The energy of noise exceeds its mean by more than this many deviations once in some hundreds.
_CHANCE = 4.0
# Exact samples behind an estimated delay keep about this relative precision.
_ESTIMATED = 1e-12
# A model counts a time that is this near its delay, relatively, as at it.
_SAME_TIME = 1e-12


@dataclass(frozen=True)
class DeadTime:
    """The delay of each input, and what the samples leave open about it. Arrays are (m,).

    Attributes
    ----------
    delay, deviations : in seconds; the deviations are zero for a delay that was given.
    gaps : where a response jumps between two samples, how much earlier it may have done so.
    lags : the part of each delay that `advanced` has left in the samples.
    original : the samples with their delay; None if there is none.
    """

    delay: np.ndarray
    deviations: np.ndarray
    gaps: np.ndarray
    lags: np.ndarray
    original: Observations | None

    @classmethod
    def taken_from(
        cls, samples: KernelSamples, settings: Settings, are_factors: bool
    ) -> tuple["DeadTime", KernelSamples]:
        """Return the delay that the settings give or ask for, and the samples without it."""
        zeros = np.zeros(samples.n_inputs)
        if settings.delay is not None and not settings.delay.any():
            return cls(zeros, zeros, zeros, zeros, None), samples
        original = replace(Observations.of(samples), are_factors=are_factors)
        found = settings.delay, zeros, zeros
        if settings.delay is None:
            # The delay is the system's, so the choices that shape one model of it have no say.
            plain = replace(
                settings.for_any_order,
                n_nodes=None,
                rule="trapezoid",
                refine="auto",
                solver="auto",
                n_directions=None,
            )
            estimate = delay_in_time if samples.domain == "time" else delay_in_frequency
            key = "delay", original, plain
            found = shared(key, lambda _: estimate(samples, plain, are_factors))
        delay, deviations, gaps = found
        assert delay is not None
        if samples.domain == "time":  # the response may jump there, so rounded times decide
            times = np.unique(np.concatenate([kernel.columns for kernel in samples.kernels]))
            near = times[nearest(times, delay)]
            is_rounded = (near < delay * (1 - _SAME_TIME)) & (near >= delay * (1 - samples.rtol))
            delay = np.where(is_rounded, near, delay)
        early, lags = advanced(samples, delay)
        if deviations.any():  # the last digits of an estimate are no system's to be fitted
            early = replace(early, precision=max(early.precision, _ESTIMATED))
        return cls(delay, deviations, gaps, lags, original if delay.any() else None), early

    def put_into(self, system: LQOSystem, change: np.ndarray | float = 0.0) -> LQOSystem:
        """Give a model of the advanced samples its delay, or one that is longer by a `change`."""
        if self.original is None:
            return system
        if self.original.domain == "frequency":
            return system.replace(delay=self.delay + change)
        return begun(system, self.delay + change, self.lags + change)

    def alternatives(self, best: Fit | LQOSystem, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield models that the samples allow, each with a delay of its own if that is in doubt.

        `best` is the fit through the noise, or the system behind clean samples.
        """
        changes, again = tee(self._changes(rng))
        if not isinstance(best, Fit):
            models = repeat(best) if self.gaps.any() else iter([best])
        elif self._turns_samples:
            models = refits(best, rng, (partial(disturbed, change) for change in again))
        else:
            models = refits(best, rng)
        return map(self.put_into, models, changes)

    def alternative_poles(
        self, best: Fit | LQOSystem, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield the poles of such models, for far less."""
        if not isinstance(best, Fit):
            return iter([best.poles])
        if not self._turns_samples:
            return refitted_poles(best, rng)
        return refitted_poles(best, rng, (partial(disturbed, x) for x in self._changes(rng)))

    @property
    def _turns_samples(self) -> bool:
        """Whether another delay gives other poles: in time, it only begins the same curve."""
        is_open = self.original is not None and self.original.domain == "frequency"
        return is_open and bool(self.deviations.any())

    def _changes(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield changes of the delays that the samples allow."""
        m = len(self.delay)
        while self._is_estimate:
            change = self.deviations * rng.standard_normal(m) - self.gaps * rng.random(m)
            yield np.maximum(change, -self.delay)
        yield from repeat(np.zeros(m))

    def noted_in(self, result: Result, reducer: Reducer, squares: Squares | None = None) -> Result:
        """Count a result's times from the impulse again, and add the errors due to the delay.

        With `squares`, the result is that of those squares of the reducer's outputs.
        """
        if self.original is None or (error := result.error) is None:
            return result
        if self.original.domain == "frequency":
            is_misfit = error.misfit >= error.uncertainty and not result.causes
            return replace(result, causes=(self._of_misfit(error.total),)) if is_misfit else result
        best = self.put_into(reducer.richest.system)
        early, jump = self._early_share(best), self._jump_share(best)
        error = error._replace(
            misfit=math.hypot(error.misfit, early), uncertainty=math.hypot(error.uncertainty, jump)
        )
        causes = result.causes
        if 2 * max(early, jump) > math.hypot(error.misfit, error.uncertainty):
            causes = (self._of_early(early) if early > jump else self._of_jump(jump),)
        if self.lags.any() and reducer.reference:
            whole = best if squares is None else squares.of_system(best)
            values = Balanced.of(whole.replace(delay=None)).values
            result = replace(result, hankel_singular_values=values)
        shifts, bad = self.delay - self.lags, result.bad_samples.copy()
        bad["point"] += shifts[bad["input"]]
        bad["point2"] += shifts[bad["input2"]]
        assert result.validity is not None
        ends = np.maximum(np.add(result.validity[1:], shifts.min()), 0).tolist()
        return replace(
            result, error=error, causes=causes, bad_samples=bad, validity=Validity("time", *ends)
        )

    def described(self) -> list[str]:
        """Return a line on an estimated delay and on how sure it is."""
        parts = [
            f"{delay:.6g} s, or up to {gap:.2g} s less"
            if gap
            else f"{delay:.6g} +- {deviation:.2g} s"
            if delay
            else "none"
            for delay, deviation, gap in zip(self.delay, self.deviations, self.gaps, strict=True)
        ]
        return [f"estimated dead time: {'; '.join(parts)}"] if self._is_estimate else []

    @property
    def _is_estimate(self) -> bool:
        return bool(self.deviations.any() or self.gaps.any())

    def _early_share(self, system: LQOSystem) -> float:
        """Return the relative size of what lies before the delay beyond the noise, at its worst."""
        assert self.original is not None
        observations, shares = self.original.coarse(), [0.0]
        evaluator = KernelEvaluator(system, "time")
        for block in observations.blocks:
            fitted, weights = evaluator.at(block), on_samples(block, observations)
            is_early = block.columns[:, None] < self.delay * (1 - _SAME_TIME)
            is_early = is_early[None, :, None, None] & block.seen
            is_late = (fitted != 0) & block.seen
            # Given deviations are in the weights, so noise is level under them.
            own = 1.0 if block.precision is None else block.precision
            errors = own * (block.values - fitted) ** 2
            noise = np.sum(errors * is_late, (0, 1)) / np.maximum(is_late.sum((0, 1)), 1)
            chance = weights / np.where(block.seen, own, 1) * noise * is_early
            axes = (0, 1, 2, 3, 4) if observations.are_factors else (0, 1, 3, 4)
            excess = np.sum(weights * block.values**2 * is_early - chance, axes)
            excess -= _CHANCE * np.sqrt(2 * np.sum(chance**2, axes))
            sizes = np.sum(weights * block.values**2, axes)
            shares.append(np.max(excess / np.where(sizes, sizes, np.inf)))
        return math.sqrt(max(shares))

    def _jump_share(self, system: LQOSystem) -> float:
        """Return the relative change of a response, were it to jump elsewhere in its gap."""
        shares = [0.0]
        for k in np.flatnonzero(self.gaps) if system.is_stable else ():
            b = system.B[:, k]
            P = linalg.solve_continuous_lyapunov(system.A, -np.outer(b, b))
            for W in (np.outer(c, c) + M @ P @ M for c, M in zip(system.C, system.M, strict=True)):
                # The jump lies a third of the gap away, in the mean square.
                shares.append(self.gaps[k] / 3**0.5 * (b @ W @ b) / (np.sum(W * P) or 1))
        return math.sqrt(max(shares))

    def _of_early(self, share: float) -> Doubt:
        message = (
            f"The response begins before the delay of {self._listed} s: the model lacks the "
            f"{share:.1%} of it that come earlier. Give a shorter delay{self._or_auto}."
        )
        return Doubt("dead-time", message)

    def _of_misfit(self, total: float) -> Doubt:
        message = (
            f"Poor fit: the model is about {total:.1%} off. The response may begin before the "
            f"delay of {self._listed} s, which no stable model can follow. Give a shorter "
            f"delay{self._or_auto}."
        )
        return Doubt("dead-time", message)

    def _of_jump(self, share: float) -> Doubt:
        message = (
            f"The response jumps between two samples, so its delay may be up to "
            f"{self.gaps.max():.3g} s shorter than {self._listed} s. That leaves the model about "
            f"{share:.1%} uncertain. Give the delay if you know it, or sample more finely."
        )
        return Doubt("dead-time", message)

    @property
    def _listed(self) -> str:
        return ", ".join(f"{value:.6g}" for value in self.delay)

    @property
    def _or_auto(self) -> str:
        return "" if self._is_estimate else ", or delay='auto'"
