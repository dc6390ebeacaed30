"""Data u = g on the complement of the domain, moved to the right-hand side."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.schemes.zones import Lift, Zones
from dolfinx_gofd.support.arguments import require_positive
from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import is_callback, is_scalar, scalar_value, split_value

type ExteriorValue = complex | fem.Constant | Callable

# The tail matters if its error may change u by this share of what the data do.
_TOLERANCE = 1e-3
# The default reach grows to these numbers of points: always, and if the tail matters.
_CHEAP_POINTS, _MOST_POINTS = 2**19, 2**24


class ExteriorData(NamedTuple):
    """The user's ``exterior``, ``exterior_reach`` and ``exterior_far_value``."""

    g: ExteriorValue | None = None
    reach: float | None = None
    far_value: complex | fem.Constant | None = None


class Exterior(Protocol):
    """Exterior data, which may change between calls of ``lift``."""

    def lift(self) -> Lift:
        """The current data's contribution. Collective."""


def split_exterior(data: ExteriorData, shape: tuple[int, ...]) -> list[ExteriorData]:
    """The data for each entry of a value. Scalar data hold for every entry."""
    parts = zip(*(split_value(x, shape) for x in (data.g, data.far_value)), strict=True)
    return [ExteriorData(g, data.reach, far_value) for g, far_value in parts]


def create_exterior(scheme: Scheme, data: ExteriorData) -> Exterior:
    """Check the user's exterior data. Collective."""
    g, reach, far_value = data
    if reach is not None:
        require_positive("exterior_reach", reach)
    if far_value is not None:
        scalar_value(scheme.comm, "exterior_far_value", far_value)
    if g is None or is_scalar(g):
        return _Uniform(scheme, 0.0 if g is None else g)
    if not is_callback(g):
        raise TypeError(
            "exterior must be a number, a Constant or a callable on points of shape (3, n), "
            f"not {type(g).__name__}: it is needed outside the mesh."
        )
    return _Varying(scheme, g, reach, far_value)


class _Uniform:
    """A number or a Constant."""

    def __init__(self, scheme: Scheme, g: ExteriorValue) -> None:
        self._scheme, self._g, self._unit = scheme, g, cache(scheme.lift_one)
        scalar_value(scheme.comm, "exterior", g)

    def lift(self) -> Lift:
        value = scalar_value(self._scheme.comm, "exterior", self._g)
        if not self._scheme.comm.allreduce(value != 0, MPI.LOR):
            return Lift(*np.zeros((2, self._scheme.dofs.owned)))
        return Lift._make(value * part for part in self._unit())


class _Varying:
    """A callable, which is sampled every time but convolved only if its values have changed."""

    def __init__(
        self,
        scheme: Scheme,
        g: Callable,
        reach: float | None,
        far_value: complex | fem.Constant | None,
    ) -> None:
        self._scheme, self._g, self._reach, self._far_value = scheme, g, reach, far_value
        self._zones: Zones | None = None
        self._last: tuple[list[np.ndarray], Lift] | None = None
        self._warned = False

    def lift(self) -> Lift:
        with timer("exterior data"):
            return self._lift()

    def _lift(self) -> Lift:
        scheme, comm = self._scheme, self._scheme.comm
        zones = self._zones = self._zones or scheme.create_zones(self._first_margin())
        samples = zones.sample(self._g, self._far_value)
        if self._last and comm.allreduce(
            all(map(np.array_equal, samples, self._last[0])), MPI.LAND
        ):
            return self._last[1]

        lift, uncertainty = zones.lift(samples)
        if uncertainty > _TOLERANCE:
            if self._reach is None and self._affords(2 * zones.margin, _MOST_POINTS):
                self._zones, self._last = scheme.create_zones(2 * zones.margin), None
                return self._lift()
            if not self._warned:
                self._warned = True
                warn(
                    f"The exterior data's tail, beyond {zones.margin * scheme.grid.spacing:.3g} "
                    f"from the domain, matters: it may change the solution by {uncertainty:.1%}. "
                    "Increase exterior_reach, or set exterior_far_value to the data's limit."
                )
        self._last = samples, lift
        return lift

    def _first_margin(self) -> int:
        grid = self._scheme.grid
        if self._reach is not None:
            return math.ceil(self._reach / grid.spacing)
        margin = max(max(grid.shape) // 2, 8)
        while margin < 2 * max(grid.shape) and self._affords(2 * margin, _CHEAP_POINTS):
            margin *= 2
        return margin

    def _affords(self, margin: int, points: int) -> bool:
        shape = self._scheme.grid.shape
        return margin <= 64 * max(shape) and math.prod(n + 2 * margin for n in shape) <= points
