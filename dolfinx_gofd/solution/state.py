"""The state of a Function in a weighted basis, and how it follows the user's edits.

With the nodal values φ, the factor q and the weight ω, a Function stands for I φ + (ω q - I(ω q)),
where I is the nodal interpolant. That is ω q plus the lifting I(φ - ω q).

``WeightedFunction`` holds such a pair, and is enough for the package's own Functions. Users may
write to theirs at any time, so those get a ``TrackedFunction``, which ``refresh`` keeps current.
"""

import itertools
import weakref
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, override

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.fem_tools import assign
from dolfinx_gofd._util.ufl_tools import from_entries, to_entries
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.weight import AuxiliaryFunction, Weight

# For each component of a space, its weight or None.
type Weights = Sequence[Weight | None]

# New values below this share of the old ones start afresh, or the old factor would swamp them.
_REPLACED = 0.01


class State(NamedTuple):
    """A weighted Function at one time.

    Attributes:
        values: The owned nodal values φ.
        factor: The owned values of q, which are zero in components without a weight.
        is_exact: False if some of the factor has been extrapolated from the nodal values.
    """

    values: np.ndarray
    factor: np.ndarray
    is_exact: bool = True


class WeightedFunction:
    """A Function with its factor, and the UFL that shows both. Collective, except where said.

    Args:
        function: The Function, which this object does not keep alive.
        weights: The weight of each of its components.
        components: Those components, if they are at hand.

    Attributes:
        function: A weak reference to the Function.
        state: The values that were last ``set``.
        is_weighted: Whether each owned dof belongs to a component with a weight.
        nodal: ω at each owned dof, or zero if it has no weight.
        scale: The regularised ω there, or one.
    """

    def __init__(
        self, function: fem.Function, weights: Weights, components: Components | None = None
    ) -> None:
        self.function = weakref.ref(function)
        self.components = components or Components(function.function_space)
        self.weights = list(weights)
        self._x = function.x

        size = self.components.owned
        self.is_weighted = np.zeros(size, bool)
        self.nodal = np.zeros(size)
        self.scale = np.ones(size)
        for weight, rows in self._weighted_rows():
            self.is_weighted[rows] = True
            self.nodal[rows] = weight.nodal
            self.scale[rows] = weight.regularised

        zeros = np.zeros(size, function.dtype)
        self.state = State(zeros, zeros, is_exact=False)
        self._lifting = zeros
        # Most objects are never shown in UFL, so these are made on demand.
        self._parts: tuple[AuxiliaryFunction, AuxiliaryFunction] | None = None
        self._regularised: AuxiliaryFunction | None = None

    @property
    def parts(self) -> tuple[AuxiliaryFunction, AuxiliaryFunction]:
        """The lifting and the factor, as Functions."""
        if self._parts is None:
            lifting = self._create_function("rest", self._lifting)
            self._parts = lifting, self._create_function("layer", self.state.factor)
        return self._parts

    @property
    def regularised(self) -> AuxiliaryFunction:
        """The nodal values with the regularised weight, which show the factor on the boundary."""
        if self._regularised is None:
            values = self._lifting + self.scale * self.state.factor
            self._regularised = self._create_function("regularised", values)
        return self._regularised

    @cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """The whole function, lifting plus ω q, in UFL."""
        lifting, factor = self.parts
        entries = to_entries(lifting)
        products = to_entries(self.times_weights(factor))
        for i, component in enumerate(self.components.of_values):
            if self.weights[component]:
                entries[i] = entries[i] + products[i]
        return from_entries(entries, lifting.ufl_shape)

    def times_weights(self, value: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return a UFL value of the space, with each entry times its weight if it has one."""
        entries = to_entries(value)
        for i, component in enumerate(self.components.of_values):
            weight = self.weights[component]
            if weight:
                entries[i] = weight.expression * entries[i]
        return from_entries(entries, value.ufl_shape)

    def has_weights(self, weights: Weights) -> bool:
        """Return whether each component has the given weight, or none if so. Not collective."""
        pairs = zip(self.weights, weights, strict=True)
        return all(own.matches(other) if own else other is None for own, other in pairs)

    def replacements(self, other: "WeightedFunction") -> dict:
        """Return the mapping for ``ufl.replace`` that turns this ``expression`` into another's."""
        if not any(self.weights):
            return {}
        mapping = dict(zip(self.parts, other.parts, strict=True))
        # Operators that were made apart have equal weights, but not the same UFL for them.
        for own, theirs in zip(self.weights, other.weights, strict=True):
            if own and theirs:
                mapping[own.expression] = theirs.expression
        return mapping

    def set(self, state: State, lifting: np.ndarray | None = None) -> None:
        """Give the Function and its factor new values, and update their ghosts.

        A caller who knows the owned values of the ``lifting`` may pass them, to avoid rounding.
        """
        dtype = self._x.array.dtype
        factor = state.factor * self.is_weighted
        self.state = State(state.values.astype(dtype), factor.astype(dtype), state.is_exact)
        self._lifting = state.values - self.nodal * factor if lifting is None else lifting

        function = self.function()
        if function is not None:
            assign(function, state.values)
        if self._parts is not None:
            assign(self._parts[0], self._lifting)
            assign(self._parts[1], factor)
        if self._regularised is not None:
            assign(self._regularised, self._lifting + self.scale * factor)

    def extrapolate(self, change: np.ndarray) -> np.ndarray:
        """Return the change of the factor that goes with a change of the owned nodal values.

        The harmonic extension of the change's boundary values goes to the lifting. The remainder
        is divided by ω, and the quotient is extrapolated to the boundary. This map is linear.
        """
        result = np.zeros_like(change)
        for weight, rows in self._weighted_rows():
            result[rows] = weight.divide(change[rows] - weight.extend(change[rows]))
        return result

    def extrapolate_transposed(self, by_factor: np.ndarray) -> np.ndarray:
        """Return the product of the transpose of ``extrapolate`` with owned values."""
        result = np.zeros_like(by_factor)
        for weight, rows in self._weighted_rows():
            result[rows] = weight.divide_transposed(by_factor[rows])
            result[rows] -= weight.extend_transposed(result[rows])
        return result

    def _weighted_rows(self) -> Iterator[tuple[Weight, np.ndarray]]:
        """Yield the weight and the owned dofs of each component that has a weight."""
        for component, weight in enumerate(self.weights):
            if weight:
                yield weight, self.components.rows(component, weight.dofs)

    def _create_function(self, name: str, values: np.ndarray) -> AuxiliaryFunction:
        function = AuxiliaryFunction(self.components.W, name=name, dtype=self._x.array.dtype)
        assign(function, values)
        return function


# The tracked Functions of which an edit may be a copy, each with the state that it had.
type Originals = list[tuple["TrackedFunction", State]]


class Edit(NamedTuple):
    """What new nodal values mean for the factor.

    Attributes:
        state: The new values, with the factor as far as it is known.
        weights: The weight that goes with the factor of each component.
        unexplained: The change of the nodal values for which the factor must be extrapolated.
        has_copy: Whether some component is a copy of a solution.
    """

    state: State
    weights: Weights
    unexplained: np.ndarray
    has_copy: bool


class _Copy(NamedTuple):
    """What a component takes from the solution of which it is a copy."""

    weight: Weight | None
    rows: np.ndarray
    factor: np.ndarray
    is_exact: bool


class TrackedFunction(WeightedFunction):
    """The state of a Solution, which ``refresh`` keeps in step with the user's edits.

    It is registered on construction, and becomes the Function's own state if that has none. The
    subclass for plain Functions overrides the attributes and the methods that say so.

    Attributes:
        is_solution: Whether the Function is a Solution.
        has_factor: Whether the factor counts. For a Solution it always does.
        last_set: A number that is larger for a state that was set later, alike on all ranks.
    """

    is_solution = True
    has_factor = True

    def __init__(
        self, function: fem.Function, weights: Weights, components: Components | None = None
    ) -> None:
        super().__init__(function, weights, components)
        self.last_set = 0
        self._registry = _registries.setdefault(self.components.W.mesh.ufl_domain(), _Registry())
        self._registry.members[next(self._registry.counter)] = self
        vars(function).setdefault(STATE_ATTRIBUTE, self)

    @property
    def is_own(self) -> bool:
        """Whether this is the state that its Function has now. Not collective."""
        function = self.function()
        return function is not None and tracker_of(function) is self

    @override
    def set(self, state: State, lifting: np.ndarray | None = None) -> None:
        super().set(state, lifting)
        self.has_factor = True
        self.last_set = next(self._registry.counter)

    def edits(self) -> tuple[bool, bool]:
        """Return whether this rank has edits of the values, and of the factor. Not collective."""
        has_new_values = _differs(self._x.array, self.state.values)
        if self._parts is None:
            return has_new_values, False
        return has_new_values, _differs(self._parts[1].x.array, self.state.factor)

    def take_written_factor(self) -> None:
        """Take the nodal values and the factor as the user has written them."""
        owned = self.components.owned
        self.set(State(self._x.array[:owned], self.parts[1].x.array[:owned]))

    def follow_values(self, originals: Originals) -> "TrackedFunction":
        """Update the factor for new nodal values, and return the Function's state afterwards."""
        self._apply(self._interpret_values(originals))
        return self

    def _apply(self, edit: Edit) -> None:
        factor = edit.state.factor + self.extrapolate(edit.unexplained)
        self.set(edit.state._replace(factor=factor))

    def _interpret_values(self, originals: Originals) -> Edit:
        """Return what the present nodal values mean: a component may be kept, copied or changed."""
        components = self.components
        values = self._x.array[: components.owned].copy()
        new = np.nan_to_num(values, posinf=0, neginf=0)
        old = np.nan_to_num(self.state.values, posinf=0, neginf=0)
        change = new - old
        factor = self.state.factor.copy()
        weights = list(self.weights)
        has_copy = False
        is_exact = True

        for component in range(len(weights)):
            rows = components.all_rows(component)
            if not components.anywhere(change[rows]):
                is_exact &= self.state.is_exact
                continue
            size = components.largest(new[rows])
            copy = self._find_original(component, values, originals) if size else None
            if copy is not None:
                weights[component] = copy.weight
                factor[copy.rows] = copy.factor
                change[rows] = 0
                has_copy = True
                is_exact &= copy.is_exact
                continue
            is_exact = False
            if size < _REPLACED * components.largest(old[rows]):
                factor[rows] = 0
                change[rows] = new[rows]
        return Edit(State(values, factor, is_exact), weights, change, has_copy)

    def _find_original(
        self, component: int, values: np.ndarray, originals: Originals
    ) -> _Copy | None:
        """Return the first of the ``originals`` that a component equals on all ranks, or None."""
        own = self.components
        candidates = {}
        for number, (original, state) in enumerate(originals):
            if not self._may_copy(original, state):
                continue
            theirs = original.components
            for their_component, weight in enumerate(original.weights):
                either = weight or self.weights[component]
                if either is None or not self._may_take(component, weight):
                    continue
                dofs = either.dofs
                if not (own.is_in(component, dofs) and theirs.is_in(their_component, dofs)):
                    continue
                rows = own.rows(component, dofs)
                their_rows = theirs.rows(their_component, dofs)
                if np.array_equal(values[rows], state.values[their_rows]):
                    copy = _Copy(weight, rows, state.factor[their_rows], state.is_exact)
                    candidates[number, their_component] = copy

        reports = own.comm.allgather({key: x.factor.any() for key, x in candidates.items()})
        for key in sorted(set(candidates).intersection(*reports)):
            # Data that happen to equal a solution without a factor, such as a constant, stay plain.
            if self.has_factor or any(report[key] for report in reports):
                return candidates[key]
        return None

    def _may_copy(self, original: "TrackedFunction", state: State) -> bool:
        """Return whether equal values make this a copy of an original. For a Solution they do."""
        return True

    def _may_take(self, component: int, weight: Weight | None) -> bool:
        """Return whether a component can be a copy of one with a weight. A Solution's is fixed."""
        return weight is None or weight.matches(self.weights[component])


class _Registry:
    """The tracked Functions of one mesh, by a number from a counter that all ranks advance."""

    def __init__(self) -> None:
        self.members = weakref.WeakValueDictionary[int, TrackedFunction]()
        self.counter = itertools.count(1)


_registries = weakref.WeakKeyDictionary[ufl.Mesh, _Registry]()
# The attribute of a user's Function that holds its TrackedFunction.
STATE_ATTRIBUTE = "_gofd_state"


def tracker_of(function: fem.Function) -> TrackedFunction | None:
    """Return the state that is attached to a Function, whether or not its factor counts."""
    return vars(function).get(STATE_ATTRIBUTE)


def weighted_state(function: fem.Function) -> TrackedFunction | None:
    """Return the state of a Function that stands for more than its nodal values, or else None."""
    tracker = tracker_of(function)
    return tracker if tracker and tracker.has_factor and any(tracker.weights) else None


def has_tracked_functions(msh: mesh.Mesh) -> bool:
    """Return whether a Function on a mesh has ever been tracked. All ranks agree on that."""
    return msh.ufl_domain() in _registries


def refresh(msh: mesh.Mesh) -> None:
    """Let every tracked Function on a mesh catch up with the user's edits. Collective.

    All do so together, so that a copy finds its original however both have changed since.
    """
    if not has_tracked_functions(msh):
        return
    trackers = dict(_registries[msh.ufl_domain()].members)
    # This keeps the Functions alive until the end.
    functions = {number: tracker.function() for number, tracker in trackers.items()}
    alive = [number for number, function in functions.items() if function is not None]
    reports = msh.comm.allgather({number: trackers[number].edits() for number in alive})
    # A Function in a cycle of references may have been collected on some ranks only.
    numbers = sorted(set(alive).intersection(*reports), key=lambda n: (-trackers[n].last_set, n))

    originals: Originals = []
    with_new_factor = []
    with_new_values = []
    for number in numbers:
        tracker = trackers[number]
        if tracker.has_factor and tracker.is_own:
            originals.append((tracker, tracker.state))
        if any(report[number][1] for report in reports):
            with_new_factor.append(tracker)
        elif any(report[number][0] for report in reports):
            with_new_values.append(tracker)

    for tracker in with_new_factor:
        tracker.take_written_factor()
        originals.append((tracker, tracker.state))
    for tracker in with_new_values:
        others = [pair for pair in originals if pair[0] is not tracker]
        exact_first = sorted(others, key=lambda pair: not pair[1].is_exact)
        result = tracker.follow_values(exact_first)
        if result.has_factor and result.is_own:
            originals.append((result, result.state))


def _differs(array: np.ndarray, owned: np.ndarray) -> bool:
    """Return whether an array's first entries differ from ``owned``. Equal NaNs do not."""
    return array[: len(owned)].tobytes() != owned.tobytes()
