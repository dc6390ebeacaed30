"""The boundary values of a component at which a term's operand equals its exterior data."""

import logging
import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.compat import with_operands
from dolfinx_gofd._util.fem_tools import Compiler, is_clone, scalar_type
from dolfinx_gofd._util.reporting import log
from dolfinx_gofd._util.ufl_tools import (
    as_sum,
    as_use,
    depends_on,
    expand_indices,
    find_slopes,
    find_uses,
    from_entries,
    to_entries,
)
from dolfinx_gofd.equation.basis import Unknown
from dolfinx_gofd.equation.interpolation import Interpolant
from dolfinx_gofd.equation.terms import CompiledTerm
from dolfinx_gofd.solution.coefficients import Coefficients
from dolfinx_gofd.solution.solution import Solution


class BoundaryRule:
    """What one term asks of one component on the boundary. Every method is collective.

    Attributes:
        rows: The component's dofs.
        is_explicit: Whether the operand does not hold the unknown.
        is_direct: Whether the component takes the exterior data themselves.
        others: The further components in the operand.
    """

    def __init__(self, term: CompiledTerm, component: int, unknown: Unknown) -> None:
        self.term, self.component, self.scheme = term, component, term.scheme
        self._unknown, space, whole = unknown, unknown.space, expand_indices(term.term.w)
        self.rows = space.rows(component, self.scheme.dofs)
        home, c = space.block_places[component]
        own = expand_indices(
            to_entries(unknown.functions[home])[space.blocks[home].of_values.index(c)]
        )
        self._w = whole
        for block, u in enumerate(unknown.functions):
            by_shape = {u.ufl_shape: u} | ({(): own} if block == home else {})
            olds = _find_old_steps(whole, u, unknown)
            steps = {f: by_shape[f.ufl_shape] for f in olds if f.ufl_shape in by_shape}
            self._w = _without_old_steps(self._w, u, steps)
        self._notice_is_due = self._w != whole
        self._last_data: np.ndarray | None = None
        held = set(space.find_orders(self._w, unknown.functions))
        self.others, self.is_explicit = held - {component}, not held
        self.is_direct = self.is_explicit or self._w == own
        # Under a weight, the lifting of the solution should give the data's continuation too.
        self.is_pointwise = bool(self.scheme.weight) and term.extrapolates

    def compile(self, coefficients: Coefficients, compiler: Compiler) -> None:
        """Take what the Functions now stand for."""
        functions, dofs, w = self._unknown.functions, self.scheme.dofs, self._w
        self._rise: Interpolant | None = None
        if self.scheme.weight:
            w, *functions = (coefficients.at_nodes(x, regularised=False) for x in (w, *functions))
            self._shift = fem.Constant(dofs.V.mesh, scalar_type(dofs.V.mesh).type(0))
            if depends_on(rise := _rise(w, coefficients, self._shift), [self._shift]):
                self._rise = Interpolant(rise, dofs, compiler)
        self.operand = Interpolant(w, dofs, compiler)
        self._slope = self.operand.derivative(functions, self._unknown.space)

    def notice_new_data(self) -> None:
        """Say, once, that a mean is the wrong place for data that change."""
        last, self._last_data = self._last_data, self.term.extension.values[self.scheme.boundary]
        if (
            self._notice_is_due
            and last is not None
            and self.scheme.dofs.anywhere(last != self._last_data)
        ):
            self._notice_is_due = False
            message = (
                "The exterior data of a mean over time steps have changed. The new step takes them "
                "on the boundary, which is of first order. Give each step a term of its own."
            )
            log(self.scheme.comm, message, logging.WARNING)

    def misfit(self) -> np.ndarray:
        """The operand less its data, at the values that the unknown now has."""
        return self.operand.values() - self.term.extension.values

    def step(self) -> np.ndarray:
        """A step of Newton's method at each dof, which is not finite where that fails."""
        misfit, slope = self.misfit(), self._slope.sampling().pick(self.rows)
        with np.errstate(all="ignore"):
            return np.where(
                (self.scheme.boundary | self.is_pointwise) & (misfit != 0), misfit / slope, 0
            )

    def depends_on(self, dofs: np.ndarray) -> bool:
        """Whether the operand on the boundary now depends on the dofs of a mask."""
        return self.scheme.dofs.anywhere(
            self.scheme.boundary * abs(self._slope.sampling())(1.0 * dofs)
        )

    def step_back(self, by_values: np.ndarray) -> np.ndarray:
        """The transpose of a step: move derivatives by the values to the misfit, in place."""
        slopes = self._slope.sampling()
        with np.errstate(all="ignore"):
            ratios = by_values[self.rows] / slopes.pick(self.rows)
        is_set = (self.scheme.boundary | self.is_pointwise) & np.isfinite(ratios)
        by_values -= slopes.transpose(ratios := np.where(is_set, ratios, 0))
        return ratios

    def require_same_power(self) -> None:
        """Raise unless the operand rises from the boundary as the solution does."""
        if self._rise is None:
            return
        slopes, least = [], np.finfo(self._shift.dtype).tiny ** (1 / 8)
        size = least + self.scheme.cells.rounding**0.5 * self.scheme.dofs.largest(
            np.concatenate([u.x.array for u in self._unknown.functions])
        )
        for shift in (size, 2 * size):
            self._shift.value = shift
            slopes.append(self._rise.values()[self.scheme.boundary])
        if self.scheme.dofs.anywhere(abs(slopes[1] - slopes[0]) > 0.02 * abs(slopes[0])):
            raise ValueError(
                'Under scheme="corrected", w in op(w, v) must rise from its boundary value in '
                "proportion to the solution. An operand such as u**2 with u = 0 outside changes "
                'the power of the distance. Use scheme="galerkin".'
            )


