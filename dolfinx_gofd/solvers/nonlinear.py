"""Nonlinear problems with a fractional term, by Newton's method."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_gofd.equations.destination import standing_for
from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.operator import FractionalLaplacian, scheme_of, space_of
from dolfinx_gofd.schemes.exterior import ExteriorValue
from dolfinx_gofd.solvers.front_end import FrontEnd
from dolfinx_gofd.solvers.newton import Newton
from dolfinx_gofd.support.assembly import create_function
from dolfinx_gofd.support.expressions import require_form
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
        exterior: As for ``LinearProblem``.
        exterior_reach: As for ``LinearProblem``.
        exterior_far_value: As for ``LinearProblem``.
        preconditioner: As for ``LinearProblem``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: FractionalLaplacian,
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
        require_form("F", F, 1, V)
        if J is not None:
            require_form("J", J, 2, V)
            J = ufl.algorithms.expand_derivatives(J)
        scalar_value(scheme.comm, "coefficient", coefficient)
        data: dict[str, Any] = {
            "exterior_reach": exterior_reach,
            "exterior_far_value": exterior_far_value,
        }
        unknown = create_function(u.function_space)
        form = coefficient * op(u, F.arguments()[0], exterior=exterior, **data) + F
        mapping = standing_for(u, unknown)
        options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._method = self._own(
            Newton(
                Equation(form.substitute(mapping), unknown, J=J and ufl.replace(J, mapping)),
                u,
                options,
                preconditioner,
            )
        )
