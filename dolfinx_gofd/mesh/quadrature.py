"""Quadrature rules on reference cells, for integrands that are singular at the boundary."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce

import basix
import numpy as np
from scipy import special

type Rule = tuple[np.ndarray, np.ndarray]

_SIMPLICES = [None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
# By dimension, the highest degree for which Basix has a rule with few points.
_COMPACT_DEGREE = {0: -1, 1: -1, 2: 30, 3: 15}
# A line with more points than this is cut into panels.
_PANEL = 48


def entities(cell: basix.CellType) -> list[tuple[int, ...]]:
    """The vertices of each vertex, edge and face of a cell, in Basix's order."""
    return [tuple(entity) for group in basix.topology(cell)[:-1] for entity in group]


@lru_cache(maxsize=512)
def create_rule(cell: basix.CellType, degree: int, contact: int = 0, power: float = 0.0) -> Rule:
    """Points and weights for δ^power times a polynomial, where δ is the distance to the boundary.

    Args:
        cell: The reference cell.
        degree: The polynomial's degree.
        contact: Bit i is set if the i-th of the cell's ``entities`` lies in the boundary.
        power: A number above -1.
    """
    corners = basix.geometry(cell)
    touching = _touching(cell, contact)
    if len(corners) > corners.shape[1] + 1:
        return _tensor_rule(corners, [degree] * corners.shape[1], touching, power)
    pieces = list(_split(dict(enumerate(corners)), touching, degree, power))
    points, weights = map(np.concatenate, zip(*pieces, strict=True))
    return points, weights


