"""The exchange of things in space with those ranks that are within reach of them."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.support.parallel import plan_exchange

# A rank asks for this many boxes along each axis. One would hold all that its region surrounds.
_BOXES = 3


class Nearby:
    """Gives each rank its own items, and at least those of others that meet its region.

    Collective throughout.

    Args:
        comm: The ranks.
        corners: This rank's items, as ``[item, corner, axis]``.
        centres: The centres ``[box, axis]`` of the boxes that make up this rank's region.
        radii: Half their sides, in a shape that broadcasts to that.
    """

    def __init__(
        self, comm: MPI.Comm, corners: np.ndarray, centres: np.ndarray, radii: np.ndarray | float
    ) -> None:
        self._comm, self._count = comm, len(corners)
        regions = comm.allgather(_cover(centres, radii) if comm.size > 1 else None)
        bounds = np.array([corners.min(axis=1), corners.max(axis=1)], float)
        chosen = [
            np.arange(len(corners)) if rank == comm.rank else _find_meeting(bounds, region)
            for rank, region in enumerate(regions)
        ]
        self._chosen = np.concatenate(chosen)
        self._send = plan_exchange(comm, np.repeat(np.arange(comm.size), list(map(len, chosen))))

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """A row for each item nearby, in the order of the ranks, given those of the own items."""
        return self._send(rows[self._chosen])

    def give_back(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``fetch``, for a vector."""
        result = np.zeros(self._count, values.dtype)
        np.add.at(result, self._chosen, self._send_back(values))
        return result

    @cached_property
    def _send_back(self) -> Callable[[np.ndarray], np.ndarray]:
        return plan_exchange(self._comm, self.fetch(np.full(self._count, self._comm.rank)))


def _cover(centres: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
    """A few boxes ``[box, lower or upper, axis]`` that hold many."""
    dim, groups = centres.shape[1], np.zeros(len(centres), int)
    for x in centres.T:
        edges = np.linspace(x.min(), x.max(), _BOXES + 1)[1:-1] if len(x) else x
        groups = _BOXES * groups + np.searchsorted(edges, x)
    boxes = np.full((2, dim, _BOXES**dim), np.inf)
    for sign, side in zip((1, -1), boxes, strict=True):
        for ends, x in zip(side, (sign * centres - radii).T, strict=True):
            np.minimum.at(ends, groups, x)
    boxes[1] *= -1
    return boxes.transpose(2, 0, 1)[boxes[0, 0] < np.inf]


def _find_meeting(bounds: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The numbers of the boxes ``[lower or upper, box, axis]`` that meet any of a region's."""
    lower, upper = bounds
    least, greatest = lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)
    meets = np.zeros(len(lower), bool)
    for first, last in region[((region[:, 1] >= least) & (region[:, 0] <= greatest)).all(axis=1)]:
        meets |= ((upper >= first) & (lower <= last)).all(axis=1)
    return np.flatnonzero(meets)
