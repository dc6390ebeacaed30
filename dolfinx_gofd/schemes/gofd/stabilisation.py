"""The sparse term Fᵀ W F that keeps the operator definite where cells are thinner than the grid.

F = 1 - Q I is the part of a vertex's value that the grid does not see, with Q the multilinear
interpolation from the grid to the vertices. W gives it the energy of a hat function.
"""

import itertools

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import (
    add_matrix,
    create_diagonal,
    create_matrix,
    multiply,
    weighted_gram,
)
from dolfinx_gofd._util.ownership import Owner, destroy_all
from dolfinx_gofd.grid.grid import Grid, slab_points, to_indices
from dolfinx_gofd.mesh.dofs import Simplices
from dolfinx_gofd.schemes.gofd.transfer import Transfer


def touches_thin_cell(simplices: Simplices, spacing: float) -> np.ndarray:
    """Whether each owned vertex belongs to a cell of height below ``spacing``. Collective."""
    thin = simplices.of_cells[simplices.cells.heights < spacing * (1 - 1e-6)]
    return simplices.sum_at(thin, 1.0)[: simplices.owned] > 0


def create_interpolation(simplices: Simplices, grid: Grid, vertices: np.ndarray) -> PETSc.Mat:
    """Q, with nonzero rows for the owned vertices in the mask ``vertices``. Collective.

    A boundary vertex may have no inner grid point beside it, so its row is taken at the middle
    of its cells instead.
    """
    outer = simplices.of_cells[simplices.on_boundary[simplices.of_cells].any(axis=1)]
    x = to_indices(grid, simplices.x)
    count = np.maximum(simplices.sum_at(outer, 1.0), 1)
    for column, middles in zip(x.T, x[outer].mean(axis=1).T, strict=True):
        means = simplices.sum_at(outer, middles[:, None]) / count
        column[simplices.on_boundary] = means[simplices.on_boundary]

    comm, shape = simplices.comm, np.array(grid.shape)
    position = x[: simplices.owned][vertices].clip(0, shape - 1)
    base = np.minimum(position.astype(np.int64), shape - 2)
    corners = base[:, None] + list(itertools.product((0, 1), repeat=simplices.dim))
    weights = (1 - np.abs(corners - position[:, None])).prod(axis=2)
    points = np.ravel_multi_index(tuple(corners.reshape(-1, simplices.dim).T), grid.shape)
    starts = 2**simplices.dim * np.concatenate([[0], vertices.cumsum()])
    slab = len(slab_points(grid.shape, comm))
    return create_matrix(comm, slab, starts, points, weights.ravel())


class Stabilisation(Owner):
    """The matrices of the stabilising term. Construction is collective.

    Args:
        simplices: The mesh.
        grid: The grid.
        transfer: The transfer matrix I.
        strength: The diagonal of W; zero at vertices that need no help.

    Attributes:
        Q: Interpolation from the grid to the stabilised vertices.
        F: 1 - Q I at those vertices.
        matrix: Fᵀ W F, without boundary conditions.
    """

    def __init__(
        self,
        simplices: Simplices,
        grid: Grid,
        transfer: Transfer,
        strength: np.ndarray,
    ) -> None:
        super().__init__()
        self.strength = strength
        self.Q = self._own(create_interpolation(simplices, grid, strength > 0))
        assembled = transfer.assemble()
        seen = self.Q.matMult(assembled)
        self.F = self._own(create_diagonal(simplices.comm, strength > 0))
        add_matrix(self.F, -1, seen)
        destroy_all(seen, assembled)
        self.matrix = self._own(weighted_gram(self.F, strength))

    def apply(self, values: np.ndarray, outside: np.ndarray | None) -> np.ndarray:
        """The term for vertex ``values``, where the grid holds I ``values`` + ``outside``."""
        unseen = multiply(self.F, values)
        if outside is not None:
            unseen -= multiply(self.Q, outside)
        return multiply(self.F, self.strength * unseen, transpose=True)
