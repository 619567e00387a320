"""The part of a fit to kernels that reads the samples: QuadBT, and the high-order model."""

from dataclasses import replace
from functools import partial

from lqoid._sharing import Request, shared
from lqoid.fit._evidence import CLEAN
from lqoid.fit._kernels import screen, without_spikes
from lqoid.fit._reducer import Reducer
from lqoid.fit._settings import Settings
from lqoid.quadbt import (
    MAX_ORDER,
    Decomposition,
    Quadrature,
    choose_quadrature,
    decompose,
    fill_gaps,
)
from lqoid.samples import KernelSamples, Observations, choose_weighting

# Without an order, a solver that finds only leading directions is first asked for this many, and
# then for this many times more.
_FIRST_DIRECTIONS, _MORE_DIRECTIONS = 120, 2.5
# With an order, it is asked for twice as many, and at least this many more: the last are inexact.
_SPARE_DIRECTIONS = 30
# Noise gives singular values that are small and nearly level. There is more to find while the last
# is above the first share of the largest, or for clean samples below the second of the middle one.
_LARGE_VALUE, _FALLING = 0.02, 0.5
# A mere start needs no more columns of the data matrix than twice the highest order.
_START_COLUMNS = 2 * MAX_ORDER
# Nor more outputs than this, which keeps the work linear in them.
_START_OUTPUTS = 16


def prepare(samples: KernelSamples, settings: Settings) -> Reducer:
    """Decompose the samples and refine, as far as does not depend on the order."""
    r, observations = settings.r, _observe(samples, settings)
    n_wanted = _FIRST_DIRECTIONS if r is None else max(2 * r, r + _SPARE_DIRECTIONS)
    # QuadBT does not average noise, so a long noisy response is merged for it first.
    screening = screen(observations) if _may_merge(samples, settings) else None
    is_merged = screening is not None and screening.bins is not None
    if screening is not None and is_merged:
        samples = screening.merged(samples, observations)
    n_columns = _START_COLUMNS if is_merged else None
    quadrature = choose_quadrature(samples, settings.n_nodes, settings.rule, n_columns)
    complete, has_gaps = fill_gaps(samples, quadrature)

    def reducer_of(complete: KernelSamples, origin: object, n_wanted: int) -> Reducer:
        """Decompose samples, which the data, the settings and their `origin` determine."""
        key = "decompose", observations, quadrature, settings.for_any_order, origin
        step = partial(_decompose, complete, quadrature, settings)
        return Reducer(shared(key, step, n_wanted), observations, settings)

    origin = "given"
    reducer = reducer_of(complete, origin, n_wanted)
    if settings.refine is None and not has_gaps:
        return reducer
    reducer = reducer if is_merged else reducer.recovered(r)
    if (settings.may_fit or has_gaps) and not reducer.is_adequate():
        screening = screening or screen(observations)
        if screening.has_suspects and not is_merged:
            complete = fill_gaps(screening.trusted(samples, observations), quadrature)[0]
            origin = "trusted"
            reducer = replace(reducer_of(complete, origin, n_wanted), reference=reducer.reference)
        while r is None and _is_cut_short(reducer, n_wanted):
            n_wanted = min(int(_MORE_DIRECTIONS * n_wanted), MAX_ORDER)
            reducer = reducer_of(complete, origin, n_wanted)
            reducer = reducer if is_merged else reducer.recovered(r)
        reducer = reducer if reducer.is_adequate() else reducer.fitted(r, screening)
    if not has_gaps:
        return reducer
    # The matrices need every entry, so the model of the observed samples alone supplies the rest.
    assert reducer.reference is not None
    model = reducer.reference.system
    refilled = reducer_of(fill_gaps(samples, quadrature, model)[0], model, n_wanted)
    if settings.may_fit:
        return replace(reducer, decomposition=refilled.decomposition)
    return refilled if settings.refine is None else refilled.recovered(r)


def _observe(samples: KernelSamples, settings: Settings) -> Observations:
    observations = Observations.of(samples)
    if settings.weighting is not None:
        return observations.weighted(settings.weighting)
    first, *rest = without_spikes(observations).blocks
    if settings.feedthrough is not None and samples.domain == "frequency" and first.order == 1:
        first = replace(first, values=(first.values - settings.feedthrough[:, None]) * first.seen)
    return observations.weighted(choose_weighting(samples.domain, [first, *rest]))


def _may_merge(samples: KernelSamples, settings: Settings) -> bool:
    """Tell whether QuadBT only starts a fit to a frequency response, on nodes of our choice."""
    is_response = samples.domain == "frequency" and samples.kernel(2) is None
    has_own_nodes = samples.nodes or settings.n_nodes or settings.rule != "trapezoid"
    return settings.may_fit and is_response and not has_own_nodes


def _decompose(
    samples: KernelSamples, quadrature: Quadrature, settings: Settings, n_wanted: Request
) -> Decomposition:
    return decompose(
        samples,
        quadrature,
        feedthrough=settings.feedthrough,
        solver=settings.solver,
        n_directions=settings.n_directions,
        n_wanted=n_wanted,
        most_outputs=_START_OUTPUTS if settings.may_fit and settings.solver == "auto" else None,
        rng=settings.rng(),
    )


def _is_cut_short(reducer: Reducer, n_wanted: int) -> bool:
    """Tell whether the solver stopped at the directions asked for, and before the noise."""
    if not (reducer.decomposition.is_partial and n_wanted < MAX_ORDER):
        return False
    values = reducer.decomposition.singular_values
    is_clean = reducer.reference is not None and reducer.reference.residual < CLEAN
    is_falling = values[-1] < _FALLING * values[len(values) // 2]
    return bool(values[-1] > _LARGE_VALUE * values[0] or (is_clean and is_falling))
