"""Cells that share a quadrature rule, with their geometry at its points, as NumPy arrays.

Arrays over a batch have the shape ``(cells, points)``, after any component axes. Gradients are
taken in reference coordinates.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import basix
import numpy as np

from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.quadrature import Rule, create_rule, create_stretched_rule
from dolfinx_gofd.mesh.reference import Element

# A batch's arrays stay in the cache.
_POINTS_AT_ONCE = 2**15
# The degree across a stretched cell, however thin it is.
_LEAST_ACROSS = 10
# Cells are grouped by one number, which holds a degree, a contact and a stretch below these.
_KEYS = 2**20, 2**26, 2**16


class Points:
    """Reference points with their weights, and the tables of elements at them."""

    def __init__(self, x: np.ndarray, weights: np.ndarray) -> None:
        self.x, self.weights = np.ascontiguousarray(x), weights
        self._tables: dict[int, np.ndarray] = {}
        self._products: dict[tuple, np.ndarray] = {}

    def table(self, element: Element) -> np.ndarray:
        """The basis as ``[value or derivative, function, point]``."""
        if (key := element.hash()) not in self._tables:
            table = element.tabulate(1, self.x)[..., 0]
            self._tables[key] = np.ascontiguousarray(table.transpose(0, 2, 1))
        return self._tables[key]

    def contract(
        self, factors: np.ndarray, element: Element, first: int, second: int
    ) -> np.ndarray:
        """Σ factor · φ_i φ_j over the points, as ``[cell, pair]``, for two rows of the table."""
        table, key = self.table(element), (element.hash(), first, second)
        if len(factors) < element.dim:  # Too few cells to repay a table of products.
            return (factors[:, None] * table[first] @ table[second].T).reshape(len(factors), -1)
        if key not in self._products:
            self._products[key] = (table[first, :, None] * table[second]).reshape(-1, len(self.x))
        return factors @ self._products[key].T


class Batch:
    """The cells numbered ``members``, at the same reference ``points``."""

    def __init__(self, cells: Cells, members: np.ndarray, points: Points) -> None:
        self.members, self.points = members, points
        self._cells, self._nodes = cells, cells.nodes[:, members]

    def evaluate(self, dofs: Dofs, values: np.ndarray, gradient: bool = False) -> np.ndarray:
        """The function with the given ghosted ``values``; or that and its gradient, stacked."""
        table = self.points.table(dofs.element)
        return values[dofs.V.dofmap.list[self.members]] @ (table if gradient else table[0])

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates within the plane of the mesh."""
        return self._nodes @ self.points.table(self._cells.element)[0]

    def in_space(self) -> np.ndarray:
        """The coordinates as users' functions take them, shape ``(3, cells * points)``."""
        return self._cells.in_space(self.x.reshape(len(self.x), -1).T).T

    @cached_property
    def jacobian(self) -> np.ndarray:
        """∂x/∂X as ``[reference axis, axis]``. On affine cells it is given at one point."""
        slopes = self.points.table(self._cells.element)[1:]
        is_affine = slopes.shape[1] == len(slopes) + 1
        return self._nodes @ np.ascontiguousarray(slopes[:, None, :, : 1 if is_affine else None])

    @cached_property
    def cofactors(self) -> np.ndarray:
        """The determinant times ∂X/∂x, as ``[reference axis, axis]``."""
        J = self.jacobian
        if len(J) < 3:
            return np.array([[J[1, 1], -J[1, 0]], [-J[0, 1], J[0, 0]]]) if len(J) == 2 else J**0
        pairs = [(1, 2), (2, 0), (0, 1)]
        return np.array(
            [[J[a, i] * J[b, j] - J[a, j] * J[b, i] for i, j in pairs] for a, b in pairs]
        )

    @cached_property
    def determinant(self) -> np.ndarray:
        """The Jacobian's determinant."""
        return (self.jacobian[0] * self.cofactors[0]).sum(axis=0)

    @cached_property
    def measure(self) -> np.ndarray:
        """The volume that each point stands for."""
        if len(self._nodes) > self._cells.dim:
            return np.sqrt(np.linalg.det(self._gram)) * self.points.weights
        return abs(self.determinant) * self.points.weights

    @cached_property
    def metric(self) -> np.ndarray:
        """The matrix that gives the scalar product of two gradients."""
        if len(self._nodes) > self._cells.dim:
            return np.moveaxis(np.linalg.inv(self._gram), (-2, -1), (0, 1))
        inverse = self.cofactors / self.determinant
        return np.einsum("ai...,bi...->ab...", inverse, inverse)

    @cached_property
    def _gram(self) -> np.ndarray:
        """On a curved line or surface, the products of the tangents."""
        return np.einsum("ai...,bi...->...ab", self.jacobian, self.jacobian)


