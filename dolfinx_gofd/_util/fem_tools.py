"""Finite element assembly, and the passage between DOLFINx's arrays and PETSc's.

Forms are assembled by DOLFINx's own linear algebra, in the mesh's precision, and then
converted. That lets float32 meshes work with a double-precision PETSc.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_gofd._util.compat import create_identity_map, mark_changed
from dolfinx_gofd._util.linalg import create_matrix

type Field = fem.Function | ufl.core.expr.Expr

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def scalar_type(msh: mesh.Mesh) -> np.dtype:
    """The type of Functions and forms: the mesh's precision, complex if PETSc is."""
    return np.result_type(msh.geometry.x.dtype, np.complex64 if IS_COMPLEX else np.float32)


def mesh_of(u: Field) -> mesh.Mesh:
    """The mesh of a Function, or of the Functions in a UFL expression."""
    is_ufl = isinstance(u, ufl.core.expr.Expr)
    if not is_ufl or not (functions := ufl.algorithms.extract_coefficients(u)):
        raise TypeError(
            f"u must be a Function, or a UFL expression that contains one, not {type(u).__name__}."
        )
    return functions[0].function_space.mesh


def mesh_of_form(form: ufl.Form) -> mesh.Mesh:
    """The mesh over which a form integrates."""
    domain = form.ufl_domain()
    return mesh.Mesh(domain.ufl_cargo(), domain)


def create_function(V: fem.FunctionSpace, name: str = "u") -> fem.Function:
    """A zero Function of the type that forms on its mesh are compiled for."""
    return fem.Function(V, name=name, dtype=scalar_type(V.mesh))


def assign(u: fem.Function, values: np.ndarray) -> None:
    """Set the owned entries of ``u`` and update its ghosts. Collective."""
    u.x.array[: len(values)] = values
    u.x.scatter_forward()
    mark_changed(u)


@dataclass(frozen=True)
class Compiler:
    """Compiles forms and expressions with the user's options for FFCx and the JIT. Collective."""

    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name, options in vars(self).items():
            if options is not None and not isinstance(options, Mapping):
                raise TypeError(f"{name} must be a dict, not {type(options).__name__}.")

    def form(self, form: ufl.Form, msh: mesh.Mesh) -> fem.Form:
        """A form on ``msh``, which is its own mesh or one that differs only in its geometry."""
        maps = None
        domain = msh.ufl_domain()
        if form.ufl_domain() is not domain:
            form = ufl.Form([integral.reconstruct(domain=domain) for integral in form.integrals()])
            maps = [create_identity_map(msh)]
        return fem.form(form, dtype=scalar_type(msh), entity_maps=maps, **self._copies())

    def tabulator(self, field: Field, msh: mesh.Mesh, points: np.ndarray) -> Callable:
        """A function that evaluates a field at reference points of given cells."""
        if not ufl.domain.extract_domains(field):  # DOLFINx cannot evaluate mere numbers.
            field = fem.Constant(msh, np.ones((), scalar_type(msh))) * field
        expression = fem.Expression(
            field, points, msh.comm, dtype=scalar_type(msh), **self._copies()
        )
        return lambda cells: expression.eval(msh, cells)

    def _copies(self) -> dict[str, dict[str, Any]]:
        return {name: dict(options or {}) for name, options in vars(self).items()}


def compile_form(form: ufl.Form, msh: mesh.Mesh) -> fem.Form:
    """Compile a form on ``msh``. Collective."""
    return Compiler().form(form, msh)


def tabulator(field: Field, msh: mesh.Mesh, points: np.ndarray) -> Callable:
    """A function that evaluates a field at reference points of given cells. Collective."""
    return Compiler().tabulator(field, msh, points)


def assemble_vector(form: fem.Form) -> np.ndarray:
    """The owned entries of a linear form. Collective."""
    b = fem.assemble_vector(form)
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: b.index_map.size_local * b.block_size].astype(PETSc.ScalarType)


def create_assembler(
    form: fem.Form, comm: MPI.Comm, is_square: bool = True
) -> Callable[[], PETSc.Mat]:
    """A collective function that gives a bilinear form as a new AIJ Mat, without conditions."""
    if len({V.dofmap.index_map_bs for V in form.function_spaces}) > 1:
        return partial(_assemble_by_petsc, form)
    pattern = fem.create_sparsity_pattern(form)
    if is_square:
        # A form on a subdomain leaves rows empty, but PETSc's factorisations need a diagonal.
        owned = form.function_spaces[0].dofmap.index_map.size_local
        pattern.insert_diagonal(np.arange(owned, dtype=np.int32))
    pattern.finalize()
    workspace = la.matrix_csr(pattern, block_mode=la.BlockMode.expanded, dtype=form.dtype)
    return partial(_assemble_matrix, form, comm, workspace)


def _assemble_by_petsc(form: fem.Form) -> PETSc.Mat:
    """DOLFINx's own matrices need the same block size in their rows and columns."""
    if form.dtype != PETSc.ScalarType:
        raise TypeError("Spaces of different shapes can be coupled only on a float64 mesh.")
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()
    return A


def _assemble_matrix(form: fem.Form, comm: MPI.Comm, A: la.MatrixCSR) -> PETSc.Mat:
    A.data[:] = 0
    fem.assemble_matrix(A, form)
    A.scatter_reverse()
    columns = A.index_map(1)
    numbers = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
    starts = A.indptr[: A.index_map(0).size_local + 1]
    owned = slice(starts[-1])
    return create_matrix(comm, columns.size_local, starts, numbers[A.indices[owned]], A.data[owned])


def find_data(*items: object) -> list[fem.Constant | fem.Function]:
    """The Constants and Functions in those of the items that are UFL."""
    symbolic = [x for x in items if isinstance(x, ufl.Form | ufl.core.expr.Expr)]
    found = {t for x in symbolic for t in ufl.algorithms.extract_type(x, ufl.classes.Terminal)}
    return [t for t in found if isinstance(t, fem.Constant | fem.Function)]


class ChangeDetector:
    """Tells whether any of some Constants and Functions has changed."""

    def __init__(self, data: Iterable[fem.Constant | fem.Function], comm: MPI.Comm) -> None:
        self._data, self._comm = list(data), comm
        self._seen: list[np.ndarray] | None = None

    def changed(self) -> bool:
        """Whether the values differ from those at the last ``remember``. Collective."""
        same = self._seen is not None and all(map(np.array_equal, self._values(), self._seen))
        return self._comm.allreduce(not same, MPI.LOR)

    def remember(self) -> None:
        """Note the current values."""
        self._seen = [np.array(values) for values in self._values()]

    def _values(self) -> list[np.ndarray]:
        return [x.value if isinstance(x, fem.Constant) else x.x.array for x in self._data]


def scalar_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space itself, or a new one with the element of its components. Collective."""
    return fem.functionspace(V.mesh, V.ufl_element().sub_elements[0]) if V.value_shape else V


def is_clone(W: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether one space is a clone of the other, as far as this rank has cells to tell by."""
    return W is not V and np.may_share_memory(W.dofmap.list, V.dofmap.list)


def same_space(W: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether ``W`` has the mesh, the element and, on every rank, the dof numbers of ``V``."""
    if W.mesh.ufl_domain() is not V.mesh.ufl_domain() or W.ufl_element() != V.ufl_element():
        return False
    return W is V or V.mesh.comm.allreduce(np.array_equal(W.dofmap.list, V.dofmap.list), MPI.LAND)
