"""Errors that reach every rank, and the exchange of arrays between ranks."""

import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

from mpi4py import MPI

import numpy as np

_duplicates: list[MPI.Intracomm] = []

# A rank asks for this many boxes along each axis. One would hold all that its region surrounds.
_BOXES = 3


@contextmanager
def errors_shared(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must not communicate after a statement that may fail on some ranks only.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    try:
        raise error if error is not None and comm.rank == first else shared
    finally:
        # An exception that its own traceback refers to would keep distributed objects alive
        # until a garbage collection, which the ranks do not run in step.
        del error, shared


def _portable(error: Exception | None) -> Exception:
    """The error if it survives pickling, or else a stand-in with its message."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def lasting_communicator(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A duplicate of ``comm`` that is shared by all callers with the same ranks. Collective.

    petsc4py frees a dropped parallel object only at the next clean-up of its communicator. On
    a mesh's own communicator that may never come, and MPICH has only about 2,000 to give.
    """
    for duplicate in _duplicates:
        if duplicate.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return duplicate
    _duplicates.append(comm.Dup())
    return _duplicates[-1]


def plan_exchange(comm: MPI.Comm, destinations: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A collective function that sends row ``i`` of an array to rank ``destinations[i]``.

    It returns the rows received, in the order of the senders' ranks. Collective.
    """
    order = np.argsort(destinations, kind="stable")
    sent = np.bincount(destinations, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)

    def exchange(rows: np.ndarray) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        comm.Alltoallv([rows[order], sent * width], [result, received * width])
        return result

    return exchange


class NeighbourExchange:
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
