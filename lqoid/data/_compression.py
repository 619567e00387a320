"""A few combinations of very many responses, with the same sums of squares.

Samples at n points span at most 2 n m real directions, however many unknowns a model has. In an
orthonormal basis of those, a sparse W becomes a small matrix, and is never factored itself.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lqoid.quadbt import svd

# What a sample adds to the basis is round-off below this share of its size.
_NOTHING_NEW = 1e-13


class Compression:
    """Take in responses z (..., n, m), and give a small factor of each ``z' W z``."""

    def __init__(self, forms: Sequence[sparse.spmatrix]) -> None:
        # Unknowns come in any units, so each is measured by its say in the forms.
        says = sum(np.asarray(abs(form).sum(axis=1)).ravel() for form in forms)
        self._used = np.flatnonzero(says)
        if not len(self._used):
            raise ValueError("The weights are all zero, and so is the output.")
        self._scale = np.sqrt(np.asarray(says)[self._used])
        unscale = sparse.diags(1 / self._scale)
        self._forms = [unscale @ x.tocsr()[self._used][:, self._used] @ unscale for x in forms]
        self._basis = np.zeros((0, len(self._used)))
        self._projected = np.zeros((len(forms), 0, 0))
        self._coordinates: list[np.ndarray] = []

    def add(self, z: np.ndarray) -> None:
        """Take in the samples (count, n, m)."""
        count, _, m = z.shape
        vectors = (z[:, self._used].swapaxes(1, 2) * self._scale).reshape(count * m, -1)
        is_complex = np.iscomplexobj(z)
        parts = np.vstack([vectors.real, vectors.imag]) if is_complex else vectors
        sizes = np.tile(np.linalg.norm(vectors, axis=1), 1 + is_complex)
        self._extend(parts[sizes > 0] / sizes[sizes > 0, None])
        found = parts @ self._basis.T
        found = found[: count * m] + 1j * found[count * m :] if is_complex else found
        self._coordinates.append(found.reshape(count, m, len(self._basis)).swapaxes(1, 2))

    def _extend(self, parts: np.ndarray) -> None:
        old = self._basis
        if not len(parts) or len(old) == old.shape[1]:
            return
        new, values, _ = svd((parts - parts @ old.T @ old).T)
        new = new[:, values > _NOTHING_NEW].T[: old.shape[1] - len(old)]
        if not len(new):
            return
        # Scaling up a small remainder has scaled up its rounding error too.
        for _ in range(2 * bool(len(old))):
            new = np.linalg.qr((new - new @ old.T @ old).T)[0].T
        self._basis = np.vstack([old, new])
        border = np.array([self._basis @ (form @ new.T) for form in self._forms])
        self._projected = np.pad(self._projected, [(0, 0), (0, len(new)), (0, len(new))])
        self._projected[:, :, len(old) :] = border
        self._projected[:, len(old) :] = border.swapaxes(1, 2)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor (count, k, m), and signs (1, k) or, for several outputs, (p, k, k)."""
        k = len(self._basis)
        z = np.concatenate(
            [np.pad(x, [(0, 0), (0, k - x.shape[1]), (0, 0)]) for x in self._coordinates]
        )
        forms = (self._projected + self._projected.swapaxes(1, 2)) / 2
        # The scaled forms have a norm of 1 at most, so that is what round-off goes by.
        floor, spectra = k * np.finfo(float).eps, []
        for values, vectors in map(np.linalg.eigh, forms):
            spectra.append((values[np.abs(values) > floor], vectors[:, np.abs(values) > floor]))
        if not any(len(values) for values, _ in spectra):
            raise ValueError("The responses that the weights see are all zero: nothing to fit.")
        if len(forms) > 1:
            axes = _principal_axes(z)
            roots = [(axes.T @ vectors, values) for values, vectors in spectra]
            return axes.T @ z, np.array([(x * values) @ x.T for x, values in roots])
        values, vectors = spectra[0]
        z = (vectors * np.sqrt(np.abs(values))).T @ z
        # Strong combinations first, as far as the signs allow.
        groups = {sign: z[:, sign * values > 0] for sign in (1, -1) if (sign * values > 0).any()}
        groups = {sign: _principal_axes(x).T @ x for sign, x in groups.items()}
        signs = np.concatenate([np.full(x.shape[1], float(sign)) for sign, x in groups.items()])
        return np.concatenate(list(groups.values()), axis=1), signs[None]


def _principal_axes(z: np.ndarray) -> np.ndarray:
    lines = z.swapaxes(0, 1).reshape(z.shape[1], -1)
    return svd(np.hstack([lines.real, lines.imag]))[0]
