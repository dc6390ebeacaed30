"""The diagonal correction that makes the lattice operator exact on the boundary profile.

The half-space profile (δ + p·ν)_+^s has fractional Laplacian zero. The lattice operator agrees,
at a point δ spacings inside the boundary, once its diagonal gains

    c = -δ^(-s) Σ_p T_p (δ + p·ν)_+^s.
"""

import math

import numpy as np
from scipy import special

from dolfinx_gofd.lattice.kernels import kernel_constant
from dolfinx_gofd.lattice.stencil import compute_stencil, compute_stencil_1d
from dolfinx_gofd.support.jit import compiled

# By dimension: the depth, in spacings, to which c is applied, and the radius of the lattice sum.
DEPTH = {2: 6.0, 3: 2.0}
_RADIUS = {2: 24, 3: 8}
# c grows like δ^(-s), but it multiplies values that vanish like δ^s.
_LEAST_DEPTH = 1e-12


def compute_correction(s: float, depths: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """C in two or three dimensions, for depths below ``DEPTH`` and unit normals ``(n, d)``.

    A smooth radial window splits the sum. The lattice terms are added up inside it; outside,
    they are replaced by the integral against the continuous kernel, which depends on δ alone.
    """
    dim = normals.shape[1]
    radius = _RADIUS[dim]
    offsets = np.indices((2 * radius + 1,) * dim).reshape(dim, -1).T - radius
    offsets = offsets[: len(offsets) // 2]  # one of each pair ±p
    inner = _window(np.linalg.norm(offsets, axis=1) / radius)
    offsets, inner = offsets[inner > 0], inner[inner > 0]
    stencil = compute_stencil(s, (radius + 1,) * dim)
    terms = stencil[tuple(np.abs(offsets).T)] * inner

    depths = np.maximum(depths, _LEAST_DEPTH)
    near = _lattice_sums(s, depths, normals, offsets.astype(float), terms)
    knots = np.linspace(0, DEPTH[dim], 33)
    far = np.polynomial.Chebyshev.fit(knots, _far_integrals(s, dim, radius, knots), 10)
    return -stencil.flat[0] - (near + far(depths)) / depths**s


def compute_correction_1d(s: float, first_depth: float, count: int) -> np.ndarray:
    """C at the depths ``first_depth``, ``first_depth + 1``, ... from one end of an interval."""
    from scipy import signal  # Slow to import.

    radius = max(2 * count, 4096)
    stencil = compute_stencil_1d(s, radius + 1)
    depths = max(first_depth, _LEAST_DEPTH) + np.arange(count + radius)
    profile = np.concatenate([np.zeros(radius), depths**s])
    near = signal.fftconvolve(profile, np.concatenate([stencil[:0:-1], stencil]), mode="valid")
    depths, edge = depths[:count], radius + 0.5
    far = -kernel_constant(1, s) * edge**-s / s * special.hyp2f1(-s, s, 1 + s, -depths / edge)
    return -(near + far) / depths**s


def _window(r: np.ndarray) -> np.ndarray:
    """Falls smoothly from one at r = 1/3 to zero at r = 1."""
    t = np.clip(1.5 * r - 0.5, 0, 1)
    return 1 - t**3 * (10 - 15 * t + 6 * t**2)


@compiled(fastmath=True)
def _lattice_sums(
    s: float, depths: np.ndarray, normals: np.ndarray, offsets: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    sums = np.zeros(len(depths))
    for k, depth in enumerate(depths):
        for i, term in enumerate(terms):
            step = 0.0
            for axis in range(offsets.shape[1]):
                step += offsets[i, axis] * normals[k, axis]
            step = abs(step)
            sums[k] += term * ((depth + step) ** s + ((depth - step) ** s if step < depth else 0))
    return sums


def _far_integrals(s: float, dim: int, radius: int, depths: np.ndarray) -> np.ndarray:
    """-C ∫ (1 - window) |p|^(-d-2s) (δ + p·ν)_+^s dp, for depths within the window's flat part."""
    nodes, weights = special.roots_legendre(32)
    fading = radius * (2 + nodes) / 3
    fading_weights = weights * radius / 3 * (1 - _window(fading / radius)) * fading ** (-1 - s)
    # Beyond the window, r = radius / t leaves the weight t^(s-1) on (0, 1).
    t, tail_weights = special.roots_sh_jacobi(24, s, s)
    r = np.concatenate([fading, radius / t])
    radial = np.concatenate([fading_weights, tail_weights * radius**-s])

    # The integral of (a + cos θ)_+^s over the unit sphere, for a = δ / r < 1.
    a = depths[:, None] / r
    if dim == 3:
        spherical = 2 * np.pi * (1 + a) ** (1 + s) / (1 + s)
    else:
        spherical = math.sqrt(2) * special.beta(0.5, 1 + s) * (1 + a) ** (s + 0.5)
        spherical *= special.hyp2f1(0.5, 0.5, s + 1.5, (1 + a) / 2)
    return -kernel_constant(dim, s) * spherical @ radial
