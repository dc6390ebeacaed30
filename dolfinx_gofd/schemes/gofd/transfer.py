"""The transfer matrix I: piecewise linear basis functions, evaluated at the grid's points."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd._util.linalg import create_matrix, weighted_gram
from dolfinx_gofd._util.mpi import errors_shared, plan_exchange
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd.grid.grid import Grid, slab_planes, split_evenly, to_indices
from dolfinx_gofd.mesh.cell_sizes import barycentric_gradients
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Simplices
from dolfinx_gofd.mesh.overlap import refuse_overlap

# A barycentric coordinate this small is zero: the point lies on a facet.
_ON_FACET = 1e-9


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


def locate_points(
    x: np.ndarray, cells: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a cell and a grid point in its closure.

    Args:
        x: Vertex coordinates as fractional grid indices, shape ``(vertices, d)``.
        cells: The vertices of each cell.
        shape: The grid's shape.

    Returns:
        For each pair, the point's number, the cell, and the barycentric coordinates.
    """
    sizes, dim = np.array((1,) * (3 - len(shape)) + shape), len(shape)
    cells, work = np.array(cells, np.int32), (np.empty((dim + 1, dim)), np.empty(dim + 1))
    box = np.zeros((2, 3), np.int64)

    def walk(capacity: int) -> tuple[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        found = (
            np.empty(capacity, np.int64),
            np.empty(capacity, np.int32),
            np.empty((capacity, len(shape) + 1)),
        )
        return _walk(x, cells, sizes, *work, box, *found), found

    return walk(walk(0)[0])[1]


@compiled()
def _walk(
    x: np.ndarray,
    cells: np.ndarray,
    sizes: np.ndarray,
    gradients: np.ndarray,
    at_origin: np.ndarray,
    box: np.ndarray,
    points: np.ndarray,
    owners: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Count the pairs, and record them unless the last three arrays are empty."""
    dim = x.shape[1]
    first, last = box[0], box[1]
    count = 0
    for c in range(len(cells)):
        cell = cells[c]
        barycentric_gradients(x, cell, gradients)
        for axis in range(dim):
            low = high = x[cell[0], axis]
            for v in range(1, dim + 1):
                low, high = min(low, x[cell[v], axis]), max(high, x[cell[v], axis])
            slack, padded = 4 * _ON_FACET * (high - low), axis + 3 - dim
            first[padded] = max(math.ceil(low - slack), 0)
            last[padded] = min(math.floor(high + slack), sizes[padded] - 1)

        if first[2] > last[2]:
            continue

        for i in range(first[0], last[0] + 1):
            for j in range(first[1], last[1] + 1):
                # Along this line the coordinates are linear in the offset from vertex 0.
                shift = x[cell[0], dim - 1]
                low, high = first[2] - shift - 0.5, last[2] - shift + 0.5
                for v in range(dim + 1):
                    value = 1.0 if v == 0 else 0.0
                    if dim == 3:
                        value += gradients[v, 0] * (i - x[cell[0], 0])
                    if dim >= 2:
                        value += gradients[v, dim - 2] * (j - x[cell[0], dim - 2])
                    at_origin[v], slope = value, gradients[v, dim - 1]
                    if slope > 0:
                        low = max(low, (-_ON_FACET - value) / slope)
                    elif slope < 0:
                        high = min(high, (-_ON_FACET - value) / slope)
                    elif value < -_ON_FACET:
                        high = -np.inf
                if low > high:
                    continue
                start, stop = math.ceil(low + shift), math.floor(high + shift) + 1
                if len(points) == 0:
                    count += stop - start
                    continue
                for k in range(start, stop):
                    points[count], owners[count] = (i * sizes[1] + j) * sizes[2] + k, c
                    total = 0.0
                    for v in range(dim + 1):
                        value = at_origin[v] + gradients[v, dim - 1] * (k - shift)
                        weights[count, v] = value if value > _ON_FACET else 0.0
                        total += weights[count, v]
                    for v in range(dim + 1):
                        weights[count, v] /= total
                    count += 1
    return count
