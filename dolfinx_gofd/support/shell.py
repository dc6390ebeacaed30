"""PETSc matrices and preconditioners that are given by their action."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.support.ownership import release_later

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
    pc.setPythonContext(_Preconditioner(action))


@dataclass
class _Preconditioner:
    action: Action

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.action(x, y)

    def destroy(self, pc: PETSc.PC) -> None:
        release_later(pc, self)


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

    def destroy(self, A: PETSc.Mat) -> None:
        release_later(A, self)
