"""The mesh's boundary facets, gathered on every rank."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy.spatial import KDTree

from dolfinx_gofd.geometry.simplices import Simplices


@dataclass(frozen=True)
class Boundary:
    """Boundary facets, in an order that does not depend on the partition.

    Attributes:
        corners: Their vertices' coordinates, shape ``(facets, dim, 3)``.
        numbers: Their vertices' global numbers, shape ``(facets, dim)``.
        normals: Outward unit normals, shape ``(facets, 3)``.
        areas: Their measures, up to a factor that depends on the dimension alone.
    """

    corners: np.ndarray
    numbers: np.ndarray
    normals: np.ndarray
    areas: np.ndarray


def gather_boundary(simplices: Simplices) -> Boundary:
    """Collect the boundary facets of all ranks. Collective."""
    dim, (cells, sides) = simplices.dim, simplices.cells.boundary_facets
    reference = basix.topology(simplices.V.mesh.basix_cell())[dim - 1]
    orders = np.array([[*facet, *(set(range(dim + 1)) - set(facet))] for facet in reference])
    # Each facet's vertices, and then the one opposite.
    vertices = simplices.V.dofmap.list[cells[:, None], orders[sides]]
    x, numbers = (
        np.concatenate(simplices.comm.allgather(values[vertices]))
        for values in (simplices.x, simplices.numbers)
    )
    order = np.lexsort(x.mean(axis=1).T)
    x, numbers = x[order], numbers[order]
    # The last column of Q is the part of the inward edge that is normal to the facet.
    Q, R = np.linalg.qr((x[:, 1:] - x[:, :1]).transpose(0, 2, 1))
    lengths = R.diagonal(axis1=1, axis2=2)
    normals = -Q[:, :, -1] * np.sign(lengths[:, -1:])
    return Boundary(x[:, :-1], numbers[:, :-1], normals, np.abs(lengths[:, :-1]).prod(axis=1))


def points_just_outside(simplices: Simplices, boundary: Boundary) -> np.ndarray:
    """The owned boundary vertices, moved out by a little more than rounding.

    Data that jump at the boundary, like the indicator of a hole, are well defined there.
    """
    numbers, slots = np.unique(boundary.numbers, return_inverse=True)
    normals = np.zeros((len(numbers), 3))
    np.add.at(normals, slots, boundary.normals[:, None])
    step = max(1e-9, 16 * simplices.cells.rounding) * np.abs(boundary.corners).max()
    step = min(step, 1e-5 * np.ptp(boundary.corners, axis=(0, 1)).max())
    own = np.flatnonzero(simplices.on_boundary[: simplices.owned])
    return simplices.x[own] + step * normals[np.searchsorted(numbers, simplices.numbers[own])]


def find_thinnest_feature(boundary: Boundary, reach: float) -> tuple[float, np.ndarray] | None:
    """The width and place of the thinnest strip or gap, if one is thinner than ``reach``.

    Such a feature shows as two facets that are close and face opposite ways.
    """
    middles = boundary.corners.mean(axis=1)
    scaled = (middles - middles[0]) / reach
    # With this weight, normals that are more than 10° from opposite are out of reach.
    turned = 6 * boundary.normals
    distances, partners = KDTree(np.hstack([scaled, turned])).query(
        np.hstack([scaled, -turned]), distance_upper_bound=1
    )
    close = np.flatnonzero(np.isfinite(distances))
    if not len(close):
        return None
    widths = np.linalg.norm(middles[close] - middles[partners[close]], axis=1)
    return widths.min(), middles[close[widths.argmin()]]
