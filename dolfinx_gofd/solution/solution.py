"""A Function that carries its boundary layer."""

import math
import time
from collections.abc import Sequence
from typing import Any, override

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_on_mesh
from dolfinx_gofd._util.fem_tools import Field, assign, mesh_of, scalar_type
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.ufl_tools import from_entries, to_entries, without_views
from dolfinx_gofd._util.values import (
    as_expression,
    is_callback,
    is_scalar,
    require_finite,
    split_value,
)
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.operators.base import Operator, scheme_of
from dolfinx_gofd.schemes.base import Scheme
from dolfinx_gofd.solution.assignment import carry, combine, project
from dolfinx_gofd.solution.state import (
    State,
    WeightedFunction,
    Weights,
    layer_of,
    layers_on,
    own_layer,
    refresh,
    replace_layer,
)

_PATIENCE_SECONDS = 30


class Solution(fem.Function):
    """A Function that also holds the layer with which a solution rises from the boundary.

    It stands for I φ + (ω q - I(ω q)), where φ is ``x.array``, q is ``layer``, ω is the weight
    and I is the nodal interpolant. If you edit only φ, then q follows. Without a corrected
    operator it is an ordinary Function. Every member but ``eval`` is collective.

    Args:
        V: Its space.
        operators: Those that act on it. One that was made on a part of ``V`` belongs to that part.
            The others belong, in order, to the remaining components with their element.
        name: Its name.
    """

    def __init__(self, V: fem.FunctionSpace, *operators: Operator, name: str | None = None) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}.")
        if len(V.component()):
            raise ValueError("V is a subspace of another space. Use V.collapse()[0].")
        components = Components(V)
        self._set_up(components, _find_weights(components, operators), name)

    def _set_up(self, components: Components, weights: Weights, name: str | None) -> None:
        super().__init__(components.W, name=name, dtype=scalar_type(components.W.mesh))
        self._layer = layer = WeightedFunction(self, weights, components).register()
        layer.is_bound = layer.follows = True
        self._expression = layer.expression  # Now, since ``eval`` may not communicate.

    @property
    def layer(self) -> fem.Function:
        """The factor q. To restore a checkpoint, write ``x.array`` and then this."""
        refresh(self.function_space.mesh)
        return self._layer.parts[1]

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """What it stands for in plain UFL, for ``fem.form`` and ``fem.Expression``."""
        refresh(self.function_space.mesh)
        return self._expression if any(self._layer.weights) else self

    def assign(self, value: Any) -> None:
        """Take a ``value``: a number, a UFL expression or a callable on points ``(3, n)``.

        A linear combination of Solutions is exact. Anything else is projected in L2 onto the
        weighted basis, with its boundary values; a component without a weight interpolates it.
        """
        refresh(msh := self.function_space.mesh)
        entries = [_checked(entry, self) for entry in split_value(value, self.ufl_shape)]
        if (state := combine(self._layer, entries)) is None:
            state = project(self._layer, [x if is_callback(x) else expand(x) for x in entries])
        require_finite(msh.comm, "The value", np.append(state.values, state.factor))
        self._layer.take(state)

    @override
    def copy(self) -> "Solution":
        """A new Solution with the same values and layer."""
        refresh(self.function_space.mesh)
        other = _create(self._layer.components, self._layer.weights, self.name)
        other._layer.take(self._layer.state)
        return other

    @override
    def eval(self, x: Any, cells: Any, u: np.ndarray | None = None, *args: Any, **kw: Any) -> Any:
        """The values at points, as in DOLFINx. Only straight after an edit is this collective."""
        layer, comm = self._layer, self.function_space.mesh.comm
        if not any(layer.weights):
            return super().eval(x, cells, u, *args, **kw)
        if any(layer.edits()):
            request, start = layer.components.comm.Ibarrier(), time.monotonic()
            while not request.Test():
                if time.monotonic() - start > _PATIENCE_SECONDS:
                    raise RuntimeError(
                        f"{self.name} has been edited, and rank {comm.rank} cannot update its "
                        "layer alone. Read its attribute layer on all ranks before you call eval."
                    )
            refresh(self.function_space.mesh)
        columns = []
        for space, weight in zip(layer.components.spaces, layer.weights, strict=True):
            rest, factor = (
                fem.Function(space, part.x).eval(x, cells, None, *args, **kw)
                for part in layer.parts
            )
            if weight:
                root = abs(weight.root.eval(x, cells, None, *args, **kw))
                # A power of its rounding would be far from zero.
                largest = abs(weight.root.x.array).max(initial=0)
                root *= root > 10 * np.finfo(root.dtype).eps * largest
                rest += root**weight.s * factor
            columns.append(rest)
        return _deliver(np.concatenate(columns, axis=-1), u)

    @override
    def sub(self, i: int) -> fem.Function:
        """A view of the values in sub-space ``i``, which stands for that part of this Solution."""
        return _View(self, super().sub(i), _offset(self, i))

    @override
    def interpolate(self, u0: Any, cells0: Any = None, cells1: Any = None) -> None:
        """Interpolate as DOLFINx does. A Solution, even on another mesh, brings its layer."""
        msh, layer = self.function_space.mesh, self._layer
        refresh(msh)
        if isinstance(u0, fem.Function) and len(u0.function_space.component()):
            u0 = u0.collapse()
        is_foreign = isinstance(u0, fem.Function) and u0.function_space.mesh is not msh
        if (is_foreign or isinstance(u0, Solution)) and cells0 is None:
            return layer.take(carry(layer, u0))
        if isinstance(u0, Solution) and any(u0._layer.weights):
            u0 = fem.Expression(u0.expression, self.function_space.element.interpolation_points)
        super().interpolate(u0, cells0, cells1)
        if cells0 is None:  # The old layer has no part in the new one.
            values = self.x.array.copy()
            layer.take(State(*np.zeros_like(layer.state[:2])))
            self.x.array[:] = values
        refresh(msh)

    @override
    def interpolate_nonmatching(self, u0: Any, cells: Any, *args: Any, **kw: Any) -> None:
        """Interpolate from another mesh as DOLFINx does, but with the layer."""
        refresh(self.function_space.mesh)

        def move(target: fem.Function, source: fem.Function) -> None:
            target.interpolate_nonmatching(source, cells, *args, **kw)

        self._layer.take(carry(self._layer, u0, move))


