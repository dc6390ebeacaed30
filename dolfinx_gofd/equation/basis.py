"""The basis of each component of the unknown."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import create_function
from dolfinx_gofd._util.ufl_tools import Use, expand_indices, find_products, is_zero_order
from dolfinx_gofd.forms.parsing import Term
from dolfinx_gofd.mesh.spaces import ProductSpace
from dolfinx_gofd.schemes.base import Scheme
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.solution.coefficients import Coefficients
from dolfinx_gofd.solution.state import State, WeightedFunction, Weights
from dolfinx_gofd.solution.weighted_forms import substitute

_REMEDY = 'Use scheme="galerkin".'


class Bases:
    """What the terms of a form make of each component. Construction is collective.

    Attributes:
        acted_on: For each term, the components that take their boundary values from it.
        schemes: For each component, the scheme of the highest order that acts on it, or None.
        leading: The same, or else a smoothing scheme that the component tests, or None.
        trial_weights: For each component, the weight of its basis, or None.
        test_weights: The same for its test functions.
    """

    def __init__(
        self, terms: Sequence[Term], functions: Sequence[fem.Function], space: ProductSpace
    ) -> None:
        self._space, schemes = space, [term.scheme for term in terms]
        tested = [self.find_tested(term) for term in terms]
        held = [space.find_orders(expand_indices(term.w), functions) for term in terms]
        beside = [space.find_orders(expand_indices(term.v), functions) for term in terms]
        self.acted_on = [[c] if c in x else list(x) for c, x in zip(tested, held, strict=True)]
        governing = [i for i, scheme in enumerate(schemes) if not scheme.is_compact]
        self.acted_on = [x if i in governing else [] for i, x in enumerate(self.acted_on)]
        # An explicit term, as in forward Euler, governs its own row unless an implicit one does.
        for i in governing:
            if not self.acted_on[i] and not any(tested[i] in other for other in self.acted_on):
                self.acted_on[i].append(tested[i])

        acting: list[list[Scheme]] = [[] for _ in space.spaces]
        testing: list[list[Scheme]] = [[] for _ in space.spaces]
        for scheme, row, acted_on in zip(schemes, tested, self.acted_on, strict=True):
            testing[row].append(scheme)
            for component in acted_on:
                self._require_element(component, scheme)
                acting[component].append(scheme)
        self.schemes: list[Scheme | None] = [
            max(found, key=lambda scheme: scheme.s, default=None) for found in acting
        ]
        self.trial_weights = list(map(_common_weight, acting))
        self.test_weights = [_common_weight(t or a) for t, a in zip(testing, acting, strict=True)]
        self._only_tested = [
            None if a else next((x for x in t if not x.is_compact), None)
            for t, a in zip(testing, acting, strict=True)
        ]
        self.leading = [
            scheme or next((x for x in found if x.is_compact), None)
            for scheme, found in zip(self.schemes, testing, strict=True)
        ]
        for scheme, found in zip(2 * schemes, held + beside, strict=True):
            for component, order in found.items():
                weight = self.trial_weights[component]
                if weight and (order or not weight.matches(scheme.weight)):
                    raise ValueError(
                        'A component under scheme="corrected" is an operand neither with its '
                        f"derivatives, nor under another order or operator. {_REMEDY}"
                    )

    def extrapolates(self, term: Term, terminals: Sequence) -> bool:
        """Whether each component of ``terminals`` in a term's operand has its weight.

        Any other would make the Jacobian of the extrapolation to the boundary dense.
        """
        return not term.scheme.weight or all(
            self.trial_weights[c]
            for c in self._space.find_orders(expand_indices(term.w), terminals)
        )

    def find_tested(self, term: Term) -> int:
        """The component that tests a term."""
        (component, order), *others = self._space.find_orders(
            expand_indices(term.v), self._space.tests
        ).items()
        if others or order:
            raise ValueError(
                "v in op(w, v) must be one component of the test function, perhaps times a "
                "coefficient, and without derivatives. Write a term for each component."
            )
        self._require_element(component, term.scheme)
        return component

    def require_compatible(self, name: str, J: ufl.Form, free: np.ndarray) -> None:
        """Raise if a bilinear form changes the behaviour at the boundary that a scheme assumes."""
        if any((*self.trial_weights, *self._only_tested)) and not is_zero_order(J):
            for integral in J.integrals():
                for test, trial in find_products(integral):
                    if test.order or trial.order:
                        self._require_mild(name, test, trial, integral.integral_type(), free)

    def _require_mild(self, name: str, test: Use, trial: Use, kind: str, free: np.ndarray) -> None:
        row, column = map(self._space.component, (test, trial))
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
            if dofs.anywhere(free[self._space.rows(column, dofs)] & scheme.boundary):
                raise ValueError(
                    f"Component {column} tests a fractional term, which gives it no equation on "
                    "the boundary, but it has local diffusion. Give its boundary values in bcs."
                )

    def _require_element(self, component: int, scheme: Scheme) -> None:
        if not self._space.is_in(component, scheme.dofs):
            raise ValueError(
                "The unknown and the test function of a fractional term must have the element "
                "of its operator's space. Make the operator on that component, as on W.sub(i)."
            )


def _common_weight(schemes: list[Scheme]) -> Weight | None:
    weights = [scheme.weight for scheme in schemes]
    first = next(filter(None, weights), None)
    if first and not all(map(first.matches, weights)):
        raise ValueError(
            'A component can take only one weight, but it meets a scheme="corrected" operator and '
            f"another of a different kind, order or scheme. {_REMEDY}"
        )
    return first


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
            WeightedFunction(function, [next(remaining) for _ in block.spaces], block)
            for function, block in zip(functions, space.blocks, strict=True)
        ]
        self.is_weighted, self.nodal, self.scale = (
            np.concatenate([getattr(layer, name) for layer in self.layers])
            for name in ("is_weighted", "nodal", "scale")
        )

    def by_function(self) -> dict[fem.Function, WeightedFunction]:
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
            layer.set(state, own)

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
