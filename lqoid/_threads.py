"""One BLAS thread for work made of many small factorisations.

NumPy and SciPy each keep a pool of spinning threads. Alternating between the two on small matrices
is slower than one thread, and many times slower on a busy machine.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController  # a requirement of scikit-learn

T = TypeVar("T")
U = TypeVar("U")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread inside a ``with`` block."""
    return _controller().limit(limits=1, user_api="blas")


def side_by_side(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Map independent array work over a few threads, which sleep rather than spin."""
    workers = min(len(items), os.cpu_count() or 1, 4)
    if workers < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))
