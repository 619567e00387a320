"""Error bars: a model's distance from the other models that its data allow.

Those have all the states that the data support, and differ as the noise lets them. So the root mean
square of any quantity's distance from them covers both the noise and the truncation.
"""

import warnings
from collections.abc import Callable
from itertools import cycle, islice
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, optimize
from sklearn.utils.validation import check_is_fitted

from lqoid._support import LQOWarning, one_blas_thread, showing_progress
from lqoid.data import predict_signal, unit_size
from lqoid.estimator._retained import Retained
from lqoid.estimator._settings import draw_seed
from lqoid.system import LQOSystem


class UncertaintyMixin:
    """The methods of `QuadBTEstimator` that say how far to trust its model."""

    rom_: LQOSystem
    factor_: LQOSystem | None
    r_: int
    verbose: int
    _retained: Retained | None
    _has_phase: bool

    def sample_models(self, n_models: int = 20, random_state: Any = None) -> list[LQOSystem]:
        """Draw models that the data allow just as well.

        They have all the states that the data support, which may be more than `r_`. The root mean
        square of a quantity's distance from its value for `rom_` is its standard deviation.

        Parameters
        ----------
        n_models : int, default 20
        random_state : int, RandomState, Generator or None, default None

        Returns
        -------
        list of LQOSystem
            For clean data, all are the same.

        Examples
        --------
        >>> import numpy as np, lqoid
        >>> data = lqoid.sample_frequency(lqoid.LQOSystem(-2, 1, 2), np.logspace(-1, 1, 50))
        >>> noisy = lqoid.datasets.add_noise(data, 0.01, random_state=0)
        >>> model = lqoid.QuadBTEstimator().fit(noisy)
        >>> norms = [other.h2_norm() for other in model.sample_models(10, random_state=0)]
        >>> bool(0 < np.std(norms) < 0.01)
        True
        """
        if not isinstance(n_models, Integral) or n_models < 1:
            raise ValueError(f"n_models must be an integer of at least 1, got {n_models!r}.")
        with showing_progress(self.verbose):
            models = self._evidence().drawn(
                n_models, np.random.default_rng(draw_seed(random_state))
            )
        return list(islice(cycle(models), n_models))

    def modes(self, units: str = "rad/s") -> xr.Dataset:
        """Return the natural frequency, damping ratio and Q of each mode, and its shape.

        A mode is a pair of poles, or a real pole, whose damping is 1. The deviations cover the
        noise, and how far the truncation to order `r_` has moved the mode. Where there is a
        `factor_`, the modes and the outputs are its own.

        Parameters
        ----------
        units : str, default "rad/s"
            The unit of frequency, such as "Hz".

        Returns
        -------
        xarray.Dataset
            `frequency`, `damping` and `Q`, each with its `_std`, along `mode`, by rising frequency.
            `shape` is the mode's complex amplitude at each `output`, with the largest set to 1. Of
            a power, or a model without a linear term, only its modulus is known.

        Examples
        --------
        >>> import numpy as np, lqoid
        >>> system = lqoid.LQOSystem([[0, 1], [-4, -0.4]], [0, 1], [1, 0])
        >>> data = lqoid.sample_frequency(system, np.logspace(-1, 1, 50))
        >>> modes = lqoid.QuadBTEstimator().fit(data).modes()
        >>> modes["frequency"].values.round(6), modes["damping"].values.round(6)
        (array([2.]), array([0.1]))
        """
        check_is_fitted(self)
        scale = unit_size(xr.DataArray(1.0, name="frequency", attrs={"units": units}), "frequency")
        system, drawn = self.factor_ or self.rom_, self._evidence().poles
        poles, shapes = _modes_of(system)
        values = _described(poles, scale)
        others = [_described(_matched(poles, x[x.imag >= 0]), scale) for x in drawn]
        deviations = np.sqrt(np.mean((np.array(others) - values) ** 2, axis=0))
        quality = 1 / (2 * np.where(values[1] == 0, np.nan, values[1]))
        variables: dict[str, Any] = {}
        for name, unit, value, std in (
            ("frequency", units, values[0], deviations[0]),
            ("damping", "1", values[1], deviations[1]),
            ("Q", "1", quality, 2 * quality**2 * deviations[1]),
        ):
            variables[name] = ("mode", value, {"units": unit})
            variables[f"{name}_std"] = ("mode", std, {"units": unit})
        shapes = shapes if self._has_phase else np.abs(shapes)
        modes = xr.Dataset(variables, {"mode": np.arange(len(poles))})
        if system.n_outputs == 1:
            return modes.assign(shape=("mode", shapes[:, 0]))
        labels = {"output": list(system.output_labels)} if system.output_labels else {}
        return modes.assign(shape=(("mode", "output"), shapes)).assign_coords(labels)

    def _prediction_std(self, y: Any, u: Any, t: Any, x0: Any, hold: str | None) -> Any:
        """Return the standard deviation of the prediction `y`, in its form."""

        def simulate(system: LQOSystem) -> np.ndarray:
            is_state = not (x0 is None or isinstance(x0, str) or system is self.rom_)
            start = _same_state(self.rom_, x0, system) if is_state else x0
            return np.asarray(predict_signal(system, u, t, x0=start, hold=hold))

        self._alternatives()
        with warnings.catch_warnings():  # the prediction itself has said all that there is to say
            warnings.simplefilter("ignore", LQOWarning)
            std = self._deviation(simulate)
        return y.copy(data=std) if isinstance(y, xr.DataArray) else std

    def _deviation(self, quantity: Callable[[LQOSystem], np.ndarray]) -> np.ndarray:
        """Return the standard deviation of what `quantity` gives for the model."""
        others = self._alternatives()
        with one_blas_thread():
            ours = quantity(self.rom_)
            return np.sqrt(sum(np.abs(quantity(x) - ours) ** 2 for x in others) / len(others))

    def _alternatives(self) -> list[LQOSystem]:
        with showing_progress(self.verbose):
            return self._evidence().models

    def _evidence(self) -> Retained:
        check_is_fitted(self)
        if self._retained is None:
            raise ValueError(
                "This estimator was pickled by another release of lqoid. It predicts and scores, "
                "but its uncertainty needs a new fit."
            )
        return self._retained


