"""The closest points of the boundary, found through a tree of bounding boxes."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd.mesh.boundary import Boundary, count_divisions, cut_boundary
from dolfinx_gofd.mesh.cells import Cells

type Vector = tuple[float, float, float]

_LEAF_SIZE = 4


class Closest(NamedTuple):
    """For each point: the vector to it from the boundary, and the outward normal there.

    Both are zero for a point beyond the reach. The labels are those of the closest pieces.
    """

    gaps: np.ndarray
    normals: np.ndarray
    labels: np.ndarray

    @property
    def found(self) -> np.ndarray:
        """Whether each point is within reach."""
        return self.normals.any(axis=1)

    @property
    def outside(self) -> np.ndarray:
        """Whether each point is within reach, and outside the domain."""
        return (self.gaps * self.normals).sum(axis=1) > 0


class BoundaryTree:
    """A complete binary tree over the pieces of a boundary. Nothing here is collective."""

    def __init__(self, boundary: Boundary) -> None:
        count, dim = boundary.normals.shape
        levels = math.ceil(math.log2(max(count / _LEAF_SIZE, 1)))
        order = np.linspace(0, count, _LEAF_SIZE << levels, endpoint=False).astype(int)
        middles = boundary.corners.mean(axis=1).T
        for level in range(levels):
            x = middles[:, order].reshape(dim, 2**level, -1)
            widest = x[np.ptp(x, axis=2).argmax(axis=0), np.arange(2**level)]
            halves = np.argpartition(widest, widest.shape[1] // 2, axis=1)
            order = np.take_along_axis(order.reshape(halves.shape), halves, axis=1).ravel()

        # A piece is three corners and a normal. A segment or a point repeats a corner.
        self._dim, self._pieces = dim, np.zeros((len(order), 4, 3))
        self._pieces[:, :3, :dim] = np.inf
        self._normals, self._labels = np.zeros((len(order) + 1, dim)), np.zeros(len(order) + 1)
        if count:
            self._pieces[:, :3, :dim] = boundary.corners[order][:, [0, min(1, dim - 1), -1]]
            self._pieces[:, 3, :dim] = self._normals[:-1] = boundary.normals[order]
            self._labels[:-1] = boundary.labels[order]
        corners = self._pieces[:, :3].reshape(2**levels, -1, 3)
        boxes = [np.hstack([corners.min(axis=1), -corners.max(axis=1)])]
        while len(boxes[0]) > 1:
            boxes.insert(0, np.minimum(boxes[0][::2], boxes[0][1::2]))
        self._boxes = np.vstack([boxes[0], *boxes])  # The children of box n are 2 n and 2 n + 1.

    def find(self, x: np.ndarray, reach: np.ndarray | float, handicap: float = 1e-8) -> Closest:
        """The closest points for ``x`` of shape ``(n, dim)``.

        The squared distance of a piece that has the point on its outer side counts more by the
        share ``handicap``. That puts points beside a slit, whose sides coincide, inside.
        """
        points, gaps = np.pad(x, ((0, 0), (0, 3 - self._dim))), np.zeros((len(x), 3))
        stack, limits = np.empty(128, np.int64), np.full(len(x), reach, float) ** 2
        closest = np.full(len(x), -1)
        _search(self._boxes, self._pieces, points, limits, handicap, stack, gaps, closest)
        return Closest(gaps[:, : self._dim], self._normals[closest], self._labels[closest])


def create_tree(
    cells: Cells, centres: np.ndarray, radii: np.ndarray | float, labels: np.ndarray | float = 0.0
) -> BoundaryTree:
    """The tree of the curved boundary in a region, with a label for each facet. Collective."""
    own = cut_boundary(cells, count_divisions(cells))
    labels = np.broadcast_to(labels, len(cells.boundary_facets[0]))
    return BoundaryTree(own._replace(labels=labels[own.labels]).near(cells.comm, centres, radii))


@compiled()
def _search(
    boxes: np.ndarray,
    pieces: np.ndarray,
    points: np.ndarray,
    limits: np.ndarray,
    handicap: float,
    stack: np.ndarray,
    gaps: np.ndarray,
    closest: np.ndarray,
) -> None:
    leaves, last_leaf = len(boxes) // 2, 1
    for m in range(len(points)):
        # The last point's leaf goes first, since it is likely to give a tight bound.
        best, stack[0], stack[1], top = limits[m], 1, last_leaf, 1 if last_leaf < leaves else 2
        while top:
            top -= 1
            box, square = stack[top], 0.0
            for axis in range(3):
                below = boxes[box, axis] - points[m, axis]
                above = points[m, axis] + boxes[box, axis + 3]
                excess = below if below > above else above
                square += excess * excess if excess > 0 else 0.0
            if square > best * (1 + 1e-6):
                continue
            if box < leaves:
                lead = 0.0
                for axis in range(3):
                    first = boxes[2 * box, axis] - boxes[2 * box, axis + 3]
                    second = boxes[2 * box + 1, axis] - boxes[2 * box + 1, axis + 3]
                    lead += (first - second) * (4 * points[m, axis] - first - second)
                stack[top], stack[top + 1] = 2 * box + (lead > 0), 2 * box + (lead <= 0)
                top += 2
                continue
            for f in range((box - leaves) * _LEAF_SIZE, (box - leaves + 1) * _LEAF_SIZE):
                gap = _from_piece(pieces, f, points[m, 0], points[m, 1], points[m, 2])
                square = gap[0] * gap[0] + gap[1] * gap[1] + gap[2] * gap[2]
                height = (
                    gap[0] * pieces[f, 3, 0] + gap[1] * pieces[f, 3, 1] + gap[2] * pieces[f, 3, 2]
                )
                # At a corner, the piece that faces the point most squarely knows its side.
                score = square * (1 + handicap * (height > 0)) - 1e-7 * height * height
                if score < best:
                    best, last_leaf, closest[m] = score, box, f
                    gaps[m, 0], gaps[m, 1], gaps[m, 2] = gap


@compiled(no_cpython_wrapper=True)
def _from_piece(pieces: np.ndarray, f: int, x: float, y: float, z: float) -> Vector:
    """The vector to a point from the closest point of a triangle, which may be degenerate."""
    nx, ny, nz = pieces[f, 3, 0], pieces[f, 3, 1], pieces[f, 3, 2]
    best, gap, turns = math.inf, (0.0, 0.0, 0.0), 0
    for a in range(3):
        b = a + 1 if a < 2 else 0
        ax, ay, az = pieces[f, a, 0], pieces[f, a, 1], pieces[f, a, 2]
        ex, ey, ez = pieces[f, b, 0] - ax, pieces[f, b, 1] - ay, pieces[f, b, 2] - az
        gx, gy, gz = x - ax, y - ay, z - az
        turn = nx * (ey * gz - ez * gy) + ny * (ez * gx - ex * gz) + nz * (ex * gy - ey * gx)
        turns += 1 if turn > 0 else -1 if turn < 0 else 0
        t = (gx * ex + gy * ey + gz * ez) / (ex * ex + ey * ey + ez * ez + 1e-300)
        t = 0.0 if t < 0 else 1.0 if t > 1 else t
        gx, gy, gz = gx - t * ex, gy - t * ey, gz - t * ez
        if gx * gx + gy * gy + gz * gz < best:
            best, gap = gx * gx + gy * gy + gz * gz, (gx, gy, gz)
    if turns * turns < 9:
        return gap
    height = gap[0] * nx + gap[1] * ny + gap[2] * nz
    return height * nx, height * ny, height * nz
