"""Sums of w / (λ + p), with positive weights and poles, that follow a function across a spectrum.

SciPy's AAA bounds the absolute error, which says little across ten decades, and its poles may lie
anywhere.
"""

import math

import numpy as np
from scipy import special

# The step in log t of the trapezoidal rule, and how far that reaches beyond the spectrum.
_STEP, _MARGIN = 0.5, 26


def approximate_power(
    s: float, lower: float, upper: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The poles and the weights for λ^(s-1) between two bounds, to a relative tolerance.

    That power is sin(πs) / π ∫ t^(s-1) / (λ + t) dt. A fine rule for this is reduced to the Gauss
    rule that is exact, with its slope, at Zolotarev's points. The error of such an interpolant is
    close to the least possible.
    """
    middle, ratio = math.sqrt(lower * upper), max(upper / lower, 4)
    count = math.ceil(math.log(8 / tolerance) * math.log(16 * ratio) / (2 * np.pi**2))
    t = np.exp(np.arange(-(end := math.log(ratio) / 2 + _MARGIN), end, _STEP))
    # In the shares t / (1 + t) and 1 / (1 + t), the rule lies within the unit interval.
    high, low = t / (1 + t), 1 / (1 + t)
    weights = math.sin(np.pi * s) / np.pi * _STEP * t**s * low
    weights[[0, -1]] /= -np.expm1(-_STEP * np.array([s, 1 - s]))
    points = _find_zolotarev_points(ratio, count)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] / (np.outer(low, points) + high[:, None]))[0].T
    # Each half of the poles comes from the singular values that are small for it, and so accurate.
    (lower_modes, sizes, _), (upper_modes, *_) = (
        np.linalg.svd(basis * np.sqrt(x), full_matrices=False) for x in (high, low)
    )
    half = np.count_nonzero(sizes**2 > 0.5)
    modes = np.hstack([lower_modes[:, half:], upper_modes[:, count - half :]]).T @ basis
    highs, lows = modes**2 @ high, modes**2 @ low
    return middle * highs / lows, middle**s * (modes @ np.sqrt(weights)) ** 2 / lows


def fit_weights(poles: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weights for some poles that best give positive values at some points, relatively."""
    from scipy import optimize  # Slow to import.

    basis = 1 / (points[:, None] + poles) / values[:, None]
    sizes = np.linalg.norm(basis, axis=0)
    # The damping makes the weights vary smoothly with the values.
    system = np.vstack([basis / sizes, 0.01 * np.eye(len(poles))])
    return optimize.nnls(system, np.append(np.ones(len(points)), 0 * poles))[0] / sizes


def _find_zolotarev_points(ratio: float, count: int) -> np.ndarray:
    """Those of the interval whose ends have a ratio, and the product one."""
    shares = (np.arange(count) + 0.5) / count
    # Only the upper half is accurate, and the lower one mirrors it.
    arguments = np.minimum(shares, 1 - shares) * special.ellipkm1(1 / ratio)
    upper = math.sqrt(ratio) * special.ellipj(arguments, 1 - 1 / ratio)[2] ** 2
    return np.where(shares < 0.5, upper, 1 / upper)
