"""Small bridges between NumPy arrays and PETSc's vectors and sparse matrices."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.ownership import destroy_all


def create_vector(comm: MPI.Comm, values: np.ndarray) -> PETSc.Vec:
    """A Vec, without ghosts, that holds a copy of this rank's ``values``."""
    vector = PETSc.Vec().create(comm)
    vector.setSizes((len(values), PETSc.DECIDE))
    vector.setType(PETSc.Vec.Type.STANDARD)
    vector.array[:] = values
    return vector


def create_matrix(
    comm: MPI.Comm, columns: int, starts: np.ndarray, indices: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """An AIJ Mat from this rank's CSR rows, with global indices; it owns ``columns`` columns."""
    csr = (
        starts.astype(PETSc.IntType, copy=False),
        indices.astype(PETSc.IntType, copy=False),
        values.astype(PETSc.ScalarType, copy=False),
    )
    sizes = ((len(starts) - 1, PETSc.DECIDE), (columns, PETSc.DECIDE))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def create_from_entries(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """An AIJ Mat with local ``sizes``, from entries that may repeat or belong to other ranks."""
    A = PETSc.Mat().create(comm)
    A.setSizes([(size, PETSc.DECIDE) for size in sizes])
    A.setType("aij")
    A.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    A.setValuesCOO(values.astype(PETSc.ScalarType, copy=False))
    result = A.copy()  # Without the maps for the entries, which are larger than the matrix.
    A.destroy()
    return result


def apply_to_complex(action: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A real linear map, applied to values that may be complex."""
    if np.iscomplexobj(values):
        return action(values.real.copy()) + 1j * action(values.imag.copy())
    return action(values)


def create_diagonal(comm: MPI.Intracomm, values: np.ndarray) -> PETSc.Mat:
    """A diagonal AIJ Mat."""
    rows = np.arange(len(values) + 1)
    first = comm.scan(len(values)) - len(values)
    return create_matrix(comm, len(values), rows, first + rows[:-1], values)


def add_matrix(A: PETSc.Mat, factor: complex, B: PETSc.Mat) -> None:
    """Add a multiple of ``B`` to ``A``, whatever their patterns."""
    A.axpy(factor, B, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)


def scale_matrix(A: PETSc.Mat, left: np.ndarray | None, right: np.ndarray | None) -> None:
    """Multiply the rows and the columns of ``A`` by this rank's factors."""
    vectors = [None if x is None else create_vector(A.comm, x) for x in (left, right)]
    A.diagonalScale(*vectors)
    destroy_all(*vectors)


def add_diagonal(A: PETSc.Mat, values: np.ndarray) -> None:
    """Add this rank's values to the diagonal, which must be in the pattern of ``A``."""
    vector = create_vector(A.comm, values)
    A.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()


def map_entries(A: PETSc.Mat, function: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
    """A new matrix with a function applied to each stored entry of ``A``."""
    starts, columns, values = A.getValuesCSR()
    return create_matrix(A.comm, A.getLocalSize()[1], starts, columns, function(values))


def clear_rows_and_columns(A: PETSc.Mat, mask: np.ndarray, diagonal: float = 0.0) -> None:
    """Zero the rows and columns of a mask, but for a value on the diagonal. Collective."""
    rows = A.getOwnershipRange()[0] + np.flatnonzero(mask)
    A.zeroRowsColumns(rows.astype(PETSc.IntType), diagonal)


def weighted_gram(A: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
    """A new matrix Aᵀ diag(``weights``) A."""
    weighted = A.copy()
    scale_matrix(weighted, weights, None)
    product = A.transposeMatMult(weighted)
    result = product.copy()  # Unlike the product, it keeps no factor or workspace alive.
    destroy_all(product, weighted)
    return result


def multiply(A: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """This rank's part of the product of ``A``, or its transpose, with a vector."""
    x, y = A.createVecs()[:: -1 if transpose else 1]
    x.array[:] = values
    (A.multTranspose if transpose else A.mult)(x, y)
    result = y.array_r.copy()
    destroy_all(x, y)
    return result


def absolute_sums(A: PETSc.Mat) -> np.ndarray:
    """The sum of the magnitudes in each of this rank's rows."""
    starts, _, values = A.getValuesCSR()
    sums, is_used = np.zeros(len(starts) - 1), np.diff(starts) > 0
    sums[is_used] = np.add.reduceat(np.abs(values, out=values).real, starts[:-1][is_used])
    return sums


def on_vectors(
    comm: MPI.Comm, action: Callable[[PETSc.Vec, PETSc.Vec], None], b: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """What an action leaves in ``x``. The Vecs are new, since one that is cut short locks them."""
    given, sought = create_vector(comm, b), create_vector(comm, x)
    action(given, sought)
    result = sought.array_r.copy()
    destroy_all(given, sought)
    return result


def diagonal_of(A: PETSc.Mat) -> np.ndarray:
    """This rank's part of the diagonal."""
    vector = A.getDiagonal()
    result = vector.array_r.copy()
    vector.destroy()
    return result


def find_safe_scale(A: PETSc.Mat) -> float:
    """The factor that makes the least entry of a positive diagonal one.

    PETSc's tests for a zero pivot are absolute, so they would depend on the unit of length.
    """
    diagonal = abs(diagonal_of(A))
    return 1 / A.comm.tompi4py().allreduce(diagonal[diagonal > 0].min(initial=np.inf), MPI.MIN)
