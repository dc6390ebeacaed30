"""The choice of each scheme's grids, from the constants in ``grid/tuning.py``."""

import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_gofd._util.checks import require_positive
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import require_same
from dolfinx_gofd.grid import tuning
from dolfinx_gofd.grid.grid import Grid
from dolfinx_gofd.grid.local_grids import LocalGrid, cover_domain, plan_levels
from dolfinx_gofd.grid.memory import MemoryBudget
from dolfinx_gofd.grid.spreading import measure_supports, spline_order, spreading_bytes
from dolfinx_gofd.grid.thin_features import (
    advise_spacing,
    find_least,
    measure_widths,
    warn_unresolved,
)
from dolfinx_gofd.kernels.bands import RATIO
from dolfinx_gofd.kernels.ewald import EwaldParameters
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.kernels.horizon import LEAST_HORIZON
from dolfinx_gofd.mesh.boundary import Boundary
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs

# Spacings are the least height times a power of this, so that rounding in sums cannot give
# different spacings on different partitions.
_SPACING_STEP = 2 ** (1 / 8)


def choose_spacing(cells: Cells, spacing: str | float, automatic: Callable[[], float]) -> float:
    """Return the length that the user's ``spacing`` argument stands for. Collective.

    The function ``automatic`` gives the scheme's own length for "auto".
    """
    require_same(cells.comm, spacing=spacing)
    least = cells.least_height
    if not isinstance(spacing, str):
        require_positive("spacing", spacing)
        return cells.comm.bcast(float(spacing))
    if spacing == "min_height":
        return least
    if spacing == "guaranteed":
        return least / ((cells.dim + 1) * math.sqrt(cells.dim))
    if spacing != "auto":
        raise ValueError(
            f'spacing must be "auto", "min_height", "guaranteed" or a length, not {spacing!r}.'
        )
    return automatic()


def gofd_spacing(cells: Cells, s: float) -> float:
    """Return the automatic spacing of scheme="linear", for the order ``s``. Collective."""
    least = cells.least_height
    thin_height = quantile(cells.comm, cells.heights, tuning.THIN_SHARE, least)
    has_leeway = cells.dim < 3 or s > tuning.ORDER_WITHOUT_LEEWAY
    spacing = max(least, thin_height / tuning.LEEWAY if has_leeway else thin_height)
    if cells.dim == 2 and s > tuning.HIGH_ORDER:
        cheap = spacing_for_points(cells, tuning.HIGH_ORDER_POINTS)
        spacing = min(spacing, max(spacing / 2, cheap))
    most_points = max(tuning.POINTS_PER_CELL * cells.total, tuning.AFFORDABLE_POINTS)
    return max(spacing, spacing_for_points(cells, most_points))


def convolution_spacing(dofs: Dofs, kernel_length: float) -> float:
    """Return the automatic spacing of a convolution whose kernel has a length. Collective."""
    cells = dofs.cells
    cell_size = quantile(cells.comm, cells.diameters, tuning.SMALL_SHARE, cells.least_height / 2)
    affordable = spacing_for_points(cells, _most_points(dofs))
    by_cells = max(cell_size / _spacings_per_cell(dofs), affordable)
    by_kernel = cells.comm.bcast(kernel_length) / tuning.SPACINGS_PER_KERNEL_LENGTH[cells.dim]
    lower, upper = cells.bounds(dofs.points)
    point_volume = float(np.prod(upper - lower) / tuning.LEAST_CONVOLUTION_POINTS[cells.dim])
    return min(by_cells, by_kernel, point_volume ** (1 / cells.dim))


def choose_ewald_parameters(dofs: Dofs) -> EwaldParameters:
    """Return the parameters of Ewald's splitting that suit a space."""
    return tuning.HIGH_DEGREE_EWALD[dofs.cells.dim] if dofs.degree > 2 else EwaldParameters()


