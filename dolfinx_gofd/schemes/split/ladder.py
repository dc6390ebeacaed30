"""One kernel on the base grid and on the local grids below it."""

import itertools
from collections.abc import Sequence

import numpy as np

from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.lattice.bands import Band, split_kernel
from dolfinx_gofd.lattice.grid import Grid
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.schemes.split.cutoffs import Level
from dolfinx_gofd.schemes.split.spacing import choose_balance
from dolfinx_gofd.schemes.split.spreading import spline_order


class Ladder:
    """The splits of a kernel, from the base grid's to the finest. Nothing is collective.

    The methods take the number of ``levels`` that hold a place, which is fractional in a seam.
    """

    def __init__(self, kernel: Kernel, dofs: Dofs, grid: Grid, levels: Sequence[Level]) -> None:
        dim, spacings = dofs.cells.dim, [grid.spacing, *(level.spacing for level in levels)]
        size, balance = 64 * max(grid.shape), choose_balance(dofs)
        self.splits = [split_kernel(kernel, dim, h, size, balance) for h in spacings]
        pairs = itertools.pairwise(self.splits)
        self.bands = [Band(fine, coarse, spline_order(dofs.degree)) for coarse, fine in pairs]

    def diffusivity(self, levels: np.ndarray) -> np.ndarray:
        """The near part's coefficient."""
        return np.interp(levels, range(len(self.splits)), [x.diffusivity for x in self.splits])

    def response(self, squares: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
        """About the operator's symbol at values of |ξ|², by default with all levels."""
        base, levels = self.splits[0], np.array(len(self.bands)) if levels is None else levels
        total = base.unit * base.splitting.far_response(squares * base.spacing**2)
        for above, band in enumerate(self.bands):
            total = total + np.clip(levels - above, 0, 1) * band.response(squares)
        return total + self.diffusivity(levels) * squares
