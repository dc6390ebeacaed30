"""The memory that a grid needs, and the refusal of one that would not fit the machine."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.machine import memory_per_rank
from dolfinx_gofd._util.reporting import log
from dolfinx_gofd.grid.grid import Grid, covering_grid
from dolfinx_gofd.mesh.cells import Cells

# From this many points on, it takes seconds to repeat the transforms on every rank.
_MANY_POINTS = 2_000_000
# So few bytes are not worth the time that it takes to ask the system.
_NEGLIGIBLE_BYTES = 1e7


def grid_bytes(points: float, dim: int, ranks: int, distributed: bool) -> float:
    """Return the bytes that each rank needs for the FFT on a grid, and for vectors on it."""
    vectors = 40 / ranks
    if dim == 1:
        transforms = 80.0
    elif distributed or ranks == 1:
        transforms = 28 / ranks
    else:
        transforms = 36.0
    return points * (transforms + vectors)


def find_shortage(comm: MPI.Intracomm, needed: float) -> str | None:
    """Return None if every rank can allocate ``needed`` bytes, or else both figures in words.

    Collective. All ranks must pass the same number.
    """
    if needed <= _NEGLIGIBLE_BYTES:
        return None
    available = memory_per_rank(comm)
    if needed <= available:
        return None
    return f"{needed / 1e9:.3g} GB a rank; {available / 1e9:.3g} GB are available"


@dataclass(frozen=True)
class MemoryBudget:
    """Tells which grids over a box fit the machine. Every method is collective.

    Attributes:
        cells: The mesh.
        bounds: The box's lower and upper corner, within the plane of the mesh.
        distributed: Whether the ranks share the transforms.
        transfer_bytes: Gives, for a spacing, the bytes a rank of the matrix from mesh to grid.
    """

    cells: Cells
    bounds: tuple[np.ndarray, np.ndarray]
    distributed: bool
    transfer_bytes: Callable[[float], float]

    def fits(self, spacing: float) -> bool:
        """Return whether the grid with a spacing fits."""
        return self._find_obstacle(spacing) is None

    def create_grid(self, spacing: float) -> Grid:
        """Return the grid that covers the box, or raise an error with a spacing that fits."""
        lower, upper = self.bounds
        obstacle = self._find_obstacle(spacing)
        if obstacle is not None:
            size = " × ".join(f"{float(side) / spacing + 1:,.0f}" for side in upper - lower)
            could_share = self.cells.comm.size > 1 and not self.distributed
            sharing = ', or fft="distributed"' if could_share else ""
            raise ValueError(
                f"The grid is too large: spacing {spacing:.3g} gives {size} points, {obstacle}. "
                f"Use spacing={self._coarsen_until_it_fits(spacing):.2g} or more{sharing}."
            )
        centre = self.cells.in_space((lower + upper) / 2)
        grid = covering_grid(centre, self.cells.axes, upper - lower, spacing)
        self._suggest_distributing(math.prod(grid.shape))
        return grid

    def _find_obstacle(self, spacing: float) -> str | None:
        """Return why the grid with a spacing does not fit, or None if it does."""
        cells = self.cells
        ranks = cells.comm.size
        lower, upper = self.bounds
        points = math.prod(float(side) / spacing + 2 for side in upper - lower)
        largest_index = np.iinfo(PETSc.IntType).max
        # The transfer has at least d + 1 entries for each point inside.
        if (
            points > largest_index
            or (cells.dim + 1) * cells.volume / spacing**cells.dim > largest_index * ranks
        ):
            return f"more than PETSc's {np.dtype(PETSc.IntType)} indices can number"
        needed = grid_bytes(points, cells.dim, ranks, self.distributed)
        shortage = find_shortage(cells.comm, needed + self.transfer_bytes(spacing))
        return None if shortage is None else f"which need {shortage}"

    def _coarsen_until_it_fits(self, spacing: float) -> float:
        """Return a spacing that fits, with room for rounding to two digits and for the solver."""
        lower, upper = self.bounds
        while spacing < (upper - lower).max() and not self.fits(spacing):
            spacing *= 1.1
        return 1.2 * spacing

    def _suggest_distributing(self, points: int) -> None:
        """Log what fft="distributed" would save, if several ranks each transform a large grid."""
        comm = self.cells.comm
        present = grid_bytes(points, self.cells.dim, comm.size, self.distributed)
        saving = present - grid_bytes(points, self.cells.dim, comm.size, True)
        if saving > 0 and points > _MANY_POINTS:
            log(
                comm,
                f"Each of the {comm.size} ranks transforms the whole grid of {points:,} points. "
                f'fft="distributed" would share that work, and save {saving / 1e9:.2g} GB a rank.',
                logging.WARNING,
            )
