"""Exchange of models with MATLAB, scipy.signal, python-control and pyMOR.

The linear models of these libraries hold A, B, C and D, so the offset stays behind, and with a
warning M: `LQOSystem.linearize` gives the linear model at an operating point. Give an imported
model its quadratic term with ``system.replace(M=...)``. A `DiscreteLQOSystem` can be exported to
the three libraries, in their standard form, and a system with a delay only so. Only continuous
models are imported.
"""

from lqoid.exchange._innovations import to_control_innovations
from lqoid.exchange._libraries import (
    from_control,
    from_pymor,
    from_scipy,
    to_control,
    to_control_nonlinear,
    to_pymor,
    to_scipy,
)
from lqoid.exchange._matlab import from_mat, to_mat

__all__ = [
    "from_control",
    "from_mat",
    "from_pymor",
    "from_scipy",
    "to_control",
    "to_control_innovations",
    "to_control_nonlinear",
    "to_mat",
    "to_pymor",
    "to_scipy",
]
