"""What all operators on a Lagrange space have in common."""

import numbers
from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_lagrange, require_operand
from dolfinx_gofd._util.fem_tools import assign, create_function, same_space, scalar_type, tabulator
from dolfinx_gofd._util.ownership import Owner, require_alive
from dolfinx_gofd._util.shell import Map, create_shell
from dolfinx_gofd._util.ufl_tools import to_entries, without_views
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.exterior.data import Exterior, ExteriorData
from dolfinx_gofd.mesh.dofs import Constraints
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.base import Scheme


class Operator[S: Scheme](Owner):
    """One scheme, which acts on each component of a space.

    Args:
        V: The space.
        create_scheme: Makes the scheme for that space, or its collapsed copy.
    """

    def __init__(
        self, V: fem.FunctionSpace, create_scheme: Callable[[fem.FunctionSpace], S]
    ) -> None:
        super().__init__()
        require_lagrange(V)
        if np.finfo(PETSc.RealType).bits != 64:
            raise TypeError(
                "PETSc must be built in double precision. Meshes and Functions may be float32."
            )
        self._V = V
        self._components = components = Components(V.collapse()[0] if len(V.component()) else V)
        self._scheme = inner = self._own(create_scheme(components.W))
        self._rows = rows = [components.rows(c, inner.dofs) for c in range(len(components.spaces))]
        fixed = _each(rows, lambda _: inner.fixed, np.zeros(components.owned, bool))
        self._constraints = constraints = Constraints(fixed)
        self._A = self._own(
            create_shell(
                inner.comm,
                components.owned,
                partial(constraints.apply, partial(_each, rows, inner.product)),
                lambda: constraints.fill(_each(rows, lambda _: inner.diagonal, 0.0 * fixed), 1),
                None
                if inner.is_symmetric
                else partial(constraints.apply, partial(_each, rows, inner.product_transposed)),
            )
        )
        held = components.with_ghosts(fixed).reshape(-1, len(rows))[:, 0]
        zero = np.zeros(components.W.value_shape, scalar_type(V.mesh))
        self._bc = fem.dirichletbc(zero, np.flatnonzero(held).astype(np.int32), components.W)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._V

    @property
    def A(self) -> PETSc.Mat:
        """The shell matrix of the term, with the identity in the rows and columns that it holds."""
        require_alive(self)
        return self._A

    def _create_exterior(self, data: ExteriorData) -> Exterior:
        return Exterior(self._scheme, data)

    def _with_order(self, s: float) -> "Operator":
        raise NotImplementedError

    def _was_made_from(self, control: object) -> bool:
        return False

    def _as_operand(self, w: complex | ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """A number as a Constant for every component."""
        V, is_number = self._V, isinstance(w, numbers.Number)
        return (
            fem.Constant(V.mesh, np.full(V.value_shape, w, scalar_type(V.mesh))) if is_number else w
        )

    def _interpolate(self, w: complex | ufl.core.expr.Expr) -> list[np.ndarray]:
        """The nodal values of each component of an operand."""
        require_operand("w", w := self._as_operand(w), self._V)
        scheme, w = scheme_of(self), without_views(w)
        if ufl.algorithms.extract_arguments(w):
            raise ValueError("w must not contain a trial or test function.")
        scheme.require_unmoved(strictly=False)
        if isinstance(w, fem.Function) and same_space(w.function_space, self._components.W):
            parts = [w.x.array[rows] for rows in self._rows]
        else:
            dofs = scheme.dofs
            cells, places = (x[: dofs.owned] for x in dofs.owning_cells)
            used, positions = np.unique(cells, return_inverse=True)
            tables = (tabulator(x, self._V.mesh, dofs.element.points) for x in to_entries(w))
            parts = [table(used)[positions, places] for table in tables]
        require_finite(scheme.comm, "w", np.concatenate(parts))
        return [part.astype(PETSc.ScalarType) for part in parts]

    def _create_result(self, name: str, parts: list[np.ndarray]) -> fem.Function:
        """A new Function with the nodal values of each component."""
        values = np.empty(self._components.owned, PETSc.ScalarType)
        values[np.concatenate(self._rows)] = np.concatenate(parts)
        assign(result := create_function(self._components.W, name), values)
        return result


def _each(rows: list[np.ndarray], action: Map, values: np.ndarray) -> np.ndarray:
    """A scalar space's action on each component."""
    result = np.empty_like(values)
    for part in rows:
        result[part] = action(values[part])
    return result


def with_order(op: Operator, s: float) -> Operator:
    """An operator like ``op``, on the same grids, but of another order. Collective."""
    return op._with_order(s)


def was_made_from(op: Operator, control: object) -> bool:
    """Whether a Function or a Constant went into an operator, which keeps its old value."""
    return op._was_made_from(control)


def create_exterior(op: Operator, data: ExteriorData) -> Exterior:
    """Exterior data, as an operator takes them. Collective."""
    require_alive(op)
    return op._create_exterior(data)


def space_of(op: Operator) -> fem.FunctionSpace:
    """The space of an operator's matrices: its own, but collapsed if that is a sub-space."""
    scheme_of(op)
    return op._components.W


def scheme_of[S: Scheme](op: Operator[S]) -> S:
    """The scheme of a live operator."""
    if not isinstance(op, Operator):
        raise TypeError(
            "op must be a FractionalLaplacian, a SpectralLaplacian or a Convolution, not "
            f"{type(op).__name__}."
        )
    require_alive(op)
    return op._scheme
