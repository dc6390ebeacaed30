"""The choice of the grid's spacing, and the refusal of a grid that would not fit."""

import math
import warnings
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.checks import format_point, require_positive
from dolfinx_gofd.lattice.grid import Grid, covering_grid
from dolfinx_gofd.machine import memory_per_rank
from dolfinx_gofd.overlay.boundary import Boundary, find_thinnest_feature
from dolfinx_gofd.overlay.simplices import Simplices

# "auto" follows a_h down to the height that this share of the cells are under, and by a leeway
# further, because for s near 1 the error grows with the spacing. In 3D points are dear, and up
# to the order given here the error does not grow, so there is no leeway.
_THIN_SHARE = 0.01
_LEEWAY = 2.0
_ORDER_WITHOUT_LEEWAY = 0.75
# It stops sooner if the domain would hold more points than both of these.
_POINTS_PER_CELL = 24
_AFFORDABLE_POINTS = 500_000
# While the domain holds few points, the corrected scheme takes a finer grid, since its error at
# corners and at the ends of an interval does not average out along the boundary.
_REFINEMENT = {1: 16, 2: 2, 3: 1}
_CHEAP_POINTS = 100_000
# So does the linear scheme in 2D above this order, where the grid's error outweighs the mesh's.
_HIGH_ORDER = 0.85
# Spacings are a_h times a power of this, so that rounding in sums cannot tell ranks apart.
_RUNG = 2 ** (1 / 8)


def choose_spacing(simplices: Simplices, spacing: str | float, s: float, corrected: bool) -> float:
    """The length that a ``spacing`` argument stands for. Collective."""
    comm, dim = simplices.comm, simplices.dim
    least = least_height(simplices)
    if not isinstance(spacing, str):
        require_positive("spacing", spacing)
        # A length computed from a rank's own cells would give each rank another grid.
        if max(lengths := comm.allgather(float(spacing))) > min(lengths) * (1 + 1e-12):
            raise ValueError("spacing differs between ranks. Reduce it over the communicator.")
        return lengths[0]
    if spacing == "min_height":
        return least
    if spacing == "guaranteed":
        return least / ((dim + 1) * math.sqrt(dim))
    if spacing != "auto":
        raise ValueError(
            f'spacing must be "auto", "min_height", "guaranteed" or a length, not {spacing!r}.'
        )
    budget = max(_POINTS_PER_CELL * comm.allreduce(len(simplices.cells)), _AFFORDABLE_POINTS)
    leeway = 1.0 if dim == 3 and s <= _ORDER_WITHOUT_LEEWAY else _LEEWAY
    wanted = max(least, height_quantile(simplices, _THIN_SHARE) / leeway)
    if corrected or (dim == 2 and s > _HIGH_ORDER):
        cheap = spacing_for_points(simplices, _CHEAP_POINTS)
        wanted = min(wanted, max(wanted / _REFINEMENT[dim], cheap))
    return max(wanted, spacing_for_points(simplices, budget))


def least_height(simplices: Simplices) -> float:
    """The paper's a_h. Collective."""
    return simplices.comm.allreduce(float(simplices.heights.min(initial=np.inf)), MPI.MIN)


def height_quantile(
    simplices: Simplices, share: float, among: np.ndarray | slice = slice(None)
) -> float:
    """The height, rounded down, that ``share`` of the (given) cells are under. Collective."""
    least = least_height(simplices)
    rungs = np.log(simplices.heights[among] / least) / math.log(_RUNG) + 1e-6
    counts = simplices.comm.allreduce(np.bincount(rungs.astype(int), minlength=512)).cumsum()
    return least * _RUNG ** int(np.searchsorted(counts, share * counts[-1], side="right"))


def spacing_for_points(simplices: Simplices, points: float) -> float:
    """The finest spacing that puts at most ``points`` in the domain. Collective."""
    least = least_height(simplices)
    length = (simplices.comm.allreduce(simplices.volumes.sum()) / points) ** (1 / simplices.dim)
    return least * _RUNG ** math.ceil(math.log(length / least, _RUNG) - 1e-6)


def fit_grid(simplices: Simplices, axes: np.ndarray, spacing: float, distributed: bool) -> Grid:
    """The grid along ``axes`` that covers the mesh, if it fits the machine. Collective."""
    comm, dim = simplices.comm, simplices.dim
    lower, upper = simplices.bounds((simplices.x - simplices.centre) @ axes.T)
    centre = simplices.centre + (lower + upper) / 2 @ axes
    # The fullest slab may hold twice its share of the domain.
    volume = comm.allreduce(simplices.volumes.sum()) * min(2 / comm.size, 1)
    memory, largest_index = memory_per_rank(comm), np.iinfo(PETSc.IntType).max

    def obstacle(length: float) -> str | None:
        points = math.prod(float(side) / length + 2 for side in upper - lower)
        inside = points * min(float(volume / np.prod(upper - lower)), 1 / comm.size)
        if max(points, (dim + 1) * inside) > largest_index:
            return f"more than PETSc's {np.dtype(PETSc.IntType)} indices can number"
        needed = grid_bytes(points, dim, comm.size, distributed) + (36 + 24 * dim) * inside
        if needed > memory:
            return f"which need {needed / 1e9:.3g} GB a rank; {memory / 1e9:.3g} GB are available"
        return None

    if reason := obstacle(spacing):
        size = " × ".join(f"{float(side) / spacing + 1:,.0f}" for side in upper - lower)
        sharing = ', or fft="distributed"' if comm.size > 1 and not distributed else ""
        raise ValueError(
            f"The grid is too large: spacing {spacing:.3g} gives {size} points, {reason}. "
            f"Use spacing={_first_fitting(spacing, (upper - lower).max(), obstacle):.2g} or "
            f"more{sharing}."
        )
    return covering_grid(centre, axes, upper - lower, spacing)


def grid_bytes(points: float, dim: int, ranks: int, distributed: bool) -> float:
    """Memory a rank for the transforms (spectrum, symbol, gathered input) and grid vectors."""
    if dim == 1:
        return points * (80 + 40 / ranks)
    return points * ((28 / ranks if distributed or ranks == 1 else 36) + 40 / ranks)


def _first_fitting(spacing: float, limit: float, obstacle: Callable[[float], str | None]) -> float:
    while spacing < limit and obstacle(spacing):
        spacing *= 1.1
    return 1.2 * spacing  # Leaves room for rounding to two digits, and for the solver.


def warn_of_thin_features(simplices: Simplices, boundary: Boundary, spacing: float) -> None:
    """Warn of cracks, and of strips or gaps that the grid cannot see. Collective."""
    least = least_height(simplices)
    # A grid as fine as every cell sees all that the mesh does, so only cracks matter then.
    feature = find_thinnest_feature(boundary, spacing if spacing > least else 1e-3 * spacing)
    if feature is None:
        return
    width, place = feature[0], format_point(feature[1])
    if width < 1e-3 * least:
        message = (
            f"The mesh has a crack near {place}, along which u is held at its exterior value. "
            "If the parts should be joined, merge their nodes (in gmsh: Coherence, or fragment)."
        )
    else:
        message = (
            f"The domain has a feature of width {width:.3g} near {place}, thinner than the "
            f"grid spacing {spacing:.3g}, so the solution there is unreliable. To resolve it, "
            f"set spacing={max(width / 3, least):.2g} or less."
        )
    warnings.warn(message, stacklevel=4)
