"""Simplex geometry on plain arrays, and the search for points by walking from cell to cell."""

import math

import numpy as np

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd.mesh.cell_sizes import barycentric_gradients


@compiled()
def basis_gradients(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric gradients, shape ``(cells, d + 1, d)``, and signed volumes."""
    dim = x.shape[1]
    gradients, determinants = np.empty((len(cells), dim + 1, dim)), np.empty(len(cells))
    for c in range(len(cells)):
        determinants[c] = barycentric_gradients(x, cells[c], gradients[c])
    return gradients, determinants / math.gamma(dim + 1)


def invert(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverses and determinants of many matrices of size up to 3, faster than LAPACK's loop."""
    if A.shape[1] == 1:
        adjugate = np.ones_like(A)
    elif A.shape[1] == 2:
        adjugate = A[:, ::-1, ::-1].transpose(0, 2, 1) * [[1, -1], [-1, 1]]
    else:
        adjugate = np.cross(A[:, [1, 2, 0]], A[:, [2, 0, 1]]).transpose(0, 2, 1)
    determinant = np.einsum("ci,ci->c", A[:, 0], adjugate[:, :, 0])
    return adjugate / determinant[:, None, None], determinant


def sum_at_vertices(cells: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up ``values[cell, corner, ...]``, which may be broadcast over corners, by vertex."""
    values = np.broadcast_to(values, cells.shape + values.shape[2:])
    columns = values.reshape(cells.size, -1).T
    sums = [np.bincount(cells.ravel(), column, count) for column in columns]
    return np.transpose(sums).reshape(count, *values.shape[2:])


def mean_at_vertices(
    cells: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """The weighted mean of cell values around each vertex."""
    weights = weights.reshape(-1, 1, *(1,) * (values.ndim - 1))
    total = sum_at_vertices(cells, weights * values[:, None], count)
    return total / sum_at_vertices(cells, weights, count)


def find_neighbours(cells: np.ndarray) -> np.ndarray:
    """The cell opposite each corner, or -1."""
    corners = cells.shape[1]
    faces = np.stack([np.delete(cells, i, axis=1) for i in range(corners)], axis=1)
    faces = np.sort(faces.reshape(cells.size, -1), axis=1)
    order = np.lexsort(faces.T)
    shared = np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    neighbours = np.full(cells.size, -1)
    neighbours[first], neighbours[second] = second // corners, first // corners
    return neighbours.reshape(cells.shape)


class Locator:
    """Finds points in a mesh of simplices, which may lie on a surface.

    Args:
        x: Vertex coordinates.
        cells: The vertices of each cell.
        gradients: The cells' barycentric gradients.
        neighbours: The cell opposite each corner, or -1 where a walk must stop.
    """

    def __init__(
        self, x: np.ndarray, cells: np.ndarray, gradients: np.ndarray, neighbours: np.ndarray
    ) -> None:
        self._arrays = (x[cells[:, 0]], np.ascontiguousarray(gradients), neighbours)
        self.cell_of_vertex = np.zeros(len(x), np.int64)
        self.cell_of_vertex[cells] = np.arange(len(cells))[:, None]

    def locate(self, points: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell and barycentric coordinates. A point outside is drawn inside."""
        found, weights = _walk(*self._arrays, np.ascontiguousarray(points), start)
        weights = np.maximum(weights, 0)
        return found, weights / weights.sum(axis=1, keepdims=True)


@compiled()
def _walk(
    origins: np.ndarray,
    gradients: np.ndarray,
    neighbours: np.ndarray,
    points: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    corners = neighbours.shape[1]
    found, weights = start.copy(), np.empty((len(points), corners))
    for p in range(len(points)):
        previous, following = -1, start[p]
        for _ in range(len(origins)):
            cell, following, lowest = following, -1, -1e-12
            for i in range(corners):
                weights[p, i] = 1.0 if i == 0 else 0.0
                for axis in range(points.shape[1]):
                    offset = points[p, axis] - origins[cell, axis]
                    weights[p, i] += gradients[cell, i, axis] * offset
                across = neighbours[cell, i]
                if weights[p, i] < lowest and across >= 0 and across != previous:
                    following, lowest = across, weights[p, i]
            found[p] = previous = cell
            if following < 0:
                break
    return found, weights
