"""A communicator that counts what the package sends through it."""

import pickle
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from dolfinx_gofd._util import mpi


class Counting(MPI.Intracomm):
    """`sent` sums the bytes to other ranks. `shared` is the largest result that all ranks got."""

    __module__ = MPI.__name__  # By this petsc4py knows a communicator.
    sent = shared = 0

    def allgather(self, item):
        return self._note(super().allgather(item))

    def allreduce(self, item, op=MPI.SUM):
        return self._note(super().allreduce(item, op))

    def bcast(self, item, root=0):
        return self._note(super().bcast(item, root))

    def Allgatherv(self, own, whole):
        super().Allgatherv(own, whole)
        self.sent += own.nbytes * (self.size - 1)
        self.shared = max(self.shared, whole[0].nbytes)

    def Alltoallv(self, outgoing, incoming):
        super().Alltoallv(outgoing, incoming)
        self.sent += int(np.delete(outgoing[1], self.rank).sum()) * outgoing[0].itemsize

    def _note(self, result):
        self.shared = max(self.shared, len(pickle.dumps(result)))
        return result


@contextmanager
def counted(comm):
    """Operators that are made within the block talk through the result."""
    mpi._duplicates.insert(0, counting := Counting(mpi.lasting_communicator(comm)))
    try:
        yield counting
    finally:
        mpi._duplicates.pop(0)
