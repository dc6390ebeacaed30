"""What an operator offers to the equations and the solvers, however it is discretised."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.ownership import Owner, collect_garbage
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import is_callback, is_scalar, scalar_value
from dolfinx_gofd.mesh.assembly import integrate_basis
from dolfinx_gofd.mesh.batches import WeightedRule, unweighted_rule
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Constraints, Dofs
from dolfinx_gofd.schemes.load import integrate_source
from dolfinx_gofd.schemes.weight import Weight

type Source = complex | fem.Constant | Callable | fem.Function | ufl.core.expr.Expr
# An operator's symbol, as a function of |ξ|².
type SymbolFunction = Callable[[np.ndarray], np.ndarray]
# Collective functions that assemble a term from the current values of its data.
type Load = Callable[[], np.ndarray]
type Assembler = Callable[[], PETSc.Mat]


class Scheme(Owner, ABC):
    """An operator on the unknowns of one scalar space. Every method is collective.

    Arrays over dofs hold the owned ones. Matrices carry no boundary conditions, and belong to
    the caller.

    Attributes:
        dofs: The space's dofs.
        cells: The cells. Local terms beside this operator are integrated over their mesh.
        s: Half the operator's order, or the mean of that.
        boundary: Whether each dof has the value of the exterior data.
        fixed: Whether it is, moreover, no unknown.
        is_symmetric: Whether ``product`` is.
        local_parameters: What the symbol depends on beside |ξ|², at the dofs of degree one.
        parts: If ``product`` may annihilate constants, the number of each dof's part of the domain.
            Each part has a constant of its own.
        weight: The factor between the unknowns and the solution, or None.
    """

    dofs: Dofs
    boundary: np.ndarray
    fixed: np.ndarray
    is_symmetric = is_advice_due = True
    parts: np.ndarray | None = None
    weight: Weight | None = None

    def __init__(self, V: fem.FunctionSpace, cells: Cells, s: float) -> None:
        super().__init__()
        self.V, self.cells, self.comm, self.s = V, cells, cells.comm, s
        self.local_parameters: dict[str, np.ndarray] = {}
        self._geometry = V.mesh.geometry.x.copy()
        collect_garbage(self.comm)

    @abstractmethod
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        """The term for each test function, where u is zero outside the domain."""

    def product_transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``product``."""
        return self.product(values)

    @property
    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``product``."""

    @cached_property
    def rough_diagonal(self) -> np.ndarray:
        """The diagonal to within a small factor, at little cost."""
        return linalg.diagonal_of(self.sparse_approximation).real

    @abstractmethod
    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        """Return the discrete operator's symbol at the values ``squares`` of |ξ|².

        Each of the ``local_parameters`` that is given has a value for each of those.
        """

    @abstractmethod
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        """A sparse approximation of ``product``."""

    @cached_property
    def sparse_approximation(self) -> PETSc.Mat:
        """The surrogate, without the fixed rows and columns. It belongs to the scheme."""
        return self._own(Constraints(self.fixed).restrict(self.create_surrogate("box")))

    @property
    def is_compact(self) -> bool:
        """Whether it damps short waves. It then governs no unknown, and cannot be inverted."""
        return self.s == 0

    def create_source(self, f: Source, beside_form: bool) -> Load | None:
        """Return a function that assembles (f, v), or None if that is an ordinary UFL form.

        Args:
            f: The source.
            beside_form: Whether the equation has a local bilinear form. A scheme that has a
                quadrature of its own must then integrate f as that form is integrated.
        """
        if is_scalar(f):
            integrals = self.integrate_basis()
            return lambda: scalar_value(self.comm, "f", f) * integrals
        if is_callback(f):
            return partial(integrate_source, self.dofs, f, self.rule)
        return None

    @property
    def rule(self) -> WeightedRule:
        """The quadrature for the basis functions, with their weight if they have one."""
        return unweighted_rule(self.cells)

    def integrate_basis(self) -> np.ndarray:
        """Return the integral of each owned basis function, its weight included."""
        return integrate_basis(self.dofs)

    def create_eigen_mass(self, form: ufl.Form) -> Assembler | None:
        """A form without derivatives for eigenvalue problems, or None if it is an ordinary one."""
        return None

    def advise(self) -> None:
        """Tell the user, once, if a solution with zero exterior data is likely to be poor."""

    def require_unmoved(self, strictly: bool) -> None:
        """Raise, or else warn, if the mesh has moved since the scheme was made."""
        if self.dofs.anywhere(self.V.mesh.geometry.x != self._geometry):
            message = (
                "The mesh has moved since the operator was made, and the operator keeps the old "
                "domain. Make a new operator."
            )
            if strictly:
                raise ValueError(message)
            warn(message)
