"""Derivatives of a functional of the solution, by one adjoint solve.

With λ from the adjoint equation, J - F(u; λ) is stationary in the solution. So its partial
derivative by a control is the whole derivative of J. For a Function or a Constant, UFL gives that.
For an operator's order it is a central difference between two new operators, without a solve.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import assign, create_function, scalar_type
from dolfinx_gofd._util.ownership import Scratch
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.functional import Functional
from dolfinx_gofd.equation.variable import Variable, create_variable
from dolfinx_gofd.forms.parsing import ParsedForm
from dolfinx_gofd.operators.base import Operator, scheme_of, with_order
from dolfinx_gofd.solution.solution import Destination, Solution
from dolfinx_gofd.solution.state import weighted_state
from dolfinx_gofd.solvers.bounds import Bounds
from dolfinx_gofd.solvers.linear import LinearSolver
from dolfinx_gofd.solvers.safeguards import solve_linear

type Control = fem.Constant | fem.Function | Operator


class Solved(NamedTuple):
    """What the adjoint needs to know of a problem's last solve.

    Attributes:
        linear: The linear solver, with its equation.
        destinations: The user's Function for each block.
        x: The owned unknowns of the solution.
        active: Whether each of them rests on a bound.
        bounds: The bounds, if there are any.
    """

    linear: LinearSolver
    destinations: Sequence[Destination]
    x: np.ndarray
    active: np.ndarray | bool
    bounds: Bounds | None


class Adjoint:
    """The adjoint of one functional J at a problem's last solution. Every method is collective."""

    def __init__(self, solved: Solved, J: ParsedForm) -> None:
        self._solved = solved
        self._equation = solved.linear.equation
        self._x = solved.x
        self._functions = [destination.u for destination in solved.destinations]
        equation, unknown = self._equation, self._equation.unknown
        mapping: dict = {}
        for target, (own, layer) in zip(
            solved.destinations, unknown.by_function().items(), strict=True
        ):
            mapping |= {target.u: own} | (
                target.tracker.replacements(layer) if target.tracker else {}
            )
        self._J = J.substitute(mapping)
        self._restore()
        self._functional = self._compile(self._J, equation)
        self._by_values, by_factor = self._by_state(self._functional)
        slope = unknown.states_transposed(self._by_values, by_factor)
        jacobian = transposed = equation.derivative.jacobian()
        linear = solved.linear
        with Scratch() as scratch:
            if not jacobian.classify(equation.constraints.free).symmetric:
                transposed = jacobian.transposed()
                if transposed.local:
                    scratch(transposed.local)
            try:
                linear.set_operators(transposed, solved.active)
                self._multipliers = solve_linear(linear, linear.matrix.constraints.fill(slope))
            finally:
                linear.set_operators(equation.jacobian())
        # What it costs to change each constrained unknown.
        self._reactions = slope - jacobian.transpose(self._multipliers)

    def differentiate(self, control: Control) -> float | np.ndarray | fem.Function:
        """The derivative by one control."""
        if isinstance(control, Operator):
            return self._by_order(control)
        if any(control is u for u in self._functions):
            raise ValueError("The solution cannot be a control. Use a Function of its own.")
        variable = create_variable(control, self._equation.space.mesh)
        values = self._by_variable(variable)
        require_finite(variable.space.comm, "The derivative by a control", values)
        if variable.is_constant:
            return values.reshape(control.ufl_shape) if control.ufl_shape else values.item()
        result = create_function(control.function_space, f"gradient_{control.name}")
        assign(result, values)
        return result

    def _restore(self) -> None:
        self._equation.prepare()
        self._equation.set(self._x)

    def _by_variable(self, variable: Variable) -> np.ndarray:
        equation, layer = self._equation, weighted_state(variable.terminal)
        by_J, by_F = (
            x.differentiate_state(variable, layer) for x in (self._functional, self._tested)
        )
        values, by_factor = by_J - by_F
        by_held = self._reactions / equation.unknown.scale
        pull_back = partial(equation.conditions.pull_back, by_held, lambda: self._by_lifting)
        values += pull_back(variable)
        if layer:
            through_lifting = pull_back(variable._replace(terminal=layer.parts[0]))
            values += through_lifting
            values += layer.extrapolate_transposed(by_factor - layer.nodal * through_lifting)
        if bounds := self._solved.bounds:
            by_bounds = self._solved.active * self._reactions
            values += bounds.pull_back(equation, self._x, by_bounds, variable)
        return values

    def _by_state(self, functional: Functional) -> np.ndarray:
        """The derivatives by the nodal values of the solution, and by its factor."""
        msh, layers = self._equation.space.mesh, self._equation.unknown.by_function()
        return np.hstack(
            [functional.differentiate_state(create_variable(f, msh), x) for f, x in layers.items()]
        )

    @cached_property
    def _by_lifting(self) -> np.ndarray:
        """The derivatives of J - F(u; λ) by the nodal values of u, with its factor held."""
        return self._by_values - self._by_state(self._tested)[0]

    def _by_order(self, op: Operator) -> float:
        if not scheme_of(op).is_symmetric or scheme_of(op).is_compact:
            raise ValueError(
                "An operator as a control stands for its order, so it can neither be one of "
                "variable order nor a Convolution."
            )
        s = scheme_of(op).s
        step = min(10 * float(np.finfo(scalar_type(op.V.mesh)).eps) ** (1 / 3), s / 2, (1 - s) / 2)
        try:
            above, below = (self._lagrangian(op, s + sign * step) for sign in (1, -1))
        finally:
            self._restore()
        return (above - below) / (2 * step)

    def _lagrangian(self, op: Operator, s: float) -> float:
        """J - F(u; λ) with another order, and the free unknowns of the solution."""
        old, x = self._equation, self._x
        with (
            with_order(op, s) as other,
            Equation(
                old.F.exchange(op, other),
                old.unknown.functions,
                bcs=old.conditions.bcs,
                compiler=old.compiler,
            ) as new,
        ):
            J = self._J.exchange(op, other)
            for before, after in zip(
                old.unknown.weighted_functions, new.unknown.weighted_functions, strict=True
            ):
                J = J.substitute(before.replacements(after))
            functional = self._compile(J, new)
            new.prepare()
            if bounds := self._solved.bounds:
                lower, upper = bounds.on_unknowns(new)
                nearer = np.where(abs(x - lower) < abs(x - upper), lower, upper)
                x = np.where(self._solved.active, nearer, x)
            new.set(new.constraints.fill(x, new.given))
            residual = new.constraints.fill(new.residual())
            return functional.value().real - new.comm.allreduce(self._multipliers @ residual)

    @cached_property
    def _tested(self) -> Functional:
        """F(u; λ)."""
        equation = self._equation
        multiplier = equation.unknown.create_test(self._multipliers)
        mapping = dict(zip(equation.space.tests, multiplier.functions, strict=True))
        form = equation.F.substitute(mapping)
        given = multiplier.by_function() | equation.unknown.by_function()
        return Functional(form, equation.compiler, given, equation.terms)

    def _compile(self, J: ParsedForm, equation: Equation) -> Functional:
        # J is read as assemble reads it, in which u has its layer only beside a fractional term.
        pairs = zip(self._functions, equation.unknown.by_function().items(), strict=True)
        given = {f: x if J.terms or isinstance(u, Solution) else None for u, (f, x) in pairs}
        return Functional(J, equation.compiler, given)
