"""A model of a uniform time grid that does no more between its samples than they suggest.

The fewest states that fit a dead time, or any sudden feature, are modes that are over within a
step or two. They cancel at the samples and are huge between them. A ring of slower poles, evenly
spread up to the Nyquist frequency, gives the same samples with more states and no such swings.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg

from lqoid.fit._balance import Reference, balanced, truncate
from lqoid.quadbt import MAX_ORDER, ROUND_OFF
from lqoid.samples import Observations, lattice_step, trapezoid_weights
from lqoid.system import LQOSystem

# Between the samples, a model may hold this much more energy than they show.
HIDDEN = 0.1
# The model is probed this often in a step, which shows the fastest pole that a fit allows.
_PROBES = 4
# The rings that are tried, in states for each input. One is probed for two of its periods.
_RINGS = (8, 16, 32, 64, 128, 256)
_PROBED_STEPS = 2 * _RINGS[-1]
# Swings come early, and this many steps tell all modes apart, so later samples are left out.
_MOST_STEPS = 4096
# Two beating modes can at most double the peak of one, which is this factor in energy.
_SURGE = 4
# A larger ring must take this share off the swings, and the best must leave under the second.
_PROGRESS, _CALMER = 0.2, 0.5
# The smoothed model keeps the states that hold its residual within this factor of the fit's.
_AS_CLOSE = 1.05
# Closer to the samples than this, a ring gains nothing that holds between them.
_CLOSEST = 1e-6


class _Trajectory:
    """A model's states at the samples, and at probes between the first of them."""

    def __init__(self, system: LQOSystem, points: np.ndarray, step: float) -> None:
        self.system, self.step = system, step
        self.start, places = points[0], np.round((points - points[0]) / step).astype(int)
        # Past the horizon a ring could echo unseen, so the model's own samples go on there.
        self.places = np.append(places, np.arange(places[-1] + 1, _PROBED_STEPS + 1))
        self.count = len(points)
        self.samples = self.at_samples(system.A, system.B)
        self.weights = trapezoid_weights(points)
        # What the outputs see of the states, with the other argument of h2 at the samples.
        seen = _rows(self.samples[: self.count] * np.sqrt(self.weights)[:, None, None])
        root = np.asarray(np.linalg.qr(seen, mode="r"))
        self.output_map = np.hstack([system.C.T, *(M @ root.T for M in system.M if M.any())])

        # What surges past the horizon has only cancelled within it, and is led to zero there.
        sizes = self.energies(self.samples)
        for M in filter(np.any, system.M):  # and h2 with both arguments there
            sizes += step * np.sum((self.samples @ M @ self.samples.swapaxes(1, 2)) ** 2, (1, 2))
        last, beyond = sizes[self.count // 2 : self.count], sizes[self.count :]
        surges = beyond.max(initial=0) > _SURGE * last.max()
        self.n_held = self.count if surges else len(self.places)
        self.samples[self.n_held :] = 0

    def at_samples(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return _states(A, B, self.start, self.step, self.places[-1] + 1)[self.places]

    def at_probes(self, A: np.ndarray, B: np.ndarray, n_steps: int) -> np.ndarray:
        fine = self.step / _PROBES
        return _states(A, B, self.start + fine / 2, fine, _PROBES * n_steps)

    @cached_property
    def swings(self) -> np.ndarray:
        """What the states at the probes lack to the spline through the samples."""
        near = slice(np.searchsorted(self.places, _PROBED_STEPS) + 1)
        curve = interpolate.CubicSpline(self.places[near], self.samples[near])
        spline = curve((np.arange(_PROBES * _PROBED_STEPS) + 0.5) / _PROBES)
        return spline - self.at_probes(self.system.A, self.system.B, _PROBED_STEPS)

    def size_of(self, states: np.ndarray) -> float:
        return float(np.sqrt(self.energies(states).sum()))

    def energies(self, states: np.ndarray) -> np.ndarray:
        return np.sum((states @ self.output_map) ** 2, axis=(1, 2))

    def hides_energy(self) -> bool:
        early = self.places[: self.count][self.places[: self.count] <= _PROBED_STEPS]
        if len(early) < 2:
            return False
        shown = self.energies(self.samples[: self.count])
        between = self.energies(self.at_probes(self.system.A, self.system.B, early[-1]))
        excess = between.sum() / _PROBES - trapezoid_weights(early) @ shown[: len(early)]
        return bool(excess * self.step > HIDDEN * self.weights @ shown)


def hides_energy(system: LQOSystem, observations: Observations) -> bool:
    """Tell whether a stable model does much more between a uniform grid's times than at them."""
    trajectory = _trajectory(system, observations)
    return trajectory is not None and trajectory.hides_energy()


def starts_late(observations: Observations) -> bool:
    """Tell whether some channel of a time kernel is still at rest in its first two samples."""
    if observations.domain != "time":
        return False
    sizes = (np.abs(block.values).max(axis=(0, 3)) for block in observations.blocks)
    return any(np.any(size[:2].max(axis=0) < _CLOSEST * size.max(axis=0)) for size in sizes)


def smoothed(
    reference: Reference, observations: Observations, whole: LQOSystem | None = None
) -> Reference:
    """Return a reference with the same samples and smaller swings between them, if it hides any.

    `whole` is its system before balancing, which loses whatever huge swings dwarf.
    """
    system = whole or reference.system
    trajectory = _trajectory(system, observations)
    if trajectory is None or not trajectory.hides_energy():
        return reference
    trusted, closeness = observations.without(reference.bad), max(reference.residual, _CLOSEST)
    before = swings = trajectory.size_of(trajectory.swings)
    for size in [x for x in _RINGS if x * system.n_inputs <= MAX_ORDER] or _RINGS[:1]:
        left, ringed = _with_ring(trajectory, size, closeness)
        if swings < _CALMER * before and left > (1 - _PROGRESS) * swings:
            break
        if left < swings:
            swings, system = left, ringed
    if swings > _CALMER * before or trusted.error(system) > closeness + HIDDEN:
        return reference
    system, values = balanced(system, ROUND_OFF)
    system = _fewest_states(system, trajectory.system, trusted)
    return replace(
        reference,
        system=system,
        hankel_singular_values=values[: system.n_states],
        residual=trusted.error(system),
        is_smoothed=True,
    )


def _trajectory(system: LQOSystem, observations: Observations) -> _Trajectory | None:
    if observations.domain != "time" or not system.is_stable:
        return None
    points = max((block.observed_axes()[1] for block in observations.blocks), key=len)
    step = lattice_step(points, 1e-6)
    if step is None:
        return None
    early = points[points <= points[0] + _MOST_STEPS * step]
    return _Trajectory(system, early, step) if len(early) > 1 else None


def _with_ring(trajectory: _Trajectory, size: int, closeness: float) -> tuple[float, LQOSystem]:
    """Correct each state by a mix of all and a ring's; return the swings left, and that model.

    The correction is zero at the samples. Between them it leads to their spline, with so little
    weight that no sample moves by more than the fit's `closeness` to it.
    """
    system, swings = trajectory.system, trajectory.swings
    ring, inputs = _ring(size, trajectory.step, closeness, system.n_inputs)
    A, B = linalg.block_diag(system.A, ring), np.vstack([system.B, inputs])
    samples = trajectory.at_samples(A, B)[: trajectory.n_held]
    probes = trajectory.at_probes(A, B, _PROBED_STEPS)
    weight = closeness / np.sqrt(_PROBES)
    columns = np.vstack([_rows(samples), weight * _rows(probes)])
    targets = np.pad(weight * _rows(swings), [(len(_rows(samples)), 0), (0, 0)])
    sizes = np.linalg.norm(columns, axis=0)
    change = linalg.lstsq(columns / sizes, targets, lapack_driver="gelsy")[0] / sizes[:, None]
    swings = swings - probes @ change
    mix = np.eye(*change.shape) + change
    system = system.replace(A=A, B=B, C=system.C @ mix.T, M=mix @ system.M @ mix.T)
    return trajectory.size_of(swings), system


def _ring(size: int, step: float, closeness: float, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return A and B of `size` states an input, which fade to `closeness` before they repeat."""
    decay = np.log(min(closeness, HIDDEN)) / (size * step)
    turns = np.arange(1, size, 2) * np.pi / (size * step)
    A = np.kron(np.diag(turns), [[0, -1], [1, 0]]) + decay * np.eye(size)
    return np.kron(np.eye(m), A), np.kron(np.eye(m), np.tile([[1.0], [0.0]], (size // 2, 1)))


def _fewest_states(system: LQOSystem, fitted: LQOSystem, observations: Observations) -> LQOSystem:
    """Truncate a balanced system as far as it stays about as close as the fit, in each channel."""
    norms = observations, observations.levelled()
    bounds = [_AS_CLOSE * max(norm.error(fitted), norm.error(system), _CLOSEST) for norm in norms]
    low, high = 0, system.n_states
    while high - low > 1:
        middle = truncate(system, order := (low + high) // 2)
        is_close = all(n.error(middle) <= bound for n, bound in zip(norms, bounds, strict=True))
        low, high = (low, order) if is_close else (order, high)
    return truncate(system, high)


def _states(A: np.ndarray, B: np.ndarray, start: float, step: float, count: int) -> np.ndarray:
    """Return the impulse response of the states at `count` even times, (times, m, n)."""
    states, leap = (linalg.expm(A * start) @ B).T[None], linalg.expm(A.T * step)
    while len(states) < count:
        states = np.concatenate([states, states[: count - len(states)] @ leap])
        leap = leap @ leap
    return states


def _rows(states: np.ndarray) -> np.ndarray:
    return states.reshape(-1, states.shape[2])
