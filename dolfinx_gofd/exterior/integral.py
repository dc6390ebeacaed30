"""Exterior data for the integral operator: how far they are sampled, and what lies beyond."""

import math
from collections.abc import Callable
from typing import override

import numpy as np

from dolfinx_gofd._util.checks import require_positive
from dolfinx_gofd._util.reporting import timer, warn
from dolfinx_gofd._util.values import is_callback, is_scalar, require_same, scalar_value
from dolfinx_gofd.exterior.data import Exterior, ExteriorData, ExteriorValue, sampling
from dolfinx_gofd.exterior.far_field import LEAST_MARGIN, RANGE_EXPONENT
from dolfinx_gofd.exterior.near_field import Sampler, create_sampler
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme

# The far field matters if its error may change u by this share of what the data do.
_TOLERANCE = 1e-3
# By default the padded grid grows to this many points...
_CHEAP_POINTS = 2**19
# ...and to this many if the far field matters.
_MOST_POINTS = 2**24


class IntegralExterior(Exterior):
    """Exterior data that are sampled out to a radius, which grows while the far field matters."""

    _scheme: OverlayScheme

    def __init__(self, scheme: OverlayScheme, data: ExteriorData) -> None:
        if scheme.kernel.regional and any(value is not None for value in data):
            raise ValueError(
                "The regional operator sees nothing outside the domain, so it takes no exterior "
                "data. Use bcs to hold a part of the boundary."
            )
        super().__init__(scheme, data)
        self._reach = data.reach
        require_same(scheme.comm, exterior_reach=data.reach)
        if data.reach is not None:
            require_positive("exterior_reach", data.reach)
        if data.far_value is not None:
            scalar_value(scheme.comm, "exterior_far_value", data.far_value)
        self._sampler: Sampler | None = None
        # A number with another far value is meant to jump there, so its far field is no surprise.
        self._warned = is_scalar(self._data.g)

    @override
    def extend(self) -> Extension:
        if is_callback(self._data.g):
            return super().extend()
        far = self._find_far_value()
        value = scalar_value(self._scheme.comm, "exterior", self._data.g)
        if far is None or far == value:
            return super().extend()
        if self._reach is None:
            raise ValueError(
                f"exterior is {value:g}, but exterior_far_value is {far:g}. Give exterior_reach, "
                "at which the one changes to the other."
            )
        with timer("exterior data"):
            return self._extend_callable(lambda x: value)

    @override
    def _extend_one(self) -> Extension:
        return self._scheme.extend_one()

    def _find_far_value(self) -> complex | None:
        """Return the value that the data have in the far field, or None to sample them there."""
        g, _, far_value, newer = self._data
        if far_value is None:
            return None
        far = scalar_value(self._scheme.comm, "exterior_far_value", far_value)
        # If it is the limit of the newer data, then these data have a limit of their own.
        if newer is not None and np.allclose(
            self._sample_far_out(newer.g), far, atol=1e-9 * abs(far) + 1e-12
        ):
            limits = self._sample_far_out(g)
            if np.isfinite(limits).all():
                return limits.mean()
        return far

    def _sample_far_out(self, g: ExteriorValue | None) -> np.ndarray:
        """Return the data very far away along each axis. They need not be finite there."""
        comm = self._scheme.comm
        grid = self._scheme.grid
        if not is_callback(g):
            return np.array([scalar_value(comm, "exterior", 0.0 if g is None else g)])
        x = 1e9 * grid.spacing * max(grid.shape) * np.vstack([grid.axes, -grid.axes]).T
        with sampling(comm), np.errstate(all="ignore"):
            return np.atleast_1d(g(x))

    @override
    def _extend_callable(self, g: Callable) -> Extension:
        scheme = self._scheme
        if self._sampler is None:
            self._sampler = create_sampler(scheme, self._first_margin())
        samples = self._sampler.sample(g, self._find_far_value())
        extension = self._recall(samples)
        if extension is not None:
            return extension

        extension, error = self._sampler.extend(samples)
        margin = self._sampler.margin
        if error > _TOLERANCE:
            if self._reach is None and self._affords(2 * margin, _MOST_POINTS):
                self._sampler = create_sampler(scheme, 2 * margin)
                self._last = None
                return self._extend_callable(g)
            if not self._warned:
                self._warned = True
                warn(
                    f"The exterior data's tail, beyond {margin * scheme.grid.spacing:.3g} "
                    f"from the domain, matters: it may change the solution by {error:.1%}. "
                    "Increase exterior_reach, or set exterior_far_value to the data's limit."
                )
        self._last = samples, extension
        return extension

    def _first_margin(self) -> int:
        """Return the padding's width in points: the user's, or else as much as is cheap."""
        grid = self._scheme.grid
        kernel = self._scheme.kernel
        if self._reach is not None:
            return math.ceil(self._reach / grid.spacing)
        wanted: float = 2 * max(grid.shape)
        if math.isfinite(kernel.horizon):
            # The far field's rule is poor at the edge of a horizon, so the padding takes that in.
            wanted = max(wanted, kernel.horizon / grid.spacing)
        margin = max(max(grid.shape) // 2, LEAST_MARGIN)
        while margin < wanted and self._affords(2 * margin, _CHEAP_POINTS):
            margin *= 2
        # Beyond the kernel's range, data that grow would only add rounding to the transform.
        useful = kernel.distance_at(RANGE_EXPONENT) / grid.spacing + LEAST_MARGIN
        return int(min(margin, useful))

    def _affords(self, margin: int, points: int) -> bool:
        """Return whether the grid with a padding of ``margin`` stays within some ``points``."""
        shape = self._scheme.grid.shape
        return margin <= 64 * max(shape) and math.prod(n + 2 * margin for n in shape) <= points
