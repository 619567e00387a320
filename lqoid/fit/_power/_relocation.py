"""Vector fitting's relocation of the poles, for a power, which is rational in ``omega ** 2``.

Bode's phase is wrong where the power is steep at an end of the band, and so are the poles that
QuadBT finds in it. A relocation needs no phase, and takes steps that a descent could not.
"""

import numpy as np
from scipy import linalg

from lqoid.fit._engine import Sections
from lqoid.fit._power._objective import Lines


def relocated(sections: Sections, lines: Lines, values: np.ndarray, roots: np.ndarray) -> Sections:
    """Fit ``numerator = values * denominator`` on these poles, and return the denominator's zeros.

    `values` and the `roots` of their weights have the shape (p, lines).
    """
    states = lines.states(sections).real[:, : len(lines.points)]
    basis = np.vstack([np.ones(states.shape[1]), states]).T
    q, scale = basis.shape[1], np.linalg.norm(basis, axis=0)
    weighted = (basis * (w / scale[:, None]).T for w in roots)
    both = (np.hstack([x, y[:, None] * x]) for x, y in zip(weighted, values, strict=True))
    rows = np.vstack([np.asarray(np.linalg.qr(x, "r"))[q:, q:] for x in both])
    # One more row fixes the denominator's mean over the lines, as in relaxed vector fitting.
    rows = np.vstack([rows, np.linalg.norm(rows) * basis.sum(axis=0) / scale / scale[0]])
    target = np.arange(len(rows)) == len(rows) - 1
    c = linalg.lstsq(rows, 1.0 * target, lapack_driver="gelsy")[0] / scale

    # On the imaginary axis, Re c inv(s - A) B = c A inv(s^2 - A^2) B.
    A, B = sections.matrices()
    squares = np.linalg.eigvals(A @ A - np.outer(B, c[1:] @ A) / c[0]) + 0j
    on_axis = (squares.imag == 0) & (squares.real < 0)
    poles, crossings = -np.sqrt(squares[~on_axis]), np.sort(np.sqrt(-squares.real[on_axis]))
    # No denominator may cross zero. Two crossings become a mode, and one left over a real pole.
    low, high = crossings[: len(crossings) // 2 * 2].reshape(-1, 2).T
    modes = (low - high) / 2 + 1j * (low + high) / 2
    poles = np.concatenate([poles[poles.imag >= 0], modes, -crossings[2 * len(modes) :]])
    return lines.confined(Sections.of_modes(poles, np.ones((len(poles), 1), complex)).joined())
