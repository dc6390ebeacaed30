"""From a UFL form to its fractional terms and its local part."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import ufl
from ufl.algorithms import expand_derivatives, extract_type, strip_variables

from dolfinx_gofd._util.checks import require_ufl_form
from dolfinx_gofd._util.fem_tools import IS_COMPLEX
from dolfinx_gofd._util.ufl_tools import (
    count_sums,
    depends_on,
    differentiate,
    find_slopes,
    is_empty,
    without_views,
)
from dolfinx_gofd.forms.term import Call, call_of, require_factor
from dolfinx_gofd.operators.base import Operator, scheme_of
from dolfinx_gofd.schemes.base import Scheme

type Expr = ufl.core.expr.Expr


@dataclass(frozen=True, eq=False)
class Term:
    """scale · op(w, v), for scalar expressions w and v. A test function is always in v.

    Attributes:
        amount: Outside the domain, w is this multiple of the call's exterior data.
        is_transposed: Whether w and v have changed places, so that the operator acts on v.
        is_part: Whether UFL has split off some of the operand, which the form now lacks.
    """

    op: Operator
    call: Call
    scale: Expr
    w: Expr
    v: Expr
    amount: Expr
    is_transposed: bool
    is_part: bool

    @property
    def scheme(self) -> Scheme:
        """The operator's scheme."""
        return scheme_of(self.op)


class ParsedForm(NamedTuple):
    """The sum of fractional terms and of a form that DOLFINx can compile."""

    terms: tuple[Term, ...]
    local: ufl.Form | None = None

    def pieces(self) -> list[ufl.Form | Expr]:
        """The local form and the operands of the terms."""
        operands = [operand for term in self.terms for operand in (term.w, term.v)]
        return operands if self.local is None else [self.local, *operands]

    def substitute(self, mapping: Mapping) -> "ParsedForm":
        """The form with some Functions or arguments replaced."""
        terms = (
            replace(term, w=ufl.replace(term.w, mapping), v=ufl.replace(term.v, mapping))
            for term in self.terms
        )
        return ParsedForm(tuple(terms), _or_none(self.local and ufl.replace(self.local, mapping)))

    def exchange(self, old: Operator, new: Operator) -> "ParsedForm":
        """The form with one operator, and its weight, in place of another."""
        terms = tuple(replace(term, op=new) if term.op is old else term for term in self.terms)
        before, after = scheme_of(old).weight, scheme_of(new).weight
        weights = {before.expression: after.expression} if before and after else {}
        return ParsedForm(terms, self.local).substitute(weights)

    def differentiate(self, functions: Sequence, trials: Sequence[ufl.Argument]) -> "ParsedForm":
        """The derivative by some Functions, which v may hold only beside a smoothing operator."""
        varying = [term for term in self.terms if depends_on(term.v, functions)]
        if not all(term.scheme.is_compact for term in varying):
            raise ValueError(
                "The coefficient beside the test function in op(w, c * v) must not depend on the "
                "solution. Take it from the last step, or make (-Δ)^s w an unknown of its own."
            )
        terms = (replace(term, w=differentiate(term.w, functions, trials)) for term in self.terms)
        local = self.local and differentiate(self.local, functions, trials)
        others = (replace(term, v=differentiate(term.v, functions, trials)) for term in varying)
        kept = *(term for term in terms if term.w != 0), *(term for term in others if term.v != 0)
        return ParsedForm(kept, _or_none(local))


def parse(name: str, form: ufl.Form) -> ParsedForm:
    """Take a user's form apart."""
    require_ufl_form(name, form)
    integrals = () if is_empty(form) else without_views(form).integrals()
    # The summands of each operand, each with its factor.
    operands: dict[tuple, dict[Expr, Expr]] = defaultdict(dict)
    for integral in integrals:
        if call := call_of(integral):
            integrand = strip_variables(expand_derivatives(integral.integrand()))
            for product in _expand(integrand):
                scale, w, v, is_transposed = _find_sides(product, call)
                summands = operands[call, v, is_transposed]
                summands[w] = summands.get(w, 0) + scale

    terms: dict[tuple, Term] = {}
    for (call, v, is_transposed), summands in operands.items():
        for whole, scale in _rejoin(summands, call).items():
            w, (amount,) = (
                ufl.replace(whole, {call.marker: ufl.zero()}),
                find_slopes(whole, call.marker),
            )
            # The two halves of an energy's derivative need only one product.
            key = call, w, v, amount, is_transposed and not scheme_of(call.op).is_symmetric
            scale += terms[key].scale if key in terms else 0
            is_part = count_sums(whole) < call.sums
            terms[key] = Term(call.op, call, scale, w, v, amount, is_transposed, is_part)
    local = ufl.Form([integral for integral in integrals if not call_of(integral)])
    return ParsedForm(tuple(terms.values()), _or_none(local))


