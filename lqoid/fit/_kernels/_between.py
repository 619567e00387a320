"""Distances of models between the samples, over their range: the norm of the expected error.

Time counts by its length, and frequency by its lines. Each output and each kernel is measured
against its own size, with the inputs in units that make their responses alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.fit._engine import squares
from lqoid.quadbt import between_lines
from lqoid.samples import Block, KernelEvaluator, Observations, spread, trapezoid_weights
from lqoid.system import LQOSystem

# An axis is thinned to about this many gaps, which tell a mean square to a tenth or so.
_GAPS = 200
# Steps of this share of a gap reach every place in it evenly, and keep time with no mode.
_GOLDEN = (np.sqrt(5) - 1) / 2
# Below this condition, the eigenvectors give the states to enough digits, and far faster.
_WELL_CONDITIONED = 1e4
# Under a relative norm, a response below this share of its median is near a zero.
_DEEPEST_DIP = 0.1

Rule = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Between:
    """A `system`, to hold others against over the range of some `observations`.

    With `orders`, these kernels are compared along the axis of the one block that was observed.
    """

    system: LQOSystem
    observations: Observations
    orders: tuple[int, ...] = ()

    def distances(self, others: Sequence[LQOSystem]) -> np.ndarray:
        """Return the root mean square over the others of their relative distance, (kernels, p)."""
        with np.errstate(all="ignore"):  # an unstable model may overflow
            sizes = self._sizes
            errors = np.mean([self._squared_norms(other) for other in others], axis=0)
            return np.sqrt(np.nan_to_num(errors / np.where(sizes, sizes, np.inf), nan=np.inf))

    def _squared_norms(self, other: LQOSystem | None) -> np.ndarray:
        """Return those of the system less the other, for each kernel and output."""
        systems = [self.system] if other is None else [self.system, other]
        states = [self._states] + [self._states_of(x) for x in systems[1:]]
        signs, norms = (1, -1), []
        for order, axes in self._axes:
            if order == 1:
                norms.append(self._of_h1(systems, [x[axes[0]] for x in states], axes[0]))
                continue
            # Orthonormal coordinates for the states of both keep the digits of a small difference.
            roots = {axis: self._root([x[axis] for x in states], axis) for axis in set(axes)}
            terms = zip(signs, systems, roots[axes[0]], roots[axes[1]], strict=False)
            table = np.sum([s * a @ x.M @ b.T for s, x, a, b in terms], axis=0)
            norms.append(squares(table).sum(axis=(1, 2)))
        is_pooled = self.observations.are_factors and not self.orders
        return np.sum(norms, axis=1, keepdims=True) if is_pooled else np.array(norms)

    def _of_h1(self, systems: list[LQOSystem], states: list[np.ndarray], axis: int) -> np.ndarray:
        in_frequency = self.observations.domain == "frequency"
        own, *other = (
            x.C @ z + in_frequency * x.D * self._scale for x, z in zip(systems, states, strict=True)
        )
        errors, weights = squares(own - sum(other)), self._rules[axis][1]
        if self.observations.weighting == "relative" and not self.observations.are_factors:
            sizes = squares(own).sum(axis=2, keepdims=True)
            errors = errors / (sizes + np.median(sizes, axis=0) * _DEEPEST_DIP**2)
        return weights @ errors.sum(axis=2)

    def _root(self, states: list[np.ndarray], axis: int) -> list[np.ndarray]:
        rows = np.concatenate(states, axis=1) * np.sqrt(self._rules[axis][1])[:, None, None]
        rows = rows.swapaxes(1, 2).reshape(-1, rows.shape[1])
        rows = np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows
        return np.split(np.linalg.qr(np.nan_to_num(rows), "r"), [states[0].shape[1]], axis=1)

    def _states_of(self, system: LQOSystem) -> list[np.ndarray]:
        domain, (poles, vectors) = self.observations.domain, np.linalg.eig(system.A)
        if np.linalg.cond(vectors) > _WELL_CONDITIONED:
            evaluator = KernelEvaluator(system, domain)
            return [evaluator.states(points) * self._scale for points, _ in self._rules]
        rows, states = np.linalg.solve(vectors, system.B * self._scale), []
        for points, _ in self._rules:
            points = points[:, None]
            modes = np.exp(points * poles) if domain == "time" else 1 / (1j * points - poles)
            x = np.tensordot(modes[:, :, None] * rows, vectors, (1, 1)).swapaxes(1, 2)
            states.append(x.real if domain == "time" else x)
        return states

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self._squared_norms(None)

    @cached_property
    def _states(self) -> list[np.ndarray]:
        return self._states_of(self.system)

    @cached_property
    def _scale(self) -> np.ndarray:
        return 1 / self.observations.input_sizes()

    @cached_property
    def _grids(self) -> tuple[list[np.ndarray], list[tuple[int, list[int]]]]:
        """The distinct sampled axes, and for each kernel the numbers of those of its arguments."""
        grids: dict[bytes, np.ndarray] = {}
        axes, blocks = [], self.observations.blocks
        for order, block in zip(self.orders or [x.order for x in blocks], 2 * blocks, strict=False):
            rows, columns = (np.unique(np.abs(x)) for x in block.observed_axes())
            own = [rows if block.order == 2 else columns, columns][2 - order :]
            grids |= {x.tobytes(): x for x in own}
            axes.append((order, [list(grids).index(x.tobytes()) for x in own]))
        return list(grids.values()), axes

    @property
    def _axes(self) -> list[tuple[int, list[int]]]:
        return self._grids[1]

    @cached_property
    def _rules(self) -> list[Rule]:
        if self.observations.domain == "time":
            return [_between_times(grid) for grid in self._grids[0]]
        poles = self.system.poles[self.system.poles.imag > 0]
        return [_between_lines(grid, poles) for grid in self._grids[0]]


def _between_times(times: np.ndarray) -> Rule:
    """Return one time in each gap, and its length. Wide gaps are cut, and the first ones kept."""
    if len(times) < 2:
        return times, np.ones(1)
    early = np.geomspace(1, len(times), _GAPS // 2).astype(int) - 1
    kept = times[np.union1d(early, spread(len(times), _GAPS // 2))]
    edges = np.union1d(kept, np.linspace(times[0], times[-1], _GAPS // 2))
    gaps = np.diff(edges)
    return edges[:-1] + gaps * (_GOLDEN * np.arange(1, len(edges)) % 1), gaps


def _between_lines(lines: np.ndarray, poles: np.ndarray) -> Rule:
    """Return frequencies at and between the lines and across each peak, and their weights."""
    if len(lines) < 2:
        return lines, np.ones(1)
    points = between_lines(lines[spread(len(lines), _GAPS)], poles, 2)
    return points, trapezoid_weights(np.interp(points, lines, np.arange(len(lines))))


def sampled_weights(block: Block, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of this norm on a block's own rows and columns."""
    if observations.domain == "time":
        return trapezoid_weights(block.rows), trapezoid_weights(block.columns)
    return np.ones(len(block.rows)), np.ones(len(block.columns))


def on_samples(block: Block, observations: Observations) -> np.ndarray:
    """Return its weights on each of a block's samples."""
    weights = np.outer(*sampled_weights(block, observations))
    gains = block.gain(1 / observations.input_sizes()) ** 2
    is_relative = block.order == 1 and block.emphasis is not None and not observations.are_factors
    own = block.emphasis if is_relative else gains
    return (
        weights[:, :, None, None, None]
        * own
        * (block.seen if block.precision is None else block.precision)
    )
