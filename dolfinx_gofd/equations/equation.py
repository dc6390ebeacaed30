"""The residual of a form with fractional terms, and its derivative, on the unknowns."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.conditions import Conditions
from dolfinx_gofd.equations.jacobian import Coupling, Jacobian
from dolfinx_gofd.equations.sides import Sides
from dolfinx_gofd.equations.terms import CompiledTerm, integration_mesh, update_terms
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.forms import FractionalForm
from dolfinx_gofd.schemes.exterior import Exterior
from dolfinx_gofd.schemes.scheme import Assembler, Load
from dolfinx_gofd.solution.quadrature import substitute
from dolfinx_gofd.support.assembly import (
    Compiler,
    Watcher,
    assemble_vector,
    create_assembler,
    find_data,
)
from dolfinx_gofd.support.expressions import is_empty
from dolfinx_gofd.support.orders import is_zero_order
from dolfinx_gofd.support.ownership import Owner
from dolfinx_gofd.support.structure import as_use, find_products, flatten, switches_on
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite


class Equation(Owner):
    """F(u; v) less some loads, for all test functions v. Every method is collective.

    Vectors hold the owned unknowns, the constrained ones included.

    Args:
        F: The form, which has a test function and no trial function.
        u: The unknown, a Function of the caller's own. Evaluations overwrite it.
        bcs: The user's conditions.
        J: The derivative of the local part of ``F``; by default UFL's.
        loads: Vectors to subtract, each with its name and its rows.
        compiler: The compiler.
        has_forms: Whether the loads are assembled on the mesh.
        further: Other forms, for the caller to pass to ``on_unknowns``.
        name: What messages call the local terms.

    Attributes:
        is_linear: Whether the residual is affine in ``u``.
        has_kinks: Whether its derivative may jump.
        mesh: The mesh on which its forms are integrated.
        given: The unknowns at the constrained dofs, and zero elsewhere, as of ``prepare``.
        rest: The rest of the weighted components at that time.
    """

    def __init__(
        self,
        F: FractionalForm,
        u: fem.Function,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        J: ufl.Form | None = None,
        loads: Sequence[tuple[str, np.ndarray, Load]] = (),
        compiler: Compiler | None = None,
        has_forms: bool = False,
        further: Sequence[ufl.Form | None] = (),
        name: str = "F",
    ) -> None:
        super().__init__()
        self.F, self.compiler, self._loads, self._name = F, compiler or Compiler(), loads, name
        v = F.arguments()[0]
        self.unknown = unknown = Unknown(u, v, F.terms)
        self.components, self.comm = unknown.components, unknown.components.comm
        self.v, self.mesh = v, integration_mesh(F.terms, u.function_space.mesh)
        exteriors: dict[tuple, Exterior] = {}
        pairs = zip(F.terms, unknown.roles.extrapolates, strict=True)
        self.terms = [CompiledTerm(term, exteriors, extrapolates) for term, extrapolates in pairs]
        self.coefficients = Coefficients(F, self.mesh, {u: unknown.layer}, (J, *further))
        self.conditions = Conditions(unknown, self.terms, bcs)
        self.constraints = self.conditions.constraints

        if J is None and F.local is not None:
            J = ufl.algorithms.expand_derivatives(ufl.derivative(F.local, u))
        self._J = None if J is None or is_empty(J) else J
        if self._J is not None:
            unknown.roles.require_compatible(name, self._J, self.constraints.free)
        self._is_zero_order = self._J is None or is_zero_order(self._J)
        self._sides: list[Sides] = []
        self._layers: dict | None = None
        self._layers_of_J: list | None = None
        self._compile()

        self.is_linear = all(side.is_linear for side in self._sides)
        # A jump does not show in the derivative.
        self.is_linear &= not any(switches_on(piece, u) for piece in F.pieces())
        kinks = ufl.classes.Condition, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs
        self.has_kinks = any(switches_on(piece, u, kinks) for piece in F.pieces())
        if self._J is not None:
            self.is_linear &= u not in self._J.coefficients()
        self._has_forms = (
            has_forms or F.local is not None or not all(as_use(flatten(x)) for x in F.pieces())
        )
        self._require_unmoved()
        for component, scheme in enumerate(unknown.roles.schemes):
            if scheme and self.conditions.bcs and not self._blocks.get(component):
                self.conditions.doubt_thin_sets(component, scheme)
        self._jacobian: Jacobian | None = None
        self.given, self.rest = np.zeros((2, self.components.owned), PETSc.ScalarType)

    @property
    def is_saddle_point(self) -> bool:
        """Whether a component lacks a diagonal block, or the fractional part of one."""
        roles, count = self.unknown.roles, len(self.components.spaces)
        implicit = [
            (c, acted)
            for c, acted, side in zip(roles.tested, roles.acted_on, self._sides, strict=True)
            if not side.is_explicit
        ]
        own = {c for c, acted in implicit if c in acted}
        return count > 1 and (
            any(c not in own for c, _ in implicit) or len(own.union(self._blocks)) < count
        )

    def prepare(self, with_conditions: bool = True) -> None:
        """Read the present Constants, Functions, exterior data and conditions."""
        self._require_unmoved()
        update_terms(self.terms)
        self.coefficients.update()
        if not self.unknown.is_nodal:
            self.coefficients.test_shapes(self.unknown.layer, self.conditions.exterior())
        if self.coefficients.layers is not self._layers:
            self._compile()
        if with_conditions:
            self.given, self.rest = self.conditions.compute()
        self._load = np.zeros(self.components.owned, PETSc.ScalarType)
        for name, rows, assemble in self._loads:
            values = assemble()
            require_finite(self.comm, name, values[self.constraints.free[rows]])
            self._load[rows] += values

    def set(self, x: np.ndarray) -> None:
        """Give the unknown the values for ``x``."""
        self.unknown.set(x, self.rest)

    def residual(self) -> np.ndarray:
        """The residual at the values that were last ``set``."""
        r = -self._load
        if self.F.local is not None:
            r = r + assemble_vector(self._compiled_residual)
        for term, side in zip(self.terms, self._sides, strict=True):
            r = r + side.test().transpose(term.action())
        return r

    def jacobian(self) -> Jacobian:
        """The derivative there. It is the same object, and so are its parts, until they change."""
        old = self._jacobian
        local = old and old.local
        if self._J is not None and self._watcher.changed():
            with timer("local terms"):
                local = self._own(self._assemble_matrix(), replacing=local)
            self._watcher.remember()
        couplings = tuple(
            Coupling(term.scheme, term.scale, side.test(), side.trial(), tested)
            for term, side, tested in zip(
                self.terms, self._sides, self.unknown.roles.tested, strict=True
            )
            if not side.is_explicit
        )
        if old is not None and local is old.local and couplings == old.couplings:
            return old
        self._jacobian = Jacobian(self.components, couplings, local)
        return self._jacobian

    def advise(self) -> None:
        """Let the schemes speak of their accuracy, if a better one could take this equation."""
        if self._is_zero_order and not self.components.anywhere(self.given):
            for term in self.terms:
                term.scheme.advise()

    def on_unknowns(self, form: ufl.Form) -> ufl.Form:
        """A form in the weighted bases, with what its Functions now stand for."""
        return substitute(form, self.coefficients.expressions(form) | self.unknown.bases(form))

    def _compile(self) -> None:
        """Put in what the Functions stand for, and keep what that leaves as it was."""
        coefficients, old, self._sides = self.coefficients, self._sides, []
        for i, term in enumerate(self.terms):
            term.compile(coefficients, self.compiler)
            new = Sides(term, self.unknown, coefficients, self.compiler)
            self._sides.append(old[i] if old and old[i].key == new.key else new)
        self.conditions.compile(coefficients, self.compiler)
        vars(self).pop("_compiled_residual", None)
        if self._J is not None:
            layers = list(map(coefficients.layers.get, self._J.coefficients()))
            if layers != self._layers_of_J:
                self._weighted_J, self._layers_of_J = self.on_unknowns(self._J), layers
                self._watcher = Watcher(find_data(self._weighted_J), self.comm)
                vars(self).pop("_assemble_matrix", None)
        self._layers = coefficients.layers

    def _require_unmoved(self) -> None:
        for scheme in dict.fromkeys(term.scheme for term in self.terms):
            scheme.require_unmoved(strictly=self._has_forms)

    @cached_property
    def _blocks(self) -> dict[int, int]:
        """The components that the local form couples with themselves, and the order of that."""
        orders: dict[int, int] = {}
        for integral in () if self._J is None else self._J.integrals():
            for product in find_products(flatten(integral.integrand())):
                first, second = (self.components.of_values[use.entry] for use in product)
                if first == second:
                    orders[first] = max(orders.get(first, 0), sum(use.order for use in product))
        return orders

    @cached_property
    def _compiled_residual(self) -> fem.Form:
        return self.compiler.form(self.on_unknowns(self.F.local), self.mesh)

    @cached_property
    def _assemble_matrix(self) -> Assembler:
        return create_assembler(self.compiler.form(self._weighted_J, self.mesh), self.comm)
