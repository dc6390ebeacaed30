"""Explicit entries of the operator: its exact diagonal, and its sparse surrogate."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd import linalg
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.lattice.sparse import patch_energies, truncated_rows
from dolfinx_gofd.ownership import Scratch, require_alive
from dolfinx_gofd.timing import timer

# The truncated A_FD is far larger than the surrogate, so it is formed in pieces of this size.
_ENTRIES_AT_ONCE = 2**25


def compute_diagonal(parts: Discretisation) -> np.ndarray:
    """The owned part of the diagonal of ``parts.mult``. Collective."""
    require_alive(parts)
    with Scratch() as scratch:
        columns = scratch(scratch(parts.transfer.assemble()).transpose(PETSc.Mat()))
        starts, points, values = columns.getValuesCSR()
        diagonal = patch_energies(parts.s, parts.grid.shape, starts, points, values.real.copy())
        squares = scratch(linalg.map_entries(columns, np.square))
        diagonal = parts.scale * (diagonal + linalg.multiply(squares, _correction(parts)).real)
    if parts.stabilisation:
        diagonal += linalg.diagonal_of(parts.stabilisation.matrix).real
    return np.where(parts.fixed, 1, diagonal)


def create_surrogate(parts: Discretisation, pattern: str, fixed_diagonal: float) -> PETSc.Mat:
    """The operator with A_FD cut down to neighbouring points. Collective."""
    require_alive(parts)
    comm, points, correction = parts.comm, np.flatnonzero(parts.support()), _correction(parts)
    entries = comm.allreduce(len(points), MPI.MAX) * 3**parts.simplices.dim
    with timer("surrogate"), Scratch() as held:
        transfer = held(parts.transfer.assemble())
        surrogate = linalg.create_diagonal(comm, np.zeros(len(parts.fixed)))
        for rows in np.array_split(points, math.ceil(entries / _ENTRIES_AT_ONCE)):
            slab = range(parts.first_point, parts.first_point + parts.slab_size)
            starts, columns, values = truncated_rows(
                parts.s, parts.grid.shape, pattern, slab, rows, PETSc.IntType
            )
            values[values > 0] += correction[rows]  # Only the diagonal is positive.
            with Scratch() as scratch:
                truncated = scratch(linalg.create_matrix(comm, len(slab), starts, columns, values))
                del starts, columns, values
                linalg.add_matrix(surrogate, parts.scale, scratch(truncated.ptap(transfer)))
        if parts.stabilisation:
            linalg.add_matrix(surrogate, 1, parts.stabilisation.matrix)
        linalg.scale_matrix(surrogate, ~parts.fixed, ~parts.fixed)
        linalg.add_diagonal(surrogate, fixed_diagonal * parts.fixed)
    return surrogate


def _correction(parts: Discretisation) -> np.ndarray:
    points, values = parts.correction
    return np.bincount(points, values, parts.slab_size)
