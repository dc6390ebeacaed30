"""A uniform box of points in space, and its division among ranks."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """A uniform grid, whose points are numbered with the last axis running fastest.

    Attributes:
        origin: The first point, shape ``(3,)``.
        axes: Directions of the grid lines, shape ``(d, 3)``; orthonormal without anisotropy.
        spacing: Distance between neighbouring points.
        shape: Number of points along each axis.
    """

    origin: np.ndarray
    axes: np.ndarray
    spacing: float
    shape: tuple[int, ...]

    def coordinates(self, points: np.ndarray | None = None) -> np.ndarray:
        """Coordinates, shape ``(3, n)``, of the points with the given numbers (default: all)."""
        if points is None:
            points = np.arange(math.prod(self.shape))
        return from_indices(self, np.array(np.unravel_index(points, self.shape)))


def covering_grid(centre: np.ndarray, axes: np.ndarray, extent: np.ndarray, spacing: float) -> Grid:
    """The smallest grid, centred on a box with sides ``extent`` along ``axes``, that covers it.

    Where the spacing divides a side the grid ends on the box, so it meets the vertices of a
    structured mesh.
    """
    # The slack keeps rounding in the spacing from adding a point.
    shape = tuple(max(math.ceil(side / spacing - 0.01), 1) + 1 for side in extent)
    return Grid(centre - spacing * (np.array(shape, float) - 1) / 2 @ axes, axes, spacing, shape)


def padded_grid(grid: Grid, margin: int) -> Grid:
    """The grid with ``margin`` more points on every side."""
    origin = grid.origin - margin * grid.spacing * grid.axes.sum(axis=0)
    return replace(grid, origin=origin, shape=tuple(n + 2 * margin for n in grid.shape))


def to_indices(grid: Grid, x: np.ndarray) -> np.ndarray:
    """Fractional grid indices, shape ``(n, d)``, of points ``x`` of shape ``(n, 3)``."""
    return (x - grid.origin) @ grid.axes.T / grid.spacing


def from_indices(grid: Grid, indices: np.ndarray) -> np.ndarray:
    """Coordinates, shape ``(3, n)``, of fractional grid indices of shape ``(d, n)``."""
    x = (grid.spacing * grid.axes.T) @ indices
    x += grid.origin[:, None]
    return x


def split_evenly(count: int, parts: int) -> np.ndarray:
    """Offsets of ``parts`` consecutive ranges, the longer ones first, that cover ``count``."""
    part = np.arange(parts + 1)
    return part * (count // parts) + np.minimum(part, count % parts)


def slab_offsets(shape: tuple[int, ...], ranks: int) -> np.ndarray:
    """The first point of each rank's slab, cut across the first axis, then the point count."""
    return split_evenly(shape[0], ranks) * math.prod(shape[1:])


def slab_planes(shape: tuple[int, ...], comm: MPI.Comm) -> range:
    """The indices along the first axis of this rank's slab."""
    return range(*split_evenly(shape[0], comm.size)[comm.rank :][:2])


def slab_points(shape: tuple[int, ...], comm: MPI.Comm) -> range:
    """The numbers of the points of this rank's slab."""
    return range(*slab_offsets(shape, comm.size)[comm.rank :][:2])


class Patch:
    """A box within a grid, which may overlap those of other ranks. Collective throughout.

    Args:
        comm: The ranks, each of which holds a slab of the grid.
        grid_shape: The grid's shape.
        lower: The indices of the box's first point.
        upper: Those just past its last point. The box may be empty.
    """

    def __init__(
        self, comm: MPI.Comm, grid_shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray
    ) -> None:
        if comm.size == 1:
            lower, upper = 0 * lower, np.array(grid_shape)
        upper = np.maximum(upper, lower)
        self._comm, self.lower, self.shape = comm, lower, tuple(upper - lower)
        offsets, planes = split_evenly(grid_shape[0], comm.size), slab_planes(grid_shape, comm)
        self._slab_shape = (len(planes), *grid_shape[1:])
        self._box_counts = np.diff(offsets.clip(lower[0], upper[0])) * math.prod(self.shape[1:])
        self._parts, counts = [], []
        for first, stop in comm.allgather((lower.copy(), upper.copy())):
            first[0], stop[0] = np.clip(
                [first[0] - planes.start, stop[0] - planes.start], 0, len(planes)
            )
            self._parts.append(tuple(map(slice, first, stop)))
            counts.append(math.prod(stop - first))
        self._slab_counts = np.array(counts)

    def add_to_slabs(self, box: np.ndarray) -> np.ndarray:
        """The sum of all ranks' boxes on this rank's slab. Both are flat."""
        if self._comm.size == 1:
            return box
        received, slab = np.empty(self._slab_counts.sum()), np.zeros(self._slab_shape)
        self._comm.Alltoallv([box, self._box_counts], [received, self._slab_counts])
        pieces = np.split(received, self._slab_counts.cumsum()[:-1])
        for part, piece in zip(self._parts, pieces, strict=True):
            slab[part] += piece.reshape(slab[part].shape)
        return slab.ravel()

    def fetch(self, slab: np.ndarray) -> np.ndarray:
        """The values of the slabs on this rank's box. Both are flat."""
        if self._comm.size == 1:
            return slab
        sent = np.concatenate([slab.reshape(self._slab_shape)[p].ravel() for p in self._parts])
        box = np.empty(math.prod(self.shape))
        self._comm.Alltoallv([sent, self._slab_counts], [box, self._box_counts])
        return box
