"""Exterior data near the domain, sampled at the grid's points like the solution."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_gofd.geometry.boundary import sum_normals
from dolfinx_gofd.lattice.grid import slab_points
from dolfinx_gofd.schemes.zones import Lift, Zones, sampling
from dolfinx_gofd.support.values import evaluate, sample

if TYPE_CHECKING:
    from dolfinx_gofd.schemes.sampled.scheme import SampledScheme


class SampledZones(Zones):
    """The zones of the sampled scheme."""

    def __init__(self, scheme: "SampledScheme", margin: int) -> None:
        inside = scheme.transfer.to_grid(np.ones(scheme.dofs.owned)).real >= 0.5
        super().__init__(scheme, margin, inside)
        self._scheme = scheme
        # Just outside the boundary, data that jump there, like a hole's indicator, are defined.
        dofs, cells = scheme.dofs, scheme.cells
        lower, upper = cells.bounds(cells.x)
        step = max(1e-9, 16 * cells.rounding) * np.abs([lower, upper]).max()
        step = min(step, 1e-5 * (upper - lower).max())
        self._rim = (dofs.x[: dofs.owned][scheme.fixed] + step * sum_normals(dofs) @ cells.axes).T

    def _sample_near(self, g: Callable) -> list[np.ndarray]:
        outside = slab_points(self._inner.shape, self._comm).start + np.flatnonzero(~self._inside)
        name = "exterior"
        with sampling(self._comm):
            return [evaluate(name, g, self._rim), sample(name, g, self._inner.coordinates, outside)]

    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Lift:
        scheme = self._scheme
        values, on_grid = np.zeros(scheme.dofs.owned, distant.dtype), np.zeros_like(distant)
        values[scheme.fixed], on_grid[~self._inside] = near[0], near[1] - base
        return scheme.lift(values, base, on_grid, distant)
