"""Algorithm 1: quadrature, data matrices and their decomposition. Private."""

from lqoid.quadbt._decomposition import (
    MAX_ORDER,
    PRECISION_MARGIN,
    ROUND_OFF,
    Decomposition,
    decompose,
)
from lqoid.quadbt._gaps import fill_gaps
from lqoid.quadbt._interpolant import (
    Interpolant,
    between_lines,
    count_right_nodes,
    interpolate_twice,
    output_basis,
)
from lqoid.quadbt._modes import leading_states, schur_poles, split_poles
from lqoid.quadbt._nodes import Quadrature, choose_quadrature
from lqoid.quadbt._rules import check_rule, quadrature_nodes
from lqoid.quadbt._solvers import SOLVERS, svd, thin_qr

__all__ = [
    "MAX_ORDER",
    "PRECISION_MARGIN",
    "ROUND_OFF",
    "SOLVERS",
    "Decomposition",
    "Interpolant",
    "Quadrature",
    "between_lines",
    "check_rule",
    "choose_quadrature",
    "count_right_nodes",
    "decompose",
    "fill_gaps",
    "interpolate_twice",
    "leading_states",
    "output_basis",
    "quadrature_nodes",
    "schur_poles",
    "split_poles",
    "svd",
    "thin_qr",
]
