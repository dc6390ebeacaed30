"""Sparse matrices from integrands that are known as arrays, which UFL cannot express."""

import itertools
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd._util.linalg import add_matrix, create_diagonal, create_matrix
from dolfinx_gofd._util.mpi import plan_exchange
from dolfinx_gofd._util.ownership import Scratch
from dolfinx_gofd.mesh.batches import Batch, create_batches
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.layout import Layout

# The factor of each product of a test and a trial function, with the measure. Index 0 stands for
# the function's value, and the others for its reference derivatives.
type Integrand = dict[tuple[int, int], np.ndarray]
# Gives new cell matrices, for the numbers of some cells and their matrices.
type Adjustment = Callable[[np.ndarray, np.ndarray], np.ndarray]


class MatrixSum:
    """A sparse matrix to which batches add their integrals.

    Args:
        dofs: The dofs of the test and of the trial functions.
        symmetric: Whether an integrand's entry (a, b) also stands for (b, a).

    Attributes:
        most_points: The size of rule at which a batch's tables still fit the memory with ease.
    """

    def __init__(self, dofs: Dofs, symmetric: bool = True) -> None:
        self.dofs, self._symmetric = dofs, symmetric
        self._values = np.zeros(len(dofs.pattern[1]))
        self.most_points = max(2**19 // dofs.element.dim**2, 1)

    def add(self, batch: Batch, integrand: Integrand, adjust: Adjustment | None = None) -> None:
        """Integrate over one batch."""
        dofs = self.dofs
        plain, mirrored = np.zeros((2, len(batch.members), dofs.element.dim**2))
        for (a, b), factor in integrand.items():
            total = mirrored if self._symmetric and a != b else plain
            total += batch.points.contract(factor, dofs.element, a, b)
        entries = dofs.of_cells[batch.members]
        if adjust:
            whole, half = (x.reshape(*entries.shape, -1) for x in (plain, mirrored))
            whole[:], half[:] = adjust(batch.members, whole + half + half.transpose(0, 2, 1)), 0
        _add_cells(entries, plain, mirrored, *dofs.pattern, self._values)

    def assemble(self) -> PETSc.Mat:
        """The sum as a new AIJ matrix, whose pattern depends on the dofs alone. Collective."""
        (starts, columns), size = self.dofs.pattern, len(self.dofs.numbers)
        local = scipy.sparse.csr_array((self._values, columns, starts), (size, size))
        return distribute(local, self.dofs, self.dofs)


@compiled()
def _add_cells(
    dofs: np.ndarray,
    plain: np.ndarray,
    mirrored: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add the cell matrices ``plain + mirrored + mirroredᵀ`` to sorted CSR rows."""
    size = dofs.shape[1]
    for c in range(len(dofs)):
        for i in range(size):
            for j in range(size):
                at, count = starts[dofs[c, i]], starts[dofs[c, i] + 1] - starts[dofs[c, i]]
                while count > 1:
                    at += (count >> 1) * (columns[at + (count >> 1)] <= dofs[c, j])
                    count -= count >> 1
                entry = i * size + j
                values[at] += plain[c, entry] + mirrored[c, entry] + mirrored[c, j * size + i]


def distribute(local: scipy.sparse.csr_array, rows: Layout, columns: Layout) -> PETSc.Mat:
    """Add up the ranks' matrices, whose rows and columns may include ghosts. Collective."""
    comm, starts, values = rows.comm, local.indptr, local.data
    indices = columns.numbers.astype(PETSc.IntType)[local.indices]
    if comm.size == 1:
        return create_matrix(comm, columns.owned, starts, indices, values)

    # The entries of ghost rows go to their owners, who put them at the starts of their own rows.
    # PETSc's COO assembly would take twice as long.
    end, offsets = starts[rows.owned], np.cumsum([0, *comm.allgather(rows.owned)])
    ghosts = np.repeat(rows.numbers[rows.owned : local.shape[0]], np.diff(starts[rows.owned :]))
    send = plan_exchange(comm, np.searchsorted(offsets, ghosts, side="right") - 1)
    targets = send(ghosts) - offsets[comm.rank]
    order = np.argsort(targets, kind="stable")
    values, indices = (
        np.insert(x[:end], starts[targets[order]], send(x[end:])[order]) for x in (values, indices)
    )
    starts = starts[: rows.owned + 1] + np.append(
        0, np.bincount(targets, minlength=rows.owned).cumsum()
    )
    shape = rows.owned, comm.allreduce(columns.owned)
    owned = scipy.sparse.csr_array((values, indices, starts), shape)
    owned.sum_duplicates()
    return create_matrix(comm, columns.owned, owned.indptr, owned.indices, owned.data)


def diffusion(batch: Batch, factor: np.ndarray) -> Integrand:
    """The integrand factor · ∇u · ∇v, where the factor includes the measure."""
    pairs = itertools.combinations_with_replacement(range(len(batch.metric)), 2)
    return {(a + 1, b + 1): factor * batch.metric[a, b] for a, b in pairs}


def select(rows: np.ndarray, layout: Layout, factors: np.ndarray | float = 1.0) -> PETSc.Mat:
    """The matrix that picks, and scales, the owned entries ``rows`` of a layout. Collective."""
    starts, values = np.arange(len(rows) + 1), np.broadcast_to(factors, len(rows))
    return create_matrix(layout.comm, layout.owned, starts, layout.numbers[rows], values.copy())


def repeat_blocks(A: PETSc.Mat, layout: Layout, rows: list[np.ndarray]) -> PETSc.Mat:
    """A new matrix in a layout, with ``A`` as the block of each set of rows. Collective."""
    if len(rows) == 1:
        return A.copy()
    total = create_diagonal(layout.comm, np.zeros(layout.owned))
    for part in rows:
        with Scratch() as scratch:
            add_matrix(total, 1, scratch(A.ptap(scratch(select(part, layout)))))
    return total


def integrate_basis(dofs: Dofs) -> np.ndarray:
    """The integral of each owned basis function. Collective."""
    moments = np.zeros(dofs.of_cells.shape)
    for batch in create_batches(dofs.cells, mass_degree(dofs)):
        moments[batch.members] += batch.measure @ batch.points.table(dofs.element)[0].T
    return dofs.sum_at(dofs.of_cells, moments)[: dofs.owned]


def mass_degree(dofs: Dofs) -> int:
    """The degree of a rule for the product of two basis functions."""
    cells = dofs.cells
    return 2 * dofs.degree + cells.dim * (cells.element.degree - 1) + 2 * (not cells.is_simplex)


def assemble_stiffness(dofs: Dofs) -> PETSc.Mat:
    """A new stiffness matrix, without boundary conditions. Collective."""
    K, degree = MatrixSum(dofs), mass_degree(dofs) - 2
    for batch in create_batches(dofs.cells, degree, most_points=K.most_points):
        K.add(batch, diffusion(batch, batch.measure))
    return K.assemble()


def assemble_mass(dofs: Dofs) -> PETSc.Mat:
    """Return a new mass matrix, without boundary conditions. Collective."""
    M = MatrixSum(dofs)
    for batch in create_batches(dofs.cells, mass_degree(dofs), most_points=M.most_points):
        M.add(batch, {(0, 0): batch.measure})
    return M.assemble()
