"""The fitting engine, and the reduction of its models. NumPy only; private."""

from lqoid.fit._balance import Reference
from lqoid.fit._doubts import list_doubts
from lqoid.fit._preparation import prepare
from lqoid.fit._records._identify import MAX_FILTERS, identify, refine
from lqoid.fit._reducer import Reducer
from lqoid.fit._result import BAD_SAMPLE, Result
from lqoid.fit._settings import REFINEMENTS, Settings

__all__ = [
    "BAD_SAMPLE",
    "MAX_FILTERS",
    "REFINEMENTS",
    "Reducer",
    "Reference",
    "Result",
    "Settings",
    "identify",
    "list_doubts",
    "prepare",
    "refine",
]
