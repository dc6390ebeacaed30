"""Exterior data for the integral operator: how far they are sampled, and what lies beyond."""

import math
from collections.abc import Callable
from typing import override

from mpi4py import MPI

import numpy as np

from dolfinx_gofd._util.checks import require_positive
from dolfinx_gofd._util.reporting import timer, warn
from dolfinx_gofd._util.values import is_callback, is_scalar, require_same, scalar_value
from dolfinx_gofd.exterior.data import Exterior, ExteriorData, ExteriorValue
from dolfinx_gofd.exterior.far_field import LEAST_MARGIN, RANGE_EXPONENT, sampling
from dolfinx_gofd.exterior.near_field import Sampler, create_sampler
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme

# The tail matters if its error may change u by this share of what the data do.
_TOLERANCE = 1e-3
# The default reach grows to these numbers of points: always, and if the tail matters.
_CHEAP_POINTS, _MOST_POINTS = 2**19, 2**24


class IntegralExterior(Exterior):
    """Exterior data that a scheme takes in zones, out to a reach."""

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
        self._last: tuple[list[np.ndarray], Extension] | None = None
        # A number with another far value is meant to jump there, so its tail is no surprise.
        self._warned = is_scalar(self._data.g)

    @override
    def lift(self) -> Extension:
        g, comm = self._data.g, self._scheme.comm
        if is_callback(g) or (far := self._find_far_value()) is None:
            return super().lift()
        if far == (value := scalar_value(comm, "exterior", g)):
            return super().lift()
        if self._reach is None:
            raise ValueError(
                f"exterior is {value:g}, but exterior_far_value is {far:g}. Give exterior_reach, "
                "at which the one changes to the other."
            )
        with timer("exterior data"):
            return self._lift(lambda x: value)

    @override
    def _lift_one(self) -> Extension:
        return self._scheme.lift_one()

    def _find_far_value(self) -> complex | None:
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
        comm, grid = self._scheme.comm, self._scheme.grid
        if not is_callback(g):
            return np.array([scalar_value(comm, "exterior", 0.0 if g is None else g)])
        x = 1e9 * grid.spacing * max(grid.shape) * np.vstack([grid.axes, -grid.axes]).T
        with sampling(comm), np.errstate(all="ignore"):
            return np.atleast_1d(g(x))

    @override
    def _lift(self, g: Callable) -> Extension:
        """A callable is sampled every time, but convolved only if its values have changed."""
        scheme, comm = self._scheme, self._scheme.comm
        sampler = self._sampler = self._sampler or create_sampler(scheme, self._first_margin())
        samples = sampler.sample(g, self._find_far_value())
        if self._last and comm.allreduce(
            all(map(np.array_equal, samples, self._last[0])), MPI.LAND
        ):
            return self._last[1]

        lift, uncertainty = sampler.extend(samples)
        if uncertainty > _TOLERANCE:
            if self._reach is None and self._affords(2 * sampler.margin, _MOST_POINTS):
                self._sampler, self._last = create_sampler(scheme, 2 * sampler.margin), None
                return self._lift(g)
            if not self._warned:
                self._warned = True
                warn(
                    f"The exterior data's tail, beyond {sampler.margin * scheme.grid.spacing:.3g} "
                    f"from the domain, matters: it may change the solution by {uncertainty:.1%}. "
                    "Increase exterior_reach, or set exterior_far_value to the data's limit."
                )
        self._last = samples, lift
        return lift

    def _first_margin(self) -> int:
        grid = self._scheme.grid
        if self._reach is not None:
            return math.ceil(self._reach / grid.spacing)
        margin = max(max(grid.shape) // 2, LEAST_MARGIN)
        # The tail's rule is poor at the edge of a horizon, so the ring takes that in if it can.
        horizon = self._scheme.kernel.horizon / grid.spacing
        wanted = max(2 * max(grid.shape), horizon if math.isfinite(horizon) else 0)
        while margin < wanted and self._affords(2 * margin, _CHEAP_POINTS):
            margin *= 2
        # Beyond the kernel's range, data that grow would only add rounding to the transform.
        return int(
            min(
                margin,
                self._scheme.kernel.distance_at(RANGE_EXPONENT) / grid.spacing + LEAST_MARGIN,
            )
        )

    def _affords(self, margin: int, points: int) -> bool:
        shape = self._scheme.grid.shape
        return margin <= 64 * max(shape) and math.prod(n + 2 * margin for n in shape) <= points
