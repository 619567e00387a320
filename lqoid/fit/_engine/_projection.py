"""Variable projection: for given sections, the rest of a model is a linear regression.

An objective solves its regressions at every trial, and describes each by a `Regression`. All that
the descent and the choice of the order need follows from that: the Gauss-Newton matrix with
Kaufman's Jacobian, Wald statistics of the sections, and score statistics of further ones.

The states are mixtures of two scalar functions a section. So the samples are passed over once, for
the Gram matrix of those functions, and channels that share their weights share that work.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from lqoid.fit._engine._sections import Sections

# The normal equations get the first of these relative ridges with which they can be factored.
_RIDGES = (1e-14, 1e-11, 1e-8, 1e-4, 1.0)
# Less than this share of a function outside the span of the states is round-off.
_SPANNED = 1e-9


class Basis(Protocol):
    """How one kind of data sees a section."""

    def functions(self, sections: Sections, slopes: bool = False) -> np.ndarray:
        """Return the 2, or with `slopes` 4, functions of `Sections.tangents`, (k, 2 or 4, rows)."""


@dataclass(frozen=True)
class Weights:
    """The inverse variances of the rows, for g groups of outputs and m inputs.

    Attributes
    ----------
    profiles : ndarray of shape (g, m or 1, rows)
    levels : ndarray of shape (m,), a further factor for each input.
    constant : None, or the function (rows,) that each channel has for free: its feedthrough.
    """

    profiles: np.ndarray
    levels: np.ndarray
    constant: np.ndarray | None = None

    @cached_property
    def full(self) -> np.ndarray:
        """The weights (g, 1, m, rows), which broadcast over the outputs of a group."""
        return (self.profiles * self.levels[:, None])[:, None]

    @cached_property
    def along_constant(self) -> np.ndarray:
        """The rows whose product with a function is its part along the normalised constant."""
        weighted = self.profiles * self.constant
        return weighted / np.sqrt(weighted @ self.constant)[..., None]

    @cached_property
    def averaging(self) -> np.ndarray:
        """The rows whose product with a function is the multiple of the constant that fits it."""
        return self.along_constant / (self.along_constant @ self.constant)[..., None]

    def gram(self, functions: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the inner products (g, m, a, b) of rows of functions, beyond the constant."""
        if others is None:
            weighted = functions * np.sqrt(self.profiles)[:, :, None]
            gram, others = weighted @ weighted.swapaxes(2, 3), functions
        else:
            gram = functions @ (others * self.profiles[:, :, None]).swapaxes(2, 3)
        if self.constant is not None:
            left, right = (self.along_constant @ x.T for x in (functions, others))
            gram -= left[..., None] * right[:, :, None]
        return gram * self.levels[:, None, None]