class _View(fem.Function):
    """Some entries of a Solution, from ``first`` on."""

    def __init__(self, whole: Solution, part: fem.Function, first: int) -> None:
        super().__init__(part.function_space, whole.x, part.name)
        self._whole, self._entries = whole, slice(first, first + math.prod(part.ufl_shape))
        self.stands_for = from_entries(to_entries(whole)[self._entries], part.ufl_shape)

    @override
    def eval(self, x: Any, cells: Any, u: np.ndarray | None = None, *args: Any, **kw: Any) -> Any:
        if not layer_of(self._whole):
            return super().eval(x, cells, u, *args, **kw)
        return _deliver(self._whole.eval(x, cells, None, *args, **kw)[..., self._entries], u)

    @override
    def sub(self, i: int) -> fem.Function:
        return _View(self._whole, super().sub(i), self._entries.start + _offset(self, i))

    @override
    def copy(self) -> fem.Function:
        return _View(self._whole.copy(), self, self._entries.start)

    @override
    def collapse(self) -> Solution:
        layer = self._whole._layer
        weights = [
            layer.weights[c] for c in dict.fromkeys(layer.components.of_values[self._entries])
        ]
        part = _create(Components(self.function_space.collapse()[0]), weights, self.name)
        part.assign(self.stands_for)
        return part


def _offset(u: fem.Function, i: int) -> int:
    return sum(math.prod(u.function_space.sub(k).value_shape) for k in range(i))


def _deliver(values: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    if out is not None:
        out[...] = values.reshape(out.shape)
    return values


def expand(field: Field) -> Field:
    """An expression with what each Solution now stands for in its place. Collective."""
    functions = ufl.algorithms.extract_coefficients(field := without_views(field))
    if functions:
        refresh(mesh_of(field))
    layers = {f: layer_of(f) for f in functions if isinstance(f, Solution)}
    mapping = {f: layer.expression for f, layer in layers.items() if layer}
    return ufl.replace(field, mapping) if mapping else field


def _create(components: Components, weights: Weights, name: str) -> Solution:
    u = ufl.Coefficient.__new__(Solution, components.W)
    u._set_up(components, weights, name)
    return u


def _checked(entry: Any, u: Solution) -> Any:
    """An entry of a value for ``u``, as UFL or a callable."""
    if is_callback(entry):
        return entry
    if not is_scalar(entry) and not isinstance(entry, ufl.core.expr.Expr):
        raise TypeError(
            f"The value must be a number, UFL or a callable, not {type(entry).__name__}."
        )
    entry = as_expression(entry)
    if entry.ufl_shape or entry.ufl_free_indices or ufl.algorithms.extract_arguments(entry):
        raise ValueError(f"The value must have the shape {u.ufl_shape}, and no test function.")
    require_on_mesh("The value", entry, u.function_space.mesh)
    return without_views(entry)


def _find_weights(components: Components, operators: Sequence[Operator]) -> Weights:
    schemes = list(map(scheme_of, operators))
    if any(op.V.mesh.ufl_domain() is not components.W.mesh.ufl_domain() for op in operators):
        raise ValueError("An operator of this Solution is made on another mesh than V.")
    if not any(scheme.weight for scheme in schemes):
        return [None] * len(components.spaces)
    chosen: dict[int, Scheme] = {}
    others = []
    for op, scheme in zip(operators, schemes, strict=True):
        own = [c for c, space in enumerate(components.spaces) if op.V.contains(space)]
        others += [] if own else [scheme] * op.V.value_size
        if any(chosen.setdefault(c, scheme).weight is not scheme.weight for c in own):
            raise ValueError("Two operators claim one component, which can have only one weight.")
    left = [c for c in range(len(components.spaces)) if c not in chosen]
    left = [c for c in left if any(components.is_in(c, scheme.dofs) for scheme in others)]
    if len(left) != len(others) or not all(map(components.is_in, left, [x.dofs for x in others])):
        raise ValueError(
            "It is not clear on which components of V the operators act. Make each on V or on "
            "V.sub(i), or give one for each component with its element, in order."
        )
    chosen |= dict(zip(left, others, strict=True))
    return [chosen[c].weight if c in chosen else None for c in range(len(components.spaces))]


class Destination:
    """Reads and writes a Function, with a layer ``like`` the unknown's. Collective throughout.

    Attributes:
        layer: The layer that ``expression`` shows, if there is one.
    """

    def __init__(self, u: fem.Function, like: WeightedFunction) -> None:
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

    def _create_layer(self) -> WeightedFunction:
        return WeightedFunction(self.u, self._like.weights, self._like.components)


def standing_for(u: fem.Function, unknown: fem.Function) -> dict:
    """The replacements that put ``unknown`` for ``u``, and for a Solution's ``expression``."""
    if not (isinstance(u, Solution) and (layer := layer_of(u))):
        return {u: unknown}
    return {u: unknown, layer.parts[0]: unknown, layer.parts[1]: ufl.zero(*u.ufl_shape)}
