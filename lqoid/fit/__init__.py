"""The fitting engine, and the reduction of its models. NumPy only; private."""

from lqoid.fit._balance import Reference
from lqoid.fit._doubts import POOR, list_doubts
from lqoid.fit._preparation import prepare
from lqoid.fit._records._identify import MAX_FILTERS, identify, refine
from lqoid.fit._reducer import Reducer
from lqoid.fit._resampling import resampled
from lqoid.fit._result import BAD_SAMPLE, Doubt, Result
from lqoid.fit._settings import REFINEMENTS, Settings
from lqoid.fit._squaring import Squaring, feedthrough_rank, squared

__all__ = [
    "BAD_SAMPLE",
    "MAX_FILTERS",
    "POOR",
    "REFINEMENTS",
    "Doubt",
    "Reducer",
    "Reference",
    "Result",
    "Settings",
    "Squaring",
    "feedthrough_rank",
    "identify",
    "list_doubts",
    "prepare",
    "refine",
    "resampled",
    "squared",
]