class Resolution:
    """The grids of the Galerkin and corrected schemes. Every method is collective.

    Args:
        dofs: The space.
        boundary: This rank's pieces of the boundary.
        kernel: The kernel.
        spacing: The user's ``spacing`` argument. Only "auto" gives local grids.

    Attributes:
        base: The base grid's spacing.
        levels: The local grids, from coarse to fine.
    """

    def __init__(
        self, dofs: Dofs, boundary: Boundary, kernel: Kernel, spacing: str | float
    ) -> None:
        self._dofs = dofs
        self._kernel = kernel
        self._is_automatic = spacing == "auto"
        self._per_cell = _spacings_per_cell(dofs)
        length = choose_spacing(dofs.cells, spacing, partial(self._automatic_spacing, boundary))
        _require_resolved(kernel, length, dofs.cells.stretch)
        self.base = length
        self.levels: list[LocalGrid] = []
        # The finest spacing that covers the whole domain, though the base grid may get coarser.
        self._covering_spacing = length
        self._widths = _widths_at_dofs(dofs, boundary, 2 * length)

        if self._is_automatic:
            self._cover_sparse_domain()
            wanted = np.minimum(dofs.cell_sizes / self._per_cell, self._widths / 2)
            most_points = tuning.LOCAL_BUDGET_FACTOR * _most_points(dofs)
            self.levels += plan_levels(dofs, length, wanted, dofs.cell_sizes, most_points)

    def create_grid(self, distributed: bool) -> Grid:
        """Return the base grid if it fits the machine, and warn of what stays unresolved."""
        budget = create_budget(self._dofs, self.base, distributed, self._covering_spacing)
        horizon = self._kernel.horizon
        coarsest = horizon / LEAST_HORIZON / 1.4  # With the room that advice would leave.
        if math.isfinite(coarsest) and not budget.fits(max(self.base, coarsest)):
            raise ValueError(
                f"The horizon {horizon / self._dofs.cells.stretch:.3g} is too short for this "
                "domain: a grid that resolves it is too large for this machine. Take a longer one, "
                "or the local diffusion that so short a kernel comes close to."
            )
        grid = budget.create_grid(self.base)
        self._warn_if_unresolved("feature", self._widths, 2, budget)
        self._warn_if_unresolved("cell", self._dofs.cell_sizes, 1.4, budget)
        return grid

    def _automatic_spacing(self, boundary: Boundary) -> float:
        """Return the least spacing that the cells, the domain's shape and the kernel ask for."""
        cells = self._dofs.cells
        dim = cells.dim
        cell_size = self._choose_cell_size()

        area = cells.comm.allreduce(boundary.areas.sum())
        by_thickness = tuning.SPACING_OVER_THICKNESS[dim] * cells.volume / area
        finest_useful = cell_size / tuning.MOST_SPACINGS_PER_CELL[dim]
        by_thickness = min(max(by_thickness, finest_useful), 1.5 * by_thickness)
        by_shape = spacing_for_points(cells, cells.volume / by_thickness**dim)

        spacing = min(cell_size / self._per_cell, by_shape)
        if self._kernel.tempering:
            by_tempering = tuning.SPACING_OVER_TEMPERING_LENGTH[dim] / self._kernel.tempering
            spacing = min(spacing, by_tempering)
        spacing = max(spacing, spacing_for_points(cells, _most_points(self._dofs)))
        return min(spacing, self._kernel.horizon / tuning.SPACINGS_PER_HORIZON[dim])

    def _choose_cell_size(self) -> float:
        """Return the size of the cells that the base grid follows.

        For degree one on a small mesh in 2D, this also raises the spacings along a cell.
        """
        cells = self._dofs.cells
        least = cells.least_height / 2
        by_count = quantile(cells.comm, cells.diameters, tuning.SMALL_SHARE, least)
        by_volume = quantile(cells.comm, cells.diameters, tuning.SMALL_SHARE, least, cells.volumes)
        # Many small cells that cover little are left to the local grids, unless one grid is cheap.
        size = max(by_count, by_volume / RATIO**0.5)
        if cells.dim != 2:
            return size
        cheap = spacing_for_points(cells, tuning.CHEAP_POINTS)
        if self._dofs.degree == 1:
            for_degree_one, for_degree_two, _ = tuning.SPACINGS_PER_CELL[2]
            self._per_cell = np.clip(size / cheap, for_degree_one, for_degree_two)
        return np.clip(cheap * self._per_cell / RATIO**0.5, by_count, size)

    def _cover_sparse_domain(self) -> None:
        """Coarsen the base grid until its box has no more points than the domain had.

        Each spacing that it gives up becomes a local grid that covers all cells.
        """
        cells = self._dofs.cells
        lower, upper = cells.bounds(self._dofs.points)
        share = cells.volume / np.prod(upper - lower)
        points_in_box = cells.volume / self.base**cells.dim / share
        if share > tuning.SPARSE_SHARE or points_in_box < tuning.CHEAP_POINTS:
            return
        coarsest = self._kernel.horizon / tuning.SPACINGS_PER_HORIZON[cells.dim]
        while share < 1 and RATIO * self.base < coarsest:
            self.levels.insert(0, cover_domain(self._dofs, self.base))
            self.base *= RATIO
            share *= RATIO**cells.dim

    def _warn_if_unresolved(
        self, kind: str, sizes: np.ndarray, least_spacings: float, budget: MemoryBudget
    ) -> None:
        """Name the strip, gap or cell that is smallest beside its grid, if it is too small.

        Args:
            kind: "feature" for strips and gaps, or "cell".
            sizes: Their size at each owned dof.
            least_spacings: How many spacings of the next finer grid they should span.
            budget: Tells whether one fine grid would be a remedy.
        """
        dofs = self._dofs
        level_counts = np.zeros(dofs.owned)
        for level in self.levels:
            level_counts += level.cutoff[: dofs.owned] == 1
        spacings = self.base / RATIO**level_counts
        ratio, place, size = find_least(dofs.cells, sizes / spacings, dofs.points, sizes)
        if ratio * RATIO >= least_spacings:
            return
        remedy = advise_spacing(size / 3, budget.fits)
        if not self._is_automatic:
            remedy = f'Use spacing="auto", which adds local grids. {remedy}'
        elif kind == "feature":
            remedy = f"Local grids reach further if the cells beside it are smaller. {remedy}"
        else:
            remedy = f"The local grids have used up their budget. {remedy}"
        warn_unresolved(kind, size, place, size / ratio, remedy)


