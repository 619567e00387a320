"""How much of a model's response the samples have seen."""

import warnings

import numpy as np
from scipy import linalg

from lqoid.samples import Domain, Observations
from lqoid.system import LQOSystem

# Below this condition, the eigenvectors give a function of A to enough digits, and far faster.
_DIAGONALISABLE = 1e8


def sampled_range(observations: Observations) -> tuple[float, float]:
    """Return the first and the last time or frequency at which every kernel was sampled."""
    axes = []
    for block in observations.blocks:
        rows, columns = block.observed_axes()
        # In time, rows that stop halfway are the usual table of nodes and sums.
        axes += (
            [columns, rows]
            if observations.domain == "frequency" and block.order == 2
            else [columns]
        )
    low = max(np.abs(axis).min() for axis in axes)
    return float(low), float(max(low, min(np.abs(axis).max() for axis in axes)))


def sampled_share(system: LQOSystem, observations: Observations) -> float:
    """Return the share of a stable model's squared H2 norm that lies in the sampled range."""
    return energy_share(system, observations.domain, *sampled_range(observations))


def energy_share(system: LQOSystem, domain: Domain, low: float, high: float) -> float:
    """Return the share of a stable model's squared H2 norm between two times or frequencies."""
    P = system.controllability_gramian()
    # The squared norm is tr(W P); limiting P to the range limits one argument of each kernel.
    W = system.C.T @ system.C + (system.M @ P @ system.M).sum(axis=0)
    total = np.sum(W * P)
    if total <= 0:
        return 1.0
    if domain == "time":
        first, last = (linalg.expm(system.A * t) for t in (low, high))
        return float(np.sum(W * (first @ P @ first.T - last @ P @ last.T)) / total)
    poles, vectors = np.linalg.eig(system.A)
    if np.linalg.cond(vectors) < _DIAGONALISABLE:
        logs = np.log(1j * high - poles) - np.log(1j * low - poles)
        integral = (vectors * logs) @ np.linalg.inv(vectors)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # two digits are enough here
            shifted = (1j * w * np.eye(len(P)) - system.A for w in (low, high))
            first, last = (linalg.logm(x / np.abs(poles).max()) for x in shifted)
        integral = last - first
    return float(2 / np.pi * np.sum(W * (integral.imag @ P)) / total)
