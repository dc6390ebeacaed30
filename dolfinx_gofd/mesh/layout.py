"""Values that are attached to the dofs, or the vertices, of a distributed mesh."""

from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import common, la

from dolfinx_gofd._util.linalg import apply_to_complex


class Layout:
    """A numbering that is shared between ranks. Its methods are collective.

    Arrays hold the owned entries, and then the ghosts.

    Attributes:
        owned: How many entries, from the first, this rank owns.
        numbers: The global number of each entry.
    """

    def __init__(
        self, comm: MPI.Intracomm, index_map: common.IndexMap, block_size: int = 1
    ) -> None:
        self.comm = comm
        self.owned: int = index_map.size_local * block_size
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self.numbers = unroll(blocks, block_size)
        self._ghosted = la.vector(index_map, block_size) if comm.size > 1 else None

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Add up values over the ranks that share each entry."""
        return apply_to_complex(partial(self._share, add=True), values)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Values at the owned entries, extended to the ghosts."""
        return apply_to_complex(partial(self._share, add=False), values)

    def largest(self, values: np.ndarray) -> float:
        """The greatest magnitude among the values of all ranks."""
        return self.comm.allreduce(float(np.abs(values).max(initial=0)), MPI.MAX)

    def anywhere(self, values: np.ndarray | bool) -> bool:
        """Whether any rank has a value that is not zero."""
        return self.comm.allreduce(bool(np.any(values)), MPI.LOR)

    def sum_at(self, entries: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Add each real value to its entry, across ranks."""
        values = np.broadcast_to(values, entries.shape)
        return self.accumulate(np.bincount(entries.ravel(), values.ravel(), len(self.numbers)))

    def _share(self, values: np.ndarray, add: bool) -> np.ndarray:
        if self._ghosted is None:
            return values.astype(float)
        self._ghosted.array[: len(values)] = values
        if add:
            self._ghosted.scatter_reverse(la.InsertMode.add)
        self._ghosted.scatter_forward()
        return self._ghosted.array.copy()


def unroll(blocks: np.ndarray, block_size: int) -> np.ndarray:
    """The numbers of the entries of blocks, along the last axis."""
    entries = blocks[..., None] * block_size + np.arange(block_size, dtype=blocks.dtype)
    return entries.reshape(*blocks.shape[:-1], blocks.shape[-1] * block_size)
