"""The means of exterior data under the B-splines of a box of grid points.

Where a spline reaches into the domain, its mean has two parts. The inner one is an integral of the
data's continuation over the mesh. The outer one follows from the data's Taylor expansion about the
grid point, and from what the mesh leaves of the spline's own moments.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_gofd._util.mpi import NeighbourExchange
from dolfinx_gofd._util.values import sample
from dolfinx_gofd.exterior.data import sampling
from dolfinx_gofd.exterior.extension import read_outside
from dolfinx_gofd.grid.grid import Grid, from_indices, slab_planes
from dolfinx_gofd.kernels.bands import RATIO
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.distance import BoundaryTree, create_tree

# A second difference of this share of the data's range marks a jump. There a point's value gives
# way to the mean over its grid cell, from this many samples along each axis, by dimension.
_JUMP = 0.05
_SAMPLES = {1: 1024, 2: 16, 3: 4}
# The halo, and the points at which the data are read, lie within this many further spacings.
_SURROUNDINGS = 5


class Box(NamedTuple):
    """The points of a grid from the indices ``first`` on, with splines of an ``order``."""

    grid: Grid
    first: np.ndarray
    shape: tuple[int, ...]
    order: int

    @property
    def radius(self) -> float:
        """How many spacings from its point a spline reaches."""
        return self.order / 2 * len(self.shape) ** 0.5

    def average(self, g: Callable, values: np.ndarray, free: np.ndarray, jump: float) -> np.ndarray:
        """The means of the data, given their ``values`` with a halo of one point.

        The grid cells of the points in the mask ``free`` lie wholly outside the domain.
        """
        dim, centres = values.ndim, without_halo(values)
        means, roughness = centres.copy(), np.zeros(len(centres))
        for axis in range(dim):
            bend = without_halo(values, axis, 1) + without_halo(values, axis, -1) - 2 * centres
            means += self.order / 24 * bend
            np.maximum(roughness, abs(bend), out=roughness)
        rough, count = np.flatnonzero(free & (roughness > jump)), _SAMPLES[dim]
        offsets = (np.indices((count,) * dim).reshape(dim, -1) + 0.5) / count - 0.5
        indices = np.array(np.unravel_index(rough, self.shape)) + self.first[:, None]

        def coordinates(numbers: np.ndarray) -> np.ndarray:
            point, offset = np.divmod(numbers, count**dim)
            return from_indices(self.grid, indices[:, point] + offsets[:, offset])

        samples = sample("exterior", g, coordinates, np.arange(len(rough) * count**dim))
        means[rough] += samples.reshape(-1, count**dim).mean(axis=1) - centres[rough]
        return means


def own_slab(grid: Grid, comm: MPI.Comm, order: int) -> Box:
    """This rank's slab of a grid."""
    planes = slab_planes(grid.shape, comm)
    first = np.array([planes.start] + [0] * len(grid.shape[1:]))
    return Box(grid, first, (len(planes), *grid.shape[1:]), order)


def surround(
    cells: Cells, boxes: Sequence[Box], spacings: np.ndarray | float, reach: int = 0
) -> BoundaryTree:
    """The boundary near some boxes, with the finest grid's spacing at each facet. Collective."""
    centres, radii = [], []
    for box in boxes:
        half, spacing = (np.array(box.shape) - 1) / 2, box.grid.spacing
        centres.append(cells.in_plane(box.grid.origin) + spacing * (box.first + half))
        radii.append(spacing * (half + reach + box.radius + _SURROUNDINGS))
    return create_tree(cells, np.array(centres), np.array(radii), spacings)


