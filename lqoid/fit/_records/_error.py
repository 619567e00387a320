"""The error that a model of records is expected to have, on a fresh input like the recorded one.

That input runs backwards along the recorded one and turns round, from another place in each input.
It has the same levels and the same spectrum, but its steps meet other states and other inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.fit._records._states import Excitation
from lqoid.fit._result import ExpectedError
from lqoid.samples import spread
from lqoid.system import LQOSystem

# The fresh input comes from up to this many pieces.
_PIECES = 4
# Multiples of this are spread evenly over a turn, for any number of inputs.
_GOLDEN = (5**0.5 - 1) / 2
# Its start is sought within this share of a piece.
_NEARBY = 0.05

Finish = Callable[[LQOSystem], LQOSystem]


@dataclass(frozen=True)
class Probe:
    """Inputs (nt, m) with their times, in the user's units, and how they `start`."""

    inputs: Sequence[tuple[np.ndarray, np.ndarray]]
    start: str

    @classmethod
    def of(cls, excitation: Excitation, is_fresh: bool = True) -> Probe:
        """Take some of the recorded inputs, or fresh ones like them."""
        signals, inputs = excitation.signals, []
        for piece in (signals.pieces[k] for k in spread(len(signals.pieces), _PIECES)):
            u = piece.u
            if is_fresh:
                u = np.array([_turned(x, _GOLDEN * k % 1) for k, x in enumerate(u, 1)])
            inputs.append(
                (u.T * signals.input_size, piece.step * signals.dt * np.arange(len(piece)))
            )
        return cls(inputs, excitation.start)

    def outputs(self, system: LQOSystem) -> np.ndarray:
        """Simulate all the inputs, one after the other: (rows, p)."""
        x0 = None if self.start == "rest" or not system.is_stable else "steady"
        with np.errstate(all="ignore"):
            outputs = [system.simulate(u, t, x0=x0).reshape(len(u), -1) for u, t in self.inputs]
        return np.vstack(outputs)

    def distance(self, system: LQOSystem, outputs: np.ndarray) -> np.ndarray:
        """Return the root mean square (p,) by which a system misses some outputs."""
        errors = self.outputs(system) - outputs
        if self.start == "free":  # a slow state leaves the level open, whatever the model
            errors = errors - errors.mean(axis=0)
        return np.sqrt(np.mean(errors**2, axis=0))

    def size(self, system: LQOSystem, outputs: np.ndarray) -> np.ndarray:
        """Return the root mean square (p,) of a system's outputs about its operating point."""
        mean = np.vstack([u for u, _ in self.inputs]).mean(axis=0)
        steady = system.simulate(np.array([mean, mean]), self.inputs[0][1][:2], x0="steady")[0]
        # An integrator never comes near its steady state.
        centre = np.clip(steady, outputs.min(axis=0), outputs.max(axis=0))
        size = np.sqrt(np.mean((outputs - centre) ** 2, axis=0))
        return np.where(size > 0, size, np.inf)


@dataclass(frozen=True)
class Evidence:
    """The best model of some records, others that they allow, and its relative `misfit`."""

    best: LQOSystem
    others: Sequence[LQOSystem]
    misfit: float
    probe: Probe

    def error_of(self, system: LQOSystem, finish: Finish | None = None) -> ExpectedError:
        """Judge a model of the outputs; or of other ones, which `finish` makes of any model."""
        if finish is None:
            outputs, size, uncertainty = self._own
        else:
            outputs, size, uncertainty = self._scatter(finish)
        truncation = (
            0 * size if system is self.best else self.probe.distance(system, outputs) / size
        )
        places = system.output_labels or [f"output {k}" for k in range(len(size))]
        places = [str(place) * (len(size) > 1) for place in places]
        return ExpectedError.worst(places, truncation, self.misfit, uncertainty)

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._scatter(lambda model: model)

    def _scatter(self, finish: Finish) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the best model's outputs, their size, and the relative distance to the others."""
        outputs = self.probe.outputs(best := finish(self.best))
        size = self.probe.size(best, outputs)
        squares = [self.probe.distance(finish(other), outputs) ** 2 for other in self.others]
        return outputs, size, np.sqrt(np.median(squares, axis=0)) / size if squares else 0 * size


def _turned(u: np.ndarray, share: float) -> np.ndarray:
    """Run backwards from about this share of a signal, and then forwards again.

    It starts at a value like the signal's first, since a jump might hold what the signal lacks.
    """
    first = int(share * (len(u) - 1))
    first += int(np.abs(u[first : first + 1 + int(_NEARBY * len(u))] - u[0]).argmin())
    return np.concatenate([u[first:0:-1], u])[: len(u)]
