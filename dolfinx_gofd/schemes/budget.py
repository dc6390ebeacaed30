"""The grid over a mesh, and the refusal of one that would not fit the machine."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.lattice.grid import Grid, covering_grid
from dolfinx_gofd.support.machine import memory_per_rank


def fit_grid(cells: Cells, axes: np.ndarray, spacing: float, distributed: bool) -> Grid:
    """The grid along ``axes`` that covers the mesh, if it fits the machine. Collective."""
    comm, dim = cells.comm, cells.dim
    lower, upper = cells.bounds((cells.x - cells.centre) @ axes.T)
    centre = cells.centre + (lower + upper) / 2 @ axes
    # The fullest slab may hold twice its share of the domain.
    volume = cells.volume * min(2 / comm.size, 1)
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
