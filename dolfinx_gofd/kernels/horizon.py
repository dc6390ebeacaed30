"""The far part of a kernel that is cut off at a horizon ε, in grid spacings.

The jumps beyond ε have the symbol κ - K̂(ξ), where K is the kernel there and κ its integral. The
grid subtracts that symbol, times a filter that is 1 - O(ξ⁶) and that the grid resolves. The filter
is a sum of Gaussians, which smooth K into a radial function with a closed form.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import override

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import fft, special

from dolfinx_gofd.kernels.boundary_correction import diffuse_power, fit_across_layer
from dolfinx_gofd.kernels.ewald import Gaussians, Splitting
from dolfinx_gofd.kernels.radial import sphere_area

# The near part must lie within the horizon, which takes this many spacings.
LEAST_HORIZON = 5
# The filter is 1 - (1 - exp(-1.2 ξ²))³, as pairs of a factor and a heat time.
_FILTER = ((3, 1.2), (-3, 2.4), (1, 3.6))
# Its Gaussians vanish, to rounding, at this distance.
_WIDTH = 21.0
# Further out the entries alternate in sign, because the symbol has a kink at the grid's highest
# frequency. They fade over this distance, since a sharp cut would change the low frequencies.
_FADE = 24.0


@dataclass(frozen=True, eq=False)
class Truncated(Splitting):
    """The splitting of a whole kernel, less the jumps beyond a horizon.

    Attributes:
        similar: A far part with about the same symbol.
        density: The whole kernel, as a function of the distance.
        horizon: ε.
        mass: κ.
    """

    similar: Gaussians
    density: Callable[[np.ndarray], np.ndarray]
    horizon: float
    mass: float

    @override
    def far_symbol(self, squares: np.ndarray) -> np.ndarray:
        return self.similar.evaluate(squares)

    @override
    def stencil(self, order: int, shape: Sequence[int]) -> np.ndarray:
        block = self._compute_support(order, shape)
        return np.pad(block, [(0, n - m) for n, m in zip(shape, block.shape, strict=True)])

    @override
    def symbol(self, order: int, shape: Sequence[int], first: slice) -> np.ndarray:
        values = self._compute_support(order, shape)
        for axis, n in enumerate(shape):
            values = fft.dct(values, type=1, n=n, axis=axis)[first if axis == 0 else slice(None)]
        return values

    @override
    def layer_reaction(self, s: float, depths: np.ndarray) -> np.ndarray:
        # The filter keeps κ from the boundary singularity, so the near part takes it there.
        def filtered(z: np.ndarray) -> np.ndarray:
            return np.sum([factor * diffuse_power(s, 0, t, z) for factor, t in _FILTER], axis=0)

        deepest = self.parameters.depth
        z, knots = np.minimum(depths, deepest), np.linspace(0, deepest, 2**12)
        table = fit_across_layer(filtered, self.parameters)(knots)
        return self.mass * (np.interp(z, knots, table) / z**s - 1) * (z < deepest)

    @override
    def filter_between(self, ratio: float) -> Gaussians:
        # Only κ: beyond the coarser filter's frequencies, K̂ is far smaller. The difference of two
        # Gaussians is ξ² times an integral over the times between them.
        nodes, weights = special.roots_sh_legendre(5)
        factors, firsts = np.array(_FILTER).T
        times = np.outer(firsts, ratio ** (2 * nodes))
        parts = -self.mass * 2 * math.log(ratio) * np.outer(factors, weights) * times
        return Gaussians(times.ravel(), parts.ravel())

    def _compute_support(self, order: int, shape: Sequence[int]) -> np.ndarray:
        """The entries, as far as they do not vanish."""
        dim, reach = len(shape), self.horizon + _WIDTH + _FADE
        sizes = [int(min(n, reach + 2)) for n in shape]
        entries = super().stencil(order, sizes)
        r = np.sqrt(reduce(np.add.outer, [np.arange(n) ** 2.0 for n in sizes]))
        # Dividing by the splines' transforms shortens each heat time.
        gaussians = [(factor, time - order / 12) for factor, time in _FILTER]
        core = r < _WIDTH
        for factor, t in gaussians:
            heat = np.exp(-(r[core] ** 2) / (4 * t)) / (4 * np.pi * t) ** (dim / 2)
            entries[core] -= self.mass * factor * heat
        start = max(self.horizon - _WIDTH, 0)
        if (shell := (r >= start) & (r <= reach)).any():
            smoothed = Chebyshev.interpolate(
                partial(self._smooth_tail, dim, gaussians), 200, (start, reach)
            )
            entries[shell] += smoothed(r[shell])
        entries *= (r < reach) * special.erfc(8 * (r - reach) / _FADE + 4) / 2
        if min(shape) >= reach + 2:  # Constants must be annihilated, to rounding.
            counts = reduce(np.multiply.outer, [np.minimum(np.arange(n), 1) + 1 for n in sizes])
            entries.flat[0] -= (counts * entries).sum()
        return entries

    def _smooth_tail(self, dim: int, gaussians: list, r: np.ndarray) -> np.ndarray:
        """The kernel beyond the horizon, convolved with the filter."""
        nodes, weights = special.roots_sh_legendre(120)
        r = r[:, None]
        lower = np.maximum(r - _WIDTH, self.horizon)
        span = np.maximum(r + _WIDTH - lower, 0)
        rho, order = lower + span * nodes, dim / 2 - 1
        total = 0.0
        for factor, t in gaussians:  # The heat kernel, integrated over the sphere of radius rho.
            x = r * rho / (2 * t)
            y = np.minimum(x, 1e8)  # SciPy gives up later, where only the root still varies.
            bessel = special.ive(order, y) * np.sqrt(y / x) * (rho / r) ** order
            total += factor * rho / (2 * t) * np.exp(-((r - rho) ** 2) / (4 * t)) * bessel
        return (total * self.density(rho) * span) @ weights


def integrate_tail(density: Callable, dim: int, horizon: float) -> float:
    """κ, the integral of a whole kernel beyond the horizon."""
    from scipy import integrate  # Slow to import.

    ends = horizon * np.array([1, 2.0])
    values = density(ends) * ends**dim
    if not values.all():
        return 0.0
    power = np.log2(values[0] / values[1])

    def integrand(log: float) -> float:
        r = horizon * math.exp(log)
        return float(density(np.array(r))) * r**dim

    # Beyond the last distance the kernel is a pure power, or has vanished.
    inner = integrate.quad(integrand, 0, 100, points=[0.1, 1, 10], epsabs=0, epsrel=1e-12)[0]
    return sphere_area(dim) * (inner + integrand(100) / power)
