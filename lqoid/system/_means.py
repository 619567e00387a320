"""The mean output of a stable system in the steady state, from its frequency response."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg

from lqoid._support import require_memory
from lqoid.system import _delays
from lqoid.system._checks import finite_array, points
from lqoid.system._gramians import Gramians
from lqoid.system._responses import StateResponse

# No panel is longer than its distance from a pole, so this many Gauss nodes leave only round-off.
_GAUSS_NODES = 12
# A chunk has at most this many nodes, and this many entries of the states' response.
_CHUNK, _CHUNK_ENTRIES = 4096, 2**20
# A matrix of spectral densities may miss being Hermitian and semidefinite by this share.
_DENSITY_RTOL = 1e-6


def sine_means(response: StateResponse, M: np.ndarray, omega: Any, u: np.ndarray) -> np.ndarray:
    """Return the mean of ``x' M x`` (n, p) under the input ``Re(u exp(i omega t))``."""
    x = response.resolvent(1j * points(omega, "omega")) @ u
    return np.einsum("ai,kai->ak", x.conj(), x @ M).real / 2


def density_matrices(density: Any, m: int, count: int | None) -> np.ndarray:
    """Return the spectral densities as (count, m, m), or as (m, m) for a `count` of None."""
    S = finite_array(density, "density", complex)
    lead = () if count is None else (count,)
    if S.shape in ((), lead, (*lead, m)):
        S = S.reshape(*S.shape, 1) if S.shape in ((), lead) else S
        S = np.broadcast_to(S[..., None] * np.eye(m), (*lead, m, m))
    if S.shape != (*lead, m, m):
        shapes = ", ".join(map(str, [lead, (*lead, m), (*lead, m, m)][not lead :]))
        raise ValueError(f"density must be a number or have a shape of {shapes}; got {S.shape}.")
    slack = _DENSITY_RTOL * np.abs(S).max()
    if np.abs(S - S.conj().swapaxes(-1, -2)).max() > slack or np.linalg.eigvalsh(S).min() < -slack:
        raise ValueError(
            "density must be real and not negative, and a matrix of densities Hermitian and "
            "positive semidefinite. Give it in linear units, not in dB."
        )
    return S


def white_inputs(S: np.ndarray) -> np.ndarray:
    """Return the F (m, m) for which the Gramian of ``B F`` is the covariance under density `S`."""
    if S.imag.any():
        raise ValueError("White noise has a real density. With a phase, give omega.")
    values, vectors = linalg.eigh(S.real / 2)
    return vectors * np.sqrt(np.maximum(values, 0))


def white_covariance(
    A: np.ndarray, B: np.ndarray, delay: np.ndarray, mixing: np.ndarray
) -> np.ndarray:
    """Return the states' covariance (n, n), where the inputs are `mixing` times white noise."""

    def gramian(sources: np.ndarray) -> np.ndarray:
        no_output = np.zeros((1, len(A))), np.zeros((1, *A.shape))
        factor = Gramians(A, sources, *no_output).controllability_factor()
        return factor @ factor.T

    if not np.ptp(delay):
        return gramian(B @ mixing)
    # The response to an impulse of the noise jumps at each delay, and decays freely in between.
    # Each stretch is a whole decay from after one jump, less that from before the next.
    after = StateResponse(A, B, delay).impulse(np.unique(delay)) @ mixing
    jumps = [B[:, inputs] @ mixing[inputs] for _, inputs in _delays.groups(delay)]
    return gramian(np.hstack(after)) - gramian(np.hstack((after - jumps)[1:]))


def covariance(
    response: StateResponse, poles: np.ndarray, delay: np.ndarray, omega: np.ndarray, S: np.ndarray
) -> np.ndarray:
    """Return the states' covariance (n, n), for a density `S` that is linear between lines."""
    # Between correlated inputs a difference of delays turns the phase: by half a turn in a panel.
    spread = np.abs(delay - delay[:, None])[S.any(axis=0)].max(initial=0)
    count = (omega[-1] - omega[0]) * spread / np.pi
    require_memory(
        24 * _GAUSS_NODES * count,
        f"Following delays that differ by {spread:.3g} s up to {omega[-1]:.3g} rad/s",
        "Give a narrower band, or omega=None for white noise.",
    )
    edges = np.union1d(omega, np.linspace(omega[0], omega[-1], int(count) + 2))
    P = np.zeros((len(poles), len(poles)))
    for nodes, weights in resonance_quadrature(poles, edges, len(poles) * len(delay)):
        place = np.interp(nodes, omega, np.arange(len(omega)))
        left = np.minimum(place.astype(int), len(omega) - 2)
        local = S[left] + (place - left)[:, None, None] * (S[left + 1] - S[left])
        x = response.resolvent(1j * nodes)
        weighted = x.conj() @ local * weights[:, None, None]
        P += np.tensordot(weighted, x, ((0, 2), (0, 2))).real
    return P / (2 * np.pi)


def resonance_quadrature(
    poles: np.ndarray, omega: np.ndarray, entries: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give nodes and weights for the panels between `omega` and around stable poles.

    They come in chunks that bound the memory of a caller who needs `entries` for each node.
    """
    # Panels double in length away from each resonance.
    reach = np.log2(max(omega[-1], np.abs(poles).max()) / -poles.real.max()) + 2
    steps = np.outer(poles.real, 2.0 ** np.arange(-1, reach))
    edges = np.abs(poles.imag)[:, None] + np.hstack([-steps, steps])
    edges = _thinned(np.unique(edges[(edges > omega[0]) & (edges < omega[-1])]), poles)
    edges = np.union1d(edges, omega)
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    halves = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    chunk = int(np.clip(_CHUNK_ENTRIES // entries, 1, _CHUNK))
    for start in range(0, len(nodes), chunk):
        yield nodes[start : start + chunk], weights[start : start + chunk]


def _thinned(edges: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Keep one edge in each stretch that is short beside its distance from all the poles."""
    kept, free = [], -np.inf
    for edge in edges:
        if edge >= free:
            kept.append(edge)
            free = edge + np.abs(1j * edge - poles).min() / 3
    return np.array(kept)


def frequency_grid(omega: Any) -> np.ndarray:
    """Return the frequencies of a tabulated density."""
    omega = points(omega, "omega")
    if len(omega) < 2 or omega[0] < 0 or (np.diff(omega) <= 0).any():
        raise ValueError("omega must hold at least two frequencies, increasing and not negative.")
    return omega
