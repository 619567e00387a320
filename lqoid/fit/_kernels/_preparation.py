"""From kernel samples to the reference: a model with all the states that they support.

The method has five stages, of which exact samples need only the first two.

1. **Screening.** Gross outliers are marked without a model, the norm is chosen, and small channels
   are scaled up, so that no decision on a rank loses them.
2. **Recovery.** Quadrature-based balanced truncation (QuadBT) [1] gives models of every order. At
   the numerical rank of its data matrix H, that of exact samples is the system itself.
3. **Interpolation.** Exact lines that are too few for least squares are interpolated, and the dense
   samples of the interpolant take their place.
4. **Widening.** H gets more nodes and directions, until its singular values reach the noise.
5. **Refinement.** Maximum likelihood fits values and derivatives, by variable projection [2] with
   Kaufman's Jacobian [3]. It starts from QuadBT's poles, and chooses the order by stepwise
   selection under Akaike's criterion [4].

Derivatives that no model reconciles with the values are then left out, and the stages run again.

References
----------
.. [1] R. Padhi, I. V. Gosea, I. Pontes Duff, S. Gugercin, Data-driven balanced truncation for
   linear systems with quadratic outputs (2025), arXiv:2509.12393.
.. [2] G. H. Golub, V. Pereyra, SIAM J. Numer. Anal. 10 (1973), 413-432.
.. [3] L. Kaufman, BIT 15 (1975), 49-57.
.. [4] H. Akaike, IEEE Trans. Automat. Control 19 (1974), 716-723.
"""

from dataclasses import replace

from lqoid.fit._engine import logger
from lqoid.fit._kernels._contradiction import contradiction, is_suspicious
from lqoid.fit._kernels._reducer import NOISY, Reducer
from lqoid.fit._kernels._resampling import resampled
from lqoid.fit._kernels._screening import Screened
from lqoid.fit._settings import Settings
from lqoid.samples import KernelSamples


def prepare(samples: KernelSamples, settings: Settings, *, are_factors: bool = False) -> Reducer:
    """Decompose the samples and refine, as far as the settings' order needs.

    Parameters
    ----------
    samples : the kernels, in units of the inputs' scale.
    settings : those of the estimator.
    are_factors : whether the outputs are the factors of a sum of squares. Those are not scaled:
        their sizes are their say in it.
    """
    reducer = _through_the_stages(Screened.of(samples, settings, are_factors))
    if not (settings.may_fit and is_suspicious(reducer)):
        return reducer
    logger.info("The derivatives are in doubt, so the values are fitted alone.")
    plain = replace(settings, n_nodes=None, rule="trapezoid")
    try:
        alone = _through_the_stages(Screened.of(samples.values_alone(), plain, are_factors))
    except ValueError:  # the values are too few by themselves
        return reducer
    found = contradiction(reducer, alone)
    return replace(alone, findings=(found,)) if found else reducer


def _through_the_stages(screened: Screened, is_dense: bool = False) -> Reducer:
    settings = screened.settings
    reducer, has_gaps = _recovered(screened)
    if reducer.suffices(settings.r):
        return reducer
    may_interpolate = settings.may_fit or has_gaps or screened.observations.are_factors
    if may_interpolate and not is_dense and (dense := _interpolated(screened)):
        return dense
    if not (settings.may_fit or has_gaps):
        return reducer
    screened, reducer = _widened(screened, reducer)
    return reducer if reducer.suffices(settings.r) else _refined(screened, reducer)


def _recovered(screened: Screened) -> tuple[Reducer, bool]:
    """Run QuadBT on the samples as they are, and tell whether it needed any that are missing."""
    reducer, has_gaps = screened.decomposed()
    if screened.settings.may_fit and screened.has_suspects and reducer.reference:
        # Beside a large spike, any model seems exact.
        trusted = screened.observations.without(screened.suspects)
        if trusted.error(reducer.reference.system) > NOISY:
            reducer = replace(reducer, reference=None)
    return reducer, has_gaps


def _interpolated(screened: Screened) -> Reducer | None:
    """Fit the interpolant of few exact lines; None for all other samples."""
    samples, settings = screened.samples, screened.settings
    if settings.refine is None or not (found := resampled(samples, screened.gains)):
        return None
    logger.info("The lines are few and exact, so they are interpolated.")
    dense = Screened.of(found[0], settings, screened.observations.are_factors)
    reducer = _through_the_stages(dense, is_dense=True)
    return replace(reducer, n_lines=len(samples.kernels[0].columns), spread=found[1])


def _widened(screened: Screened, reducer: Reducer) -> tuple[Screened, Reducer]:
    """Run QuadBT without the suspects, and on more of H for as long as that shows more."""
    if screened.has_suspects:
        screened = replace(screened, omits_suspects=True)
        reducer = replace(screened.decomposed()[0], reference=reducer.reference)
    while not reducer.suffices(screened.settings.r) and (wider := screened.wider(reducer)):
        screened, reducer = wider, wider.decomposed()[0]
    return screened, reducer


def _refined(screened: Screened, reducer: Reducer) -> Reducer:
    """Fit by least squares. Where the settings rule that out, it only supplies missing samples."""
    settings = screened.settings
    if settings.may_fit:
        return reducer.fitted(settings.r, screened.suspects)
    reference = reducer.fitted(None, screened.suspects).reference
    assert reference is not None
    return screened.decomposed(pilot=reference.system)[0]
