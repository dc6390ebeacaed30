"""Dofs whose values are given, and which a system therefore leaves out."""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.shell import Map


class Constraints:
    """The constrained dofs of one vector layout. Their rows and columns act as the identity.

    Attributes:
        free: Whether each owned dof is an unknown.
    """

    def __init__(self, fixed: np.ndarray) -> None:
        self.free = ~fixed

    def fill(self, values: np.ndarray, given: np.ndarray | float = 0) -> np.ndarray:
        """A copy of ``values`` whose constrained entries are those of ``given``."""
        return np.where(self.free, values, given)

    def apply(self, action: Map, values: np.ndarray) -> np.ndarray:
        """A linear action on the free entries, and the identity on the others."""
        return self.fill(action(self.fill(values)), values)

    def restrict(self, A: PETSc.Mat, identity: bool = False) -> PETSc.Mat:
        """Zero the constrained rows and columns of ``A`` in place, and return it. Collective."""
        linalg.clear_rows_and_columns(A, ~self.free, float(identity))
        return A
