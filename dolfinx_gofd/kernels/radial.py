"""A user's radial kernel, as polynomials on panels that follow its jumps and its singularity."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1)).T
# A panel is halved until its polynomial also fits just inside its ends, to this share of ∫|J|.
_ENDS, _TOLERANCE = np.array([-1, 1]) * (1 - 1e-9), 1e-14
# It stops at this share of its distance, or at this many panels.
_NARROWEST, _MOST_PANELS = 1e-12, 100_000
# The panels span this many octaves inwards and outwards. Beyond them J counts as a power.
_OCTAVES = 40
# The samples of the scan for thin features.
_SCAN = 2**15
# The kernel's reach leaves out this share of ∫|J|.
_NEGLIGIBLE = 1e-9


def sphere_area(dim: int) -> float:
    """The area of the unit sphere."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


class _Panels(NamedTuple):
    """Ascending intervals of r, with the Legendre series of J times the area of the sphere."""

    lower: np.ndarray
    upper: np.ndarray
    series: np.ndarray

    @property
    def masses(self) -> np.ndarray:
        return (self.upper - self.lower) * self.series[:, 0]

    def join(self, other: "_Panels") -> "_Panels":
        return _Panels(*map(np.concatenate, zip(self, other, strict=True)))


class RadialKernel:
    """J(r), which is only evaluated during construction.

    Args:
        J: The kernel.
        dim: The dimension.
        radius: The distance beyond which it is zero, which may be infinite.
        span: A distance above any within the domain. Further out J need not be of any use.

    Attributes:
        size: ∫|J| within the span.
        length: The root mean square of r under |J| there.
    """

    def __init__(self, J: Callable, dim: int, radius: float, span: float) -> None:
        self.dim, end = dim, min(radius, span)
        edges = np.union1d(end * 2.0 ** np.arange(-_OCTAVES, 0.1, 0.5), _find_kinks(J, dim, end))
        panels = _resolve(J, dim, edges, 0.0)
        start = panels.lower[0]
        rest = _sum_power(*(panels.masses[panels.lower < k * start * 0.99].sum() for k in (2, 4)))
        if not math.isfinite(rest):
            raise ValueError(
                f"The kernel is not integrable at zero: it grows like 1 / r^{dim} or faster. For "
                "such a kernel use FractionalLaplacian, which takes a horizon and tempering."
            )
        core = _Panels(np.zeros(1), np.array([start]), np.eye(1, len(_NODES)) * rest / start)
        self._panels = core.join(panels)
        r, weights = self.rule(end / 16, end)
        self.size = float(abs(weights).sum())
        self.length = math.sqrt(abs(weights) @ r**2 / self.size) if self.size else math.inf
        self._beyond, self._obstacle = 0.0, ""
        try:
            if radius > span:
                self._extend(J, span, radius)
        except Exception as error:  # It matters only to those who ask about all of space.
            self._obstacle = str(error)

    def require_integrable(self) -> None:
        """Raise unless J is known and integrable over all space."""
        if self._obstacle:
            raise ValueError(
                "The mass and exterior data need ∫J over all space, so give the kernel a radius. "
                f"{self._obstacle}"
            )

    @property
    def mass(self) -> float:
        """∫J over all space."""
        self.require_integrable()
        return float(self._panels.masses.sum() + self._beyond)

    @property
    def reach(self) -> float:
        """The distance beyond which J is negligible, or not known."""
        tails = abs(self._panels.masses)[::-1].cumsum()[::-1] + abs(self._beyond)
        return float(self._panels.upper[tails > _NEGLIGIBLE * self.size].max(initial=0))

    def rule(self, width: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Distances up to ``end`` and weights for ∫ J(|x|) f(|x|) dx, on panels of some width."""
        lower, upper, series = (x[self._panels.lower < end] for x in self._panels)
        lengths = np.minimum(upper, end) - lower
        counts = np.ceil(lengths / width).astype(int)
        of = np.repeat(np.arange(len(counts)), counts)[:, None]
        places = np.arange(len(of))[:, None] - (counts.cumsum() - counts)[of] + (_NODES + 1) / 2
        offsets = (widths := (lengths / counts)[of]) * places
        t = 2 * offsets / (upper - lower)[of] - 1
        values = legendre.legval(t, series.T[:, of], tensor=False)
        return (lower[of] + offsets).ravel(), (values * widths * _WEIGHTS / 2).ravel()

    def _extend(self, J: Callable, span: float, radius: float) -> None:
        edges = np.unique(np.minimum(span * 2.0 ** np.arange(0, _OCTAVES + 0.1, 0.5), radius))
        far = _resolve(J, self.dim, edges, self.size)
        if edges[-1] < radius:
            last = (far.masses[far.upper > 1.01 * edges[-1] / k].sum() for k in (2, 4))
            if not math.isfinite(beyond := _sum_power(*last)):
                raise ValueError(f"The kernel decays like 1 / r^{self.dim} or more slowly.")
            self._beyond = beyond
        self._panels = self._panels.join(far)


def _find_kinks(J: Callable, dim: int, end: float) -> np.ndarray:
    """Distances around the roughest places of a fine scan, since a rule may miss a thin shell."""
    r = end * (np.arange(_SCAN) + 0.5) / _SCAN
    values = _evaluate(J, r) * r ** (dim - 1)
    bends = abs(np.diff(values, 4))
    peaks = 3 + np.flatnonzero((bends[1:-1] > bends[:-2]) & (bends[1:-1] >= bends[2:]))
    peaks = peaks[bends[peaks - 2] > 1e-9 * abs(values).mean()]
    return r[np.add.outer(peaks[np.argsort(bends[peaks - 2])[-64:]], [-1, 0, 1])].ravel()


def _sum_power(last: float, last_two: float) -> float:
    """The rest of a geometric series, given the sums of its last term and of its last two."""
    ratio = last / (last_two - last) if last != last_two else 0.0
    return last * ratio / (1 - ratio) if abs(ratio) < 1 - 1e-6 else math.inf


def _resolve(J: Callable, dim: int, edges: np.ndarray, size: float) -> _Panels:
    """Halve the panels between some edges until they fit. ``size`` is ∫|J| elsewhere."""
    lower, upper, done, ends = edges[:-1], edges[1:], [], legendre.legvander(_ENDS, len(_NODES) - 1)
    while len(lower):
        r = lower[:, None] + np.outer(upper - lower, np.append(_NODES, _ENDS) + 1) / 2
        inside = (np.nextafter(a, b)[:, None] for a, b in ((lower, upper), (upper, lower)))
        values = _evaluate(J, r := r.clip(*inside)) * sphere_area(dim) * r ** (dim - 1)
        panels = _Panels(lower, upper, values[:, :-2] @ _TO_SERIES)
        # The misfit counts only between the last node and the end.
        errors = (upper - lower) * abs(panels.series @ ends.T - values[:, -2:]).max(axis=1) / 200
        sizes = (upper - lower) * (abs(values[:, :-2]) @ _WEIGHTS) / 2
        is_rough = errors > _TOLERANCE * (size + sizes.sum())
        is_last = (upper - lower < _NARROWEST * upper) | (len(lower) > _MOST_PANELS)
        if errors[is_last].sum() > 1e-5 * (size + sizes.sum()):
            raise ValueError(
                f"The kernel is too singular or too rough to be integrated near r = "
                f"{lower[errors.argmax()]:.6g}. Only at zero may it be unbounded."
            )
        is_rough &= ~is_last
        done.append([x[~is_rough] for x in panels])
        size, middles = size + sizes[~is_rough].sum(), (lower + upper)[is_rough] / 2
        lower, upper = np.append(lower[is_rough], middles), np.append(middles, upper[is_rough])
    lower, upper, series = map(np.concatenate, zip(*done, strict=True))
    return _Panels(*(x[np.argsort(lower)] for x in (lower, upper, series)))


def _evaluate(J: Callable, r: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(J(r.flatten()))
        except (TypeError, ValueError) as error:
            error.add_note(
                "The kernel is called with an array of distances. Use NumPy's functions."
            )
            raise
        if (
            not values.shape
            and values.dtype.kind == "f"
            and abs(values - J(r.ravel()[::-1] / 2)) > 0
        ):
            raise ValueError(
                "The kernel returned one number, which depends on its argument. That argument is "
                "an array of distances, and not of points, so write it as lambda r: np.exp(-r**2)."
            )
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The kernel must give real numbers, not {values.dtype}.")
    if values.shape not in ((), (r.size,)):
        raise ValueError(
            f"The kernel returned shape {values.shape} for distances of shape {(r.size,)}. It must "
            "return one value a distance."
        )
    values = np.broadcast_to(values, r.size).reshape(r.shape)
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(
            f"The kernel is not finite at r = {r[~is_finite].min():.6g}. If it ends before that, "
            "give its radius."
        )
    return values
