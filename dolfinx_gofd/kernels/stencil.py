"""The stencil T of the lattice fractional Laplacian, and its symbol, to rounding error.

With the lattice heat kernel g_p(t) = exp(-2t) I_p(2t),

    T_p = s / Γ(1 - s) ∫ (δ_p0 - Π_i g_{p_i}(t)) t^(-1-s) dt.

The trapezoidal rule in log t converges exponentially and makes T a sum of products of
one-dimensional factors. So any block of T, or of its cosine transform, is one matrix product.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, special

_STEP = 0.3
_ROUNDING = 1e-16
# Debye's polynomials u_k(τ) / τ^k, in powers of τ².
_DEBYE = (
    np.array([3, -5]) / 24,
    np.array([81, -462, 385]) / 1152,
    np.array([30375, -369603, 765765, -425425]) / 414720,
    np.array([4465125, -94121676, 349922430, -446185740, 185910725]) / 39813120,
)


def compute_stencil(s: float, shape: Sequence[int]) -> np.ndarray:
    """The entries T_p with 0 ≤ p_i < ``shape[i]``. T is even in every index."""
    weights, kernel, deficit = _heat_factors(s, len(shape), max(shape))
    return _sum_products(weights, [(kernel[:, :n], deficit[:, :n]) for n in shape])


def compute_stencil_1d(s: float, size: int) -> np.ndarray:
    """The first ``size`` entries in one dimension, from the closed form.

    T_p = (-1)^p Γ(2s + 1) / (Γ(s + p + 1) Γ(s - p + 1)) is run as a recurrence, which does
    not overflow.
    """
    p = np.arange(size - 1)
    first = math.gamma(2 * s + 1) / math.gamma(s + 1) ** 2
    return np.cumprod(np.concatenate([[first], (p - s) / (p + s + 1)]))


def compute_symbol(s: float, shape: Sequence[int], first: slice = slice(None)) -> np.ndarray:
    """Eigenvalues of the circulant that continues ``compute_stencil(s, shape)`` evenly.

    They are the type-1 cosine transform of that block.

    Args:
        s: The fractional order.
        shape: Frequencies along each axis; the circulant's periods are ``2 * (shape - 1)``.
        first: The frequencies along the first axis that are wanted. No others are computed.
    """
    if len(shape) == 1:
        return fft.dct(compute_stencil_1d(s, shape[0]), type=1)[first]
    weights, _, deficit = _heat_factors(s, len(shape), max(shape))
    spectra = {n: fft.dct(deficit[:, :n], type=1) for n in set(shape)}
    deficits = [spectra[shape[0]][:, first], *(spectra[n] for n in shape[1:])]
    return _sum_products(weights, [(1 - deficit, deficit) for deficit in deficits])


def _heat_factors(s: float, dim: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature weights, and g_p and δ_p0 - g_p with a row per time and a column per p."""
    last = 2 * math.log(size) - math.log(_ROUNDING) / (dim / 2 + s)
    t = np.exp(np.arange(math.log(_ROUNDING), last, _STEP))
    weights = _STEP * s / math.gamma(1 - s) * t**-s
    # The omitted nodes form geometric series: δ - g is linear in t below, and is δ above.
    weights[0] /= -math.expm1(-(1 - s) * _STEP)
    weights = np.append(weights, weights[-1] / math.expm1(s * _STEP))

    kernel = np.zeros((len(weights), size))
    kernel[:-1] = _heat_kernel(t, size)
    deficit = -kernel
    deficit[:, 0] += 1
    # For small t, 1 - g_0 cancels; the kernel sums to one, so add up the rest instead.
    small = np.flatnonzero(t < 0.5)
    deficit[small, 0] = 2 * _heat_kernel(t[small], 20)[:, 1:].sum(axis=1)
    return weights, kernel, deficit


def _heat_kernel(t: np.ndarray, size: int) -> np.ndarray:
    """g_p(t) for 0 ≤ p < size, with a row per time."""
    z, p = np.broadcast_arrays(2 * t[:, None], np.arange(size, dtype=float))
    radius = np.hypot(z, p)
    # Debye's expansion is exact to rounding where the radius is large. It is far cheaper than
    # ive, which also fails for arguments beyond 1e9.
    exponent = p * (p / (radius + z) - np.arcsinh(p / z))
    q = (p / radius) ** 2
    series = np.zeros_like(z)
    for coefficients in reversed(_DEBYE):
        series = (series + np.polynomial.polynomial.polyval(q, coefficients)) / radius
    # Values that would be subnormal only slow the products down.
    matters = exponent > -200
    g = np.exp(exponent, where=matters, out=np.zeros_like(z))
    g *= (1 + series) / np.sqrt(2 * np.pi * radius)
    near = matters & (radius < 1000)
    g[near] = special.ive(p[near], z[near])
    return g


def _sum_products(weights: np.ndarray, factors: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Σ_t w (Π_i (g_i + e_i) - Π_i g_i) for pairs (g_i, e_i), in a form that does not cancel.

    The sum g_i + e_i is the same for all t: δ_p0, or its transform.
    """
    (kernel, deficit), *others = factors
    if not others:
        return weights @ deficit
    units = [g[-1] + e[-1] for g, e in others]
    result = reduce(np.multiply.outer, units, weights @ deficit)
    weighted = kernel.T * weights
    if len(others) == 1:
        result += weighted @ others[0][1]
    else:
        for plane, plane_weights in zip(result, weighted, strict=True):
            plane += _sum_products(plane_weights, others)
    return result
