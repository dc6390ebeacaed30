"""The choice of each scheme's grids."""

import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_gofd._util.checks import require_positive
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import require_same
from dolfinx_gofd.grid.grid import Grid
from dolfinx_gofd.grid.local_grids import LocalGrid, cover_domain, plan_levels
from dolfinx_gofd.grid.memory import MemoryBudget
from dolfinx_gofd.grid.spreading import measure_supports, spline_order, spreading_bytes
from dolfinx_gofd.grid.thin_features import advise_spacing, measure_widths, warn_unresolved
from dolfinx_gofd.kernels.bands import RATIO
from dolfinx_gofd.kernels.ewald import EwaldParameters
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.kernels.horizon import LEAST_HORIZON
from dolfinx_gofd.mesh.boundary import Boundary
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs

# Spacings are a_h times a power of this, so that rounding in sums cannot tell ranks apart.
_RUNG = 2 ** (1 / 8)

# "auto" follows a_h down to the height that this share of the cells are under, and by a leeway
# further, because for s near 1 the error grows with the spacing. In 3D points are dear, and up
# to the order given here the error does not grow, so there is no leeway.
_THIN_SHARE = 0.01
_LEEWAY = 2.0
_ORDER_WITHOUT_LEEWAY = 0.75
# It stops sooner if the domain would hold more points than both of these.
_POINTS_PER_CELL = 24
# Above this order in 2D the grid's error outweighs the mesh's. So the spacing is then halved, as
# far as the domain still holds few points.
_HIGH_ORDER = 0.85
_CHEAP_GOFD_POINTS = 100_000

# By dimension and then degree: grid spacings along the longest edge of a cell. The near part's
# error is of second order in the spacing, so it must fall faster as the degree rises.
_PER_CELL = {1: (8, 16, 48), 2: (1.4, 3.2, 10), 3: (1.5, 3, 10)}
# With the same longest edge, hexahedra have far fewer dofs in a volume than tetrahedra.
_PER_HEXAHEDRON = (0.9, 3, 7)
# By dimension, from degree three on. In 2D the error is then so small that the splines' aliasing
# and the layer's end would set it. In 3D the near part does, as the grid must stay coarse.
_BALANCES = {1: EwaldParameters(), 2: EwaldParameters(0.9, 32.0), 3: EwaldParameters(0.5, 12.0)}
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


def choose_spacing(cells: Cells, spacing: str | float, automatic: Callable[[], float]) -> float:
    """The length that a ``spacing`` argument stands for, given a scheme's "auto". Collective."""
    comm, dim, least = cells.comm, cells.dim, cells.least_height
    require_same(comm, spacing=spacing)
    if not isinstance(spacing, str):
        require_positive("spacing", spacing)
        return comm.bcast(float(spacing))
    if spacing == "min_height":
        return least
    if spacing == "guaranteed":
        return least / ((dim + 1) * math.sqrt(dim))
    if spacing != "auto":
        raise ValueError(
            f'spacing must be "auto", "min_height", "guaranteed" or a length, not {spacing!r}.'
        )
    return automatic()


def quantile(
    comm: MPI.Comm,
    lengths: np.ndarray,
    share: float,
    least: float,
    weights: np.ndarray | None = None,
) -> float:
    """The length, rounded down, that ``share`` of all are under. None is below ``least``."""
    rungs = np.log(lengths / least) / math.log(_RUNG) + 1e-6
    counts = comm.allreduce(np.bincount(rungs.astype(int), weights, minlength=512)).cumsum()
    return least * _RUNG ** int(np.searchsorted(counts, share * counts[-1], side="right"))


def spacing_for_points(cells: Cells, points: float) -> float:
    """The finest spacing that puts at most ``points`` in the domain. Collective."""
    least = cells.least_height
    length = (cells.volume / points) ** (1 / cells.dim)
    return least * _RUNG ** math.ceil(math.log(length / least, _RUNG) - 1e-6)


def automatic_spacing(cells: Cells, s: float) -> float:
    """The length that ``spacing="auto"`` stands for. Collective."""
    comm, dim, least = cells.comm, cells.dim, cells.least_height
    budget = max(_POINTS_PER_CELL * cells.total, _AFFORDABLE_POINTS)
    leeway = 1.0 if dim == 3 and s <= _ORDER_WITHOUT_LEEWAY else _LEEWAY
    wanted = max(least, quantile(comm, cells.heights, _THIN_SHARE, least) / leeway)
    if dim == 2 and s > _HIGH_ORDER:
        cheap = spacing_for_points(cells, _CHEAP_GOFD_POINTS)
        wanted = min(wanted, max(wanted / 2, cheap))
    return max(wanted, spacing_for_points(cells, budget))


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
        self.levels: list[LocalGrid] = []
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


def choose_ewald_parameters(dofs: Dofs) -> EwaldParameters:
    """How the grids and the mesh share the work."""
    return _BALANCES[dofs.cells.dim] if dofs.degree > 2 else EwaldParameters()


def follow_cells(dofs: Dofs) -> float:
    """The spacing of a single grid for the cells alone, within the budget of points. Collective."""
    cells = dofs.cells
    size = quantile(cells.comm, cells.diameters, _SMALL_SHARE, cells.least_height / 2)
    return max(size / _spacings_per_cell(dofs), spacing_for_points(cells, _most_points(dofs)))


def create_budget(
    dofs: Dofs, spacing: float, distributed: bool, finest: float = math.inf
) -> MemoryBudget:
    """What fits the machine, if grids down to ``finest`` cover the domain too. Collective."""
    cells, order = dofs.cells, spline_order(dofs.degree)
    _, supports = measure_supports(dofs, slice(None))

    def transfer_bytes(length: float) -> float:
        length = min(length, finest) if length == spacing else length
        return cells.comm.allreduce(spreading_bytes(supports, order, length), MPI.MAX)

    lower, upper = cells.bounds(np.concatenate(cells.extents, axis=1).T)
    margin = (order / 2 + 0.1) * spacing
    return MemoryBudget(cells, (lower - margin, upper + margin), distributed, transfer_bytes)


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
