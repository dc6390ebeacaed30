"""The grid's side of the corrected scheme: its orientation, and the correction at its points."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_gofd.geometry.boundary import Boundary
from dolfinx_gofd.lattice.correction import DEPTH, compute_correction, compute_correction_1d
from dolfinx_gofd.lattice.distance import measure_depths
from dolfinx_gofd.lattice.grid import Grid, to_indices


def turn_axes(axes: np.ndarray, boundary: Boundary) -> np.ndarray:
    """Grid axes along which no large flat part of the boundary runs.

    On a facet whose normal is nearly a short lattice vector, all grid points lie at the same
    few depths, so the errors of the truncated correction add up. The turn that is chosen
    trades that resonance against the growth of the grid's box.
    """
    dim = len(axes)
    if dim == 1:
        return axes
    pivots = [(0, 0, 1)] if dim == 2 else [(0.48, 0.6, 0.64), (0.8, -0.36, 0.48)]
    turns = [
        Rotation.from_rotvec(angle * np.array(pivot)).as_matrix()[:dim, :dim] @ axes
        for angle in (0.3, 0.39, 0.55, 0.69, 0.21, 0.13, 0.07, 0.03)
        for pivot in pivots
    ]
    vectors = np.array(list(itertools.product(range(-2, 3), repeat=dim)))[: 5**dim // 2]
    squares = (vectors**2).sum(axis=1)
    corners = boundary.corners.reshape(-1, 3) - boundary.corners[0, 0]

    def cost(turned: np.ndarray) -> float:
        tangential = squares - (boundary.normals @ turned.T @ vectors.T) ** 2
        resonance = (1 + 64 * tangential) ** -2 @ (1 / squares)
        volume = np.ptp(turned @ corners.T, axis=1).prod()
        return volume * (0.2 + np.average(resonance, weights=boundary.areas))

    # The first that is nearly the best, so that rounding cannot decide between equals.
    costs = np.array([cost(turned) for turned in turns])
    return turns[np.argmax(costs < 1.05 * costs.min())]


def correct_diagonal(
    s: float, grid: Grid, boundary: Boundary, planes: range, inside: np.ndarray
) -> np.ndarray:
    """The correction at the points of a slab, of which the mask ``inside`` are in the domain."""
    dim = len(grid.shape)
    facets = to_indices(grid, boundary.corners.reshape(-1, 3)).reshape(-1, dim, dim)
    normals = boundary.normals @ grid.axes.T
    if dim == 1:
        ends = np.sort(facets.ravel()).reshape(-1, 2)
        return _correct_intervals(s, ends, grid.shape[0])[planes.start : planes.stop] * inside
    points, depths, directions = measure_depths(facets, normals, grid.shape, planes, DEPTH[dim])
    keep = inside[points]
    correction = np.zeros(len(inside))
    correction[points[keep]] = compute_correction(s, depths[keep], directions[keep])
    return correction


def _correct_intervals(s: float, intervals: np.ndarray, size: int) -> np.ndarray:
    """In 1D all depths are in phase, so every point is corrected, for both ends."""
    correction = np.zeros(size)
    for left, right in intervals:
        first, last = int(np.floor(left + 1e-9)) + 1, int(np.ceil(right - 1e-9)) - 1
        if (count := last - first + 1) > 0:
            correction[first : last + 1] += compute_correction_1d(s, first - left, count)
            correction[first : last + 1] += compute_correction_1d(s, right - last, count)[::-1]
    return correction
