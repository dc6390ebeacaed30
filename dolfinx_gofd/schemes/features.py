"""Warnings of cracks, and of strips or gaps that the grid does not resolve."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from dolfinx_gofd.geometry.boundary import Boundary
from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.values import format_point

# With this weight, normals that are more than 10° from opposite are out of reach.
_NORMAL_WEIGHT = 6


def warn_of_features(
    cells: Cells, boundary: Boundary, spacing: float, fits: Callable[[float], bool]
) -> None:
    """Warn on every rank. ``fits`` tells whether a spacing fits the machine. Collective."""
    least, middles = cells.least_height, boundary.corners.mean(axis=1)
    facets, partners = _find_facing(boundary, spacing)
    offsets = middles[partners] - middles[facets]
    gaps = (offsets * boundary.normals[facets]).sum(axis=1)
    covered = _lies_over(middles[facets], boundary.corners[partners])
    # Two polygons on one curve stray from each other by about their size times their turn.
    turns = np.linalg.norm(boundary.normals[facets] + boundary.normals[partners], axis=1)
    slack = 1e-3 * least + turns * np.linalg.norm(offsets, axis=1)
    cracked = covered & (gaps < slack) & (gaps > -np.minimum(slack, least / 2))
    if cracked.any():
        share = boundary.areas[facets[cracked]].sum() / boundary.areas.sum()
        place = cells.in_space(middles[facets[cracked][0]])
        warn(
            f"The mesh has a crack near {format_point(place)}, "
            "where cells touch without sharing their nodes, or at hanging nodes. Such cracks are "
            f"{share:.0%} of its boundary, and u is held at its exterior value along them. If the "
            "parts should be joined, mesh them after gmsh's fragment (BooleanFragments)."
        )

    # A grid as fine as every cell sees all that the mesh does.
    close = covered | (np.linalg.norm(offsets, axis=1) < spacing)
    thin = ~cracked & close & (abs(gaps) < spacing) & (abs(gaps) > 2 * slack) & (spacing > least)
    if not thin.any():
        return
    narrowest = np.flatnonzero(thin)[abs(gaps[thin]).argmin()]
    width, place = abs(gaps[narrowest]), cells.in_space(middles[facets[narrowest]])
    depths = np.where(gaps < 0, -gaps / 2, spacing)  # A strip itself, or the banks of a gap.
    share = min(boundary.areas[facets[thin]] @ depths[thin] / cells.volume, 1)
    percent = float(f"{100 * share:.2g}")
    advice = _round_down(max(width / 3, least))
    remedy = f"To resolve them, set spacing={advice:.2g} or less."
    if not fits(0.9 * advice):
        remedy = "A grid that resolves them does not fit this machine."
    warn(
        f"The domain has a feature of width {width:.3g} near {format_point(place)}, thinner than "
        f"the grid spacing {spacing:.3g}. Such strips and gaps affect {percent:g}% of the "
        f"domain. The solution lacks their detail, which matters little elsewhere. {remedy}"
    )


def _find_facing(boundary: Boundary, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of facets that face opposite ways, within the spacing or a few times their size."""
    middles, turned = boundary.corners.mean(axis=1), _NORMAL_WEIGHT * boundary.normals
    sizes = np.linalg.norm(boundary.corners - middles[:, None], axis=2).max(axis=1)
    levels = np.ceil(np.log(1 + 3 * sizes / spacing) / math.log(4) - 1e-9)
    partners = np.full(len(middles), -1)
    for level in np.unique(levels):
        scaled, chosen = middles / (spacing * 4**level), np.flatnonzero(levels == level)
        distances, found = KDTree(np.hstack([scaled, turned])).query(
            np.hstack([scaled, -turned])[chosen], distance_upper_bound=1
        )
        partners[chosen] = np.where(np.isfinite(distances), found, -1)
    return np.flatnonzero(partners >= 0), partners[partners >= 0]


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
