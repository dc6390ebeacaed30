"""Exterior data for the split scheme, as their means under the grid's B-splines.

Where a spline reaches into the domain, its mean has two parts. The inner one is an integral of the
data's continuation over the mesh. The outer one follows from the data's Taylor expansion about the
grid point, and from what the mesh leaves of the spline's own moments.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.lattice.grid import Grid, from_indices, slab_planes, slab_points
from dolfinx_gofd.schemes.split.extension import Extension, read_outside
from dolfinx_gofd.schemes.split.spreading import spline_order
from dolfinx_gofd.schemes.zones import Lift, Zones, sampling
from dolfinx_gofd.support.linalg import by_parts
from dolfinx_gofd.support.values import sample

if TYPE_CHECKING:
    from dolfinx_gofd.schemes.split.scheme import SplitScheme

# A second difference of this share of the data's range marks a jump. There a point's value gives
# way to the mean over its grid cell, from this many samples along each axis, by dimension.
_JUMP = 0.05
_SAMPLES = {1: 1024, 2: 16, 3: 4}


class SplitZones(Zones):
    """The zones of the split scheme."""

    def __init__(self, scheme: "SplitScheme", margin: int) -> None:
        self._scheme, grid, cells = scheme, scheme.grid, scheme.cells
        self._order = spline_order(scheme.dofs.degree)
        spread = scheme.plain_spreading.to_grid
        self._covered = spread(np.ones(scheme.dofs.owned))
        super().__init__(scheme, margin, self._covered > 0.5)
        self._extension = Extension(scheme.dofs, scheme.poisson, grid.spacing)

        indices, origin = _with_halo(grid, self._comm), cells.in_plane(grid.origin)
        shape, radius = indices.shape[1:], self._order / 2 * cells.dim**0.5
        self._x = origin + grid.spacing * indices.reshape(cells.dim, -1).T
        closest = scheme.tree.find(self._x, (radius + 1.5) * grid.spacing)
        # Along each grid line, a point far from the boundary lies on the side of the last near one.
        found = closest.found.reshape(shape)
        inner = (closest.found & ~closest.outside).reshape(shape)
        last = np.maximum.accumulate(found * np.arange(shape[-1]), axis=-1)
        self._outside = ~np.take_along_axis(inner, last, axis=-1)
        if cells.dim == 1:  # The line starts within this rank's slab.
            self._outside = ~np.where(
                found, inner, np.pad(self._inside, 1, "edge") if len(self._inside) else False
            )
        self._shallow = np.flatnonzero(inner)
        gaps = closest.gaps[self._shallow]
        self._depths = np.linalg.norm(gaps, axis=1)
        self._feet, self._normals = self._x[self._shallow] - gaps, closest.normals[self._shallow]

        distances = np.where(closest.found, np.linalg.norm(closest.gaps, axis=1), np.inf)
        self._clear = _middle(distances.reshape(shape) > radius * grid.spacing).ravel()
        self._deep = self._clear & ~_middle(self._outside).ravel()
        # The first moments of each spline's outer part, about its point.
        nodes = (scheme.dofs.points[: scheme.dofs.owned] - origin) / grid.spacing
        self._levers = [
            _middle(index).ravel() * self._covered - spread(column)
            for index, column in zip(indices, nodes.T, strict=True)
        ]

    def _sample_near(self, g: Callable) -> list[np.ndarray]:
        cells, values = self._scheme.cells, np.zeros(self._outside.size, PETSc.ScalarType)
        outside = np.flatnonzero(self._outside)
        with sampling(self._comm):
            values[outside] = sample("exterior", g, lambda i: cells.in_space(self._x[i]).T, outside)
            feet, slopes = read_outside(g, cells, self._feet, self._normals, self._inner.spacing)
        values[self._shallow] = feet - self._depths * slopes
        values = values.reshape(self._outside.shape)
        means = self._average(g, self._inner, values, self._clear & ~self._deep)
        outer = (1 - self._covered) * means
        for axis, lever in enumerate(self._levers):
            outer += lever * (_middle(values, axis, 1) - _middle(values, axis, -1)).ravel() / 2
        return [*self._extension.sample(g), np.where(self._deep, 0, outer)]

    def _sample_ring(self, g: Callable) -> np.ndarray:
        grid, planes = self._grid, slab_planes(self._grid.shape, self._comm)
        shape = (len(planes) + 2, *(n + 2 for n in grid.shape[1:]))
        first = np.array([planes.start - 1] + [-1] * (len(shape) - 1))
        wanted, values = np.ones(shape, bool), np.zeros(shape, PETSc.ScalarType)
        # The rim of the operator's own grid lies outside the domain.
        hole = np.maximum(
            [self.margin + 1 - first, self.margin + np.array(self._inner.shape) - 1 - first], 0
        )
        wanted[tuple(map(slice, *hole))] = False

        def coordinates(points: np.ndarray) -> np.ndarray:
            return from_indices(grid, np.array(np.unravel_index(points, shape)) + first[:, None])

        with sampling(self._comm):
            values[wanted] = sample("exterior", g, coordinates, np.flatnonzero(wanted))
        return self._average(g, grid, values, ~self._core)[~self._core]

    def _average(self, g: Callable, grid: Grid, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Means under the splines on a slab, given ``values`` with a halo.

        The grid cells of the points in the mask ``free`` lie wholly outside the domain.
        """
        dim, middle = values.ndim, _middle(values).ravel()
        means, roughness = middle.copy(), np.zeros(len(middle))
        for axis in range(dim):
            bend = (_middle(values, axis, 1) + _middle(values, axis, -1)).ravel() - 2 * middle
            means += self._order / 24 * bend
            np.maximum(roughness, abs(bend), out=roughness)
        dofs, data = self._scheme.dofs, middle[free]
        typical = self._comm.allreduce(data.sum()) / max(self._comm.allreduce(len(data)), 1)
        least = _JUMP * dofs.largest(data - typical) + 1e-12 * abs(typical)
        rough = np.flatnonzero(free & (roughness > least))

        count = _SAMPLES[dim]
        offsets = (np.indices((count,) * dim).reshape(dim, -1) + 0.5) / count - 0.5
        indices = np.array(
            np.unravel_index(slab_points(grid.shape, self._comm).start + rough, grid.shape)
        )

        def coordinates(numbers: np.ndarray) -> np.ndarray:
            point, offset = np.divmod(numbers, count**dim)
            return from_indices(grid, indices[:, point] + offsets[:, offset])

        with sampling(self._comm):
            samples = sample("exterior", g, coordinates, np.arange(len(rough) * count**dim))
        means[rough] += samples.reshape(-1, count**dim).mean(axis=1) - middle[rough]
        return means

    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Lift:
        inner = self._extension.extend(near[0] - base, near[1])
        means = by_parts(self._scheme.plain_spreading.to_grid, inner)
        means += np.where(self._deep, 0, near[2] - base * (1 - self._covered))
        self._scheme.convolve(means)
        return self._scheme.lift(inner + base, self._scheme.act_on_smooth(inner, means + distant))


def _with_halo(grid: Grid, comm: MPI.Comm) -> np.ndarray:
    """The indices of this rank's slab, with one more point on every side."""
    planes = slab_planes(grid.shape, comm)
    indices = np.indices((len(planes) + 2, *(n + 2 for n in grid.shape[1:]))) - 1
    indices[0] += planes.start
    return indices


def _middle(values: np.ndarray, axis: int = 0, step: int = 0) -> np.ndarray:
    """An array without its halo, shifted by ``step`` along ``axis``."""
    shifts = step * (np.arange(values.ndim) == axis)
    return values[tuple(slice(1 + d, n - 1 + d) for d, n in zip(shifts, values.shape, strict=True))]
