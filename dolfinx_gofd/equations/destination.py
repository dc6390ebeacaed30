"""The user's Function that receives a solution."""

import ufl
from dolfinx import fem

from dolfinx_gofd.schemes.following import refresh
from dolfinx_gofd.schemes.layer import Layer, State, layer_of, layers_on, own_layer, replace_layer
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.support.assembly import assign
from dolfinx_gofd.support.parallel import warn


class Destination:
    """Reads and writes a Function, with a layer ``like`` the unknown's. Collective throughout.

    Attributes:
        layer: The layer that ``expression`` shows, if there is one.
    """

    def __init__(self, u: fem.Function, like: Layer) -> None:
        self.u, self._like, self.layer, weights = u, like, own_layer(u), like.weights
        if self.layer and isinstance(u, Solution):
            if not all(
                w.matches(own) for w, own in zip(weights, self.layer.weights, strict=True) if w
            ):
                raise ValueError(
                    "u is a Solution, but it was not made with the corrected operators that act on "
                    "it here. Pass those to Solution."
                )
            if not self.layer.has(weights):
                warn(
                    "u has a layer in a component on which no corrected operator acts here, so "
                    "that is solved for without one. To keep the layer, add 0 * op(u, v) with the "
                    "exterior data; or else leave that operator out of the Solution."
                )
        elif not (self.layer and self.layer.has(weights)):
            self.layer = self._create_layer().register() if any(weights) else None

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """What ``u`` now stands for."""
        if not self.layer or not any(self.layer.weights):
            return self.u
        refresh(self.u.function_space.mesh)
        return self.layer.expression

    def read(self) -> State:
        """The present state, as of the last ``refresh``."""
        values = self.u.x.array[: self._like.components.owned].copy()
        return State(values, self.layer.state.factor if self.layer else 0 * values)

    def write(self, state: State) -> None:
        """Take a solution. A plain Function is treated as a Solution from then on."""
        layer = own_layer(self.u)
        if not isinstance(self.u, Solution) and not (layer and layer.has(self._like.weights)):
            # Even without weights, a copy of this solution must lose the layer that it had.
            if layers_on(self.u.function_space.mesh) is None:
                return assign(self.u, state.values)
            layer = replace_layer(self.u, self.layer or self._create_layer())
        for each in dict.fromkeys(filter(None, (layer, self.layer))):
            each.take(state)

    def _create_layer(self) -> Layer:
        return Layer(self.u, self._like.weights, self._like.components)


def standing_for(u: fem.Function, unknown: fem.Function) -> dict:
    """The replacements that put ``unknown`` for ``u``, and for a Solution's ``expression``."""
    if not (isinstance(u, Solution) and (layer := layer_of(u))):
        return {u: unknown}
    return {u: unknown, layer.parts[0]: unknown, layer.parts[1]: ufl.zero(*u.ufl_shape)}
