"""Finite element assembly, and the passage between DOLFINx's arrays and PETSc's.

Forms are assembled by DOLFINx's own linear algebra, in the mesh's precision, and then
converted. That lets float32 meshes work with a double-precision PETSc.
"""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_gofd.support.linalg import create_matrix

type Field = fem.Function | ufl.core.expr.Expr

_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def scalar_type(msh: mesh.Mesh) -> np.dtype:
    """The type of Functions and forms: the mesh's precision, complex if PETSc is."""
    return np.result_type(msh.geometry.x.dtype, np.complex64 if _COMPLEX else np.float32)


def mesh_of(u: Field) -> mesh.Mesh:
    """The mesh of a Function, or of the Functions in a UFL expression."""
    is_ufl = isinstance(u, ufl.core.expr.Expr)
    if not is_ufl or not (functions := ufl.algorithms.extract_coefficients(u)):
        raise TypeError(
            f"u must be a Function, or a UFL expression that contains one, not {type(u).__name__}."
        )
    return functions[0].function_space.mesh


def create_function(V: fem.FunctionSpace, name: str = "u") -> fem.Function:
    """A zero Function of the type that forms on its mesh are compiled for."""
    return fem.Function(V, name=name, dtype=scalar_type(V.mesh))


def assign(u: fem.Function, values: np.ndarray) -> None:
    """Set the owned entries of ``u`` and update its ghosts. Collective."""
    u.x.array[: len(values)] = values
    u.x.scatter_forward()
    if u.x.array.dtype == PETSc.ScalarType:
        u.x.petsc_vec.stateIncrease()  # Otherwise PETSc keeps a stale norm.


def compile_form(form: ufl.Form, msh: mesh.Mesh) -> fem.Form:
    """Compile a form on ``msh``. Collective."""
    return fem.form(form, dtype=scalar_type(msh))


def tabulator(field: Field, msh: mesh.Mesh, points: np.ndarray) -> Callable:
    """A function that evaluates a field at reference points of given cells. Collective."""
    expression = fem.Expression(field, points, comm=msh.comm, dtype=scalar_type(msh))
    return lambda cells: expression.eval(msh, cells)


def assemble_vector(form: fem.Form) -> np.ndarray:
    """The owned entries of a linear form. Collective."""
    b = fem.assemble_vector(form)
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: b.index_map.size_local].astype(PETSc.ScalarType)


def assemble_matrix(form: fem.Form, comm: MPI.Comm, like: la.MatrixCSR | None = None) -> PETSc.Mat:
    """A bilinear form as an AIJ Mat on ``comm``, without boundary conditions. Collective.

    ``like`` is a matrix with the form's sparsity pattern, which is reused as workspace.
    """
    A = fem.create_matrix(form) if like is None else like
    A.data[:] = 0
    fem.assemble_matrix(A, form)
    A.scatter_reverse()
    columns = A.index_map(1)
    numbers = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
    starts = A.indptr[: A.index_map(0).size_local + 1]
    owned = slice(starts[-1])
    return create_matrix(comm, columns.size_local, starts, numbers[A.indices[owned]], A.data[owned])


class FormWatcher:
    """Tells whether any Constant or Function in a form has changed."""

    def __init__(self, form: ufl.Form, comm: MPI.Comm) -> None:
        self._comm = comm
        self._constants, self._functions = form.constants(), form.coefficients()
        self._seen: list[np.ndarray] | None = None

    def changed(self) -> bool:
        """Whether the values differ from those at the last ``remember``. Collective."""
        same = self._seen is not None and all(map(np.array_equal, self._values(), self._seen))
        return self._comm.allreduce(not same, MPI.LOR)

    def remember(self) -> None:
        """Note the current values."""
        self._seen = [np.array(values) for values in self._values()]

    def _values(self) -> list[np.ndarray]:
        return [c.value for c in self._constants] + [f.x.array for f in self._functions]