class OuterMeans:
    """The part of the means on a box that lies outside the domain. Nothing is collective.

    Args:
        cells: The mesh.
        tree: What ``surround`` gives.
        box: The box.
        moments: The spread of 1, and of each coordinate from the grid's origin.
        reach: For a tile, the number of spacings from the boundary within which the data matter.

    Attributes:
        free: Whether each point's spline lies wholly outside.
        matters: Whether it lies outside in part, and within the reach.
        is_known: Whether that holds, or else the spreading's cells cover it.
        shares: The outer part of each spline, if it matters.
    """

    def __init__(
        self,
        cells: Cells,
        tree: BoundaryTree,
        box: Box,
        moments: Sequence[np.ndarray],
        reach: int = 0,
    ) -> None:
        self._cells, self.box, spacing = cells, box, box.grid.spacing
        dim, covered, shape = len(box.shape), moments[0].ravel(), tuple(n + 2 for n in box.shape)
        indices, radius = np.indices(shape).reshape(dim, -1).T + box.first - 1, box.radius
        x = self._cells.in_plane(box.grid.origin) + spacing * indices
        closest = tree.find(x, (reach + radius + 1.5) * spacing)
        found, outside = closest.found.reshape(shape), closest.outside.reshape(shape)
        if not reach:
            outside = _find_outside(found, outside, covered)
        self._outside, self._x = outside, x[outside.ravel()]
        self._shallow = np.flatnonzero(found & ~outside)
        self._depths = np.linalg.norm(closest.gaps[self._shallow], axis=1)
        is_near = self._depths < (radius + 1.5) * spacing
        self._shallow, self._depths = self._shallow[is_near], self._depths[is_near]
        self._feet = x[self._shallow] - closest.gaps[self._shallow]
        self._normals = closest.normals[self._shallow]
        self._spacings = closest.labels[self._shallow]

        distances = np.where(closest.found, np.linalg.norm(closest.gaps, axis=1), np.inf)
        self._distances = distances.reshape(shape)
        is_clear = without_halo(self._distances > radius * spacing)
        self.free, matters = is_clear & without_halo(outside), ~is_clear | without_halo(outside)
        self.matters, self.is_known = matters, matters | (covered > 0.99)
        self.shares = matters * (1 - covered)
        # The first moments of each spline's outer part, about its point.
        self._levers = [
            matters * (without_halo(index.reshape(shape)) * covered - moment.ravel() / spacing)
            for index, moment in zip(indices.T, moments[1:], strict=True)
        ]

    def read(self, g: Callable) -> np.ndarray:
        """The data at the points and a halo, continued a little way into the domain."""
        cells, values = self._cells, np.zeros(self._outside.shape, PETSc.ScalarType)
        numbers = np.arange(len(self._x))
        values[self._outside] = sample(
            "exterior", g, lambda i: cells.in_space(self._x[i]).T, numbers
        )
        feet, slopes = read_outside(g, cells, self._feet, self._normals, self._spacings)
        values.flat[self._shallow] = feet - self._depths * slopes
        return values

    def integrate(self, g: Callable, values: np.ndarray, jump: float) -> np.ndarray:
        """The outer parts, given what was ``read``."""
        outer = self.shares * self.box.average(g, values, self.free, jump)
        for axis, lever in enumerate(self._levers):
            outer += lever * (without_halo(values, axis, 1) - without_halo(values, axis, -1)) / 2
        return outer


def integrate_outside(comm: MPI.Comm, g: Callable, boxes: Sequence[OuterMeans]) -> np.ndarray:
    """Return the outer parts of the means of the data ``g``, on each box in turn. Collective."""
    with sampling(comm):
        pairs = [(box, box.read(g)) for box in boxes]
    clear_of_domain = [without_halo(values)[box.free] for box, values in pairs]
    jump = find_jump(comm, np.concatenate(clear_of_domain))
    with sampling(comm):
        return np.concatenate([box.integrate(g, values, jump) for box, values in pairs])


def find_jump(comm: MPI.Comm, data: np.ndarray) -> float:
    """The second difference that marks a jump in some data. Collective."""
    typical = comm.allreduce(data.sum()) / max(comm.allreduce(len(data)), 1)
    return _JUMP * comm.allreduce(abs(data - typical).max(initial=0), MPI.MAX) + 1e-12 * abs(
        typical
    )


def without_halo(values: np.ndarray, axis: int = 0, step: int = 0) -> np.ndarray:
    """An array without its halo, shifted by ``step`` along ``axis``, and flattened."""
    shifts = step * (np.arange(values.ndim) == axis)
    return values[
        *(slice(1 + d, n - 1 + d) for d, n in zip(shifts, values.shape, strict=True))
    ].ravel()


