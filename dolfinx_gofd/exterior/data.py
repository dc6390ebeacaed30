"""Data u = g on the complement of the domain, moved to the right-hand side."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd._util.values import is_callback, is_scalar, scalar_value, split_value
from dolfinx_gofd.schemes.base import Scheme
from dolfinx_gofd.schemes.overlay import Extension

type ExteriorValue = complex | fem.Constant | Callable


class ExteriorData(NamedTuple):
    """The user's ``exterior``, ``exterior_reach`` and ``exterior_far_value``.

    The data of an earlier time step name the ``newer`` data, for which that far value was given.
    """

    g: ExteriorValue | None = None
    reach: float | None = None
    far_value: complex | fem.Constant | None = None
    newer: "ExteriorData | None" = None


def split_exterior(data: ExteriorData, shape: tuple[int, ...]) -> list[ExteriorData]:
    """The data for each entry of a value. Scalar data hold for every entry."""
    parts = zip(*(split_value(x, shape) for x in (data.g, data.far_value)), strict=True)
    newer = split_exterior(data.newer, shape) if data.newer else [None] * math.prod(shape)
    return [ExteriorData(g, data.reach, far, x) for (g, far), x in zip(parts, newer, strict=True)]


class Exterior:
    """Exterior data, which may change between calls of ``lift``. Every method is collective.

    This class takes only zero. A subclass lifts the data one, and callables.
    """

    def __init__(self, scheme: Scheme, data: ExteriorData) -> None:
        self._scheme = scheme
        self._data = data = data._replace(g=0.0 if data.g is None else data.g)
        if is_scalar(data.g):
            scalar_value(scheme.comm, "exterior", data.g)
        elif not is_callback(data.g):
            raise TypeError(
                "exterior must be a number, a Constant or a callable on points of shape (3, n), "
                f"not {type(data.g).__name__}: it is needed outside the mesh."
            )

    def lift(self) -> Extension:
        """The current data's contribution."""
        if is_callback(g := self._data.g):
            with timer("exterior data"):
                return self._lift(g)
        if value := scalar_value(self._scheme.comm, "exterior", g):
            return Extension._make(value * part for part in self._unit)
        return Extension(*np.zeros((2, self._scheme.dofs.owned)))

    @property
    def is_opaque(self) -> bool:
        """Whether the data may depend on a Constant that no form shows. Not collective."""
        return is_callback(self._data.g) or self._data.far_value is not None

    def pair(self, by_lift: Extension) -> float:
        """This rank's share of the product of the lift's values and action with two vectors."""
        lift = self.lift()
        return by_lift.values @ lift.values + by_lift.action @ lift.action

    def difference(self, by_lift: Extension, entries: np.ndarray) -> np.ndarray:
        """The derivatives of ``pair`` by the entries of a Constant that a callable may read."""
        slopes, step = np.zeros(len(entries)), np.finfo(entries.dtype).eps ** (1 / 3)
        for i, value in enumerate(entries.copy()):
            size = abs(value) or 1
            while True:
                places, shares = value + np.array([step * size, -step * size]), []
                try:
                    for entries[i] in places:
                        shares.append(self.pair(by_lift))
                finally:
                    entries[i] = value
                slopes[i] = (shares[0] - shares[1]) / (places[0] - places[1])
                above, below = self._scheme.comm.allreduce(np.array(shares))
                # A value that is merely close to zero says nothing of the Constant's scale.
                if size >= 1 or abs(above - below) > 1e-3 * step * abs(above):
                    break
                size = min(1e3 * size, 1)
        return slopes

    @cached_property
    def _unit(self) -> Extension:
        return self._lift_one()

    def _lift_one(self) -> Extension:
        raise NotImplementedError

    def _lift(self, g: Callable) -> Extension:
        raise NotImplementedError
