"""The grid over a mesh, and the refusal of one that would not fit the machine."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.machine import memory_per_rank
from dolfinx_gofd._util.reporting import log
from dolfinx_gofd.grid.grid import Grid, covering_grid
from dolfinx_gofd.mesh.cells import Cells

# From this many points on, it takes seconds to repeat the transforms on every rank.
_LARGE = 2_000_000
# So few bytes are not worth the time that it takes to ask the system.
_TRIFLE = 1e7


@dataclass(frozen=True)
class MemoryBudget:
    """Tells which grids over a box fit the machine. Every method is collective.

    Attributes:
        cells: The mesh.
        bounds: The box's corners, within the plane of the mesh.
        distributed: Whether the ranks share the transforms.
        transfer_bytes: The memory a rank for the transfer, given a spacing. It may be collective.
    """

    cells: Cells
    bounds: tuple[np.ndarray, np.ndarray]
    distributed: bool
    transfer_bytes: Callable[[float], float]

    def fits(self, spacing: float) -> bool:
        """Whether the grid with a spacing does."""
        return not self._obstacle(spacing)

    def create_grid(self, spacing: float) -> Grid:
        """The grid that covers the box, or an error that names a spacing which fits."""
        cells, (lower, upper) = self.cells, self.bounds
        if reason := self._obstacle(spacing):
            size = " × ".join(f"{float(side) / spacing + 1:,.0f}" for side in upper - lower)
            sharing = (
                ', or fft="distributed"' if cells.comm.size > 1 and not self.distributed else ""
            )
            fitting = _first_fitting(spacing, (upper - lower).max(), self._obstacle)
            raise ValueError(
                f"The grid is too large: spacing {spacing:.3g} gives {size} points, {reason}. "
                f"Use spacing={fitting:.2g} or more{sharing}."
            )
        centre = cells.in_space((lower + upper) / 2)
        grid = covering_grid(centre, cells.axes, upper - lower, spacing)
        points, ranks = math.prod(grid.shape), cells.comm.size
        now, then = (grid_bytes(points, cells.dim, ranks, x) for x in (self.distributed, True))
        if now > then and points > _LARGE:
            log(
                cells.comm,
                f"Each of the {ranks} ranks transforms the whole grid of {points:,} points. "
                f'fft="distributed" would share that work, and save {(now - then) / 1e9:.2g} GB '
                "a rank.",
                logging.WARNING,
            )
        return grid

    def _obstacle(self, spacing: float) -> str | None:
        comm, dim, (lower, upper) = self.cells.comm, self.cells.dim, self.bounds
        largest_index = np.iinfo(PETSc.IntType).max
        points = math.prod(float(side) / spacing + 2 for side in upper - lower)
        # The transfer has at least d + 1 entries for each point inside.
        if (
            points > largest_index
            or (dim + 1) * self.cells.volume / spacing**dim > largest_index * comm.size
        ):
            return f"more than PETSc's {np.dtype(PETSc.IntType)} indices can number"
        needed = grid_bytes(points, dim, comm.size, self.distributed) + self.transfer_bytes(spacing)
        if needed > _TRIFLE and needed > (memory := memory_per_rank(comm)):
            return f"which need {needed / 1e9:.3g} GB a rank; {memory / 1e9:.3g} GB are available"
        return None


def grid_bytes(points: float, dim: int, ranks: int, distributed: bool) -> float:
    """Memory a rank for the transforms (spectrum, symbol, gathered input) and grid vectors."""
    if dim == 1:
        return points * (80 + 40 / ranks)
    return points * ((28 / ranks if distributed or ranks == 1 else 36) + 40 / ranks)


def _first_fitting(spacing: float, limit: float, obstacle: Callable[[float], str | None]) -> float:
    while spacing < limit and obstacle(spacing):
        spacing *= 1.1
    return 1.2 * spacing  # Leaves room for rounding to two digits, and for the solver.
