"""The matrices of ``x[k] = A x[k-1] + B[0] u[k] + B[1] u[k-1] + ...`` for each hold.

The zero and linear holds need two taps ``B[j]``, and are exact. A band-limited input between two
samples depends on later samples too, so a causal model can only approximate it:

1. The modes below the Nyquist frequency are discretised by impulse invariance, which keeps their
   poles and residues. The modes above it are left unexcited, for they would alias into the band.
2. What remains of the states' frequency response has no pole in the band. A short FIR filter is
   fitted to it by least squares, exactly at zero frequency.

Every state is fitted with the same basis and weights. So the result does not depend on the
coordinates, and modes that nearly cancel at an output still do.

A delay of whole samples waits in a buffer. A fraction takes one more tap of the exact holds. The
fit keeps up to three whole samples as well, for they let it see the later samples that it lacks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, linalg, special

from lqoid.system import _checks, _delays
from lqoid.system._analysis import Analysis
from lqoid.system._flow import Flow
from lqoid.system._means import resonance_quadrature
from lqoid.system._responses import StateResponse
from lqoid.system._simulation import driven_flow, step_matrix
from lqoid.system._spectrum import scale_states

# The passband of the sharpest usual anti-alias filters, as a share of the sample rate.
DEFAULT_BAND = 0.45
# The error falls quickly up to this many taps, and slowly from there.
_TAPS = 8
# A delay of this many samples centres the FIR filter, where it fits best.
_CENTRE = (_TAPS - 2) // 2
# From the band's edge up to this share of the sample rate, the error still counts a little.
# Otherwise the fit would buy accuracy in the band with a huge gain for noise above it.
_GUARD_EDGE, _GUARD_WEIGHT = 0.475, 0.001
# The modes are split somewhere in this range of ``|pole| dt``, around the Nyquist frequency.
_SPLIT_RANGE = (0.98 * np.pi, 1.02 * np.pi)
# Gauss points: for a band, and for one step of an exponential that turns by at most 2 pi.
_BAND_NODES, _STEP_NODES = 64, 14


def exact(system: Analysis, dt: float, hold: str) -> dict[str, Any]:
    """Return the parameters of the discrete model that the zero or the linear hold sets."""
    whole, fractions = _delay_in_steps(system, dt)
    A, B = _exact_taps(system.A, system.B, dt, hold, fractions if fractions.any() else None)
    older = fractions if hold == "linear" else np.ceil(fractions)
    interpolation = [1 - older, older] if fractions.any() else None
    return {"A": A, "B": B, "delay_steps": whole, "interpolation": interpolation}


def fitted(system: Analysis, dt: float, band: float) -> dict[str, Any]:
    """Return the parameters of the discrete model that the band-limited hold sets."""
    whole, fractions = _delay_in_steps(system, dt)
    waiting = np.maximum(whole - _CENTRE, 0)
    delay = whole - waiting + fractions
    transition, held = _exact_taps(system.A, system.B, dt, "zero")
    A, B, scale = scale_states(system.A * dt, system.B * dt)
    inside, inside_weights = _gauss(0, 2 * np.pi * band, _BAND_NODES)
    guard, guard_weights = _gauss(2 * np.pi * band, 2 * np.pi * max(band, _GUARD_EDGE), 2 * _TAPS)
    angles = np.r_[0, inside, guard]
    weights = np.sqrt(np.r_[0, inside_weights, _GUARD_WEIGHT**2 * guard_weights])[:, None]
    first_tap = np.ceil(delay).astype(int)
    impulse, remainder = (
        x * scale[:, None] for x in _impulse_invariance(A, B, angles, first_tap - delay)
    )
    turns = np.exp(-1j * angles[:, None, None] * delay)

    fir, misfit = _fitted_filter(remainder * turns, angles, weights)
    taps = np.concatenate([fir, [np.zeros_like(B)]])
    taps[1:] -= transition @ fir
    taps[first_tap, :, np.arange(len(delay))] += impulse.T
    # The Schur form rounds the slow modes of a stiff system; this restores their steady state.
    taps[0] += held[1] - taps.sum(axis=0)

    interpolation, direct_misfit = _fitted_filter(turns, angles, weights)
    return {
        "A": transition,
        "B": taps,
        "delay_steps": waiting,
        "interpolation": interpolation[:, 0] if delay.any() else None,
        "error": _error_under_noise(system, dt, delay, band, misfit, direct_misfit),
    }


def with_filter(discrete: Any, taps: np.ndarray) -> dict[str, Any]:
    """Return the matrices that add a FIR filter (taps, p, m) to the output, through p states."""
    n, p = discrete.n_states, discrete.n_outputs
    B = np.zeros((max(len(taps), len(discrete.B)), n + p, discrete.n_inputs))
    B[: len(discrete.B), :n], B[: len(taps), n:] = discrete.B, taps
    A, M = np.pad(discrete.A, (0, p)), np.pad(discrete.M, ((0, 0), (0, p), (0, p)))
    return {"A": A, "B": B, "C": np.hstack([discrete.C, np.eye(p)]), "M": M}


def _delay_in_steps(system: Analysis, dt: float) -> tuple[np.ndarray, np.ndarray]:
    _checks.room_for_delay(float(system.delay.max()) / dt, system.n_inputs)
    return _delays.in_steps(system.delay, dt)


def _exact_taps(
    A: np.ndarray, B: np.ndarray, dt: float, hold: str, fractions: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``expm(A dt)`` and the taps: two, or three for `fractions` (m,) of a step's delay."""
    n, m = B.shape
    A, B, scale = scale_states(A, B)
    with np.errstate(over="ignore", invalid="ignore"):
        step = step_matrix(driven_flow(A, B, dt, 1), n, dt, fractions).T * scale[:, None]
    if not np.isfinite(step).all():
        raise ValueError(f"dt={dt!r} is too long: the system is unstable, and one step overflows.")
    levels, ramps = step[:, n:].reshape(n, -1, 2, m).transpose(2, 1, 0, 3)
    ramps = ramps if hold == "linear" else np.zeros_like(ramps)
    # A piece starts at the level of one sample, and ramps by the difference to the next.
    taps = np.concatenate([ramps[:1], levels - ramps])
    taps[1:-1] += ramps[1:]
    return step[:, :n] / scale, taps


