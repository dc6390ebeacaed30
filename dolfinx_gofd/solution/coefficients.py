"""What the Functions in a form stand for: their nodal values, or weighted functions."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.ufl_tools import expand_indices, find_uses
from dolfinx_gofd.forms.parsing import ParsedForm
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.weight import AuxiliaryFunction, Weight, find_weights
from dolfinx_gofd.solution.plain_functions import adopt_if_shaped, watch_for_copies
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.solution.state import WeightedFunction, refresh, tracker_of, weighted_state


class Coefficients:
    """The Functions of some forms, with the factors that count there. Every method is collective.

    A Solution always has its factor. A plain Function can have one only beside a fractional term.

    Args:
        forms: The forms.
        msh: Their mesh.
        given: The state, or None, of each Function that the caller sets itself.

    Attributes:
        weighted: The state of each Function whose factor counts. It is replaced by a new
            dictionary whenever that changes, so that forms can be compiled again.
    """

    def __init__(
        self,
        forms: Sequence[ParsedForm],
        msh: mesh.Mesh,
        given: Mapping[fem.Function, WeightedFunction | None],
    ) -> None:
        self._mesh = msh
        self._given = given
        terms = [term for form in forms for term in form.terms]
        self._local = [form.local for form in forms if form.local is not None]
        self._operands = [side for term in terms for side in (term.w, term.v)]
        self._functions = [
            f
            for f in _find_functions([*self._local, *self._operands])
            if f not in given and (terms or isinstance(f, Solution))
        ]
        self._in_local_forms = [f for f in _find_functions(self._local) if f in self._functions]

        weights = [term.scheme.weight for term in terms if term.scheme.weight]
        if weights:
            self._watch_plain_functions(weights)
        self.weighted: dict[fem.Function, WeightedFunction] = {}
        self.update()

    def update(self) -> None:
        """Catch up with the user's edits."""
        refresh(self._mesh)
        states = {f: weighted_state(f) for f in self._functions} | dict(self._given)
        weighted = {f: state for f, state in states.items() if state and any(state.weights)}
        if weighted != self.weighted:
            self.weighted = weighted

    def adopt_plain_functions(self, unknown: WeightedFunction, exterior: np.ndarray) -> None:
        """Give a factor to the plain Functions of an unknown's space that are shaped like it.

        ``exterior`` has the owned values of the extension of that unknown's exterior data.
        """
        for f in self._in_local_forms:
            is_plain = not isinstance(f, Solution) and not weighted_state(f)
            if is_plain and f.function_space is unknown.components.W:
                is_differentiated = partial(self._differentiates, f, unknown.components)
                if adopt_if_shaped(f, unknown, exterior, is_differentiated):
                    self.update()

    def expressions(self, form: ufl.Form) -> dict:
        """Return the UFL for each Function of a form whose factor counts."""
        return {f: self.weighted[f].expression for f in form.coefficients() if f in self.weighted}

    def at_nodes(self, expression: ufl.core.expr.Expr, regularised: bool) -> ufl.core.expr.Expr:
        """Return an expression with each weight replaced: by its regularised values, or by zero."""
        mapping = {}
        for f in ufl.algorithms.extract_coefficients(expression):
            if f in self.weighted:
                state = self.weighted[f]
                mapping[f] = state.regularised if regularised else state.parts[0]
        for weight, torsion in find_weights(expression).items():
            mapping[weight] = torsion.regularised if regularised else ufl.zero()
        return ufl.replace(expression, mapping)

    def _watch_plain_functions(self, weights: Sequence[Weight]) -> None:
        """Watch the plain Functions that have a component in the space of one of some weights."""
        for f in self._functions:
            is_view = len(f.function_space.component()) > 0
            if tracker_of(f) or is_view:
                continue
            components = Components(f.function_space)
            numbers = range(len(components.spaces))
            if any(components.is_in(c, weight.dofs) for c in numbers for weight in weights):
                watch_for_copies(f, components)

    def _differentiates(self, f: fem.Function, components: Components, component: int) -> bool:
        """Return whether the forms hold a derivative of one component of a Function."""
        integrands = [integral.integrand() for x in self._local for integral in x.integrals()]
        for piece in [*self._operands, *integrands]:
            for use in find_uses(expand_indices(piece), [f]):
                if use.order and components.of_values[use.entry] == component:
                    return True
        return False


def _find_functions(pieces: Iterable) -> list[fem.Function]:
    """Return the users' Functions in forms and expressions, in an order that all ranks share."""
    found = {f for piece in pieces for f in ufl.algorithms.extract_coefficients(piece)}
    functions = [f for f in found if not isinstance(f, AuxiliaryFunction)]
    return sorted(functions, key=lambda f: f.count())
