"""Kernel samples made ready for QuadBT: screened, scaled, and given their norm and their nodes."""

from dataclasses import dataclass, replace

import numpy as np

from lqoid._support import Request, shared
from lqoid.fit._engine import logger, squares
from lqoid.fit._kernels._diagonal import has_diagonal
from lqoid.fit._kernels._noise import find_suspects
from lqoid.fit._kernels._reducer import NOISY, Reducer
from lqoid.fit._settings import Settings
from lqoid.quadbt import (
    MAX_ORDER,
    Decomposition,
    Quadrature,
    choose_quadrature,
    decompose,
    fill_gaps,
)
from lqoid.samples import (
    Block,
    KernelSamples,
    Observations,
    Table,
    Weighting,
    choose_weighting,
    locate,
    relative_noise,
)
from lqoid.system import LQOSystem

# A solver that finds only leading directions is first asked for this many, and then for this many
# times more. Without least squares, it is asked for twice the order, and at least this many more.
_FIRST_DIRECTIONS, _MORE, _SPARE_DIRECTIONS = 60, 2.5, 30
# Noise gives singular values that are small and nearly level. There is more to find while the last
# is above the first share of the largest, or for clean samples below the second of the middle one.
_LARGE_VALUE, _FALLING = 0.02, 0.5
# A frequency response that will be refined needs no more columns of H than this for its start, nor
# more outputs. That keeps the work linear in both.
_START_COLUMNS, _START_OUTPUTS = 400, 16
# Channels and kernels are scaled up to this share of the largest, so that no rank decision loses
# them. Scaling them further would let a dead sensor's noise spoil the others.
_LEAST_SIZE = 0.01