def _fitted_filter(
    response: np.ndarray, angles: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Fit a FIR filter to a response (nf, k, m), exactly at the first angle, which is zero.

    Return its taps, and the function from angles ``omega dt`` in the band to its error (nf, k, m).
    """
    basis = np.exp(-1j * np.outer(angles, np.arange(1, _TAPS - 1))) - 1
    target = (response - response[0]).reshape(len(angles), -1)
    left, right = (np.vstack([weights * x.real, weights * x.imag]) for x in (basis, target))
    delayed = np.linalg.pinv(left) @ right
    misfit = (basis @ delayed - target).reshape(response.shape)[: 1 + _BAND_NODES]
    delayed = delayed.reshape(-1, *response.shape[1:])
    taps = np.concatenate([[response[0].real - delayed.sum(axis=0)], delayed])
    return taps, interpolate.CubicSpline(angles[: len(misfit)], misfit)


def _error_under_noise(
    system: Analysis,
    dt: float,
    delay: np.ndarray,
    band: float,
    misfit: Callable,
    direct_misfit: Callable,
) -> float:
    """Return the largest relative RMS error of any output's linear or quadratic term.

    The inputs are independent Gaussian noise of equal size, white over the band. `delay` is in
    steps. The misfits are those of the filters for the states, and for the input that D takes.
    """
    C, M, D = system.C, system.M, system.D
    n, response = system.n_states, StateResponse(system.A * dt, system.B * dt, delay)
    edges = np.linspace(0, 2 * np.pi * band, _TAPS + 1)
    poles = response.poles
    # A mode without damping has no finite variance, so its peak is resolved only this far.
    poles = -np.maximum(np.abs(poles.real), 1e-6 * edges[-1]) + 1j * poles.imag
    linear, P = np.zeros((2, len(C))), np.zeros((2 * n, 2 * n))
    for angles, weights in resonance_quadrature(poles, edges, system.B.size):
        x, error = response.resolvent(1j * angles), misfit(angles)
        terms = C @ error + D * direct_misfit(angles), C @ x + response.feedthrough(D, 1j * angles)
        linear += weights @ (np.abs(terms) ** 2).sum(axis=-1)
        if M.any():
            both = np.concatenate([x, error], axis=1) * np.sqrt(weights)[:, None, None]
            both = np.hstack([*both.real, *both.imag])
            P += both @ both.T

    def mean_square(form: np.ndarray, covariance: np.ndarray) -> float:
        product = form @ covariance
        return np.trace(product) ** 2 + 2 * np.sum(product * product.T)

    quadratic = [
        (mean_square(np.block([[0 * W, W], [W, W]]), P), mean_square(W, P[:n, :n]))
        for W in M
        if W.any()
    ]
    shares = [abs(error) / size for error, size in [*linear.T, *quadratic] if size > 0]
    return float(np.sqrt(max(shares, default=0.0)))


def _impulse_invariance(
    A: np.ndarray, B: np.ndarray, angles: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first sample of the slow modes' response, and what they leave of the whole.

    Time is in steps, and the first sample comes `ages` (m,) after the impulse. With X = A - s, the
    remainder (nf, n, m) is ``inv(-X) B`` less ``inv(1 - expm(X)) expm(X age) B_slow`` at
    ``s = 1j * angles``.
    """
    # A cluster of poles must stay together, so the split is in the widest gap.
    sizes = np.unique(np.clip(np.r_[np.abs(linalg.eigvals(A)), _SPLIT_RANGE], *_SPLIT_RANGE))
    split = sizes[np.diff(sizes).argmax() :][:2].mean()
    T, Z, k = linalg.schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < split)
    slow, fast, sources = T[:k, :k], T[k:, k:], Z.T @ B
    coupling = np.zeros((k, len(fast)))
    if coupling.size:
        coupling = linalg.solve_sylvester(slow, -fast, -T[:k, k:])
    slow_sources = sources[:k] - coupling @ sources[k:]

    remainder = np.zeros((len(angles), *B.shape), complex)
    if len(fast):
        shapes = Z[:, :k] @ coupling + Z[:, k:]
        remainder += shapes @ StateResponse(fast, sources[k:]).resolvent(1j * angles)
    if k:
        # The difference is -inv(phi1(X)) phi2(X), with the integral of expm(X t) up to the age
        # taken off phi2. These integrals stay finite at a pole, where both terms are infinite.
        times, weights = _gauss(0, 1, _STEP_NODES)
        flows = np.array([linalg.expm(slow * time) for time in times], complex)
        responses = flows @ slow_sources
        heads = np.zeros((len(angles), *slow_sources.shape), complex)
        if ages.any():
            flow, early = Flow(slow, 1.0, linalg.norm(slow, 1)), np.outer(times, ages)
            aged = np.array([flow.advance(slow_sources.T, row) for row in early])
            kernels = weights[:, None] * ages * np.exp(-1j * angles[:, None, None] * early)
            heads = np.einsum("fqm,qmk->fkm", kernels, aged)
            slow_sources = flow.advance(slow_sources.T, ages).T
        kernels = weights * np.exp(-1j * np.outer(angles, times))
        for row, kernel, head in zip(remainder, kernels, heads, strict=True):
            phi1 = np.tensordot(kernel, flows, 1)
            phi2 = np.tensordot(kernel * (1 - times), responses, 1)
            row -= Z[:, :k] @ np.linalg.solve(phi1, phi2 - head)
    return Z[:, :k] @ slow_sources, remainder


def _gauss(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_legendre(count)
    return low + (high - low) * (1 + nodes) / 2, weights * (high - low) / 2
