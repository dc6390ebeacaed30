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

from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.weight import Literal, Weight
from dolfinx_gofd.support.assembly import assign
from dolfinx_gofd.support.structure import from_entries, to_entries

type Weights = Sequence[Weight | None]

# For each mesh: its living layers by number, and a counter that all its ranks advance in step.
_registries: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class State(NamedTuple):
    """A layer's owned values at one time. They are exact unless the factor is extrapolated."""

    values: np.ndarray
    factor: np.ndarray
    is_exact: bool = True


class Layer:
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
    def parts(self) -> tuple[Literal, Literal]:
        """The rest and the factor, as Functions."""
        return self._create("rest", self._rest), self._create("layer", self.state.factor)

    @cached_property
    def probe(self) -> Literal:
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

    def replacements(self, other: "Layer") -> dict:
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

    def register(self) -> "Layer":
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

    def _create(self, name: str, values: np.ndarray) -> Literal:
        function = Literal(self.components.W, name=name, dtype=self._x.array.dtype)
        assign(function, values)
        return function


def own_layer(function: fem.Function) -> Layer | None:
    """The layer that is attached to a Function, though it may be no more than a watch on it."""
    return vars(function).get("_gofd_layer")


def layer_of(function: fem.Function) -> Layer | None:
    """The layer of a Function that is, or is treated as, a weighted solution."""
    layer = own_layer(function)
    return layer if layer and layer.follows and any(layer.weights) else None


def replace_layer(function: fem.Function, layer: Layer) -> Layer:
    """Register a layer as the Function's own, in place of any other."""
    vars(function)["_gofd_layer"] = layer
    return layer.register()


def layers_on(msh: mesh.Mesh) -> dict[int, Layer] | None:
    """The registered layers that live, by number; or None if there never was one."""
    registry = _registries.get(msh.ufl_domain())
    return registry and dict(registry[0])