Gains = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Screened:
    """Samples, what is known of them without a model, and how much of H is to be decomposed.

    Attributes
    ----------
    suspects : for every block of the `observations`, the samples that look like gross outliers.
    gains : those of the inputs, and of the outputs of `h1` and of `h2`; None if all are 1.
    n_columns : those of H, where a start may do with fewer than the samples give; else None.
    n_wanted : the singular directions that a solver must find.
    omits_suspects : whether QuadBT counts them as missing.
    """

    samples: KernelSamples
    settings: Settings
    observations: Observations
    suspects: tuple[np.ndarray, ...]
    gains: Gains | None
    quadrature: Quadrature
    n_columns: int | None
    n_wanted: int
    omits_suspects: bool = False

    @classmethod
    def of(cls, samples: KernelSamples, settings: Settings, are_factors: bool) -> "Screened":
        """Read and screen the samples."""
        observations = replace(Observations.of(samples), are_factors=are_factors)
        suspects = tuple(find_suspects(block, samples.domain) for block in observations.every)
        trusted = observations.without(suspects)
        gains = _gains(trusted) if settings.refine is not None and not are_factors else None
        observations = observations.weighted(settings.weighting or _weighting(trusted, settings))
        logger.info("The norm is %r.", observations.weighting)

        has_own_nodes = samples.nodes or settings.n_nodes or settings.rule != "trapezoid"
        is_thinned = _is_start(observations, settings) and not has_own_nodes
        n_columns, r = _START_COLUMNS if is_thinned else None, settings.r
        seen = _seen_by_quadbt(samples, observations)
        quadrature = choose_quadrature(seen, settings.n_nodes, settings.rule, n_columns)
        n_wanted = _FIRST_DIRECTIONS
        if not settings.may_fit:
            n_wanted = 2 * n_wanted if r is None else max(2 * r, r + _SPARE_DIRECTIONS)
        return cls(
            samples, settings, observations, suspects, gains, quadrature, n_columns, n_wanted
        )

    @property
    def has_suspects(self) -> bool:
        """Whether any sample looks like a gross outlier."""
        return any(marks.any() for marks in self.suspects)

    def decomposed(self, pilot: LQOSystem | None = None) -> tuple[Reducer, bool]:
        """Run QuadBT, and recover a reference unless the samples are plainly noisy.

        Missing samples are interpolated, or come from a `pilot` model. Tell whether any was needed.
        """
        samples, settings = self.samples, self.settings
        if pilot is None:
            samples = self._without_suspects() if self.omits_suspects else samples
            samples = _seen_by_quadbt(samples, self.observations)
        complete, has_gaps = fill_gaps(samples, self.quadrature, pilot)
        origin = pilot or self.omits_suspects
        key = "decompose", self.observations, self.quadrature, settings.for_any_order, origin
        found = shared(key, lambda wanted: self._decomposition(complete, wanted), self.n_wanted)
        reducer = Reducer(found, self.observations, settings)
        if len(samples.kernels) < len(self.samples.kernels):
            return reducer, True
        is_hopeless = settings.may_fit and self._is_noisy(found)
        return reducer if settings.refine is None or is_hopeless else reducer.recovered(), has_gaps

    def wider(self, reducer: Reducer) -> "Screened | None":
        """Ask for more directions or more columns, if the singular values end before the noise."""
        found, samples, n_columns = reducer.decomposition, self.samples, self.n_columns
        values = found.singular_values
        if found.is_partial and self.n_wanted < MAX_ORDER and _goes_on(values, reducer):
            return replace(self, n_wanted=min(int(_MORE * self.n_wanted), MAX_ORDER))
        most = min(len(samples.kernels[0].columns) * samples.n_inputs, 2 * MAX_ORDER)
        if not (n_columns and n_columns < most and _goes_on(values[: n_columns // 2], reducer)):
            return None
        n_columns = int(_MORE * n_columns)
        quadrature = choose_quadrature(samples, None, self.settings.rule, n_columns)
        return replace(self, n_columns=n_columns, quadrature=quadrature)

    def _decomposition(self, samples: KernelSamples, wanted: Request) -> Decomposition:
        settings, gains, known = self.settings, self.gains, self.settings.feedthrough
        if gains is not None:
            samples = samples.for_input_scale(*gains)
            known = None if known is None else known * np.outer(gains[1], gains[0])
        found = decompose(
            samples,
            self.quadrature,
            feedthrough=known,
            solver=settings.solver,
            n_directions=settings.n_directions,
            n_wanted=wanted,
            most_outputs=_START_OUTPUTS if _is_start(self.observations, settings) else None,
            rng=settings.rng(),
        )
        return found if gains is None else found.unscaled(*gains)

    def _is_noisy(self, found: Decomposition) -> bool:
        """Tell whether no model of QuadBT's can be exact, which spares trying the largest."""
        quadrature, observations = self.quadrature, self.observations
        width = observations.parts * min(len(quadrature.p), len(quadrature.q))
        has_full_rank = found.rank >= min(width - 2, MAX_ORDER)
        if has_full_rank and found.noise_share > NOISY:
            return True
        # Noise that is interpolated, or that dies with the response, shows no floor in H.
        is_interpolated = observations.parts == 1 and not (quadrature.step or self.samples.nodes)
        return (has_full_rank or is_interpolated) and relative_noise(
            observations.blocks[-1]
        ) > NOISY

    def _without_suspects(self) -> KernelSamples:
        kernels = {kernel.order: kernel for kernel in self.samples.kernels}
        for block, marks in zip(self.observations.every, self.suspects, strict=True):
            if marks.any():
                kernel, name = (
                    kernels[block.order],
                    "derivative" if block.is_derivative else "values",
                )
                changes = {name: _without(getattr(kernel, name), block, marks), "has_nan": True}
                kernels[block.order] = replace(kernel, **changes)  # type: ignore[arg-type]
        return replace(self.samples, kernels=tuple(kernels.values()))


def _is_start(observations: Observations, settings: Settings) -> bool:
    return settings.may_fit and observations.is_response and settings.solver == "auto"


def _seen_by_quadbt(samples: KernelSamples, observations: Observations) -> KernelSamples:
    """Leave out an `h2` that is known only near its diagonal: H would hold little but stand-ins."""
    if not has_diagonal(observations):
        return samples
    samples = samples.values_alone() if samples.kernels[1].derivative is None else samples
    return replace(samples, kernels=samples.kernels[:1])


def _weighting(observations: Observations, settings: Settings) -> Weighting:
    first, *rest = observations.blocks
    if settings.feedthrough is not None and observations.parts == 2 and first.order == 1:
        first = replace(first, values=(first.values - settings.feedthrough[:, None]) * first.seen)
    return choose_weighting(observations.domain, [first, *rest])


def _gains(observations: Observations) -> Gains | None:
    def raised(sizes: np.ndarray) -> np.ndarray:
        return np.maximum(_LEAST_SIZE * sizes.max() / np.where(sizes > 0, sizes, np.inf), 1)

    sizes = {
        x.order: np.sqrt(
            np.einsum("a,b,ab...->...", x.row_weights, x.column_weights, squares(x.values))
        )
        for x in observations.coarse().blocks
    }
    shares = [
        (x[:, 0] if order == 1 else np.sqrt(x.diagonal(axis1=1, axis2=2)))
        for order, x in sizes.items()
    ]
    shares = [x / np.where(x.any(axis=1), x.max(axis=1), 1)[:, None] for x in shares]
    inputs, outputs = raised(np.vstack(shares).max(axis=0)), np.zeros((2, len(shares[0])))
    for order, x in sizes.items():
        outputs[order - 1] = (x * inputs * inputs[:, None] ** (order - 1)).max(axis=(1, 2))
    outputs = raised(outputs)
    return (inputs, outputs[0], outputs[1]) if max(inputs.max(), outputs.max()) > 1 else None


def _without(table: Table, block: Block, marks: np.ndarray) -> Table:
    """Count the samples of a table that are marked in its block as missing."""
    order = np.argsort(block.columns)

    def is_marked(rows: np.ndarray, columns: np.ndarray, _: np.ndarray) -> np.ndarray:
        i, j = locate(block.rows, rows, 1e-8), locate(block.columns[order], columns, 1e-8)
        return marks[np.ix_(i, order[j])] & np.outer(i >= 0, j >= 0)[:, :, None, None, None]

    return table.without(is_marked)


def _goes_on(values: np.ndarray, reducer: Reducer) -> bool:
    """Tell whether these leading singular values end before the noise."""
    is_clean = reducer.reference is not None and reducer.reference.residual < NOISY / 10
    is_falling = values[-1] < _FALLING * values[len(values) // 2]
    return bool(values[-1] > _LARGE_VALUE * values[0] or (is_clean and is_falling))
