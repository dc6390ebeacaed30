"""The motion of boundary vertices along the boundary."""

import numpy as np

from dolfinx_gofd.adapt.geometry import Locator, find_neighbours, sum_at_vertices

# A vertex is a corner, or on a ridge, if its normal and a facet's differ by this angle...
_SHARP = np.radians(15)
# ...or by this many times as much as at a neighbour: a slight kink between flat parts.
_ISOLATED = 10


class BoundaryMotion:
    """The constraints on the vertices of a mesh.

    Args:
        x: Vertex coordinates.
        cells: The vertices of each cell.
        gradients: The cells' barycentric gradients.
        neighbours: The cell opposite each corner, or -1.
        slide: Whether vertices on smooth parts of the boundary may move.
        pinned: A mask of vertices that stay in any case.
    """

    def __init__(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        gradients: np.ndarray,
        neighbours: np.ndarray,
        slide: bool,
        pinned: np.ndarray | bool,
    ) -> None:
        count, dim = x.shape
        outer, opposite = np.nonzero(neighbours < 0)
        others = (opposite[:, None] + np.arange(1, dim + 1)) % (dim + 1)
        self._x, self._facets = x, np.take_along_axis(cells[outer], others, axis=1)
        on_boundary = np.isin(np.arange(count), self._facets)
        self._held = on_boundary | pinned
        self._sliding = self._homes = np.empty(0, np.int64)
        self._directions = np.empty((0, dim))
        if not slide or dim == 1:
            return

        facets, normals = self._facets, _unit(gradients[outer, opposite])[:, None]
        # Weighting by inverse size gives the exact normal on a circle, however it is divided.
        sizes = np.linalg.norm(x[facets] - x[facets].mean(axis=1, keepdims=True), axis=2)
        at_vertices = _unit(sum_at_vertices(facets, normals / sizes[..., None], count))
        bend, flattest = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(bend, facets, np.linalg.norm(at_vertices[facets] - normals, axis=2))
        np.minimum.at(flattest, facets, bend[facets].min(axis=1, keepdims=True))
        smooth = (bend < _SHARP) & (bend <= _ISOLATED * flattest + 1e-6)
        smooth &= on_boundary & np.logical_not(pinned)
        self._sliding, self._held = np.flatnonzero(smooth), self._held & ~smooth
        self._directions = at_vertices[smooth]
        self._normals = np.where(self._held[facets][..., None], normals, at_vertices[facets])

        # A walk along the boundary stops at corners and ridges.
        across = find_neighbours(facets)
        across[self._held[facets].sum(axis=1, keepdims=True) - self._held[facets] == dim - 1] = -1
        slopes = np.linalg.pinv(x[facets[:, 1:]] - x[facets[:, :1]]).transpose(0, 2, 1)
        slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        self._locator = Locator(x, facets, slopes, across)
        self._homes = self._locator.cell_of_vertex[self._sliding]

    def projectors(self) -> np.ndarray:
        """For each vertex, the projector onto the directions in which it may move."""
        projectors = np.eye(self._x.shape[1]) * ~self._held[:, None, None]
        projectors[self._sliding] -= self._directions[:, :, None] * self._directions[:, None]
        return projectors

    def restore(self, x: np.ndarray) -> np.ndarray:
        """Put the vertices that have slid back onto the boundary, in place."""
        if len(self._sliding):
            homes, weights = self._locator.locate(x[self._sliding], self._homes)
            corners, normals = self._x[self._facets[homes]], self._normals[homes]
            flat = np.einsum("vc,vci->vi", weights, corners)
            # Halfway to the corners' tangent planes lies the curve that the facets approximate;
            # staying on the facets would shrink a convex domain at every move.
            gaps = np.einsum("vci,vci->vc", corners - flat[:, None], normals)
            x[self._sliding] = flat + np.einsum("vc,vci->vi", weights * gaps, normals) / 2
        return x

    def accept(self, x: np.ndarray) -> None:
        """Follow the sliding vertices to their new places."""
        if len(self._sliding):
            self._homes, weights = self._locator.locate(x[self._sliding], self._homes)
            self._directions = _unit(np.einsum("vc,vci->vi", weights, self._normals[self._homes]))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
