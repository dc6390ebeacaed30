"""The operator applied to exterior data, in three zones.

The zones are the operator's own grid, which each scheme treats in its own way; a ring of further
grid points out to the reach; and the tail. If the kernel's range includes the tail, the
data's far value is subtracted first, since the operator annihilates constants.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.lattice.grid import (
    from_indices,
    padded_grid,
    slab_planes,
    slab_points,
    split_evenly,
)
from dolfinx_gofd.lattice.tail import LAST_EXPONENT, TailRule
from dolfinx_gofd.lattice.toeplitz import Toeplitz
from dolfinx_gofd.schemes.budget import grid_bytes
from dolfinx_gofd.support.machine import memory_per_rank
from dolfinx_gofd.support.parallel import errors_shared, plan_exchange, warn
from dolfinx_gofd.support.values import evaluate, sample

if TYPE_CHECKING:
    from dolfinx_gofd.schemes.overlay import OverlayScheme

# A tempered kernel's range ends where it has lost the exponential of this.
RANGE_EXPONENT = 14
# The ring has room for the widest splines.
LEAST_MARGIN = 8
# The data's growth is measured over this last factor in the distance.
_LAST_STRETCH = 7


class Lift(NamedTuple):
    """Exterior data, as a function on all of space that the unknowns are added to.

    Attributes:
        values: Its nodal values. Without a weight they are zero except at the fixed dofs.
        action: The operator on it, for each test function.
        on_grid: The Toeplitz product with it, if the scheme needs that.
    """

    values: np.ndarray
    action: np.ndarray
    on_grid: np.ndarray | float = 0.0


@contextmanager
def sampling(comm: MPI.Comm) -> Iterator[None]:
    """A block that calls the user's exterior data. Collective."""
    # Formulas often overflow harmlessly far out, as in 1 / (1 + exp(x)).
    with errors_shared(comm), np.errstate(over="ignore", under="ignore"):
        yield


class Sampler(Protocol):
    """What turns exterior data into a lift, for a reach of ``margin`` grid points."""

    margin: int

    def sample(self, g: Callable, far: complex | None) -> list[np.ndarray]:
        """All the values of the data that matter."""

    def lift(self, samples: list[np.ndarray]) -> tuple[Lift, float]:
        """Their contribution, and the relative error in u that the tail may cause."""


