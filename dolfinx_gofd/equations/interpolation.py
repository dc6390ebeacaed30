"""The values of UFL expressions at the dofs of a scalar Lagrange space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.geometry.layout import Layout, unroll
from dolfinx_gofd.support.assembly import Compiler, Watcher, find_data
from dolfinx_gofd.support.structure import as_use, flatten


@dataclass(frozen=True, eq=False)
class Sampling:
    """A sparse map from the owned entries of a space to the owned dofs of a scheme. Collective.

    Attributes:
        source: The space.
        matrix: The map, whose columns include the ghosts.
    """

    source: Layout
    matrix: scipy.sparse.csr_array

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The map itself."""
        return self.matrix @ self.source.with_ghosts(values)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """The transposed map."""
        return self.source.accumulate(self._transposed @ values)[: self.source.owned]

    def scaled(self, left: np.ndarray, right: np.ndarray | None = None) -> "Sampling":
        """The map with its rows, and perhaps its owned columns, multiplied by factors."""
        matrix = self.matrix.copy()
        matrix.data = matrix.data * np.repeat(left, np.diff(matrix.indptr))
        if right is not None:
            matrix.data = matrix.data * self.source.with_ghosts(right)[matrix.indices]
        return Sampling(self.source, matrix)

    def conjugate(self) -> "Sampling":
        """The map with conjugate entries."""
        return Sampling(self.source, self.matrix.conjugate())

    def __abs__(self) -> "Sampling":
        return Sampling(self.source, abs(self.matrix))

    def pick(self, columns: np.ndarray) -> np.ndarray:
        """Each row's entry in the given column."""
        rows = np.repeat(np.arange(len(columns)), np.diff(self.matrix.indptr))
        result = np.zeros(len(columns), self.matrix.dtype)
        chosen = self.matrix.indices == columns[rows]
        result[rows[chosen]] = self.matrix.data[chosen]
        return result

    @cached_property
    def _transposed(self) -> scipy.sparse.csc_array:
        return self.matrix.T


class Interpolant:
    """A scalar expression at the owned dofs of a space. Every method is collective.

    Args:
        expression: The expression. It may be linear in one argument.
        dofs: The space.
        compiler: The compiler.
    """

    def __init__(
        self,
        expression: ufl.core.expr.Expr,
        dofs: Dofs,
        compiler: Compiler,
    ) -> None:
        self.expression, self._dofs, self._compiler = flatten(expression), dofs, compiler
        self._watcher = Watcher(find_data(self.expression), dofs.comm)
        self._sampling: Sampling | None = None

    @property
    def is_zero(self) -> bool:
        """Whether the expression vanishes identically."""
        return isinstance(self.expression, ufl.classes.Zero)

    def values(self) -> np.ndarray:
        """The values of an expression without an argument."""
        if self.is_zero:
            return np.zeros(self._dofs.owned, PETSc.ScalarType)
        if self._selection is None:
            return self._evaluate().astype(PETSc.ScalarType)
        function, entries = self._selection
        return function.x.array[entries].astype(PETSc.ScalarType)

    def sampling(self, source: Components) -> Sampling:
        """The map from the argument's space. It is the same object until its data change."""
        if self._sampling is None or self._watcher.changed():
            self._watcher.remember()
            self._sampling = Sampling(source, self._assemble(source))
        return self._sampling

    def derivative(self, function: fem.Function) -> "Interpolant":
        """The derivative by a Function's dofs, which is linear in an argument."""
        direction = ufl.TestFunction(function.function_space)
        slope = ufl.derivative(self.expression, function, direction)
        return Interpolant(slope, self._dofs, self._compiler)

    @cached_property
    def _selection(self) -> tuple[Any, np.ndarray] | None:
        """If the expression just picks some dofs, which needs no compiler: whose, and which."""
        use = as_use(self.expression)
        if use is None or use.order or len(use.terminal.ufl_function_space().component()):
            return None
        components = Components(use.terminal.ufl_function_space())
        component = components.of_values[use.entry]
        if not components.is_in(component, self._dofs):
            return None
        return use.terminal, components.rows(component, self._dofs)

    @cached_property
    def _evaluate(self) -> Callable[[], np.ndarray]:
        msh, (cells, places) = self._dofs.cells.mesh, self._dofs.homes
        tabulate = self._compiler.tabulator(self.expression, msh, self._dofs.element.points)
        used, positions = np.unique(cells[: self._dofs.owned], return_inverse=True)
        places = places[: self._dofs.owned]
        return lambda: tabulate(used)[positions, places]

    def _assemble(self, source: Components) -> scipy.sparse.csr_array:
        shape = self._dofs.owned, len(source.numbers)
        if self.is_zero:
            return scipy.sparse.csr_array(shape)
        if self._selection is not None:
            values, columns = np.ones((shape[0], 1)), self._selection[1]
        else:
            dofmap, cells = source.W.dofmap, self._dofs.homes[0][: shape[0]]
            values, columns = self._evaluate(), unroll(dofmap.list[cells], dofmap.bs)
        starts = values.shape[1] * np.arange(shape[0] + 1)
        entries = values.astype(PETSc.ScalarType).ravel(), columns.flatten()
        matrix = scipy.sparse.csr_array((*entries, starts), shape)
        matrix.eliminate_zeros()
        return matrix
