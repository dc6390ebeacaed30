"""The basis of each component of the unknown, and the passage between Functions and vectors."""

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
    """Which scheme, and so which weight, the terms of a form give to each component.

    Construction is collective. It refuses terms that no single basis suits.

    Args:
        terms: The fractional terms.
        functions: The unknown of each block.
        space: Their spaces.

    Attributes:
        acted_on: For each term, the components that take their boundary values from it.
        schemes: For each component, the scheme of the highest order that acts on it, or None.
        leading: For each component, that scheme, or else a compact one that it tests, or None.
        trial_weights: For each component, the weight of its basis, or None.
        test_weights: For each component, the weight of its test functions, or None.
    """

    def __init__(
        self, terms: Sequence[Term], functions: Sequence[fem.Function], space: ProductSpace
    ) -> None:
        self._space = space
        tested = [self.find_tested(term) for term in terms]
        in_w = [space.find_orders(expand_indices(term.w), functions) for term in terms]
        in_v = [space.find_orders(expand_indices(term.v), functions) for term in terms]
        self.acted_on = _find_acted_on(terms, tested, in_w)

        # For each component: the schemes that act on it, and those of the terms that it tests.
        acting: list[list[Scheme]] = [[] for _ in space.spaces]
        testing: list[list[Scheme]] = [[] for _ in space.spaces]
        for term, row, components in zip(terms, tested, self.acted_on, strict=True):
            testing[row].append(term.scheme)
            for component in components:
                self._require_element(component, term.scheme)
                acting[component].append(term.scheme)

        self.schemes: list[Scheme | None] = []
        self.leading: list[Scheme | None] = []
        self.trial_weights: list[Weight | None] = []
        self.test_weights: list[Weight | None] = []
        # For a component on which nothing acts, a scheme that it tests and that is not compact.
        self._only_tested: list[Scheme | None] = []
        for acts, tests in zip(acting, testing, strict=True):
            highest = max(acts, key=lambda scheme: scheme.s, default=None)
            compact = next((scheme for scheme in tests if scheme.is_compact), None)
            not_compact = next((scheme for scheme in tests if not scheme.is_compact), None)
            self.schemes.append(highest)
            self.leading.append(highest or compact)
            self.trial_weights.append(_common_weight(acts))
            self.test_weights.append(_common_weight(tests or acts))
            self._only_tested.append(None if acts else not_compact)

        for term, w_orders, v_orders in zip(terms, in_w, in_v, strict=True):
            self._require_own_weight(term.scheme, w_orders)
            self._require_own_weight(term.scheme, v_orders)

    def extrapolates(self, term: Term, terminals: Sequence) -> bool:
        """Return whether a term's operand may be extrapolated to the boundary.

        It may unless the term has a weight that a component of ``terminals`` in its operand lacks.
        The Jacobian of the extrapolation would then be dense.
        """
        if term.scheme.weight is None:
            return True
        components = self._space.find_orders(expand_indices(term.w), terminals)
        return all(self.trial_weights[component] for component in components)

    def find_tested(self, term: Term) -> int:
        """Return the number of the component that tests a term."""
        orders = self._space.find_orders(expand_indices(term.v), self._space.tests)
        if len(orders) > 1 or any(orders.values()):
            raise ValueError(
                "v in op(w, v) must be one component of the test function, perhaps times a "
                "coefficient, and without derivatives. Write a term for each component."
            )
        (component,) = orders
        self._require_element(component, term.scheme)
        return component

    def require_compatible(self, name: str, J: ufl.Form, free: np.ndarray) -> None:
        """Raise if a local bilinear form changes the boundary behaviour that a scheme assumes.

        Args:
            name: What messages call the form.
            J: The form.
            free: Whether each owned dof is an unknown.
        """
        has_assumptions = any(self.trial_weights) or any(self._only_tested)
        if not has_assumptions or is_zero_order(J):
            return
        for integral in J.integrals():
            is_on_boundary = integral.integral_type() == "exterior_facet"
            for test, trial in find_products(integral):
                if test.order or trial.order:
                    self._check_derivatives(name, test, trial, is_on_boundary, free)

    def _check_derivatives(
        self, name: str, test: Use, trial: Use, is_on_boundary: bool, free: np.ndarray
    ) -> None:
        """Raise unless the bases suit one product of a test and a trial function's derivatives."""
        row = self._space.component(test)
        column = self._space.component(trial)
        test_weight = self.test_weights[row]
        trial_weight = self.trial_weights[column]
        only_tested = self._only_tested[column]
        is_diffusion = test.order + trial.order > 1

        differentiates_weight = (test_weight and test.order) or (trial_weight and trial.order)
        diffuses_weighted = is_diffusion and test_weight and (trial_weight or only_tested)
        if differentiates_weight and (is_on_boundary or diffuses_weighted):
            raise ValueError(
                f'Under scheme="corrected", {name} may hold no local diffusion, and no derivative '
                f"on the boundary: these change the solution's behaviour there. {_REMEDY}"
            )
        if test_weight and trial_weight and test_weight.s + trial_weight.s <= 1:
            raise ValueError(
                f'Under scheme="corrected", {name} may hold drift only for s > 1/2: otherwise it '
                f"changes the solution's behaviour at the boundary. {_REMEDY}"
            )
        if only_tested and is_diffusion:
            dofs = only_tested.dofs
            if dofs.anywhere(free[self._space.rows(column, dofs)] & only_tested.boundary):
                raise ValueError(
                    f"Component {column} tests a fractional term, which gives it no equation on "
                    "the boundary, but it has local diffusion. Give its boundary values in bcs."
                )

    def _require_own_weight(self, scheme: Scheme, orders: dict[int, int]) -> None:
        """Raise if an operand holds a weighted component in a way that its scheme cannot take.

        ``orders`` has the highest derivative of each component in the operand.
        """
        for component, order in orders.items():
            weight = self.trial_weights[component]
            if weight and (order or not weight.matches(scheme.weight)):
                raise ValueError(
                    'A component under scheme="corrected" is an operand neither with its '
                    f"derivatives, nor under another order or operator. {_REMEDY}"
                )

    def _require_element(self, component: int, scheme: Scheme) -> None:
        if not self._space.is_in(component, scheme.dofs):
            raise ValueError(
                "The unknown and the test function of a fractional term must have the element "
                "of its operator's space. Make the operator on that component, as on W.sub(i)."
            )


