"""Kernel samples, free of the names, order and units that they came in."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from lqoid._support import warn
from lqoid.samples._squares import LinearTable, ProductTable, Squares
from lqoid.samples._table import Table

Domain = Literal["time", "frequency"]


@dataclass(frozen=True)
class Kernel:
    """The samples of `h1` or `h2`.

    `rows` and `columns` are the sorted, non-negative coordinates of the first and the second
    argument; `h1` has the single row 0. `has_nan` tells whether the stored values hold a NaN,
    which symmetry may yet fill.
    """

    order: int
    rows: np.ndarray
    columns: np.ndarray
    values: Table
    derivative: Table | None = None
    std: Table | None = None
    derivative_std: Table | None = None
    has_nan: bool = False
    is_zero: bool = False


@dataclass(frozen=True)
class KernelSamples:
    """All that an estimator may know of a system.

    `nodes`, `weights` and `rtol` are those of `Layout`; `precision` is the round-off of the
    stored values, and `labels` are keywords for `LQOSystem`. With `squares`, the one kernel is
    that of some linear responses, and the system's outputs are those squares of them.
    """

    domain: Domain
    kernels: tuple[Kernel, ...]
    n_outputs: int
    n_inputs: int
    rtol: float
    precision: float
    nodes: dict[str, np.ndarray] = field(default_factory=dict)
    weights: dict[str, np.ndarray] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)
    is_fold: bool = False
    squares: Squares | None = None

    def kernel(self, order: int) -> Kernel | None:
        """Return `h1` or `h2`, if present."""
        return next((kernel for kernel in self.kernels if kernel.order == order), None)

    def multiplied_out(self) -> "KernelSamples":
        """Return the kernels of the squares, as tables that can be read but not fitted."""
        if (squares := self.squares) is None:
            return self
        z = self.kernels[0]
        kernels = [Kernel(1, z.rows, z.columns, LinearTable(z.values, squares))]
        kernels = kernels if squares.linear.any() else []
        kernels.append(Kernel(2, z.columns, z.columns, ProductTable(z.values, squares)))
        return replace(self, kernels=tuple(kernels), n_outputs=len(squares.linear), squares=None)

    def values_alone(self) -> "KernelSamples":
        """Return the samples without derivatives, nor the nodes that may count on them."""
        kernels = tuple(replace(x, derivative=None, derivative_std=None) for x in self.kernels)
        return replace(self, kernels=kernels, nodes={}, weights={})

    def without_zero_kernels(self) -> "KernelSamples":
        """Treat a kernel that is zero as absent; there must be another."""
        kernels = tuple(kernel for kernel in self.kernels if not kernel.is_zero)
        if not kernels:
            names = " and ".join(repr(kernel.values.name) for kernel in self.kernels)
            raise ValueError(f"The samples of {names} are all zero or missing: nothing to fit.")
        for kernel in self.kernels:
            if kernel.is_zero and kernel.has_nan:
                warn(
                    "empty-kernel",
                    f"{kernel.values.name!r} holds only NaN or 0, so the model has no such term.",
                )
        return replace(self, kernels=kernels)

    def for_input_scale(
        self, scale: np.ndarray | None, *output_gains: np.ndarray
    ) -> "KernelSamples":
        """Return the samples for inputs in units of `scale` (m,), and outputs times a gain (p,).

        Of two gains, the second is for `h2`.
        """
        if scale is None:
            return self
        kernels = []
        for kernel in self.kernels:
            gain = scale if kernel.order == 1 else np.outer(scale, scale)
            if output_gains:
                gain = output_gains[1 - kernel.order][:, None, None] * gain
            tables: dict[str, Any] = {
                name: table.times(gain)
                for name in ("values", "derivative", "std", "derivative_std")
                if (table := getattr(kernel, name))
            }
            kernels.append(replace(kernel, **tables))
        return replace(self, kernels=tuple(kernels))

    def signed(self, kernel: Kernel, columns: np.ndarray) -> np.ndarray:
        """Append the negated frequencies where they hold further values: in `h2`."""
        both = self.domain == "frequency" and kernel.order == 2
        return np.concatenate([columns, -columns]) if both else columns
