"""The boundary layer of a Function.

With the nodal values φ and the factor q, a Function stands for I φ + (ω q - I(ω q)), where I is
the nodal interpolant. That is the rest I(φ - ω q) plus ω q.
"""

import itertools
import weakref
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.fem_tools import assign, is_clone
from dolfinx_gofd._util.ufl_tools import from_entries, to_entries
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.weight import AuxiliaryFunction, Weight

type Weights = Sequence[Weight | None]

# For each mesh: its living layers by number, and a counter that all its ranks advance in step.
_registries: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

# New values below this share of the old ones start afresh, or the old layer would swamp them.
_REPLACED = 0.01

type Sources = list[tuple[WeightedFunction, State]]


class State(NamedTuple):
    """A layer's owned values at one time. They are exact unless the factor is extrapolated."""

    values: np.ndarray
    factor: np.ndarray
    is_exact: bool = True


class WeightedFunction:
    """The factor of a Function, with the UFL that shows it. Every method is collective.

    Args:
        function: The Function, which this object does not keep alive.
        weights: For each of its components, the weight or None.
        components: Those components, if they are at hand.

    Attributes:
        function: A weak reference to the Function.
        age: Layers that have been set later have a lower one.
        state: The values as of the last ``take``.
        follows: Whether the factor follows edits. Until then it is zero.
        is_bound: Whether the weights are fixed, as those of a Solution are.
        nodal: ω at each owned dof, or zero if it has no weight.
        scale: The weights' ``probe`` there, or one.
    """

    def __init__(
        self, function: fem.Function, weights: Weights, components: Components | None = None
    ) -> None:
        self.function, self._x = weakref.ref(function), function.x
        self.components = components or Components(function.function_space)
        self.weights, self.follows, self.is_bound, self.age = list(weights), False, False, 0
        self.nodal, self.scale = np.zeros(self.components.owned), np.ones(self.components.owned)
        self.is_weighted = np.zeros(self.components.owned, bool)
        for weight, rows in self.weighted():
            self.nodal[rows], self.scale[rows] = weight.nodal, weight.probe
            self.is_weighted[rows] = True
        self.state = State(zeros := np.zeros(self.components.owned, function.dtype), zeros, False)
        self._rest = self.state.values

    def weighted(self) -> Iterator[tuple[Weight, np.ndarray]]:
        """Each component's weight, if it has one, with its rows. Not collective."""
        for component, weight in enumerate(self.weights):
            if weight:
                yield weight, self.components.rows(component, weight.dofs)

    def has(self, weights: Weights) -> bool:
        """Whether these are its weights. Not collective."""
        return all(a.matches(b) if a else not b for a, b in zip(self.weights, weights, strict=True))

    @property
    def is_own(self) -> bool:
        """Whether it is the one that is attached to its Function. Not collective."""
        return (function := self.function()) is not None and own_layer(function) is self

    @cached_property
    def parts(self) -> tuple[AuxiliaryFunction, AuxiliaryFunction]:
        """The rest and the factor, as Functions."""
        return self._create("rest", self._rest), self._create("layer", self.state.factor)

    @cached_property
    def probe(self) -> AuxiliaryFunction:
        """The nodal values, but with each weight's ``probe`` for ω."""
        return self._create("probe", self._rest + self.scale * self.state.factor)

    @cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """The whole function in UFL."""
        rest, factor = self.parts
        terms = zip(to_entries(rest), to_entries(self.times_weights(factor)), strict=True)
        has_weight = (self.weights[c] for c in self.components.of_values)
        return from_entries([a + b if next(has_weight) else a for a, b in terms], rest.ufl_shape)

    def times_weights(self, value: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """A UFL value of the space, with each entry multiplied by its weight if it has one."""
        pairs = zip(
            (self.weights[c] for c in self.components.of_values), to_entries(value), strict=True
        )
        return from_entries([w.expression * x if w else x for w, x in pairs], value.ufl_shape)

    def replacements(self, other: "WeightedFunction") -> dict:
        """The replacements that put another layer's expression for this one's."""
        if not any(self.weights):
            return {}
        # Operators that were made apart have equal weights, but not the same UFL for them.
        pairs = zip(self.weights, other.weights, strict=True)
        weights = {a.expression: b.expression for a, b in pairs if a and b}
        return dict(zip(self.parts, other.parts, strict=True)) | weights

    def take(self, state: State, rest: np.ndarray | None = None) -> None:
        """Give the Function and all parts new values. A ``rest`` is taken without rounding."""
        dtype, factor = self._x.array.dtype, state.factor * self.is_weighted
        self.state = State(state.values.astype(dtype), factor.astype(dtype), state.is_exact)
        self._rest = state.values - self.nodal * factor if rest is None else rest
        self.follows = True
        if (function := self.function()) is not None:
            assign(function, state.values)
        if "parts" in vars(self):
            assign(self.parts[0], self._rest)
            assign(self.parts[1], factor)
        if "probe" in vars(self):
            assign(self.probe, self._rest + self.scale * factor)
        if registry := _registries.get(self.components.W.mesh.ufl_domain()):
            self.age = -next(registry[1])

    def note(self, values: np.ndarray) -> None:
        """Take note of new nodal values, without starting to follow them."""
        self.state, self._rest = self.state._replace(values=values), values
        if "parts" in vars(self):
            assign(self.parts[0], values)

    def extrapolate(self, change: np.ndarray) -> np.ndarray:
        """The change of the factor that goes with one of the nodal values. It is linear."""
        result = np.zeros_like(change)
        for weight, rows in self.weighted():
            result[rows] = weight.divide(change[rows] - weight.extend(change[rows]))
        return result

    def extrapolate_transposed(self, by_factor: np.ndarray) -> np.ndarray:
        """The transpose of ``extrapolate``."""
        result = np.zeros_like(by_factor)
        for weight, rows in self.weighted():
            result[rows] = weight.divide_transposed(by_factor[rows])
            result[rows] -= weight.extend_transposed(result[rows])
        return result

    def register(self) -> "WeightedFunction":
        """Let ``refresh`` watch this layer, and make it the Function's own if that has none."""
        layers, counter = _registries.setdefault(
            self.components.W.mesh.ufl_domain(), (weakref.WeakValueDictionary(), itertools.count())
        )
        if self not in layers.values():
            layers[next(counter)] = self
        vars(self.function()).setdefault("_gofd_layer", self)
        return self

    def edits(self) -> tuple[bool, bool]:
        """Whether the user has changed this rank's nodal values, and its factor. Not collective."""
        is_new = "parts" in vars(self) and self._differs(self.parts[1].x.array, self.state.factor)
        return self._differs(self._x.array, self.state.values), is_new

    def _differs(self, array: np.ndarray, kept: np.ndarray) -> bool:
        return array[: len(kept)].tobytes() != kept.tobytes()

    def _create(self, name: str, values: np.ndarray) -> AuxiliaryFunction:
        function = AuxiliaryFunction(self.components.W, name=name, dtype=self._x.array.dtype)
        assign(function, values)
        return function


def own_layer(function: fem.Function) -> WeightedFunction | None:
    """The layer that is attached to a Function, though it may be no more than a watch on it."""
    return vars(function).get("_gofd_layer")


def layer_of(function: fem.Function) -> WeightedFunction | None:
    """The layer of a Function that is, or is treated as, a weighted solution."""
    layer = own_layer(function)
    return layer if layer and layer.follows and any(layer.weights) else None


def replace_layer(function: fem.Function, layer: WeightedFunction) -> WeightedFunction:
    """Register a layer as the Function's own, in place of any other."""
    vars(function)["_gofd_layer"] = layer
    return layer.register()


def layers_on(msh: mesh.Mesh) -> dict[int, WeightedFunction] | None:
    """The registered layers that live, by number; or None if there never was one."""
    registry = _registries.get(msh.ufl_domain())
    return registry and dict(registry[0])


class _Original(NamedTuple):
    """What a copy takes from a component of a solution."""

    weight: Weight | None
    rows: np.ndarray
    factor: np.ndarray
    is_exact: bool


def refresh(msh: mesh.Mesh) -> None:
    """Let every layer on a mesh catch up with the user's edits. Collective.

    All do so together, so that a copy finds its original however both have changed since.
    """
    if (layers := layers_on(msh)) is None:
        return
    functions = {n: f for n, layer in layers.items() if (f := layer.function()) is not None}
    reports = msh.comm.allgather({n: layers[n].edits() for n in functions})
    # A Function in a cycle of references may have been collected on some ranks only.
    numbers = sorted(set(functions).intersection(*reports), key=lambda n: (layers[n].age, n))
    sources = [(x, x.state) for x in map(layers.__getitem__, numbers) if x.follows and x.is_own]
    for n in [n for n in numbers if any(report[n][1] for report in reports)]:
        layer, owned = layers[n], layers[n].components.owned
        layer.take(State(functions[n].x.array[:owned], layer.parts[1].x.array[:owned]))
        sources.append((layer, layer.state))
        numbers.remove(n)
    for n in [n for n in numbers if any(report[n][0] for report in reports)]:
        others = [source for source in sources if source[0] is not layers[n]]
        layer = _follow(functions[n], layers[n], sorted(others, key=lambda x: not x[1].is_exact))
        if layer.follows and layer.is_own:
            sources.append((layer, layer.state))


def _follow(function: fem.Function, layer: WeightedFunction, sources: Sources) -> WeightedFunction:
    """Catch up with new nodal values. Return the layer that the Function has afterwards."""
    components, old = layer.components, layer.state
    values, weights, factor = (
        function.x.array[: components.owned].copy(),
        list(layer.weights),
        old.factor.copy(),
    )
    new, before = (np.nan_to_num(x, posinf=0, neginf=0) for x in (values, old.values))
    is_copy, is_exact, change = False, True, new - before
    for c in range(len(weights)):
        rows = components.all_rows(c)
        size = components.largest(new[rows])
        if not components.anywhere(change[rows]):
            is_exact &= old.is_exact
        elif size and (found := _find_original(layer, c, values, sources)):
            weights[c], factor[found.rows], change[rows] = found.weight, found.factor, 0
            is_copy, is_exact = True, is_exact and found.is_exact
        else:
            is_exact = False
            if size < _REPLACED * components.largest(before[rows]):
                factor[rows], change[rows] = 0, new[rows]
    if not (layer.follows or is_copy):
        layer.note(values)
        return layer
    if layer.is_own and not layer.is_bound and not layer.has(weights):
        layer = replace_layer(function, WeightedFunction(function, weights, components))
    layer.take(State(values, factor + layer.extrapolate(change), is_exact))
    return layer


def _find_original(
    layer: WeightedFunction, c: int, values: np.ndarray, sources: Sources
) -> _Original | None:
    """The solution of which a component is an exact copy."""
    mine, is_free, found = layer.components, layer.is_own and not layer.is_bound, {}
    for i, (source, state) in enumerate(sources):
        theirs = source.components
        if not layer.is_bound and (
            is_clone(theirs.W, mine.W) or not (layer.follows or state.is_exact)
        ):
            continue
        for k, weight in enumerate(source.weights):
            either = weight or layer.weights[c]
            is_usable = is_free or not weight or weight.matches(layer.weights[c])
            if either and is_usable and mine.is_in(c, either.dofs) and theirs.is_in(k, either.dofs):
                rows, picked = mine.rows(c, either.dofs), theirs.rows(k, either.dofs)
                if np.array_equal(values[rows], state.values[picked]):
                    found[i, k] = _Original(weight, rows, state.factor[picked], state.is_exact)
    reports = mine.comm.allgather({key: x.factor.any() for key, x in found.items()})
    for key in sorted(set(found).intersection(*reports)):
        # Data that happen to equal a solution without a layer, such as a constant, stay plain.
        if layer.follows or any(report[key] for report in reports):
            return found[key]
    return None
