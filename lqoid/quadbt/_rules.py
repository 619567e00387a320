"""Quadrature rules: their nodes, and the weights that go with given nodes."""

from numbers import Integral

import numpy as np
from scipy import fft, special

from lqoid.samples import trapezoid_weights

RULES = ("trapezoid", "clenshaw-curtis", "gauss-legendre")
# Nodes within this share of the interval are the rule's own: room for nodes stored with few digits.
_NODE_TOLERANCE = 1e-5


def quadrature_nodes(
    rule: str, n: int, lower: float, upper: float, *, scale: str = "linear"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of a quadrature rule.

    Sample at the nodes, then either pass the same `rule` to `QuadBTEstimator` or store the
    weights in the data.

    Parameters
    ----------
    rule : {"trapezoid", "clenshaw-curtis", "gauss-legendre"}
    n : int
        Number of nodes, at least 2.
    lower, upper : float
        Ends of the interval, in seconds or rad/s.
    scale : {"linear", "log"}, default "linear"
        With "log", the rule is laid out in the logarithm, which suits a band of many decades.

    Returns
    -------
    nodes, weights : ndarrays of shape (n,)

    Examples
    --------
    >>> import lqoid
    >>> nodes, weights = lqoid.quadrature_nodes("gauss-legendre", 3, 0, 2)
    >>> round(float(weights @ nodes**4), 12)
    6.4
    """
    rule = check_rule(rule)
    if not isinstance(n, Integral) or n < 2:
        raise ValueError(f"n must be an integer of at least 2, got {n!r}.")
    if scale not in ("linear", "log"):
        raise ValueError(f"scale must be 'linear' or 'log', got {scale!r}.")
    if not -np.inf < lower < upper < np.inf or (scale == "log" and lower <= 0):
        needed = "0 < lower < upper" if scale == "log" else "lower < upper"
        raise ValueError(f"The interval must be finite with {needed}, got ({lower}, {upper}).")
    points, weights = _unit_rule(rule, int(n))
    if scale == "linear":
        return lower + (upper - lower) * points, (upper - lower) * weights
    width = np.log(upper / lower)
    nodes = lower * np.exp(width * points)
    return nodes, trapezoid_weights(nodes) if rule == "trapezoid" else width * weights * nodes


def check_rule(rule: object) -> str:
    """Return the rule's standard spelling."""
    name = str(rule).lower().replace("_", "-")
    if name not in RULES:
        raise ValueError(f"The quadrature rule must be one of {RULES}, got {rule!r}.")
    return name


def rule_weights(rule: str, nodes: np.ndarray) -> np.ndarray | None:
    """Return the rule's weights if the sorted nodes are its own, on a linear or a log scale."""
    if rule == "trapezoid":
        return trapezoid_weights(nodes)
    points, weights = _unit_rule(rule, len(nodes))
    scales = [(nodes, np.ones(len(nodes)))] + ([(np.log(nodes), nodes)] if nodes[0] > 0 else [])
    for x, stretch in scales:
        width = (x[-1] - x[0]) / (points[-1] - points[0])
        if np.abs(x - x[0] - width * (points - points[0])).max() < _NODE_TOLERANCE * width:
            return width * weights * stretch
    return None


def _unit_rule(rule: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rule on the interval from 0 to 1."""
    if rule == "trapezoid":
        points = np.linspace(0, 1, n)
        return points, trapezoid_weights(points)
    if rule == "gauss-legendre":
        points, weights = special.roots_legendre(n)
        return (points + 1) / 2, weights / 2
    # Clenshaw-Curtis weights are the cosine transform of the Chebyshev polynomials' integrals.
    integrals = np.zeros(n)
    integrals[::2] = 1 / (1 - np.arange(0.0, n, 2) ** 2)
    weights = fft.dct(integrals, type=1) / (n - 1)
    weights[[0, -1]] /= 2
    return np.sin(np.linspace(0, np.pi / 2, n)) ** 2, weights
