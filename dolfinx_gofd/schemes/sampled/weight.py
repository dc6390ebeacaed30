"""The weight ρ^s of the corrected scheme, in which u = ρ^s v with v piecewise linear.

ρ is the P1 solution of -Δρ = 1 with ρ = 0 on the boundary, so it grows like the distance from
the boundary but has no ridges. It would vanish along a chord, an inner edge between two
boundary vertices, and on every cell without an inner vertex. So each chord of length ℓ carries
the bubble ℓ²/2 φ_i φ_j, which solves -ρ'' = 1 along it.
"""

import itertools

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.boundary import Boundary
from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.lattice.grid import Grid, to_indices
from dolfinx_gofd.multilevel.laplacian import Laplacian
from dolfinx_gofd.schemes.sampled.locate import locate_points
from dolfinx_gofd.schemes.sampled.transfer import Transfer
from dolfinx_gofd.support.assembly import assign, create_function, scalar_type
from dolfinx_gofd.support.linalg import create_vector


class Weight:
    """The weight on one mesh. Construction is collective.

    Attributes:
        at_vertices: ρ^s at the owned vertices.
        typical: Its typical size under each owned vertex's basis function: ``at_vertices``
            inside, and a mean over the cells on the boundary.
        expression: ρ^s in UFL.
    """

    def __init__(
        self, simplices: Simplices, boundary: Boundary, laplacian: Laplacian, s: float
    ) -> None:
        self._simplices, self._s = simplices, s
        owned, cells, dim = slice(simplices.owned), simplices.of_cells, simplices.dim
        inner = ~simplices.on_boundary[owned]
        load = simplices.mass[owned] * (dim + 2) / 2 * inner
        # Obtuse cells can break the maximum principle, which would give this lower bound.
        self._rho = inner * np.maximum(laplacian.solve(load), load / simplices.stiffness[owned])
        self.at_vertices = self._rho**s

        self._edges = np.array(list(itertools.combinations(range(dim + 1), 2))).T
        self._chord_cells, self._bubbles = self._find_chords(boundary)
        middle = simplices.with_ghosts(self._rho)[cells].mean(axis=1)
        middle[self._chord_cells] += self._bubbles.sum(axis=1) / (dim + 1) ** 2
        total = simplices.sum_at(cells, (simplices.cells.volumes * middle)[:, None])
        mean = total / (simplices.mass * (dim + 1) * (dim + 2) / 2)
        self.typical = np.where(inner, self.at_vertices, mean[owned] ** s)
        self.expression = self._create_expression()

    def at_grid(self, grid: Grid, transfer: Transfer) -> np.ndarray:
        """ρ^s on this rank's slab, given the unweighted transfer matrix. Collective."""
        simplices = self._simplices
        rho = transfer.to_grid(self._rho).real.copy()
        points, owners, barycentric = locate_points(
            to_indices(grid, simplices.x), simplices.of_cells[self._chord_cells], grid.shape
        )
        values = (self._bubbles[owners] * barycentric[:, self._edges].prod(axis=1)).sum(axis=1)
        bubbles = create_vector(simplices.comm, np.zeros_like(rho))
        bubbles.setValues(points.astype(PETSc.IntType), values.astype(PETSc.ScalarType))
        bubbles.assemble()
        rho += bubbles.array_r.real
        bubbles.destroy()
        return rho**self._s

    def _find_chords(self, boundary: Boundary) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have chords, and the bubble's coefficient on each of their edges."""
        simplices = self._simplices
        total = simplices.V.dofmap.index_map.size_global
        near = np.flatnonzero(simplices.on_boundary[simplices.of_cells].sum(axis=1) > 1)
        ends = simplices.of_cells[near][:, self._edges]
        first, second = simplices.numbers[ends].transpose(1, 0, 2)
        facet_edges = boundary.numbers[:, :, None] * total + boundary.numbers[:, None, :]
        chord = simplices.on_boundary[ends].all(axis=1)
        chord &= ~np.isin(first * total + second, facet_edges)
        squares = ((simplices.x[ends[:, 0]] - simplices.x[ends[:, 1]]) ** 2).sum(axis=2)
        keep = chord.any(axis=1)
        return near[keep], (chord * squares / 2)[keep]

    def _create_expression(self) -> ufl.core.expr.Expr:
        simplices, msh = self._simplices, self._simplices.V.mesh
        rho = create_function(simplices.V, "rho")
        assign(rho, self._rho)
        if simplices.comm.allreduce(len(self._chord_cells)):
            W = fem.functionspace(msh, ("Discontinuous Lagrange", 2))
            nodes = W.element.interpolation_points
            barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
            bubbles = create_function(W, "bubbles")
            values = self._bubbles @ barycentric[:, self._edges].prod(axis=1).T
            bubbles.x.array[W.dofmap.list[self._chord_cells]] = values
            bubbles.x.scatter_forward()
            rho = rho + bubbles
        # The absolute value guards against rounding on the boundary.
        return abs(rho) ** fem.Constant(msh, scalar_type(msh).type(self._s))
