"""The first poles: those that QuadBT finds in the minimum-phase response of the readings."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lqoid._support import Request
from lqoid.fit._engine import Sections
from lqoid.fit._settings import Settings
from lqoid.quadbt import Decomposition, choose_quadrature, decompose
from lqoid.samples import LOOKUP_RTOL, Kernel, KernelSamples, PowerSamples, Table, spread

# The readings are averaged into this many lines. QuadBT sees so many combinations of the outputs,
# and a solver that finds only leading directions is asked for so many.
_LINES, _OUTPUTS, _DIRECTIONS = 400, 16, 100
# The first few bins of an even grid hold decades, and are split into so many logarithmic ones.
_FIRST_BINS, _FINER_BINS = 8, 48
# A band is moved down until it begins this many of its widths from zero, where its lines differ in
# their leading digits.
_WIDTHS_FROM_ZERO = 10


@dataclass(frozen=True)
class Start:
    """QuadBT's decomposition, on an axis that was moved down by `shift`."""

    decomposition: Decomposition
    shift: float

    @classmethod
    def of(cls, samples: PowerSamples, bad: np.ndarray, settings: Settings) -> "Start":
        """Decompose the response, without the `bad` readings and with each output at one size."""
        count = _LINES if settings.n_nodes is None else 2 * max(settings.n_nodes)
        lines, logs = _binned(samples, samples.counts * ~bad, count)
        shift = max(lines[0] - _WIDTHS_FROM_ZERO * (lines[-1] - lines[0]), 0)
        lines = lines - shift
        z = np.exp(logs - logs.max(axis=1, keepdims=True) + 1j * bode_phase(lines, logs))
        table = Table.from_array(z.T[None, :, :, None, None], np.zeros(1), lines, LOOKUP_RTOL)
        kernels = (Kernel(1, np.zeros(1), lines, table),)
        response = KernelSamples("frequency", kernels, len(z), 1, LOOKUP_RTOL, 0.0)
        decomposition = decompose(
            response,
            choose_quadrature(response, None, settings.rule),
            feedthrough=None,
            solver=settings.solver,
            n_directions=settings.n_directions,
            n_wanted=Request(_DIRECTIONS),
            most_outputs=_OUTPUTS,
            rng=settings.rng(),
        )
        return cls(decomposition, shift)

    def sections(self, order: int) -> Sections:
        """Return the poles of QuadBT's model of this order, with the unstable ones mirrored."""
        poles = np.linalg.eigvals(self.decomposition.dynamics(order)[0]) + 0j
        poles = poles[poles.imag >= 0]
        poles += 1j * self.shift * (poles.imag > 0)
        return Sections.of_modes(poles, np.ones((len(poles), 1), complex)).joined()


def bode_phase(omega: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return the minimum phase of log-gains (p, n), by Bode's gain-phase relation.

    They are taken to be linear between the lines, and constant beyond them. Their Hilbert transform
    is then a sum over their bends, on any grid.
    """
    omega = omega / omega[-1]
    bends = np.diff(np.diff(logs) / np.diff(omega), prepend=0, append=0)
    below, above = omega - omega[:, None], omega + omega[:, None]
    return -bends @ (special.xlogy(below, np.abs(below)) + special.xlogy(above, above)) / np.pi


def _binned(samples: PowerSamples, counts: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of about `n` bins of lines, and the log-gains (p, n) of their means."""
    edges = spread(len(samples.omega) + 1, n + 1)
    first = np.geomspace(1, edges[min(_FIRST_BINS, len(edges) - 1)], _FINER_BINS)
    edges = np.union1d(edges, first.astype(int))
    centres, logs = np.add.reduceat(samples.omega, edges[:-1]) / np.diff(edges), []
    totals = (np.add.reduceat(x, edges[:-1], axis=1) for x in (samples.values * counts, counts))
    for sums, count in zip(*totals, strict=True):
        means = sums[count > 0] / count[count > 0]
        # Readings below zero show how far the noise reaches above it.
        floor = max(-means.min() / 2, means[means > 0].min(initial=np.abs(means).max() or 1))
        logs.append(np.interp(centres, centres[count > 0], np.log(np.maximum(means, floor)) / 2))
    return centres, np.array(logs)
