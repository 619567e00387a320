"""What the continuous and the discrete model share: the output equation and the channels."""

from typing import Any, ClassVar, TypeVar

import numpy as np

from lqoid.system import _checks

MATRICES = ("A", "B", "C", "M", "D", "offset")
CHANNEL_NAMES = ("input_labels", "output_labels", "input_units", "output_units")
_ATTACHED = ("noise", "factor")
_OF_THE_INPUT = ("input_labels", "input_units", "hold")

Model = TypeVar("Model", bound="Description")


class Description:
    """A read-only model, which pickles as the parameters of its constructor."""

    _PARAMETERS: ClassVar[tuple[str, ...]]
    A: np.ndarray
    B: np.ndarray

    def _describe(self, C: Any, M: Any, D: Any, offset: Any, labels: tuple, units: tuple) -> None:
        """Check and keep all that follows A and B. Labels and units are (inputs', outputs')."""
        self.C, self.M = _checks.output_equation(C, M, self.n_states)
        m, p = self.n_inputs, self.n_outputs
        self.D = _checks.constant_term(D, "D", (p, m))
        self.offset = _checks.constant_term(offset, "offset", (p,))
        self.input_labels = _checks.channel_labels(labels[0], "input_labels", m)
        self.output_labels = _checks.channel_labels(labels[1], "output_labels", p)
        self.input_units = _checks.channel_units(units[0], "input_units", m)
        self.output_units = _checks.channel_units(units[1], "output_units", p)
        for name in MATRICES:
            getattr(self, name).flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        # A change would bypass the checks and leave the cached factorisations stale.
        if name in self._PARAMETERS and name in vars(self):
            raise AttributeError(
                f"This {type(self).__name__} is read-only: use system.replace({name}=...)."
            )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._PARAMETERS}

    def replace(self: Model, **changes: Any) -> Model:
        """Return a copy with some of the constructor's parameters changed.

        `noise` and `factor` were found together with the model. They are kept if only labels, units
        or the hold change. After any other change they are None, unless they are given too.
        """
        kept = self.__getstate__()
        if not changes.keys() <= {*CHANNEL_NAMES, "hold", *_ATTACHED}:
            kept = {name: value for name, value in kept.items() if name not in _ATTACHED}
        elif kept.get("factor") is not None:
            shared = {name: changes[name] for name in _OF_THE_INPUT if name in changes}
            kept["factor"] = kept["factor"].replace(**shared)
        return type(self)(**kept | changes)

    @property
    def n_states(self) -> int:
        """The order n."""
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        """The number of inputs m."""
        return self.B.shape[-1]

    @property
    def n_outputs(self) -> int:
        """The number of outputs p."""
        return len(self.C)

    def _outline(self) -> list[str]:
        counts = {"state": self.n_states, "input": self.n_inputs, "output": self.n_outputs}
        terms = {"linear": self.C, "quadratic": self.M, "D": self.D, "offset": self.offset}
        parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
        return [*parts, " + ".join(name for name, term in terms.items() if term.any()) or "zero"]

    def _completed(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Add D and the offset to the states' terms (nt, p), and drop the axis of one output."""
        if self.D.any():
            y += u @ self.D.T
        y += self.offset
        return y[:, 0] if self.n_outputs == 1 else y
