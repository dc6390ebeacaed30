"""The effect, on a box of grid points, of data that lie beyond a larger box around it.

That far away the stencil equals the continuous kernel, and the effect is smooth. So it is
integrated at a few Chebyshev points and interpolated. Lengths are in grid spacings, measured
from the boxes' common centre.
"""

import itertools
from functools import partial, reduce

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special
from scipy.spatial.distance import cdist

from dolfinx_gofd.lattice.kernels import Kernel

# By dimension: Chebyshev points along an axis, and nodes along a ray and across a face.
_TARGETS = {1: 12, 2: 8, 3: 5}
_RAY_NODES = {1: 2000, 2: 160, 3: 40}
_FACE_NODES = {1: 1, 2: 128, 3: 20}
# The rule ends where the tempering is the exponential of minus this.
LAST_EXPONENT = 300


class TailRule:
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
