"""The transfer matrix I: piecewise linear basis functions, evaluated at the grid's points."""

from petsc4py import PETSc

import numba
import numpy as np

from dolfinx_gofd.checks import format_point
from dolfinx_gofd.lattice.grid import Grid, slab_offsets, to_indices
from dolfinx_gofd.linalg import create_matrix
from dolfinx_gofd.overlay.locate import locate_points
from dolfinx_gofd.overlay.simplices import Simplices
from dolfinx_gofd.parallel import errors_shared, plan_exchange
from dolfinx_gofd.timing import timer


def create_transfer(simplices: Simplices, grid: Grid, continuous: bool = True) -> PETSc.Mat:
    """The matrix with a row per grid point, divided into slabs. Collective.

    Args:
        simplices: The mesh.
        grid: The grid.
        continuous: If true there is a column per vertex. Otherwise there is one per corner of
            each cell, in the order of ``simplices.cells``.
    """
    comm, cells = simplices.comm, simplices.cells
    if continuous:
        width, columns = simplices.owned, simplices.numbers.astype(PETSc.IntType)[cells]
    else:
        width, end = cells.size, comm.scan(cells.size)
        columns = np.arange(end - width, end, dtype=PETSc.IntType).reshape(cells.shape)

    with timer("transfer"):
        points, owners, weights = locate_points(to_indices(grid, simplices.x), cells, grid.shape)
        offsets = slab_offsets(grid.shape, comm.size)
        if comm.size > 1:
            ranks = (np.searchsorted(offsets, points, side="right") - 1).astype(np.int32)
            # One array at a time, so that only one is ever held twice.
            send = plan_exchange(comm, ranks)
            points = send(points)
            weights = send(weights)
            columns = send(columns[owners])
            owners = np.arange(len(points), dtype=np.int32)
            del ranks, send
        points -= offsets[comm.rank]
        with errors_shared(comm):
            chosen, overlap = _choose_claims(points, weights, np.diff(offsets)[comm.rank])
            if overlap >= 0:
                place = grid.coordinates(np.array([offsets[comm.rank] + overlap]))[:, 0]
                raise ValueError(
                    f"Cells of the mesh overlap near {format_point(place)}. "
                    "Remove duplicate or folded cells; in gmsh, fuse or fragment the parts."
                )
        del points
        starts, indices, values = _compress(chosen, owners, columns, weights)
        del chosen, owners, weights
        return create_matrix(comm, width, starts, indices, values)


@numba.njit(cache=True)
def _choose_claims(points: np.ndarray, weights: np.ndarray, rows: int) -> tuple[np.ndarray, int]:
    """One claim for each point, or -1; and a point that is well inside one of several cells."""
    chosen = np.full(rows, -1, np.int64)
    for claim, point in enumerate(points):
        if chosen[point] < 0:
            chosen[point] = claim
        elif max(weights[claim].min(), weights[chosen[point]].min()) > 1e-3:
            return chosen, point
    return chosen, -1


@numba.njit(cache=True)
def _compress(
    chosen: np.ndarray, owners: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays, with sorted rows and without zeros, from the chosen claims."""
    starts = np.zeros(len(chosen) + 1, columns.dtype)
    indices, values = np.empty(weights.size, columns.dtype), np.empty(weights.size)
    end = 0
    for row, claim in enumerate(chosen):
        for v in range(weights.shape[1] if claim >= 0 else 0):
            if weights[claim, v] > 0:
                column, slot = columns[owners[claim], v], end
                while slot > starts[row] and indices[slot - 1] > column:
                    indices[slot], values[slot] = indices[slot - 1], values[slot - 1]
                    slot -= 1
                indices[slot], values[slot] = column, weights[claim, v]
                end += 1
        starts[row + 1] = end
    return starts, indices[:end], values[:end]
