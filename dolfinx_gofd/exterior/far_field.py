"""The effect of exterior data beyond the operator's grid.

The padding is a ring of further grid points, out to the truncation radius, and is convolved by
FFT. The far field lies beyond it. There the stencil equals the continuous kernel, and the effect is
smooth. So it is integrated at a few Chebyshev points of the grid's box, and interpolated.

If the kernel reaches the far field, the data's mean there is subtracted first, which the operator
annihilates. That constant is called the offset. Lengths are in grid spacings.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special
from scipy.spatial.distance import cdist

from dolfinx_gofd._util.mpi import plan_exchange
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import evaluate
from dolfinx_gofd.exterior.data import sampling
from dolfinx_gofd.grid.fft import Toeplitz
from dolfinx_gofd.grid.grid import from_indices, padded_grid, slab_planes, split_evenly
from dolfinx_gofd.grid.memory import find_shortage, grid_bytes
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.schemes.overlay import OverlayScheme

# A tempered kernel's range ends where it has fallen by the exponential of this.
RANGE_EXPONENT = 14
# The padding has room for the widest splines.
LEAST_MARGIN = 8
# The far field's rule ends where a tempered kernel has fallen by the exponential of this.
_LAST_EXPONENT = 300
# The data's growth is measured over this last factor in the distance.
_LAST_STRETCH = 7
# By dimension: Chebyshev points along an axis, and nodes along a ray and across a face.
_TARGETS = {1: 12, 2: 8, 3: 5}
_RAY_NODES = {1: 2000, 2: 160, 3: 40}
_FACE_NODES = {1: 1, 2: 128, 3: 20}


class DistantEffect(NamedTuple):
    """What the padding and the far field contribute.

    Attributes:
        offset: The constant that was subtracted from the data.
        on_grid: The Toeplitz product with the remainder, on this rank's slab of the grid.
        error: An estimate of the relative error in u that the far field's rule causes.
    """

    offset: complex
    on_grid: np.ndarray
    error: float


class Surroundings:
    """The padding and the far field around a scheme's grid. Every method is collective.

    Args:
        scheme: The scheme.
        margin: How many points the padding adds on each side of the grid.
        inside: Whether each point of this rank's slab of the grid lies in the domain.

    Attributes:
        padded_grid: The grid with its padding.
        is_padding: Whether each point of this rank's slab of that grid belongs to the padding.
    """

    def __init__(self, scheme: OverlayScheme, margin: int, inside: np.ndarray) -> None:
        self.margin = margin
        self._inside = inside
        self._comm = comm = scheme.comm
        self._largest = scheme.dofs.largest
        self._grid = grid = scheme.grid
        self._kernel = scheme.kernel.in_units(grid.spacing)
        self.padded_grid = padded_grid(grid, margin)
        padded_shape = self.padded_grid.shape

        count = math.prod(map(float, padded_shape))
        needed = grid_bytes(count, len(padded_shape), comm.size, scheme.distributed)
        shortage = find_shortage(comm, needed)
        if shortage is not None:
            raise ValueError(
                f"Sampling the exterior data to a reach of {margin * grid.spacing:.3g} takes "
                f"{count:.3g} points and {shortage}. Set a smaller exterior_reach."
            )
        self._toeplitz = Toeplitz(
            scheme.grid_symbol, padded_shape, comm, scheme.distributed, scheme.threads
        )

        # The two grids are cut into different slabs, so the planes of the inner one change ranks.
        planes = np.array(slab_planes(padded_shape, comm), int) - margin
        is_inner_plane = (planes >= 0) & (planes < grid.shape[0])
        is_padding = np.ones((len(planes), *padded_shape[1:]), bool)
        within_plane = [slice(margin, -margin) for _ in grid.shape[1:]]
        is_padding[:, *within_plane] = False
        is_padding[~is_inner_plane] = True
        self.is_padding = is_padding.ravel()
        first_planes = split_evenly(grid.shape[0], comm.size)
        ranks = np.searchsorted(first_planes, planes[is_inner_plane], side="right") - 1
        self._send_planes = plan_exchange(comm, ranks)

        own_nodes = slice(comm.rank, None, comm.size)
        self._rule = FarFieldRule(self._kernel, grid.shape, margin, 0, own_nodes)
        self._check_rule = FarFieldRule(self._kernel, grid.shape, margin, 1, own_nodes)

    def sample_far_field(self, g: Callable, far_value: complex | None) -> list[np.ndarray]:
        """Return the data at this rank's nodes of the far field's rule, and of a second rule.

        If the user has given a ``far_value``, the first rule takes that in place of ``g``.
        """
        centre = (np.array(self._grid.shape) - 1) / 2
        x = from_indices(self._grid, (self._rule.nodes + centre).T)
        check_x = from_indices(self._grid, (self._check_rule.nodes + centre).T)

        def where_defined(points: np.ndarray) -> np.ndarray:
            values = g(points)
            return np.where(np.isfinite(values), values, np.asarray(far_value))

        with sampling(self._comm):
            if far_value is None:
                return [evaluate("exterior", g, x), evaluate("exterior", g, check_x)]
            # The second rule only checks the far value, so g need not be defined there.
            return [np.full(x.shape[1], far_value), evaluate("exterior", where_defined, check_x)]

    def compute_effect(
        self, padding: np.ndarray, far: np.ndarray, check: np.ndarray, on_boundary: np.ndarray
    ) -> DistantEffect:
        """Return the effect of the data on the operator's grid.

        Args:
            padding: The data at this rank's points of the padding.
            far: The first result of ``sample_far_field``.
            check: Its second result.
            on_boundary: The data at the owned boundary dofs, against which errors are measured.
        """
        if self._diverges(far, padding):
            raise ValueError(
                "exterior grows like |x|^(2s) or faster, or as fast as a tempering decays, so the "
                "operator's integral diverges. Cut the data off, or set exterior_reach and "
                "exterior_far_value."
            )
        # A rule's last nodes stand for all that lies beyond, where data may go on growing.
        growth = self._growth_factor(far)
        far = np.where(self._rule.is_last, growth, 1) * far
        check = np.where(self._check_rule.is_last, growth, 1) * check
        kernel_range = self._kernel.distance_at(RANGE_EXPONENT)
        offset = self._find_offset(far, on_boundary) if self.margin < kernel_range else 0.0

        far_effect = self._integrate(self._rule, far - offset)
        check_effect = self._integrate(self._check_rule, check - offset)
        on_grid = far_effect + self._convolve_padding(padding - offset)

        gain = self._peak_for_unit_source()
        error = self._largest(gain * growth * (far_effect - check_effect)[self._inside])
        size_inside = self._largest(gain * on_grid[self._inside])
        size_on_boundary = self._largest(on_boundary - offset)
        exceeds_range = self.margin > kernel_range + LEAST_MARGIN
        if exceeds_range and self._largest(padding) > 1e6 * size_on_boundary:
            warn(
                "Beyond the kernel's range, exterior is so much larger than on the boundary that "
                "its errors may swamp the solution. Set a smaller exterior_reach."
            )
        size = max(size_inside, size_on_boundary, 1e-9 * abs(offset), 1e-300)
        return DistantEffect(offset, on_grid, error / size)

    def _integrate(self, rule: "FarFieldRule", values: np.ndarray) -> np.ndarray:
        """Return the effect on this rank's slab of data with ``values`` at a rule's nodes."""
        at_targets = self._comm.allreduce(rule.integrate(values))
        return rule.interpolate(at_targets, slab_planes(self._grid.shape, self._comm))

    def _convolve_padding(self, values: np.ndarray) -> np.ndarray:
        """Return the effect on this rank's slab of data with ``values`` on the padding."""
        padded = np.zeros(len(self.is_padding), values.dtype)
        padded[self.is_padding] = values
        self._toeplitz.apply(padded, padded)
        planes = padded[~self.is_padding].reshape(-1, *self._grid.shape[1:])
        return self._send_planes(planes).ravel()

    def _peak_for_unit_source(self) -> float:
        """Return about the most by which a unit source raises u: its peak on a ball around it."""
        dim = len(self._grid.shape)
        s = self._kernel.s
        peak = (max(self._grid.shape) / 4) ** (2 * s) * math.gamma(dim / 2)
        return peak / (math.gamma(dim / 2 + s) * math.gamma(1 + s))

    def _find_offset(self, far: np.ndarray, on_boundary: np.ndarray) -> complex:
        """Return the data's mean in the far field, or zero if that would swamp the solution."""
        add_up = self._comm.allreduce
        weights = self._rule.far_weights
        weights = weights / (add_up(weights.sum()) or 1)
        mean = add_up(weights @ far)
        spread = add_up(weights @ abs(far - mean))
        is_large = abs(mean) > 2 * self._largest(on_boundary)
        varies = 10 * spread > abs(mean)
        return 0.0 if is_large and varies else mean

    def _growth_factor(self, far: np.ndarray) -> float:
        """Return the factor by which data that grow like a power add to the last nodes' share."""
        if not self._kernel.has_heavy_tail:
            return 1.0
        stretches = self._rule.stretches
        furthest = self._largest(stretches)
        is_nearer = stretches * _LAST_STRETCH < furthest
        nearer_size = self._largest(far[is_nearer])
        if not nearer_size:
            return 1.0
        distance_ratio = furthest / self._largest(stretches[is_nearer])
        power = math.log(self._largest(far) / nearer_size, distance_ratio)
        limit = 2 * self._kernel.s
        return limit / max(limit - power, limit / 100)

    def _diverges(self, far: np.ndarray, padding: np.ndarray) -> bool:
        """Return whether the data grow so fast that the operator's integral does not exist."""
        rule = self._rule
        if not self._kernel.has_heavy_tail:
            terms = rule.far_weights * far
            exponents = self._kernel.tempering * np.linalg.norm(rule.nodes, axis=1)
            is_outer = exponents > _LAST_EXPONENT / 2
            outer_term = self._largest(terms[is_outer])
            inner_term = self._largest(terms[~is_outer])
            return inner_term > 0 and outer_term > inner_term

        # From the root of the furthest stretch to that stretch, |x|^2s grows by furthest^s.
        furthest = self._largest(rule.stretches)
        padding_size = self._largest(padding)
        nearer_size = max(self._largest(far[rule.stretches**2 < furthest]), padding_size)
        overall_size = max(self._largest(far), padding_size)
        critical_growth = max(0.9 * furthest**self._kernel.s, 2)
        return nearer_size > 0 and overall_size > critical_growth * nearer_size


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
        self._shape = shape
        self._density = partial(kernel.density, dim)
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
            < kernel.distance_at(_LAST_EXPONENT)
        )[share]
        self.nodes = nodes[kept]
        self.stretches = np.repeat(t, len(faces) * len(face))[kept]
        self.is_last = self.stretches == t[-1]
        self._weights = np.outer(along, np.tile(areas, 2 * dim)).ravel()[kept]
        self.far_weights = self._weights * self._density(np.linalg.norm(self.nodes, axis=1))

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's share of the effect at the Chebyshev points, for data at ``nodes``."""
        axes = [chebyshev.chebpts1(self._count) * (n - 1) / 2 for n in self._shape]
        used = np.flatnonzero(values)
        nodes = self.nodes[used]
        terms = self._weights[used] * values[used]
        effect = [
            -self._density(cdist([target], nodes)[0]) @ terms for target in itertools.product(*axes)
        ]
        return np.reshape(effect, (self._count,) * len(axes))

    def interpolate(self, effect: np.ndarray, planes: range) -> np.ndarray:
        """Return the effect on some planes of the inner box, from that at the Chebyshev points."""
        degree = self._count - 1
        inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(self._count), degree))
        for axis, n in enumerate(self._shape):
            x = np.linspace(-1, 1, n)[
                slice(planes.start, planes.stop) if axis == 0 else slice(None)
            ]
            effect = np.tensordot(effect, chebyshev.chebvander(x, degree) @ inverse, (0, 1))
        return effect.ravel()
