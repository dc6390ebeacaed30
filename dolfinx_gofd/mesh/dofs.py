"""The dofs of a space, in relation to the cells and the boundary of its mesh."""

import itertools
from functools import cached_property

from petsc4py import PETSc

import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.checks import require_p1
from dolfinx_gofd._util.shell import Map
from dolfinx_gofd.mesh.cell_sizes import measure_simplices
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.layout import Layout
from dolfinx_gofd.mesh.reference import in_double


class Dofs(Layout):
    """The dofs of a scalar, continuous space. Construction is collective.

    Attributes:
        element: The space's element, in double precision.
        of_cells: The dofs of each owned cell.
        of_facets: The dofs of each owned boundary facet.
        on_boundary: Whether each dof lies on the boundary.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Cells) -> None:
        super().__init__(cells.comm, V.dofmap.index_map)
        self.V, self.cells = V, cells
        self.of_cells = V.dofmap.list[: cells.count]
        self.element = in_double(V.element.basix_element)
        self.degree: int = self.element.degree
        closures = np.array(self.element.entity_closure_dofs[cells.dim - 1])
        outer, sides = cells.boundary_facets
        self.of_facets = V.dofmap.list[outer[:, None], closures[sides]]
        self.on_boundary = self.sum_at(self.of_facets, 1.0) > 0

    @cached_property
    def owning_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each dof, ghosts included, one of its cells and its number there."""
        of_cells, places = self.V.dofmap.list, np.empty(len(self.numbers), np.int64)
        places[of_cells.ravel()[::-1]] = np.arange(of_cells.size)[::-1]
        return np.divmod(places, of_cells.shape[1])

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of each dof within the plane of the mesh, shape ``(dofs, dim)``."""
        cells, places = self.owning_cells
        table = self.cells.element.tabulate(0, self.element.points)[0, :, :, 0]
        return np.einsum("adn,dn->da", self.cells.nodes[:, cells], table[places], order="C")

    @cached_property
    def cell_sizes(self) -> np.ndarray:
        """The mean diameter of the cells around each owned dof. Collective."""
        sums = self.sum_at(self.of_cells, self.cells.diameters[:, None])
        counts = self.sum_at(self.of_cells, 1.0)
        return (sums / counts)[: self.owned]

    @cached_property
    def contacts(self) -> np.ndarray:
        """For each cell, a bit for each vertex, edge and face with only boundary dofs."""
        outer, contacts = self.on_boundary[self.of_cells], np.zeros(len(self.of_cells), np.int64)
        cells = np.flatnonzero(outer.any(axis=1))
        closures = itertools.chain(*self.element.entity_closure_dofs[:-1])
        for bit, closure in enumerate(closures):
            contacts[cells] |= outer[np.ix_(cells, closure)].all(axis=1).astype(np.int64) << bit
        return contacts

    @cached_property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of dofs that share an owned cell, as sorted CSR rows."""
        count, size = self.of_cells.shape
        entries = (
            np.ones(count * size, bool),
            self.of_cells.ravel(),
            size * np.arange(count + 1, dtype=np.int32),
        )
        incidence = scipy.sparse.csr_array(entries, (count, len(self.numbers)))
        # Transposing sorts the rows of the product, which is symmetric.
        pairs = (incidence.T.tocsr() @ incidence).tocsc()
        return pairs.indptr.astype(np.int64), pairs.indices.astype(np.int32, copy=False)

    def near(self, cells: np.ndarray) -> np.ndarray:
        """The mask of the owned cells that share a dof with those of a mask. Collective."""
        return self.sum_at(self.of_cells[cells], 1.0)[self.of_cells].any(axis=1)

    def interpolation_from(self, other: "Dofs") -> scipy.sparse.csr_array:
        """The matrix from the ghosted values of another space on the mesh to these owned ones."""
        # fem.interpolation_matrix would take over ten times as long.
        cells, places = (part[: self.owned] for part in self.owning_cells)
        table = other.element.tabulate(0, self.element.points)[0, :, :, 0]
        values, columns = np.where(abs(table) > 1e-12, table, 0)[places], other.V.dofmap.list[cells]
        starts = np.arange(self.owned + 1) * table.shape[1]
        shape = self.owned, len(other.numbers)
        matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix


def create_dofs(cells: Cells, degree: int) -> Dofs:
    """The dofs of a new Lagrange space with evenly spaced nodes. Collective."""
    variant, dtype = basix.LagrangeVariant.equispaced, cells.mesh.geometry.x.dtype
    element = basix.ufl.element("Lagrange", cells.kind, degree, variant, dtype=dtype)
    return Dofs(fem.functionspace(cells.mesh, element), cells)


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
