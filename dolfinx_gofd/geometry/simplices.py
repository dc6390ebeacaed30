"""A mesh of simplices in the numbering of a P1 space, where every vertex is a dof."""

import numpy as np
from dolfinx import fem

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.geometry.measures import measure_simplices
from dolfinx_gofd.support.spaces import require_p1


class Simplices(Dofs):
    """The vertices of a scalar P1 space. Construction is collective.

    Args:
        V: The space.
        cells: The cells of its mesh, if they have been measured already.

    Attributes:
        corners: The dof at each vertex of each cell, ghost cells included.
        x: The coordinates of each dof, ghosts included.
        stiffness: The diagonal of the stiffness matrix.
        mass: The diagonal of the mass matrix.
        integrals: The integral of each owned dof's basis function.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Cells | None = None) -> None:
        require_p1(V)
        super().__init__(V, cells := cells or Cells(V.mesh))
        self.dim = cells.dim
        vertices = np.empty(len(self.numbers), np.int32)
        self.corners = V.dofmap.list[:, np.ravel(self.element.entity_dofs[0])]
        vertices[self.corners] = cells.vertices
        self.x = cells.x[vertices]
        self.stiffness = self.accumulate(
            measure_simplices(cells.in_plane(self.x), self.of_cells)[2]
        )
        share = 2 / ((self.dim + 1) * (self.dim + 2))
        self.mass = share * self.sum_at(self.of_cells, cells.volumes[:, None])
        self.integrals = self.mass[: self.owned] * (self.dim + 2) / 2
