"""Values that are attached to the dofs, or the vertices, of a distributed mesh."""

import numpy as np
from dolfinx import common, la


class Layout:
    """A numbering that is shared between ranks. Its methods are collective.

    Arrays hold the owned entries, and then the ghosts.

    Attributes:
        owned: How many entries, from the first, this rank owns.
        numbers: The global number of each entry.
    """

    def __init__(self, index_map: common.IndexMap) -> None:
        self.owned: int = index_map.size_local
        self.numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self._ghosted = la.vector(index_map)

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Add up real values over the ranks that share each entry."""
        self._ghosted.array[:] = values
        self._ghosted.scatter_reverse(la.InsertMode.add)
        self._ghosted.scatter_forward()
        return self._ghosted.array.copy()

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Real values at the owned entries, extended to the ghosts."""
        self._ghosted.array[: self.owned] = values
        self._ghosted.scatter_forward()
        return self._ghosted.array.copy()

    def sum_at(self, entries: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Add each real value to its entry, across ranks."""
        values = np.broadcast_to(values, entries.shape)
        return self.accumulate(np.bincount(entries.ravel(), values.ravel(), len(self.numbers)))
