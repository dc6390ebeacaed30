"""MPI helpers: errors that reach every rank, logging that speaks once, and row exchange."""

import contextlib
import functools
import logging
import math
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

_logger = logging.getLogger("dolfinx_gofd")
_duplicates: list[MPI.Intracomm] = []


def log(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Write to the ``dolfinx_gofd`` logger from the first rank. Not collective."""
    if comm.rank == 0:
        _logger.log(level, message)


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep the call. Not collective."""
    package = str(Path(__file__).parents[1]) + os.sep
    # Cached properties and context managers put the standard library's frames between ours.
    helpers = (str(module.__file__).removesuffix(".py") for module in (functools, contextlib))
    warnings.warn(message, skip_file_prefixes=(package, *helpers))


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
