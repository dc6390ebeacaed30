"""The multilevel preconditioner's treatment of cells that are thinner than the grid.

There the stabilisation holds a function close to its interpolant from the grid, Q I u, and the
mesh's coarse levels know nothing of that. So their corrections are passed through Q I, and an
incomplete factorisation of the stiff local part takes care of what the grid does not see.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd import linalg
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.ownership import Owner, destroy_all

# The levels correct these vertices too.
_DAMPING = 0.5


class ThinCells(Owner):
    """Turns a preconditioner B into Π B Πᵀ + G⁻¹. Every method is collective.

    Attributes:
        grid_mass: h^d Iᵀ I.
    """

    def __init__(self, parts: Discretisation) -> None:
        super().__init__()
        assert parts.stabilisation is not None
        self._stabilisation, self._fixed_rows = parts.stabilisation, parts.fixed_rows
        self._rows = np.flatnonzero(parts.thin)
        self.grid_mass = self._own(parts.transfer.gram(parts.point_volume))

        # G is the operator with A_FD replaced by about its diagonal, in blocks by rank.
        G = self._stabilisation.matrix.copy()
        linalg.add_matrix(
            G, (2 * parts.simplices.dim / parts.grid.spacing**2) ** parts.s, self.grid_mass
        )
        rows = PETSc.IS().createGeneral(self._rows.astype(PETSc.IntType), PETSc.COMM_SELF)
        self._G = self._own(G.getDiagonalBlock().createSubMatrix(rows, rows))
        destroy_all(G, rows)
        self._pc = self._own(PETSc.PC().create(PETSc.COMM_SELF))
        self._pc.setType("icc")
        self._r, self._z = map(self._own, self._G.createVecs())
        self._work, self._image = map(self._own, self.grid_mass.createVecs())
        self._share = np.zeros(len(parts.thin))

    def update(self, coefficient: float, local: PETSc.Mat | None) -> None:
        """Factorise for new terms. Where the local term is the stiffer, Π fades to the identity."""
        strength = coefficient * self._stabilisation.strength[self._rows]
        extra = 0 * strength if local is None else np.abs(linalg.diagonal_of(local))[self._rows]
        self._share[self._rows] = strength / np.maximum(strength + extra, 1e-300)
        G = self._G.copy()
        G.scale(coefficient)
        linalg.add_diagonal(G, extra)
        self._pc.reset()
        self._pc.setOperators(G)
        G.destroy()

    def restrict(self, x: PETSc.Vec) -> PETSc.Vec:
        """Πᵀ x, in a work vector. Π is 1 - F at the thin cells' vertices."""
        self._work.array[:] = -self._share * x.array_r
        self._stabilisation.F.multTransposeAdd(self._work, x, self._image)
        self._image.array[self._fixed_rows] = 0
        return self._image

    def complete(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Replace ``y`` by Π y + G⁻¹ x."""
        self._stabilisation.F.mult(y, self._work)
        y.array[:] -= self._share * self._work.array_r
        self._r.array[:] = x.array_r[self._rows]
        if len(self._rows):
            self._pc.apply(self._r, self._z)
        y.array[self._rows] += _DAMPING * self._z.array_r
