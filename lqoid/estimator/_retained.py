"""What an estimator retains of its fit, for other orders and for error bars."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from lqoid._support import LQOWarning, one_blas_thread, progress
from lqoid.data import wrap
from lqoid.estimator._kinds import kind_of
from lqoid.estimator._protocol import Fitted
from lqoid.estimator._settings import draw_seed
from lqoid.fit import N_MODELS
from lqoid.system import LQOSystem


class Retained:
    """The samples and the parameters of a fit, and all that follows from them once it is needed.

    Only the first two are pickled, so after loading the fit is repeated.
    """

    def __init__(self, params: dict[str, Any], **known: Any) -> None:
        """Begin with the `samples`, or with the `fitted` itself."""
        self.params = params
        vars(self).update(known)

    @cached_property
    def samples(self) -> xr.Dataset:
        """The data from which the fit can be repeated."""
        return self.fitted.samples

    @cached_property
    def fitted(self) -> Fitted:
        """The fit to the samples."""
        with warnings.catch_warnings(), one_blas_thread():  # the first fit has said it all
            warnings.simplefilter("ignore", LQOWarning)
            return kind_of(self.samples).of(wrap(self.samples), self.params)

    def for_order(self, r: int | None) -> "Retained":
        """Return itself, unless this order needs a fit that goes further."""
        fitted = self.fitted.for_order(r)
        return self if fitted is self.fitted else Retained({**self.params, "r": r}, fitted=fitted)

    @cached_property
    def models(self) -> list[LQOSystem]:
        """The models that the data allow, from which the error bars are taken."""
        return self.drawn(N_MODELS, self._rng())

    @cached_property
    def poles(self) -> list[np.ndarray]:
        """The poles of such models."""
        with one_blas_thread():
            poles = self.fitted.alternative_poles(self.params["r"], self._rng())
            return list(islice(poles, N_MODELS))

    def drawn(self, count: int, rng: np.random.Generator) -> list[LQOSystem]:
        """Return `count` models that the data allow, or the only one."""
        with one_blas_thread():
            models: Iterator[LQOSystem] = self.fitted.alternatives(self.params["r"], rng)
            pairs = zip(progress(range(count), "Drawing models"), models, strict=False)
            return [model for _, model in pairs]

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(draw_seed(self.params["random_state"]))
