"""The problems that take one operator and the local terms beside it."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import (
    require_expression,
    require_function,
    require_solution,
    require_ufl_form,
)
from dolfinx_gofd._util.fem_tools import ChangeDetector, create_function, find_data
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import require_alive
from dolfinx_gofd._util.ufl_tools import is_empty, to_entries
from dolfinx_gofd._util.values import is_callback, is_scalar, scalar_value, split_value
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.exterior.data import ExteriorData, ExteriorValue
from dolfinx_gofd.forms.arguments import parse_on
from dolfinx_gofd.forms.parsing import ParsedForm
from dolfinx_gofd.forms.term import create_form
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.operators.base import Operator, scheme_of, space_of
from dolfinx_gofd.schemes.base import Load, Scheme, Source
from dolfinx_gofd.solution.solution import expand, standing_for
from dolfinx_gofd.solvers.problem import BaseProblem


class LinearProblem(BaseProblem):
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
        super().__init__(equation, [u], options, preconditioner, use_newton=False)

    @property
    def A(self) -> PETSc.Mat:
        """The system's shell matrix."""
        require_alive(self)
        return self._linear.A

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side of the last solve."""
        require_alive(self)
        return self._b


class NonlinearProblem(BaseProblem):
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
        super().__init__(equation, [u], options, preconditioner, use_newton=True)


def create_source(
    scheme: Scheme, f: Source, v: ufl.Argument, beside_form: bool
) -> tuple[ufl.Form, list[tuple[str, np.ndarray, Load]]]:
    """(f, v), as an ordinary form and as the loads that the scheme assembles itself. Collective."""
    components = Components(v.ufl_function_space())
    form, loads = ufl.Form([]), []
    for c, (entry, test) in enumerate(zip(split_value(f, v.ufl_shape), to_entries(v), strict=True)):
        _require_source(scheme, entry)
        entry = expand(entry) if isinstance(entry, ufl.core.expr.Expr) else entry
        load = scheme.create_source(entry, beside_form)
        if load is None:
            form += ufl.inner(entry, test) * ufl.dx
            continue
        if isinstance(entry, ufl.core.expr.Expr) and not is_scalar(entry):
            load = _watched(load, ChangeDetector(find_data(entry), scheme.comm))
        loads.append(("f", components.rows(c, scheme.dofs), load))
    return form, loads


def _require_source(scheme: Scheme, f: Source) -> None:
    if is_scalar(f):
        scalar_value(scheme.comm, "f", f)
    elif isinstance(f, ufl.core.expr.Expr):
        require_expression("f", f, scheme.V.mesh)
    elif not is_callback(f):
        raise TypeError(
            "f must be a number, a Constant, a callable, a Function or a UFL expression, not "
            f"{type(f).__name__}. Put nodal values into a Function, and a form into L."
        )


def _watched(assemble: Load, watcher: ChangeDetector) -> Load:
    values = np.empty(0)

    def load() -> np.ndarray:
        nonlocal values
        if watcher.changed():
            values = assemble()
            watcher.remember()
        return values

    return load
