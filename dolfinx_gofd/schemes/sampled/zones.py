"""Exterior data near the domain, sampled at the grid's points like the solution."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_gofd.geometry.boundary import points_just_outside
from dolfinx_gofd.lattice.grid import slab_points
from dolfinx_gofd.schemes.zones import Lift, Zones
from dolfinx_gofd.support.values import evaluate, sample

if TYPE_CHECKING:
    from dolfinx_gofd.schemes.sampled.scheme import SampledScheme


class SampledZones(Zones):
    """The zones of the sampled scheme."""

    def __init__(self, scheme: "SampledScheme", margin: int) -> None:
        inside = scheme.transfer.to_grid(np.ones(scheme.dofs.owned)).real >= 0.5
        super().__init__(scheme, margin, inside)
        self._scheme = scheme
        self._rim = points_just_outside(scheme.dofs, scheme.boundary).T

    def _sample_near(self, g: Callable) -> list[np.ndarray]:
        outside = slab_points(self._inner.shape, self._comm).start + np.flatnonzero(~self._inside)
        name = "exterior"
        return [evaluate(name, g, self._rim), sample(name, g, self._inner.coordinates, outside)]

    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Lift:
        scheme = self._scheme
        values, on_grid = np.zeros(scheme.dofs.owned, distant.dtype), np.zeros_like(distant)
        values[scheme.fixed], on_grid[~self._inside] = near[0], near[1] - base
        action = scheme.product(values - base, on_grid)
        return Lift(values, action + scheme.scale * scheme.transfer.from_grid(distant))
