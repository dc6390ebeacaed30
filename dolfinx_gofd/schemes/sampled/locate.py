"""Find the grid points in each cell, by a compiled walk along the grid lines that cross it."""

import math

import numpy as np

from dolfinx_gofd.geometry.measures import barycentric_gradients
from dolfinx_gofd.support.jit import compiled

# A barycentric coordinate this small is zero: the point lies on a facet.
_ON_FACET = 1e-9


def locate_points(
    x: np.ndarray, cells: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a cell and a grid point in its closure.

    Args:
        x: Vertex coordinates as fractional grid indices, shape ``(vertices, d)``.
        cells: The vertices of each cell.
        shape: The grid's shape.

    Returns:
        For each pair, the point's number, the cell, and the barycentric coordinates.
    """
    sizes, dim = np.array((1,) * (3 - len(shape)) + shape), len(shape)
    cells, work = np.array(cells, np.int32), (np.empty((dim + 1, dim)), np.empty(dim + 1))
    box = np.zeros((2, 3), np.int64)

    def walk(capacity: int) -> tuple[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        found = (
            np.empty(capacity, np.int64),
            np.empty(capacity, np.int32),
            np.empty((capacity, len(shape) + 1)),
        )
        return _walk(x, cells, sizes, *work, box, *found), found

    return walk(walk(0)[0])[1]


@compiled()
def _walk(
    x: np.ndarray,
    cells: np.ndarray,
    sizes: np.ndarray,
    gradients: np.ndarray,
    at_origin: np.ndarray,
    box: np.ndarray,
    points: np.ndarray,
    owners: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Count the pairs, and record them unless the last three arrays are empty."""
    dim = x.shape[1]
    first, last = box[0], box[1]
    count = 0
    for c in range(len(cells)):
        cell = cells[c]
        barycentric_gradients(x, cell, gradients)
        for axis in range(dim):
            low = high = x[cell[0], axis]
            for v in range(1, dim + 1):
                low, high = min(low, x[cell[v], axis]), max(high, x[cell[v], axis])
            slack, padded = 4 * _ON_FACET * (high - low), axis + 3 - dim
            first[padded] = max(math.ceil(low - slack), 0)
            last[padded] = min(math.floor(high + slack), sizes[padded] - 1)

        if first[2] > last[2]:
            continue

        for i in range(first[0], last[0] + 1):
            for j in range(first[1], last[1] + 1):
                # Along this line the coordinates are linear in the offset from vertex 0.
                shift = x[cell[0], dim - 1]
                low, high = first[2] - shift - 0.5, last[2] - shift + 0.5
                for v in range(dim + 1):
                    value = 1.0 if v == 0 else 0.0
                    if dim == 3:
                        value += gradients[v, 0] * (i - x[cell[0], 0])
                    if dim >= 2:
                        value += gradients[v, dim - 2] * (j - x[cell[0], dim - 2])
                    at_origin[v], slope = value, gradients[v, dim - 1]
                    if slope > 0:
                        low = max(low, (-_ON_FACET - value) / slope)
                    elif slope < 0:
                        high = min(high, (-_ON_FACET - value) / slope)
                    elif value < -_ON_FACET:
                        high = -np.inf
                if low > high:
                    continue
                start, stop = math.ceil(low + shift), math.floor(high + shift) + 1
                if len(points) == 0:
                    count += stop - start
                    continue
                for k in range(start, stop):
                    points[count], owners[count] = (i * sizes[1] + j) * sizes[2] + k, c
                    total = 0.0
                    for v in range(dim + 1):
                        value = at_origin[v] + gradients[v, dim - 1] * (k - shift)
                        weights[count, v] = value if value > _ON_FACET else 0.0
                        total += weights[count, v]
                    for v in range(dim + 1):
                        weights[count, v] /= total
                    count += 1
    return count