def _find_acted_on(
    terms: Sequence[Term], tested: list[int], in_operand: list[dict[int, int]]
) -> list[list[int]]:
    """Return, for each term, the components that take their boundary values from it.

    That is the component which tests the term, if the operand holds it, or else all that the
    operand holds. A compact operator sets no boundary values.
    """
    acted_on: list[list[int]] = []
    for term, row, components in zip(terms, tested, in_operand, strict=True):
        if term.scheme.is_compact:
            acted_on.append([])
        elif row in components:
            acted_on.append([row])
        else:
            acted_on.append(list(components))
    # An explicit term, as in forward Euler, governs its own row unless another term does.
    for term, row, own in zip(terms, tested, acted_on, strict=True):
        is_explicit = not own and not term.scheme.is_compact
        if is_explicit and not any(row in other for other in acted_on):
            own.append(row)
    return acted_on


def _common_weight(schemes: list[Scheme]) -> Weight | None:
    """Return the weight that some schemes share, or None if none has one. Raise if they differ."""
    weights = [scheme.weight for scheme in schemes]
    first = next((weight for weight in weights if weight), None)
    if first and not all(first.matches(weight) for weight in weights):
        raise ValueError(
            'A component can take only one weight, but it meets a scheme="corrected" operator and '
            f"another of a different kind, order or scheme. {_REMEDY}"
        )
    return first


