"""One MMPDE step on a DOLFINx mesh. The mesh is gathered, and moved on the first rank."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, mesh
from scipy.spatial import ConvexHull, KDTree

from dolfinx_gofd._util.checks import require_choice, require_positive, require_real
from dolfinx_gofd._util.compat import with_corners
from dolfinx_gofd._util.fem_tools import assign, create_function
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.reporting import log, timer
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.adapt.flow import integrate_flow
from dolfinx_gofd.adapt.geometry import Locator, basis_gradients, find_neighbours, mean_at_vertices
from dolfinx_gofd.adapt.hessian import recover_hessians
from dolfinx_gofd.adapt.metric import absolute, compute_metric
from dolfinx_gofd.mesh.dofs import Simplices


@dataclass(frozen=True)
class Motion:
    """The keyword arguments of ``move_mesh``, checked."""

    boundary: str
    regions: mesh.MeshTags | None
    tau: float
    end_time: float
    theta: float | None

    def __post_init__(self) -> None:
        require_choice("boundary", self.boundary, ("fixed", "slide"))
        require_positive("tau", self.tau)
        require_positive("end_time", self.end_time)
        if self.theta is not None:
            require_real("theta", self.theta)
            if not 0 < self.theta < 0.5:
                raise ValueError(f"theta must lie strictly between 0 and 1/2, not {self.theta}.")


def move_mesh(
    u: fem.Function,
    *,
    boundary: str = "fixed",
    regions: mesh.MeshTags | None = None,
    tau: float = 0.01,
    end_time: float = 1.0,
    theta: float | None = None,
) -> mesh.Mesh:
    """A new mesh whose vertices have moved to where ``u`` is most curved. Collective.

    ``u`` and its mesh are not changed. The new mesh shares their topology, so MeshTags serve
    both, and follow their entities as these move. Its cells are straight.

    Args:
        u: A Function in a scalar P1 space.
        boundary: ``"fixed"`` holds all boundary vertices. ``"slide"`` lets them move along the
            boundary, except at corners and on ridges.
        regions: Cell tags whose regions keep their shape: vertices between them are held.
        tau: The time scale of the moving mesh equation, on the domain scaled to unit volume.
        end_time: The time to which it is integrated. By default the mesh comes to rest.
        theta: The weight of alignment against equidistribution, between 0 and 1/2. Smaller
            values let cells change their shape more. By default it is Huang and Shen's 1/3, or
            0.1 on a two-dimensional domain that is not convex.
    """
    motion = Motion(boundary, regions, tau, end_time, theta)
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}.")
    return move_vertices(Simplices(u.function_space), u, motion)


def move_vertices(simplices: Simplices, u: fem.Function, motion: Motion) -> mesh.Mesh:
    """``move_mesh`` for checked arguments. Collective."""
    require_finite(simplices.comm, "u", u.x.array[: simplices.owned])
    with timer("mesh movement"):
        whole = _WholeMesh(simplices)
        values, moves = whole.gather(u.x.array), None
        pinned = whole.gather(_between_regions(simplices, motion.regions))
        with errors_shared(simplices.comm):
            if simplices.comm.rank == 0:
                metric = _fit_metric(whole.x, whole.cells, values, whole.rounding)
                theta = motion.theta or _choose_theta(whole.x)
                duration, slide = motion.end_time / motion.tau, motion.boundary == "slide"
                x, energies = integrate_flow(
                    whole.x, whole.cells, metric, duration, theta, slide, pinned
                )
                moves = (x - whole.x) * whole.length @ simplices.cells.axes
                log(
                    simplices.comm,
                    f"Moved the mesh in {len(energies) - 1} steps; its energy fell by "
                    f"{1 - energies[-1] / energies[0]:.1%}",
                )
        x = simplices.x + whole.scatter(moves)
        return with_corners(simplices.V.mesh, x[simplices.corners])


def carry(u: fem.Function, old: Simplices, new: Simplices) -> fem.Function:
    """A P1 Function, interpolated into the P1 space of a moved copy of its mesh. Collective."""
    whole = _WholeMesh(old)
    values, points = whole.gather(u.x.array), whole.gather(old.cells.in_plane(new.x) / whole.length)
    if old.comm.rank == 0:
        x, cells = whole.x, whole.cells
        locator = Locator(x, cells, basis_gradients(x, cells)[0], find_neighbours(cells))
        homes, weights = locator.locate(points, locator.cell_of_vertex[KDTree(x).query(points)[1]])
        values = (weights * values[cells[homes]]).sum(axis=1)
    result = create_function(new.V, u.name)
    assign(result, whole.scatter(values)[: new.owned])
    return result


def _between_regions(simplices: Simplices, regions: mesh.MeshTags | None) -> np.ndarray:
    """Whether the cells around each vertex differ in their tags. Collective."""
    if regions is None:
        return np.zeros(len(simplices.x), bool)
    cells = simplices.V.mesh.topology.index_map(simplices.dim)
    if (
        not isinstance(regions, mesh.MeshTags)
        or regions.topology.index_map(regions.dim) is not cells
    ):
        raise ValueError("regions must be MeshTags for the cells of this mesh, such as cell_tags.")
    tags = np.unique(np.concatenate(simplices.comm.allgather(np.unique(regions.values))))
    labels = np.zeros(cells.size_local + cells.num_ghosts)
    labels[regions.indices] = 1 + np.searchsorted(tags, regions.values)
    count, total, squares = (
        simplices.sum_at(simplices.of_cells, labels[: cells.size_local, None] ** power)
        for power in range(3)
    )
    return count * squares > total**2  # The labels' variance is positive.


def _choose_theta(x: np.ndarray) -> float:
    """The default, given the vertices of a domain of unit volume.

    Around holes and along concave sides, alignment keeps the first ring of cells from getting
    thin. Elsewhere, and in 3D, a weaker alignment only gives worse cells.
    """
    return 0.1 if x.shape[1] == 2 and ConvexHull(x).volume > 1 + 1e-4 else 1 / 3


def _fit_metric(
    x: np.ndarray, cells: np.ndarray, values: np.ndarray, rounding: float
) -> np.ndarray:
    """The metric at the vertices."""
    values = values / (np.abs(values).max() or 1)
    parts = [values.real, values.imag] if values.imag.any() else [values.real]
    # The metric has no scale, so it would turn a linear function's rounding into a mesh.
    hessians = [recover_hessians(x, cells, part.astype(float), 100 * rounding) for part in parts]
    curvatures = np.sum([absolute(H[cells].mean(axis=1)) for H in hessians], axis=0)
    volumes = basis_gradients(x, cells)[1]
    return mean_at_vertices(cells, compute_metric(curvatures, volumes), volumes, len(x))


class _WholeMesh:
    """The mesh on the first rank, scaled to unit volume, in an order that no partition changes."""

    def __init__(self, simplices: Simplices) -> None:
        self._simplices, comm = simplices, simplices.comm
        x = simplices.cells.in_plane(simplices.x)
        # Rounding of the coordinates shows in the values of an interpolated function.
        lower, upper = simplices.cells.bounds(simplices.x)
        self.rounding = simplices.cells.rounding * max(
            np.abs([lower, upper]).max() / np.max(upper - lower), 1
        )
        self._order: np.ndarray | slice = slice(None)
        x = self.gather(x)
        cells = comm.gather(simplices.numbers[simplices.of_cells])
        self.length = 1.0
        if cells is not None:
            self._order = order = np.lexsort(x.T)
            corners = np.sort(np.argsort(order)[np.concatenate(cells)], axis=1)
            self.cells = corners[np.lexsort(corners.T)]
            volumes = basis_gradients(x[order], self.cells)[1]
            self.cells[volumes < 0, :2] = self.cells[volumes < 0, 1::-1]
            self.length = np.abs(volumes).sum() ** (1 / simplices.dim)
            self.x = x[order] / self.length
        self.length = comm.bcast(self.length)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Vertex values in the whole mesh's order on the first rank; empty elsewhere."""
        pieces = self._simplices.comm.gather(values[: self._simplices.owned])
        return values[:0] if pieces is None else np.concatenate(pieces)[self._order]

    def scatter(self, values: np.ndarray | None) -> np.ndarray:
        """The first rank's vertex values, at each rank's own vertices and ghosts."""
        comm = self._simplices.comm
        wanted, pieces = comm.gather(self._simplices.numbers), None
        if wanted is not None and values is not None:
            by_number = np.empty_like(values)
            by_number[self._order] = values
            pieces = [by_number[numbers] for numbers in wanted]
        return comm.scatter(pieces)
