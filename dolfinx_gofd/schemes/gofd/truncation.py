"""The operator with A_FD cut down to neighbouring points."""

import itertools
import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.ownership import Scratch
from dolfinx_gofd.grid.energies import Stencil
from dolfinx_gofd.grid.grid import slab_points
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.schemes.gofd.transfer import Transfer

# The truncated A_FD is far larger than the surrogate, so it is formed in pieces of this size.
_ENTRIES_AT_ONCE = 2**25


def create_truncated(
    transfer: Transfer,
    kernel: Kernel,
    shape: tuple[int, ...],
    pattern: str,
    points: np.ndarray,
) -> PETSc.Mat:
    """Iᵀ A_FD I, with only a pattern's entries, in the rows ``points`` of the slab. Collective."""
    with Scratch() as held:
        assembled = held(transfer.assemble())
        comm = assembled.comm.tompi4py()
        slab = slab_points(shape, comm)
        entries = comm.allreduce(len(points), MPI.MAX) * 3 ** len(shape)
        result = linalg.create_diagonal(comm, np.zeros(assembled.getLocalSize()[1]))
        for rows in np.array_split(points, math.ceil(entries / _ENTRIES_AT_ONCE)):
            starts, columns, values = truncated_rows(
                kernel.lattice_stencil, shape, pattern, slab, rows, PETSc.IntType
            )
            with Scratch() as scratch:
                truncated = scratch(linalg.create_matrix(comm, len(slab), starts, columns, values))
                del starts, columns, values
                linalg.add_matrix(result, 1, scratch(truncated.ptap(assembled)))
    return result


def truncated_rows(
    stencil: Stencil,
    shape: tuple[int, ...],
    pattern: str,
    slab: range,
    rows: np.ndarray,
    index_type: type,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays of the entries of T that couple neighbouring points.

    Args:
        stencil: The entries.
        shape: The grid's shape.
        pattern: ``"box"`` for all 3^d neighbours, or ``"star"`` for the 2d + 1 along the axes.
        slab: The numbers of the slab's points, which have a row each.
        rows: The rows to fill, ascending. The others stay empty.
        index_type: The integer type of the result.
    """
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
    if pattern == "star":
        offsets = offsets[np.abs(offsets).sum(axis=1) <= 1]
    entries = stencil((2,) * len(shape))[tuple(np.abs(offsets).T)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    points = slab.start + rows
    exists = np.ones((len(points), len(offsets)), bool)
    for index, size, steps in zip(np.unravel_index(points, shape), shape, offsets.T, strict=True):
        exists[index == 0] &= steps >= 0
        exists[index == size - 1] &= steps <= 0
    starts: np.ndarray = np.zeros(len(slab) + 1, index_type)
    starts[1:][rows] = exists.sum(axis=1)
    columns = points.astype(index_type)[:, None] + (offsets @ strides).astype(index_type)
    values = np.broadcast_to(entries, exists.shape)
    return starts.cumsum(dtype=index_type), columns[exists], values[exists]
