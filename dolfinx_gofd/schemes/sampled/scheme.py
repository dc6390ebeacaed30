"""The operator h^(d-2s) Iᵀ A_FD I + Fᵀ W F."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import override

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.boundary import gather_boundary
from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.lattice.grid import slab_points
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.lattice.sparse import patch_energies
from dolfinx_gofd.multilevel.laplacian import Laplacian
from dolfinx_gofd.multilevel.levels import Multilevel, Preconditioner
from dolfinx_gofd.schemes.budget import fit_grid
from dolfinx_gofd.schemes.sampled.grid_forms import GridQuadrature, is_zero_order, zero_order_part
from dolfinx_gofd.schemes.sampled.load import create_integrated_source, create_sampled_source
from dolfinx_gofd.schemes.sampled.spacing import automatic_spacing
from dolfinx_gofd.schemes.sampled.stabilisation import (
    Stabilisation,
    create_interpolation,
    touches_thin_cell,
)
from dolfinx_gofd.schemes.sampled.surrogate import create_truncated
from dolfinx_gofd.schemes.sampled.thin_cells import ThinCells
from dolfinx_gofd.schemes.sampled.transfer import Transfer
from dolfinx_gofd.schemes.sampled.zones import SampledZones
from dolfinx_gofd.schemes.scheme import Load, Scheme, Source
from dolfinx_gofd.schemes.spacing import choose_spacing, warn_of_thin_features
from dolfinx_gofd.schemes.zones import Zones
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.ownership import Scratch, require_alive
from dolfinx_gofd.support.parallel import log
from dolfinx_gofd.support.spaces import require_p1
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite


class SampledScheme(Scheme):
    """Huang and Shen's scheme, for P1 on simplices.

    Arrays over the grid hold this rank's slab.

    Attributes:
        thin: Whether each vertex is an unknown of a cell that is thinner than the grid.
        stabilisation: The term Fᵀ W F, or None if no vertex needs it.
    """

    dofs: Simplices

    def __init__(
        self, V: fem.FunctionSpace, kernel: Kernel, spacing: str | float, distributed: bool
    ) -> None:
        require_p1(V)
        super().__init__(V, kernel, distributed)
        cells, self.symbol = self.cells, kernel.lattice_symbol
        with timer("mesh geometry"):
            self.dofs = simplices = Simplices(V, cells)
            self.boundary = gather_boundary(simplices)
        self.fixed = simplices.on_boundary[: simplices.owned]
        if self.comm.allreduce(self.fixed.all(), MPI.LAND):
            raise ValueError("The mesh has no interior vertex, so no unknowns. Refine it.")

        length = choose_spacing(cells, spacing, self._automatic_spacing)
        self.grid = fit_grid(cells, self._axes(), length, distributed)
        self.point_volume = length**cells.dim
        self.scale = length ** (cells.dim - 2 * kernel.s)
        self.transfer = self._own(Transfer(simplices, self.grid))
        if not self.comm.allreduce(self.support().any(), MPI.LOR):
            raise ValueError(
                f"With spacing {length:.3g} no grid point lies inside the domain. "
                'Use a smaller spacing, or "auto".'
            )
        warn_of_thin_features(cells, self.boundary, length)

        self.nodal_scale = np.ones(simplices.owned)
        self.correction = (np.empty(0, int), np.empty(0))
        self._correct()
        self.thin = touches_thin_cell(simplices, length) & ~self.fixed
        self.stabilisation = self._stabilise(1.0 * self.thin)
        log(
            self.comm,
            f"Grid of {' × '.join(map(str, self.grid.shape))} points with spacing {length:.4g} "
            f"(spacing={spacing!r}, least cell height {cells.least_height:.4g}, "
            f"{self.comm.allreduce(int(self.thin.sum()))} vertices stabilised)",
        )

    @cached_property
    def laplacian(self) -> Laplacian:
        """The ordinary Laplacian on the mesh."""
        return self._own(Laplacian(self.dofs))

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

    def lattice_product(self, values: np.ndarray) -> np.ndarray:
        """Overwrite ``values`` with their product with A_FD, and return them."""
        points, correction = self.correction
        extra = correction * values[points]
        self.convolve(values, values)
        values[points] += extra
        return values

    @override
    def product(self, unknowns: np.ndarray, outside: np.ndarray | None = None) -> np.ndarray:
        require_alive(self)
        on_grid = self.transfer.to_grid(unknowns)
        if outside is not None:
            on_grid += outside
        result = self.scale * self.transfer.from_grid(self.lattice_product(on_grid))
        if self.stabilisation:
            result += self.stabilisation.apply(unknowns, outside)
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
            squares = scratch(linalg.map_entries(columns, np.square))
            diagonal = self.scale * (diagonal + linalg.multiply(squares, self._on_slab()).real)
        if self.stabilisation:
            diagonal += linalg.diagonal_of(self.stabilisation.matrix).real
        return diagonal

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        require_alive(self)
        with timer("surrogate"):
            points = np.flatnonzero(self.support())
            surrogate = create_truncated(
                self.transfer, self.kernel, self.grid.shape, pattern, points, self._on_slab()
            )
            surrogate.scale(self.scale)
            if self.stabilisation:
                linalg.add_matrix(surrogate, 1, self.stabilisation.matrix)
        return surrogate

    @override
    def create_multilevel(self) -> Preconditioner:
        scale = 1 / np.where(self.fixed, 1, self.nodal_scale)
        levels = partial(Multilevel, self.laplacian, self.kernel, scale)
        if self.stabilisation is None or not self.comm.allreduce(int(self.thin.sum())):
            return levels()
        grid_mass = self.transfer.gram(self.point_volume)
        stiffness = (2 * self.cells.dim / self.grid.spacing**2) ** self.kernel.s
        return ThinCells(levels, self.stabilisation, grid_mass, stiffness, self.thin, self.fixed)

    @override
    def create_transfer(self) -> PETSc.Mat:
        return self.transfer.assemble()

    @override
    def image(self, unknowns: np.ndarray) -> np.ndarray:
        unseen = self.column_sums == 0
        image = self.lattice_product(self.transfer.to_grid(unknowns))
        image *= self.scale / self.point_volume
        values = self.transfer.from_grid(image) / np.where(unseen, 1, self.column_sums)
        if self.comm.allreduce(unseen.any(), MPI.LOR):
            # A vertex whose cells hold no grid point has no average, so it interpolates.
            Q = create_interpolation(self.dofs, self.grid, unseen)
            values += linalg.multiply(Q, image)
            Q.destroy()
        return values

    @override
    def create_source(self, f: Source, beside_form: bool) -> Load:
        if beside_form:
            return create_integrated_source(self.dofs, f)
        unit = self.point_volume * self.column_sums
        return create_sampled_source(self.quadrature, f, unit, self.support())

    @override
    def create_zones(self, margin: int) -> Zones:
        return SampledZones(self, margin)

    @override
    def create_mass(self, corners: np.ndarray | None = None) -> PETSc.Mat:
        return self.quadrature.create_mass(corners, self.stabilisation, self.kernel.s)

    @override
    def create_potential(self, a: ufl.Form) -> Callable[[], tuple[PETSc.Mat, float]]:
        potential, others = zero_order_part(a), None
        if potential.empty():
            assemble = self.create_assembler("a", a)
            return lambda: (assemble(), 0.0)
        integrand = self.quadrature.compile(potential)
        if not is_zero_order(a):
            others = self.create_assembler("a", a - potential)

        def assemble_shifted() -> tuple[PETSc.Mat, float]:
            corners = self.quadrature.project(integrand, bounded=True)
            require_finite(self.comm, "a", corners)
            shift = -self.comm.allreduce(corners.real.min(initial=np.inf), MPI.MIN)
            local = self.create_mass(corners + shift)
            if others is not None:
                linalg.add_matrix(local, 1, rest := others())
                rest.destroy()
            return local, shift

        return assemble_shifted

    def _automatic_spacing(self) -> float:
        return automatic_spacing(self.cells, self.kernel.s, corrected=False)

    def _axes(self) -> np.ndarray:
        return self.cells.axes

    def _correct(self) -> None:
        """A hook for the corrected scheme."""

    def _on_slab(self) -> np.ndarray:
        return np.bincount(*self.correction, len(slab_points(self.grid.shape, self.comm)))

    def _stabilise(self, share: np.ndarray, weighted: bool = False) -> Stabilisation | None:
        if not self.comm.allreduce(share.any(), MPI.LOR):
            return None
        simplices, owned, s = self.dofs, slice(self.dofs.owned), self.kernel.s
        energy = simplices.stiffness[owned] ** s * simplices.mass[owned] ** (1 - s)
        strength = share * energy * self.nodal_scale**2
        with timer("stabilisation"):
            return self._own(Stabilisation(simplices, self.grid, self.transfer, strength, weighted))
