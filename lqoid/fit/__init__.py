"""The fitting engine, its objectives, and the reduction of their models. NumPy only; private."""

# ruff: noqa: F401
from lqoid.fit._delays import advice_on_delay, costly_delay, kernel_delays
from lqoid.fit._doubts import POOR, list_doubts, of_bad_count
from lqoid.fit._kernels import DeadTime, Reducer, Squaring, feedthrough_rank, prepare, squared
from lqoid.fit._power import PowerReducer
from lqoid.fit._records import RecordReducer, expand, fill_values, record_delays
from lqoid.fit._result import BAD_SAMPLE, N_MODELS, Doubt, Result
from lqoid.fit._settings import REFINEMENTS, Settings
