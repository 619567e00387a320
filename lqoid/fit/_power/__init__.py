"""Fits to a power without its phase.

A power that is rational and never negative is ``|z|^2`` for one stable z of minimum phase, with the
same poles. That holds for a sum of many squares too, and for a meter's floor, which becomes a
feedthrough. So z is what is fitted: QuadBT finds its poles in the minimum-phase response of the
readings, and the engine moves them and chooses their number on the power itself.
"""

from lqoid.fit._power._reducer import PowerReducer

__all__ = ["PowerReducer"]
