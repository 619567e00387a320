"""The solves of an adaptive run, kept so that none has to be repeated."""

import hashlib
import os
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from lqoid.system import SparseSystem, atomic_write

SOLUTIONS = "solutions"
_MODEL = "lqoid_model"


class Solves:
    """Solutions (n, m) by frequency: in memory and, with a folder, in one file each.

    They carry a fingerprint of the equations, where those are known, so that another model's are
    never mixed in.
    """

    def __init__(self, system: SparseSystem | None, folder: str | os.PathLike[str] | None) -> None:
        self.found: dict[float, np.ndarray] = {}
        self._fingerprint = "" if system is None else _fingerprint(system)
        self._folder = None if folder is None else Path(folder).expanduser()
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not os.access(self._folder, os.W_OK):
                raise PermissionError(f"The checkpoint {str(folder)!r} is not open to writing.")
            for path in sorted(self._folder.glob("solve-*.npz")):
                self._read(path)

    def add(self, omega: float, solution: np.ndarray) -> None:
        """Keep a new solution."""
        self._keep(omega, solution)
        if self._folder is not None:
            with atomic_write(self._folder / f"solve-{omega!r}.npz") as temporary:
                np.savez(temporary, omega=omega, solution=solution, model=self._fingerprint)

    def take_over(self, data: xr.Dataset) -> None:
        """Keep the solutions that `attached_to` gave a dataset."""
        if SOLUTIONS not in data.data_vars:
            raise ValueError(
                f"resume needs the data of an unfinished run, which hold {SOLUTIONS!r}. To be able "
                "to go on from a finished run, give it a checkpoint folder."
            )
        self._check_model(data[SOLUTIONS].attrs.get(_MODEL, ""), "resume")
        values = data[SOLUTIONS].transpose("omega", "unknown", "source").values
        for omega, solution in zip(data["omega"].values.tolist(), values, strict=True):
            if omega not in self.found:
                self.add(omega, solution)

    def attached_to(self, data: xr.Dataset) -> xr.Dataset:
        """Return the samples of these frequencies, with the solutions beside them."""
        values = np.array([self.found[omega] for omega in sorted(self.found)])
        dims = ("omega", "unknown", "source")
        return data.assign({SOLUTIONS: (dims, values, {_MODEL: self._fingerprint})})

    def _keep(self, omega: float, solution: np.ndarray) -> None:
        expected = next(iter(self.found.values()), solution).shape
        if solution.shape != expected:
            raise ValueError(
                f"The solution at {omega:g} rad/s has shape {solution.shape}, but the earlier ones "
                f"have {expected}."
            )
        self.found[omega] = solution

    def _read(self, path: Path) -> None:
        try:
            with open(path, "rb") as stream, np.load(stream) as file:
                omega, solution, model = float(file["omega"]), file["solution"], str(file["model"])
        except (ValueError, KeyError, OSError, EOFError, BadZipFile) as error:
            raise ValueError(
                f"{str(path)!r} is damaged. Delete it, and that one solve will be repeated."
            ) from error
        self._check_model(model, f"The checkpoint {str(self._folder)!r}")
        self._keep(omega, solution)

    def _check_model(self, fingerprint: str, source: str) -> None:
        if fingerprint and self._fingerprint and fingerprint != self._fingerprint:
            raise ValueError(f"{source} holds the solutions of another model.")


def _fingerprint(system: SparseSystem) -> str:
    """Hash the equations. The outputs are no part of them, and may change between runs."""
    digest = hashlib.sha256()
    for matrix in (*system.pencil, system.B):
        for part, dtype in ((matrix.indptr, "<i8"), (matrix.indices, "<i8"), (matrix.data, "<f8")):
            digest.update(part.astype(dtype).tobytes())
    return digest.hexdigest()
