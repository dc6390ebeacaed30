"""scheme="galerkin": the finite element method in the space's own basis, by an Ewald splitting.

The operator is h^(-d-2s) Sᵀ T S + N, with a correction from each local grid. S spreads the basis
functions onto the grid, whose spacing is h. T is the Toeplitz matrix of the kernel's far part, and
N is the sparse matrix of its near part.
"""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import override

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.ownership import Owner, Scratch, require_alive
from dolfinx_gofd._util.reporting import log, timer
from dolfinx_gofd._util.shell import Map
from dolfinx_gofd.grid.grid import slab_points
from dolfinx_gofd.grid.local_grids import LocalSpreading
from dolfinx_gofd.grid.resolution import Resolution, choose_ewald_parameters
from dolfinx_gofd.grid.spreading import GridSpreading, spline_order
from dolfinx_gofd.kernels.bands import RATIO
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.laplacian.poisson import Laplacian
from dolfinx_gofd.mesh.assembly import MatrixSum
from dolfinx_gofd.mesh.batches import WeightedRule, unweighted_rule
from dolfinx_gofd.mesh.boundary import cut_boundary
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Constraints, Dofs
from dolfinx_gofd.mesh.overlap import require_unfolded
from dolfinx_gofd.mesh.parts import find_parts
from dolfinx_gofd.mesh.projection import L2Projection
from dolfinx_gofd.schemes.ewald.hierarchy import (
    GridHierarchy,
    InterfaceCorrection,
    divide_by_profile,
    subtract_escape,
)
from dolfinx_gofd.schemes.ewald.near_part import (
    add_near_form,
    approximate_far_part,
    assemble_fluxes,
    assemble_moments,
)
from dolfinx_gofd.schemes.ewald.wall_distance import (
    WallDistance,
    compute_depths,
    create_distance_dofs,
    find_medial_cells,
    make_positive,
)
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme


