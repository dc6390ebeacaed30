"""Cracks, strips and gaps, and the warning of what a grid does not resolve."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import format_point
from dolfinx_gofd.mesh.boundary import Boundary
from dolfinx_gofd.mesh.cells import Cells

# With this weight, normals that are more than 10° from opposite are out of reach.
_NORMAL_WEIGHT = 6


def measure_widths(cells: Cells, boundary: Boundary, spacing: float) -> np.ndarray:
    """The width of the strip or gap at each own piece, if it is below a spacing; or else infinity.

    Cracks get a warning instead, on every rank. Collective.
    """
    comm, least, middles = cells.comm, cells.least_height, boundary.corners.mean(axis=1)
    facets, partners = _find_facing(cells, boundary, spacing)
    offsets = partners.corners.mean(axis=1) - middles[facets]
    gaps = (offsets * boundary.normals[facets]).sum(axis=1)
    covered = _lies_over(middles[facets], partners.corners)
    # Two polygons on one curve stray from each other by about their size times their turn.
    turns = np.linalg.norm(boundary.normals[facets] + partners.normals, axis=1)
    slack = 1e-3 * least + turns * np.linalg.norm(offsets, axis=1)
    cracked = covered & (gaps < slack) & (gaps > -np.minimum(slack, least / 2))
    if area := comm.allreduce(boundary.areas[facets[cracked]].sum()):
        share = area / comm.allreduce(boundary.areas.sum())
        _, place, _ = find_least(cells, middles[facets[cracked], -1], middles[facets[cracked]])
        warn(
            f"The mesh has a crack near {format_point(place)}, "
            "where cells touch without sharing their nodes, or at hanging nodes. Such cracks are "
            f"{share:.0%} of its boundary, and u is held at its exterior value along them. If the "
            "parts should be joined, mesh them after gmsh's fragment (BooleanFragments)."
        )

    close = covered | (np.linalg.norm(offsets, axis=1) < spacing)
    thin = ~cracked & close & (abs(gaps) < spacing) & (abs(gaps) > 2 * slack)
    widths = np.full(len(middles), np.inf)
    widths[facets[thin]] = abs(gaps[thin])
    return widths


def find_least(
    cells: Cells, values: np.ndarray, points: np.ndarray, labels: np.ndarray | None = None
) -> tuple[float, np.ndarray, float]:
    """Return the least of all ranks' values, with its point in space and its label. Collective.

    Args:
        cells: The mesh.
        values: This rank's values. Of equal ones, that with the least coordinates is taken.
        points: The place of each value, within the plane of the mesh.
        labels: A number that goes with each value; by default the value itself.
    """
    labels = values if labels is None else labels
    candidates = []
    if len(values):
        ties = np.flatnonzero(values == values.min())
        first = ties[np.lexsort(points[ties].T[::-1])[0]]
        candidates.append((values[first], *points[first], labels[first]))
    value, *point, label = min(cells.comm.allreduce(candidates))
    return value, cells.in_space(np.array(point)), label


def warn_unresolved(kind: str, size: float, place: np.ndarray, spacing: float, remedy: str) -> None:
    """Say that a ``kind`` of thing, "feature" or "cell", is too small for the grid there."""
    subject = (
        "The domain has a feature of width" if kind == "feature" else "The mesh has cells of size"
    )
    warn(
        f"{subject} {size:.3g} near {format_point(place)}, thinner than the grid spacing "
        f"{spacing:.3g} there. The solution lacks that detail, which may change it elsewhere too. "
        f"{remedy}"
    )


def advise_spacing(spacing: float, fits: Callable[[float], bool]) -> str:
    """The remedy of one fine grid, if that ``fits`` the machine."""
    advice = _round_down(spacing)
    if fits(0.9 * advice):
        return f"To resolve it with one grid, set spacing={advice:.2g} or less."
    return "One grid that resolves it does not fit this machine."


def _find_facing(cells: Cells, own: Boundary, spacing: float) -> tuple[np.ndarray, Boundary]:
    """The pieces that others face, within the spacing or a few times their size; and the others."""
    middles = own.corners.mean(axis=1)
    sizes = np.linalg.norm(own.corners - middles[:, None], axis=2).max(axis=1)
    reaches = spacing * 4 ** np.ceil(np.log(1 + 3 * sizes / spacing) / math.log(4) - 1e-9)
    near, partners = own.near(cells.comm, middles, reaches[:, None]), np.full(len(middles), -1)
    for reach in np.unique(reaches):
        tree = KDTree(np.hstack([near.corners.mean(axis=1) / reach, _NORMAL_WEIGHT * near.normals]))
        turned = np.hstack([middles / reach, -_NORMAL_WEIGHT * own.normals])[reaches == reach]
        distances, found = tree.query(turned, distance_upper_bound=1)
        partners[reaches == reach] = np.where(np.isfinite(distances), found, -1)
    return np.flatnonzero(partners >= 0), near.select(partners[partners >= 0])


def _lies_over(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Whether each point's projection onto the plane of a facet lies in that facet."""
    edges = corners[:, 1:] - corners[:, :1]
    weights = np.linalg.solve(
        edges @ edges.transpose(0, 2, 1), edges @ (points - corners[:, 0])[..., None]
    )
    return (weights > -1e-6).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) < 1 + 1e-6)


def _round_down(value: float) -> float:
    unit = 10 ** (math.floor(math.log10(value)) - 1)
    return math.floor(value / unit) * unit
