"""The paper's quadrature rules for the stencil, as independent checks of ``stencil``.

Both approximate T_p, the Fourier coefficients of ψ(θ) = (Σ_i 4 sin²(θ_i / 2))^s, from the
values of ψ at M points a period. The solver does not use them: they cost O(M^d log M).
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import fft


def compute_stencil_trapezoidal(s: float, shape: Sequence[int], samples: int) -> np.ndarray:
    """T_p for 0 ≤ p_i < ``shape[i]`` by the trapezoidal rule, with error O(M^(-d-2s)).

    Args:
        s: The fractional order.
        shape: Entries along each axis.
        samples: M, an even number of at least ``2 * max(shape)``.
    """
    if samples % 2 or samples < 2 * max(shape):
        raise ValueError(f"samples must be even and at least {2 * max(shape)}, not {samples}.")
    axis = 4 * np.sin(np.pi * np.arange(samples // 2 + 1) / samples) ** 2
    psi = reduce(np.add.outer, [axis] * len(shape)) ** s
    return fft.idctn(psi, type=1)[tuple(map(slice, shape))]


def compute_stencil_filon(
    s: float, shape: Sequence[int], samples: int, levels: int = 4
) -> np.ndarray:
    """T_p by Filon's rule with Richardson extrapolation.

    Filon's rule integrates the multilinear interpolant of ψ exactly, which multiplies the
    trapezoidal result by sinc²(p_i / M) along each axis; that form also holds at p = 0.
    Extrapolation removes the leading powers of 1/M: the even ones from interpolation, and
    d + 2s plus an even number from the cusp of ψ.

    Args:
        s: The fractional order.
        shape: Entries along each axis.
        samples: M on the finest level. It is halved from level to level.
        levels: Number of levels; 1 gives the plain rule.
    """
    if levels < 1 or samples % 2**levels:
        raise ValueError(f"levels must be positive, and 2**levels must divide {samples}.")
    table = []
    for level in reversed(range(levels)):
        count = samples >> level
        damping = reduce(np.multiply.outer, [np.sinc(np.arange(n) / count) ** 2 for n in shape])
        table.append(damping * compute_stencil_trapezoidal(s, shape, count))
    even = 2 * np.arange(levels)
    for power in np.sort([*(even + 2), *(even + len(shape) + 2 * s)])[: levels - 1]:
        pairs = pairwise(table)
        table = [fine + (fine - coarse) / (2**power - 1) for coarse, fine in pairs]
    return table[0]
