"""The operator with A_FD cut down to neighbouring points."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.lattice.grid import slab_points
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.lattice.sparse import truncated_rows
from dolfinx_gofd.schemes.sampled.transfer import Transfer
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.ownership import Scratch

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
