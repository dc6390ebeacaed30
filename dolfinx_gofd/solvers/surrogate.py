"""The sparse stand-in for a system's matrix, from which PETSc builds its preconditioners."""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.equations.interpolation import Sampling
from dolfinx_gofd.equations.jacobian import Coupling, Jacobian
from dolfinx_gofd.geometry.layout import Layout
from dolfinx_gofd.geometry.matrices import distribute
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.linalg import multiply
from dolfinx_gofd.support.ownership import Owner, Scratch

# Under strong advection ILU is unstable without a little diffusion. Full upwinding, at 0.5,
# would take many times the iterations.
_UPWINDING = 0.05


class Surrogate(Owner):
    """The Jacobian with each operator replaced by its surrogate. Every method is collective.

    Attributes:
        P: The matrix. It stays the same object as long as its pattern does.
    """

    def __init__(self, layout: Layout, pattern: str) -> None:
        super().__init__()
        self._pattern = pattern
        self.P = self._own(linalg.create_diagonal(layout.comm, np.ones(layout.owned)))
        self._of_schemes: dict[Scheme, PETSc.Mat] = {}
        self._of_couplings: dict[int, tuple[Sampling, Sampling, PETSc.Mat]] = {}
        self._has_local = False

    def update(self, jacobian: Jacobian, local: PETSc.Mat | None, constraints: Constraints) -> None:
        """Fill the matrix, with ``local`` as the local term."""
        known = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        new = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        has_grown = local is not None and not self._has_local
        self.P.zeroEntries()
        for i, coupling in enumerate(jacobian.couplings):
            test, trial, old = self._of_couplings.get(i, (None, None, None))
            if is_new := test is not coupling.test or trial is not coupling.trial:
                has_grown = True
                matrix = self._own(self._embed(jacobian, coupling), replacing=old)
                self._of_couplings[i] = coupling.test, coupling.trial, matrix
            self.P.axpy(coupling.scale, self._of_couplings[i][2], new if is_new else known)
        if local is not None:
            self.P.axpy(1, local, known if self._has_local else new)
            self._has_local = True
        constraints.restrict(self.P, identity=True)
        if has_grown:
            # PETSc's factorisations may crash on a matrix whose pattern has grown in place.
            self.P = self._own(self.P.copy(), replacing=self.P)

    def _embed(self, jacobian: Jacobian, coupling: Coupling) -> PETSc.Mat:
        scheme, components = coupling.scheme, jacobian.components
        if scheme not in self._of_schemes:
            self._of_schemes[scheme] = self._own(scheme.create_surrogate(self._pattern))
        sides = coupling.test, coupling.trial
        diagonal = np.arange(scheme.dofs.owned)
        is_diagonal = len(components.spaces) == 1 and all(
            np.array_equal(side.matrix.indices, diagonal) for side in sides
        )
        if not components.anywhere(not is_diagonal):
            matrix = self._of_schemes[scheme].copy()
            linalg.scale_matrix(matrix, *(side.pick(diagonal) for side in sides))
            return matrix
        with Scratch() as scratch:
            test, trial = (
                scratch(distribute(side.matrix, scheme.dofs, components)) for side in sides
            )
            image = scratch(self._of_schemes[scheme].matMult(trial))
            return scratch(scratch(test.transpose(PETSc.Mat())).matMult(image)).copy()


def create_upwinded(local: PETSc.Mat) -> PETSc.Mat:
    """A copy with added diffusion, in proportion to its skew part."""
    with Scratch() as scratch:
        skew = scratch(local.transpose(PETSc.Mat()))
        linalg.add_matrix(skew, -1, local)
        diffusion = scratch(linalg.map_entries(skew, lambda values: -np.abs(values) * _UPWINDING))
        linalg.add_diagonal(diffusion, -multiply(diffusion, np.ones(local.getLocalSize()[0])))
        result = local.copy()
        linalg.add_matrix(result, 1, diffusion)
    return result
