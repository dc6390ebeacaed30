"""What the Functions in a form stand for: themselves, or solutions with a layer."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.ufl_tools import expand_indices, find_uses
from dolfinx_gofd.forms.parsing import ParsedForm
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.weight import AuxiliaryFunction, Weight, find_weights
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.solution.state import (
    State,
    WeightedFunction,
    layer_of,
    own_layer,
    refresh,
    replace_layer,
)


class Coefficients:
    """The Functions of some forms, with the layers that count there. Every method is collective.

    A Solution always has its layer. A plain Function has one only beside a fractional term.

    Args:
        forms: The forms.
        msh: Their mesh.
        given: The layers, or None, of Functions that the caller sets.

    Attributes:
        layers: The layer of each Function that has one. It is a new dict if they have changed.
    """

    def __init__(
        self,
        forms: Sequence[ParsedForm],
        msh: mesh.Mesh,
        given: Mapping[fem.Function, WeightedFunction | None],
    ) -> None:
        self._mesh, self._given = msh, given
        terms = [term for form in forms for term in form.terms]
        self._local = [form.local for form in forms if form.local is not None]
        self._operands = [x for term in terms for x in (term.w, term.v)]
        self._functions = [
            f
            for f in _find_functions([*self._local, *self._operands])
            if f not in given and (terms or isinstance(f, Solution))
        ]
        # A watch finds out whether a plain Function holds a copy of a solution.
        weights = [weight for term in terms if (weight := term.scheme.weight)]
        for f in self._functions if weights else ():
            if not own_layer(f) and not len(f.function_space.component()):
                components = Components(f.function_space)
                count = len(components.spaces)
                if any(components.is_in(c, w.dofs) for c in range(count) for w in weights):
                    WeightedFunction(f, [None] * count, components).register()
        self.layers: dict[fem.Function, WeightedFunction] = {}
        self.update()

    def update(self) -> None:
        """Catch up with the user's edits."""
        refresh(self._mesh)
        found = {f: layer_of(f) for f in self._functions} | dict(self._given)
        layers = {f: layer for f, layer in found.items() if layer and any(layer.weights)}
        self.layers = self.layers if layers == self.layers else layers

    def test_shapes(self, like: WeightedFunction, exterior: np.ndarray) -> None:
        """Give a layer to plain Functions of the unknown's space that rise like its weights."""
        for f in _find_functions(self._local):
            if f.function_space is not like.components.W or f not in self._functions:
                continue
            if isinstance(f, Solution) or layer_of(f):
                continue
            values, factor = f.x.array[: len(exterior)].copy(), 0 * exterior
            weights: list[Weight | None] = [None] * len(like.weights)
            for c, weight in enumerate(like.weights):
                if weight:
                    rows = like.components.rows(c, weight.dofs)
                    excess = (values - exterior)[rows]
                    if weight.is_weighted(
                        values[rows], exterior[rows]
                    ) and not self._differentiates(f, c, like):
                        weights[c], factor[rows] = weight, weight.divide(excess)
            if any(weights):
                warn(
                    f"The Function {f.name!r} rises from the boundary like a solution, so from now "
                    "on it is treated as one, with a boundary layer. If that is right, make it and "
                    "all other old steps Solutions. A Function of V.clone() stands for itself."
                )
                layer = replace_layer(f, WeightedFunction(f, weights, like.components))
                layer.take(State(values, factor, is_exact=False))
                self.update()

    def expressions(self, form: ufl.Form) -> dict:
        """What each Function of a form that has a layer stands for."""
        return {f: self.layers[f].expression for f in form.coefficients() if f in self.layers}

    def at_nodes(self, expression: ufl.core.expr.Expr, probe: bool) -> ufl.core.expr.Expr:
        """An expression with each weight replaced by its probe, or else by zero."""
        mapping = {
            f: self.layers[f].probe if probe else self.layers[f].parts[0]
            for f in ufl.algorithms.extract_coefficients(expression)
            if f in self.layers
        }
        weights = {
            w: root.probe if probe else ufl.zero() for w, root in find_weights(expression).items()
        }
        return ufl.replace(expression, mapping | weights)

    def _differentiates(self, f: fem.Function, component: int, like: WeightedFunction) -> bool:
        pieces = [*self._operands, *(i.integrand() for x in self._local for i in x.integrals())]
        uses = (use for piece in pieces for use in find_uses(expand_indices(piece), [f]))
        return any(use.order and like.components.of_values[use.entry] == component for use in uses)


def _find_functions(pieces: Iterable) -> list[fem.Function]:
    """In the order of their creation, which all ranks share."""
    found = {f for piece in pieces for f in ufl.algorithms.extract_coefficients(piece)}
    return sorted(
        (f for f in found if not isinstance(f, AuxiliaryFunction)), key=lambda f: f.count()
    )