# Takes the degree of each cell's rule. Yields batches, and the basis's weight ω at their points.
type WeightedRule = Callable[[np.ndarray], Iterator[tuple[Batch, np.ndarray | float]]]


def unweighted_rule(cells: Cells) -> WeightedRule:
    """Return the quadrature for a basis without a weight, which is that for ω = 1."""

    def rule(degrees: np.ndarray) -> Iterator[tuple[Batch, float]]:
        for batch in create_batches(cells, degrees):
            yield batch, 1.0

    return rule


def create_batches(
    cells: Cells,
    degrees: np.ndarray | int,
    contacts: np.ndarray | int = 0,
    power: float = 0.0,
    most_points: int = _POINTS_AT_ONCE,
) -> Iterator[Batch]:
    """Batches that make up a quadrature over the owned cells. A cell may be in several.

    Args:
        cells: The cells.
        degrees: The degree of each cell's rule. A cell with a negative one is left out.
        contacts: Where each cell touches the boundary, as for ``create_rule``.
        power: The power of the distance to the boundary in the integrand.
        most_points: The most points of one rule in a batch.
    """
    degrees, contacts = (np.broadcast_to(x, cells.count) for x in (degrees, contacts))
    chosen = np.flatnonzero(degrees >= 0)
    degrees = degrees[chosen].astype(np.int64)
    # High degrees are rounded up by an eighth at most, so that there are few rules.
    steps = 2 ** np.maximum(np.log2(np.maximum(degrees, 1)).astype(int) - 3, 0)
    degrees += -degrees % steps
    keys = (degrees * _KEYS[1] + contacts[chosen]) * _KEYS[2]
    if (is_high := (degrees >= 2 * _LEAST_ACROSS) & (cells.dim > 1)).any():
        keys[is_high] += _find_stretches(cells, chosen[is_high], degrees[is_high])
    for key, members in _group(keys, chosen):
        degree, contact, stretch = map(int, np.unravel_index(key, _KEYS))
        x, weights = _create_rule(cells, degree, contact, stretch, power)
        for first in range(0, len(x), most_points):
            points = Points(x[first:][:most_points], weights[first:][:most_points])
            size = max(_POINTS_AT_ONCE // len(points.x), 1)
            for start in range(0, len(members), size):
                yield Batch(cells, members[start : start + size], points)


def _group(keys: np.ndarray, members: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(keys, kind="stable")
    kinds, starts = np.unique(keys[order], return_index=True)
    return zip(kinds.tolist(), np.split(members[order], starts)[1:], strict=True)


def _create_rule(cells: Cells, degree: int, contact: int, stretch: int, power: float) -> Rule:
    """A high degree resolves a cell's length, so a stretched cell needs less across it."""
    power *= bool(contact)
    if not stretch:
        return create_rule(cells.kind, degree, contact, power)
    way, *halvings = map(int, np.unravel_index(stretch, [16] * (cells.dim + 1)))
    degrees = tuple(_LEAST_ACROSS + ((degree - _LEAST_ACROSS) >> n) for n in halvings)
    return create_stretched_rule(cells.kind, degrees, _list_ways(cells)[way], contact, power)


def _find_stretches(cells: Cells, members: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """One number for each cell's best way, and how often each axis may halve its degree."""
    corners, axes = basix.geometry(cells.kind), range(cells.dim)
    x = cells.nodes[:, members, : len(corners)]
    gaps = np.linalg.norm(x[..., None] - x[..., None, :], axis=0)
    if cells.is_simplex:
        ways = _list_ways(cells)
        lengths = np.array([[gaps[:, x[k], x[k + 1 :]].max(axis=1) for k in axes] for x in ways])
    else:
        along = [(corners[:, None] - corners == unit).all(axis=2) for unit in np.eye(cells.dim)]
        lengths = np.array([[gaps[:, pairs].max(axis=1) for pairs in along]])
    best = lengths.prod(axis=1).argmin(axis=0)
    ratios = cells.diameters[members] / lengths[best, :, np.arange(len(members))].T
    halvings = np.log2(ratios.clip(1, degrees / 2) + 1e-6).astype(int)
    is_stretched = halvings.sum(axis=0) > cells.is_simplex
    return np.ravel_multi_index([best, *halvings], [16] * (cells.dim + 1), "clip") * is_stretched


def _list_ways(cells: Cells) -> list[tuple[int, ...]]:
    """The ways to lay a product rule over a cell, as orders of a simplex's vertices."""
    orders = itertools.permutations(range(cells.dim + 1))
    return [x for x in orders if x[-2] < x[-1]] if cells.is_simplex else [()]