class Zones(ABC):
    """The zones for one reach, of ``margin`` grid points. Every method is collective.

    Args:
        scheme: The operator.
        margin: How many points the ring adds on each side of the grid.
        inside: Whether each point of this rank's slab of the grid lies in the domain.
    """

    def __init__(self, scheme: "OverlayScheme", margin: int, inside: np.ndarray) -> None:
        self.margin, self._inside = margin, inside
        self._comm, self._kernel, self._inner = comm, kernel, inner = (
            scheme.comm,
            scheme.kernel.in_units(scheme.grid.spacing),
            scheme.grid,
        )
        self._grid = grid = padded_grid(inner, margin)
        count = math.prod(map(float, grid.shape))
        needed = grid_bytes(count, len(grid.shape), comm.size, scheme.distributed)
        if needed > memory_per_rank(comm):
            raise ValueError(
                f"Sampling the exterior data to a reach of {margin * grid.spacing:.3g} takes "
                f"{count:.3g} points and {needed / 1e9:.3g} GB a rank, more than is available. "
                "Set a smaller exterior_reach."
            )
        self._convolution = Toeplitz(
            scheme.symbol, grid.shape, comm, scheme.distributed, scheme.threads
        )

        planes = np.array(slab_planes(grid.shape, comm), int) - margin
        in_core = (planes >= 0) & (planes < inner.shape[0])
        core = np.zeros((len(planes), *grid.shape[1:]), bool)
        core[(slice(None),) + (slice(margin, -margin),) * len(inner.shape[1:])] = True
        core[~in_core] = False
        self._core = core.ravel()

        first_planes = split_evenly(inner.shape[0], comm.size)
        ranks = np.searchsorted(first_planes, planes[in_core], side="right") - 1
        self._send_planes = plan_exchange(comm, ranks)
        share = slice(comm.rank, None, comm.size)
        self._rules = [TailRule(kernel, inner.shape, margin, variant, share) for variant in (0, 1)]

    def sample(self, g: Callable, far: complex | None) -> list[np.ndarray]:
        """The data in the ring, at the nodes of both tail rules, and near the domain."""
        name = "exterior"
        middle = (np.array(self._inner.shape) - 1) / 2
        near, ring = self._sample_near(g), self._sample_ring(g)
        with sampling(self._comm):
            first, second = (from_indices(self._inner, (r.nodes + middle).T) for r in self._rules)
            if far is None:
                return [ring, *(evaluate(name, g, x) for x in (first, second)), *near]
            # The second rule only checks the far value, so g need not be defined there.
            defined = evaluate(name, lambda x: np.where(np.isfinite(y := g(x)), y, far), second)
            return [ring, np.full(first.shape[1], far), defined, *near]

    def lift(self, samples: list[np.ndarray]) -> tuple[Lift, float]:
        """The data's contribution, and the relative error in u that the tail may cause."""
        comm, shape = self._comm, self._inner.shape
        ring, tails, near = samples[0], samples[1:3], samples[3:]
        if self._diverges(tails[0], ring):
            raise ValueError(
                "exterior grows like |x|^(2s) or faster, or as fast as a tempering decays, so the "
                "operator's integral diverges. Cut the data off, or set exterior_reach and "
                "exterior_far_value."
            )
        # A rule's last nodes stand for all that lies beyond, where data may go on growing.
        closure, planes = self._extrapolate(tails[0]), slab_planes(shape, comm)
        tails = [
            np.where(r.is_last, closure, 1) * x for r, x in zip(self._rules, tails, strict=True)
        ]
        reach = self._kernel.distance_at(RANGE_EXPONENT)
        base = self._find_base(tails[0], near[0]) if self.margin < reach else 0.0
        tail, other = (
            rule.interpolate(comm.allreduce(rule.integrate(values - base)), planes)
            for rule, values in zip(self._rules, tails, strict=True)
        )
        padded = np.zeros(len(self._core), ring.dtype)
        padded[~self._core] = ring - base
        self._convolution.apply(padded, padded)
        distant = tail + self._send_planes(padded[self._core].reshape(-1, *shape[1:])).ravel()

        # A unit source raises u by at most this, the peak on a ball around the domain.
        dim, s, inside = len(shape), self._kernel.s, self._inside
        gain = (max(shape) / 4) ** (2 * s) * math.gamma(dim / 2)
        gain /= math.gamma(dim / 2 + s) * math.gamma(1 + s)
        errors = gain * closure * (tail - other)[inside]
        error, *sizes = map(self._largest, (errors, gain * distant[inside], near[0] - base))
        if self.margin > reach + LEAST_MARGIN and self._largest(ring) > 1e6 * sizes[1]:
            warn(
                "Beyond the kernel's range, exterior is so much larger than on the boundary that "
                "its errors may swamp the solution. Set a smaller exterior_reach."
            )
        return self._act(near, base, distant), error / max(*sizes, 1e-9 * abs(base), 1e-300)

    @abstractmethod
    def _sample_near(self, g: Callable) -> list[np.ndarray]:
        """The data on the boundary, and then what else ``_act`` needs."""

    @abstractmethod
    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Lift:
        """The lift, given the Toeplitz product, on the grid, of the other zones less ``base``."""

    def _sample_ring(self, g: Callable) -> np.ndarray:
        with sampling(self._comm):
            points = slab_points(self._grid.shape, self._comm).start + np.flatnonzero(~self._core)
            return sample("exterior", g, self._grid.coordinates, points)

    def _extrapolate(self, tail: np.ndarray) -> float:
        """What the data beyond the last nodes amount to, over their values there."""
        rule, limit = self._rules[0], 2 * self._kernel.s
        furthest = self._largest(rule.stretches)
        is_within = rule.stretches * _LAST_STRETCH < furthest
        within, overall = self._largest(tail[is_within]), self._largest(tail)
        if not within or not self._kernel.has_heavy_tail:
            return 1.0
        power = math.log(overall / within, furthest / self._largest(rule.stretches[is_within]))
        return limit / max(limit - power, limit / 100)

    def _find_base(self, tail: np.ndarray, boundary: np.ndarray) -> complex:
        """The constant to subtract. Data that grow have a mean that would swamp the solution."""
        weights, total = self._rules[0].far_weights, self._comm.allreduce
        weights = weights / (total(weights.sum()) or 1)
        mean = total(weights @ tail)
        spread, size = total(weights @ abs(tail - mean)), self._largest(boundary)
        return 0.0 if 10 * spread > abs(mean) > 2 * size else mean

    def _diverges(self, tail: np.ndarray, ring: np.ndarray) -> bool:
        rule, kernel = self._rules[0], self._kernel
        if not kernel.has_heavy_tail:
            terms = abs(rule.far_weights * tail)
            is_last = kernel.tempering * np.linalg.norm(rule.nodes, axis=1) > LAST_EXPONENT / 2
            return self._largest(terms[is_last]) > self._largest(terms[~is_last]) > 0
        furthest = self._largest(rule.stretches)
        within, overall = (
            max(self._largest(values), self._largest(ring))
            for values in (tail[rule.stretches**2 < furthest], tail)
        )
        return 0 < 0.9 * within * furthest**kernel.s < overall > 2 * within

    def _largest(self, values: np.ndarray) -> float:
        return self._comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
