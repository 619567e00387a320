"""The one warning class, and the way to raise it."""

import inspect
import os
import warnings


class LQOWarning(UserWarning):
    """A doubtful fit, or a request that could be met only in part."""


def warn(message: str) -> None:
    """Raise an `LQOWarning` that points at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, LQOWarning, stacklevel=level)
