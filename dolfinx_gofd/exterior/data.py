"""Data u = g on the complement of the domain, moved to the right-hand side."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.mpi import errors_shared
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
    """Exterior data, which may change between calls of ``extend``. Every method is collective.

    This class takes only zero. A subclass extends the constant one, and callables.
    """

    def __init__(self, scheme: Scheme, data: ExteriorData) -> None:
        self._scheme = scheme
        self._last: tuple[list[np.ndarray], Extension] | None = None
        self._data = data = data._replace(g=0.0 if data.g is None else data.g)
        if is_scalar(data.g):
            scalar_value(scheme.comm, "exterior", data.g)
        elif not is_callback(data.g):
            raise TypeError(
                "exterior must be a number, a Constant or a callable on points of shape (3, n), "
                f"not {type(data.g).__name__}: it is needed outside the mesh."
            )

    def extend(self) -> Extension:
        """Return the extension of the data as they are now."""
        g = self._data.g
        if is_callback(g):
            with timer("exterior data"):
                return self._extend_callable(g)
        value = scalar_value(self._scheme.comm, "exterior", g)
        if value:
            return Extension._make(value * part for part in self._unit)
        return Extension(*np.zeros((2, self._scheme.dofs.owned)))

    @property
    def is_opaque(self) -> bool:
        """Whether the data may depend on a Constant that no form shows. Not collective."""
        return is_callback(self._data.g) or self._data.far_value is not None

    def pair(self, by_extension: Extension) -> float:
        """Return this rank's share of the extension's scalar product with two other vectors."""
        extension = self.extend()
        return by_extension.values @ extension.values + by_extension.action @ extension.action

    def difference(self, by_extension: Extension, entries: np.ndarray) -> np.ndarray:
        """The derivatives of ``pair`` by the entries of a Constant that a callable may read."""
        slopes, step = np.zeros(len(entries)), np.finfo(entries.dtype).eps ** (1 / 3)
        for i, value in enumerate(entries.copy()):
            size = abs(value) or 1
            while True:
                places, shares = value + np.array([step * size, -step * size]), []
                try:
                    for entries[i] in places:
                        shares.append(self.pair(by_extension))
                finally:
                    entries[i] = value
                slopes[i] = (shares[0] - shares[1]) / (places[0] - places[1])
                above, below = self._scheme.comm.allreduce(np.array(shares))
                # A value that is merely close to zero says nothing of the Constant's scale.
                if size >= 1 or abs(above - below) > 1e-3 * step * abs(above):
                    break
                size = min(1e3 * size, 1)
        return slopes

    def _recall(self, samples: list[np.ndarray]) -> Extension | None:
        """Return the last extension if all ranks made it from the same samples, or else None.

        A callable must be sampled every time, but needs a convolution only if its values change.
        """
        if self._last is None:
            return None
        last_samples, extension = self._last
        is_same = all(map(np.array_equal, samples, last_samples))
        return extension if self._scheme.comm.allreduce(is_same, MPI.LAND) else None

    @cached_property
    def _unit(self) -> Extension:
        return self._extend_one()

    def _extend_one(self) -> Extension:
        """Return the extension of data that equal one."""
        raise NotImplementedError

    def _extend_callable(self, g: Callable) -> Extension:
        """Return the extension of a callable on points of shape ``(3, n)``."""
        raise NotImplementedError


@contextmanager
def sampling(comm: MPI.Comm) -> Iterator[None]:
    """Surround calls of the user's exterior data, so that errors reach all ranks. Collective."""
    # Formulas often overflow harmlessly far out, as in 1 / (1 + exp(x)).
    with errors_shared(comm), np.errstate(over="ignore", under="ignore"):
        yield
