"""The one warning class, its codes, and the way to raise it."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

# Users filter on these, so a code never changes. docs/warnings.md explains each.
Code = Literal[
    "aliasing",
    "bad-samples",
    "basis-full",
    "dead-time",
    "derivatives-differ",
    "drift",
    "empty-kernel",
    "empty-line",
    "encoding",
    "feedthrough-differs",
    "max-samples",
    "missing-extra",
    "missing-input",
    "mixed-units",
    "no-h2",
    "nodes-capped",
    "nodes-left-out",
    "not-decayed",
    "not-settled",
    "nothing-to-score",
    "order-capped",
    "order-too-low",
    "output-leads",
    "phase-unit",
    "poor-fit",
    "poor-input",
    "repeats-averaged",
    "rule-mismatch",
    "sample-time",
    "sampling-stopped",
    "score-differs",
    "single-precision",
    "slow-mode",
    "sparse-h2",
    "square-dropped",
    "too-few-samples",
    "unmeasured-channel",
    "unresolved",
    "unseen-dynamics",
    "unstable",
    "unstable-plant",
    "unstated-hold",
]


class LQOWarning(UserWarning):
    """A doubtful fit, or a request that could be met only in part.

    The message ends with a stable code in brackets, such as ``[poor-fit]``.
    """

    @property
    def code(self) -> str:
        """The code, without its brackets."""
        _, bracket, code = str(self).rpartition(" [")
        return code.removesuffix("]") if bracket else ""


def coded(code: Code, message: str) -> str:
    """Append the code: at the end, so that filters on the first words keep matching."""
    return f"{message} [{code}]"


_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


@contextmanager
def noting() -> Iterator[list[str]]:
    """List the messages that `warn` raises inside, whatever the filters then do with them."""
    token = _noted.set(messages := list[str]())
    try:
        yield messages
    finally:
        _noted.reset(token)


def warn(code: Code, message: str) -> None:
    """Raise an `LQOWarning` that points at the first caller outside the package."""
    if (messages := _noted.get()) is not None:
        messages.append(coded(code, message))
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(coded(code, message), LQOWarning, stacklevel=level)
