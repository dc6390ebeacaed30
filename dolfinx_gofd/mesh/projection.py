"""The L2 projection: the finite element function that has given integrals against a basis."""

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
    """Solves with a mass matrix. Every method is collective.

    Args:
        dofs: The dofs of the function that is sought.
        M: The matrix from its values to its integrals against the test functions. This object
            takes it over.
        fixed: The mask of the owned boundary dofs that have no test function.
        extrapolate: Whether the values at those dofs are extrapolated from the interior.
            Otherwise they are zero.
    """

    def __init__(
        self, dofs: Dofs, M: PETSc.Mat, fixed: np.ndarray, extrapolate: bool = False
    ) -> None:
        super().__init__()
        self._own(M)
        self._constraints = Constraints(fixed)
        extrapolation = None
        if extrapolate and dofs.anywhere(fixed):
            extrapolation = BoundaryExtrapolation(dofs)
        is_fixed_on_boundary = fixed[dofs.on_boundary[: dofs.owned]]

        # These do not refer to self, which would close a cycle of references through PETSc.
        def complete(values: np.ndarray) -> np.ndarray:
            if extrapolation is not None:
                values[fixed] = extrapolation.apply(values)[is_fixed_on_boundary]
            return values

        def integrate(values: np.ndarray) -> np.ndarray:
            return linalg.multiply(M, complete(values))

        self._complete = complete
        action = partial(self._constraints.apply, integrate)
        self._A = self._own(create_shell(dofs.comm, dofs.owned, action, transpose=action))
        P = self._own(M.copy())
        P.scale(linalg.find_safe_scale(P))
        self._constraints.restrict(P, identity=True)

        self._ksp = self._own(PETSc.KSP().create(dofs.comm))
        self._ksp.setOperators(self._A, P)
        self._ksp.getPC().setType("sor")
        self._ksp.setTolerances(rtol=1e-14, atol=0)

    def solve(self, integrals: np.ndarray) -> np.ndarray:
        """Return the function's owned values, given its integral against each test function."""
        b = self._constraints.fill(integrals)
        with explain_petsc_errors(partial(reset_after_error, self._ksp)):
            x = linalg.on_vectors(self._A.comm, self._ksp.solve, b, 0 * b)
        if self._ksp.getConvergedReason() <= 0:
            raise ValueError(
                "The mesh is too coarse or distorted for the L2 projection that apply and assign "
                "take. Refine it."
            )
        return self._complete(x)
