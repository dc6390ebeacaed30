"""The sparse stand-in for a system's matrix, from which PETSc builds its preconditioners."""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.ownership import Scratch
from dolfinx_gofd.equation.jacobian import NonlocalBlock
from dolfinx_gofd.mesh.assembly import distribute
from dolfinx_gofd.mesh.spaces import ProductSpace

# Under strong advection ILU is unstable without a little diffusion. Full upwinding, at 0.5,
# would take many times the iterations.
_UPWINDING = 0.05


def add_nonlocal_block(
    P: PETSc.Mat, block: NonlocalBlock, A: PETSc.Mat, space: ProductSpace
) -> None:
    """Add a coupling to ``P``, with ``A`` in place of its operator. Collective."""
    sides, dofs = (block.test, block.trial), block.scheme.dofs
    diagonal = np.arange(dofs.owned)
    mixes = any(not np.array_equal(side.matrix.indices, diagonal) for side in sides)
    with Scratch() as scratch:
        if space.anywhere(mixes or len(space.spaces) > 1):
            test, trial = (scratch(distribute(side.matrix, dofs, space)) for side in sides)
            term = scratch(scratch(test.transpose(PETSc.Mat())).matMult(scratch(A.matMult(trial))))
        else:
            linalg.scale_matrix(term := scratch(A.copy()), *(side.matrix.data for side in sides))
        linalg.add_matrix(P, block.scale, term)


def create_upwinded(local: PETSc.Mat) -> PETSc.Mat:
    """A copy with added diffusion, in proportion to its skew part. Collective."""
    with Scratch() as scratch:
        skew = scratch(local.transpose(PETSc.Mat()))
        linalg.add_matrix(skew, -1, local)
        result = linalg.map_entries(skew, lambda values: -np.abs(values) * _UPWINDING)
    linalg.add_diagonal(result, -linalg.multiply(result, np.ones(local.getLocalSize()[0])))
    linalg.add_matrix(result, 1, local)
    return result
