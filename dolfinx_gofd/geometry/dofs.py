"""The dofs of a space, in relation to the cells and the boundary of its mesh."""

import numpy as np
from dolfinx import fem

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.layout import Layout


class Dofs(Layout):
    """The dofs of a scalar, continuous space. Construction is collective.

    Attributes:
        of_cells: The dofs of each owned cell.
        on_boundary: Whether each dof lies on the boundary.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Cells) -> None:
        super().__init__(V.dofmap.index_map)
        self.V, self.cells, self.comm = V, cells, cells.comm
        self.of_cells = V.dofmap.list[: cells.count]
        closures = np.array(V.element.basix_element.entity_closure_dofs[cells.dim - 1])
        outer, sides = cells.boundary_facets
        self.on_boundary = self.sum_at(V.dofmap.list[outer[:, None], closures[sides]], 1.0) > 0