@lru_cache(maxsize=512)
def create_stretched_rule(
    cell: basix.CellType,
    degrees: tuple[int, ...],
    order: tuple[int, ...],
    contact: int,
    power: float,
) -> Rule:
    """The same, with a degree for each axis.

    A simplex is a collapsed cube. Its axis k leads from vertex ``order[k]`` to the later ones.
    """
    corners, touching, dim = basix.geometry(cell), _touching(cell, contact), len(degrees)
    if len(corners) > dim + 1:
        return _tensor_rule(corners, degrees, touching, power)
    rules = []
    for k, degree in enumerate(degrees):
        ends = order[: k + 1], order[:k] + order[k + 1 :]
        left, right = (power * (tuple(sorted(end)) in touching) for end in ends)
        # More points serve the weak singularities, at vertices and edges that are no end.
        t, weights = _jacobi(degree // 2 + 1 + 6 * bool(contact), dim - 1 - k + left, right)
        rules.append((t, weights * t**-left * (1 - t) ** -right))
    t, weights = _product(rules)
    return corners[order[0]] + t.cumprod(axis=1) @ np.diff(corners[list(order)], axis=0), weights


def create_graded_rule(cell: basix.CellType, count: int, power: float = -0.5) -> Rule:
    """A rule of count^d points that crowd towards every facet of the cell.

    It serves whichever facets lie in the boundary, and suits δ^power best.
    """
    exponent = 2 * power + 1
    t, weights = _jacobi(count, exponent, exponent)
    corners = basix.geometry(cell)
    dim = corners.shape[1]
    points, weights = _product(
        [(t**2 * (3 - 2 * t), 6 * weights * (t * (1 - t)) ** (1 - exponent))] * dim
    )
    if len(corners) == dim + 1:
        for axis in range(1, dim):
            room = 1 - points[:, :axis].sum(axis=1)
            points[:, axis] *= room
            weights *= room
    return points, weights


def _touching(cell: basix.CellType, contact: int) -> set[tuple[int, ...]]:
    return {tuple(sorted(x)) for i, x in enumerate(entities(cell)) if contact >> i & 1}


@lru_cache(maxsize=512)
def _jacobi(count: int, left: float, right: float) -> Rule:
    """Gauss's rule on (0, 1) for the weight t^left (1 - t)^right, or one on each of some panels."""
    if (panels := math.ceil(count / _PANEL)) > 1:
        size = math.ceil(count / panels) + 2
        x, weights = (np.tile(part, (panels, 1)) for part in _jacobi(size, 0, 0))
        (x[0], weights[0]), (x[-1], weights[-1]) = _jacobi(size, left, 0), _jacobi(size, 0, right)
        weights[0] /= x[0] ** left
        weights[-1] /= (1 - x[-1]) ** right
        t = (np.arange(panels)[:, None] + x).ravel() / panels
        return t, weights.ravel() / panels * t**left * (1 - t) ** right
    with np.errstate(invalid="ignore", divide="ignore"):  # Harmless, when the powers sum to -1.
        x, weights = special.roots_jacobi(count, right, left)
    return (1 + x) / 2, weights / 2 ** (left + right + 1)


def _product(rules: list[Rule]) -> Rule:
    points = np.stack(np.meshgrid(*(t for t, _ in rules), indexing="ij"), axis=-1)
    return points.reshape(-1, len(rules)), reduce(np.outer, [w for _, w in rules]).flatten()


def _gauss(corners: np.ndarray, degree: int) -> Rule:
    """A rule on a simplex, with the weights of the reference simplex of its dimension."""
    dim = len(corners) - 1
    if dim == 0:
        return corners, np.ones(1)
    if degree > _COMPACT_DEGREE[dim]:
        return _cone(corners[:1], corners[1:], degree, degree // 2 + 1, 0.0)
    kind = basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(_SIMPLICES[dim], max(degree, 1), kind)
    return corners[0] + points @ (corners[1:] - corners[0]), weights


def _cone(outer: np.ndarray, inner: np.ndarray, degree: int, count: int, power: float) -> Rule:
    """Gauss-Jacobi along the lines between two opposite faces, and Gauss within each."""
    t, across = _jacobi(count, len(inner) - 1 + power, len(outer) - 1)
    (x, on_outer), (y, on_inner) = _gauss(outer, degree), _gauss(inner, degree)
    points = np.multiply.outer(1 - t, x)[:, :, None] + np.multiply.outer(t, y)[:, None]
    weights = np.einsum("i,j,k->ijk", across * t**-power, on_outer, on_inner)
    return points.reshape(weights.size, -1), weights.ravel()


def _join(outer: np.ndarray, inner: np.ndarray, degree: int, power: float) -> Rule:
    """A rule on the simplex whose face ``outer``, which may be empty, lies in the boundary."""
    points, weights = (
        _cone(outer, inner, degree, degree // 2 + 2, power) if len(outer) else _gauss(inner, degree)
    )
    corners = np.vstack([outer, inner])
    return points, weights * abs(np.linalg.det(corners[1:] - corners[0]))


def _split(
    corners: dict[int, np.ndarray], touching: set[tuple[int, ...]], degree: int, power: float
) -> Iterator[Rule]:
    """Rules for pieces of a simplex, each of which meets the boundary in one face at most."""
    outer = sorted(vertex for vertex in corners if (vertex,) in touching)
    faces = (face for n in range(2, len(outer) + 1) for face in itertools.combinations(outer, n))
    if chord := next((face for face in faces if face not in touching), None):
        middle = {max(*corners, 3) + 1: np.mean([corners[vertex] for vertex in chord], axis=0)}
        for vertex in chord:
            others = {name: x for name, x in corners.items() if name != vertex}
            yield from _split(others | middle, touching, degree, power)
    else:
        x, on_boundary = np.array(list(corners.values())), np.isin(list(corners), outer)
        yield _join(x[on_boundary], x[~on_boundary], degree, power)


def _tensor_rule(
    corners: np.ndarray, degrees: Sequence[int], touching: set[tuple[int, ...]], power: float
) -> Rule:
    dim = corners.shape[1]
    # For the two ends of each axis: whether a facet lies there, or only a lesser entity.
    facets, lesser = np.zeros((2, dim, 2), bool)
    for entity in touching:
        if not any(set(entity) < set(other) for other in touching):
            x = corners[list(entity)].astype(int)
            axes = np.flatnonzero((x == x[0]).all(axis=0))
            (facets if len(axes) == 1 else lesser)[axes, x[0, axes]] = True
    rules = []
    for degree, ends, weak in zip(degrees, facets, lesser, strict=True):
        left, right = power * ends
        # The singularity at an edge or a vertex is weak, so more points are enough.
        count = degree // 2 + 1 + int(ends.any())
        count += min(count, 12) * int(weak.any())
        t, weights = _jacobi(count, left, right)
        rules.append((t, weights * t**-left * (1 - t) ** -right))
    return _product(rules)
