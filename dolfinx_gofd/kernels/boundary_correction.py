"""The near part's energy in the layer along the boundary, as functions of the depth z.

Beside a flat boundary the near part acts on z₊^s times a linear function through the sums

    N = -Σ w_j ∂² exp(t_j ∂²) z₊^s,    R = Σ w_j (1 + t_j ∂²) exp(t_j ∂²) z₊^s.

The whole operator annihilates z₊^s, so N and R'' are also minus the far sums, which are smooth.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from dolfinx_gofd.kernels.ewald import (
    TIME_STEP,
    EwaldParameters,
    Gaussians,
    Splitting,
    create_splitting,
)

_INTERVALS = 2**14
_LOG_INTERVALS, _LOG_RANGE = 2**11, 20.0


def dirichlet_layer(s: float, splitting: Splitting, depths: np.ndarray) -> np.ndarray:
    """The coefficients (A_t, A_n, B, C) along a new first axis, for positive depths."""
    z = np.minimum(depths, deepest := splitting.parameters.depth)
    result = _look_up(_dirichlet_table(s, splitting.parameters), z * (_INTERVALS / deepest))
    # On the scale of the grid, tempering only scales the near part.
    result *= splitting.diffusivity * z**-s
    decay = z / depths
    result[2] *= decay
    result[3] *= decay / depths
    return result


def regional_layer(splitting: Splitting, depths: np.ndarray) -> np.ndarray:
    """The same for the regional operator, where R is built on the step z₊⁰ and B = C = 0."""
    logs = np.log(np.clip(depths / splitting.parameters.depth, math.exp(-_LOG_RANGE), 1))
    (R,) = _look_up(_regional_table(splitting), (1 + logs / _LOG_RANGE) * _LOG_INTERVALS)
    return np.array([R, 2 * R - splitting.diffusivity, 0 * R, 0 * R])


def fit_across_layer(function: Callable, parameters: EwaldParameters) -> Chebyshev:
    """The interpolant of a function of the depth that is as smooth as the far part."""
    degree = round(3.13 * parameters.depth / parameters.first_time**0.5)
    return Chebyshev.interpolate(function, degree, (0, parameters.depth))


def diffuse_power(s: float, k: int, t: np.ndarray | float, z: np.ndarray) -> np.ndarray:
    """∂^k exp(t ∂²) z₊^s."""
    b, y = s - k, z / np.sqrt(4 * t)
    even = special.hyp1f1(-b / 2, 0.5, -(y**2)) * special.rgamma(1 + b / 2)
    odd = 2 * y * special.hyp1f1((1 - b) / 2, 1.5, -(y**2)) * special.rgamma((1 + b) / 2)
    return (even + odd) * t ** (b / 2) * math.gamma(s + 1) / 2


@lru_cache(maxsize=32)
def _regional_table(splitting: Splitting) -> np.ndarray:
    """R at depths that are evenly spaced in their logarithm."""
    near, logs = splitting.near, _LOG_RANGE * (np.arange(_LOG_INTERVALS + 2) / _LOG_INTERVALS - 1)
    z = splitting.parameters.depth * np.exp(logs)
    y = z[:, None] / np.sqrt(4 * near.times)
    steps = special.erfc(-y) / 2 - y * np.exp(-np.minimum(y**2, 200)) / math.sqrt(4 * math.pi)
    return (steps @ near.weights)[None]


def _look_up(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly in the rows of ``table``, which have one entry to spare."""
    below = positions.astype(np.intp)
    left, right = table.take(below, axis=1), table.take(below + 1, axis=1)
    right -= left
    right *= positions - below
    right += left
    return right


@lru_cache(maxsize=32)
def _dirichlet_table(s: float, parameters: EwaldParameters) -> np.ndarray:
    """z^s / α times A_t, A_n, B and z C, at evenly spaced depths."""
    depth, fit = parameters.depth, partial(fit_across_layer, parameters=parameters)
    # From the last of these times on, power series in z converge quickly.
    count = math.ceil(math.log(depth**2 / 4 / parameters.first_time) / TIME_STEP) + 1
    parts = create_splitting(s, count, parameters)
    N = fit(partial(_far_sum, parts.far, s, 2))
    R2 = -N - fit(partial(_far_sum, parts.far, s, 4))
    R1 = R2.integ(k=_deep_near_sum(parts, s, 1), lbnd=depth)
    R = R1.integ(k=_deep_near_sum(parts, s, 0), lbnd=depth)
    nodes, weights = special.roots_sh_jacobi(N.degree() // 2 + 1, s + 1, s + 1)
    normal = fit(lambda z: 2 * R1(np.outer(z, nodes)) @ weights)

    z = np.arange(_INTERVALS + 2) * (depth / _INTERVALS)
    slope = R1(z)
    exact = np.array([R(z), z * normal(z), slope, z * (N + R2)(z) + s * slope]) / parts.diffusivity
    deep = np.maximum(z, 1)
    limits = deep**s * np.array([z**0, z**0, s / deep, s**2 / deep])
    y = np.clip(2 * z / depth - 1, 0, 1)
    return exact + y**3 * (10 - 15 * y + 6 * y**2) * (limits - exact)


def _far_sum(far: Gaussians, s: float, k: int, z: np.ndarray) -> np.ndarray:
    """Σ w_j t_j^(k/2 - 1) ∂^k exp(t_j ∂²) z₊^s over some far times and all later ones."""
    times, weights = far.times, far.weights
    b = s - k
    early = diffuse_power(s, k, times[:-1], z[:, None]) @ (weights * times ** (k / 2 - 1))[:-1]
    # For each power of z, the later times form a geometric series.
    n = np.arange(50)
    series = special.rgamma(n + 1) * special.rgamma(1 + (b - n) / 2)
    series /= -np.expm1(-TIME_STEP * (s + n) / 2)
    later = np.polynomial.polynomial.polyval(z / np.sqrt(times[-1]), series)
    return early + weights[-1] * times[-1] ** (s / 2 - 1) * math.gamma(s + 1) / 2 * later


def _deep_near_sum(parts: Splitting, s: float, k: int) -> float:
    """The k-th derivative of R at the layer's depth, from its expansion in the heat time."""
    total = 0.0
    for n in range(6):
        order = k + 2 * n
        derivative = special.poch(s + 1 - order, order) * parts.parameters.depth ** (s - order)
        total += (n + 1) / math.factorial(n) * parts.near.moment(n) * derivative
    return total
