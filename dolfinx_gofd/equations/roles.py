"""Which operator governs each component of the unknown, and what cannot be combined with that."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.forms import Term
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.operator import scheme_of
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.support.orders import is_zero_order
from dolfinx_gofd.support.structure import Use, find_products, find_uses, flatten

_REMEDY = 'Use scheme="galerkin".'


class Roles:
    """The schemes that act on each component, and that test it. Construction is collective.

    Attributes:
        tested: For each term, the component that tests it.
        acted_on: For each term, the components that take their boundary values from it.
        extrapolates: For each term, whether its operand is free of components that lack its
            weight. Those would make the Jacobian of the extrapolation dense.
        schemes: For each component, the scheme of the highest order that acts on it, or None.
        trial_weights: For each component, the weight of its basis, or None.
        test_weights: The same for its test functions.
    """

    def __init__(
        self, terms: Sequence[Term], u: fem.Function, v: ufl.Argument, components: Components
    ) -> None:
        self._components, count = components, len(components.spaces)
        schemes = [scheme_of(term.op) for term in terms]
        self.tested = [self._find_tested(term, v) for term in terms]
        uses = [find_uses(flatten(term.w), u) for term in terms]
        held = [{components.of_values[use.entry] for use in found} for found in uses]
        self.acted_on = [
            [c] if c in found else sorted(found) for c, found in zip(self.tested, held, strict=True)
        ]
        # An explicit term, as in forward Euler, governs its own row unless an implicit one does.
        for c, acted_on in zip(self.tested, self.acted_on, strict=True):
            if not acted_on and not any(c in other for other in self.acted_on):
                acted_on.append(c)

        acting: list[list[Scheme]] = [[] for _ in range(count)]
        testing: list[list[Scheme]] = [[] for _ in range(count)]
        for scheme, tested, acted_on in zip(schemes, self.tested, self.acted_on, strict=True):
            testing[tested].append(scheme)
            for component in acted_on:
                acting[component].append(scheme)
            if not all(components.is_in(c, scheme.dofs) for c in (tested, *acted_on)):
                raise ValueError(
                    "The unknown and the test function of a fractional term must have the element "
                    "of its operator's space. Make the operator on that component, as on W.sub(i)."
                )
        self.schemes: list[Scheme | None] = [
            max(found, key=lambda scheme: scheme.s, default=None) for found in acting
        ]
        self.trial_weights = list(map(_common_weight, acting))
        self.test_weights = [_common_weight(t or a) for t, a in zip(testing, acting, strict=True)]
        self.extrapolates = [
            not scheme.weight or all(self.trial_weights[c] for c in found)
            for scheme, found in zip(schemes, held, strict=True)
        ]
        self._only_tested = [
            t[0] if t and not a else None for t, a in zip(testing, acting, strict=True)
        ]
        for scheme, found in zip(schemes, uses, strict=True):
            for use in found:
                weight = self.trial_weights[components.of_values[use.entry]]
                if weight and (use.order or not (scheme.weight and scheme.weight.matches(weight))):
                    raise ValueError(
                        'Under scheme="corrected", w in op(w, v) may hold neither derivatives '
                        f"of the solution nor components of another order. {_REMEDY}"
                    )

    def require_compatible(self, name: str, J: ufl.Form, free: np.ndarray) -> None:
        """Raise if a bilinear form changes the behaviour at the boundary that a scheme assumes."""
        if not any((*self.trial_weights, *self._only_tested)) or is_zero_order(J):
            return
        for integral in J.integrals():
            for product in find_products(flatten(integral.integrand())):
                test, trial = sorted(product, key=lambda use: use.terminal.number())
                if test.order or trial.order:
                    self._require_mild(name, test, trial, integral.integral_type(), free)

    def _require_mild(self, name: str, test: Use, trial: Use, kind: str, free: np.ndarray) -> None:
        components = self._components
        row, column = (components.of_values[use.entry] for use in (test, trial))
        left, right = self.test_weights[row], self.trial_weights[column]
        singular = (left and test.order) or (right and trial.order)
        order = test.order + trial.order
        if singular and (
            kind == "exterior_facet"
            or (left and order > 1 and (right or self._only_tested[column]))
        ):
            raise ValueError(
                f'Under scheme="corrected", {name} may hold no local diffusion, and no derivative '
                f"on the boundary: these change the solution's behaviour there. {_REMEDY}"
            )
        if left and right and left.s + right.s <= 1:
            raise ValueError(
                f'Under scheme="corrected", {name} may hold drift only for s > 1/2: otherwise it '
                f"changes the solution's behaviour at the boundary. {_REMEDY}"
            )
        if (scheme := self._only_tested[column]) and order > 1:
            dofs = scheme.dofs
            if dofs.anywhere(free[components.rows(column, dofs)] & scheme.boundary):
                raise ValueError(
                    f"Component {column} tests a fractional term, which gives it no equation on "
                    "the boundary, but it has local diffusion. Give its boundary values in bcs."
                )

    def _find_tested(self, term: Term, v: ufl.Argument) -> int:
        uses = find_uses(flatten(term.v), v)
        tested = {self._components.of_values[use.entry] for use in uses}
        if len(tested) != 1 or any(use.order for use in uses):
            raise ValueError(
                "v in op(w, v) must be one component of the test function, perhaps times a "
                "coefficient, and without derivatives. Write a term for each component."
            )
        return tested.pop()


def _common_weight(schemes: list[Scheme]) -> Weight | None:
    weights = [scheme.weight for scheme in schemes]
    first = next(filter(None, weights), None)
    if first and not all(other and first.matches(other) for other in weights):
        raise ValueError(
            'A component can take only one weight, but it meets a scheme="corrected" operator and '
            'another of a different order or scheme. Use scheme="galerkin" for both.'
        )
    return first
