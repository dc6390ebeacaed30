"""The cells of a mesh, checked and measured, apart from any function space."""

from functools import cached_property, reduce

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from dolfinx_gofd._util.compat import cell_nodes, with_corners
from dolfinx_gofd._util.mpi import lasting_communicator
from dolfinx_gofd._util.values import format_point
from dolfinx_gofd.mesh.cell_sizes import flatten_cells, measure_cells
from dolfinx_gofd.mesh.layout import Layout
from dolfinx_gofd.mesh.reference import in_double, to_bernstein


class Cells:
    """This rank's part of a mesh. Construction is collective.

    Arrays over cells hold the owned ones. Sizes are those of the straight cells.

    Args:
        msh: The mesh.
        anisotropy: A matrix A. Coordinates within the plane are then mapped by A^(-1/2), and
            multiplied by ``stretch``, which keeps all volumes.
        may_curve: Whether the mesh may be a curved line or surface. Its "plane" is then all space.

    Attributes:
        comm: The communicator on which to create PETSc objects.
        count: How many cells this rank owns.
        geometry: A copy of the coordinates of the mesh's nodes.
        x: Vertex coordinates in double precision, shape ``(vertices, 3)``, ghosts included.
        vertices: The vertices of each cell, ghost cells included.
        axes: A basis, shape ``(dim, 3)``, of the line, plane or space of the mesh. It is
            orthonormal unless there is an anisotropy.
        centre: The centre of the mesh's bounding box.
        rounding: The machine epsilon of the mesh's own coordinates.
        heights: The least height of each cell.
        volumes: The volume of each cell.
    """

    def __init__(
        self, msh: mesh.Mesh, anisotropy: np.ndarray | None = None, may_curve: bool = False
    ) -> None:
        self.mesh, self.comm = msh, lasting_communicator(msh.comm)
        topology, geometry = msh.topology, msh.geometry
        self.dim: int = topology.dim
        self.kind: basix.CellType = msh.basix_cell()
        self.count: int = topology.index_map(self.dim).size_local
        if topology.cell_name() in ("prism", "pyramid"):
            raise ValueError("The mesh has prisms or pyramids. Use tetrahedra or hexahedra.")
        self._layout = Layout(self.comm, topology.index_map(0))
        corners = len(basix.geometry(self.kind))
        self.is_simplex = corners == self.dim + 1
        self.vertices = topology.connectivity(self.dim, 0).array.reshape(-1, corners)
        nodes = np.empty(len(self._layout.numbers), np.int32)
        nodes[self.vertices] = cell_nodes(msh)[:, np.ravel(self.element.entity_dofs[0])]
        self.geometry = geometry.x.copy()
        self.x = geometry.x[nodes].astype(np.float64)
        self.rounding = float(np.finfo(geometry.x.dtype).eps)
        self.centre, self.axes = self._find_plane(may_curve)
        self._dual_axes, self.stretch = self.axes, 1.0
        if anisotropy is not None:
            axes = self.axes[:, : len(anisotropy)]
            values, vectors = np.linalg.eigh(axes @ anisotropy @ axes.T)
            self.stretch = float(np.exp(np.log(values).mean() / 2))
            root = vectors * (np.sqrt(values) / self.stretch) @ vectors.T
            self.axes, self._dual_axes = root @ self.axes, np.linalg.solve(root, self.axes)
        x, own = self.in_plane(self.x), self.vertices[: self.count]
        self.heights, self.volumes = measure_cells(*flatten_cells(x, own, self.dim))
        self._refuse_degenerate_cells()

    @cached_property
    def boundary_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Each owned boundary facet's cell, perhaps a ghost, and its number there. Collective."""
        if self.dim == 1:
            # Without ghost cells, DOLFINx takes a vertex that two ranks share for a boundary.
            ends = self.vertices[: self.count]
            cells, sides = np.nonzero(self._layout.sum_at(ends, 1.0)[ends] == 1)
            return cells, sides
        topology = self.mesh.topology
        topology.create_connectivity(self.dim - 1, self.dim)
        facets = mesh.exterior_facet_indices(topology)
        to_cell = topology.connectivity(self.dim - 1, self.dim)
        cells = to_cell.array[to_cell.offsets[facets]]
        sides = len(basix.topology(self.kind)[self.dim - 1])
        of_cells = topology.connectivity(self.dim, self.dim - 1).array.reshape(-1, sides)[cells]
        return cells, np.nonzero(of_cells == facets[:, None])[1]

    @cached_property
    def element(self) -> basix.finite_element.FiniteElement:
        """The element that maps the reference cell to each cell."""
        return in_double(self.mesh.ufl_domain().ufl_coordinate_element().basix_element)

    @cached_property
    def nodes(self) -> np.ndarray:
        """That element's nodes ``[axis, cell, node]`` within the plane, ghost cells included."""
        x = self.in_plane(self.geometry.astype(np.float64))
        return x.T.take(cell_nodes(self.mesh), axis=1)

    @cached_property
    def extents(self) -> np.ndarray:
        """Bounds ``[lower or upper, axis, cell]`` of the cells, curved as they are."""
        controls = self.nodes[:, : self.count]
        if self.element.degree > 1:
            controls = controls @ to_bernstein(self.element).T
        corners = np.moveaxis(controls, 2, 0)
        return np.array([reduce(np.minimum, corners), reduce(np.maximum, corners)])

    @cached_property
    def diameters(self) -> np.ndarray:
        """The longest edge of each cell."""
        x = self.nodes[:, : self.count]
        squares = (
            ((x[..., a] - x[..., b]) ** 2).sum(axis=0) for a, b in basix.topology(self.kind)[1]
        )
        return np.sqrt(reduce(np.maximum, squares))

    @cached_property
    def total(self) -> int:
        """The number of cells of the whole mesh."""
        return self.mesh.topology.index_map(self.dim).size_global

    @cached_property
    def least_height(self) -> float:
        """The paper's a_h. Collective."""
        return self.comm.allreduce(float(self.heights.min(initial=np.inf)), MPI.MIN)

    @cached_property
    def volume(self) -> float:
        """The volume of the whole mesh. Collective."""
        return self.comm.allreduce(self.volumes.sum())

    def straightened(self) -> "Cells":
        """These simplices without their curves, on a mesh of their own if they have any."""
        if self.element.degree == 1:
            return self
        msh = with_corners(self.mesh, self.x[self.vertices], self.mesh.ufl_domain().ufl_id())
        bulge = self._layout.largest(msh.geometry.x - self.geometry)
        return Cells(msh) if bulge > 1e-6 * self.least_height else self

    def in_plane(self, x: np.ndarray) -> np.ndarray:
        """The ``dim`` coordinates of points within the mesh's own line, plane or space."""
        return (x - self.centre) @ self._dual_axes.T

    def map(self, X: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where reference points lie in some cells, as ``[cell, point, axis]`` within the plane."""
        table = self.element.tabulate(0, np.ascontiguousarray(X))[0, :, :, 0]
        return table @ self.nodes[:, cells].transpose(1, 2, 0)

    def in_space(self, x: np.ndarray) -> np.ndarray:
        """The inverse of ``in_plane``."""
        return x @ self.axes + self.centre

    def bounds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest entry of each column of ``points`` on any rank. Collective."""
        ends = np.array([[c.min(initial=np.inf), -c.max(initial=-np.inf)] for c in points.T])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
        return ends[:, 0], -ends[:, 1]

    def _find_plane(self, may_curve: bool) -> tuple[np.ndarray, np.ndarray]:
        if self.comm.allreduce(not np.isfinite(self.x).all(), MPI.LOR):
            raise ValueError("The mesh has coordinates that are not finite. Generate it again.")
        if self.comm.allreduce(self.count) == 0:
            raise ValueError("The mesh has no cells. Generate it again.")
        lower, upper = self.bounds(self.x)
        centre = (lower + upper) / 2
        tolerance = flatness_tolerance(lower, upper, self.rounding)
        if np.count_nonzero(upper - lower > tolerance) <= self.dim:
            return centre, np.eye(3)[np.sort(np.argsort(lower - upper)[: self.dim])]

        x = self.x[: self._layout.owned] - centre
        mean = self.comm.allreduce(x.sum(axis=0)) / self.comm.allreduce(len(x))
        normals = np.linalg.eigh(self.comm.allreduce((x - mean).T @ (x - mean)))[1][:, : -self.dim]
        below, above = self.bounds(x @ normals)
        if (above - below > tolerance).any():
            if may_curve:
                return centre, np.eye(3)
            raise ValueError(
                f"The mesh is a curved {['line', 'surface'][self.dim - 1]}, but this operator "
                "needs a flat domain. Mesh the region that it encloses (gmsh saves "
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
        places = self.comm.allgather(self.x[self.vertices[suspects[:1]]].mean(axis=1).tolist())
        if count := self.comm.allreduce(len(suspects)):
            place = format_point(next(filter(None, places))[0])
            raise ValueError(
                f"The mesh has {count} degenerate cell(s), of zero volume to rounding; one is "
                f"near {place}. Remove them, or generate the mesh again."
            )


def flatness_tolerance(lower: np.ndarray, upper: np.ndarray, rounding: float) -> float:
    """The thickness below which a mesh with this bounding box counts as flat."""
    return max(1e-7 * (upper - lower).max(), 8 * rounding * np.abs([lower, upper]).max())