def _find_outside(found: np.ndarray, outside: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """The sides of all points of a slab, given those of the points near the boundary."""
    if found.ndim == 1:  # The line starts within this rank's slab.
        return np.where(found, outside, np.pad(covered <= 0.5, 1, "edge") if len(covered) else True)
    # Along each grid line, a point far from the boundary lies on the side of the last near one.
    last = np.maximum.accumulate(found * np.arange(found.shape[-1]), axis=-1)
    return ~np.take_along_axis(found & ~outside, last, axis=-1)


class Coarsening:
    """Collective throughout.

    Args:
        comm: The ranks.
        boxes: This rank's boxes.
        depths: The grid of each, where the base grid is 0.
    """

    def __init__(self, comm: MPI.Comm, boxes: Sequence[OuterMeans], depths: Sequence[int]) -> None:
        self._steps, dim = [], len(boxes[0].box.shape)
        radii = np.array([x.box.shape for x in boxes]) / 2
        centres = np.array([x.box.first for x in boxes]) + radii
        for depth in range(comm.allreduce(max(depths), MPI.MAX), 0, -1):
            sources = {i: _Smoother(x) for i, x in enumerate(boxes) if depths[i] == depth}
            points = np.vstack([np.empty((0, dim), int), *(x.points for x in sources.values())])
            coarser = [i for i, x in enumerate(depths) if x == depth - 1]
            fetch = NeighbourExchange(comm, points[:, None], centres[coarser], radii[coarser]).fetch
            points = fetch(points)
            self._steps.append((sources, fetch, {i: _find(boxes[i], points) for i in coarser}))

    def apply(self, means: Sequence[np.ndarray]) -> None:
        """Mend the flat means of each box in place."""
        for sources, fetch, targets in self._steps:
            values = fetch(np.hstack([means[0][:0], *(x(means[i]) for i, x in sources.items())]))
            for i, (places, chosen) in targets.items():
                means[i][places] = values[chosen]


class _Smoother:
    """Widens the splines of a box to those of the coarser grid, by a Gaussian.

    Attributes:
        points: The coarser grid's points near or outside the boundary for which the box is enough.
    """

    def __init__(self, means: OuterMeans) -> None:
        box, self._is_known = means.box, means.is_known
        self._shape, self._matrices, firsts = box.shape, [], np.ceil(box.first / RATIO).astype(int)
        # The quotient of the splines' transforms, up to the fourth power of the frequency.
        variance = box.order * (RATIO**2 - 1) / 12
        quartic = box.order * (RATIO**4 - 1) / 2880 / variance**2
        for first, start, size in zip(firsts, box.first, box.shape, strict=True):
            centres = RATIO * np.arange(first, (start + size) / RATIO)[:, None] - start
            columns = np.rint(centres).astype(int) + np.arange(-8, 9)
            y = (columns - centres) ** 2 / variance
            weights = np.exp(-y / 2) * (1 - quartic * ((y - 6) * y + 3))
            weights *= ((columns >= 0) & (columns < size)) / weights.sum(axis=1, keepdims=True)
            entries = (
                weights.ravel(),
                columns.clip(0, size - 1).ravel(),
                17 * np.arange(len(columns) + 1),
            )
            self._matrices.append(scipy.sparse.csr_array(entries, (len(columns), size)))
        shares = self._smooth(self._is_known)
        self._chosen = (abs(shares - 1) < 1e-3) & (self._smooth(means.matters) > 1e-3)
        self._shares, self.points = shares[self._chosen], np.argwhere(self._chosen) + firsts

    def __call__(self, means: np.ndarray) -> np.ndarray:
        return self._smooth(self._is_known * means)[self._chosen] / self._shares

    def _smooth(self, values: np.ndarray) -> np.ndarray:
        values = values.reshape(self._shape)
        for matrix in self._matrices:
            values = (matrix @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)
        return values


def _find(means: OuterMeans, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in a box of those points at which the data matter, and their numbers."""
    offsets, shape = points - means.box.first, means.box.shape
    inside = np.flatnonzero(((offsets >= 0) & (offsets < shape)).all(axis=1))
    places = np.ravel_multi_index(offsets[inside].T, shape) if len(inside) else inside
    return places[means.matters[places]], inside[means.matters[places]]
