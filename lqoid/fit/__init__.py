"""The fitting engine, and the reduction of its models. NumPy only; private."""

from lqoid.fit._alternatives import N_MODELS, alternatives
from lqoid.fit._balance import Reference
from lqoid.fit._delays import advice_on_delay, costly_delay, kernel_delays
from lqoid.fit._doubts import POOR, list_doubts
from lqoid.fit._evidence import of_bad_count
from lqoid.fit._preparation import prepare
from lqoid.fit._records import (
    RECORD_KINDS,
    Choices,
    RecordReference,
    expand,
    fill_values,
    find_reference,
    record_alternatives,
    record_delays,
    record_result,
)
from lqoid.fit._reducer import Reducer
from lqoid.fit._resampling import resampled
from lqoid.fit._result import BAD_SAMPLE, Doubt, Result
from lqoid.fit._settings import REFINEMENTS, Settings
from lqoid.fit._squaring import Squaring, feedthrough_rank, squared

__all__ = [
    "BAD_SAMPLE",
    "N_MODELS",
    "POOR",
    "RECORD_KINDS",
    "REFINEMENTS",
    "Choices",
    "Doubt",
    "RecordReference",
    "Reducer",
    "Reference",
    "Result",
    "Settings",
    "Squaring",
    "advice_on_delay",
    "alternatives",
    "costly_delay",
    "expand",
    "feedthrough_rank",
    "fill_values",
    "find_reference",
    "kernel_delays",
    "list_doubts",
    "of_bad_count",
    "prepare",
    "record_alternatives",
    "record_delays",
    "record_result",
    "resampled",
    "squared",
]