def _expand(integrand: Expr, finish: Callable = lambda x: x) -> Iterator[list[Expr]]:
    """The products whose sum an integrand is. Their factors are sides, or hold none."""
    first, *others = integrand.ufl_operands or [None]
    if isinstance(integrand, ufl.classes.Restricted):
        yield [finish(first)(integrand.side())]
    elif not extract_type(integrand, ufl.classes.Restricted):
        yield from [[finish(integrand)]] * (integrand != 0)
    elif isinstance(integrand, ufl.classes.Sum):
        yield from itertools.chain(*(_expand(x, finish) for x in (first, *others)))
    elif isinstance(integrand, ufl.classes.Product):
        pairs = itertools.product(*(_expand(x, finish) for x in (first, *others)))
        yield from (left + right for left, right in pairs)
    elif isinstance(integrand, ufl.classes.Conj):
        yield from _expand(first, lambda x: finish(conjugate(x)))
    else:
        raise ValueError(
            f"A fractional term cannot stand under a {type(integrand).__name__}, and it has no "
            "shape derivative. Use sums, factors and derivatives by Functions or variables."
        )


def _find_sides(product: list[Expr], call: Call) -> tuple[Expr, Expr, Expr, bool]:
    """The scale, w and v of a product, and whether the last two have changed places."""
    # UFL takes a number out of its restriction.
    sides, scale = dict.fromkeys("+-", ufl.as_ufl(1)), ufl.as_ufl(1)
    for factor in product:
        if isinstance(factor, ufl.classes.Restricted):
            sides[factor.side()] = factor.ufl_operands[0]
        else:
            require_factor(factor)
            scale *= factor
    w, v = sides.values()
    if is_transposed := any(a.number() == 0 for a in extract_type(w, ufl.Argument)):
        w, v = v, ufl.replace(w, {call.marker: ufl.zero()})
    return scale, w, conjugate(v), is_transposed


def _rejoin(summands: dict[Expr, Expr], call: Call) -> dict[Expr, Expr]:
    """Add up the parts into which ``ufl.system`` or ``ufl.extract_blocks`` has split an operand.

    The sum is the same either way, but the boundary values follow from the whole operand.
    """
    has_data = [w for w in summands if depends_on(w, [call.marker])]
    parts = [w for w in summands if count_sums(w) < call.sums or (has_data and w not in has_data)]
    if len(parts) == 1 and len(summands) == 2:
        parts = list(summands)
    if len(parts) < 2:
        return summands
    scales = [summands[w] for w in parts]
    if len({_collect(scale) for scale in scales}) == 1:
        joined = {sum(parts): scales[0]}
    else:
        joined = {sum(map(math.prod, zip(scales, parts, strict=True))): ufl.as_ufl(1)}
    return joined | {w: scale for w, scale in summands.items() if w not in parts}


def _collect(scale: Expr) -> tuple[complex, tuple[str, ...]]:
    """The number in a product, and its other factors in a fixed order."""
    if not isinstance(scale, ufl.classes.Product):
        is_number = isinstance(scale, ufl.classes.ScalarValue)
        return (scale.value(), ()) if is_number else (1, (repr(scale),))
    (a, left), (b, right) = map(_collect, scale.ufl_operands)
    return a * b, tuple(sorted(left + right))


def conjugate(value: Expr) -> Expr:
    """The complex conjugate, without UFL's node for it in a real build."""
    return ufl.conj(value) if IS_COMPLEX else value


def _or_none(form: ufl.Form | None) -> ufl.Form | None:
    return None if form is None or is_empty(form) else form
