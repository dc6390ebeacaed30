"""PETSc matrices and preconditioners that are given by their action."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import diagonal_of, multiply
from dolfinx_gofd._util.ownership import release_later

type Action = Callable[[PETSc.Vec, PETSc.Vec], None]
# A collective linear map of this rank's entries.
type Map = Callable[[np.ndarray], np.ndarray]


class ShellMat(PETSc.Mat):
    """A shell matrix to which other matrices can be added, which PETSc's own cannot do."""

    def axpy(self, alpha: complex, X: PETSc.Mat, structure: int | None = None) -> None:
        """Add ``alpha`` times ``X``, which may be a sparse matrix or another shell."""
        if X.getSizes() != self.getSizes():
            raise ValueError("The two matrices have different sizes.")
        other = X.getPythonContext() if X.getType() == "python" else None
        if not isinstance(other, _Shell):
            X = X.copy()
            transpose = partial(multiply, X, transpose=True)
            other = _Shell([_Part(partial(multiply, X), transpose, partial(diagonal_of, X))])
        self.getPythonContext().add(alpha, other)
        _forget_properties(self)

    def aypx(self, alpha: complex, X: PETSc.Mat, structure: int | None = None) -> None:
        """Scale by ``alpha``, and add ``X``."""
        self.scale(alpha)
        self.axpy(1, X)


def create_shell(
    comm: MPI.Comm,
    rows: int,
    action: Map,
    diagonal: Callable[[], np.ndarray] | None = None,
    transpose: Map | None = None,
    columns: int | None = None,
) -> ShellMat:
    """A shell Mat, by default square. Without ``transpose`` it is real and symmetric."""
    context = _Shell([_Part(action, transpose or action, diagonal)])
    sizes = [(size, PETSc.DECIDE) for size in (rows, rows if columns is None else columns)]
    A = ShellMat().createPython(sizes, context, comm=comm)
    A.setUp()
    if transpose is None:
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A.setOption(PETSc.Mat.Option.HERMITIAN, True)
    return A


def make_shell_preconditioner(pc: PETSc.PC, action: Map) -> None:
    """Let ``pc`` apply ``action``, which also stands for its transpose."""
    pc.setType("python")
    pc.setPythonContext(_Preconditioner(action))


def on_arrays(action: Action, x: PETSc.Vec, y: PETSc.Vec, values: np.ndarray) -> np.ndarray:
    """An action as a map, through two work vectors. The result lasts until the next call."""
    x.array[:] = values
    action(x, y)
    return y.array_r


def is_shell_preconditioner(pc: PETSc.PC) -> bool:
    """Whether ``pc`` is one from ``make_shell_preconditioner``."""
    return pc.getType() == "python" and isinstance(pc.getPythonContext(), _Preconditioner)


def restore_shell(A: PETSc.Mat) -> None:
    """Undo what a solver has scaled or added since a shell matrix was created."""
    context = A.getPythonContext()
    context.parts, context.offset = [context.parts[0]._replace(left=1, right=1)], 0
    A.stateIncrease()


def _forget_properties(A: PETSc.Mat) -> None:
    for option in (A.Option.SYMMETRIC, A.Option.HERMITIAN):
        A.setOption(option, False)
    A.stateIncrease()


@dataclass
class _Preconditioner:
    action: Map

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.action(x.array_r)

    applyTranspose = apply

    def destroy(self, pc: PETSc.PC) -> None:
        release_later(pc, self)


class _Part(NamedTuple):
    """diag(left) · action · diag(right)."""

    action: Map
    transpose: Map
    diagonal: Callable[[], np.ndarray] | None
    left: np.ndarray | complex = 1
    right: np.ndarray | complex = 1


@dataclass
class _Shell:
    """The context of a shell Mat: a sum of parts and a diagonal.

    TS, TAO and SNES scale, shift and copy the matrices that they are given.
    """

    parts: list[_Part]
    offset: np.ndarray | complex = 0

    def add(self, factor: complex, other: "_Shell") -> None:
        self.parts = self.parts + [p._replace(left=factor * p.left) for p in other.parts]
        self.offset = self.offset + factor * other.offset

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = x.array_r
        images = (p.left * p.action(p.right * values) for p in self.parts)
        y.array[:] = sum(images, self.offset * values if np.any(self.offset) else 0)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = x.array_r
        images = (p.right * p.transpose(p.left * values) for p in self.parts)
        y.array[:] = sum(images, self.offset * values if np.any(self.offset) else 0)

    def getDiagonal(self, _: PETSc.Mat, d: PETSc.Vec) -> None:
        total = self.offset
        for part in self.parts:
            if part.diagonal is None:
                raise NotImplementedError("This matrix does not offer its diagonal.")
            total = total + part.left * part.diagonal() * part.right
        d.array[:] = total

    def setDiagonal(self, A: PETSc.Mat, d: PETSc.Vec, add: bool) -> None:
        self.offset = self.offset + d.array_r - (0 if add else diagonal_of(A))

    def diagonalScale(self, A: PETSc.Mat, left: PETSc.Vec, right: PETSc.Vec) -> None:
        self._scale(*(x.array_r if x else 1 for x in (left, right)))
        _forget_properties(A)

    def scale(self, _: PETSc.Mat, factor: complex) -> None:
        self._scale(factor, 1)

    def shift(self, _: PETSc.Mat, offset: complex) -> None:
        self.offset = self.offset + offset

    def zeroEntries(self, _: PETSc.Mat) -> None:
        self.parts, self.offset = [], 0

    def duplicate(self, A: PETSc.Mat, option: int) -> PETSc.Mat:
        context = replace(self) if option == A.DuplicateOption.COPY_VALUES else _Shell([])
        return PETSc.Mat().createPython(A.getSizes(), context, comm=A.comm).setUp()

    def copy(self, _: PETSc.Mat, B: PETSc.Mat, structure: int) -> None:
        vars(B.getPythonContext()).update(vars(self))
        _forget_properties(B)

    def destroy(self, A: PETSc.Mat) -> None:
        release_later(A, self)

    def _scale(self, left: np.ndarray | complex, right: np.ndarray | complex) -> None:
        self.parts = [p._replace(left=left * p.left, right=p.right * right) for p in self.parts]
        self.offset = left * self.offset * right if np.any(self.offset) else 0
