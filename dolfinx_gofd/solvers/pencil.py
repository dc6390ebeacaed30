"""The pencil of an eigenvalue problem, without its constrained rows."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.ownership import Owner
from dolfinx_gofd.support.shell import create_shell

if TYPE_CHECKING:
    from slepc4py import SLEPc


class Pencil(Owner):
    """The pencil without the fixed rows, scaled so that tolerances do not depend on units."""

    def __init__(self, system: System, mass: PETSc.Mat, scheme: Scheme) -> None:
        super().__init__()
        free = system.constraints.free
        self._comm, self._free = scheme.comm, free
        self._scale = linalg.diagonal_of(mass).real[free] ** -0.5
        self._unit = (scheme.grid.spacing * max(scheme.grid.shape)) ** (-2 * scheme.kernel.s)
        rows = scheme.dofs.numbers[: len(free)][free].astype(PETSc.IntType)
        with_rows = PETSc.IS().createGeneral(rows, comm=scheme.comm)
        self.B = self._own(mass.createSubMatrix(with_rows, with_rows))
        with_rows.destroy()
        linalg.scale_matrix(self.B, self._scale, self._scale)

        work = tuple(map(self._own, mass.createVecs()))
        root = self._scale / np.sqrt(self._unit)
        self.A = self._own(
            create_shell(scheme.comm, len(rows), _Wrapped(system.A.mult, free, root, work))
        )
        self.preconditioner = _Wrapped(system.krylov.ksp.getPC().apply, free, 1 / root, work)

    def eigenpairs(self, eps: "SLEPc.EPS", count: int) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and vectors as rows in V's layout with their largest entry positive."""
        values, vectors = np.empty(count), np.zeros((count, len(self._free)), PETSc.ScalarType)
        x = self.B.createVecRight()
        for i, vector in enumerate(vectors):
            values[i] = self._unit * eps.getEigenpair(i, x).real
            vector[self._free] = self._scale * x.array_r
            own = vector[np.abs(vector).argmax()] if len(vector) else 0
            vector /= max(self._comm.allgather(own), key=abs)
        x.destroy()
        return values, vectors


class _Wrapped:
    """An action on V's layout, seen from scaled free unknowns."""

    def __init__(
        self, action: Callable, free: np.ndarray, scale: np.ndarray, work: tuple[PETSc.Vec, ...]
    ) -> None:
        self._action, self._rows, self._scale, self._work = (
            action,
            np.flatnonzero(free),
            scale,
            work,
        )

    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work[0].array[self._rows] = self._scale * x.array_r
        self._action(*self._work)
        y.array[:] = self._scale * self._work[1].array_r[self._rows]
