"""The values on the boundary that continue a smooth function from the inner dofs."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from dolfinx_gofd._util.mpi import NeighbourExchange
from dolfinx_gofd.mesh.dofs import Dofs

# Each fit takes this many inner dofs for each coefficient of its polynomial.
_DONORS_PER_TERM = 3
# A fit whose weights add up to more than this in magnitude is unstable. It gives way to a mean.
_LARGEST_GAIN = 100


class BoundaryExtrapolation:
    """A linear map, by weighted least squares over the nearest inner dofs. Collective throughout.

    Attributes:
        donors: The owned inner dofs that it reads.
    """

    def __init__(self, dofs: Dofs) -> None:
        outer = dofs.on_boundary[: dofs.owned]
        near = dofs.on_boundary
        # On a line, two cells hold too few dofs, and the fit would reach for the other end's.
        for _ in range(5 if dofs.cells.dim == 1 else 2):
            near = dofs.sum_at(dofs.of_cells[near[dofs.of_cells].any(axis=1)], 1.0) > 0
        self.nodes = np.flatnonzero(near[: dofs.owned] & ~outer)
        own, targets = dofs.points[self.nodes], dofs.points[: dofs.owned][outer]
        dim, degree, total = dofs.cells.dim, min(dofs.degree, 3), dofs.comm.allreduce(len(own))
        powers = np.array([p for p in np.ndindex((degree + 1,) * dim) if sum(p) <= degree])
        count = min(_DONORS_PER_TERM * len(powers) + dim - 2, total)
        reach = 4 * dofs.cell_sizes[outer]
        while True:
            self._nearby = NeighbourExchange(dofs.comm, own[:, None], targets, reach[:, None])
            nodes = self._nearby.fetch(own)
            distances, nearest = KDTree(nodes).query(targets, np.arange(max(count, 1)) + 1)
            may_miss = (distances[:, -1] > reach) & (len(nodes) < total)
            if not dofs.anywhere(may_miss):
                break
            reach[may_miss] *= 2
        self._matrix = _fit(nodes, targets, distances, nearest, powers)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The values at the owned boundary dofs, given those at all owned dofs."""
        return self._matrix @ self._nearby.fetch(values[self.nodes])

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """The transposed map, whose result belongs to the ``nodes``."""
        return self._nearby.give_back(self._matrix.T @ values)


def _fit(
    nodes: np.ndarray,
    targets: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
    powers: np.ndarray,
) -> scipy.sparse.csr_array:
    shape = len(targets), len(nodes)
    if 0 in shape:
        return scipy.sparse.csr_array(shape)
    # The weights fade to zero at the last donor, so ties between equal distances do not matter.
    radius = distances[:, -1:] * (1 + 1e-9)
    weights = (1 - (distances / radius) ** 2) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    offsets = (nodes[nearest] - targets[:, None]) / radius[..., None]
    basis = np.stack([(offsets**power).prod(axis=2) for power in powers], axis=1)
    weighted = basis * weights[:, None]
    normal = weighted @ basis.transpose(0, 2, 1) + np.diag(1e-11 * powers.any(axis=1))
    rows = np.linalg.solve(normal, weighted)[:, 0]
    rows = np.where(abs(rows).sum(axis=1, keepdims=True) > _LARGEST_GAIN, weights, rows)
    starts = nearest.shape[1] * np.arange(len(targets) + 1)
    return scipy.sparse.csr_array((rows.ravel(), nearest.ravel(), starts), shape)
