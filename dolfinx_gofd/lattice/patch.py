"""The box of grid points that a rank's cells reach, and its exchange with the slabs."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.lattice.grid import slab_planes, split_evenly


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
