"""One BLAS thread for work made of many small factorisations.

NumPy and SciPy each keep a pool of spinning threads. Alternating between the two on small matrices
is slower than one thread, and many times slower on a busy machine.
"""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController  # a requirement of scikit-learn


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread inside a ``with`` block."""
    return _controller().limit(limits=1, user_api="blas")
