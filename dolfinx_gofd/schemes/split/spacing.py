"""The grids of the split scheme: the base grid's spacing, and the levels below it."""

import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.geometry.boundary import Boundary
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.lattice.bands import RATIO
from dolfinx_gofd.lattice.grid import Grid
from dolfinx_gofd.lattice.horizon import LEAST_HORIZON
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.lattice.splitting import Balance
from dolfinx_gofd.schemes.budget import Budget
from dolfinx_gofd.schemes.features import advise_spacing, measure_widths, warn_unresolved
from dolfinx_gofd.schemes.spacing import choose_spacing, quantile, spacing_for_points
from dolfinx_gofd.schemes.split.cutoffs import Level, cover_domain, plan_levels
from dolfinx_gofd.schemes.split.spreading import measure_supports, spline_order, spreading_bytes
from dolfinx_gofd.support.parallel import warn

# By dimension and then degree: grid spacings along the longest edge of a cell. The near part's
# error is of second order in the spacing, so it must fall faster as the degree rises.
_PER_CELL = {1: (8, 16, 48), 2: (1.4, 3.2, 10), 3: (1.5, 3, 10)}
# With the same longest edge, hexahedra have far fewer dofs in a volume than tetrahedra.
_PER_HEXAHEDRON = (0.9, 3, 7)
# By dimension, from degree three on. In 2D the error is then so small that the splines' aliasing
# and the layer's end would set it. In 3D the near part does, as the grid must stay coarse.
_BALANCES = {1: Balance(), 2: Balance(0.9, 32.0), 3: Balance(0.5, 12.0)}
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
# The domain holds at most the larger of these numbers of points, and the levels a multiple of it.
_POINTS_PER_DOF = 24
_AFFORDABLE_POINTS = 500_000
_FOR_LEVELS = 4
# A domain that fills less than this share of its box is covered by levels.
_SPARSE = 1 / 8


class Resolution:
    """The grids for a ``spacing`` argument. Every method is collective.

    Attributes:
        base: The base grid's spacing.
        levels: The local grids, from coarse to fine.
    """

    def __init__(
        self, dofs: Dofs, boundary: Boundary, kernel: Kernel, spacing: str | float
    ) -> None:
        self._dofs, self._is_automatic, cells = dofs, spacing == "auto", dofs.cells
        self._per_cell, budget = _spacings_per_cell(dofs), _most_points(dofs)
        length = choose_spacing(cells, spacing, partial(self._choose, boundary, kernel, budget))
        _require_resolved(kernel, length, cells.stretch)
        self.base = self._finest_whole = length
        self.levels: list[Level] = []
        self._horizon = kernel.horizon

        counts, sums = (dofs.sum_at(dofs.of_cells, x) for x in (1.0, cells.diameters[:, None]))
        self._sizes = (sums / counts)[: dofs.owned]
        widths = np.full(len(dofs.of_facets), np.inf)
        np.minimum.at(widths, boundary.labels, measure_widths(cells, boundary, 2 * length))
        counts, sums = (dofs.sum_at(dofs.of_facets, x) for x in (1.0, 1 / widths[:, None]))
        with np.errstate(divide="ignore"):
            self._widths = (np.maximum(counts, 1) / sums)[: dofs.owned]
        if self._is_automatic:
            self._cover_sparse_domain(kernel)
            wanted = np.minimum(self._sizes / self._per_cell, self._widths / 2)
            self.levels += plan_levels(dofs, length, wanted, self._sizes, _FOR_LEVELS * budget)

    def create_grid(self, distributed: bool) -> Grid:
        """The base grid, if it fits the machine. Warns of what stays unresolved."""
        budget = create_budget(self._dofs, self.base, distributed, self._finest_whole)
        coarsest = self._horizon / LEAST_HORIZON / 1.4  # With the room that advice would leave.
        if math.isfinite(coarsest) and not budget.fits(max(self.base, coarsest)):
            raise ValueError(
                f"The horizon {self._horizon / self._dofs.cells.stretch:.3g} is too short for this "
                "domain: a grid that resolves it is too large for this machine. Take a longer one, "
                "or the local diffusion that so short a kernel comes close to."
            )
        grid = budget.create_grid(self.base)
        self._warn_of_unresolved(budget.fits)
        return grid

    def _warn_of_unresolved(self, fits: Callable[[float], bool]) -> None:
        """Name the strip or gap, and the cell, that lie furthest below their grid."""
        dofs, cells = self._dofs, self._dofs.cells
        counts = sum(level.cutoff[: dofs.owned] == 1 for level in self.levels)
        spacings = self.base / RATIO ** (counts + np.zeros(dofs.owned))
        for kind, sizes, least in (("feature", self._widths, 2), ("cell", self._sizes, 1.4)):
            worst = np.argsort(sizes / spacings)[:1]
            found = [(sizes[i] / spacings[i], sizes[i], *dofs.points[i]) for i in worst]
            ratio, size, *place = min(dofs.comm.allreduce(found))
            if ratio * RATIO >= least:
                continue
            remedy = advise_spacing(size / 3, fits)
            if not self._is_automatic:
                remedy = f'Use spacing="auto", which adds local grids. {remedy}'
            elif kind == "feature":
                remedy = f"Local grids reach further if the cells beside it are smaller. {remedy}"
            else:
                remedy = f"The local grids have used up their budget. {remedy}"
            warn_unresolved(kind, size, cells.in_space(np.array(place)), size / ratio, remedy)

    def _choose(self, boundary: Boundary, kernel: Kernel, budget: float) -> float:
        cells, dim = self._dofs.cells, self._dofs.cells.dim
        by_count, by_volume = (
            quantile(cells.comm, cells.diameters, _SMALL_SHARE, cells.least_height / 2, weights)
            for weights in (None, cells.volumes)
        )
        # Many small cells that cover little are left to the levels, unless one grid is cheap.
        size = max(by_count, by_volume / RATIO**0.5)
        if dim == 2:
            cheap = spacing_for_points(cells, _CHEAP_POINTS)
            if self._dofs.degree == 1:
                self._per_cell = np.clip(size / cheap, *_PER_CELL[2][:2])
            size = np.clip(cheap * self._per_cell / RATIO**0.5, by_count, size)
        resolved = _THICKNESS[dim] * cells.volume / cells.comm.allreduce(boundary.areas.sum())
        resolved = min(max(resolved, size / _MOST_PER_CELL[dim]), 1.5 * resolved)
        by_shape = spacing_for_points(cells, cells.volume / resolved**dim)
        by_kernel = _TEMPERED[dim] / kernel.tempering if kernel.tempering else math.inf
        spacing = min(size / self._per_cell, by_shape, by_kernel)
        spacing = max(spacing, spacing_for_points(cells, budget))
        return min(spacing, kernel.horizon / _PER_HORIZON[dim])

    def _cover_sparse_domain(self, kernel: Kernel) -> None:
        """Coarsen the base grid until its box has no more points than the domain."""
        cells = self._dofs.cells
        lower, upper = cells.bounds(self._dofs.points)
        share, points = cells.volume / np.prod(upper - lower), cells.volume / self.base**cells.dim
        if share > _SPARSE or points / share < _CHEAP_POINTS:
            return
        while share < 1 and RATIO * self.base < kernel.horizon / _PER_HORIZON[cells.dim]:
            self.levels.insert(0, cover_domain(self._dofs, self.base))
            self.base, share = RATIO * self.base, share * RATIO**cells.dim


