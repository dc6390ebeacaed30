"""Ewald's splitting of the symbol into a far part, for the grid, and a near part, for the mesh.

With lengths in grid spacings, the symbol is ξ² Σ_j w_j exp(-t_j ξ²) for the heat times
t_j = t₀ exp(0.4 j). The far part has j ≥ 0. A little weight then moves from the near part to the
far one at t₀, so that the near symbol is α ξ² + O(ξ⁶).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, special

TIME_STEP = 0.4
# From this heat time on, the deconvolved Gaussians have a closed form, to about 1e-9.
_LONG_TIME = 40
# The near part's earliest time is this many steps before t₀, and stands for all earlier ones.
_NEAR_COUNT = 120


class EwaldParameters(NamedTuple):
    """How the two parts share the work.

    Attributes:
        first_time: t₀. A later one is easier for the grid, and leaves more to the near part.
        depth: From this depth on the near part is plain diffusion. It blends into that from half
            as deep.
    """

    first_time: float = 0.8
    depth: float = 16.0


@dataclass(frozen=True, eq=False)
class Gaussians:
    """The symbol ξ² Σ w exp(-t ξ²), for the heat ``times`` t and their ``weights`` w."""

    times: np.ndarray
    weights: np.ndarray

    def evaluate(self, squares: np.ndarray) -> np.ndarray:
        """The symbol at the given values of ξ², to about 1%."""
        return squares * np.interp(squares, *self._table, right=0)

    def moment(self, power: int) -> float:
        """Σ w t^power."""
        return float(self.weights @ self.times**power)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        knots = np.geomspace(1e-2 / self.times.max(), 50, 600)
        return knots, np.exp(-np.outer(knots, self.times)) @ self.weights


@dataclass(frozen=True, eq=False)
class Splitting:
    """The two parts of a symbol, for unit spacing."""

    near: Gaussians
    far: Gaussians
    parameters: EwaldParameters

    @property
    def diffusivity(self) -> float:
        """α, the near part's coefficient."""
        return self.near.moment(0)

    def far_symbol(self, squares: np.ndarray) -> np.ndarray:
        """About the far symbol, at the given values of ξ²."""
        return self.far.evaluate(squares)

    def layer_reaction(self, s: float, depths: np.ndarray) -> np.ndarray:
        """What the coefficient C of the layer lacks, beside a boundary with the profile z₊^s."""
        return np.zeros(())

    def filter_between(self, ratio: float) -> Gaussians:
        """Return the further Gaussians by which the far symbol exceeds that of a coarser grid.

        That grid's spacing is ``ratio`` times this one's. There are none without a horizon.
        """
        return Gaussians(np.empty(0), np.empty(0))

    def stencil(self, order: int, shape: Sequence[int]) -> np.ndarray:
        """The entries of T, for B-splines of ``order``, at non-negative offsets below ``shape``."""
        return sum_products(self.far.weights, [_factors(self.far.times, order, n) for n in shape])

    def symbol(self, order: int, shape: Sequence[int], first: slice) -> np.ndarray:
        """The cosine transform of those entries, at the frequencies ``first`` of the first axis."""
        if len(shape) == 1:  # A line may be too long to hold for every time at once.
            parts = (_factors(t[None], order, shape[0])[1, 0] for t in self.far.times)
            return fft.dct(sum(map(np.multiply, self.far.weights, parts)), type=1)[first]
        spectra = {n: fft.dct(_factors(self.far.times, order, n), type=1) for n in set(shape)}
        factors = [spectra[shape[0]][..., first], *(spectra[n] for n in shape[1:])]
        return sum_products(self.far.weights, factors)


def create_splitting(
    s: float, count: int, parameters: EwaldParameters, share: Callable | None = None
) -> Splitting:
    """Split |ξ|^2s with ``count`` far times, or the symbol whose heat kernels have a ``share``.

    A symbol ∫ (1 - exp(-t ξ²)) μ(t) dt has the weights 0.4 t_j ∫ μ, taken from t_j on.
    """
    times = parameters.first_time * np.exp(TIME_STEP * np.arange(-_NEAR_COUNT, count))
    tails = times**-s
    if share is not None:
        nodes, parts = special.roots_sh_legendre(4)
        steps = np.arange(-_NEAR_COUNT, count + 200)[:, None] + nodes
        t = parameters.first_time * np.exp(TIME_STEP * steps)
        pieces = s * TIME_STEP * (t**-s * share(t)) @ parts
        pieces[-1] /= -math.expm1(-s * TIME_STEP)
        tails = pieces[::-1].cumsum()[::-1][: len(times)]
    weights = TIME_STEP * times * tails / math.gamma(1 - s)
    weights[0] /= -math.expm1(-TIME_STEP * (1 - s))
    near, far = weights[: _NEAR_COUNT + 1].copy(), weights[_NEAR_COUNT:]
    near[-1] = -(near[:-1] @ times[:_NEAR_COUNT]) / parameters.first_time
    far[0] -= near[-1]
    early, late = times[: _NEAR_COUNT + 1], times[_NEAR_COUNT:]
    return Splitting(Gaussians(early, near), Gaussians(late, far), parameters)


def _factors(times: np.ndarray, order: int, size: int) -> np.ndarray:
    """The Fourier coefficients ``[2, time, offset]`` of G and ξ² G, for G = exp(-t ξ²) / B̂²."""
    result, short = np.empty((2, len(times), size)), times < _LONG_TIME
    if short.any():
        samples = fft.next_fast_len(2 * size + 2048, real=True)
        xi = np.linspace(0, np.pi, samples + 1)
        G = np.exp(-np.outer(times[short], xi**2)) * np.sinc(xi / (2 * np.pi)) ** (-2 * order)
        result[:, short] = fft.idct([G, G * xi**2], type=1)[..., :size]

    # 1 / B̂² is exp(order ξ² / 12) (1 + order ξ⁴ / 1440 + ...), which gives Hermite functions.
    width = 1 / (4 * (times[~short, None] - order / 12))
    y, quartic = width * np.arange(size) ** 2, order / 1440 * width**2
    gaussian = np.sqrt(width / np.pi) * np.exp(-np.minimum(y, 200))
    result[0, ~short] = gaussian * (1 + quartic * ((16 * y - 48) * y + 12))
    sixth = ((64 * y - 480) * y + 720) * y - 120
    result[1, ~short] = gaussian * width * (2 - 4 * y - quartic * sixth)
    return result


def sum_products(weights: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    """Σ_t w Σ_i Π_j, where axis i takes its second factor and the other axes their first."""
    plain, derived = (factor.T * weights for factor in factors[0])
    if len(factors) == 1:
        return derived.sum(axis=1)
    both, last = np.hstack([derived, plain]), np.concatenate(factors[-1])
    if len(factors) == 2:
        return both @ last
    middle_plain, middle_derived = (factor.T for factor in factors[1])
    result = np.empty((len(plain), len(middle_plain), last.shape[1]))
    for plane, p, d in zip(result, plain, derived, strict=True):
        plane[:] = np.hstack([middle_plain * d + middle_derived * p, middle_plain * p]) @ last
    return result
