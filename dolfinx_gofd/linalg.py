"""Small bridges to PETSc: ownership, sparse matrices from arrays, and shell matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import common


def timer(stage: str) -> common.Timer:
    """A timer that shows in ``dolfinx.common.list_timings``."""
    return common.Timer(f"GoFD: {stage}")


class Owner:
    """Holds PETSc objects, and other owners, until ``destroy`` or the end of a ``with`` block."""

    def __init__(self) -> None:
        self._owned: list[Any] = []
        self._destroyed = False

    def _own[T](self, item: T, replacing: Any = None) -> T:
        if replacing is not None:
            self._owned = [other for other in self._owned if other is not replacing]
            replacing.destroy()
        self._owned.append(item)
        return item

    def _require_alive(self) -> None:
        if self._destroyed:
            raise ValueError(
                "This object, or its operator, has been destroyed. Use it before destroy() or "
                "inside its 'with' block."
            )

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective, and safe to repeat."""
        self._destroyed = True
        while self._owned:
            self._owned.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


class Scratch(Owner):
    """Destroys, at the end of a ``with`` block, the temporaries that it was called with."""

    def __call__[T](self, item: T) -> T:
        """Take ownership of ``item``, and return it."""
        return self._own(item)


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


def create_diagonal(comm: MPI.Comm, values: np.ndarray) -> PETSc.Mat:
    """A diagonal AIJ Mat."""
    rows = np.arange(len(values) + 1)
    first = comm.scan(len(values)) - len(values)
    return create_matrix(comm, len(values), rows, first + rows[:-1], values)


def add_matrix(A: PETSc.Mat, factor: complex, B: PETSc.Mat) -> None:
    """Add a multiple of ``B`` to ``A``, whatever their patterns."""
    A.axpy(factor, B, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def scale_matrix(A: PETSc.Mat, left: np.ndarray | None, right: np.ndarray | None) -> None:
    """Multiply the rows and the columns of ``A`` by this rank's factors."""
    vectors = [None if x is None else create_vector(A.comm, x) for x in (left, right)]
    A.diagonalScale(*vectors)
    destroy_all(*vectors)


def weighted_gram(A: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
    """A new matrix Aᵀ diag(``weights``) A."""
    weighted = A.copy()
    scale_matrix(weighted, weights, None)
    return _detached(A.transposeMatMult(weighted), weighted)


def galerkin_product(A: PETSc.Mat, P: PETSc.Mat) -> PETSc.Mat:
    """A new matrix Pᵀ A P."""
    return _detached(A.ptap(P))


def _detached(product: PETSc.Mat, *temporaries: PETSc.Mat) -> PETSc.Mat:
    """A copy of a product that, unlike it, keeps neither its factors nor its workspace alive."""
    result = product.copy()
    destroy_all(product, *temporaries)
    return result


def multiply(A: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """This rank's part of the product of ``A``, or its transpose, with a vector."""
    x, y = A.createVecs()[:: -1 if transpose else 1]
    x.array[:] = values
    (A.multTranspose if transpose else A.mult)(x, y)
    result = y.array_r.copy()
    destroy_all(x, y)
    return result


def diagonal_of(A: PETSc.Mat) -> np.ndarray:
    """This rank's part of the diagonal."""
    vector = A.getDiagonal()
    result = vector.array_r.copy()
    vector.destroy()
    return result


def destroy_all(*objects: Any) -> None:
    """Destroy PETSc objects now; petsc4py would keep parallel ones until a later clean-up."""
    for item in objects:
        if item is not None:
            item.destroy()


type Action = Callable[[PETSc.Vec, PETSc.Vec], None]


def create_shell(
    comm: MPI.Comm,
    rows: int,
    action: Action,
    diagonal: Callable[[], np.ndarray] | None = None,
    transpose: Action | None = None,
) -> PETSc.Mat:
    """A square shell Mat. Without ``transpose`` it is real and symmetric."""
    context = _Shell(action, transpose or action, diagonal)
    A = PETSc.Mat().createPython(((rows, PETSc.DECIDE),) * 2, context, comm=comm)
    A.setUp()
    if transpose is None:
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A.setOption(PETSc.Mat.Option.HERMITIAN, True)
    return A


def make_shell_preconditioner(pc: PETSc.PC, action: Action) -> None:
    """Let ``pc`` apply ``action``."""
    pc.setType("python")
    pc.setPythonContext(SimpleNamespace(apply=lambda _, x, y: action(x, y)))


@dataclass
class _Shell:
    """The context of a shell Mat. TS scales, shifts and copies the Jacobians it is given."""

    action: Action
    transpose: Action
    diagonal: Callable[[], np.ndarray] | None
    factor: complex = 1
    offset: complex = 0

    def _apply(self, action: Action, x: PETSc.Vec, y: PETSc.Vec) -> None:
        action(x, y)
        if self.factor != 1 or self.offset != 0:
            y.axpby(self.offset, self.factor, x)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self.action, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self.transpose, x, y)

    def getDiagonal(self, _: PETSc.Mat, d: PETSc.Vec) -> None:
        if self.diagonal is None:
            raise NotImplementedError("This matrix does not offer its diagonal.")
        d.array[:] = self.factor * self.diagonal() + self.offset

    def scale(self, _: PETSc.Mat, factor: complex) -> None:
        self.factor *= factor
        self.offset *= factor

    def shift(self, _: PETSc.Mat, offset: complex) -> None:
        self.offset += offset

    def duplicate(self, A: PETSc.Mat, option: int) -> PETSc.Mat:
        copied = option == PETSc.Mat.DuplicateOption.COPY_VALUES
        context = replace(self) if copied else replace(self, factor=0, offset=0)
        return PETSc.Mat().createPython(A.getSizes(), context, comm=A.comm).setUp()

    def copy(self, _: PETSc.Mat, B: PETSc.Mat, structure: int) -> None:
        vars(B.getPythonContext()).update(vars(self))
