"""The error that a model of records is expected to have, on a fresh input like the recorded one.

That input is the recorded one backwards, with each channel turned by another share of its length.
It has the same levels and the same spectrum, but its steps meet other states and other inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.fit._records._check import Residual
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._uncertainty import Retimed, plausible
from lqoid.fit._result import ExpectedError
from lqoid.samples import spread
from lqoid.system import LQOSystem

# The fresh input comes from up to this many pieces, and has about this many rows in all.
_PIECES, _ROWS = 4, 4096
# Multiples of this are spread evenly over a turn, for any number of inputs.
_GOLDEN = (5**0.5 - 1) / 2

Finish = Callable[[LQOSystem], LQOSystem]


@dataclass(frozen=True)
class Evidence:
    """The best model of some records, others that they allow, and what none of them explains.

    Attributes
    ----------
    inputs : fresh inputs (nt, m) with their times, in the user's units.
    start : how the records start; see `Excitation`.
    """

    best: LQOSystem
    others: Sequence[LQOSystem]
    residual: Residual
    inputs: Sequence[tuple[np.ndarray, np.ndarray]]
    start: str

    @classmethod
    def of(cls, fit: RecordFit, best: LQOSystem, retimed: Retimed) -> Evidence:
        signals, inputs = fit.objective.excitation.signals, []
        chosen = spread(len(signals.pieces), _PIECES)
        for piece in (signals.pieces[k] for k in chosen):
            turns = (len(piece) * (_GOLDEN * np.arange(1, len(piece.u) + 1) % 1)).astype(int)
            u = np.transpose([np.roll(x[::-1], k) for x, k in zip(piece.u, turns, strict=True)])
            u = u[: max(_ROWS // len(chosen), 2 * _memory(best, piece.step * signals.dt))]
            inputs.append((u * signals.input_size, piece.step * signals.dt * np.arange(len(u))))
        others = plausible(fit, retimed)
        return cls(best, others, Residual.of(fit), inputs, fit.objective.excitation.start)

    def error_of(self, system: LQOSystem, finish: Finish | None = None) -> ExpectedError:
        """Judge a model of the outputs; or of other ones, which `finish` makes of any model."""
        if finish is None:
            outputs, size, uncertainty = self._own
        else:
            outputs, size, uncertainty = self._scatter(finish)
        truncation = self._distance(system, outputs) / size
        places = system.output_labels or [f"output {k}" for k in range(len(size))]
        places = [str(place) * (len(size) > 1) for place in places]
        return ExpectedError.worst(places, truncation, self.residual.misfit, uncertainty)

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._scatter(lambda model: model)

    def _scatter(self, finish: Finish) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the best model's outputs, their size, and the relative distance to the others."""
        best = finish(self.best)
        outputs, mean = self._outputs(best), np.vstack([u for u, _ in self.inputs]).mean(axis=0)
        # The size is counted from the operating point, unless the outputs never come near it.
        steady = best.simulate(np.array([mean, mean]), self.inputs[0][1][:2], x0="steady")[0]
        centre = np.clip(steady, outputs.min(axis=0), outputs.max(axis=0))
        size = np.sqrt(np.mean((outputs - centre) ** 2, axis=0))
        size = np.where(size > 0, size, np.inf)
        squares = [self._distance(finish(other), outputs) ** 2 for other in self.others]
        return outputs, size, np.sqrt(np.median(squares, axis=0)) / size if squares else 0 * size

    def _distance(self, system: LQOSystem, outputs: np.ndarray) -> np.ndarray:
        errors = self._outputs(system) - outputs
        if self.start == "free":  # a slow state leaves the level open, whatever the model
            errors = errors - errors.mean(axis=0)
        return np.sqrt(np.mean(errors**2, axis=0))

    def _outputs(self, system: LQOSystem) -> np.ndarray:
        x0 = None if self.start == "rest" or not system.is_stable else "steady"
        with np.errstate(all="ignore"):
            return np.vstack(
                [system.simulate(u, t, x0=x0).reshape(len(u), -1) for u, t in self.inputs]
            )


def _memory(system: LQOSystem, dt: float) -> int:
    """Return the rows of the slowest time constant."""
    return int(-1 / (dt * system.poles.real.max()))
