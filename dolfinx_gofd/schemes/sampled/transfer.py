"""The transfer matrix I: piecewise linear basis functions, evaluated at the grid's points."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.overlap import refuse_overlap
from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.lattice.grid import Grid, slab_planes, split_evenly, to_indices
from dolfinx_gofd.schemes.sampled.locate import locate_points
from dolfinx_gofd.support.linalg import create_matrix, weighted_gram
from dolfinx_gofd.support.ownership import Owner, Scratch
from dolfinx_gofd.support.parallel import errors_shared, plan_exchange
from dolfinx_gofd.support.timing import timer


class Transfer(Owner):
    """The matrix with a row per grid point, divided into slabs. Every method is collective.

    A rank keeps its rows as a serial matrix, and fetches the mesh values that they need. A
    parallel AIJ matrix would store every row's bookkeeping twice, which on a large grid costs
    as much as the transforms; so that form is assembled only on demand.

    Args:
        simplices: The mesh.
        grid: The grid.
        continuous: If true there is a column per vertex. Otherwise there is one per corner of
            each cell, in the order of ``simplices.of_cells``.
    """

    def __init__(self, simplices: Simplices, grid: Grid, continuous: bool = True) -> None:
        super().__init__()
        self._comm = comm = simplices.comm
        cells = simplices.of_cells
        if continuous:
            self._width, columns = simplices.owned, simplices.numbers[cells]
        else:
            self._width, end = cells.size, comm.scan(cells.size)
            columns = np.arange(end - cells.size, end).reshape(cells.shape)

        with timer("transfer"):
            x, self._needed = to_indices(grid, simplices.x), np.arange(self._width)
            offsets = split_evenly(grid.shape[0], comm.size)
            if comm.size > 1:
                x, columns = _send_to_slabs(comm, x[cells], columns, offsets)
                cells = np.arange(columns.size, dtype=np.int32).reshape(columns.shape)
                self._needed, columns = np.unique(columns, return_inverse=True)
            with errors_shared(comm):
                csr = _evaluate_basis(
                    grid, slab_planes(grid.shape, comm), x, cells, columns, continuous
                )
            size, count = len(csr[0]) - 1, len(self._needed)
            own = comm if comm.size == 1 else PETSc.COMM_SELF
            rows = PETSc.Mat().createAIJWithArrays((size, count), csr, comm=own)
            self._rows = self._own(rows)
            fetch = create_matrix(
                comm, self._width, np.arange(count + 1), self._needed, np.ones(count)
            )
            self._fetch = self._own(fetch)
        self._on_mesh, self._fetched = map(self._own, fetch.createVecs())
        self._local, self._on_grid = map(self._own, rows.createVecs())

    def to_grid(self, values: np.ndarray) -> np.ndarray:
        """I ``values``, in a buffer that the next product overwrites."""
        self._on_mesh.array[:] = values
        self._fetch.mult(self._on_mesh, self._fetched)
        self._local.array[:] = self._fetched.array_r
        self._rows.mult(self._local, self._on_grid)
        return self._on_grid.array

    def from_grid(self, values: np.ndarray | float) -> np.ndarray:
        """Iᵀ ``values``."""
        self._on_grid.array[:] = values  # NumPy skips this if they are that buffer.
        self._rows.multTranspose(self._on_grid, self._local)
        self._fetched.array[:] = self._local.array_r
        self._fetch.multTranspose(self._fetched, self._on_mesh)
        return self._on_mesh.array_r.copy()

    def gram(self, weights: np.ndarray | float) -> PETSc.Mat:
        """A new matrix Iᵀ diag(``weights``) I."""
        with Scratch() as scratch:
            weights = np.broadcast_to(weights, self._rows.getSize()[0])
            starts, columns, values = scratch(weighted_gram(self._rows, weights)).getValuesCSR()
            columns += self._fetch.getOwnershipRange()[0]
            blocks = scratch(create_matrix(self._comm, len(self._needed), starts, columns, values))
            return scratch(blocks.ptap(self._fetch)).copy()

    def assemble(self) -> PETSc.Mat:
        """I as a new parallel AIJ matrix."""
        if self._comm.size == 1:
            return self._rows.copy()
        starts, columns, values = self._rows.getValuesCSR()
        columns = self._needed.astype(columns.dtype)[columns]
        return create_matrix(self._comm, self._width, starts, columns, values)


def transfer_bytes(cells: Cells, spacing: float) -> float:
    """The memory that building I takes on the fullest slab, which may hold twice its share."""
    return (36 + 24 * cells.dim) * cells.volume / spacing**cells.dim * min(2 / cells.comm.size, 1)


def _evaluate_basis(
    grid: Grid,
    planes: range,
    x: np.ndarray,
    cells: np.ndarray,
    columns: np.ndarray,
    continuous: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays of one slab's rows, for vertices ``x`` given as grid indices."""
    x[:, 0] -= planes.start
    slab = (len(planes), *grid.shape[1:])
    points, owners, weights = locate_points(x, cells, slab)
    chosen, overlap = _choose_claims(points, weights, math.prod(slab))
    if overlap >= 0:
        place = grid.coordinates(np.array([planes.start * math.prod(slab[1:]) + overlap]))[:, 0]
        refuse_overlap(place)
    if continuous:
        del points
        starts, indices, values = _compress(chosen, owners, columns.astype(PETSc.IntType), weights)
    else:
        # On a facet the cells disagree, so the point takes their mean.
        weights /= np.bincount(points)[points, None]
        entries = np.repeat(points, cells.shape[1]), columns[owners].ravel()
        rows = scipy.sparse.csr_array((weights.ravel(), entries), (len(chosen), columns.size))
        starts, indices = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
        values = rows.data
    return starts, indices, values.astype(PETSc.ScalarType, copy=False)


