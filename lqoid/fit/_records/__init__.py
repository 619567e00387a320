"""The fit to input/output records, which come as `Segment`s in plain arrays."""

from lqoid.fit._records._delays import record_delays
from lqoid.fit._records._reducer import RecordReducer, expand
from lqoid.fit._records._spikes import fill_values

__all__ = ["RecordReducer", "expand", "fill_values", "record_delays"]
