"""Algorithm 1: quadrature, data matrices and their decomposition. Private."""

from lqoid.quadbt._decomposition import (
    MAX_ORDER,
    PRECISION_MARGIN,
    ROUND_OFF,
    Decomposition,
    decompose,
)
from lqoid.quadbt._gaps import fill_gaps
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
    "Quadrature",
    "check_rule",
    "choose_quadrature",
    "decompose",
    "fill_gaps",
    "leading_states",
    "quadrature_nodes",
    "schur_poles",
    "split_poles",
    "svd",
    "thin_qr",
]