def _send_to_slabs(
    comm: MPI.Comm, corners: np.ndarray, columns: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each cell to every rank whose slab it may reach. That rank then decides alone."""
    planes = np.floor(corners[:, :, 0].min(axis=1)), np.ceil(corners[:, :, 0].max(axis=1))
    first, last = (np.searchsorted(offsets[1:-1], plane, side="right") for plane in planes)
    copies = last - first + 1
    cells = np.repeat(np.arange(len(corners)), copies)
    send = plan_exchange(comm, np.arange(len(cells)) - (copies.cumsum() - copies - first)[cells])
    return send(corners[cells]).reshape(-1, corners.shape[2]), send(columns[cells])


def _choose_claims(points: np.ndarray, weights: np.ndarray, rows: int) -> tuple[np.ndarray, int]:
    """One claim for each point, or -1; and a point that is well inside one of several cells."""
    claims, chosen = np.arange(len(points)), np.full(rows, -1)
    chosen[points] = claims
    others = np.flatnonzero(chosen[points] != claims)
    depths = np.maximum(weights[others].min(axis=1), weights[chosen[points[others]]].min(axis=1))
    overlaps = points[others[depths > 1e-3]]
    return chosen, overlaps[0] if len(overlaps) else -1


def _compress(
    chosen: np.ndarray, owners: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays, with sorted rows and without zeros, from the chosen claims."""
    claimed, width = chosen >= 0, weights.shape[1]
    starts = np.zeros(len(chosen) + 1, columns.dtype)
    np.cumsum(claimed, out=starts[1:])
    starts *= width
    claims = chosen[claimed]
    entries = weights.take(claims, axis=0).ravel(), columns.take(owners[claims], axis=0).ravel()
    rows = scipy.sparse.csr_array((*entries, starts), (len(chosen), columns.max(initial=0) + 1))
    rows.eliminate_zeros()
    rows.sort_indices()
    return (
        rows.indptr.astype(columns.dtype, copy=False),
        rows.indices.astype(columns.dtype, copy=False),
        rows.data,
    )
