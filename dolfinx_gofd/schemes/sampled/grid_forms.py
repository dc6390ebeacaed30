"""Zero-order forms, integrated with the grid's points instead of the mesh's quadrature.

The fractional term is a sum over grid points, which differs from the integral by a little
noise. A zero-order term that is summed over the same points cancels that noise exactly.

UFL cannot be evaluated at arbitrary points, so an integrand is first projected onto linear
functions in each cell, which respects subdomains and jumps between cells.
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.lattice.grid import Grid
from dolfinx_gofd.schemes.sampled.stabilisation import Stabilisation
from dolfinx_gofd.schemes.sampled.transfer import Transfer
from dolfinx_gofd.support.assembly import assemble_vector, compile_form
from dolfinx_gofd.support.linalg import add_matrix, weighted_gram
from dolfinx_gofd.support.ownership import Owner


class GridQuadrature(Owner):
    """Carries the integrands of zero-order forms to the grid. Every method is collective."""

    def __init__(self, simplices: Simplices, grid: Grid, transfer: Transfer) -> None:
        super().__init__()
        self.simplices, self.grid, self._basis = simplices, grid, transfer
        self._point_volume = grid.spacing**simplices.dim

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        msh, order = self.simplices.V.mesh, self.simplices.element.dof_ordering
        settings = {"discontinuous": True, "dof_ordering": order, "dtype": msh.geometry.x.dtype}
        return fem.functionspace(msh, basix.ufl.element("P", msh.basix_cell(), 1, **settings))

    @cached_property
    def _transfer(self) -> Transfer:
        return self._own(Transfer(self.simplices, self.grid, continuous=False))

    def compile(self, form: ufl.Form) -> fem.Form:
        """The integrand g of g v dx or g u v dx, ready for ``project``."""
        test, *trial = form.arguments()
        mapping = {test: ufl.TestFunction(self._space)} | {u: ufl.as_ufl(1.0) for u in trial}
        return compile_form(ufl.replace(form, mapping), self.simplices.cells.mesh)

    def project(self, integrand: fem.Form, bounded: bool = False) -> np.ndarray:
        """The values at the corners of each cell of the integrand's L2 projection.

        With ``bounded``, cells in which that would overshoot the range of the integrand, as at
        a jump, take weighted means instead. A positive coefficient then stays positive.
        """
        simplices, dim = self.simplices, self.simplices.dim
        moments = assemble_vector(integrand)[self._space.dofmap.list[: len(simplices.of_cells)]]
        means = moments * ((dim + 1) / simplices.cells.volumes[:, None])
        values = (dim + 2) * means - means.sum(axis=1, keepdims=True)
        if bounded:
            lowest, highest = (
                simplices.comm.allreduce(np.fmin.reduce(x.ravel(), initial=np.inf), MPI.MIN)
                for x in (means.real, -means.real)
            )
            overshoots = ((values.real < lowest) | (values.real > -highest)).any(axis=1)
            values[overshoots] = means[overshoots]
        return values

    def at_grid(self, corners: np.ndarray) -> np.ndarray:
        """The values on this rank's slab of a function that is linear in each cell; a buffer."""
        return self._transfer.to_grid(corners.ravel())

    def moments(self, values: np.ndarray) -> np.ndarray:
        """(g, v) for each test function, given g on this rank's slab."""
        return self._point_volume * self._basis.from_grid(values)

    def create_mass(
        self, corners: np.ndarray | None, stabilisation: Stabilisation | None, s: float
    ) -> PETSc.Mat:
        """A new matrix of (c u, v), with c given at the cells' corners, or 1."""
        simplices = self.simplices
        on_grid = 1.0 if corners is None else self.at_grid(corners)
        mass = self._basis.gram(self._point_volume * on_grid)
        if stabilisation:
            # What the grid does not see gets the mass, as it got the energy, of a hat function.
            ratio = (simplices.mass / simplices.stiffness)[: simplices.owned] ** s
            if corners is not None:
                ratio = ratio * self._vertex_means(corners)
            unseen = weighted_gram(stabilisation.F, stabilisation.strength * ratio)
            add_matrix(mass, 1, unseen)
            unseen.destroy()
        return mass

    def _vertex_means(self, corners: np.ndarray) -> np.ndarray:
        simplices = self.simplices
        means = simplices.sum_at(simplices.of_cells, corners.real)
        if np.iscomplexobj(corners):
            means = means + 1j * simplices.sum_at(simplices.of_cells, corners.imag)
        return (means / simplices.sum_at(simplices.of_cells, 1.0))[: simplices.owned]
