"""The depth of grid points below a boundary that is made of segments or triangles."""

import math

import numpy as np

from dolfinx_gofd.support.jit import compiled

type Point = tuple[float, float, float]


def measure_depths(
    facets: np.ndarray, normals: np.ndarray, shape: tuple[int, ...], planes: range, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the points of a slab that are within ``reach`` of a facet, on either side.

    Args:
        facets: Their corners as fractional grid indices, shape ``(n, d, d)``.
        normals: Their unit normals, shape ``(n, d)``.
        shape: The grid's shape.
        planes: The slab's indices along the first axis.
        reach: The greatest distance of interest, in spacings.

    Returns:
        The points' numbers within the slab, their distances, and the unit vectors along which
        those are measured, up to sign.
    """
    dim = len(shape)
    corners = np.zeros((len(facets), 3, 3))
    corners[:, :, :dim] = facets[:, [0, 1, dim - 1]]  # A segment is a flat triangle.
    corners[:, :, 0] -= planes.start
    normals = np.pad(normals, ((0, 0), (0, 3 - dim)))
    nearest = np.full((len(planes), *shape[1:], *(1,) * (3 - dim)), -1, np.int32)
    points, distances, directions = _walk(corners, normals, nearest, float(reach))
    return points, distances, directions[:, :dim]


@compiled()
def _walk(
    corners: np.ndarray, normals: np.ndarray, nearest: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    squares = np.full(nearest.shape, reach**2)
    first, stop = np.empty(3, np.int64), np.empty(3, np.int64)
    for f, (triangle, normal) in enumerate(zip(corners, normals)):  # noqa: B905
        for axis in range(3):
            first[axis] = max(math.ceil(triangle[:, axis].min() - reach), 0)
            stop[axis] = min(math.floor(triangle[:, axis].max() + reach) + 1, nearest.shape[axis])
        a, b, c, n = _row(triangle[0]), _row(triangle[1]), _row(triangle[2]), _row(normal)
        for i in range(first[0], stop[0]):
            for j in range(first[1], stop[1]):
                for k in range(first[2], stop[2]):
                    p = (float(i), float(j), float(k))
                    if _dot(_minus(p, a), n) ** 2 < squares[i, j, k]:
                        gap = _from_triangle(p, a, b, c, n)
                        if _dot(gap, gap) < squares[i, j, k]:
                            squares[i, j, k], nearest[i, j, k] = _dot(gap, gap), f

    points = np.flatnonzero(nearest >= 0)
    distances, directions = np.sqrt(squares.ravel()[points]), np.empty((len(points), 3))
    _, rows, columns = nearest.shape
    for m, point in enumerate(points):
        i, j, k = point // (rows * columns), point // columns % rows, point % columns
        triangle, n = corners[nearest[i, j, k]], _row(normals[nearest[i, j, k]])
        p = (float(i), float(j), float(k))
        gap = _from_triangle(p, _row(triangle[0]), _row(triangle[1]), _row(triangle[2]), n)
        for axis in range(3):
            directions[m, axis] = gap[axis] / distances[m] if distances[m] > 1e-6 else n[axis]
    return points, distances, directions


@compiled()
def _from_triangle(p: Point, a: Point, b: Point, c: Point, n: Point) -> Point:
    """The vector to ``p`` from the closest point of a triangle with unit normal ``n``."""
    sides = (_side(p, a, b, n), _side(p, b, c, n), _side(p, c, a, n))
    if min(sides) > 0 or max(sides) < 0:
        height = _dot(_minus(p, a), n)
        return height * n[0], height * n[1], height * n[2]
    best = _from_segment(p, a, b)
    for gap in (_from_segment(p, b, c), _from_segment(p, c, a)):
        if _dot(gap, gap) < _dot(best, best):
            best = gap
    return best


@compiled()
def _from_segment(p: Point, a: Point, b: Point) -> Point:
    edge, gap = _minus(b, a), _minus(p, a)
    t = min(max(_dot(gap, edge) / max(_dot(edge, edge), 1e-300), 0.0), 1.0)
    return gap[0] - t * edge[0], gap[1] - t * edge[1], gap[2] - t * edge[2]


@compiled()
def _side(p: Point, a: Point, b: Point, n: Point) -> float:
    e, g = _minus(b, a), _minus(p, a)
    return _dot(
        (e[1] * g[2] - e[2] * g[1], e[2] * g[0] - e[0] * g[2], e[0] * g[1] - e[1] * g[0]), n
    )


@compiled()
def _row(v: np.ndarray) -> Point:
    return v[0], v[1], v[2]


@compiled()
def _minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@compiled()
def _dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
