"""The Function that an equation is solved for, and the unknowns that represent it."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.roles import Roles
from dolfinx_gofd.forms import Term
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.layer import Layer, State
from dolfinx_gofd.support.assembly import create_function


class Unknown:
    """Passes between a private Function and a vector of unknowns. Every method is collective.

    The unknowns of a weighted component are its factor. Those of the others are nodal values.

    Attributes:
        layer: The Function's layer. It has no weights under the other schemes.
        test: A layer with the weights of the test functions.
        is_nodal: Whether there are no weights, so that the unknowns are the Function's values.
    """

    def __init__(self, function: fem.Function, v: ufl.Argument, terms: Sequence[Term]) -> None:
        self.function, self.components = function, Components(function.function_space)
        self.roles = roles = Roles(terms, function, v, self.components)
        self.layer = Layer(function, roles.trial_weights, self.components)
        self.test = Layer(function, roles.test_weights, self.components)
        self.is_nodal = not any(roles.trial_weights)

    def state(self, x: np.ndarray, rest: np.ndarray | float = 0.0) -> State:
        """The nodal values and the factor for unknowns, and a rest of the weighted components."""
        return _to_state(self.layer, x, rest)

    def set(self, x: np.ndarray, rest: np.ndarray) -> None:
        """Give the Function, and its layer, the values for the unknowns ``x``."""
        self.layer.take(self.state(x, rest), np.where(self.layer.is_weighted, rest, x))

    def read(self, state: State, rest: np.ndarray) -> np.ndarray:
        """The unknowns that come nearest to a state."""
        x = state.values + 0 * rest
        for weight, rows in self.layer.weighted():
            x[rows] = weight.find_factor((x - rest)[rows], state.factor[rows])
        return x

    def read_transposed(self, by_unknowns: np.ndarray) -> np.ndarray:
        """The derivatives by an edit of the nodal values that were ``read``."""
        result = by_unknowns.copy()
        for weight, rows in self.layer.weighted():
            result[rows] = weight.divide_transposed(by_unknowns[rows])
        return result

    def pull_back(self, by_values: np.ndarray, by_factor: np.ndarray) -> np.ndarray:
        """The derivatives by the unknowns, given those by the nodal values and by the factor."""
        return np.where(self.layer.is_weighted, self.layer.nodal, 1) * by_values + by_factor

    def create_test_function(self, x: np.ndarray) -> tuple[fem.Function, Layer]:
        """The test function with the coefficients ``x``, and its layer."""
        function = create_function(self.components.W, "adjoint")
        layer = Layer(function, self.roles.test_weights, self.components)
        layer.take(_to_state(layer, x, 0.0))
        return function, layer

    def bases(self, form: ufl.Form) -> dict[ufl.Argument, ufl.core.expr.Expr]:
        """The weighted arguments of a form, for its plain ones."""
        pairs = zip(form.arguments(), (self.test, self.layer), strict=False)
        return {v: layer.times_weights(v) for v, layer in pairs if any(layer.weights)}


def _to_state(layer: Layer, x: np.ndarray, rest: np.ndarray | float) -> State:
    return State(np.where(layer.is_weighted, rest + layer.nodal * x, x), layer.is_weighted * x)
