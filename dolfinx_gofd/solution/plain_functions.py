"""The exceptions in which a plain Function stands for more than its nodal values.

Programs that are older than ``Solution`` rely on three of them. Beside a corrected operator, a
plain Function has a factor if it

1. has been solved for (``PlainDestination``),
2. holds a copy of a solution (``watch_for_copies``), or
3. rises from the boundary as a solution does (``adopt_if_shaped``).

A program whose Functions in a weighted space are all Solutions needs nothing here.
"""

from collections.abc import Callable
from typing import override

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import assign, is_clone
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.solution.state import (
    STATE_ATTRIBUTE,
    Originals,
    State,
    TrackedFunction,
    WeightedFunction,
    tracker_of,
)

# Boundary values count as zero below this share of the values beside them.
_VANISHING = 1e-3


class _PlainTracker(TrackedFunction):
    """The state of a plain Function, which has no factor until one of the exceptions applies.

    Its weights follow what it holds. When they change, the Function gets a new tracker. The old
    one goes on following the values while a problem's ``expression`` shows it.
    """

    is_solution = False
    has_factor = False

    @override
    def follow_values(self, originals: Originals) -> TrackedFunction:
        edit = self._interpret_values(originals)
        if not self.has_factor and not edit.has_copy:
            self._note_values(edit.state.values)
            return self
        tracker = self
        if self.is_own and not self.has_weights(edit.weights):
            tracker = _PlainTracker(self.function(), edit.weights, self.components)
            tracker.attach()
        tracker._apply(edit)
        return tracker

    def attach(self) -> None:
        """Make this the state of its Function, in place of any other."""
        vars(self.function())[STATE_ATTRIBUTE] = self

    def _note_values(self, values: np.ndarray) -> None:
        """Remember new nodal values, without starting to have a factor."""
        self.state = self.state._replace(values=values)
        self._lifting = values
        if self._parts is not None:
            assign(self._parts[0], values)

    @override
    def _may_copy(self, original: TrackedFunction, state: State) -> bool:
        if is_clone(original.components.W, self.components.W):
            return False
        return self.has_factor or state.is_exact

    @override
    def _may_take(self, component: int, weight: Weight | None) -> bool:
        return self.is_own or super()._may_take(component, weight)


class PlainDestination:
    """Gives a plain Function the factor of each solution that is written to it.

    Args:
        u: The Function.
        like: The solver's unknown, whose weights it takes.

    Attributes:
        tracker: The state that the problem's ``expression`` shows, if there is one.
    """

    def __init__(self, u: fem.Function, like: WeightedFunction) -> None:
        self._u = u
        self._like = like
        self.tracker = self._own_tracker()
        if self.tracker is None and any(like.weights):
            self.tracker = _PlainTracker(u, like.weights, like.components)

    def write(self, state: State) -> None:
        """Set the Function to a solution. Collective."""
        own = self._own_tracker()
        if own is None:
            # Even without weights, a later copy of this solution must lose the factor that it had.
            own = self.tracker or _PlainTracker(self._u, self._like.weights, self._like.components)
            own.attach()
        own.set(state)
        if self.tracker is not None and self.tracker is not own:
            self.tracker.set(state)

    def _own_tracker(self) -> _PlainTracker | None:
        """Return the Function's own state, if that has the unknown's weights."""
        tracker = tracker_of(self._u)
        if isinstance(tracker, _PlainTracker) and tracker.has_weights(self._like.weights):
            return tracker
        return None


def watch_for_copies(function: fem.Function, components: Components) -> None:
    """Let ``refresh`` give a Function the factor of any solution that is copied to it."""
    _PlainTracker(function, [None] * len(components.spaces), components)


def adopt_if_shaped(
    function: fem.Function,
    like: WeightedFunction,
    exterior: np.ndarray,
    is_differentiated: Callable[[int], bool],
) -> bool:
    """Give a factor to the components that rise like a solution. Return whether any did.

    Collective. The user gets a warning if so.

    Args:
        function: A plain Function without a factor, in the space of ``like``.
        like: The solver's unknown.
        exterior: The owned values of the extension of the unknown's exterior data.
        is_differentiated: Tells whether the form differentiates a component, which then keeps its
            nodal values alone.
    """
    values = function.x.array[: len(exterior)].copy()
    factor = np.zeros_like(exterior)
    weights: list[Weight | None] = [None] * len(like.weights)
    for component, weight in enumerate(like.weights):
        if weight is None:
            continue
        rows = like.components.rows(component, weight.dofs)
        excess = values[rows] - exterior[rows]
        if _rises_like(weight, excess, exterior[rows]) and not is_differentiated(component):
            weights[component] = weight
            factor[rows] = weight.divide(excess)
    if not any(weights):
        return False

    warn(
        f"The Function {function.name!r} rises from the boundary like a solution, so from now "
        "on it is treated as one, with a boundary layer. If that is right, make it and "
        "all other old steps Solutions. A Function of V.clone() stands for itself."
    )
    tracker = _PlainTracker(function, weights, like.components)
    tracker.attach()
    tracker.set(State(values, factor, is_exact=False))
    return True


def _rises_like(weight: Weight, excess: np.ndarray, exterior: np.ndarray) -> bool:
    """Return whether the owned ``excess`` over the ``exterior`` data rises like a weight."""
    dofs = weight.dofs
    outer = dofs.on_boundary[: dofs.owned]
    beside = weight.is_beside_boundary
    if dofs.largest(excess[outer]) >= _VANISHING * dofs.largest(excess[beside]):
        return False

    # The factor of a function that starts flat vanishes on the boundary, and leaves only noise.
    sizes = weight.divide(abs(excess))

    def mean_size(rows: np.ndarray) -> float:
        total, count = dofs.comm.allreduce(np.array([sizes[rows].sum(), rows.sum()]))
        return total / count

    if mean_size(outer) < mean_size(beside) / 3:
        return False

    # A smooth function extrapolates to zero, and a weighted one to what its weight does.
    extrapolate = weight.extrapolation.apply
    found = extrapolate(excess)
    expected = extrapolate(weight.nodal) * weight.divide(excess)[outer]
    # The error with which the data themselves extrapolate says nothing of a weight.
    noise = extrapolate(exterior) - exterior[outer]
    squares = np.array([np.vdot(x, x).real for x in (found, expected, noise)])
    found_square, expected_square, noise_square = dofs.comm.allreduce(squares)
    return bool(found_square > expected_square / 9 + 9 * noise_square)