def _modes_of(system: LQOSystem) -> tuple[np.ndarray, np.ndarray]:
    """Return the poles on and above the real axis, by rising modulus, and their shapes (k, p)."""
    poles, vectors = np.linalg.eig(system.A)
    kept = np.flatnonzero(poles.imag >= 0)
    kept = kept[np.argsort(np.abs(poles[kept]))]
    poles, vectors = poles[kept] + 0j, vectors[:, kept] + 0j
    if system.C.any():
        shapes = system.C @ vectors
    else:
        shapes = np.sqrt(np.abs(np.sum(vectors.conj() * (system.M @ vectors), axis=1)))
    largest = shapes[np.abs(shapes).argmax(axis=0), np.arange(len(poles))]
    return poles, (shapes / np.where(largest, largest, 1)).T


def _described(poles: np.ndarray, scale: float) -> np.ndarray:
    """Return the natural frequencies and the damping ratios."""
    sizes = np.abs(poles)
    return np.array([sizes / scale, -poles.real / np.where(sizes, sizes, 1)])


def _matched(poles: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Give each pole a partner of its own among the others; the nearest, once they run out."""
    distances = np.abs(poles[:, None] - others) / (np.abs(poles[:, None]) + np.abs(others) + 1e-300)
    partners = distances.argmin(axis=1)
    rows, columns = optimize.linear_sum_assignment(np.sqrt(distances))
    partners[rows] = columns
    return others[partners]


def _same_state(ours: LQOSystem, x0: Any, other: LQOSystem) -> np.ndarray:
    """Return the state to which the least input that takes our model to `x0` takes the other."""
    cross = linalg.solve_sylvester(other.A, ours.A.T, -other.B @ ours.B.T)
    own = linalg.solve_sylvester(ours.A, ours.A.T, -ours.B @ ours.B.T)
    sizes = np.sqrt(np.abs(own.diagonal())) + 1e-300
    state = np.zeros(ours.n_states) + np.ravel(x0)
    return cross @ (linalg.lstsq(own / sizes / sizes[:, None], state / sizes)[0] / sizes)
