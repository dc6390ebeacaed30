"""The operator h^(-d-2s) Sᵀ T S + N."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import override

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.geometry.batches import create_batches
from dolfinx_gofd.geometry.boundary import Boundary, count_divisions, gather_boundary
from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.distance import BoundaryTree
from dolfinx_gofd.geometry.dofs import Dofs, create_dofs
from dolfinx_gofd.geometry.matrices import MatrixSum
from dolfinx_gofd.geometry.overlap import require_unfolded
from dolfinx_gofd.geometry.parts import find_parts
from dolfinx_gofd.lattice.grid import Grid, slab_points
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.lattice.layer import LAYER_DEPTH
from dolfinx_gofd.lattice.sparse import patch_energies
from dolfinx_gofd.multilevel.laplacian import Laplacian
from dolfinx_gofd.multilevel.levels import Multilevel, Preconditioner
from dolfinx_gofd.multilevel.poisson import Poisson, create_prolongation
from dolfinx_gofd.multilevel.smoothed import Smoothed
from dolfinx_gofd.schemes.budget import fit_grid
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.overlay import OverlayScheme
from dolfinx_gofd.schemes.scheme import Load, Source
from dolfinx_gofd.schemes.source import integrate_source
from dolfinx_gofd.schemes.spacing import choose_spacing
from dolfinx_gofd.schemes.split.moments import Projection
from dolfinx_gofd.schemes.split.near_form import (
    assemble_far_stand_in,
    assemble_fluxes,
    assemble_moments,
    assemble_near_form,
)
from dolfinx_gofd.schemes.split.profile import Profile, choose_dofs, compute_depths, make_positive
from dolfinx_gofd.schemes.split.spacing import choose_automatically, require_resolved
from dolfinx_gofd.schemes.split.spreading import (
    Spreading,
    measure_supports,
    resolving_degrees,
    spline_order,
    spreading_bytes,
)
from dolfinx_gofd.schemes.split.zones import SplitZones
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.schemes.zones import Lift, Zones
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.linalg import by_parts
from dolfinx_gofd.support.ownership import Owner, Scratch, require_alive
from dolfinx_gofd.support.parallel import log
from dolfinx_gofd.support.shell import Map
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import is_callback, is_scalar, scalar_value


class SplitScheme(OverlayScheme):
    """The split Galerkin scheme, for any Lagrange space, with or without the weight."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        cells: Cells,
        kernel: Kernel,
        spacing: str | float,
        distributed: bool,
        weighted: bool,
    ) -> None:
        super().__init__(V, cells, kernel, distributed)
        with timer("mesh geometry"):
            self.dofs = dofs = Dofs(V, cells)
            boundary = gather_boundary(cells)
            require_unfolded(cells, boundary)
        length = choose_spacing(
            cells, spacing, partial(choose_automatically, dofs, boundary, kernel)
        )
        require_resolved(kernel, length, cells.stretch)
        self._supports, order = measure_supports(dofs), spline_order(dofs.degree)
        self.grid = self._fit_grid(boundary, length, order)

        weighted = weighted and not kernel.regional
        with timer("depth"):
            fine, divisions = choose_dofs(dofs, weighted, kernel.regional), count_divisions(cells)
            self.tree = BoundaryTree(
                gather_boundary(cells, divisions) if divisions > 1 else boundary
            )
            largest = dofs.largest(cells.diameters) * cells.dim**0.5
            depths = compute_depths(fine, self.tree, LAYER_DEPTH * length + 2 * largest)
        self.fixed = self.boundary = dofs.on_boundary[: dofs.owned] & (not kernel.regional)
        # The grid cannot tell the few jumps that barely bridge a gap from none.
        self.parts = find_parts(dofs, kernel.horizon - length) if kernel.regional else None
        rho = self._solve_torsion(fine) if weighted else None
        self.profile = Profile(fine, depths, rho, kernel.profile)
        if rho is not None:
            self.weight = Weight(dofs, fine, rho, kernel.s, self.profile.weighted)
            self.fixed = self.weight.typical == 0
        if not dofs.anywhere(~self.fixed):
            raise ValueError(
                "All dofs lie on the boundary, so there are no unknowns. Refine the mesh, raise "
                'the degree, or use scheme="corrected".'
            )
        self._spreading = self._spread(self.profile)
        self._take_kernel()
        log(
            self.comm,
            f"Grid of {' × '.join(map(str, self.grid.shape))} points with spacing {length:.4g} "
            f"(spacing={spacing!r}, least cell height {cells.least_height:.4g})",
        )

    def with_order(self, s: float) -> "SplitScheme":
        """A scheme for another order. It shares what it can, and must not outlive this one."""
        other = copy.copy(self)
        Owner.__init__(other)
        for name in ("_convolution", "diagonal", "rough_diagonal", "stand_in"):
            vars(other).pop(name, None)
        other.s, other.kernel = s, replace(self.kernel, s=s, strength=self.cells.stretch ** (2 * s))
        other.profile = replace(self.profile, s=other.kernel.profile)
        other._take_kernel()
        return other

    @override
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        require_alive(self)
        return by_parts(self._far_product, unknowns) + linalg.multiply(self._local, unknowns)

    @cached_property
    @override
    def diagonal(self) -> np.ndarray:
        require_alive(self)
        with Scratch() as scratch:
            starts, points, values = scratch(self._spreading.assemble_transpose()).getValuesCSR()
        stencil = partial(self._splitting.stencil, spline_order(self.dofs.degree))
        far = patch_energies(stencil, self.grid.shape, starts, points, values.real.copy())
        return self._scale * far + linalg.diagonal_of(self._local).real

    @override
    def response(self, squares: np.ndarray, orders: np.ndarray | None = None) -> np.ndarray:
        h = self.grid.spacing
        far = self._splitting.far_response(squares * h**2) * (self._scale / h**self.cells.dim)
        return far + self._diffusivity * squares

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        require_alive(self)
        with timer("surrogate"):
            matrix = assemble_far_stand_in(
                self.dofs, self.profile, self.response, self._diffusivity
            )
            matrix.axpy(1, self._near, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix

    @override
    def create_multilevel(self) -> Preconditioner:
        P = create_prolongation(self.dofs, self.laplacian)
        if self.weight:
            linalg.scale_matrix(P, 1 / self.weight.probe, None)
        return Smoothed(
            P,
            Multilevel(self.laplacian, self.kernel),
            steps=self.dofs.degree,
        )

    @override
    def create_transfer(self) -> PETSc.Mat:
        with Scratch() as scratch:
            S = scratch(self._spreading.assemble_transpose()).transpose(PETSc.Mat())
        S.scale(self.grid.spacing**self.cells.dim)
        return S

    @override
    def image(
        self, values: np.ndarray, layer: np.ndarray, lift: Lift, product: Map | None = None
    ) -> np.ndarray:
        dofs, unknowns = self.dofs, values - lift.values
        size = max(dofs.largest(values), dofs.largest(lift.values))
        if dofs.largest(unknowns[self.boundary]) > 1e-3 * size:
            raise ValueError(
                "u must equal its exterior data, by default zero, on the boundary: this scheme "
                'cannot differentiate across a jump. Pass exterior=, or use scheme="linear".'
            )
        if self.weight:
            unknowns = self.weight.find_factor(unknowns, layer)
        return self._projection.solve(
            (product or self.product)(~self.fixed * unknowns) + lift.action
        )

    @override
    def create_source(self, f: Source, beside_form: bool) -> Load | None:
        if is_scalar(f):
            ones = np.ones(len(slab_points(self.grid.shape, self.comm)))
            unit = self._spreading.from_grid(ones) * self.grid.spacing**self.cells.dim
            return lambda: scalar_value(self.comm, "f", f) * unit
        return (
            partial(integrate_source, self.dofs, f, self.profile.weighted)
            if is_callback(f)
            else None
        )

    @override
    def create_zones(self, margin: int) -> Zones:
        return SplitZones(self, margin)

    @override
    def lift_one(self) -> Lift:
        return self.lift(np.ones(self.dofs.owned), np.zeros(self.dofs.owned))

    def lift(self, values: np.ndarray, action: np.ndarray) -> Lift:
        """The lift for a continuation of the data. The unknowns absorb what they can of it."""
        if self.weight:
            return Lift(values, action)
        return Lift(self.fixed * values, action - self.product(~self.fixed * values))

    def act_on_smooth(self, values: np.ndarray, convolved: np.ndarray) -> np.ndarray:
        """The operator on a function that is smooth across the boundary, for each test function.

        Args:
            values: Its nodal values.
            convolved: The Toeplitz product with its means under the splines.
        """
        far = self._scale * by_parts(self._spreading.from_grid, convolved)
        return far + self._diffusivity * linalg.multiply(self._fluxes, values)

    @cached_property
    def plain_spreading(self) -> Spreading:
        """S without the weight."""
        return self._spread(None) if self.weight else self._spreading

    @cached_property
    def poisson(self) -> Poisson:
        """The solver for Poisson's equation in the scheme's space."""
        return self._own(Poisson(self.dofs, self.laplacian))

    @override
    def destroy(self) -> None:
        super().destroy()
        for name in ("_spreading", "plain_spreading"):
            vars(self).pop(name, None)

    @cached_property
    def laplacian(self) -> Laplacian:
        """The Laplacian of degree one on the mesh."""
        dofs = self.dofs if self.dofs.degree == 1 else create_dofs(self.cells, 1)
        return self._own(Laplacian(dofs, holds_boundary=not self.kernel.regional))

    @cached_property
    def _fluxes(self) -> PETSc.Mat:
        return self._own(assemble_fluxes(self.dofs, self.profile))

    @cached_property
    def _projection(self) -> Projection:
        return self._own(
            Projection(self.dofs, assemble_moments(self.dofs, self.profile), self.fixed)
        )

    def _take_kernel(self) -> None:
        """Split the kernel, and assemble its local part."""
        kernel, h, dim = self.kernel, self.grid.spacing, self.cells.dim
        self._splitting = splitting = kernel.in_units(h).split(dim, 64 * max(self.grid.shape))
        self.symbol = partial(splitting.symbol, spline_order(self.dofs.degree))
        self._scale = kernel.strength * h ** (dim - 2 * kernel.s)
        self._diffusivity = splitting.diffusivity * self._scale * h ** (2 - dim)
        with timer("near form"):
            layer = partial(kernel.layer, splitting)
            near = assemble_near_form(self.dofs, self.profile, layer, h, splitting.diffusivity)
            near.scale(self._scale * h ** (2 - dim))
            self._local = self._near = self._own(Constraints(self.fixed).restrict(near))
            if kernel.regional:
                self._local = self._own(self._assemble_escape())
                self._local.aypx(
                    -self._scale / h**dim, near, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
                )

    def _assemble_escape(self) -> PETSc.Mat:
        """∫ u v F, where F is the rate of the far jumps that leave the domain.

        With the rule that gave S, the difference annihilates constants to rounding.
        """
        dofs, matrix = self.dofs, MatrixSum(self.dofs)
        rates = self._spreading.create_spline(
            self.convolve(self._spreading.to_grid(np.ones(dofs.owned)))
        )
        degrees = resolving_degrees(dofs, self.grid.spacing)
        for batch in create_batches(self.cells, degrees, most_points=matrix.most_points):
            matrix.add(batch, {(0, 0): batch.measure * rates(batch.x)})
        return matrix.assemble()

    def _fit_grid(self, boundary: Boundary, spacing: float, order: int) -> Grid:
        def transfer_bytes(length: float) -> float:
            return self.comm.allreduce(spreading_bytes(self._supports, order, length), MPI.MAX)

        lower, upper = self.cells.bounds(np.concatenate(self.cells.extents, axis=1).T)
        margin = (order / 2 + 0.1) * spacing
        bounds = lower - margin, upper + margin
        return fit_grid(self.cells, boundary, bounds, spacing, self.distributed, transfer_bytes)

    def _solve_torsion(self, fine: Dofs) -> np.ndarray:
        laplacian = self.laplacian
        with timer("weight"), Poisson(fine, laplacian) as poisson:
            return make_positive(fine, poisson.torsion)

    def _spread(self, profile: Profile | None) -> Spreading:
        with timer("spreading"):
            degrees = resolving_degrees(self.dofs, self.grid.spacing)
            integrands: Iterable = ((batch, 1.0) for batch in create_batches(self.cells, degrees))
            if profile is not None and profile.rho is not None:
                integrands = profile.weighted(degrees)
            return Spreading(self.dofs, self.grid, self._supports, integrands)

    def _far_product(self, unknowns: np.ndarray) -> np.ndarray:
        on_grid = self._spreading.to_grid(unknowns)
        self.convolve(on_grid)
        return self._scale * self._spreading.from_grid(on_grid)
