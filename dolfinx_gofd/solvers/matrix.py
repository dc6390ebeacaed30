"""The matrix of a system: a shell term and a sparse one, with one set of constrained dofs."""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.ownership import Owner
from dolfinx_gofd.support.shell import create_shell


class Terms(Owner):
    """The context of the shell matrix coefficient · (-Δ)^s + local.

    It stands apart from the system, which holds the matrix, so that they form no cycle.

    Attributes:
        local: The sparse term without constraints, or None.
        constrained: The same with zeros in the constrained rows and columns.
    """

    def __init__(self, scheme: Scheme, constraints: Constraints) -> None:
        super().__init__()
        self._scheme, self._constraints = scheme, constraints
        self.coefficient: complex = 1.0
        self.local: PETSc.Mat | None = None
        self.constrained: PETSc.Mat | None = None

    def create_matrix(self) -> PETSc.Mat:
        """A shell matrix that follows these terms."""
        comm, rows = self._scheme.comm, len(self._constraints.free)
        return create_shell(comm, rows, self._mult, self._diagonal, self._mult_transpose)

    def set(self, coefficient: complex, local: PETSc.Mat | None) -> None:
        """Take new terms, and ownership of ``local``."""
        self.coefficient = coefficient
        if local is not None and local is not self.local:
            self.local = self._own(local, replacing=self.local)
            constrained = self._constraints.restrict(local.copy())
            self.constrained = self._own(constrained, replacing=self.constrained)

    def _fractional(self, values: np.ndarray) -> np.ndarray:
        return self.coefficient * self._scheme.product(values)

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._constraints.apply(self._fractional, x, y)
        if self.constrained is not None:
            self.constrained.multAdd(x, y, y)

    def _mult_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._constraints.apply(self._fractional, x, y)
        if self.constrained is not None:
            self.constrained.multTransposeAdd(x, y, y)

    def _diagonal(self) -> np.ndarray:
        local = 0 if self.constrained is None else linalg.diagonal_of(self.constrained)
        return self._constraints.fill(self.coefficient * self._scheme.diagonal + local, 1)
