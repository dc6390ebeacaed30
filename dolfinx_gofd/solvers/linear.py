"""Linear problems with a fractional term."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_gofd.equations.arguments import parse_on
from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.forms import create_form
from dolfinx_gofd.operator import Operator, scheme_of, space_of
from dolfinx_gofd.schemes.exterior import ExteriorData, ExteriorValue
from dolfinx_gofd.schemes.scheme import Source
from dolfinx_gofd.solvers.front_end import FrontEnd
from dolfinx_gofd.solvers.loads import create_source
from dolfinx_gofd.solvers.methods import OneStep
from dolfinx_gofd.support.assembly import create_function
from dolfinx_gofd.support.expressions import is_empty
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import require_alive
from dolfinx_gofd.support.spaces import require_function, require_solution
from dolfinx_gofd.support.values import is_scalar, scalar_value


class LinearProblem(FrontEnd):
    """coefficient · ((-Δ)^s u, v) + a(u, v) = (f, v) + L(v), with u = ``exterior`` outside.

    Construction and ``solve`` are collective. Each solve sees the current values of Constants,
    Functions and callables, and rebuilds only what depends on those that changed.

    Args:
        op: The fractional Laplacian.
        f: The source: a number, a Constant, a callable on points of shape ``(3, n)``, a
            Function or a UFL expression.
        a: A bilinear UFL form on ``op.V``. GMRES replaces CG if it is not symmetric and positive.
        L: A linear UFL form on ``op.V``.
        coefficient: A number, a Constant, or a UFL expression of those.
        explicit: ``(c, w)`` subtracts c · ((-Δ)^s w, v) from the right-hand side, for a number
            or Constant c and a Function w, as Crank-Nicolson needs. ``(c, w, g)`` gives w its
            own exterior data instead of ``exterior``.
        exterior: The value of u outside the domain, holes included: a number, a Constant or a
            callable. By default zero.
        exterior_reach: How far beyond the domain's bounding box the grid samples a callable
            ``exterior``. By default, far enough.
        exterior_far_value: The value that ``exterior`` is taken to have beyond that reach. By
            default it is integrated there, more coarsely.
        u: The Function that receives the solution; by default a new one.
        preconditioner: ``"icc"``, ``"icc-star"``, ``"multilevel"`` or ``"none"``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: Operator,
        f: Source = 0.0,
        *,
        a: ufl.Form | None = None,
        L: ufl.Form | None = None,
        coefficient: complex | fem.Constant = 1.0,
        explicit: tuple | None = None,
        exterior: ExteriorValue | None = None,
        exterior_reach: float | None = None,
        exterior_far_value: complex | fem.Constant | None = None,
        u: fem.Function | None = None,
        preconditioner: str = "icc",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        scheme, V = scheme_of(op), space_of(op)
        u = create_function(V) if u is None else u
        require_solution(V, u)
        v = ufl.TestFunction(V)
        data = ExteriorData(exterior, exterior_reach, exterior_far_value)
        scalar_value(scheme.comm, "coefficient", coefficient)
        F = coefficient * create_form(op, ufl.TrialFunction(V), v, data)
        for name, form, rank, sign in (("a", a, 2, 1), ("L", L, 1, -1)):
            if form is not None and not is_empty(form):
                parse_on(name, form, [V], rank)
                F += sign * form
        has_a = a is not None and not is_empty(a)
        source, loads = create_source(scheme, f, v, beside_form=has_a)
        if explicit is not None:
            if not isinstance(explicit, tuple | list) or len(explicit) not in (2, 3):
                raise TypeError("explicit must be (coefficient, Function), or that and exterior.")
            factor, w, *own = explicit
            scalar_value(scheme.comm, "explicit[0]", factor)
            require_function(V, w, "explicit[1]")
            F += factor * create_form(
                op, w, v, data._replace(g=own[0], newer=data) if own else data
            )

        # A Function of its own, since the data may hold u.
        unknown = create_function(V)
        form = parse_on("a", F - source, [V]).substitute({ufl.TrialFunction(V): unknown})
        options = ScopedOptions(petsc_options_prefix, petsc_options)
        has_forms = isinstance(f, ufl.core.expr.Expr) and not is_scalar(f)
        equation = Equation(form, [unknown], loads=loads, has_forms=has_forms, name="a")
        self._method: OneStep = self._own(OneStep(equation, [u], options, preconditioner))

    @property
    def A(self) -> PETSc.Mat:
        """The system's shell matrix."""
        require_alive(self)
        return self._method.system.A

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side of the last solve."""
        require_alive(self)
        return self._method.b
