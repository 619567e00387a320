"""A fit to a sum of squares: that of the linear responses z behind it, squared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from lqoid.data import (
    FACTOR_LABELS,
    RECORDED_FACTOR,
    WEIGHTS,
    has_records,
    kernel_names,
    read_labels,
    seconds,
    split_factors,
)
from lqoid.estimator._kernel_fit import KernelFit
from lqoid.estimator._noise_fit import with_noise
from lqoid.estimator._protocol import Account, Norm
from lqoid.estimator._record_fit import RecordsFit
from lqoid.estimator._record_score import score_records
from lqoid.estimator._settings import check_settings
from lqoid.fit import POOR, Doubt, Result, Squaring, feedthrough_rank, squared
from lqoid.samples import Squares
from lqoid.system import LQOSystem

# Squaring doubles a relative error, and the mean that R-squared takes off may double it again.
_SQUARED_ERROR = 4

Linear = TypeVar("Linear", KernelFit, RecordsFit)


@dataclass(frozen=True)
class _SquaredFit(Generic[Linear]):
    """The `linear` fit of the responses, and the `squares` that make y of them.

    Attributes
    ----------
    top : the highest frequency that the data tell of.
    known : keywords for the model of y: its labels, and its D if that was given.
    factor_labels : those of the responses in the dataset's factor, if they have any.
    """

    linear: Linear
    squares: Squares
    top: float
    known: dict[str, Any]
    factor_labels: list[Any] | None
    samples: xr.Dataset

    def for_order(self, r: int | None) -> Any:
        linear = self.linear.for_order(r)
        return self if linear is self.linear else replace(self, linear=linear)

    def describe(self, result: Result) -> Account:
        source, lines, _ = self.linear.describe(result)
        return Account(f"a sum of squares, through {source}", lines)

    def alternatives(self, r: int | None, rng: np.random.Generator) -> Iterator[LQOSystem]:
        models = self.linear.alternatives(r, rng)
        return map(self._squared, models)

    def alternative_poles(self, r: int | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self.linear.alternative_poles(r, rng)

    def _squared(self, z: LQOSystem) -> LQOSystem:
        return squared(z, self.squares, self.top).replace(**self.known)

    def _completed(self, result: Result, y: LQOSystem, z: LQOSystem) -> Result:
        """Label the model of y, and give that of z the scales of the dataset's own factor."""
        gains = self.squares.gains
        C, D, offset = (x[: len(gains)] / gains[:, None] for x in (z.C, z.D, z.offset[:, None]))
        names = {key: value for key, value in self.known.items() if key.startswith("input")}
        names |= {"output_labels": self.factor_labels, "output_units": None}
        factor = z.replace(C=C, M=None, D=D, offset=offset[:, 0], **names)
        return replace(result, system=y.replace(**self.known), factor=factor)


def _split(
    data: xr.Dataset, params: dict[str, Any]
) -> tuple[xr.Dataset, Squares, dict[str, Any], dict[str, Any]]:
    """Return the responses, their squares, the parameters of their fit, and what is known of y."""
    responses, squares = split_factors(data)
    params = {**params, "quadratic": "auto"}  # the weights have settled that
    D = check_settings(params, len(squares.linear), responses.sizes["input"]).feedthrough
    # A known D of y says nothing of that of z, unless it is False.
    is_free = D is None or np.ndim(params["feedthrough"]) > 0 or D.any()
    params = {**params, "feedthrough": "auto" if is_free else False}
    return responses, squares, params, read_labels(data) | ({} if D is None else {"D": D})


class SquaredKernelFit(_SquaredFit[KernelFit]):
    """The `Fitted` of kernels whose `h2` is given as a factor and weights."""

    @classmethod
    def of(cls, data: xr.Dataset, params: dict[str, Any]) -> "SquaredKernelFit":
        responses, squares, params, known = _split(data, params)
        linear = KernelFit.of(responses, params, squares)
        top, names = Squaring(linear.reducer, squares).top, responses.attrs.get(FACTOR_LABELS)
        samples = data[[*kernel_names(data).values(), WEIGHTS]].compute().copy(deep=True)
        return cls(linear, squares, top, known, names, samples)

    @staticmethod
    def score(system: LQOSystem, data: xr.Dataset, norm: Norm) -> float:
        return (RecordsFit if has_records(data) else KernelFit).score(system, data, norm)

    def result(self, r: int | None) -> Result:
        reducer = self.linear.reducer
        result = Squaring(reducer, self.squares).result(r)
        result = self.linear.dead_time.noted_in(result, reducer, self.squares)
        assert result.factor is not None
        return self._completed(result, *map(self.linear.as_given, (result.system, result.factor)))


class SquaredRecordFit(_SquaredFit[RecordsFit]):
    """The `Fitted` of records of a sum of squares, beside those of its responses."""

    @staticmethod
    def score(system: LQOSystem, data: xr.Dataset, norm: Norm) -> float:
        return RecordsFit.score(system, data, norm)

    @staticmethod
    def suits(data: xr.Dataset) -> bool:
        """Tell whether the responses of all the outputs were recorded."""
        return {"u", RECORDED_FACTOR, WEIGHTS} <= set(data) and "h1" not in kernel_names(data)

    @classmethod
    def of(cls, data: xr.Dataset, params: dict[str, Any]) -> "SquaredRecordFit":
        responses, squares, params, known = _split(data, params)
        linear = RecordsFit.of(responses, {**params, "quadratic": False})
        top = float(np.pi / np.diff(seconds(data["time"])).min())
        samples = data if kernel_names(linear.samples) else data.drop_vars(kernel_names(data))
        names = responses.attrs.get(FACTOR_LABELS)
        return cls(linear, squares, top, known, names, samples.compute().copy(deep=True))

    def result(self, r: int | None) -> Result:
        """Square the model of z, with lags for its feedthrough unless it does better without."""
        linear = lagged = self.linear.without_noise(r)
        lags = feedthrough_rank(linear.system, self.squares)
        options = [(linear, self.squares.of_system(linear.system))]
        if lags and (r is None or r > lags):
            if r is not None and linear.system.n_states + lags > r:
                lagged = self.linear.without_noise(r - lags)
            options.append((lagged, squared(lagged.system, self.squares, self.top)))
        scores = [score_records(y.replace(**self.known), self.samples) for _, y in options]
        (result, system), residual = options[np.argmax(scores)], max(1 - max(scores), 0) ** 0.5
        findings = result.findings
        if lags and residual > POOR + _SQUARED_ERROR * result.residual:
            message = (
                f"Poor fit: the responses fit to {result.residual:.1%}, but their squares only to "
                f"{residual:.1%}. Their feedthrough needs {lags} states of its own, and cannot "
                "follow an input that jumps: raise r, or give the records hold='linear'."
            )
            findings = (*findings, Doubt("poor-fit", message))
        dynamics = self.squares.of_system(result.system)
        if dynamics.is_stable:
            result = replace(result, hankel_singular_values=dynamics.hankel_singular_values())
        noise = min(residual, residual * result.noise_level / (result.residual or 1))
        error = self.linear.reducer.error_of(
            system.replace(**self.known), lambda z: self._squared(z.replace(**self.linear.known))
        )
        result = replace(
            result, residual=residual, noise_level=noise, findings=findings, error=error
        )
        return with_noise(self._completed(result, system, result.system), self.samples)
