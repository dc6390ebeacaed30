"""The operator h^(d-2s) Iᵀ A_FD I + Fᵀ W F."""

import logging
from functools import cached_property, partial
from typing import override

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.ownership import Scratch, require_alive
from dolfinx_gofd._util.reporting import log, timer
from dolfinx_gofd.grid.energies import patch_energies
from dolfinx_gofd.grid.grid import slab_points
from dolfinx_gofd.grid.memory import MemoryBudget
from dolfinx_gofd.grid.resolution import choose_spacing, gofd_spacing
from dolfinx_gofd.grid.thin_features import (
    advise_spacing,
    find_least,
    measure_widths,
    warn_unresolved,
)
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.laplacian.poisson import Laplacian
from dolfinx_gofd.mesh.boundary import cut_boundary
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Simplices
from dolfinx_gofd.schemes.base import Assembler, Load, Source
from dolfinx_gofd.schemes.gofd.grid_quadrature import GridQuadrature, create_sampled_source
from dolfinx_gofd.schemes.gofd.stabilisation import (
    Stabilisation,
    create_interpolation,
    touches_thin_cell,
)
from dolfinx_gofd.schemes.gofd.transfer import Transfer, transfer_bytes
from dolfinx_gofd.schemes.gofd.truncation import create_truncated
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme

# Above this relative error the user is told.
TOLERABLE_ERROR = 0.05


