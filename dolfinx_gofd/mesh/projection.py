"""From the integrals of a function against the test functions back to the function."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.ownership import Owner
from dolfinx_gofd._util.petsc_errors import explain_petsc_errors, reset_after_error
from dolfinx_gofd._util.shell import create_shell
from dolfinx_gofd.mesh.dofs import Constraints, Dofs
from dolfinx_gofd.mesh.extrapolation import BoundaryExtrapolation


class L2Projection(Owner):
    """Finds the finite element function with given moments. Every method is collective.

    Args:
        dofs: Its dofs.
        M: The matrix from its values to its moments, which this object takes over.
        fixed: The boundary dofs that have no moment. Their values are continued from inside.
    """

    def __init__(self, dofs: Dofs, M: PETSc.Mat, fixed: np.ndarray) -> None:
        super().__init__()
        constraints, outer = Constraints(fixed), dofs.on_boundary[: dofs.owned]
        continuation = BoundaryExtrapolation(dofs) if dofs.anywhere(fixed) else None

        def complete(values: np.ndarray) -> np.ndarray:
            if continuation is not None:
                values[fixed] = continuation.apply(values)[fixed[outer]]
            return values

        action = partial(constraints.apply, lambda x: linalg.multiply(M, complete(x)))
        self._complete, self._constraints = complete, constraints
        self._A = self._own(create_shell(dofs.comm, dofs.owned, action, transpose=action))
        self._ksp = self._own(PETSc.KSP().create(dofs.comm))
        P = self._own(self._own(M).copy())
        P.scale(linalg.find_safe_scale(P))
        self._ksp.setOperators(self._A, constraints.restrict(P, identity=True))
        self._ksp.getPC().setType("sor")
        self._ksp.setTolerances(rtol=1e-14, atol=0)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """The function's owned values."""
        with explain_petsc_errors(partial(reset_after_error, self._ksp)):
            b = self._constraints.fill(moments)
            x = linalg.on_vectors(self._A.comm, self._ksp.solve, b, 0 * b)
        if self._ksp.getConvergedReason() <= 0:
            raise ValueError("The mesh is too coarse or distorted for apply. Refine it.")
        return self._complete(x)
