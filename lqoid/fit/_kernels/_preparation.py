"""The part of a fit to kernels that reads the samples: QuadBT, and the reference."""

from dataclasses import replace

import numpy as np

from lqoid._support import Request, shared
from lqoid.fit._engine import logger, squares
from lqoid.fit._kernels._noise import find_suspects, roughness
from lqoid.fit._kernels._reducer import NOISY, Reducer
from lqoid.fit._kernels._resampling import resampled
from lqoid.fit._settings import Settings
from lqoid.quadbt import MAX_ORDER, Decomposition, choose_quadrature, decompose, fill_gaps
from lqoid.samples import (
    Block,
    Kernel,
    KernelSamples,
    Observations,
    Weighting,
    choose_weighting,
    locate,
)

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


def prepare(
    samples: KernelSamples, settings: Settings, *, are_factors: bool = False, is_dense: bool = False
) -> Reducer:
    """Decompose the samples and refine, as far as the settings' order needs.

    Factors of a sum of squares are not scaled: their sizes are their say in it.
    """
    observations = replace(Observations.of(samples), are_factors=are_factors)
    suspects = tuple(find_suspects(block, samples.domain) for block in observations.every)
    trusted = observations.without(suspects)
    is_scaled = settings.refine is not None and not are_factors
    gains = _gains(trusted) if is_scaled else None
    observations = observations.weighted(settings.weighting or _weighting(trusted, settings))
    logger.info("The norm is %r.", observations.weighting)

    is_start = settings.may_fit and observations.is_response and settings.solver == "auto"
    has_own_nodes = samples.nodes or settings.n_nodes or settings.rule != "trapezoid"
    n_columns = _START_COLUMNS if is_start and not has_own_nodes else None
    quadrature = choose_quadrature(samples, settings.n_nodes, settings.rule, n_columns)
    n_lines = len(samples.kernels[0].columns)
    r, n_wanted = settings.r, _FIRST_DIRECTIONS
    if not settings.may_fit:
        n_wanted = 2 * n_wanted if r is None else max(2 * r, r + _SPARE_DIRECTIONS)

    def reducer_of(complete: KernelSamples, origin: object) -> Reducer:
        """Decompose samples, which the data, the settings and their `origin` determine."""

        def step(wanted: Request) -> Decomposition:
            scaled, known = complete, settings.feedthrough
            if gains is not None:
                scaled = complete.for_input_scale(*gains)
                known = None if known is None else known * np.outer(gains[1], gains[0])
            found = decompose(
                scaled,
                quadrature,
                feedthrough=known,
                solver=settings.solver,
                n_directions=settings.n_directions,
                n_wanted=wanted,
                most_outputs=_START_OUTPUTS if is_start else None,
                rng=settings.rng(),
            )
            return found if gains is None else found.unscaled(*gains)

        key = "decompose", observations, quadrature, settings.for_any_order, origin
        reducer = Reducer(shared(key, step, n_wanted), observations, settings)
        found = reducer.decomposition
        width = observations.parts * min(len(quadrature.p), len(quadrature.q))
        has_full_rank = found.rank >= min(width - 2, MAX_ORDER)
        is_interpolated = samples.domain == "time" and not (quadrature.step or samples.nodes)
        is_rough = roughness(observations.blocks[-1]) > NOISY
        is_noisy = settings.may_fit and (
            (has_full_rank and found.noise_share > NOISY) or (is_rough and (has_full_rank or is_interpolated))
        )
        return reducer if settings.refine is None or is_noisy else reducer.recovered()

    complete, has_gaps = fill_gaps(samples, quadrature)
    reducer = reducer_of(complete, "given")
    has_suspects, reference = any(marks.any() for marks in suspects), reducer.reference
    if settings.may_fit and has_suspects and reference and trusted.error(reference.system) > NOISY:
        reducer = replace(reducer, reference=None)  # beside a large spike, any model seems exact
    if reducer.suffices(r) or not (settings.may_fit or has_gaps or are_factors):
        return reducer
    if settings.refine is not None and not is_dense and (dense := resampled(samples, gains)):
        logger.info("The lines are few and exact, so they are interpolated.")
        found = prepare(dense[0], settings, are_factors=are_factors, is_dense=True)
        return replace(found, n_lines=len(samples.kernels[0].columns), spread=dense[1])
    if not (settings.may_fit or has_gaps):
        return reducer

    origin, source = "given", samples
    if has_suspects:
        kernels = map(_without, samples.kernels, observations.blocks, suspects)
        origin, source = "trusted", replace(samples, kernels=tuple(kernels))
        complete = fill_gaps(source, quadrature)[0]
        reducer = replace(reducer_of(complete, origin), reference=reducer.reference)
    while True:
        values = reducer.decomposition.singular_values
        if reducer.decomposition.is_partial and n_wanted < MAX_ORDER and _goes_on(values, reducer):
            n_wanted = min(int(_MORE * n_wanted), MAX_ORDER)
        elif (
            n_columns
            and n_columns < min(n_lines * samples.n_inputs, 2 * MAX_ORDER)
            and _goes_on(values[: n_columns // 2], reducer)
        ):
            n_columns = int(_MORE * n_columns)
            quadrature = choose_quadrature(samples, None, settings.rule, n_columns)
            complete = fill_gaps(source, quadrature)[0]
        else:
            break
        if (reducer := reducer_of(complete, origin)).suffices(r):
            return reducer
    reducer = reducer.fitted(r if settings.may_fit else None, suspects)
    if settings.may_fit:
        return reducer
    # The matrices need every entry, so the model of the observed samples alone supplies the rest.
    assert reducer.reference is not None
    model = reducer.reference.system
    return reducer_of(fill_gaps(samples, quadrature, model)[0], model)


def _weighting(observations: Observations, settings: Settings) -> Weighting:
    first, *rest = observations.blocks
    if settings.feedthrough is not None and observations.parts == 2 and first.order == 1:
        first = replace(first, values=(first.values - settings.feedthrough[:, None]) * first.seen)
    return choose_weighting(observations.domain, [first, *rest])


def _gains(observations: Observations) -> Gains | None:
    """Return the gains of the inputs, and of the outputs of `h1` and of `h2`; None if all are 1."""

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


def _without(kernel: Kernel, block: Block, marks: np.ndarray) -> Kernel:
    """Count the samples of a kernel that are marked in its block as missing."""
    order = np.argsort(block.columns)

    def is_marked(rows: np.ndarray, columns: np.ndarray, _: np.ndarray) -> np.ndarray:
        i, j = locate(block.rows, rows, 1e-8), locate(block.columns[order], columns, 1e-8)
        return marks[np.ix_(i, order[j])] & np.outer(i >= 0, j >= 0)[:, :, None, None, None]

    if not marks.any():
        return kernel
    return replace(kernel, values=kernel.values.without(is_marked), has_nan=True)


def _goes_on(values: np.ndarray, reducer: Reducer) -> bool:
    """Tell whether these leading singular values end before the noise."""
    is_clean = reducer.reference is not None and reducer.reference.residual < NOISY / 10
    is_falling = values[-1] < _FALLING * values[len(values) // 2]
    return bool(values[-1] > _LARGE_VALUE * values[0] or (is_clean and is_falling))
