"""The boundary values of a component at which a term's operand equals its exterior data."""

import logging
import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.interpolation import Interpolant, Sampling
from dolfinx_gofd.equations.terms import CompiledTerm
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.support.assembly import Compiler, scalar_type
from dolfinx_gofd.support.parallel import log
from dolfinx_gofd.support.spaces import is_clone
from dolfinx_gofd.support.structure import (
    as_sum,
    as_use,
    find_uses,
    flatten,
    from_entries,
    to_entries,
)


class BoundaryRule:
    """What one term asks of one component on the boundary. Every method is collective.

    Attributes:
        rows: The component's dofs.
        is_explicit: Whether the operand does not hold the unknown.
        is_direct: Whether the component takes the exterior data themselves.
        others: The further components in the operand.
    """

    def __init__(self, term: CompiledTerm, component: int, unknown: Unknown) -> None:
        self.term, self.component, self.scheme, self._unknown = (
            term,
            component,
            term.scheme,
            unknown,
        )
        components, u = unknown.components, unknown.function
        self.rows = components.rows(component, self.scheme.dofs)
        own = flatten(to_entries(u)[components.of_values.index(component)])
        steps = {
            f: u if f.ufl_shape else own
            for f in ufl.algorithms.extract_coefficients(term.term.w)
            if f.ufl_shape in ((), u.ufl_shape)
            and (
                isinstance(f, Solution)
                or not components.anywhere(is_clone(f.function_space, components.W))
            )
        }
        self._w = _without_old_steps(flatten(term.term.w), u, steps)
        self._is_mean = self._w != flatten(term.term.w)
        self._last_data: np.ndarray | None = None
        held = {components.of_values[use.entry] for use in find_uses(self._w, u)}
        self.others, self.is_explicit = held - {component}, not held
        self.is_direct = self.is_explicit or self._w == own
        self.is_direct |= not components.anywhere(self.scheme.boundary)
        # Under a weight, the rest of the solution should give the data's continuation too.
        self.is_pointwise = bool(self.scheme.weight) and term.extrapolates

    def compile(self, coefficients: Coefficients, compiler: Compiler) -> None:
        """Take what the Functions now stand for."""
        u, dofs, w = self._unknown.function, self.scheme.dofs, self._w
        if self.scheme.weight:
            u, w = (coefficients.at_nodes(x, probe=False) for x in (u, w))
            self._shift = fem.Constant(dofs.V.mesh, scalar_type(dofs.V.mesh).type(0))
            self._rise = Interpolant(_rise(w, coefficients, self._shift), dofs, compiler)
        self._operand = Interpolant(w, dofs, compiler)
        self._slope = self._operand.derivative(u)

    def notice_new_data(self) -> None:
        """Say, once, that a mean is the wrong place for data that change."""
        last, self._last_data = self._last_data, self.term.lift.values[self.scheme.boundary]
        if (
            self._is_mean
            and last is not None
            and self.scheme.dofs.anywhere(last != self._last_data)
        ):
            self._is_mean = False
            message = (
                "The exterior data of a mean over time steps have changed. The new step takes them "
                "on the boundary, which is of first order. Give each step a term of its own."
            )
            log(self.scheme.comm, message, logging.WARNING)

    def misfit(self) -> np.ndarray:
        """The operand less its data, at the values that the unknown now has."""
        return self._operand.values() - self.term.lift.values

    def step(self) -> np.ndarray:
        """A step of Newton's method at each dof, which is not finite where that fails."""
        misfit, slope = self.misfit(), self._slopes().pick(self.rows)
        with np.errstate(all="ignore"):
            return np.where(
                (self.scheme.boundary | self.is_pointwise) & (misfit != 0), misfit / slope, 0
            )

    def depends_on(self, dofs: np.ndarray) -> bool:
        """Whether the operand on the boundary now depends on the dofs of a mask."""
        return self.scheme.dofs.anywhere(self.scheme.boundary * abs(self._slopes())(1.0 * dofs))

    def pull_back(self, by_values: np.ndarray, f: fem.Function, source: Components) -> np.ndarray:
        """The derivatives by a Function in the operand, given those by the values that follow."""
        with np.errstate(all="ignore"):
            ratios = -by_values / self._slopes().pick(self.rows)
        ratios = np.where(
            (self.scheme.boundary | self.is_pointwise) & np.isfinite(ratios), ratios, 0
        )
        return self._operand.derivative(f).sampling(source).transpose(ratios)

    def holds(self, f: fem.Function) -> bool:
        """Whether the values depend on a Function in the operand. Not collective."""
        return not self.is_direct and f in ufl.algorithms.extract_coefficients(
            self._operand.expression
        )

    def require_same_power(self) -> None:
        """Raise unless the operand rises from the boundary as the solution does."""
        if not self.scheme.weight or self._shift not in ufl.algorithms.analysis.extract_constants(
            self._rise.expression
        ):
            return
        slopes, least = [], np.finfo(self._shift.dtype).tiny ** (1 / 8)
        size = least + self.scheme.cells.rounding**0.5 * self.scheme.dofs.largest(
            self._unknown.function.x.array
        )
        for self._shift.value in (size, 2 * size):
            slopes.append(self._rise.values()[self.scheme.boundary])
        if self.scheme.dofs.anywhere(abs(slopes[1] - slopes[0]) > 0.02 * abs(slopes[0])):
            raise ValueError(
                'Under scheme="corrected", w in op(w, v) must rise from its boundary value in '
                "proportion to the solution. An operand such as u**2 with u = 0 outside changes "
                'the power of the distance. Use scheme="galerkin".'
            )

    def _slopes(self) -> Sampling:
        return self._slope.sampling(self._unknown.components)


