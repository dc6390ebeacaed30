"""The Toeplitz matrix of a radial kernel, for the means under B-splines.

With lengths in grid spacings, its symbol is Ĵ times a filter, over B̂². The filter is 1 - O(ξ¹⁶),
and keeps what the grid resolves. It smooths J into a radial function F, which is tabulated. The
division by B̂² is a short stencil along each axis.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft, special

from dolfinx_gofd.kernels.radial import RadialKernel, sphere_area

# The filter spreads J over this distance, to rounding, and vanishes from this frequency on.
FILTER_WIDTH, _BAND = 20, 5
# The table's step, and the heat time of the Gaussians that carry a quadrature onto it.
_STEP, _TIME = 1 / 8, 0.02
# Around this distance, within a width, the exact transforms give way to those along a line.
_HANDOVER, _OVERLAP = 32, 16
# The half width of the stencil for 1 / B̂².
_TERMS = 12


class RadialToeplitz:
    """The matrix for a ``spacing`` and splines of an ``order``, on a grid of some ``shape``."""

    def __init__(
        self, kernel: RadialKernel, spacing: float, order: int, shape: Sequence[int]
    ) -> None:
        from scipy import ndimage  # Slow to import.

        end = min(kernel.reach / spacing, math.hypot(*shape) + 2 * _TERMS + FILTER_WIDTH)
        r, weights = kernel.rule(4 * spacing, end * spacing)
        r, self._support = r / spacing, math.ceil(end) + FILTER_WIDTH
        near = special.erfc(5 * (r - _HANDOVER) / _OVERLAP) / 2
        knots = _STEP * np.arange((self._support + 2) / _STEP)
        table = _smooth_along_line(kernel.dim, r, (1 - near) * weights, knots)
        inner = knots < _HANDOVER + _OVERLAP + FILTER_WIDTH
        table[inner] += _smooth_by_transforms(kernel.dim, r, near * weights, knots[inner])
        self._spline, self._sharpen = ndimage.spline_filter1d(table, 5), _invert_splines(order)

    def stencil(self, shape: Sequence[int]) -> np.ndarray:
        """The entries at the non-negative offsets below ``shape``."""
        values = self._sample([np.arange(n + _TERMS) for n in shape])
        for axis, n in enumerate(shape):
            values = self._deconvolve(values, axis, n)
        return values

    def symbol(self, shape: Sequence[int], first: slice) -> np.ndarray:
        """The cosine transform of those entries, at the frequencies ``first`` of the first axis."""

        def transform(values: np.ndarray, axis: int) -> np.ndarray:
            return fft.dct(self._deconvolve(values, axis, shape[axis]), 1, shape[axis], axis)

        offsets = [np.arange(min(n, self._support) + _TERMS) for n in shape]
        if len(shape) == 1:
            return transform(self._sample(offsets), 0)[first]
        # In slices, so that no rank holds more than its own frequencies.
        slices = np.array_split(offsets[1], math.prod(map(len, offsets)) // 2**18 + 1)
        parts = (self._sample([offsets[0], x, *offsets[2:]]) for x in slices if len(x))
        values = np.concatenate([transform(x, 0)[first].copy() for x in parts], axis=1)
        return reduce(transform, range(1, len(shape)), values)

    def _sample(self, offsets: list[np.ndarray]) -> np.ndarray:
        from scipy import ndimage

        r = np.sqrt(reduce(np.add.outer, [x**2.0 for x in offsets]))
        values = ndimage.map_coordinates(
            self._spline, [r.ravel() / _STEP], order=5, mode="mirror", prefilter=False
        )
        return values.reshape(r.shape) * (r < self._support)

    def _deconvolve(self, values: np.ndarray, axis: int, count: int) -> np.ndarray:
        from scipy import ndimage

        padded = np.pad(values, [(0, _TERMS * (a == axis)) for a in range(values.ndim)])
        values = ndimage.correlate1d(padded, self._sharpen, axis, mode="mirror")
        return values.take(range(min(count, values.shape[axis])), axis)


def _filter(xi: np.ndarray) -> np.ndarray:
    return special.gammaincc(8, 2 * xi**2)


def _smooth_by_transforms(
    dim: int, r: np.ndarray, weights: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """F for the part of a kernel's quadrature near the origin, by two radial transforms."""
    wave = {1: np.cos, 2: special.j0, 3: lambda x: np.sinc(x / np.pi)}[dim]
    xi, parts = _BAND * np.array(special.roots_sh_legendre(180))
    # The many nodes that only follow the singularity act as one.
    is_central, is_near = r < 1e-7, r < _HANDOVER + _OVERLAP
    chosen = is_near & ~is_central
    transform = weights[is_central].sum() + wave(np.outer(xi, r[chosen])) @ weights[chosen]
    parts *= sphere_area(dim) * xi ** (dim - 1) / (2 * np.pi) ** dim
    return wave(np.outer(knots, xi)) @ (parts * _filter(xi) * transform)


def _smooth_along_line(
    dim: int, r: np.ndarray, weights: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """F for the part far from the origin, where r^((d-1)/2) F is smoothed as on a line.

    In 2D that is not exact, but changes only the frequencies at which the filter falls.
    """
    power, is_far = (dim - 1) / 2, r > _HANDOVER - _OVERLAP
    r, weights = r[is_far], weights[is_far] / sphere_area(dim) / r[is_far] ** power
    size, nearest = fft.next_fast_len(len(knots) + 64, real=True), np.rint(r / _STEP).astype(int)
    line = np.zeros(size)
    for offset in range(-14, 15):
        heat = np.exp(-((_STEP * (nearest + offset) - r) ** 2) / (4 * _TIME))
        line += np.bincount(nearest + offset, weights * heat, size)
    xi = np.minimum(2 * np.pi * fft.rfftfreq(size, _STEP), 2 * _BAND)
    waves = fft.rfft(line) * _filter(xi) * np.exp(_TIME * xi**2) / math.sqrt(4 * np.pi * _TIME)
    return fft.irfft(waves, size)[: len(knots)] / np.maximum(knots, 1) ** power


def _invert_splines(order: int) -> np.ndarray:
    """The stencil of 1 / B̂² = (arcsin x / x)^(2 order), as a series in x² = sin²(ξ / 2)."""
    n = np.arange(_TERMS + 1)
    series = polynomial.polypow(special.comb(2 * n, n) / 4.0**n / (2 * n + 1), 2 * order)
    stencil = series[_TERMS : _TERMS + 1]
    for coefficient in series[_TERMS - 1 :: -1]:
        stencil = np.convolve(stencil, [-0.25, 0.5, -0.25])
        stencil[len(stencil) // 2] += coefficient
    return stencil
