"""Exterior data on the boundary, and their smooth continuation into the domain.

The data are only ever evaluated outside, since they may be undefined within.
"""

from collections.abc import Callable

import basix
import numpy as np

from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.values import evaluate
from dolfinx_gofd.exterior.data import sampling
from dolfinx_gofd.laplacian.poisson import Poisson
from dolfinx_gofd.mesh.batches import Batch, Points
from dolfinx_gofd.mesh.boundary import sum_normals
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs

# The data are read this many of the finest spacings outside, and at twice and three times that. So
# a formula's own curved boundary need not be exactly the mesh's.
_STEP = 0.02


def read_outside(
    g: Callable, cells: Cells, x: np.ndarray, normals: np.ndarray, spacings: np.ndarray
) -> np.ndarray:
    """The value and the outward slope of the data at boundary points. Not collective."""
    step = _STEP * spacings
    points = np.vstack([x + k * step[:, None] * normals for k in (1, 2, 3)])
    values = evaluate("exterior", g, cells.in_space(points).T).reshape(3, -1)
    first, second = np.diff(values, axis=0)
    rise = np.where(abs(first) < abs(second), first, second)  # A jump spoils only one of them.
    return np.array([values[0] - rise, rise / step])


class SmoothExtension:
    """G = G₀ + ρ κ, which has the data's values and nearly their slope. Collective throughout.

    G₀ and κ are harmonic. A kink at the boundary would be a term that no weighted basis can follow.

    Attributes:
        facet_spacings: The finest grid's spacing at each facet, from the ``spacings`` at the dofs.
    """

    def __init__(self, dofs: Dofs, poisson: Poisson, spacings: np.ndarray) -> None:
        self._dofs, self._poisson = dofs, poisson
        cells, self._outer = dofs.cells, dofs.on_boundary[: dofs.owned]
        facet_cells, sides = cells.boundary_facets
        middles, normals = np.empty((2, len(sides), cells.dim))
        self._cell_dofs = dofs.V.dofmap.list[facet_cells]
        self._slopes = np.empty(self._cell_dofs.shape)
        reference = basix.geometry(cells.kind)
        directions = basix.cell.facet_outward_normals(cells.kind)
        for side, facet in enumerate(basix.topology(cells.kind)[cells.dim - 1]):
            points = Points(reference[facet].mean(axis=0, keepdims=True), np.ones(1))
            batch = Batch(cells, facet_cells[chosen := sides == side], points)
            inverse = (batch.cofactors / batch.determinant)[..., 0]
            outward = np.tensordot(directions[side], inverse, 1)
            outward /= np.linalg.norm(outward, axis=0)
            middles[chosen], normals[chosen] = batch.x[..., 0].T, outward.T
            gradients = points.table(dofs.element)[1:, :, 0]
            self._slopes[chosen] = (inverse * outward).sum(axis=1).T @ gradients

        at_dofs = sum_normals(dofs)
        at_dofs /= np.maximum(np.linalg.norm(at_dofs, axis=1, keepdims=True), 1e-6)
        self._points = np.vstack([dofs.points[: dofs.owned][self._outer], middles])
        self._normals = np.vstack([at_dofs, normals])
        self.facet_spacings = spacings[dofs.of_facets].mean(axis=1)
        self._spacings = np.append(spacings[: dofs.owned][self._outer], self.facet_spacings)

    def sample(self, g: Callable) -> list[np.ndarray]:
        """The data at the boundary dofs, and their slopes at the middles of the facets."""
        with sampling(self._dofs.comm):
            values, slopes = read_outside(
                g, self._dofs.cells, self._points, self._normals, self._spacings
            )
        return [values[: self._outer.sum()], slopes[self._outer.sum() :]]

    def extend(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The owned values of G for those samples."""
        dofs, rho = self._dofs, self._poisson.torsion
        harmonic = apply_to_complex(self._poisson.extend, values)
        missing, unit = slopes - self._slope(harmonic), self._slope(rho)

        def around_dofs(at_facets: np.ndarray) -> np.ndarray:
            return dofs.sum_at(dofs.of_facets, at_facets[:, None])[: dofs.owned][self._outer]

        # Least squares over each dof's facets. In convex corners ρ has no slope to offer.
        squares = around_dofs(unit**2 + (0.01 * dofs.largest(unit)) ** 2) + 1e-300
        kappa = apply_to_complex(around_dofs, missing * unit) / squares
        return harmonic + rho * apply_to_complex(self._poisson.extend, kappa)

    def _slope(self, values: np.ndarray) -> np.ndarray:
        return (self._slopes * self._dofs.with_ghosts(values)[self._cell_dofs]).sum(axis=1)
