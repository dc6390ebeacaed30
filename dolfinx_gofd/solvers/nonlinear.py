"""Nonlinear problems with a fractional term, by Newton's method."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_gofd.equations.arguments import parse_on
from dolfinx_gofd.equations.destination import standing_for
from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.parsing import ParsedForm
from dolfinx_gofd.forms import create_form
from dolfinx_gofd.operator import Operator, scheme_of, space_of
from dolfinx_gofd.schemes.exterior import ExteriorData, ExteriorValue
from dolfinx_gofd.solvers.front_end import FrontEnd
from dolfinx_gofd.solvers.newton import Newton
from dolfinx_gofd.support.assembly import create_function
from dolfinx_gofd.support.expressions import require_ufl_form
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.spaces import require_solution
from dolfinx_gofd.support.values import scalar_value


class NonlinearProblem(FrontEnd):
    """coefficient · ((-Δ)^s u, v) + F(u; v) = 0, with u = ``exterior`` outside, by SNES.

    Construction and ``solve`` are collective. Each solve sees the current values of Constants,
    Functions and callables.

    Args:
        op: The fractional Laplacian.
        F: The local part of the residual, a UFL form in ``u`` and a test function.
        u: The initial guess, which receives the solution.
        J: The derivative of ``F``; by default UFL's.
        coefficient: A number or a Constant.
        exterior: The value of u outside the domain: a number, a Constant or a callable. By
            default zero.
        exterior_reach: How far beyond the domain's bounding box the grid samples a callable
            ``exterior``. By default, far enough.
        exterior_far_value: The value that ``exterior`` is taken to have beyond that reach.
        preconditioner: ``"icc"``, ``"icc-star"``, ``"multilevel"`` or ``"none"``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: Operator,
        F: ufl.Form,
        u: fem.Function,
        *,
        J: ufl.Form | None = None,
        coefficient: complex | fem.Constant = 1.0,
        exterior: ExteriorValue | None = None,
        exterior_reach: float | None = None,
        exterior_far_value: complex | fem.Constant | None = None,
        preconditioner: str = "icc",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        scheme, V = scheme_of(op), space_of(op)
        require_solution(V, u)
        scalar_value(scheme.comm, "coefficient", coefficient)
        data, v = ExteriorData(exterior, exterior_reach, exterior_far_value), ufl.TestFunction(V)
        unknown = create_function(u.function_space)

        def complete(name: str, form: ufl.Form, rank: int, w: ufl.core.expr.Expr) -> ParsedForm:
            require_ufl_form(name, form)
            whole = coefficient * create_form(op, w, v, data) + form
            parsed = parse_on(name, whole, [u.function_space], rank)
            return parsed.substitute(standing_for(u, unknown))

        jacobian = None if J is None else complete("J", J, 2, ufl.TrialFunction(V))
        equation = Equation(complete("F", F, 1, u), [unknown], J=jacobian)
        options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._method = self._own(Newton(equation, [u], options, preconditioner))
