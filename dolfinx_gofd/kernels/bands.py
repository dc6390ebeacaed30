"""The kernel split at each spacing of a sequence, and the bands between neighbouring splits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dolfinx_gofd.kernels.ewald import (
    TIME_STEP,
    EwaldParameters,
    Gaussians,
    Splitting,
    sum_products,
)
from dolfinx_gofd.kernels.fractional import Kernel

# Each spacing is finer than the last by this many steps of the heat time, so the times coincide.
_STEPS = 4
RATIO = math.exp(_STEPS * TIME_STEP / 2)
# By dimension: a band's stencil ends at this multiple of the root of its latest time.
_WIDTHS = {1: 10, 2: 8, 3: 5}


@dataclass(frozen=True, eq=False)
class ScaledSplitting:
    """A kernel, split for a grid. Its members are in the units of the mesh.

    Attributes:
        splitting: The parts, for unit spacing.
    """

    kernel: Kernel
    dim: int
    spacing: float
    splitting: Splitting

    @property
    def unit(self) -> float:
        """The factor of the symbols of ``splitting``."""
        return self.kernel.strength * self.spacing ** (-2 * self.kernel.s)

    @property
    def scale(self) -> float:
        """The factor of their Toeplitz matrices, between means under the splines."""
        return self.unit * self.spacing**self.dim

    @property
    def diffusivity(self) -> float:
        """The near part's coefficient, far from the boundary."""
        return self.splitting.diffusivity * self.unit * self.spacing**2

    @property
    def depth(self) -> float:
        """That of its layer along the boundary."""
        return self.splitting.parameters.depth * self.spacing

    def layer(self, depths: np.ndarray) -> np.ndarray:
        """Its coefficients (A_t, A_n, B, C) near the boundary, along a new first axis."""
        result = self.kernel.layer(self.splitting, depths / self.spacing)
        for coefficient, power in zip(result, (2, 2, 1, 0), strict=True):
            coefficient *= self.unit * self.spacing**power
        return result


def split_kernel(
    kernel: Kernel, dim: int, spacing: float, size: float, parameters: EwaldParameters
) -> ScaledSplitting:
    """Split a kernel for a grid of up to ``size`` points a side."""
    return ScaledSplitting(
        kernel, dim, spacing, kernel.in_units(spacing).split(dim, size, parameters)
    )


class Band:
    """The far part of one split less that of the next coarser, on the finer grid.

    Its kernel is short, and is given a stencil that ends at ``reach`` points.
    """

    def __init__(self, fine: ScaledSplitting, coarse: ScaledSplitting, order: int) -> None:
        self._split, far = fine, fine.splitting.far
        moved = coarse.splitting.near.weights[-1] * RATIO ** (2 - 2 * fine.kernel.s)
        times, weights = far.times[: _STEPS + 1], np.append(far.weights[:_STEPS], moved)
        extra = fine.splitting.filter_between(RATIO)
        self._gaussians = Gaussians(
            np.append(times, extra.times), np.append(weights, extra.weights)
        )
        self.reach = math.ceil(_WIDTHS[fine.dim] * self._gaussians.times.max() ** 0.5)
        self._factors = np.stack([_fit(t, order, self.reach) for t in self._gaussians.times], 1)

    def evaluate_symbol(self, squares: np.ndarray) -> np.ndarray:
        """About its symbol, at the given values of ξ²."""
        return self._split.unit * self._gaussians.evaluate(squares * self._split.spacing**2)

    def stencil(self, shape: Sequence[int]) -> np.ndarray:
        """Its entries at the non-negative offsets below ``shape``."""
        factors = np.pad(self._factors, ((0, 0), (0, 0), (0, max(shape))))
        return self._combine([factors[..., :n] for n in shape])

    def spectrum(self, periods: Sequence[int]) -> np.ndarray:
        """The real Fourier transform of its entries, on a periodic box."""
        offsets = np.arange(self.reach + 1)[:, None]
        frequencies = [*map(np.fft.fftfreq, periods[:-1]), np.fft.rfftfreq(periods[-1])]
        waves = (np.cos(2 * np.pi * offsets * f) * (1 + (offsets > 0)) for f in frequencies)
        return self._combine([self._factors @ wave for wave in waves])

    def _combine(self, factors: list[np.ndarray]) -> np.ndarray:
        return sum_products(self._split.scale * self._gaussians.weights, factors)


@cache
def _fit(time: float, order: int, reach: int) -> np.ndarray:
    """Short stencils for G = exp(-t ξ²) / B̂² and for ξ² G, which are exact at low frequencies.

    The true ones have long, alternating tails. To cut those off would leave a reaction term.
    """
    xi, weights = special.roots_sh_legendre(4 * reach)
    xi, splines = np.pi * xi, np.sinc(xi / 2) ** (2 * order)
    weights = weights**0.5 * splines / (xi**4 + 0.1)
    G = np.exp(-time * xi**2) / splines

    def fit(values: np.ndarray, count: int) -> np.ndarray:
        waves = 2 * np.cos(np.outer(xi, np.arange(1, count + 1))) - 2
        entries = np.linalg.lstsq(weights[:, None] * waves, weights * (values - 1))[0]
        return np.concatenate([entries[::-1], [1 - 2 * entries.sum()], entries])

    derived = np.convolve(fit(G / np.sinc(xi / (2 * np.pi)) ** 2, reach - 1), [-1, 2, -1])
    return np.array([fit(G, reach), derived])[:, reach:]