def _rise(
    w: ufl.core.expr.Expr, coefficients: Coefficients, shift: fem.Constant
) -> ufl.core.expr.Expr:
    """The slope of ``w`` as all weighted components rise together, once they have by ``shift``."""
    steps = {}
    for layer in coefficients.weighted.values():
        ones = [int(bool(layer.weights[c])) for c in layer.components.of_values]
        steps[layer.parts[0]] = from_entries(ones, layer.parts[0].ufl_shape)
    slope = expand_indices(
        sum((ufl.derivative(w, f, step) for f, step in steps.items()), ufl.zero())
    )
    return ufl.replace(slope, {f: f + shift * step for f, step in steps.items()})


def _find_old_steps(w: ufl.core.expr.Expr, u: fem.Function, unknown: Unknown) -> list:
    """The Functions in an operand that may be old steps of the unknown of one block."""
    V, foreign = u.function_space, [f.function_space for f in unknown.functions]
    return [
        f
        for f in ufl.algorithms.extract_coefficients(w)
        if f not in unknown.functions
        and (f.function_space is V or not any(f.function_space is W for W in foreign))
        and (isinstance(f, Solution) or not unknown.space.anywhere(is_clone(f.function_space, V)))
    ]


def _without_old_steps(w: ufl.core.expr.Expr, u: fem.Function, steps: dict) -> ufl.core.expr.Expr:
    """A flat operand in which each mean over time steps is replaced by its term in ``u``.

    ``steps`` has that term's Function for each that may be an old step. The terms differ only in
    those. Their factors add up to one whatever the Constants are, and that of ``u`` is not one.
    """
    if as_use(w) or not find_uses(w, [u]):
        return w
    terms = as_sum(w)
    new, *others = sorted(terms, key=lambda term: not find_uses(term, [u]))
    known = ufl.algorithms.extract_coefficients(new)

    def is_older(term: ufl.core.expr.Expr) -> bool:
        olds = [f for f in ufl.algorithms.extract_coefficients(term) if f not in known]
        mapping = {f: steps[f] for f in olds if f in steps}
        return bool(olds) and expand_indices(ufl.replace(term, mapping)) == new

    if (
        others
        and all(map(is_older, others))
        and _is_one(sum(terms.values()))
        and not _is_one(terms[new])
    ):
        return _without_old_steps(new, u, steps)
    return with_operands(w, [_without_old_steps(x, u, steps) for x in w.ufl_operands])


def _is_one(scalar: ufl.core.expr.Expr) -> bool:
    """Whether an expression of numbers and Constants is one, whatever their values."""
    constants = ufl.algorithms.analysis.extract_constants(scalar)
    if any(slope != 0 for constant in constants for slope in find_slopes(scalar, constant)):
        return False
    ones = {c: from_entries([1] * math.prod(c.ufl_shape), c.ufl_shape) for c in constants}
    return abs(ufl.replace(scalar, ones)(()) - 1) < 1e-12
