"""Costly steps that fits of several orders share through an estimator's `memory`.

A step is shared only where it would give the same result, to the last bit.
"""

import hashlib
import io
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

from lqoid._version import __version__

T = TypeVar("T")

# The cache of the fit in progress, and the digest of its data.
_current: ContextVar[tuple[Callable[..., Any], str] | None] = ContextVar("sharing", default=None)
# The result that one step of a pipeline has left for the next, and the digest of its key.
_left: ContextVar[tuple[str, Any] | None] = ContextVar("left", default=None)


@dataclass
class Request:
    """A count that follows from the order. It notes which others would have had the same effect."""

    _value: int
    low: float = 0
    high: float = math.inf

    def exceeds(self, count: int) -> bool:
        """Tell whether it is above `count`."""
        if self._value > count:
            self.low = max(self.low, count + 1)
        else:
            self.high = min(self.high, count)
        return self._value > count

    def exactly(self) -> int:
        """Return the count itself."""
        self.low = self.high = self._value
        return self._value


@contextmanager
def sharing(memory: Any, data: Any) -> Iterator[None]:
    """Let the steps inside this block use a `joblib.Memory`, or none if it is None."""
    context = memory and (memory.cache(_entry, ignore=["make"]), _digest(_version(), data))
    token = _current.set(context)
    try:
        yield
    finally:
        _current.reset(token)


def leave(key: tuple[Any, ...], result: Any) -> None:
    """Let the next `shared` step take this result, if it has the same key. That holds its data."""
    _left.set((_digest(key), result))


def shared(key: tuple[Any, ...], step: Callable[[Request], T], count: int = 0) -> T:
    """Run a step, or recall its result.

    The data, the `key` and what the step learns of the `count` must determine that result. A
    recalled step raises no warning.
    """
    left = _left.get()
    _left.set(None)

    def run(request: Request) -> T:
        return left[1] if left and left[0] == _digest(key) else step(request)

    if (context := _current.get()) is None:
        return run(Request(count))
    cached, name = context[0], _digest(context[1], key)

    def make() -> tuple[float, float, bytes]:
        request, stream = Request(count), io.BytesIO()
        _LayoutPickler(stream).dump(run(request))
        return request.low, request.high, stream.getvalue()

    entries = (cached(name, slot, make) for slot in itertools.count())
    return next(pickle.loads(result) for low, high, result in entries if low <= count <= high)


def _entry(name: str, slot: int, make: Callable[[], T]) -> T:
    return make()


class _LayoutPickler(pickle.Pickler):
    """Keeps the strides of arrays. They decide the round-off, and that can steer a search."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.flags.forc or value.dtype.hasobject:
            return NotImplemented
        return _strided, (value.copy(), value.strides)


def _strided(values: np.ndarray, strides: tuple[int, ...]) -> np.ndarray:
    reach = np.multiply(strides, np.subtract(values.shape, 1))
    room = np.zeros(np.abs(reach).sum() + values.itemsize, np.uint8)
    array = np.ndarray(values.shape, values.dtype, room, -reach[reach < 0].sum(), strides)
    array[...] = values
    return array


@cache
def _version() -> str:
    """Identify the code itself, since checkouts that differ share a version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py*"))
    texts = [source.read_bytes() for source in sources if "__pycache__" not in source.parts]
    return _digest(__version__, np.__version__, scipy.__version__, texts)


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[Any]:
    """Yield bytes that are the same for equal values, whatever their identity or layout."""
    yield f"<{type(value).__name__}".encode()
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        if value.dtype.kind in "OT":  # these hold only references
            yield from _pieces(value.tolist())
        else:
            yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif is_dataclass(value):
        yield from _pieces([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, list | tuple | Iterator):
        for item in value:
            yield from _pieces(item)
    else:
        yield pickle.dumps(value)
    yield b">"
