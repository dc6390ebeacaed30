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
from dolfinx_gofd.solution.plain_functions import PlainDestination
from dolfinx_gofd.solution.state import (
    State,
    TrackedFunction,
    WeightedFunction,
    Weights,
    has_tracked_functions,
    refresh,
    tracker_of,
    weighted_state,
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
        self._gofd_state = layer = TrackedFunction(self, weights, components)
        self._expression = layer.expression  # Now, since ``eval`` may not communicate.

    @property
    def layer(self) -> fem.Function:
        """The factor q. To restore a checkpoint, write ``x.array`` and then this."""
        refresh(self.function_space.mesh)
        return self._gofd_state.parts[1]

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """What it stands for in plain UFL, for ``fem.form`` and ``fem.Expression``."""
        refresh(self.function_space.mesh)
        return self._expression if any(self._gofd_state.weights) else self

    def assign(self, value: Any) -> None:
        """Take a ``value``: a number, a UFL expression or a callable on points ``(3, n)``.

        A linear combination of Solutions is exact. Anything else is projected in L2 onto the
        weighted basis, with its boundary values; a component without a weight interpolates it.
        """
        refresh(msh := self.function_space.mesh)
        entries = [_checked(entry, self) for entry in split_value(value, self.ufl_shape)]
        if (state := combine(self._gofd_state, entries)) is None:
            state = project(self._gofd_state, [x if is_callback(x) else expand(x) for x in entries])
        require_finite(msh.comm, "The value", np.append(state.values, state.factor))
        self._gofd_state.set(state)

    @override
    def copy(self) -> "Solution":
        """A new Solution with the same values and layer."""
        refresh(self.function_space.mesh)
        other = _create(self._gofd_state.components, self._gofd_state.weights, self.name)
        other._gofd_state.set(self._gofd_state.state)
        return other

    @override
    def eval(self, x: Any, cells: Any, u: np.ndarray | None = None, *args: Any, **kw: Any) -> Any:
        """The values at points, as in DOLFINx. Only straight after an edit is this collective."""
        layer, comm = self._gofd_state, self.function_space.mesh.comm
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
            lifting, factor = (
                fem.Function(space, part.x).eval(x, cells, None, *args, **kw)
                for part in layer.parts
            )
            if weight:
                root = abs(weight.torsion.eval(x, cells, None, *args, **kw))
                # A power of its rounding would be far from zero.
                largest = abs(weight.torsion.x.array).max(initial=0)
                root *= root > 10 * np.finfo(root.dtype).eps * largest
                lifting += root**weight.s * factor
            columns.append(lifting)
        return _deliver(np.concatenate(columns, axis=-1), u)

    @override
    def sub(self, i: int) -> fem.Function:
        """A view of the values in sub-space ``i``, which stands for that part of this Solution."""
        return _View(self, super().sub(i), _offset(self, i))

    @override
    def interpolate(self, u0: Any, cells0: Any = None, cells1: Any = None) -> None:
        """Interpolate as DOLFINx does. A Solution, even on another mesh, brings its layer."""
        msh, layer = self.function_space.mesh, self._gofd_state
        refresh(msh)
        if isinstance(u0, fem.Function) and len(u0.function_space.component()):
            u0 = u0.collapse()
        is_foreign = isinstance(u0, fem.Function) and u0.function_space.mesh is not msh
        if (is_foreign or isinstance(u0, Solution)) and cells0 is None:
            return layer.set(carry(layer, u0))
        if isinstance(u0, Solution) and any(u0._gofd_state.weights):
            u0 = fem.Expression(u0.expression, self.function_space.element.interpolation_points)
        super().interpolate(u0, cells0, cells1)
        if cells0 is None:  # The old layer has no part in the new one.
            values = self.x.array.copy()
            layer.set(State(*np.zeros_like(layer.state[:2])))
            self.x.array[:] = values
        refresh(msh)

    @override
    def interpolate_nonmatching(self, u0: Any, cells: Any, *args: Any, **kw: Any) -> None:
        """Interpolate from another mesh as DOLFINx does, but with the layer."""
        refresh(self.function_space.mesh)

        def move(target: fem.Function, source: fem.Function) -> None:
            target.interpolate_nonmatching(source, cells, *args, **kw)

        self._gofd_state.set(carry(self._gofd_state, u0, move))


class _View(fem.Function):
    """Some entries of a Solution, from ``first`` on."""

    def __init__(self, whole: Solution, part: fem.Function, first: int) -> None:
        super().__init__(part.function_space, whole.x, part.name)
        self._whole, self._entries = whole, slice(first, first + math.prod(part.ufl_shape))
        self.stands_for = from_entries(to_entries(whole)[self._entries], part.ufl_shape)

    @override
    def eval(self, x: Any, cells: Any, u: np.ndarray | None = None, *args: Any, **kw: Any) -> Any:
        if not weighted_state(self._whole):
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
        layer = self._whole._gofd_state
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
    layers = {f: weighted_state(f) for f in functions if isinstance(f, Solution)}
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
    """The user's Function that receives the solution of a problem. Every method is collective.

    Args:
        u: The Function.
        like: The solver's unknown, with the weights that the equation gives it.

    Attributes:
        tracker: The state that ``expression`` shows, if there is one.
    """

    def __init__(self, u: fem.Function, like: WeightedFunction) -> None:
        self.u = u
        self._like = like
        self._plain: PlainDestination | None = None
        self.tracker: TrackedFunction | None = None
        if isinstance(u, Solution):
            self.tracker = u._gofd_state
            _check_weights(u._gofd_state, like.weights)
        elif any(like.weights) or tracker_of(u):
            self._plain = PlainDestination(u, like)
            self.tracker = self._plain.tracker

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """What ``u`` now stands for, in UFL."""
        if self.tracker is None or not any(self.tracker.weights):
            return self.u
        refresh(self.u.function_space.mesh)
        return self.tracker.expression

    def read(self) -> State:
        """Return the present nodal values, with the factor as of the last ``refresh``."""
        values = self.u.x.array[: self._like.components.owned].copy()
        return State(values, self.tracker.state.factor if self.tracker else 0 * values)

    def write(self, state: State) -> None:
        """Set ``u`` to a solution, and update its ghosts."""
        if isinstance(self.u, Solution):
            self.u._gofd_state.set(state)
        elif has_tracked_functions(self.u.function_space.mesh):
            plain = self._plain or PlainDestination(self.u, self._like)
            plain.write(state)
        else:
            assign(self.u, state.values)


def standing_for(u: fem.Function, unknown: fem.Function) -> dict:
    """Return the mapping that puts ``unknown`` for ``u``, and for a Solution's ``expression``."""
    state = weighted_state(u) if isinstance(u, Solution) else None
    if state is None:
        return {u: unknown}
    lifting, factor = state.parts
    return {u: unknown, lifting: unknown, factor: ufl.zero(*u.ufl_shape)}


def _check_weights(solution: TrackedFunction, needed: Weights) -> None:
    """Raise if a Solution lacks a weight that an equation needs, and warn if it has a spare one."""
    for weight, own in zip(needed, solution.weights, strict=True):
        if weight and not weight.matches(own):
            raise ValueError(
                "u is a Solution, but it was not made with the corrected operators that act on "
                "it here. Pass those to Solution."
            )
    if not solution.has_weights(needed):
        warn(
            "u has a layer in a component on which no corrected operator acts here, so "
            "that is solved for without one. To keep the layer, add 0 * op(u, v) with the "
            "exterior data; or else leave that operator out of the Solution."
        )
