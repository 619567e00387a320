"""The objective of input/output records: the error of the simulated output, whitened.

`expand` estimates rich kernels, QuadBT finds their states, and `find_reference` and
`record_result` refine those. Records come as `Segment`s, in plain arrays.
"""

from lqoid.fit._records._alternatives import record_alternatives
from lqoid.fit._records._basis import Basis
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._delays import record_delays
from lqoid.fit._records._disturbance import Loop
from lqoid.fit._records._expansion import expand
from lqoid.fit._records._model import Form, Model
from lqoid.fit._records._outliers import fill_values
from lqoid.fit._records._reference import Choices, RecordReference, find_reference
from lqoid.fit._records._result import record_result

# The dataclasses that a reference is made of.
RECORD_KINDS = (Basis, Choices, Colour, Form, Model, RecordReference)

__all__ = [
    "RECORD_KINDS",
    "Choices",
    "Loop",
    "RecordReference",
    "expand",
    "fill_values",
    "find_reference",
    "record_alternatives",
    "record_delays",
    "record_result",
]
