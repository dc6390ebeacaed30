"""MPI helpers: errors that reach every rank, logging that speaks once, and row exchange."""

import logging
import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

_logger = logging.getLogger("dolfinx_gofd")
_duplicates: list[MPI.Intracomm] = []


def log(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Write to the ``dolfinx_gofd`` logger from the first rank. Not collective."""
    if comm.rank == 0:
        _logger.log(level, message)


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


def send_rows(comm: MPI.Comm, destinations: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row ``i`` of each array to rank ``destinations[i]``. Collective.

    Returns:
        The rows received, in the order of the senders' ranks.
    """
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(destinations, kind="stable")
    sent = np.bincount(destinations, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    results = []
    for array in arrays:
        width = int(np.prod(array.shape[1:]))
        result = np.empty((received.sum(), *array.shape[1:]), array.dtype)
        comm.Alltoallv([array[order], sent * width], [result, received * width])
        results.append(result)
    return results
