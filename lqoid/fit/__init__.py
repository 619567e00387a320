"""The fitting engine, and the reduction of its models. NumPy only; private."""

from lqoid.fit._balance import Reference
from lqoid.fit._doubts import list_doubts
from lqoid.fit._records._identify import MAX_ORDER, identify, refine
from lqoid.fit._strategy import REFINEMENTS, Reducer

__all__ = ["MAX_ORDER", "REFINEMENTS", "Reducer", "Reference", "identify", "list_doubts", "refine"]
