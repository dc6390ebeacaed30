"""The values of UFL expressions at the dofs of a scalar Lagrange space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import ChangeDetector, Compiler, find_data
from dolfinx_gofd._util.ufl_tools import as_use, depends_on, differentiate, expand_indices
from dolfinx_gofd.equation.variable import Variable
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.layout import Layout, unroll
from dolfinx_gofd.mesh.spaces import Components, ProductSpace


@dataclass(frozen=True, eq=False)
class InterpolationMatrix:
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

    def scaled(self, left: np.ndarray, right: np.ndarray | None = None) -> "InterpolationMatrix":
        """The map with its rows, and perhaps its owned columns, multiplied by factors."""
        matrix = self.matrix.copy()
        matrix.data = matrix.data * np.repeat(left, np.diff(matrix.indptr))
        if right is not None:
            matrix.data = matrix.data * self.source.with_ghosts(right)[matrix.indices]
        return InterpolationMatrix(self.source, matrix)

    def conjugate(self) -> "InterpolationMatrix":
        """The map with conjugate entries."""
        return InterpolationMatrix(self.source, self.matrix.conjugate())

    def __abs__(self) -> "InterpolationMatrix":
        return InterpolationMatrix(self.source, abs(self.matrix))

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
    """A scalar expression at the owned dofs of a space. Every method is collective."""

    def __init__(self, expression: ufl.core.expr.Expr, dofs: Dofs, compiler: Compiler) -> None:
        self.expression, self._dofs, self._compiler = expand_indices(expression), dofs, compiler

    def values(self) -> np.ndarray:
        """The values of an expression without an argument."""
        if isinstance(self.expression, ufl.classes.Zero):
            return np.zeros(self._dofs.owned, PETSc.ScalarType)
        if self._selection is None:
            return self._evaluate().astype(PETSc.ScalarType)
        function, entries = self._selection
        return function.x.array[entries].astype(PETSc.ScalarType)

    def entries(self, W: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
        """For one that is linear in the test function of W: each row's values and columns."""
        count = self._dofs.owned
        if isinstance(self.expression, ufl.classes.Zero):
            return np.zeros((count, 0)), np.zeros((count, 0), np.int32)
        if self._selection is not None:
            return np.ones((count, 1)), self._selection[1][:, None]
        return self._evaluate(), unroll(
            W.dofmap.list[self._dofs.owning_cells[0][:count]], W.dofmap.bs
        )

    def derivative(self, variables: Sequence, source: ProductSpace) -> "LinearMap":
        """The derivative by a Function, or a Constant, for each block of a space."""
        slope = differentiate(self.expression, variables, source.tests)
        return LinearMap(slope, source.tests, source, self._dofs, self._compiler)

    def pull_back(self, by_values: np.ndarray, variable: Variable) -> np.ndarray | float:
        """The derivatives by a variable, given those by the values."""
        if not depends_on(self.expression, [variable.terminal]):
            return 0.0
        derivative = self.derivative([variable.terminal], variable.space)
        return variable.from_directions(derivative.sampling().transpose(by_values))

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
        msh, (cells, places) = self._dofs.cells.mesh, self._dofs.owning_cells
        tabulate = self._compiler.tabulator(self.expression, msh, self._dofs.element.points)
        used, positions = np.unique(cells[: self._dofs.owned], return_inverse=True)
        places = places[: self._dofs.owned]
        return lambda: tabulate(used)[positions, places]


class LinearMap:
    """An expression that is linear in the ``arguments`` of a space's blocks, at some dofs."""

    def __init__(
        self,
        expression: ufl.core.expr.Expr,
        arguments: Sequence[ufl.Argument],
        source: ProductSpace,
        dofs: Dofs,
        compiler: Compiler,
    ) -> None:
        zeros = {a: ufl.zero(*a.ufl_shape) for a in arguments}
        alone = (zeros | {a: ufl.TestFunction(a.ufl_function_space())} for a in arguments)
        self._blocks = [Interpolant(ufl.replace(expression, x), dofs, compiler) for x in alone]
        self._source, self._watcher = source, ChangeDetector(find_data(expression), dofs.comm)

    def sampling(self) -> InterpolationMatrix:
        """The present map. It is the same object until its data change. Collective."""
        if self._watcher.changed():
            self._sampling = InterpolationMatrix(self._source, self._assemble())
            self._watcher.remember()
        return self._sampling

    def _assemble(self) -> scipy.sparse.csr_array:
        source = self._source
        found = [x.entries(block.W) for x, block in zip(self._blocks, source.blocks, strict=True)]
        values = np.hstack([values for values, _ in found], dtype=PETSc.ScalarType)
        columns = np.hstack([at[x] for (_, x), at in zip(found, source.places, strict=True)])
        starts = values.shape[1] * np.arange(len(values) + 1)
        shape = len(values), len(source.numbers)
        matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix
