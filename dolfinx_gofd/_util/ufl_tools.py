"""Analysis and differentiation of UFL expressions and forms."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl.algorithms import apply_algebra_lowering, apply_derivatives, apply_restrictions

from dolfinx_gofd._util.values import is_scalar


class Use(NamedTuple):
    """An entry of the flattened value of a terminal, differentiated ``order`` times."""

    terminal: ufl.core.expr.Expr
    entry: int
    order: int


def expand_indices(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """A scalar expression in which only terminals, and their gradients, have indices."""
    if isinstance(expression, ufl.classes.FormArgument):  # UFL takes long to find nothing to do.
        return expression
    lowered = apply_algebra_lowering.apply_algebra_lowering(expression)
    return ufl.algorithms.expand_indices(apply_derivatives.apply_derivatives(lowered))


def as_use(expression: ufl.core.expr.Expr) -> Use | None:
    """The use that a flat expression is, if it is nothing more."""
    indices: Iterable = ()
    order = 0
    if isinstance(expression, ufl.classes.Indexed):
        expression, indices = expression.ufl_operands
    while isinstance(expression, ufl.classes.Grad):
        expression, order = expression.ufl_operands[0], order + 1
    if not isinstance(expression, ufl.classes.FormArgument):
        return None
    shape = expression.ufl_shape
    entry = np.ravel_multi_index([int(i) for i in indices][: len(shape)], shape) if shape else 0
    return Use(expression, int(entry), order)


def find_uses(expression: ufl.core.expr.Expr, terminals: Collection) -> set[Use]:
    """All uses of some terminals in a flat expression."""
    if use := as_use(expression):
        return {use} if use.terminal in terminals else set()
    return set().union(*(find_uses(operand, terminals) for operand in expression.ufl_operands))


def find_products(integral: ufl.Integral) -> list[list[Use]]:
    """The uses of a test and a trial function that multiply each other in an integral."""
    products = _find_products(expand_indices(integral.integrand()))
    return [sorted(product, key=lambda use: use.terminal.number()) for product in products]


def _find_products(expression: ufl.core.expr.Expr) -> set[frozenset[Use]]:
    if use := as_use(expression):
        return {frozenset([use])} if isinstance(use.terminal, ufl.Argument) else set()
    parts = [products for products in map(_find_products, expression.ufl_operands) if products]
    if isinstance(expression, ufl.classes.Product) and len(parts) == 2:
        return {left | right for left, right in itertools.product(*parts)}
    return set().union(*parts)


def depends_on(item: ufl.Form | ufl.core.expr.Expr, terminals: Iterable) -> bool:
    """Whether a form or an expression holds any of some terminals."""
    return not ufl.algorithms.extract_type(item, ufl.classes.Terminal).isdisjoint(terminals)


def count_sums(expression: ufl.core.expr.Expr) -> int:
    """The number of different sums in an expression."""
    return len(ufl.algorithms.extract_type(expression, ufl.classes.Sum))


def differentiate[T: (ufl.Form, ufl.core.expr.Expr)](
    item: T, variables: Sequence, directions: Sequence[ufl.Argument]
) -> T:
    """The derivative by Functions or Constants, each in the direction of an argument."""
    pairs = zip(variables, directions, strict=True)
    stand_ins = {
        c: ufl.Coefficient(a.ufl_function_space()) for c, a in pairs if isinstance(c, ufl.Constant)
    }
    if not stand_ins:
        return ufl.algorithms.expand_derivatives(ufl.derivative(item, variables, directions))
    if isinstance(item, ufl.Form):
        integrals = ufl.algorithms.expand_derivatives(item).integrals()
        slopes = (_differentiate_integral(i, variables, directions) for i in integrals)
        return ufl.Form([slope for slope in slopes if slope.integrand() != 0])
    functions = [stand_ins.get(x, x) for x in variables]
    slope = differentiate(ufl.replace(item, stand_ins), functions, directions)
    slope = ufl.replace(slope, {f: c for c, f in stand_ins.items()})
    # The derivative of 0^c is zero, but UFL writes it with the logarithm of the base.
    for logarithm in ufl.algorithms.extract_type(slope, ufl.classes.Ln):
        (base,) = logarithm.ufl_operands
        slope = ufl.replace(slope, {logarithm: ufl.ln(ufl.conditional(ufl.eq(base, 0), 1, base))})
    return slope


def _differentiate_integral(
    integral: ufl.Integral, variables: Sequence, directions: Sequence[ufl.Argument]
) -> ufl.Integral:
    if integral.integral_type() != "interior_facet":
        return integral.reconstruct(differentiate(integral.integrand(), variables, directions))
    # A Constant needs no side, but its direction must have just one.
    integrand = apply_restrictions.apply_restrictions(integral.integrand())
    slope = differentiate(integrand, variables, directions)
    return integral.reconstruct(ufl.replace(slope, {a: a("+") for a in directions}))


def find_slopes(scalar: ufl.core.expr.Expr, constant: ufl.Constant) -> list[ufl.core.expr.Expr]:
    """The derivative of a scalar expression by each entry of a Constant."""
    variable = ufl.variable(constant)
    slope = ufl.diff(ufl.replace(scalar, {constant: variable}), variable)
    return [ufl.algorithms.strip_variables(expand_indices(entry)) for entry in to_entries(slope)]


def as_sum(expression: ufl.core.expr.Expr) -> dict[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """A scalar expression's terms, each with its factor of numbers and Constants.

    What holds nothing else counts as a multiple of the term 1.
    """
    if isinstance(expression, ufl.classes.Sum):
        terms: dict = {}
        pending = [expression]  # A sum over a long history is too deep for recursion.
        while pending:
            if isinstance(part := pending.pop(), ufl.classes.Sum):
                pending += part.ufl_operands
                continue
            for term, factor in as_sum(part).items():
                terms[term] = terms.get(term, 0) + factor
        return terms
    if is_scalar(expression):
        return {ufl.as_ufl(1): expression}
    if isinstance(expression, ufl.classes.Product):
        other, factor = sorted(expression.ufl_operands, key=is_scalar)
        if is_scalar(factor):
            return {term: factor * x for term, x in as_sum(other).items()}
    if isinstance(expression, ufl.classes.Division) and is_scalar(expression.ufl_operands[1]):
        numerator, divisor = expression.ufl_operands
        return {term: x / divisor for term, x in as_sum(numerator).items()}
    return {expression: ufl.as_ufl(1)}


def switches_on(
    item: ufl.Form | ufl.core.expr.Expr,
    functions: Collection[ufl.Coefficient],
    kinds: tuple[type, ...] = (ufl.classes.Condition,),
) -> bool:
    """Whether a condition, or a node of other ``kinds``, holds one of some Functions."""
    return any(depends_on(node, functions) for node in ufl.algorithms.extract_type(item, kinds))


def from_entries(entries: Sequence, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """The UFL value of ``shape`` with the given flattened entries."""
    if not shape:
        return ufl.as_ufl(entries[0])
    size = len(entries) // shape[0]
    return ufl.as_tensor(
        [from_entries(entries[i * size :][:size], shape[1:]) for i in range(shape[0])]
    )


def to_entries(value: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    """The flattened entries of a UFL value."""
    return [value[index] for index in np.ndindex(value.ufl_shape)]


def zero_order_part(form: ufl.Form) -> ufl.Form:
    """The cell integrals of ``form``, without the terms that differentiate its arguments."""
    cells = ufl.algorithms.expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
    return ufl.replace(cells, {g: ufl.zero(*g.ufl_shape) for g in _argument_gradients(cells)})


def is_zero_order(form: ufl.Form) -> bool:
    """Whether ``form`` is its own zero-order part."""
    return all(integral.integral_type() == "cell" for integral in form.integrals()) and not (
        _argument_gradients(ufl.algorithms.expand_derivatives(form))
    )


def _argument_gradients(form: ufl.Form) -> list[ufl.core.expr.Expr]:
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    return [g for g in gradients if ufl.algorithms.extract_arguments(g)]


def without_views[T: (ufl.Form, ufl.core.expr.Expr)](item: T) -> T:
    """A form or expression with the entries of a Solution in place of each ``sub`` of it."""
    functions = ufl.algorithms.extract_coefficients(item)
    views = {f: f.stands_for for f in functions if hasattr(f, "stands_for")}
    return ufl.replace(item, views) if views else item


def is_empty(form: object) -> bool:
    """Whether ``form`` is a UFL form that has simplified to nothing."""
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())