class Basis:
    """Passes between a vector of owned unknowns and a private Function for each block.

    The unknowns of a weighted component are its factor q, and its nodal values are ω q plus a
    lifting. The unknowns of any other component are its nodal values. Every method is collective,
    except where it says otherwise.

    Args:
        functions: The Function of each block.
        space: Their spaces.
        weights: The weight of each component, or None.

    Attributes:
        weighted_functions: Each Function with its factor.
        is_nodal: Whether no component has a weight.
        is_weighted: Whether each owned dof belongs to a weighted component.
        nodal: ω at each owned dof, or zero if it has no weight.
        scale: The regularised ω there, or one.
    """

    def __init__(
        self, functions: Sequence[fem.Function], space: ProductSpace, weights: Weights
    ) -> None:
        self.functions = list(functions)
        self.space = space
        self.weights = weights
        self.is_nodal = not any(weights)
        self.weighted_functions: list[WeightedFunction] = []
        first = 0
        for function, block in zip(functions, space.blocks, strict=True):
            end = first + len(block.spaces)
            self.weighted_functions.append(WeightedFunction(function, weights[first:end], block))
            first = end
        self.is_weighted = np.concatenate([f.is_weighted for f in self.weighted_functions])
        self.nodal = np.concatenate([f.nodal for f in self.weighted_functions])
        self.scale = np.concatenate([f.scale for f in self.weighted_functions])

    def by_function(self) -> dict[fem.Function, WeightedFunction]:
        """Return ``weighted_functions``, with each one's Function as its key. Not collective."""
        return dict(zip(self.functions, self.weighted_functions, strict=True))

    def nodal_values(self, x: np.ndarray, lifting: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the nodal values for the unknowns ``x`` and a lifting. Not collective."""
        return np.where(self.is_weighted, lifting + self.nodal * x, x)

    def states(self, x: np.ndarray, lifting: np.ndarray | float = 0.0) -> list[State]:
        """Return the state of each block for the unknowns ``x`` and a lifting. Not collective."""
        values = self.space.split(self.nodal_values(x, lifting))
        factors = self.space.split(self.is_weighted * x)
        return [State(*pair) for pair in zip(values, factors, strict=True)]

    def set(self, x: np.ndarray, lifting: np.ndarray | float = 0.0) -> None:
        """Give the Functions and their factors the values for the unknowns ``x`` and a lifting."""
        states = self.states(x, lifting)
        liftings = self.space.split(np.where(self.is_weighted, lifting, x))
        for function, state, own in zip(self.weighted_functions, states, liftings, strict=True):
            function.set(state, own)

    def set_lifting(self, values: np.ndarray) -> None:
        """Give the Functions the owned nodal ``values``, and a factor of zero."""
        self.set(~self.is_weighted * values, values)

    def read(self, states: Sequence[State], lifting: np.ndarray) -> np.ndarray:
        """Return the unknowns that, with a lifting, come nearest to a state of each block."""
        values = np.concatenate([state.values for state in states])
        factor = np.concatenate([state.factor for state in states])
        x = values.astype(np.result_type(values, lifting))
        for weight, rows in self._weighted_rows():
            x[rows] = weight.find_factor(x[rows] - lifting[rows], factor[rows])
        return x

    def read_transposed(self, by_unknowns: np.ndarray) -> np.ndarray:
        """Return the derivatives by the nodal values in ``read``, given those by its result."""
        result = by_unknowns.copy()
        for weight, rows in self._weighted_rows():
            result[rows] = weight.divide_transposed(by_unknowns[rows])
        return result

    def states_transposed(self, by_values: np.ndarray, by_factor: np.ndarray) -> np.ndarray:
        """Return the derivatives by the unknowns, given those by the nodal values and factors."""
        return np.where(self.is_weighted, self.nodal, 1) * by_values + by_factor

    def _weighted_rows(self) -> Iterator[tuple[Weight, np.ndarray]]:
        """Yield the weight and the owned dofs of each component that has a weight."""
        for component, weight in enumerate(self.weights):
            if weight:
                yield weight, self.space.rows(component, weight.dofs)


class Unknown(Basis):
    """An equation's Functions, in the basis that its fractional ``terms`` give them.

    Attributes:
        bases: The scheme and the weight of each component.
        test: The basis of the test functions.
    """

    def __init__(self, functions: Sequence[fem.Function], terms: Sequence[Term]) -> None:
        space = ProductSpace([function.function_space for function in functions])
        self.bases = Bases(terms, functions, space)
        super().__init__(functions, space, self.bases.trial_weights)
        self.test = Basis(functions, space, self.bases.test_weights)

    def create_test(self, x: np.ndarray) -> Basis:
        """Return new Functions that hold the test function with the coefficients ``x``."""
        functions = [create_function(block.W, "adjoint") for block in self.space.blocks]
        test = Basis(functions, self.space, self.bases.test_weights)
        test.set(x)
        return test

    def weigh(self, form: ufl.Form, coefficients: Coefficients) -> ufl.Form:
        """Return a local form in the weighted bases, with what its Functions now stand for."""
        mapping = coefficients.expressions(form)
        for arguments, basis in ((self.space.tests, self.test), (self.space.trials, self)):
            for argument, function in zip(arguments, basis.weighted_functions, strict=True):
                if any(function.weights):
                    mapping[argument] = function.times_weights(argument)
        return substitute(form, mapping)
