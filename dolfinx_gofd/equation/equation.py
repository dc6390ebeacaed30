"""The residual of a form with fractional terms, and its derivative, on the unknowns."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import Compiler
from dolfinx_gofd._util.ownership import Owner
from dolfinx_gofd._util.ufl_tools import (
    as_use,
    depends_on,
    expand_indices,
    is_zero_order,
    switches_on,
)
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.equation.basis import Unknown
from dolfinx_gofd.equation.dirichlet import Conditions
from dolfinx_gofd.equation.jacobian import Jacobian
from dolfinx_gofd.equation.linearisation import Linearisation, compile_vector
from dolfinx_gofd.equation.terms import Samplings, compile_terms, integration_mesh, update_terms
from dolfinx_gofd.forms.parsing import ParsedForm
from dolfinx_gofd.schemes.base import Load
from dolfinx_gofd.solution.coefficients import Coefficients

_KINKS = ufl.classes.Condition, ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Abs


class Equation(Owner):
    """F(u; v) less some loads, for all test functions v. Every method is collective.

    Vectors hold the owned unknowns, the constrained ones included.

    Args:
        F: The form, which has test functions and no trial functions.
        functions: The unknown of each block, the caller's own. Evaluations overwrite them.
        bcs: The user's conditions on each block.
        J: The bilinear form for ``jacobian``; by default the derivative of ``F``.
        loads: Vectors to subtract, each with its name and its rows.
        compiler: The compiler.
        has_forms: Whether the loads are assembled on the mesh.
        further: Other forms, whose Functions are read as those of ``F`` are.
        name: What messages call the local terms.

    Attributes:
        derivative: The derivative of ``F``.
        linearisation: ``J`` if that is given, or else the derivative of ``F``.
        is_linear: Whether the residual is affine in the unknowns.
        has_kinks: Whether its derivative may jump.
        mesh: The mesh on which its forms are integrated.
        given: The unknowns at the constrained dofs, and zero elsewhere, as of ``prepare``.
        lifting: The lifting of the weighted components at that time.
    """

    def __init__(
        self,
        F: ParsedForm,
        functions: Sequence[fem.Function],
        *,
        bcs: Sequence[Sequence[fem.DirichletBC]] = (),
        J: ParsedForm | None = None,
        loads: Sequence[tuple[str, np.ndarray, Load]] = (),
        compiler: Compiler | None = None,
        has_forms: bool = False,
        further: Sequence[ParsedForm] = (),
        name: str = "F",
    ) -> None:
        super().__init__()
        self.F = F
        self.compiler = compiler or Compiler()
        self._loads = loads
        self.unknown = unknown = Unknown(functions, F.terms)
        self.space = unknown.space
        self.comm = unknown.space.comm
        self.mesh = integration_mesh(F.terms, self.space.mesh)
        self.terms = compile_terms(
            F.terms, [unknown.bases.extrapolates(term, functions) for term in F.terms]
        )
        forms = [F, *further] if J is None else [F, *further, J]
        self.coefficients = Coefficients(forms, self.mesh, unknown.by_function())
        self.conditions = Conditions(unknown, self.terms, bcs)
        self.constraints = self.conditions.constraints

        slope = F.differentiate(functions, self.space.trials)
        if slope.local is not None:
            unknown.bases.require_compatible(name, slope.local, self.constraints.free)
        self.derivative = self._own(Linearisation(slope, unknown, self.compiler, self.mesh))
        self.linearisation = self.derivative
        if J is not None:
            self.linearisation = self._own(Linearisation(J, unknown, self.compiler, self.mesh))
        self._compiled_for: dict | None = None
        self._assemble_local: Load | None = None
        self._samplings = Samplings(unknown, self.coefficients, self.compiler)
        self._compile()

        # A jump does not show in the derivative.
        self.is_linear = not any(depends_on(piece, functions) for piece in slope.pieces())
        self.is_linear &= not any(switches_on(piece, functions) for piece in F.pieces())
        self.has_kinks = any(switches_on(piece, functions, _KINKS) for piece in F.pieces())
        self._is_zero_order = slope.local is None or is_zero_order(slope.local)
        self._has_forms = (
            has_forms
            or F.local is not None
            or not all(as_use(expand_indices(x)) for x in F.pieces())
        )
        self._require_unmoved()
        for component, scheme in enumerate(unknown.bases.leading):
            if scheme and any(bcs) and not self.derivative.diagonal_orders.get(component):
                self.conditions.doubt_thin_sets(component, scheme)
        self.given = np.zeros(self.space.owned, PETSc.ScalarType)
        self.lifting = np.zeros_like(self.given)

    def require_whole_data(self) -> None:
        """Raise if UFL has parted exterior data from the operand that takes them as its values."""
        terms = self.F.terms
        find_tested = self.unknown.bases.find_tested
        mirrored = {(term.call, find_tested(term)) for term in terms if term.is_transposed}
        for term in terms:
            if term.amount == 0:
                continue
            if term.is_part and not depends_on(term.w, self.unknown.functions):
                raise ValueError(
                    "The form has exterior data from ufl.rhs or ufl.diff, but not the operand of "
                    "that call of op, so they would not set the boundary values. Take both sides "
                    "from one form, or write op(u, v, exterior=g)."
                )
            # The second operand is zero outside, so only half of such a derivative has the data.
            if (term.call, find_tested(term)) in mirrored:
                raise ValueError(
                    "F is the derivative of an energy op(u, u, exterior=g), but only the first "
                    "operand takes the exterior data. Leave that term out of the energy, and add "
                    "op(u, v, exterior=g) to its derivative."
                )

    def prepare(self, with_conditions: bool = True) -> None:
        """Read the present Constants, Functions, exterior data and conditions."""
        self._require_unmoved()
        update_terms(self.terms)
        self.coefficients.update()
        if not self.unknown.is_nodal:
            exteriors = self.space.split(self.conditions.exterior())
            for function, exterior in zip(self.unknown.weighted_functions, exteriors, strict=True):
                self.coefficients.adopt_plain_functions(function, exterior)
        if self.coefficients.weighted is not self._compiled_for:
            self._compile()
        if with_conditions:
            self.given, self.lifting = self.conditions.compute()
        self._load = np.zeros(self.space.owned, PETSc.ScalarType)
        for name, rows, assemble in self._loads:
            values = assemble()
            require_finite(self.comm, name, values[self.constraints.free[rows]])
            self._load[rows] += values

    def set(self, x: np.ndarray) -> None:
        """Give the unknown Functions the values for the owned unknowns ``x``."""
        self.unknown.set(x, self.lifting)

    def residual(self) -> np.ndarray:
        """Return the owned entries of the residual, at the unknowns that were last ``set``."""
        r = -self._load
        if self.F.local is not None:
            if self._assemble_local is None:
                form = self.unknown.weigh(self.F.local, self.coefficients)
                self._assemble_local = compile_vector(form, self.space, self.compiler, self.mesh)
            r = r + self._assemble_local()
        for term, test in zip(self.terms, self._tests, strict=True):
            r = r + test().transpose(term.scale * term.action())
        return r

    def jacobian(self) -> Jacobian:
        """Return the matrix of ``linearisation``, at the unknowns that were last ``set``."""
        return self.linearisation.jacobian()

    def advise(self) -> None:
        """Let the schemes speak of their accuracy, if a better one could take this equation."""
        if self._is_zero_order and not self.space.anywhere(self.given):
            for term in self.terms:
                term.scheme.advise()

    def _compile(self) -> None:
        """Compile the terms for what the form's Functions now stand for."""
        for term in self.terms:
            term.compile(self.coefficients, self.compiler)
        self._tests = list(map(self._samplings.of_tests, self.F.terms))
        self.conditions.compile(self.coefficients, self.compiler)
        for linearisation in dict.fromkeys([self.derivative, self.linearisation]):
            linearisation.compile(self.coefficients, self._samplings)
        self._assemble_local = None
        self._compiled_for = self.coefficients.weighted

    def _require_unmoved(self) -> None:
        """Raise if the mesh has moved and forms are integrated over it, or else only warn."""
        for scheme in dict.fromkeys(term.scheme for term in self.terms):
            scheme.require_unmoved(strictly=self._has_forms)
