"""The means of exterior data on each grid, from those on the next finer one where that has them.

A grid's own samples would miss data that are narrower than its spacing, or make too much of them.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse

from dolfinx_gofd.lattice.bands import RATIO
from dolfinx_gofd.schemes.split.means import OuterMeans
from dolfinx_gofd.support.nearby import Nearby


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
            fetch = Nearby(comm, points[:, None], centres[coarser], radii[coarser]).fetch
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