class GalerkinScheme(OverlayScheme):
    """The integral operator on any Lagrange space. Every method is collective.

    Args:
        V: The scalar space.
        cells: The cells of its mesh.
        kernel: The kernel.
        spacing: The user's ``spacing`` argument.
        distributed: Whether the ranks share the FFT.

    Attributes:
        levels: The local grids, from coarse to fine.
        hierarchy: The kernel's splitting on the base grid and on each local grid.
        wall_distance: The distance to the boundary, on which the near part depends.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        cells: Cells,
        kernel: Kernel,
        spacing: str | float,
        distributed: bool,
    ) -> None:
        super().__init__(V, cells, kernel, distributed)
        with timer("mesh geometry"):
            self.dofs = dofs = Dofs(V, cells)
            boundary = cut_boundary(cells)
            require_unfolded(cells, boundary)
            resolution = Resolution(dofs, boundary, kernel, spacing)
        self.spacing_argument = spacing
        self.levels = resolution.levels
        self.grid = resolution.create_grid(distributed)
        self.laplacian = self._own(Laplacian(dofs, holds_boundary=not kernel.regional))

        self.boundary = dofs.on_boundary[: dofs.owned] & (not kernel.regional)
        if kernel.regional:
            # The grid cannot tell the few jumps that barely bridge a gap from none.
            self.parts = find_parts(dofs, kernel.horizon - self.grid.spacing)
        self._choose_basis()
        if not dofs.anywhere(~self.fixed):
            raise ValueError(
                "All dofs lie on the boundary, so there are no unknowns. Refine the mesh, raise "
                'the degree, or use scheme="corrected".'
            )

        rule = self.weight.rule if self.weight else unweighted_rule(cells)
        self._spreading, self._local_grids = self._spread(rule)
        self.hierarchy = GridHierarchy(kernel, dofs, self.grid, self.levels)
        with timer("tiles"):
            self._tiles = self._local_grids.create_tiles(self.hierarchy.bands)
        self._assemble()

        finer = f", and {len(self.levels)} finer ones" if self.levels else ""
        log(
            self.comm,
            f"Grid of {' × '.join(map(str, self.grid.shape))} points with spacing "
            f"{self.grid.spacing:.4g}{finer} (spacing={spacing!r}, least cell height "
            f"{cells.least_height:.4g})",
        )

    def _choose_basis(self) -> None:
        """Set ``wall_distance``, and the dofs that are ``fixed``: those on the boundary."""
        distance_dofs = create_distance_dofs(self.dofs, self.dofs.degree)
        self.wall_distance = self._measure_wall_distance(distance_dofs)
        self.fixed = self.boundary

    def _measure_wall_distance(self, dofs: Dofs) -> WallDistance:
        """Return the distance to the boundary in a space, as far as the near part needs it."""
        cells = self.cells
        depth = choose_ewald_parameters(self.dofs).depth
        spacings = self.grid.spacing / RATIO**self.cell_levels
        with timer("depth"):
            reaches = depth * spacings + 2 * cells.diameters * cells.dim**0.5
            tree, distances = compute_depths(dofs, reaches)
            # Further in, the near part is nearly plain diffusion, whatever the distance is. A
            # solution of degree one has the interpolant's ridges, and does better with those.
            needs_exact = dofs.degree > 1 or self.kernel.regional
            reaches = min(depth / 2, 8) * spacings * needs_exact
            on_medial_axis = find_medial_cells(dofs, distances, reaches)
        return WallDistance(dofs, tree, distances, on_medial_axis, None, self.kernel.profile)

    def with_order(self, s: float) -> "GalerkinScheme":
        """A scheme for another order. It shares what it can, and must not outlive this one."""
        other = copy.copy(self)
        Owner.__init__(other)
        for name in ("_convolution", "diagonal", "rough_diagonal", "sparse_approximation"):
            vars(other).pop(name, None)
        other.s, other.kernel = s, replace(self.kernel, s=s, strength=self.cells.stretch ** (2 * s))
        other.wall_distance = replace(self.wall_distance, s=other.kernel.profile)
        other.hierarchy = GridHierarchy(other.kernel, self.dofs, self.grid, self.levels)
        other._assemble()
        return other

    @override
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        require_alive(self)
        return apply_to_complex(self._far_product, unknowns) + linalg.multiply(
            self._local, unknowns
        )

    @cached_property
    @override
    def diagonal(self) -> np.ndarray:
        require_alive(self)
        base, total = self.hierarchy.splits[0], linalg.diagonal_of(self._local).real
        stencil = partial(base.splitting.stencil, spline_order(self.dofs.degree))
        total += base.scale * self._spreading.energies(stencil)
        parts = zip(self.levels, self._local_grids.spreadings, self.hierarchy.bands, strict=True)
        for level, spreading, band in parts:
            total += level.cutoff[: len(total)] ** 2 * spreading.energies(band.stencil)
        return total

    @override
    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        return self.hierarchy.evaluate_symbol(squares, **local_parameters)

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        require_alive(self)
        with timer("surrogate"):
            evaluate_symbol = partial(self.evaluate_symbol, levels=self.cell_levels)
            diffusivity = self.hierarchy.diffusivity(self.cell_levels)
            matrix = approximate_far_part(
                self.dofs, self.wall_distance, evaluate_symbol, diffusivity
            )
            matrix.axpy(1, self._near, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix

    @override
    def create_transfer(self) -> PETSc.Mat:
        with Scratch() as scratch:
            S = scratch(self._spreading.assemble_transpose()).transpose(PETSc.Mat())
        S.scale(self.grid.spacing**self.cells.dim)
        return S

    @override
    def apply(
        self,
        values: np.ndarray,
        layer: np.ndarray,
        extension: Extension,
        product: Map | None = None,
    ) -> np.ndarray:
        dofs, unknowns = self.dofs, values - extension.values
        size = max(dofs.largest(values), dofs.largest(extension.values))
        if dofs.largest(unknowns[self.boundary]) > 1e-3 * size:
            raise ValueError(
                "u must equal its exterior data, by default zero, on the boundary: this scheme "
                'cannot differentiate across a jump. Pass exterior=, or use scheme="linear".'
            )
        if self.weight:
            unknowns = self.weight.find_factor(unknowns, layer)
        return self._projection.solve(
            (product or self.product)(~self.fixed * unknowns) + extension.action
        )

    @property
    @override
    def rule(self) -> WeightedRule:
        return self.wall_distance.weighted

    @override
    def integrate_basis(self) -> np.ndarray:
        # The splines add up to one, so this is exact for the rule that gave the spreading.
        ones = np.ones(len(slab_points(self.grid.shape, self.comm)))
        return self._spreading.from_grid(ones) * self.grid.spacing**self.cells.dim

    @override
    def extend_one(self) -> Extension:
        return self.extend(np.ones(self.dofs.owned), np.zeros(self.dofs.owned))

    def extend(self, values: np.ndarray, action: np.ndarray) -> Extension:
        """The extension for a continuation of the data. The unknowns absorb what they can of it."""
        if self.weight:
            return Extension(values, action)
        return Extension(self.fixed * values, action - self.product(~self.fixed * values))

    def act_on_smooth(
        self, values: np.ndarray, on_base: np.ndarray, on_runs: np.ndarray
    ) -> np.ndarray:
        """The operator on a function that is smooth across the boundary, for each test function.

        Args:
            values: Its nodal values.
            on_base: The Toeplitz product with its means under the splines.
            on_runs: The same for the bands, on the local grids.
        """
        dofs, splits, size = self.dofs, self.hierarchy.splits, len(self.dofs.numbers)
        far = splits[0].scale * apply_to_complex(self._spreading.from_grid, on_base)
        bands = apply_to_complex(
            lambda x: self._local_grids.gather(x, False, np.zeros(size)), on_runs
        )
        # Each level has the share that it has in its seam.
        shares = -np.diff([np.ones(size), *(x.blending for x in self.levels)], axis=0, append=0)
        diffusivities = [split.diffusivity for split in splits] @ shares[:, : dofs.owned]
        near = diffusivities * linalg.multiply(self._fluxes, values)
        return far + dofs.accumulate(bands)[: dofs.owned] + near

    @cached_property
    def plain_spreadings(self) -> tuple[GridSpreading, LocalSpreading]:
        """S without the weight."""
        if self.weight:
            return self._spread(unweighted_rule(self.cells))
        return self._spreading, self._local_grids

    @cached_property
    def cell_levels(self) -> np.ndarray:
        """The number of levels that hold each owned cell wholly."""
        wholes = ((level.blending[self.dofs.of_cells] == 1).all(axis=1) for level in self.levels)
        return sum(wholes, np.zeros(self.cells.count, int))

    @property
    def spacings(self) -> np.ndarray:
        """The spacing of the finest grid at each dof and ghost."""
        return self.grid.spacing / RATIO**self.dof_levels

    @override
    def destroy(self) -> None:
        super().destroy()
        for name in ("_spreading", "_local_grids", "plain_spreadings", "_spectra"):
            vars(self).pop(name, None)

    @cached_property
    def _fluxes(self) -> PETSc.Mat:
        return self._own(assemble_fluxes(self.dofs, self.wall_distance))

    @cached_property
    def _projection(self) -> L2Projection:
        moments = assemble_moments(self.dofs, self.wall_distance)
        return self._own(L2Projection(self.dofs, moments, self.fixed, extrapolate=True))

    @cached_property
    def dof_levels(self) -> np.ndarray:
        """The number of levels at each dof and ghost, which is fractional in a seam."""
        return sum((level.cutoff**2 for level in self.levels), np.zeros(len(self.dofs.numbers)))

    def _assemble(self) -> None:
        """Compute what depends on the order: the symbols on the grids, and the sparse part."""
        splits = self.hierarchy.splits
        self.grid_symbol = partial(splits[0].splitting.symbol, spline_order(self.dofs.degree))
        with timer("tiles"):
            self._spectra = self._tiles.transform([band.spectrum for band in self.hierarchy.bands])
        with timer("near form"):
            constraints = Constraints(self.fixed)
            matrices = MatrixSum(self.dofs)
            for level, split in enumerate(splits):
                chosen = self.cell_levels == level
                if chosen.any():
                    add_near_form(matrices, self.wall_distance, chosen, split)
            self._near = self._own(constraints.restrict(matrices.assemble()))
            self._local = self._near
            if self.levels or self.kernel.regional:
                self._local = self._own(constraints.restrict(self._add_corrections(matrices)))

    def _add_corrections(self, matrices: MatrixSum) -> PETSc.Mat:
        """Return a new matrix: the near parts in ``matrices``, with two kinds of correction.

        One makes the interface of each local grid exact for the boundary's profile. The other
        takes from the regional operator the far jumps that leave the domain.
        """
        dofs = self.dofs
        local_grids = self._local_grids
        splits = self.hierarchy.splits
        z = self._boundary_profile()
        interfaces = [InterfaceCorrection(dofs, level, z) for level in self.levels]
        for coarse, interface in enumerate(interfaces):
            is_reached = interface.level.cutoff[dofs.of_cells].any(axis=1)
            chosen = is_reached & (self.cell_levels <= coarse)
            add_near_form(
                matrices, self.wall_distance, chosen, splits[coarse + 1], splits[coarse], interface
            )

        of_profile = self._convolve_bands(local_grids.spread(z, cut=False))
        of_cut_profile = self._convolve_bands(local_grids.spread(z, cut=True))
        if self.kernel.regional:
            rates = splits[0].scale * self.convolve(self._spreading.to_slab(z))
            subtract_escape(matrices, self._spreading, self._spreading.patch.fetch(rates))
            for spreading, interface in zip(local_grids.spreadings, interfaces, strict=True):
                subtract_escape(matrices, spreading, of_profile, interface)

        # The bands' share of the diagonal c of the interface corrections.
        sums = np.zeros_like(z)
        local_grids.gather(-of_cut_profile, True, sums)
        local_grids.gather(of_profile, False, sums)
        diagonal = divide_by_profile(dofs.accumulate(sums), z)[: dofs.owned]
        matrix = matrices.assemble()
        linalg.add_diagonal(matrix, diagonal)
        return matrix

    def _boundary_profile(self) -> np.ndarray:
        """Return the ghosted unknowns of a function that rises from the boundary like dist^s."""
        dofs = self.dofs
        z = dofs.with_ghosts(1.0 * ~self.fixed)
        # With a weight, or without a held boundary, constant unknowns are such a function.
        is_constant = self.weight is not None or not self.wall_distance.s
        if not is_constant and dofs.anywhere(self.dof_levels < len(self.levels)):
            z *= make_positive(dofs, self.laplacian.poisson.torsion) ** self.s
        return z

    def _spread(self, rule: WeightedRule) -> tuple[GridSpreading, LocalSpreading]:
        """Return the spreading by a quadrature ``rule`` onto the base grid, and the local grids."""
        origin = self.cells.in_plane(self.grid.origin)
        with timer("spreading"):
            base = GridSpreading(self.dofs, self.grid, rule)
            return base, LocalSpreading(self.dofs, origin, self.levels, rule)

    def _convolve_bands(self, on_runs: np.ndarray) -> np.ndarray:
        """Return the product of each local grid's band with values on this rank's points of it."""
        with timer("tile product"):
            return self._tiles.convolve(self._tiles.collect(on_runs), self._spectra)

    def _far_product(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the product of the far parts, on all grids, with real, owned unknowns."""
        values = self.dofs.with_ghosts(unknowns)
        on_base = self.convolve(self._spreading.to_slab(values))
        result = self.hierarchy.splits[0].scale * self._spreading.from_slab(on_base)
        on_local_grids = self._convolve_bands(self._local_grids.spread(values, cut=True))
        self._local_grids.gather(on_local_grids, True, result)
        return self.dofs.accumulate(result)[: self.dofs.owned]
