"""The kernels of the operator. Schemes get all that depends on the order from these."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_gofd.lattice import stencil
from dolfinx_gofd.lattice.layer import dirichlet_layer
from dolfinx_gofd.lattice.splitting import TIME_STEP, Splitting, far_weights, near_moment


@dataclass(frozen=True)
class Kernel:
    """C(d, s) / r^(d+2s), whose operator has the symbol |ξ|^2s.

    Attributes:
        s: The order.
    """

    s: float

    def density(self, dim: int, r: np.ndarray) -> np.ndarray:
        """The kernel at distances ``r``."""
        return kernel_constant(dim, self.s) * r ** (-dim - 2 * self.s)

    def response(self, squares: np.ndarray) -> np.ndarray:
        """The symbol at the given values of |ξ|²."""
        return squares**self.s

    def lattice_stencil(self, shape: Sequence[int]) -> np.ndarray:
        """The entries of the paper's A_FD at non-negative offsets below ``shape``."""
        return stencil.compute_stencil(self.s, shape)

    def lattice_symbol(self, shape: Sequence[int], first: slice) -> np.ndarray:
        """The cosine transform of those entries, at the frequencies ``first`` of the first axis."""
        return stencil.compute_symbol(self.s, shape, first)

    def split(self, size: float) -> Splitting:
        """The far and near parts for unit spacing, on a grid of up to ``size`` points a side."""
        count = (2 * math.log(size) + 30 / (0.5 + self.s)) / TIME_STEP
        times, weights = far_weights(self.s, math.ceil(count))
        return Splitting(times, weights, near_moment(self.s, 0))

    def layer(self, depths: np.ndarray) -> np.ndarray:
        """The near part's coefficients (A_t, A_n, B, C), at depths in spacings."""
        return dirichlet_layer(self.s, depths)


def kernel_constant(dim: int, s: float) -> float:
    """C(d, s) of the singular integral. Far from the origin, T_p ≈ -C |p|^(-d-2s)."""
    return s * 4**s * math.gamma(dim / 2 + s) / (math.pi ** (dim / 2) * math.gamma(1 - s))
