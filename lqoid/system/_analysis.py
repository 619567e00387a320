"""What a continuous model tells without a simulation: poles, kernels, norms and means."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lqoid.system import _checks, _means
from lqoid.system._description import Description
from lqoid.system._gramians import Gramians
from lqoid.system._responses import StateResponse
from lqoid.system._spectrum import are_stable, is_semidefinite, scale_states


class Analysis(Description):
    """The methods of `LQOSystem` that give numbers, and not another model."""

    delay: np.ndarray

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, complex, of shape (n,), from the smallest modulus up."""
        return self._poles.copy()

    @property
    def is_stable(self) -> bool:
        """Whether every pole lies left of the imaginary axis, by more than rounding."""
        return are_stable(self._poles)

    def h1(self, t: ArrayLike, derivative: bool = False) -> np.ndarray:
        """Return the linear kernel ``C expm(A t) B``, or its derivative, as (nt, p, m).

        With a delay it is zero at first, and this from then on. The impulse of D is left out.
        """
        C = self.C @ self.A if derivative else self.C
        return C @ self._response.impulse(_checks.points(t, "t"))

    def h2(self, t1: ArrayLike, t2: ArrayLike, derivative: bool = False) -> np.ndarray:
        """Return the quadratic kernel on a grid, or its derivative in `t2`, as (n1, n2, p, m, m).

        Entry ``[a, b, k, i, j]`` is ``x_i(t1[a])' M[k] x_j(t2[b])``, where ``x_i`` is the
        response of the states to an impulse at input i, its delay included.
        """
        left = self._response.impulse(_checks.points(t1, "t1"))
        right = self._response.impulse(_checks.points(t2, "t2"))
        return _quadratic_form(left, self.M @ self.A if derivative else self.M, right)

    def H1(self, s: ArrayLike, derivative: bool = False) -> np.ndarray:
        """Return ``C inv(s I - A) B + D``, or its derivative, at complex `s`, as (ns, p, m).

        The column of an input with a delay has the factor ``exp(-s delay)``.
        """
        s = _checks.points(s, "s", complex)
        values = self.C @ self._response.resolvent(s, derivative)
        return values + self._response.feedthrough(self.D, s, derivative)

    def H2(self, s1: ArrayLike, s2: ArrayLike, derivative: bool = False) -> np.ndarray:
        """Return the Laplace transform of `h2`, or its derivative in `s2`, as (n1, n2, p, m, m).

        Entry ``[a, b, k, i, j]`` is ``X_i(s1[a])' M[k] X_j(s2[b])``, with no conjugation, where
        ``X_i(s)`` is column i of ``inv(s I - A) B``, times ``exp(-s delay[i])``.
        """
        left = self._response.resolvent(_checks.points(s1, "s1", complex))
        right = self._response.resolvent(_checks.points(s2, "s2", complex), derivative)
        return _quadratic_form(left, self.M, right)

    def controllability_gramian(self) -> np.ndarray:
        """Return the P (n, n) of a stable system: ``A P + P A' + B B' = 0``."""
        factor = self._gramians.controllability_factor()
        return factor @ factor.T

    def observability_gramian(self) -> np.ndarray:
        """Return the Q (n, n) of a stable system: ``A' Q + Q A + C' C + sum_k M_k P M_k = 0``."""
        factor = self._gramians.observability_factor()
        return factor @ factor.T

    def hankel_singular_values(self) -> np.ndarray:
        """Return the n square roots of the eigenvalues of ``P Q``, largest first."""
        return self._gramians.hankel_singular_values()

    def h2_norm(self) -> float:
        """Return the H2 norm, the square root of ``tr(C P C') + sum_k tr(M_k P M_k P)``.

        It measures the kernels `h1` and `h2`, and so leaves out D and the offset. It is infinite
        for an unstable system. ``(system - model).h2_norm()`` is the H2 error of a model.
        A delay only shifts the kernels, and changes neither this norm nor the Gramians.
        """
        return self._gramians.h2_norm() if self.is_stable else float("inf")

    def mean_under_sine(self, omega: ArrayLike, amplitude: ArrayLike = 1.0) -> np.ndarray:
        """Return the mean output in the steady state under a sine, at each frequency.

        Where the output is a mean square, the square root of this is the RMS curve.

        Parameters
        ----------
        omega : array_like of shape (nf,)
            Frequencies in rad/s.
        amplitude : complex or array_like of shape (m,), default=1.0
            The input is ``Re(amplitude exp(i omega t))``. A number drives all the inputs alike.

        Returns
        -------
        ndarray of shape (nf,) for one output, else (nf, p)

        Examples
        --------
        >>> from lqoid import LQOSystem
        >>> LQOSystem([[-1.0]], [1.0], M=[[1.0]]).mean_under_sine([1.0, 3.0]).round(6).tolist()
        [0.25, 0.05]
        """
        self._require_steady_state()
        u = _checks.for_each_input(amplitude, "amplitude", self.n_inputs, complex)
        y = self._with_offset(_means.sine_means(self._response, self.M, omega, u))
        return y[:, 0] if self.n_outputs == 1 else y

    def mean_under_noise(
        self, density: ArrayLike, omega: ArrayLike | None = None
    ) -> float | np.ndarray:
        """Return the mean output under a stationary random input of zero mean.

        Parameters
        ----------
        density : array_like
            The input's one-sided power spectral density per hertz, as `scipy.signal.welch` gives
            it: a number, or (nf,) for each of several independent inputs alike, (nf, m) for one
            each, or (nf, m, m) with the cross-spectra ``scipy.signal.csd(u[i], u[j])`` at
            ``[:, i, j]``. Without `omega`, there is no axis nf.
        omega : array_like of shape (nf,), optional
            Increasing frequencies in rad/s. The density is linear between them, and zero outside.
            None is white noise, which also excites whatever the model has beyond its band.

        Returns
        -------
        float for one output, else ndarray of shape (p,)

        Examples
        --------
        >>> from lqoid import LQOSystem
        >>> system = LQOSystem([[-1.0]], [1.0], M=[[1.0]])
        >>> round(system.mean_under_noise(4.0), 9), round(system.mean_under_noise(4.0, [0, 1]), 9)
        (1.0, 0.5)
        """
        self._require_steady_state()
        if omega is None:
            mixing = _means.white_inputs(_means.density_matrices(density, self.n_inputs, None))
            P = _means.white_covariance(self.A, self.B, self.delay, mixing)
        else:
            omega = _means.frequency_grid(omega)
            S = _means.density_matrices(density, self.n_inputs, len(omega))
            P = _means.covariance(self._response, self._poles, self.delay, omega, S)
        y = self._with_offset(np.sum(self.M * P, axis=(1, 2))[None])[0]
        return float(y[0]) if self.n_outputs == 1 else y

    def _require_steady_state(self) -> None:
        if not self.is_stable:
            pole = self._poles[self._poles.real.argmax()]
            raise ValueError(f"The system has no steady state, for it has a pole at {pole:.6g}.")

    def _with_offset(self, quadratic: np.ndarray) -> np.ndarray:
        """Complete means (n, p) of the quadratic term; the linear terms have none."""
        for k in np.flatnonzero((quadratic < 0).any(axis=0)):
            if is_semidefinite(self.M[k]):
                quadratic[:, k] = np.maximum(quadratic[:, k], 0)
        return quadratic + self.offset

    @cached_property
    def _poles(self) -> np.ndarray:
        # Eigenvalues are most accurate in the scaling that gives A the smallest norm.
        poles = np.linalg.eigvals(scale_states(self.A, self.B, max_growth=1)[0]).astype(complex)
        return poles[np.lexsort((poles.imag, np.abs(poles)))]

    @cached_property
    def _response(self) -> StateResponse:
        return StateResponse(self.A, self.B, self.delay)

    @cached_property
    def _gramians(self) -> Gramians:
        return Gramians(self.A, self.B, self.C, self.M)


def _quadratic_form(left: np.ndarray, M: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Combine states (n1, n, m) and (n2, n, m) with M (p, n, n) into (n1, n2, p, m, m)."""
    (n1, n, m), n2, p = left.shape, len(right), len(M)
    rows = left.transpose(0, 2, 1).reshape(-1, n) @ M
    table = rows.reshape(-1, n) @ right.transpose(0, 2, 1).reshape(-1, n).T
    return table.reshape(p, n1, m, n2, m).transpose(1, 3, 0, 2, 4)