def create_budget(
    dofs: Dofs, spacing: float, distributed: bool, finest: float = math.inf
) -> MemoryBudget:
    """Return the memory budget of a grid onto which a space is spread by splines. Collective.

    Args:
        dofs: The space.
        spacing: The grid's spacing.
        distributed: Whether the ranks share the FFT.
        finest: The spacing of the finest local grid that covers the whole domain too.
    """
    cells = dofs.cells
    order = spline_order(dofs.degree)
    _, supports = measure_supports(dofs, slice(None))

    def transfer_bytes(length: float) -> float:
        # Any other spacing is advice for one grid, which would come without local ones.
        if length == spacing:
            length = min(length, finest)
        return cells.comm.allreduce(spreading_bytes(supports, order, length), MPI.MAX)

    lower, upper = cells.bounds(np.concatenate(cells.extents, axis=1).T)
    margin = (order / 2 + 0.1) * spacing
    return MemoryBudget(cells, (lower - margin, upper + margin), distributed, transfer_bytes)


def quantile(
    comm: MPI.Comm,
    lengths: np.ndarray,
    share: float,
    least: float,
    weights: np.ndarray | None = None,
) -> float:
    """Return the length, rounded down, below which a share of all ranks' lengths lie. Collective.

    Args:
        comm: The ranks.
        lengths: This rank's lengths.
        share: The share, between 0 and 1.
        least: A lower bound of all lengths.
        weights: How much each length counts; by default all count alike.
    """
    steps = np.log(lengths / least) / math.log(_SPACING_STEP) + 1e-6
    histogram = comm.allreduce(np.bincount(steps.astype(int), weights, minlength=512))
    counts = histogram.cumsum()
    return least * _SPACING_STEP ** int(np.searchsorted(counts, share * counts[-1], side="right"))


def spacing_for_points(cells: Cells, points: float) -> float:
    """Return the finest spacing that puts at most ``points`` in the domain. Collective."""
    least = cells.least_height
    length = (cells.volume / points) ** (1 / cells.dim)
    return least * _SPACING_STEP ** math.ceil(math.log(length / least, _SPACING_STEP) - 1e-6)


def _widths_at_dofs(dofs: Dofs, boundary: Boundary, widest: float) -> np.ndarray:
    """Return the width of the strip or gap at each owned dof, or infinity. Collective.

    It is the harmonic mean over the dof's boundary facets. Widths above ``widest`` are infinite.
    """
    at_facets = np.full(len(dofs.of_facets), np.inf)
    np.minimum.at(at_facets, boundary.labels, measure_widths(dofs.cells, boundary, widest))
    facet_counts = dofs.sum_at(dofs.of_facets, 1.0)
    reciprocals = dofs.sum_at(dofs.of_facets, 1 / at_facets[:, None])
    with np.errstate(divide="ignore"):
        return (np.maximum(facet_counts, 1) / reciprocals)[: dofs.owned]


def _spacings_per_cell(dofs: Dofs) -> float:
    """Return how many spacings a space wants along the longest edge of a cell."""
    cells = dofs.cells
    is_hexahedron = cells.dim == 3 and not cells.is_simplex
    by_degree = (
        tuning.SPACINGS_PER_HEXAHEDRON if is_hexahedron else tuning.SPACINGS_PER_CELL[cells.dim]
    )
    return by_degree[min(dofs.degree, 3) - 1]


def _most_points(dofs: Dofs) -> float:
    """Return the most points that the base grid of a space may put in the domain."""
    return max(
        tuning.POINTS_PER_DOF * dofs.V.dofmap.index_map.size_global, tuning.AFFORDABLE_POINTS
    )


def _require_resolved(kernel: Kernel, spacing: float, stretch: float) -> None:
    """Raise unless the kernel's horizon lies beyond its near part. Warn of a short tempering.

    The kernel's lengths are the user's times the anisotropy's ``stretch``.
    """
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
