"""Linear problems with a fractional term."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.forms import FractionalForm
from dolfinx_gofd.operator import FractionalLaplacian, scheme_of, space_of
from dolfinx_gofd.schemes.exterior import ExteriorValue
from dolfinx_gofd.schemes.scheme import Source
from dolfinx_gofd.solvers.front_end import FrontEnd
from dolfinx_gofd.solvers.loads import create_source
from dolfinx_gofd.solvers.methods import OneStep
from dolfinx_gofd.support.assembly import create_function
from dolfinx_gofd.support.expressions import is_empty, require_form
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
        op: FractionalLaplacian,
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
        # A Function of its own, since the data may hold u.
        unknown, v = create_function(V), ufl.TestFunction(V)
        data: dict[str, Any] = {
            "exterior_reach": exterior_reach,
            "exterior_far_value": exterior_far_value,
        }
        scalar_value(scheme.comm, "coefficient", coefficient)
        F = coefficient * op(unknown, v, exterior=exterior, **data)

        a, L = (None if is_empty(form) else form for form in (a, L))
        if a is not None:
            require_form("a", a, 2, V)
            a = ufl.replace(a, dict(zip(a.arguments(), (v, ufl.TrialFunction(V)), strict=True)))
            F += ufl.action(a, unknown)
        if L is not None:
            require_form("L", L, 1, V)
            F -= ufl.replace(L, {L.arguments()[0]: v})
        source, loads = create_source(scheme, f, v, beside_form=a is not None)
        if explicit is not None:
            if not isinstance(explicit, tuple | list) or len(explicit) not in (2, 3):
                raise TypeError("explicit must be (coefficient, Function), or that and exterior.")
            factor, w, g = (*explicit, exterior)[:3]
            scalar_value(scheme.comm, "explicit[0]", factor)
            require_function(V, w, "explicit[1]")
            old = op(w, v, exterior=g, **data).terms
            if len(explicit) == 3:
                pairs = zip(old, F.terms, strict=True)
                old = tuple(
                    replace(t, exterior=t.exterior._replace(newer=n.exterior)) for t, n in pairs
                )
            F += factor * FractionalForm(old)

        options = ScopedOptions(petsc_options_prefix, petsc_options)
        has_forms = isinstance(f, ufl.core.expr.Expr) and not is_scalar(f)
        equation = Equation(F - source, unknown, J=a, loads=loads, has_forms=has_forms, name="a")
        self._method: OneStep = self._own(OneStep(equation, u, options, preconditioner))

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
