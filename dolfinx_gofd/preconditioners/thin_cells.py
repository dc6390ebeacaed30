"""The multilevel preconditioner's treatment of cells that are thinner than the grid.

There the stabilisation holds a function close to its interpolant from the grid, Q I u, and the
mesh's coarse levels know nothing of that. So their corrections are passed through Q I, and an
incomplete factorisation of the stiff local part takes care of what the grid does not see.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.ownership import Owner, destroy_all
from dolfinx_gofd.preconditioners.multilevel import AdditiveMultilevel, OperatorSum
from dolfinx_gofd.schemes.gofd.stabilisation import Stabilisation

# The levels correct these vertices too.
_DAMPING = 0.5


class ThinCells(Owner):
    """Turns a preconditioner B into Π B Πᵀ + G⁻¹. Every method is collective.

    Args:
        create_levels: Gives B, for the mass matrix that the operator sees.
        stabilisation: The operator's stabilising term.
        grid_mass: h^d Iᵀ I, which this object takes over.
        stiffness: About the diagonal of h^(-2s) A_FD.
        thin: Whether each vertex is an unknown of a thin cell.
        fixed: Whether each vertex is fixed.
    """

    def __init__(
        self,
        create_levels: Callable[[PETSc.Mat], AdditiveMultilevel],
        stabilisation: Stabilisation,
        grid_mass: PETSc.Mat,
        stiffness: float,
        thin: np.ndarray,
        fixed: np.ndarray,
    ) -> None:
        super().__init__()
        self._stabilisation, self._fixed_rows = stabilisation, np.flatnonzero(fixed)
        self._rows = np.flatnonzero(thin)
        # As the grid sees it, a vertex of tiny cells next to a grid point has far more mass.
        self._levels = self._own(create_levels(self._own(grid_mass)))

        # G is the operator with A_FD replaced by about its diagonal, in blocks by rank.
        G = self._stabilisation.matrix.copy()
        linalg.add_matrix(G, stiffness, grid_mass)
        rows = PETSc.IS().createGeneral(self._rows.astype(PETSc.IntType), PETSc.COMM_SELF)
        self._G = self._own(G.getDiagonalBlock().createSubMatrix(rows, rows))
        destroy_all(G, rows)
        self._pc = self._own(PETSc.PC().create(PETSc.COMM_SELF))
        self._pc.setType("icc")
        self._r, self._z = map(self._own, self._G.createVecs())
        self._work, self._image = map(self._own, grid_mass.createVecs())
        self._share = np.zeros(len(thin))

    def update(self, operators: OperatorSum, local: PETSc.Mat | None) -> None:
        """Factorise for new terms. Where the local term is the stiffer, Π fades to the identity."""
        coefficient = operators[0][0]
        strength = coefficient * self._stabilisation.strength[self._rows]
        extra = 0 * strength if local is None else np.abs(linalg.diagonal_of(local))[self._rows]
        self._share[self._rows] = strength / np.maximum(strength + extra, 1e-300)
        G = self._G.copy()
        G.scale(coefficient)
        linalg.add_diagonal(G, extra)
        self._pc.reset()
        self._pc.setOperators(G)
        G.destroy()
        self._levels.update(operators, local)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the preconditioner times ``x``. Π is 1 - F at the thin cells' vertices."""
        self._work.array[:] = -self._share * x.array_r
        self._stabilisation.F.multTransposeAdd(self._work, x, self._image)
        self._image.array[self._fixed_rows] = 0
        self._levels.apply(self._image, y)
        self._stabilisation.F.mult(y, self._work)
        y.array[:] -= self._share * self._work.array_r
        self._r.array[:] = x.array_r[self._rows]
        if len(self._rows):
            self._pc.apply(self._r, self._z)
        y.array[self._rows] += _DAMPING * self._z.array_r
