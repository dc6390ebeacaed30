"""The Functions that an equation is solved for, and the unknowns that represent them."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.bases import Bases
from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.parsing import Term
from dolfinx_gofd.geometry.product import ProductSpace
from dolfinx_gofd.schemes.layer import Layer, State, Weights
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.solution.quadrature import substitute
from dolfinx_gofd.support.assembly import create_function


class Basis:
    """Passes between private Functions, one for each block, and a vector. Collective throughout.

    The unknowns of a weighted component are its factor. Those of the others are nodal values.

    Attributes:
        layers: The layer of each Function. They have no weights under the other schemes.
        is_nodal: Whether there are no weights, so that the unknowns are the Functions' values.
        is_weighted: The attribute of the layers, joined. So are ``nodal`` and ``scale``.
    """

    def __init__(
        self, functions: Sequence[fem.Function], space: ProductSpace, weights: Weights
    ) -> None:
        self.functions, self.space, self.weights = list(functions), space, weights
        self.is_nodal, remaining = not any(weights), iter(weights)
        self.layers = [
            Layer(function, [next(remaining) for _ in block.spaces], block)
            for function, block in zip(functions, space.blocks, strict=True)
        ]
        self.is_weighted, self.nodal, self.scale = (
            np.concatenate([getattr(layer, name) for layer in self.layers])
            for name in ("is_weighted", "nodal", "scale")
        )

    def by_function(self) -> dict[fem.Function, Layer]:
        """The layer of each Function. Not collective."""
        return dict(zip(self.functions, self.layers, strict=True))

    def nodal_values(self, x: np.ndarray, rest: np.ndarray | float = 0.0) -> np.ndarray:
        """The nodal values for unknowns, and a rest of the weighted components. Not collective."""
        return np.where(self.is_weighted, rest + self.nodal * x, x)

    def states(self, x: np.ndarray, rest: np.ndarray | float = 0.0) -> list[State]:
        """The nodal values and the factor of each block. Not collective."""
        values, factor = self.nodal_values(x, rest), self.is_weighted * x
        return list(map(State, self.space.split(values), self.space.split(factor)))

    def set(self, x: np.ndarray, rest: np.ndarray | float = 0.0) -> None:
        """Give the Functions, and their layers, the values for the unknowns ``x``."""
        rests = self.space.split(np.where(self.is_weighted, rest, x))
        for layer, state, own in zip(self.layers, self.states(x, rest), rests, strict=True):
            layer.take(state, own)

    def read(self, states: Sequence[State], rest: np.ndarray) -> np.ndarray:
        """The unknowns that come nearest to a state of each block."""
        x = np.concatenate([state.values for state in states]) + 0 * rest
        factor = np.concatenate([state.factor for state in states])
        for weight, rows in self._weighted():
            x[rows] = weight.find_factor((x - rest)[rows], factor[rows])
        return x

    def read_transposed(self, by_unknowns: np.ndarray) -> np.ndarray:
        """The derivatives by an edit of the nodal values that were ``read``."""
        result = by_unknowns.copy()
        for weight, rows in self._weighted():
            result[rows] = weight.divide_transposed(by_unknowns[rows])
        return result

    def pull_back(self, by_values: np.ndarray, by_factor: np.ndarray) -> np.ndarray:
        """The derivatives by the unknowns, given those by the nodal values and by the factor."""
        return np.where(self.is_weighted, self.nodal, 1) * by_values + by_factor

    def set_rest(self, values: np.ndarray) -> None:
        """Give the Functions nodal values, and no layer."""
        self.set(~self.is_weighted * values, values)

    def _weighted(self) -> Iterator[tuple[Weight, np.ndarray]]:
        return ((w, self.space.rows(c, w.dofs)) for c, w in enumerate(self.weights) if w)


class Unknown(Basis):
    """The Functions in the basis that the terms give them.

    Attributes:
        test: The basis of the test functions.
    """

    def __init__(self, functions: Sequence[fem.Function], terms: Sequence[Term]) -> None:
        space = ProductSpace([function.function_space for function in functions])
        self.bases = Bases(terms, functions, space)
        super().__init__(functions, space, self.bases.trial_weights)
        self.test = Basis(functions, space, self.bases.test_weights)

    def create_test(self, x: np.ndarray) -> Basis:
        """New Functions that hold the test function with the coefficients ``x``."""
        functions = [create_function(block.W, "adjoint") for block in self.space.blocks]
        test = Basis(functions, self.space, self.bases.test_weights)
        test.set(x)
        return test

    def weigh(self, form: ufl.Form, coefficients: Coefficients) -> ufl.Form:
        """A local form in the weighted bases, with what its Functions now stand for."""
        pairs = zip(
            self.space.tests + self.space.trials, self.test.layers + self.layers, strict=True
        )
        bases = {a: layer.times_weights(a) for a, layer in pairs if any(layer.weights)}
        return substitute(form, coefficients.expressions(form) | bases)