def _rise(
    w: ufl.core.expr.Expr, coefficients: Coefficients, shift: fem.Constant
) -> ufl.core.expr.Expr:
    """The slope of ``w`` as all weighted components rise together, once they have by ``shift``."""
    steps = {}
    for layer in coefficients.layers.values():
        ones = [int(bool(layer.weights[c])) for c in layer.components.of_values]
        steps[layer.parts[0]] = from_entries(ones, layer.parts[0].ufl_shape)
    slope = flatten(sum((ufl.derivative(w, f, step) for f, step in steps.items()), ufl.zero()))
    return ufl.replace(slope, {f: f + shift * step for f, step in steps.items()})


def _without_old_steps(w: ufl.core.expr.Expr, u: fem.Function, steps: dict) -> ufl.core.expr.Expr:
    """A flat operand in which each mean over time steps is replaced by its term in ``u``.

    ``steps`` has that term's Function for each that may be an old step. The terms differ only in
    those. Their factors add up to one whatever the Constants are, and that of ``u`` is not one.
    """
    if as_use(w) or not find_uses(w, u):
        return w
    terms = as_sum(w)
    new, *others = sorted(terms, key=lambda term: not find_uses(term, u))
    known = ufl.algorithms.extract_coefficients(new)

    def is_older(term: ufl.core.expr.Expr) -> bool:
        olds = [f for f in ufl.algorithms.extract_coefficients(term) if f not in known]
        mapping = {f: steps[f] for f in olds if f in steps}
        return bool(olds) and flatten(ufl.replace(term, mapping)) == new

    if (
        others
        and all(map(is_older, others))
        and _is_one(sum(terms.values()))
        and not _is_one(terms[new])
    ):
        return _without_old_steps(new, u, steps)
    return w._ufl_expr_reconstruct_(*(_without_old_steps(x, u, steps) for x in w.ufl_operands))


def _is_one(scalar: ufl.core.expr.Expr) -> bool:
    """Whether an expression of numbers and Constants is one, whatever their values."""
    constants = ufl.algorithms.analysis.extract_constants(scalar)
    for constant in constants:
        variable = ufl.variable(constant)
        slopes = to_entries(ufl.diff(ufl.replace(scalar, {constant: variable}), variable))
        if any(flatten(slope) != 0 for slope in slopes):
            return False
    ones = {c: from_entries([1] * math.prod(c.ufl_shape), c.ufl_shape) for c in constants}
    return abs(ufl.replace(scalar, ones)(()) - 1) < 1e-12
