"""The kernels of the operator. Schemes get all that depends on the order from these."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from dolfinx_gofd.kernels import stencil
from dolfinx_gofd.kernels.boundary_correction import dirichlet_layer, regional_layer
from dolfinx_gofd.kernels.ewald import TIME_STEP, EwaldParameters, Splitting, create_splitting
from dolfinx_gofd.kernels.horizon import Truncated, integrate_tail


@dataclass(frozen=True)
class Kernel:
    """``strength`` · C(d, s) exp(-λ r) / r^(d+2s) for r < ε. By default the symbol is |ξ|^2s.

    Attributes:
        s: The order.
        tempering: λ.
        horizon: ε.
        regional: Whether both points of a jump must lie in the domain.
        strength: A factor.
    """

    s: float
    tempering: float = 0.0
    horizon: float = math.inf
    regional: bool = False
    strength: float = 1.0

    @property
    def has_heavy_tail(self) -> bool:
        """Whether it decays like a power."""
        return not self.tempering and math.isinf(self.horizon)

    def distance_at(self, exponent: float) -> float:
        """Where the horizon lies, or the tempering has reached exp(-``exponent``) before that."""
        return min(self.horizon, exponent / self.tempering if self.tempering else math.inf)

    def in_units(self, length: float) -> "Kernel":
        """The kernel of unit strength for lengths in multiples of ``length``."""
        return replace(
            self, tempering=self.tempering * length, horizon=self.horizon / length, strength=1.0
        )

    def density(self, dim: int, r: np.ndarray) -> np.ndarray:
        """The kernel at distances ``r``."""
        power = self.strength * kernel_constant(dim, self.s) * r ** (-dim - 2 * self.s)
        return (
            power
            if self.has_heavy_tail
            else power * np.exp(-self.tempering * r) * (r < self.horizon)
        )

    def lattice_stencil(self, shape: Sequence[int]) -> np.ndarray:
        """The entries of the paper's A_FD at non-negative offsets below ``shape``."""
        return stencil.compute_stencil(self.s, shape)

    def lattice_symbol(self, shape: Sequence[int], first: slice) -> np.ndarray:
        """The cosine transform of those entries, at the frequencies ``first`` of the first axis."""
        return stencil.compute_symbol(self.s, shape, first)

    def split(self, dim: int, size: float, parameters: EwaldParameters) -> Splitting:
        """The far and near parts for unit spacing, on a grid of up to ``size`` points a side."""
        count = math.ceil((2 * math.log(size) + 30 / (0.5 + self.s)) / TIME_STEP)
        tempered = partial(_tempered_share, dim, self.s, self.tempering) if self.tempering else None
        whole = create_splitting(self.s, count, parameters, tempered)
        if math.isinf(self.horizon):
            return whole

        def within_horizon(times: np.ndarray) -> np.ndarray:
            share = special.gammainc(dim / 2 + 1, self.horizon**2 / (4 * times))
            return share * tempered(times) if tempered else share

        # That mixture has the truncated kernel's second moment and about its symbol, which is all
        # that a preconditioner needs.
        similar = create_splitting(self.s, count, parameters, within_horizon)
        density = partial(replace(self, horizon=math.inf).density, dim)
        mass = integrate_tail(density, dim, self.horizon)
        return Truncated(
            whole.near, whole.far, parameters, similar.far, density, self.horizon, mass
        )

    def layer(self, splitting: Splitting, depths: np.ndarray) -> np.ndarray:
        """The near part's coefficients (A_t, A_n, B, C), at depths in spacings."""
        if self.regional:
            return regional_layer(splitting, depths)
        result = dirichlet_layer(self.s, splitting, depths)
        result[3] += splitting.layer_reaction(self.s, depths)
        return result

    @property
    def profile(self) -> float:
        """The power of the distance to the boundary for which the layer is exact."""
        return 0.0 if self.regional else self.s


def kernel_constant(dim: int, s: float) -> float:
    """C(d, s) of the singular integral. Far from the origin, T_p ≈ -C |p|^(-d-2s)."""
    return s * 4**s * math.gamma(dim / 2 + s) / (math.pi ** (dim / 2) * math.gamma(1 - s))


def _tempered_share(dim: int, s: float, tempering: float, times: np.ndarray) -> np.ndarray:
    """The factor that tempering gives to the heat kernel of each time."""
    a, x = (dim - 1) / 2 + s, np.clip(tempering**2 * times, 1e-300, 700)
    return np.exp(-x) * special.hyperu(a, 0.5, x) * math.gamma(a + 0.5) / math.sqrt(math.pi)