def choose_balance(dofs: Dofs) -> Balance:
    """How the grids and the mesh share the work."""
    return _BALANCES[dofs.cells.dim] if dofs.degree > 2 else Balance()


def follow_cells(dofs: Dofs) -> float:
    """The spacing of a single grid for the cells alone, within the budget of points. Collective."""
    cells = dofs.cells
    size = quantile(cells.comm, cells.diameters, _SMALL_SHARE, cells.least_height / 2)
    return max(size / _spacings_per_cell(dofs), spacing_for_points(cells, _most_points(dofs)))


def create_budget(
    dofs: Dofs, spacing: float, distributed: bool, finest: float = math.inf
) -> Budget:
    """What fits the machine, if grids down to ``finest`` cover the domain too. Collective."""
    cells, order = dofs.cells, spline_order(dofs.degree)
    _, supports = measure_supports(dofs, slice(None))

    def transfer_bytes(length: float) -> float:
        length = min(length, finest) if length == spacing else length
        return cells.comm.allreduce(spreading_bytes(supports, order, length), MPI.MAX)

    lower, upper = cells.bounds(np.concatenate(cells.extents, axis=1).T)
    margin = (order / 2 + 0.1) * spacing
    return Budget(cells, (lower - margin, upper + margin), distributed, transfer_bytes)


def _spacings_per_cell(dofs: Dofs) -> float:
    is_hexahedron = dofs.cells.dim == 3 and not dofs.cells.is_simplex
    return (_PER_HEXAHEDRON if is_hexahedron else _PER_CELL[dofs.cells.dim])[
        min(dofs.degree, 3) - 1
    ]


def _most_points(dofs: Dofs) -> float:
    return max(_POINTS_PER_DOF * dofs.V.dofmap.index_map.size_global, _AFFORDABLE_POINTS)


def _require_resolved(kernel: Kernel, spacing: float, stretch: float) -> None:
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
