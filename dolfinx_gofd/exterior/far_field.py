"""The operator applied to exterior data, in three zones.

The zones are the operator's own grid, which each scheme treats in its own way; a ring of further
grid points out to the reach; and the tail. If the kernel's range includes the tail, the
data's far value is subtracted first, since the operator annihilates constants.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special
from scipy.spatial.distance import cdist

from dolfinx_gofd._util.mpi import errors_shared, plan_exchange
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import evaluate, sample
from dolfinx_gofd.grid.fft import Toeplitz
from dolfinx_gofd.grid.grid import from_indices, padded_grid, slab_planes, slab_points, split_evenly
from dolfinx_gofd.grid.memory import find_shortage, grid_bytes
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme

# A tempered kernel's range ends where it has lost the exponential of this.
RANGE_EXPONENT = 14
# The ring has room for the widest splines.
LEAST_MARGIN = 8
# The data's growth is measured over this last factor in the distance.
_LAST_STRETCH = 7

# By dimension: Chebyshev points along an axis, and nodes along a ray and across a face.
_TARGETS = {1: 12, 2: 8, 3: 5}
_RAY_NODES = {1: 2000, 2: 160, 3: 40}
_FACE_NODES = {1: 1, 2: 128, 3: 20}
# The rule ends where the tempering is the exponential of minus this.
LAST_EXPONENT = 300


@contextmanager
def sampling(comm: MPI.Comm) -> Iterator[None]:
    """A block that calls the user's exterior data. Collective."""
    # Formulas often overflow harmlessly far out, as in 1 / (1 + exp(x)).
    with errors_shared(comm), np.errstate(over="ignore", under="ignore"):
        yield


class PaddedSampler(ABC):
    """The zones for one reach, of ``margin`` grid points. Every method is collective.

    Args:
        scheme: The operator.
        margin: How many points the ring adds on each side of the grid.
        inside: Whether each point of this rank's slab of the grid lies in the domain.
    """

    def __init__(self, scheme: OverlayScheme, margin: int, inside: np.ndarray) -> None:
        self.margin, self._inside = margin, inside
        self._comm, self._kernel, self._inner = comm, kernel, inner = (
            scheme.comm,
            scheme.kernel.in_units(scheme.grid.spacing),
            scheme.grid,
        )
        self._grid = grid = padded_grid(inner, margin)
        count = math.prod(map(float, grid.shape))
        needed = grid_bytes(count, len(grid.shape), comm.size, scheme.distributed)
        shortage = find_shortage(comm, needed)
        if shortage is not None:
            raise ValueError(
                f"Sampling the exterior data to a reach of {margin * grid.spacing:.3g} takes "
                f"{count:.3g} points and {shortage}. "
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
        self._rules = [
            FarFieldRule(kernel, inner.shape, margin, variant, share) for variant in (0, 1)
        ]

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

    def extend(self, samples: list[np.ndarray]) -> tuple[Extension, float]:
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
    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Extension:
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


class FarFieldRule:
    """A quadrature over all space outside a box, along rays through its faces.

    Args:
        kernel: The kernel.
        shape: The inner box's shape.
        margin: How many points the outer box adds on each side.
        variant: 0 or 1. The two share no node, so their difference estimates the error.
        share: The part of the nodes that this rank takes.

    Attributes:
        nodes: Where the data are needed, shape ``(n, d)``.
        stretches: How many times further out than the box each node lies.
        is_last: Whether each node stands for all that lies beyond it.
        far_weights: The nodes' weights in the effect on the centre, up to sign.
    """

    def __init__(
        self, kernel: Kernel, shape: tuple[int, ...], margin: int, variant: int, share: slice
    ) -> None:
        dim = len(shape)
        self._shape, self._density = shape, partial(kernel.density, dim)
        self._count = _TARGETS[dim] + variant
        half = np.array(shape) / 2 + margin

        # Rays are graded in log t; the last node stands for everything beyond it.
        length = 14.0 - 2 * variant
        xi, weights = special.roots_sh_legendre(_RAY_NODES[dim] + 3 * variant)
        t = np.exp(length * np.append(xi**2, 1))
        along = np.append(2 * length * xi * weights, 1 / (2 * kernel.s)) * t**dim

        across, weights = special.roots_legendre(_FACE_NODES[dim] + 2 * variant)
        face = np.array(list(itertools.product(across, repeat=dim - 1)))
        areas = reduce(np.multiply.outer, [weights] * (dim - 1), half.prod()).ravel()
        faces = [np.insert(face, axis, side, axis=1) for axis in range(dim) for side in (-1, 1)]
        nodes = np.multiply.outer(t, half * np.vstack(faces)).reshape(-1, dim)
        # Data may grow as fast as the kernel decays, and overflow where they no longer matter.
        kept = np.flatnonzero(
            np.linalg.norm(np.maximum(abs(nodes) - half + margin, 0), axis=1)
            < kernel.distance_at(LAST_EXPONENT)
        )[share]
        self.nodes, self.stretches = nodes[kept], np.repeat(t, len(faces) * len(face))[kept]
        self.is_last = self.stretches == t[-1]
        self._weights = np.outer(along, np.tile(areas, 2 * dim)).ravel()[kept]
        self.far_weights = self._weights * self._density(np.linalg.norm(self.nodes, axis=1))

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the effect at the Chebyshev points, for data at ``nodes``."""
        axes = [chebyshev.chebpts1(self._count) * (n - 1) / 2 for n in self._shape]
        used = np.flatnonzero(values)
        nodes, terms = self.nodes[used], self._weights[used] * values[used]
        effect = [
            -self._density(cdist([target], nodes)[0]) @ terms for target in itertools.product(*axes)
        ]
        return np.reshape(effect, (self._count,) * len(axes))

    def interpolate(self, effect: np.ndarray, planes: range) -> np.ndarray:
        """The effect at the points of a slab of the inner box, flat."""
        degree = self._count - 1
        inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(self._count), degree))
        for axis, n in enumerate(self._shape):
            x = np.linspace(-1, 1, n)[
                slice(planes.start, planes.stop) if axis == 0 else slice(None)
            ]
            effect = np.tensordot(effect, chebyshev.chebvander(x, degree) @ inverse, (0, 1))
        return effect.ravel()
