"""The straight simplices under a P1 space, in its dof numbering, checked and measured."""

import math

from mpi4py import MPI

import basix
import numba
import numpy as np
from dolfinx import fem, la, mesh

from dolfinx_gofd.checks import format_point, require_p1
from dolfinx_gofd.parallel import lasting_communicator


class Simplices:
    """This rank's part of the mesh of a scalar P1 space. Construction is collective.

    Arrays over vertices include ghosts and follow the dofs; arrays over cells hold owned cells.

    Attributes:
        x: Vertex coordinates in double precision, shape ``(vertices, 3)``.
        axes: An orthonormal basis, shape ``(dim, 3)``, of the line, plane or space of the mesh.
        centre: The centre of the mesh's bounding box.
        cells: The vertices of each cell.
        numbers: The global number of each vertex.
        owned: How many vertices, from the first, this rank owns.
        rounding: The machine epsilon of the mesh's own coordinates.
        heights: The least height of each cell.
        volumes: The volume of each cell.
        stiffness: The diagonal of the P1 stiffness matrix.
        mass: The diagonal of the P1 mass matrix.
        facet_cells: The cell, perhaps a ghost, of each owned boundary facet, as its vertices
            with the one opposite the facet last.
        on_boundary: Whether each vertex lies on the boundary.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        require_p1(V)
        self.V = V
        self.comm = lasting_communicator(V.mesh.comm)
        self.dim: int = V.mesh.topology.dim
        index_map = V.dofmap.index_map
        self.owned: int = index_map.size_local
        self.numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self._ghosted = la.vector(index_map)

        dofs, geometry = V.dofmap.list, V.mesh.geometry
        nodes = np.empty(len(self.numbers), np.int32)
        nodes[dofs] = geometry.dofmaps[0][:, : self.dim + 1]
        self.x = geometry.x[nodes].astype(np.float64)
        self.cells = dofs[: V.mesh.topology.index_map(self.dim).size_local]
        self.rounding = float(np.finfo(geometry.x.dtype).eps)
        self.centre, self.axes = self._find_plane()

        self.heights, self.volumes, stiffness = _measure(self.in_plane(self.x), self.cells)
        self._refuse_degenerate_cells()
        self.stiffness = self.accumulate(stiffness)
        share = 2 / ((self.dim + 1) * (self.dim + 2))
        self.mass = share * self.sum_at_vertices(self.cells, self.volumes[:, None])

        self.facet_cells = self._end_cells() if self.dim == 1 else _boundary_facet_cells(V)
        self.on_boundary = self.sum_at_vertices(self.facet_cells[:, :-1], 1.0) > 0

    def in_plane(self, x: np.ndarray) -> np.ndarray:
        """The ``dim`` coordinates of points within the mesh's own line, plane or space."""
        return (x - self.centre) @ self.axes.T

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Add up real vertex values over the ranks that share each vertex. Collective."""
        self._ghosted.array[:] = values
        self._ghosted.scatter_reverse(la.InsertMode.add)
        self._ghosted.scatter_forward()
        return self._ghosted.array.copy()

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Real values at the owned vertices, extended to the ghosts. Collective."""
        self._ghosted.array[: self.owned] = values
        self._ghosted.scatter_forward()
        return self._ghosted.array.copy()

    def sum_at_vertices(self, vertices: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Add each real value to its vertex, across ranks. Collective."""
        values = np.broadcast_to(values, vertices.shape)
        return self.accumulate(np.bincount(vertices.ravel(), values.ravel(), len(self.x)))

    def bounds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest entry of each column of ``points`` on any rank. Collective."""
        ends = np.array([[c.min(initial=np.inf), -c.max(initial=-np.inf)] for c in points.T])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
        return ends[:, 0], -ends[:, 1]

    def _end_cells(self) -> np.ndarray:
        # Without ghost cells, DOLFINx takes a vertex that two ranks share for an exterior facet.
        cells = np.vstack([self.cells, self.cells[:, ::-1]])
        return cells[self.sum_at_vertices(self.cells, 1.0)[cells[:, 0]] == 1]

    def _find_plane(self) -> tuple[np.ndarray, np.ndarray]:
        if self.comm.allreduce(not np.isfinite(self.x).all(), MPI.LOR):
            raise ValueError("The mesh has coordinates that are not finite. Generate it again.")
        if self.comm.allreduce(len(self.cells)) == 0:
            raise ValueError("The mesh has no cells. Generate it again.")
        lower, upper = self.bounds(self.x)
        centre = (lower + upper) / 2
        tolerance = flatness_tolerance(lower, upper, self.rounding)
        if np.count_nonzero(upper - lower > tolerance) <= self.dim:
            return centre, np.eye(3)[np.sort(np.argsort(lower - upper)[: self.dim])]

        x = self.x[: self.owned] - centre
        mean = self.comm.allreduce(x.sum(axis=0)) / self.comm.allreduce(len(x))
        normals = np.linalg.eigh(self.comm.allreduce((x - mean).T @ (x - mean)))[1][:, : -self.dim]
        below, above = self.bounds(x @ normals)
        if (above - below > tolerance).any():
            raise ValueError(
                f"The mesh is a curved {['line', 'surface'][self.dim - 1]}, but the fractional "
                "Laplacian needs a flat domain. Mesh the region that it encloses (gmsh saves "
                "only physical groups, if there are any), or flatten it."
            )
        # Eigenvectors within the plane may be arbitrary; projected coordinate axes are not.
        projector = np.eye(3) - normals @ normals.T
        kept = np.sort(np.argsort(-projector.diagonal().round(6), kind="stable")[: self.dim])
        basis, triangle = np.linalg.qr(projector[:, kept])
        return centre + normals @ (below + above) / 2, (basis * np.sign(triangle.diagonal())).T

    def _refuse_degenerate_cells(self) -> None:
        lower, upper = self.bounds(self.x)
        # Flat to within the rounding of the coordinates, or too thin for any arithmetic.
        limit = 4 * self.rounding * np.abs([lower, upper]).max()
        suspects = np.flatnonzero(~(self.heights > max(limit, 1e-14 * (upper - lower).max())))
        places = self.comm.allgather(self.x[self.cells[suspects[:1]]].mean(axis=1).tolist())
        if count := self.comm.allreduce(len(suspects)):
            place = format_point(next(filter(None, places))[0])
            raise ValueError(
                f"The mesh has {count} degenerate cell(s), of zero volume to rounding; one is "
                f"near {place}. Remove them, or generate the mesh again."
            )


def flatness_tolerance(lower: np.ndarray, upper: np.ndarray, rounding: float) -> float:
    """The thickness below which a mesh with this bounding box counts as flat."""
    return max(1e-7 * (upper - lower).max(), 8 * rounding * np.abs([lower, upper]).max())


def _boundary_facet_cells(V: fem.FunctionSpace) -> np.ndarray:
    topology, dim = V.mesh.topology, V.mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(topology)
    to_cell = topology.connectivity(dim - 1, dim)
    cells = to_cell.array[to_cell.offsets[facets]]
    cell_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[cells]
    reference = basix.topology(V.mesh.basix_cell())[dim - 1]
    orders = np.array([[*facet, *(set(range(dim + 1)) - set(facet))] for facet in reference])
    local = np.nonzero(cell_facets == facets[:, None])[1]
    return np.take_along_axis(V.dofmap.list[cells], orders[local], axis=1)


@numba.njit(cache=True, error_model="numpy", inline="always")
def barycentric_gradients(x: np.ndarray, cell: np.ndarray, gradients: np.ndarray) -> float:
    """Fill ``gradients[vertex, axis]`` for one cell, and return its Jacobian determinant."""
    dim, o = len(cell) - 1, cell[0]
    if dim == 1:
        determinant = x[cell[1], 0] - x[o, 0]
        gradients[1, 0] = 1
    elif dim == 2:
        gradients[1, 0], gradients[1, 1] = x[cell[2], 1] - x[o, 1], x[o, 0] - x[cell[2], 0]
        gradients[2, 0], gradients[2, 1] = x[o, 1] - x[cell[1], 1], x[cell[1], 0] - x[o, 0]
        determinant = gradients[1, 0] * gradients[2, 1] - gradients[1, 1] * gradients[2, 0]
    else:
        determinant = 0.0
        for axis in range(3):
            p, q = (axis + 1) % 3, (axis + 2) % 3
            for i in range(3):
                a, b = cell[1 + (i + 1) % 3], cell[1 + (i + 2) % 3]
                gradients[1 + i, axis] = (x[a, p] - x[o, p]) * (x[b, q] - x[o, q]) - (
                    x[a, q] - x[o, q]
                ) * (x[b, p] - x[o, p])
            determinant += gradients[1, axis] * (x[cell[1], axis] - x[o, axis])
    for axis in range(dim):
        gradients[0, axis] = 0
        for i in range(1, dim + 1):
            gradients[i, axis] /= determinant
            gradients[0, axis] -= gradients[i, axis]
    return determinant


@numba.njit(cache=True, error_model="numpy")
def _measure(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's least height and volume, and the cells' share of the stiffness diagonal."""
    dim = x.shape[1]
    heights, volumes, stiffness = np.empty(len(cells)), np.empty(len(cells)), np.zeros(len(x))
    gradients = np.empty((dim + 1, dim))
    factorial = math.gamma(dim + 1)
    for c in range(len(cells)):
        volumes[c] = abs(barycentric_gradients(x, cells[c], gradients)) / factorial
        steepest = 0.0
        for i in range(dim + 1):
            square = 0.0
            for axis in range(dim):
                square += gradients[i, axis] ** 2
            stiffness[cells[c, i]] += volumes[c] * square
            steepest = max(steepest, square)
        heights[c] = 1 / math.sqrt(steepest) if volumes[c] > 0 else 0.0
    return heights, volumes, stiffness
