"""The operator h^(-d-2s) Sᵀ T S + N, with a correction from each local grid."""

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
from dolfinx_gofd._util.values import is_callback, is_scalar, scalar_value
from dolfinx_gofd.exterior.far_field import Extension, Zones
from dolfinx_gofd.exterior.near_field import SplitZones
from dolfinx_gofd.grid.grid import slab_points
from dolfinx_gofd.grid.local_grids import LocalSpreading
from dolfinx_gofd.grid.resolution import Resolution, choose_balance
from dolfinx_gofd.grid.spreading import GridSpreading, spline_order
from dolfinx_gofd.kernels.bands import RATIO
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.laplacian.multigrid import Multigrid
from dolfinx_gofd.laplacian.poisson import Poisson, create_prolongation
from dolfinx_gofd.mesh.assembly import MatrixSum
from dolfinx_gofd.mesh.boundary import cut_boundary
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Constraints, Dofs, create_dofs
from dolfinx_gofd.mesh.overlap import require_unfolded
from dolfinx_gofd.mesh.parts import find_parts
from dolfinx_gofd.mesh.projection import L2Projection
from dolfinx_gofd.preconditioners.multilevel import AdditiveMultilevel, Preconditioner
from dolfinx_gofd.preconditioners.smoother import SmoothedMultilevel
from dolfinx_gofd.schemes.base import Load, Source
from dolfinx_gofd.schemes.ewald.hierarchy import (
    GridHierarchy,
    InterfaceCorrection,
    divide_by_profile,
    subtract_escape,
)
from dolfinx_gofd.schemes.ewald.near_part import (
    add_near_form,
    assemble_far_stand_in,
    assemble_fluxes,
    assemble_moments,
)
from dolfinx_gofd.schemes.ewald.wall_distance import (
    WallDistance,
    choose_dofs,
    compute_depths,
    find_bent_cells,
    make_positive,
)
from dolfinx_gofd.schemes.load import integrate_source
from dolfinx_gofd.schemes.overlay import OverlayScheme
from dolfinx_gofd.schemes.weight import Weight


