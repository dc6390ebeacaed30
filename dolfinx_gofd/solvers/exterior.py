"""Data u = g on the complement of the domain, moved to the right-hand side.

A constant is subtracted first, since the operator annihilates it. The rest is taken in three
zones: the operator's own grid, a ring of further grid points out to the reach, and the tail.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd import checks
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.lattice.convolution import Convolution
from dolfinx_gofd.lattice.grid import from_indices, padded_grid, slab_offsets
from dolfinx_gofd.lattice.tail import TailRule
from dolfinx_gofd.machine import memory_per_rank
from dolfinx_gofd.overlay.boundary import points_just_outside
from dolfinx_gofd.overlay.spacing import grid_bytes
from dolfinx_gofd.parallel import errors_shared, plan_exchange
from dolfinx_gofd.solvers.load import sample
from dolfinx_gofd.timing import timer

type ExteriorValue = complex | fem.Constant | Callable

# The tail matters if its error may change u by this share of what the data do.
_TOLERANCE = 1e-3
# The default reach grows to these numbers of points: always, and if the tail matters.
_CHEAP_POINTS, _MOST_POINTS = 2**19, 2**24


class Lift(NamedTuple):
    """The data at the boundary vertices, zero inside, and the operator applied to all of it."""

    values: np.ndarray
    action: np.ndarray


class Exterior:
    """Exterior data, which may change between calls of ``lift``. Collective.

    Args:
        parts: The operator.
        g: The data, or None for zero.
        reach: How far beyond the domain's bounding box the grid samples g; None to choose.
        far_value: The value of g beyond the reach; None to integrate g itself there.
    """

    def __init__(
        self,
        parts: Discretisation,
        g: ExteriorValue | None,
        reach: float | None = None,
        far_value: complex | fem.Constant | None = None,
    ) -> None:
        self._parts, self._g = parts, 0.0 if g is None else g
        self._reach, self._far_value = reach, far_value
        self._unit: np.ndarray | None = None
        self._ring: _Ring | None = None
        self._last: tuple[list[np.ndarray], Lift] | None = None
        self._warned = False
        if reach is not None:
            checks.require_positive("exterior_reach", reach)
        if far_value is not None:
            checks.scalar_value(parts.comm, "exterior_far_value", far_value)
        if checks.is_scalar(self._g):
            zero = not checks.scalar_value(parts.comm, "exterior", self._g)
            if zero and not isinstance(g, ufl.core.expr.Expr):
                return
        elif not checks.is_callback(g):
            raise TypeError(
                "exterior must be a number, a Constant or a callable on points of shape (3, n), "
                f"not {type(g).__name__}: it is needed outside the mesh."
            )
        if parts.weight:
            raise ValueError(
                'scheme="corrected" needs u = 0 outside the domain. Use scheme="linear" with '
                "exterior data."
            )

    def lift(self) -> Lift:
        """The current data's contribution."""
        parts = self._parts
        if not checks.is_scalar(self._g):
            with timer("exterior data"):
                return self._lift_function()
        value = checks.scalar_value(parts.comm, "exterior", self._g)
        if not parts.comm.allreduce(value != 0, MPI.LOR):
            return Lift(*np.zeros((2, len(parts.fixed))))
        if self._unit is None:
            self._unit = parts.product(parts.fixed - 1.0)
        return Lift(value * parts.fixed, value * self._unit)

    def _lift_function(self) -> Lift:
        assert callable(self._g)
        parts, comm = self._parts, self._parts.comm
        ring = self._ring = self._ring or _Ring(parts, self._first_margin())
        samples = ring.sample(self._g, self._far_value)
        if self._last and comm.allreduce(
            all(map(np.array_equal, samples, self._last[0])), MPI.LAND
        ):
            return self._last[1]

        lift, uncertainty = ring.lift(*samples)
        if uncertainty > _TOLERANCE:
            if self._reach is None and self._affords(2 * ring.margin, _MOST_POINTS):
                self._ring, self._last = _Ring(parts, 2 * ring.margin), None
                return self._lift_function()
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"The exterior data's tail, beyond {ring.margin * parts.grid.spacing:.3g} from "
                    f"the domain, matters: it may change the solution by {uncertainty:.1%}. "
                    "Increase exterior_reach, or set exterior_far_value to the data's limit.",
                    stacklevel=4,
                )
        self._last = samples, lift
        return lift

    def _first_margin(self) -> int:
        grid = self._parts.grid
        if self._reach is not None:
            return math.ceil(self._reach / grid.spacing)
        margin = max(max(grid.shape) // 2, 8)
        while margin < 2 * max(grid.shape) and self._affords(2 * margin, _CHEAP_POINTS):
            margin *= 2
        return margin

    def _affords(self, margin: int, points: int) -> bool:
        shape = self._parts.grid.shape
        return margin <= 64 * max(shape) and math.prod(n + 2 * margin for n in shape) <= points


class _Ring:
    """The three zones for one reach, of ``margin`` grid points."""

    def __init__(self, parts: Discretisation, margin: int) -> None:
        self._parts, self.margin = parts, margin
        comm, inner, s = parts.comm, parts.grid, parts.s
        self._grid = grid = padded_grid(inner, margin)
        count = math.prod(map(float, grid.shape))
        needed = grid_bytes(count, len(grid.shape), comm.size, parts.distributed)
        if needed > memory_per_rank(comm):
            raise ValueError(
                f"Sampling the exterior data to a reach of {margin * grid.spacing:.3g} takes "
                f"{count:.3g} points and {needed / 1e9:.3g} GB a rank, more than is available. "
                "Set a smaller exterior_reach."
            )
        self._convolution = Convolution(s, grid.shape, comm, parts.distributed, parts.threads)

        offsets = slab_offsets(grid.shape, comm.size)[comm.rank :][:2]
        planes = np.arange(*offsets // math.prod(grid.shape[1:])) - margin
        in_core = (planes >= 0) & (planes < inner.shape[0])
        core = np.zeros((len(planes), *grid.shape[1:]), bool)
        core[(slice(None),) + (slice(margin, -margin),) * len(inner.shape[1:])] = True
        core[~in_core] = False
        self._core = core.ravel()
        self._ring_points = offsets[0] + np.flatnonzero(~self._core)

        plane_size = math.prod(inner.shape[1:])
        inner_planes = slab_offsets(inner.shape, comm.size) // plane_size
        ranks = np.searchsorted(inner_planes, planes[in_core], side="right") - 1
        self._send_planes = plan_exchange(comm, ranks)
        self._planes = slice(*inner_planes[comm.rank :][:2])
        self._outside = parts.transfer.to_grid(np.ones(len(parts.fixed))).real < 0.5
        self._rim = points_just_outside(parts.simplices).T
        share = slice(comm.rank, None, comm.size)
        self._rules = [TailRule(s, inner.shape, margin, variant, share) for variant in (0, 1)]

    def sample(self, g: Callable, far_value: complex | fem.Constant | None) -> list[np.ndarray]:
        """The data on the boundary, in the two grid zones, and at the nodes of both tail rules."""
        parts, name = self._parts, "exterior"
        far = None if far_value is None else checks.scalar_value(parts.comm, name, far_value)
        middle = (np.array(parts.grid.shape) - 1) / 2
        # Formulas often overflow harmlessly that far out, as in 1 / (1 + exp(x)).
        with errors_shared(parts.comm), np.errstate(over="ignore", under="ignore"):
            outside = parts.first_point + np.flatnonzero(self._outside)
            samples = [
                checks.evaluate(name, g, self._rim),
                sample(name, g, parts.grid.coordinates, outside),
                sample(name, g, self._grid.coordinates, self._ring_points),
            ]
            first, second = (from_indices(parts.grid, (r.nodes + middle).T) for r in self._rules)
            if far is None:
                return samples + [checks.evaluate(name, g, x) for x in (first, second)]
            # The second rule only checks the far value, so g need not be defined there.
            defined = checks.evaluate(
                name, lambda x: np.where(np.isfinite(y := g(x)), y, far), second
            )
            return [*samples, np.full(first.shape[1], far), defined]

    def lift(
        self, boundary: np.ndarray, outside: np.ndarray, ring: np.ndarray, *tails: np.ndarray
    ) -> tuple[Lift, float]:
        """The data's contribution, and the relative error in u that the tail may cause."""
        parts, comm, shape = self._parts, self._parts.comm, self._parts.grid.shape
        self._refuse_divergence(tails[0], ring)
        weights = self._rules[0].far_weights
        base = comm.allreduce(weights @ tails[0]) / comm.allreduce(weights.sum())
        tail, other = (
            rule.interpolate(comm.allreduce(rule.integrate(values - base)), self._planes)
            for rule, values in zip(self._rules, tails, strict=True)
        )
        padded = np.zeros(len(self._core), ring.dtype)
        padded[~self._core] = ring - base
        self._convolution.apply(padded, padded)
        distant = tail + self._send_planes(padded[self._core].reshape(-1, *shape[1:])).ravel()

        values, near = np.zeros(len(parts.fixed), ring.dtype), np.zeros_like(distant)
        values[parts.fixed], near[self._outside] = boundary, outside - base
        action = parts.product(values - base, near) + parts.scale * parts.transfer.from_grid(
            distant
        )

        # A unit source raises u by at most this, the peak on a ball around the domain.
        dim, s = len(shape), parts.s
        gain = (max(shape) / 4) ** (2 * s) * math.gamma(dim / 2)
        gain /= math.gamma(dim / 2 + s) * math.gamma(1 + s)
        inside = ~self._outside
        error, *sizes = (
            comm.allreduce(np.abs(x).max(initial=0), MPI.MAX)
            for x in (gain * (tail - other)[inside], gain * distant[inside], boundary - base)
        )
        return Lift(values, action), error / max(*sizes, 1e-9 * abs(base), 1e-300)

    def _refuse_divergence(self, tail: np.ndarray, ring: np.ndarray) -> None:
        stretches, comm = self._rules[0].stretches, self._parts.comm
        furthest = comm.allreduce(stretches.max(initial=0), MPI.MAX)
        within, overall = (
            comm.allreduce(max(np.abs(x).max(initial=0) for x in (values, ring)), MPI.MAX)
            for values in (tail[stretches**2 < furthest], tail)
        )
        if 0 < 0.9 * within * furthest**self._parts.s < overall > 2 * within:
            raise ValueError(
                "exterior grows like |x|^(2s) or faster, so the fractional Laplacian's integral "
                "diverges. Cut the data off, or set exterior_reach and exterior_far_value."
            )