class GoFDScheme(OverlayScheme):
    """Huang and Shen's scheme, for P1 on simplices, which it takes to be straight.

    Arrays over the grid hold this rank's slab.

    Attributes:
        thin: Whether each vertex is an unknown of a cell that is thinner than the grid.
        stabilisation: The term Fᵀ W F, or None if no vertex needs it.
    """

    dofs: Simplices

    def __init__(
        self,
        V: fem.FunctionSpace,
        cells: Cells,
        kernel: Kernel,
        spacing: str | float,
        distributed: bool,
    ) -> None:
        super().__init__(V, cells := cells.straightened(), kernel, distributed)
        self.grid_symbol = kernel.lattice_symbol
        with timer("mesh geometry"):
            self.dofs = simplices = Simplices(V, cells)
            boundary = cut_boundary(cells)
        self.laplacian = self._own(Laplacian(simplices))
        self.fixed = self.boundary = simplices.on_boundary[: simplices.owned]
        if self.comm.allreduce(self.fixed.all(), MPI.LAND):
            raise ValueError("The mesh has no interior vertex, so no unknowns. Refine it.")

        length = choose_spacing(cells, spacing, partial(gofd_spacing, cells, kernel.s))
        bounds = cells.bounds(cells.in_plane(cells.x))
        budget = MemoryBudget(cells, bounds, distributed, partial(transfer_bytes, cells))
        self.grid = budget.create_grid(length)
        widths = measure_widths(cells, boundary, length)
        width, place, _ = find_least(cells, widths, boundary.corners.mean(axis=1))
        # This scheme gains nothing from a grid that is finer than every cell.
        if np.isfinite(width) and length > cells.least_height:
            remedy = advise_spacing(max(width / 3, cells.least_height), budget.fits)
            warn_unresolved("feature", width, place, length, remedy)
        self.spacing_argument = length
        self.point_volume = length**cells.dim
        self.scale = length ** (cells.dim - 2 * kernel.s)
        self.transfer = self._own(Transfer(simplices, self.grid))
        if not self.comm.allreduce(self.support().any(), MPI.LOR):
            raise ValueError(
                f"With spacing {length:.3g} no grid point lies inside the domain. "
                'Use a smaller spacing, or "auto".'
            )

        self.thin = touches_thin_cell(simplices, length) & ~self.fixed
        self.stabilisation = self._stabilise()
        log(
            self.comm,
            f"Grid of {' × '.join(map(str, self.grid.shape))} points with spacing {length:.4g} "
            f"(spacing={spacing!r}, least cell height {cells.least_height:.4g}, "
            f"{self.comm.allreduce(int(self.thin.sum()))} vertices stabilised)",
        )

    @cached_property
    def column_sums(self) -> np.ndarray:
        """The paper's D."""
        return self.transfer.from_grid(1.0).real

    @cached_property
    def quadrature(self) -> GridQuadrature:
        """Sums over the grid's points."""
        return self._own(GridQuadrature(self.dofs, self.grid, self.transfer))

    def support(self) -> np.ndarray:
        """Whether an unknown's basis function is nonzero at each grid point."""
        return self.transfer.to_grid(~self.fixed).real > 0

    def extend(
        self, values: np.ndarray, base: complex, outside: np.ndarray, distant: np.ndarray | float
    ) -> Extension:
        """Return the extension of exterior data.

        Args:
            values: The data at the boundary vertices, and zero at the other owned ones.
            base: A constant that has been subtracted in the next two arguments.
            outside: The data on this rank's slab, and zero inside the domain.
            distant: The Toeplitz product, on that slab, with the data beyond the grid.
        """
        on_grid = self.transfer.to_grid(values - base) + outside
        self.convolve(on_grid)
        on_grid += distant
        action = self.scale * self.transfer.from_grid(on_grid)
        if self.stabilisation:
            action += self.stabilisation.apply(values - base, outside)
        return Extension(values, action, on_grid)

    @override
    def extend_one(self) -> Extension:
        outside = np.zeros(len(slab_points(self.grid.shape, self.comm)))
        return self.extend(1.0 * self.fixed, 1.0, outside, 0.0)

    @override
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        require_alive(self)
        on_grid = self.transfer.to_grid(unknowns)
        self.convolve(on_grid)
        result = self.scale * self.transfer.from_grid(on_grid)
        if self.stabilisation:
            result += self.stabilisation.apply(unknowns, None)
        return result

    @cached_property
    @override
    def diagonal(self) -> np.ndarray:
        require_alive(self)
        with Scratch() as scratch:
            columns = scratch(scratch(self.transfer.assemble()).transpose(PETSc.Mat()))
            starts, points, values = columns.getValuesCSR()
            stencil = self.kernel.lattice_stencil
            diagonal = patch_energies(stencil, self.grid.shape, starts, points, values.real.copy())
        diagonal *= self.scale
        if self.stabilisation:
            diagonal += linalg.diagonal_of(self.stabilisation.matrix).real
        return diagonal

    @cached_property
    @override
    def rough_diagonal(self) -> np.ndarray:
        simplices, s = self.dofs, self.kernel.s
        return (simplices.stiffness**s * simplices.mass ** (1 - s))[: simplices.owned]

    @override
    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        return squares**self.s

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        require_alive(self)
        with timer("surrogate"):
            # With fewer points the pattern is not symmetric, and then PETSc's orderings hang.
            points = np.flatnonzero(self.transfer.to_grid(np.ones(self.dofs.owned)))
            surrogate = create_truncated(
                self.transfer, self.kernel, self.grid.shape, pattern, points
            )
            surrogate.scale(self.scale)
            if self.stabilisation:
                linalg.add_matrix(surrogate, 1, self.stabilisation.matrix)
        return surrogate

    @override
    def create_transfer(self) -> PETSc.Mat:
        return self.transfer.assemble()

    @override
    def apply(self, values: np.ndarray, layer: np.ndarray, extension: Extension) -> np.ndarray:
        unseen = self.column_sums == 0
        image = self.convolve(self.transfer.to_grid(values - extension.values))
        image = (image + extension.on_grid) * (self.scale / self.point_volume)
        values = self.transfer.from_grid(image) / np.where(unseen, 1, self.column_sums)
        if self.comm.allreduce(unseen.any(), MPI.LOR):
            # A vertex whose cells hold no grid point has no average, so it interpolates.
            Q = create_interpolation(self.dofs, self.grid, unseen)
            values += linalg.multiply(Q, image)
            Q.destroy()
        return values

    @override
    def integrate_basis(self) -> np.ndarray:
        return self.dofs.integrals

    @override
    def create_source(self, f: Source, beside_form: bool) -> Load | None:
        if beside_form:
            return super().create_source(f, beside_form)
        unit = self.point_volume * self.column_sums
        return create_sampled_source(self.quadrature, f, unit, self.support())

    @override
    def advise(self) -> None:
        if (
            self.is_advice_due
            and (error := estimate_error(self.dofs, self.kernel.s)) > TOLERABLE_ERROR
        ):
            message = (
                f'On this mesh, scheme="linear" misses the integral of u by roughly {error:.0%}. '
                'scheme="corrected" is far more accurate on the same mesh.'
            )
            log(self.comm, message, logging.WARNING)
        self.is_advice_due = False

    @override
    def create_eigen_mass(self, form: ufl.Form) -> Assembler:
        if form.arguments()[0].ufl_shape:
            raise ValueError('Eigenvalues on a vector space need scheme="galerkin" or "corrected".')
        quadrature, s = self.quadrature, self.kernel.s
        integrand = quadrature.compile(form)
        return lambda: quadrature.create_mass(
            quadrature.project(integrand, bounded=True), self.stabilisation, s
        )

    def _stabilise(self) -> Stabilisation | None:
        if not self.dofs.anywhere(self.thin):
            return None
        strength = self.thin * self.rough_diagonal
        with timer("stabilisation"):
            return self._own(Stabilisation(self.dofs, self.grid, self.transfer, strength))


def estimate_error(simplices: Simplices, s: float) -> float:
    """The relative error in ∫u, for a smooth source and zero exterior data. Collective.

    The scheme misses the solution's steep rise within the cells at the boundary. The factors are
    fitted to solves by the corrected scheme on coarse meshes.
    """
    outer = simplices.integrals[simplices.on_boundary[: simplices.owned]].sum()
    share = simplices.comm.allreduce(outer) / simplices.cells.volume
    layer = (1.2 if simplices.dim == 1 else 0.6) * (1 - s) * share
    # With hardly any inner vertices, even a solution without a singularity is missed.
    return min(layer + 1.3 * s * max(share - 0.45, 0), 1)
