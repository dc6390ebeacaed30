"""The automatic spacing of the split scheme."""

import math

from dolfinx_gofd.geometry.boundary import Boundary
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.lattice.horizon import LEAST_HORIZON
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.schemes.spacing import quantile, spacing_for_points
from dolfinx_gofd.support.parallel import warn

# By dimension and then degree: grid spacings along the longest edge of a cell. The near part's
# error is of second order in the spacing, so it must fall faster as the degree rises.
_PER_CELL = {1: (8, 16, 48), 2: (1.4, 3.2, 10), 3: (1.5, 3, 4.5)}
# The grid follows the cells down to the size that this share of them are under.
_SMALL_SHARE = 0.25
# By dimension: the spacing over the thickness |Ω| / |∂Ω|, at most. Corners and thin parts leave a
# relative error of about 0.03 times its square. Where a cell would then span more than a given
# number of spacings, its own error outweighs that, and the ratio may rise by half.
_THICKNESS = {1: 0.005, 2: 0.04, 3: 0.2}
_MOST_PER_CELL = {1: 1000, 2: 150, 3: 10}
# By dimension: the spacing times the tempering at most, and the least spacings to the horizon.
_TEMPERED = {1: 0.02, 2: 0.15, 3: 0.5}
_PER_HORIZON = {1: 50, 2: 10, 3: LEAST_HORIZON}
# In 2D degree one takes the spacing of degree two, while the domain holds this few points.
_CHEAP_POINTS = 50_000
# The domain holds at most the larger of these numbers of points.
_POINTS_PER_DOF = 24
_AFFORDABLE_POINTS = 500_000


def choose_automatically(dofs: Dofs, boundary: Boundary, kernel: Kernel) -> float:
    """The length that ``spacing="auto"`` stands for. Collective."""
    cells, dim = dofs.cells, dofs.cells.dim
    size = quantile(cells.comm, cells.diameters, _SMALL_SHARE, cells.least_height / 2)
    by_cells = size / _PER_CELL[dim][min(dofs.degree, 3) - 1]
    if dim == 2:
        by_cells = min(
            by_cells, max(size / _PER_CELL[2][1], spacing_for_points(cells, _CHEAP_POINTS))
        )
    resolved = _THICKNESS[dim] * cells.volume / boundary.areas.sum()
    resolved = min(max(resolved, size / _MOST_PER_CELL[dim]), 1.5 * resolved)
    by_shape = spacing_for_points(cells, cells.volume / resolved**dim)
    budget = max(_POINTS_PER_DOF * dofs.V.dofmap.index_map.size_global, _AFFORDABLE_POINTS)
    by_kernel = _TEMPERED[dim] / kernel.tempering if kernel.tempering else math.inf
    spacing = max(min(by_cells, by_shape, by_kernel), spacing_for_points(cells, budget))
    return min(spacing, kernel.horizon / _PER_HORIZON[dim])


def require_resolved(kernel: Kernel, spacing: float, stretch: float) -> None:
    """Raise unless the kernel's horizon lies beyond its near part. Warn of a short tempering."""
    if kernel.tempering * spacing > 1:
        warn(
            f"The spacing {spacing:.3g} exceeds the tempering length {1 / kernel.tempering:.3g}, "
            "so the solution is only of first order near the boundary. Set a spacing below it."
        )
    if kernel.horizon < LEAST_HORIZON * spacing * (1 - 1e-9):
        raise ValueError(
            f"The spacing {spacing:.3g} is too coarse for the horizon "
            f"{kernel.horizon / stretch:.3g}. "
            f'Use spacing={0.95 * kernel.horizon / LEAST_HORIZON:.2g} or less, or "auto".'
        )
