"""Fractional terms, and their sums with UFL forms."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl

from dolfinx_gofd.schemes.exterior import ExteriorData
from dolfinx_gofd.support.expressions import is_empty, require_form, without_views
from dolfinx_gofd.support.spaces import same_space
from dolfinx_gofd.support.values import is_scalar, require_scalar_shape

if TYPE_CHECKING:
    from dolfinx_gofd.operator import FractionalLaplacian


@dataclass(frozen=True, eq=False)
class Term:
    """The product of ``factors`` and ((-Δ)^s w, v), for scalar expressions w and v."""

    op: "FractionalLaplacian"
    w: ufl.core.expr.Expr
    v: ufl.core.expr.Expr
    exterior: ExteriorData
    factors: tuple = ()


@dataclass(frozen=True, eq=False)
class FractionalForm:
    """A sum of fractional terms and a UFL form. It adds, subtracts and scales like a form."""

    terms: tuple[Term, ...]
    local: ufl.Form | None = None

    # NumPy's scalars must leave products to this class.
    __array_ufunc__ = None

    def substitute(self, mapping: Mapping) -> "FractionalForm":
        """The form with some Functions or arguments replaced."""
        terms = tuple(
            replace(term, w=ufl.replace(term.w, mapping), v=ufl.replace(term.v, mapping))
            for term in self.terms
        )
        return FractionalForm(terms, _or_none(self.local and ufl.replace(self.local, mapping)))

    def exchange(self, old: "FractionalLaplacian", new: "FractionalLaplacian") -> "FractionalForm":
        """The form with one operator, and its weight, in place of another."""
        terms = tuple(replace(term, op=new) if term.op is old else term for term in self.terms)
        weights = {} if old.weight == 1 else {old.weight: new.weight}
        return replace(self, terms=terms).substitute(weights)

    def pieces(self) -> list[ufl.Form | ufl.core.expr.Expr]:
        """The local form and the operands of the terms."""
        operands = [operand for term in self.terms for operand in (term.w, term.v)]
        return operands if self.local is None else [self.local, *operands]

    def arguments(self) -> list[ufl.Argument]:
        """The test function, and then the trial function, as far as it has them."""
        every = [a for x in self.pieces() for a in ufl.algorithms.extract_type(x, ufl.Argument)]
        if any(argument.part() is not None for argument in every):
            raise ValueError(
                "A ufl.MixedFunctionSpace is not supported. Use one space with a mixed element."
            )
        found = {argument.number(): argument for argument in every}
        return [found[number] for number in sorted(found)]

    def __add__(self, other: object) -> "FractionalForm":
        if isinstance(other, numbers.Number) and other == 0:
            return self
        other = as_form("What is added to a fractional term", other)
        local = [form for form in (self.local, other.local) if form is not None]
        return FractionalForm(self.terms + other.terms, _or_none(sum(local) if local else None))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "FractionalForm":
        if isinstance(factor, ufl.Measure):
            raise TypeError("op(w, v) is an integral already. Leave out the measure.")
        if not is_scalar(factor):
            raise TypeError(
                "A fractional term scales only by numbers and Constants. Put a coefficient that "
                "varies in space beside the test function, as in op(w, c * v)."
            )
        require_scalar_shape("The factor of a fractional term", getattr(factor, "ufl_shape", ()))
        terms = tuple(replace(term, factors=(factor, *term.factors)) for term in self.terms)
        number = factor.item() if isinstance(factor, np.ndarray | np.generic) else factor
        return FractionalForm(terms, _or_none(self.local and number * self.local))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "FractionalForm":
        return self * (1 / divisor)

    def __neg__(self) -> "FractionalForm":
        return self * -1

    def __sub__(self, other: Any) -> "FractionalForm":
        return self + -other

    def __rsub__(self, other: object) -> "FractionalForm":
        return -self + other


def as_form(name: str, form: object) -> FractionalForm:
    """A UFL form, perhaps with fractional terms, as a ``FractionalForm``."""
    if isinstance(form, FractionalForm):
        return form
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        raise TypeError(
            f"{name} must be a UFL form, linear or bilinear: an integrand times ufl.dx, not "
            f"compiled by fem.form. It is a {type(form).__module__}.{type(form).__name__}."
        )
    return FractionalForm((), None if is_empty(form) else without_views(form))


def with_arguments(name: str, form: object, arguments: Sequence[ufl.Argument]) -> FractionalForm:
    """Check a user's form, and put the given test and trial function in place of its own."""
    checked, V = as_form(name, form), arguments[0].ufl_function_space()
    if checked.local is not None:
        require_form(name, checked.local, len(arguments), V)
    mapping = {}
    for term in checked.terms:
        found = [ufl.algorithms.extract_arguments(operand) for operand in (term.v, term.w)]
        if [[a.number() for a in side] for side in found] != [[0], [1] * (len(arguments) - 1)]:
            raise ValueError(
                f"Each fractional term of {name} must have a test function in its second place, "
                f"and {'a' if len(arguments) > 1 else 'no'} trial function in its first."
            )
    for piece in checked.pieces():
        for argument in ufl.algorithms.extract_arguments(piece):
            if not same_space(argument.ufl_function_space(), V):
                raise ValueError(f"The trial and test functions of {name} must share one space.")
            mapping[argument] = arguments[argument.number()]
    return checked.substitute(mapping)


def _or_none(form: ufl.Form | None) -> ufl.Form | None:
    return None if form is None or is_empty(form) else form
