"""Derivatives of a functional of the solution, by one adjoint solve.

With λ from the adjoint equation, J - F(u; λ) is stationary in the solution. So its partial
derivative by a control is the whole derivative of J. For a Function that is assembled. For a number
it is a central difference, which needs no further solve and is right to about eight digits.
"""

from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.functional import Functional
from dolfinx_gofd.forms import FractionalForm
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.operator import FractionalLaplacian, scheme_of, with_order
from dolfinx_gofd.schemes.layer import layer_of
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.solvers.methods import Method
from dolfinx_gofd.support.assembly import assign, create_function
from dolfinx_gofd.support.ownership import Scratch

type Control = fem.Constant | fem.Function | FractionalLaplacian


class Adjoint:
    """One functional's adjoint at a method's last solution. Every method is collective."""

    def __init__(self, method: Method, J: FractionalForm) -> None:
        if method.solution is None:
            raise ValueError("The gradient is taken at the last solution. Call solve() first.")
        self._method, self._equation, self._x = method, method.equation, method.solution
        equation, unknown = self._equation, self._equation.unknown
        # J is read as assemble reads it, in which u has its layer only beside a fractional term.
        self._has_layer = bool(J.terms) or isinstance(method.u, Solution)
        layer = method.destination.layer
        parts = layer.replacements(unknown.layer) if layer else {}
        self._J = J.substitute({method.u: unknown.function} | parts)
        self._step = float(np.finfo(method.u.dtype).eps) ** (1 / 3)
        self._restore()
        self._functional = self._compile(self._J, equation)
        self._by_values, by_factor = self._functional.differentiate(unknown.function, unknown.layer)
        slope, system = unknown.pull_back(self._by_values, by_factor), method.system
        jacobian = transposed = equation.jacobian()
        with Scratch() as scratch:
            if not jacobian.classify(equation.constraints.free).symmetric:
                transposed = jacobian.transposed()
                if transposed.local:
                    scratch(transposed.local)
            try:
                system.attach(transposed, method.active)
                self._multipliers = system.solve(system.matrix.constraints.fill(slope))
            finally:
                system.attach(jacobian)
        # What it costs to change each constrained unknown.
        self._reactions = slope - jacobian.transpose(self._multipliers)

    def differentiate(self, control: Control) -> float | np.ndarray | fem.Function:
        """The derivative by one control."""
        try:
            if isinstance(control, fem.Function):
                return self._by_function(control)
            if isinstance(control, fem.Constant):
                return self._by_constant(control)
            return self._by_order(control)
        finally:
            self._restore()

    def _restore(self) -> None:
        self._equation.prepare()
        self._equation.set(self._x)

    def _by_function(self, control: fem.Function) -> fem.Function:
        equation, unknown = self._equation, self._equation.unknown
        if control is self._method.u:
            raise ValueError("The solution cannot be a control. Use a Function of its own.")
        layer, by_held = layer_of(control), self._reactions / unknown.layer.scale
        values, by_factor = self._functional.differentiate(
            control, layer
        ) - self._tested.differentiate(control, layer)
        source = Components(control.function_space)
        pull_back = partial(
            equation.conditions.pull_back, by_held, self._by_nodal_values, source=source
        )
        values += pull_back(control)
        if layer:
            through_rest = pull_back(layer.parts[0])
            values += through_rest + layer.extrapolate_transposed(
                by_factor - layer.nodal * through_rest
            )
        bounds = self._method.bounds
        for bound, limit in (
            zip(bounds.given, bounds.on_unknowns(equation), strict=True) if bounds else ()
        ):
            if bound is control:
                is_set = ~equation.conditions.governed | isinstance(control, Solution)
                rests = self._method.active & (self._x == limit) & is_set
                values += unknown.read_transposed(rests * self._reactions)
        result = create_function(control.function_space, f"gradient_{control.name}")
        assign(result, values)
        return result

    def _by_nodal_values(self) -> np.ndarray:
        """The derivatives of J - F(u; λ) by the nodal values of u, with its factor held."""
        unknown = self._equation.unknown
        return self._by_values - self._tested.differentiate(unknown.function, unknown.layer)[0]

    def _by_constant(self, control: fem.Constant) -> float | np.ndarray:
        slopes = np.zeros(control.value.shape)
        for index in np.ndindex(slopes.shape):
            size = abs(control.value[index]) or 1
            slopes[index], is_resolved = self._difference(control, index, self._step * size)
            # A value that is merely close to zero says nothing of the control's scale.
            while not is_resolved and size < 1:
                size = min(1e3 * size, 1)
                slope, is_resolved = self._difference(control, index, self._step * size)
                slopes[index] = slope if np.isfinite(slope) else slopes[index]
        return slopes if slopes.shape else slopes.item()

    def _difference(self, control: fem.Constant, index: tuple, step: float) -> tuple[float, bool]:
        """A central difference quotient, and whether it stands well above rounding."""
        saved, places, values = control.value.copy(), [], []
        try:
            for sign in (1, -1):
                control.value[index] = saved[index] + sign * step
                places.append(float(control.value[index]))
                values.append(self._lagrangian(self._equation, self._functional))
        finally:
            control.value = saved
        rise = values[0] - values[1]
        return rise / (places[0] - places[1]), abs(rise) > 1e-3 * self._step * abs(values[0])

    def _by_order(self, op: FractionalLaplacian) -> float:
        if not scheme_of(op).is_symmetric:
            raise ValueError("An operator of variable order cannot be a control.")
        old, s = self._equation, scheme_of(op).s
        step = min(10 * self._step, s / 2, (1 - s) / 2)
        values = []
        for sign in (1, -1):
            with with_order(op, s + sign * step) as other:
                F, J = (form.exchange(op, other) for form in (old.F, self._J))
                with Equation(
                    F, old.unknown.function, bcs=old.conditions.bcs, compiler=old.compiler
                ) as new:
                    J = J.substitute(old.unknown.layer.replacements(new.unknown.layer))
                    values.append(self._lagrangian(new, self._compile(J, new)))
        return (values[0] - values[1]) / (2 * step)

    def _lagrangian(self, equation: Equation, functional: Functional) -> float:
        """J - F(u; λ) for the present data, with the free unknowns of the solution."""
        x = self._x
        equation.prepare()
        if bounds := self._method.bounds:
            lower, upper = bounds.on_unknowns(equation)
            nearer = np.where(abs(x - lower) < abs(x - upper), lower, upper)
            x = np.where(self._method.active, nearer, x)
        equation.set(equation.constraints.fill(x, equation.given))
        residual = equation.constraints.fill(equation.residual())
        return functional.value().real - equation.comm.allreduce(self._multipliers @ residual)

    @cached_property
    def _tested(self) -> Functional:
        """F(u; λ)."""
        equation = self._equation
        multiplier, layer = equation.unknown.create_test_function(self._multipliers)
        given = {multiplier: layer, equation.unknown.function: equation.unknown.layer}
        return Functional(
            equation.F.substitute({equation.v: multiplier}),
            equation.compiler,
            given,
            equation.terms,
        )

    def _compile(self, J: FractionalForm, equation: Equation) -> Functional:
        unknown = equation.unknown
        return Functional(
            J, equation.compiler, {unknown.function: unknown.layer if self._has_layer else None}
        )
