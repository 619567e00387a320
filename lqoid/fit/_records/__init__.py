"""Fit an LQO system to input/output records by minimising the error of its simulated output.

Plain arrays in and out. A record is ``(u, y, dt)``, with `u` (nt, m), `y` (nt, p), NaN for a
missing sample, and whole first and last rows of `u`.
"""

from lqoid.fit._records._identify import MAX_FILTERS, Identified, identify, refine

__all__ = ["MAX_FILTERS", "Identified", "identify", "refine"]
