"""The grid over a mesh, and the refusal of one that would not fit the machine."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.geometry.boundary import Boundary
from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.lattice.grid import Grid, covering_grid
from dolfinx_gofd.schemes.features import warn_of_features
from dolfinx_gofd.support.machine import memory_per_rank


def fit_grid(
    cells: Cells,
    boundary: Boundary,
    bounds: tuple[np.ndarray, np.ndarray],
    spacing: float,
    distributed: bool,
    transfer_bytes: Callable[[float], float],
) -> Grid:
    """The grid that covers a box, if it fits the machine. Collective.

    Args:
        cells: The mesh.
        boundary: Its boundary. Features of it that the grid misses get a warning.
        bounds: The box's corners, within the plane of the mesh.
        spacing: The grid's spacing.
        distributed: Whether the ranks share the transforms.
        transfer_bytes: The memory a rank for the transfer, given a spacing. It may be collective.
    """
    comm, dim, (lower, upper) = cells.comm, cells.dim, bounds
    memory, largest_index = memory_per_rank(comm), np.iinfo(PETSc.IntType).max

    def obstacle(length: float) -> str | None:
        points = math.prod(float(side) / length + 2 for side in upper - lower)
        # The transfer has at least d + 1 entries for each point inside.
        if (
            points > largest_index
            or (dim + 1) * cells.volume / length**dim > largest_index * comm.size
        ):
            return f"more than PETSc's {np.dtype(PETSc.IntType)} indices can number"
        needed = grid_bytes(points, dim, comm.size, distributed) + transfer_bytes(length)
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
    warn_of_features(cells, boundary, spacing, lambda length: not obstacle(length))
    return covering_grid(cells.in_space((lower + upper) / 2), cells.axes, upper - lower, spacing)


def grid_bytes(points: float, dim: int, ranks: int, distributed: bool) -> float:
    """Memory a rank for the transforms (spectrum, symbol, gathered input) and grid vectors."""
    if dim == 1:
        return points * (80 + 40 / ranks)
    return points * ((28 / ranks if distributed or ranks == 1 else 36) + 40 / ranks)


def _first_fitting(spacing: float, limit: float, obstacle: Callable[[float], str | None]) -> float:
    while spacing < limit and obstacle(spacing):
        spacing *= 1.1
    return 1.2 * spacing  # Leaves room for rounding to two digits, and for the solver.
