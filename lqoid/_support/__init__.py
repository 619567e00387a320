"""What every package needs: warnings, extras, progress, threads, memory and its sharing."""

from lqoid._support._memory import memory_limit, require_memory
from lqoid._support._optional import require
from lqoid._support._progress import progress, showing_progress
from lqoid._support._sharing import Request, leave, shared, sharing
from lqoid._support._threads import one_blas_thread, side_by_side
from lqoid._support._warnings import Code, LQOWarning, coded, noting, warn

__all__ = [
    "Code",
    "LQOWarning",
    "Request",
    "coded",
    "leave",
    "memory_limit",
    "noting",
    "one_blas_thread",
    "progress",
    "require",
    "require_memory",
    "shared",
    "sharing",
    "showing_progress",
    "side_by_side",
    "warn",
]