def mixed(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Mix each section's rows of `matrix` (..., k f, n) by `blocks` (m, k, c, f): (..., c k, n)."""
    m, k, c, f = blocks.shape
    product = np.empty((*matrix.shape[:-3], m, c, k, matrix.shape[-1]))
    np.matmul(blocks, matrix.reshape(*matrix.shape[:-2], k, f, -1), out=product.swapaxes(-3, -2))
    return product.reshape(*product.shape[:-3], c * k, -1)


def _congruent(blocks: np.ndarray, gram: np.ndarray) -> np.ndarray:
    return mixed(blocks, np.ascontiguousarray(mixed(blocks, gram).swapaxes(2, 3)))


def normal_matrix(sections: Sections, functions: np.ndarray, weights: Weights) -> np.ndarray:
    """Return the Gram matrices (g, 2k, 2k) of the states, summed over the inputs."""
    gram = weights.gram(functions.reshape(2 * len(sections), -1))
    return _congruent(sections.states, gram).sum(axis=1)


def whitener(normal: np.ndarray) -> np.ndarray:
    """Return W with ``W' W = inv(normal)``, for each group; an idle state stands apart."""
    result = np.empty_like(normal)
    for out, matrix in zip(result, normal, strict=True):
        diagonal = matrix.diagonal()
        for ridge in _RIDGES:
            raised = matrix + np.diag(np.where(diagonal > 0, ridge * diagonal, 1 - diagonal))
            factor, failed = lapack.dpotrf(raised, lower=True, overwrite_a=True)
            if not failed:
                break
        out[:] = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return result


@dataclass(frozen=True)
class Regression:
    """The best coefficients of the states, for g groups of q outputs.

    Attributes
    ----------
    functions : ndarray of shape (k, 2, rows), those of the `basis`.
    whitener : ndarray of shape (g, 2k, 2k), that of the normal matrix.
    coefficients : ndarray of shape (g, q, 2k)
    residual : ndarray of shape (g, q, m, rows), times the weights.
    """

    sections: Sections
    basis: Basis
    weights: Weights
    functions: np.ndarray
    whitener: np.ndarray
    coefficients: np.ndarray
    residual: np.ndarray

    @cached_property
    def products(self) -> np.ndarray:
        """The products of the coefficients, summed over the outputs, (g, 2k, 2k)."""
        return self.coefficients.swapaxes(1, 2) @ self.coefficients

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return J'J and J'r in the sections' parameters, with the coefficients eliminated."""
        g, q, m, _ = self.residual.shape
        k, tangents = len(self.sections), self.sections.tangents
        functions = self.basis.functions(self.sections, slopes=True).reshape(4 * k, -1)
        scores = self._scores(functions).reshape(g * q, m, k, 4).transpose(2, 0, 1, 3)
        scores = self.coefficients.reshape(-1, 2, k).T @ scores.reshape(k, g * q, -1)
        gradient = np.einsum("jkpaf,kajf->jpk", tangents[:, :, 1:], scores.reshape(k, 2, m, 4))

        gram = _congruent(tangents.reshape(m, k, -1, 4), self.weights.gram(functions))
        cross = _by_parameter(gram[:, :, 2 * k :, : 2 * k].reshape(g, m, -1, 2, k, 2 * k), 1)
        own = gram[:, :, 2 * k :, 2 * k :].reshape(g, m, -1, 2, k, tangents.shape[2] - 1, 2, k)
        products = self.products.reshape(g, 2, k, 2, k)
        own = np.einsum("gjpakqbl,gakbl->jpkql", own, products)
        size = cross.shape[1]
        hessian = np.zeros((size, k, size, k))
        for j, part in enumerate(own):
            places = np.array([0, 1, 2 + 2 * j, 3 + 2 * j][: len(part)])
            hessian[places[:, None], :, places] += part.swapaxes(1, 2)
        # What the states already span of each derivative is taken off.
        spanned = np.moveaxis(cross, 2, 0).reshape(2, g, size * k, -1) @ self.whitener.swapaxes(
            1, 2
        )
        for a, b in ((0, 0), (1, 1), (0, 1)):
            part = (spanned[a] @ spanned[b].swapaxes(1, 2)).reshape(g, size, k, size, k)
            part = np.einsum("gpkql,gkl->pkql", part, products[:, a, :, b])
            hessian -= part if a == b else part + part.transpose(2, 3, 0, 1)
        return hessian.reshape(size * k, -1), _by_parameter(gradient, 0).ravel()

    def promise(self, candidates: Sections) -> np.ndarray:
        """Return Hermitian forms (k, m, m): at a modal row of B, about a candidate's gain."""
        g, q, m, _ = self.residual.shape
        functions = self.basis.functions(candidates)
        functions[~candidates.is_pair, 1] = 0
        functions = functions.reshape(2 * len(candidates), -1)
        cross = self.weights.gram(self.functions.reshape(2 * len(self.sections), -1), functions)
        spanned = self.whitener[:, None] @ mixed(self.sections.states, cross)
        whole = self.weights.full[:, 0] @ (functions * functions).T
        left = whole - np.sum(spanned * spanned, axis=2)
        if self.weights.constant is not None:
            left -= self.weights.levels[:, None] * (self.weights.along_constant @ functions.T) ** 2
        left = np.maximum(left, _SPANNED * whole).reshape(g, m, -1, 2).sum(axis=3)
        left = left.mean(axis=1) / (1 + candidates.is_pair) + np.finfo(float).tiny
        scores = self._scores(functions).view(complex) / np.sqrt(left)[:, None, None]
        scores = scores.reshape(g * q, m, -1).T
        return scores @ scores.conj().swapaxes(1, 2)

    def fitted_variances(self) -> np.ndarray:
        """Return the variance that the noise gives the fitted value of each row, (g, m, rows)."""
        weights = self.weights
        states = mixed(self.sections.states, self.functions.reshape(2 * len(self.sections), -1))
        own = 0.0
        if weights.constant is not None:
            states = states - states @ weights.averaging[..., None] * weights.constant
            own = weights.constant / (weights.full[:, 0] @ weights.constant)[..., None]
        white = self.whitener[:, None] @ states
        return np.einsum("gjnr,gjnr->gjr", white, white) + own

    def leverages(self) -> np.ndarray:
        """Return the diagonal of the hat matrix, (g, m, rows): the noise that a fit absorbs."""
        return self.fitted_variances() * self.weights.full[:, 0]

    def left_out(self) -> np.ndarray:
        """Return what each row's weighted squared error would rise by if it had not been fitted.

        The result has the shape (g, m, rows). With it, the cost is Allen's PRESS statistic.
        """
        squares = np.einsum("gqjr,gqjr->gjr", self.residual, self.residual)
        free = np.maximum(1 - self.leverages(), _SPANNED**0.5)
        return squares / (self.weights.full[:, 0] + np.finfo(float).tiny) * (free**-2 - 1)

    def _scores(self, functions: np.ndarray) -> np.ndarray:
        product = self.residual.reshape(-1, functions.shape[1]) @ functions.T
        return product.reshape(*self.residual.shape[:3], -1)


def _by_parameter(array: np.ndarray, axis: int) -> np.ndarray:
    """Merge the axes of the inputs and of their parameters, of which all share the first two."""
    shared, own = np.split(array, [2], axis + 1)
    shape = (*array.shape[:axis], own.shape[axis] * own.shape[axis + 1], *array.shape[axis + 2 :])
    return np.concatenate([shared.sum(axis), own.reshape(shape)], axis)
