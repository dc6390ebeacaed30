"""The sparse terms that join the levels.

With the cut-off X of a level, and the difference D between its scheme and the next coarser one,

    A = A₀ + Σ (X D X + diag(c)),    c = (τ D z - χ D (χ z)) / z.

The diagonal c makes each seam exact for the unknowns z of the boundary's profile. The blending
function τ is the share of D z that is used.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_gofd.grid.grid import Grid
from dolfinx_gofd.grid.local_grids import LocalGrid
from dolfinx_gofd.grid.resolution import choose_ewald_parameters
from dolfinx_gofd.grid.spreading import Spreading, spline_order
from dolfinx_gofd.kernels.bands import RATIO, Band, split_kernel
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.mesh.assembly import MatrixSum
from dolfinx_gofd.mesh.dofs import Dofs

# A cell counts as stretched if it is this many times as long as it is high.
_STRETCHED = 6


@dataclass(frozen=True)
class InterfaceCorrection:
    """Turns the cell matrices of a level's D into those of X D X + diag(c), for ghosted z."""

    dofs: Dofs
    level: LocalGrid
    z: np.ndarray

    def __call__(self, members: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """The new matrices of some cells."""
        cells, entries = self.dofs.cells, self.dofs.of_cells[members]
        chi, blending, z = (x[entries] for x in (self.level.cutoff, self.level.blending, self.z))
        # Across a cell that is thinner than the grid, no band makes up for the near parts. A
        # cut-off that falls along it would leave them indefinite, so it gives way to its mean.
        longest = np.minimum(cells.diameters[members] / _STRETCHED, RATIO**2 * self.level.spacing)
        blend = ((cells.heights[members] < longest) * np.ptp(chi, axis=1) ** 2)[:, None, None]
        factors = chi[:, :, None] * chi[:, None]
        result = (factors + blend * ((chi**2).mean(axis=1)[:, None, None] - factors)) * matrices
        sums = ((blending[:, :, None] * matrices - result) * z[:, None]).sum(axis=2)
        np.einsum("cii->ci", result)[:] += divide_by_profile(sums, z)
        return result


def divide_by_profile(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The quotient, which is zero at the dofs that are no unknowns."""
    return values / np.where(z > 0, z, np.inf)


def subtract_escape(
    matrices: MatrixSum,
    spreading: Spreading,
    rates: np.ndarray,
    seam: InterfaceCorrection | None = None,
) -> None:
    """Subtract ∫ u v F, where the spline F is the rate of the far jumps that leave the domain.

    With the rule that gave S, the regional operator then annihilates constants to rounding.
    """
    for batch, values in spreading.evaluate(rates, matrices.most_points):
        volume = spreading.spacing**matrices.dofs.cells.dim
        matrices.add(batch, {(0, 0): batch.measure * values / -volume}, seam)


class GridHierarchy:
    """The splits of a kernel, from the base grid's to the finest. Nothing is collective.

    The methods take the number of ``levels`` that hold a place, which is fractional in a seam.
    """

    def __init__(self, kernel: Kernel, dofs: Dofs, grid: Grid, levels: Sequence[LocalGrid]) -> None:
        dim, spacings = dofs.cells.dim, [grid.spacing, *(level.spacing for level in levels)]
        size, balance = 64 * max(grid.shape), choose_ewald_parameters(dofs)
        self.splits = [split_kernel(kernel, dim, h, size, balance) for h in spacings]
        pairs = itertools.pairwise(self.splits)
        self.bands = [Band(fine, coarse, spline_order(dofs.degree)) for coarse, fine in pairs]

    def diffusivity(self, levels: np.ndarray) -> np.ndarray:
        """The near part's coefficient."""
        return np.interp(levels, range(len(self.splits)), [x.diffusivity for x in self.splits])

    def evaluate_symbol(self, squares: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
        """About the operator's symbol at values of |ξ|², by default with all levels."""
        base, levels = self.splits[0], np.array(len(self.bands)) if levels is None else levels
        total = base.unit * base.splitting.far_symbol(squares * base.spacing**2)
        for above, band in enumerate(self.bands):
            total = total + np.clip(levels - above, 0, 1) * band.evaluate_symbol(squares)
        return total + self.diffusivity(levels) * squares
