"""The models that kernel samples allow, whichever refinement gave the user's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lqoid.fit._kernels import refits, screen
from lqoid.fit._reducer import Reducer
from lqoid.system import LQOSystem

# This many models tell a deviation to a tenth, which takes half a percent off a 95% interval.
N_MODELS = 50


def alternatives(reducer: Reducer, r: int, rng: np.random.Generator) -> Iterator[LQOSystem]:
    """Yield models with all the states that the samples support, to hold one of order `r` against.

    Clean samples allow only one. Noisy ones allow ever more.
    """
    if not reducer.settings.may_fit:  # its model may have taken the noise for the system
        reducer = replace(reducer, settings=replace(reducer.settings, refine="auto")).recovered(r)
        reducer = (
            reducer if reducer.is_adequate() else reducer.fitted(r, screen(reducer.observations))
        )
    reference = reducer.reference
    assert reference is not None
    if reference.is_fitted:
        yield from refits(reducer.observations, reference, reducer.settings.feedthrough, rng)
    else:
        yield reference.system