class GalerkinScheme(OverlayScheme):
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
            boundary = cut_boundary(cells)
            require_unfolded(cells, boundary)
            resolution = Resolution(dofs, boundary, kernel, spacing)
        self.spacing_argument, self.levels = spacing, resolution.levels
        self.grid, length = resolution.create_grid(distributed), resolution.base

        weighted = weighted and not kernel.regional
        with timer("depth"):
            fine = choose_dofs(dofs, weighted)
            layer, spacings = choose_balance(dofs).depth, length / RATIO**self.cell_levels
            reaches = layer * spacings + 2 * cells.diameters * cells.dim**0.5
            tree, depths = compute_depths(fine, reaches)
            # Deeper than this the layer is nearly plain diffusion, whatever δ is. A solution of
            # degree one has the interpolant's ridges, and does better with those.
            reaches = min(layer / 2, 8) * spacings * (fine.degree > 1 or kernel.regional)
            is_bent = find_bent_cells(fine, depths, reaches)
        self.fixed = self.boundary = dofs.on_boundary[: dofs.owned] & (not kernel.regional)
        # The grid cannot tell the few jumps that barely bridge a gap from none.
        self.parts = find_parts(dofs, kernel.horizon - length) if kernel.regional else None
        rho = self._solve_torsion(fine) if weighted else None
        self.profile = WallDistance(fine, tree, depths, is_bent, rho, kernel.profile)
        if rho is not None:
            self.weight = Weight(dofs, fine, rho, kernel.s, self.profile.weighted)
            self.fixed = self.weight.typical == 0
        if not dofs.anywhere(~self.fixed):
            raise ValueError(
                "All dofs lie on the boundary, so there are no unknowns. Refine the mesh, raise "
                'the degree, or use scheme="corrected".'
            )
        self._spreading, self._local_grids = self._spread(self.profile)
        self.ladder = GridHierarchy(kernel, dofs, self.grid, self.levels)
        with timer("tiles"):
            self._tiles = self._local_grids.create_tiles(self.ladder.bands)
        self._assemble()
        levels = f", and {len(self.levels)} finer ones" * bool(self.levels)
        log(
            self.comm,
            f"Grid of {' × '.join(map(str, self.grid.shape))} points with spacing {length:.4g}"
            f"{levels} (spacing={spacing!r}, least cell height {cells.least_height:.4g})",
        )

    def with_order(self, s: float) -> "GalerkinScheme":
        """A scheme for another order. It shares what it can, and must not outlive this one."""
        other = copy.copy(self)
        Owner.__init__(other)
        for name in ("_convolution", "diagonal", "rough_diagonal", "sparse_approximation"):
            vars(other).pop(name, None)
        other.s, other.kernel = s, replace(self.kernel, s=s, strength=self.cells.stretch ** (2 * s))
        other.profile = replace(self.profile, s=other.kernel.profile)
        other.ladder = GridHierarchy(other.kernel, self.dofs, self.grid, self.levels)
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
        base, total = self.ladder.splits[0], linalg.diagonal_of(self._local).real
        stencil = partial(base.splitting.stencil, spline_order(self.dofs.degree))
        total += base.scale * self._spreading.energies(stencil)
        parts = zip(self.levels, self._local_grids.spreadings, self.ladder.bands, strict=True)
        for level, spreading, band in parts:
            total += level.cutoff[: len(total)] ** 2 * spreading.energies(band.stencil)
        return total

    @override
    def response(self, squares: np.ndarray, **traits: np.ndarray) -> np.ndarray:
        return self.ladder.response(squares, **traits)

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        require_alive(self)
        with timer("surrogate"):
            response = partial(self.response, levels=self.cell_levels)
            diffusivity = self.ladder.diffusivity(self.cell_levels)
            matrix = assemble_far_stand_in(self.dofs, self.profile, response, diffusivity)
            matrix.axpy(1, self._near, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix

    @override
    def create_multilevel(self) -> Preconditioner:
        P = create_prolongation(self.dofs, self.laplacian)
        if self.weight:
            linalg.scale_matrix(P, 1 / self.weight.probe, None)
        if self.levels:
            to_coarse = self.laplacian.dofs.interpolation_from(self.dofs)
            self.traits = {"levels": to_coarse @ self._dof_levels}
        return SmoothedMultilevel(P, AdditiveMultilevel(self.laplacian, self.kernel), self.dofs)

    @override
    def create_transfer(self) -> PETSc.Mat:
        with Scratch() as scratch:
            S = scratch(self._spreading.assemble_transpose()).transpose(PETSc.Mat())
        S.scale(self.grid.spacing**self.cells.dim)
        return S

    @override
    def image(
        self, values: np.ndarray, layer: np.ndarray, lift: Extension, product: Map | None = None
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
    def lift_one(self) -> Extension:
        return self.lift(np.ones(self.dofs.owned), np.zeros(self.dofs.owned))

    def lift(self, values: np.ndarray, action: np.ndarray) -> Extension:
        """The lift for a continuation of the data. The unknowns absorb what they can of it."""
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
        dofs, splits, size = self.dofs, self.ladder.splits, len(self.dofs.numbers)
        far = splits[0].scale * apply_to_complex(self._spreading.from_grid, on_base)
        bands = apply_to_complex(
            lambda x: self._local_grids.gather(x, False, np.zeros(size)), on_runs
        )
        # Each level has the share that it has in its seam.
        shares = -np.diff([np.ones(size), *(x.trusted for x in self.levels)], axis=0, append=0)
        diffusivities = [split.diffusivity for split in splits] @ shares[:, : dofs.owned]
        near = diffusivities * linalg.multiply(self._fluxes, values)
        return far + dofs.accumulate(bands)[: dofs.owned] + near

    @cached_property
    def plain_spreadings(self) -> tuple[GridSpreading, LocalSpreading]:
        """S without the weight."""
        return self._spread(None) if self.weight else (self._spreading, self._local_grids)

    @cached_property
    def cell_levels(self) -> np.ndarray:
        """The number of levels that hold each owned cell wholly."""
        wholes = ((level.trusted[self.dofs.of_cells] == 1).all(axis=1) for level in self.levels)
        return sum(wholes, np.zeros(self.cells.count, int))

    @property
    def spacings(self) -> np.ndarray:
        """The spacing of the finest grid at each dof and ghost."""
        return self.grid.spacing / RATIO**self._dof_levels

    @cached_property
    def poisson(self) -> Poisson:
        """The solver for Poisson's equation in the scheme's space."""
        return self._own(Poisson(self.dofs, self.laplacian))

    @override
    def destroy(self) -> None:
        super().destroy()
        for name in ("_spreading", "_local_grids", "plain_spreadings", "_spectra"):
            vars(self).pop(name, None)

    @cached_property
    def laplacian(self) -> Multigrid:
        """The Laplacian of degree one on the mesh."""
        dofs = self.dofs if self.dofs.degree == 1 else create_dofs(self.cells, 1)
        return self._own(Multigrid(dofs, holds_boundary=not self.kernel.regional))

    @cached_property
    def _fluxes(self) -> PETSc.Mat:
        return self._own(assemble_fluxes(self.dofs, self.profile))

    @cached_property
    def _projection(self) -> L2Projection:
        return self._own(
            L2Projection(self.dofs, assemble_moments(self.dofs, self.profile), self.fixed)
        )

    @cached_property
    def _dof_levels(self) -> np.ndarray:
        """The number of levels at each dof and ghost, which is fractional in a seam."""
        return sum((level.cutoff**2 for level in self.levels), np.zeros(len(self.dofs.numbers)))

    def _assemble(self) -> None:
        """Compute what depends on the order: the bands' spectra, and the sparse part."""
        self.symbol = partial(
            self.ladder.splits[0].splitting.symbol, spline_order(self.dofs.degree)
        )
        with timer("tiles"):
            self._spectra = self._tiles.transform([band.spectrum for band in self.ladder.bands])
        with timer("near form"):
            matrices, restrict = MatrixSum(self.dofs), Constraints(self.fixed).restrict
            for level, split in enumerate(self.ladder.splits):
                if (chosen := self.cell_levels == level).any():
                    add_near_form(matrices, self.profile, chosen, split)
            self._local = self._near = self._own(restrict(matrices.assemble()))
            if self.levels or self.kernel.regional:
                self._local = self._own(restrict(self._complete(matrices)))

    def _complete(self, matrices: MatrixSum) -> PETSc.Mat:
        """The near parts with their seams, and with the regional operator's escape rate."""
        dofs, grids, splits = self.dofs, self._local_grids, self.ladder.splits
        z = dofs.with_ghosts(1.0 * ~self.fixed)
        if (
            self.profile.s
            and not self.weight
            and dofs.anywhere(self._dof_levels < len(self.levels))
        ):
            z *= make_positive(dofs, self.poisson.torsion) ** self.s
        seams = [InterfaceCorrection(dofs, level, z) for level in self.levels]
        for above, seam in enumerate(seams):
            chosen = seam.level.cutoff[dofs.of_cells].any(axis=1) & (self.cell_levels <= above)
            add_near_form(matrices, self.profile, chosen, splits[above + 1], splits[above], seam)

        whole, cut = (self._convolve_bands(grids.spread(z, x)) for x in (False, True))
        if self.kernel.regional:
            rates = splits[0].scale * self.convolve(self._spreading.to_slab(z))
            subtract_escape(matrices, self._spreading, self._spreading.patch.fetch(rates))
            for spreading, seam in zip(grids.spreadings, seams, strict=True):
                subtract_escape(matrices, spreading, whole, seam)
        sums = dofs.accumulate(grids.gather(whole, False, grids.gather(-cut, True, 0 * z)))
        linalg.add_diagonal(matrix := matrices.assemble(), divide_by_profile(sums, z)[: dofs.owned])
        return matrix

    def _solve_torsion(self, fine: Dofs) -> np.ndarray:
        laplacian = self.laplacian
        with timer("weight"), Poisson(fine, laplacian) as poisson:
            return make_positive(fine, poisson.torsion)

    def _spread(self, profile: WallDistance | None) -> tuple[GridSpreading, LocalSpreading]:
        dofs, origin = self.dofs, self.cells.in_plane(self.grid.origin)
        with timer("spreading"):
            base = GridSpreading(dofs, self.grid, profile)
            return base, LocalSpreading(dofs, origin, self.levels, profile)

    def _convolve_bands(self, on_runs: np.ndarray) -> np.ndarray:
        with timer("tile product"):
            return self._tiles.convolve(self._tiles.collect(on_runs), self._spectra)

    def _far_product(self, unknowns: np.ndarray) -> np.ndarray:
        values, grids = self.dofs.with_ghosts(unknowns), self._local_grids
        on_base = self.convolve(self._spreading.to_slab(values))
        result = self.ladder.splits[0].scale * self._spreading.from_slab(on_base)
        grids.gather(self._convolve_bands(grids.spread(values, True)), True, result)
        return self.dofs.accumulate(result)[: self.dofs.owned]
