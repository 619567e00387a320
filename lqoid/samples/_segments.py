"""Records as plain arrays."""

from typing import NamedTuple

import numpy as np


class Segment(NamedTuple):
    """An unbroken stretch of a record: `u` (nt, m) and `y` (nt, p), `dt` seconds apart.

    NaN marks a missing sample; the first and the last row of `u` are whole. The first row is
    that at the time `start` of the numbered `record`.
    """

    u: np.ndarray
    y: np.ndarray
    dt: float
    start: float = 0.0
    record: int = 0
