"""Where the local grids lie: around the dofs that want a finer spacing, within a budget."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_gofd._util.mpi import NeighbourExchange
from dolfinx_gofd.grid import tuning
from dolfinx_gofd.grid.spreading import Spreading
from dolfinx_gofd.grid.tiles import Tiles, merge_rows
from dolfinx_gofd.kernels.bands import RATIO, Band
from dolfinx_gofd.mesh.batches import WeightedRule
from dolfinx_gofd.mesh.dofs import Dofs


class LocalGrid(NamedTuple):
    """One local grid.

    Attributes:
        cutoff: χ at the dofs and their ghosts.
        blending: τ, the share of D z that each of them takes. It is zero within the band's reach of
            the grid's end, which spoils D z. There the coarser grid resolves z, so D z is small.
        cells: Whether the grid covers each owned cell.
    """

    spacing: float
    cutoff: np.ndarray
    blending: np.ndarray
    cells: np.ndarray


def cover_domain(dofs: Dofs, spacing: float) -> LocalGrid:
    """A level that has no seam."""
    return LocalGrid(
        spacing, ones := np.ones(len(dofs.numbers)), ones, np.ones(dofs.cells.count, bool)
    )


def plan_levels(
    dofs: Dofs, spacing: float, wanted: np.ndarray, sizes: np.ndarray, budget: float
) -> list[LocalGrid]:
    """The levels below a spacing. Collective.

    If they do not fit the budget, the dofs whose cells would span the most spacings get less.

    Args:
        dofs: The dofs.
        spacing: That of the finest grid that covers the domain.
        wanted: The spacing that each owned dof wants.
        sizes: The size of its cells.
        budget: The most points that the levels may have.
    """
    wanted = np.maximum(wanted, tuning.FINEST_SPACING * dofs.largest(dofs.points))
    most = dofs.largest(sizes / wanted)
    while (levels := _fit_levels(dofs, spacing, np.maximum(wanted, sizes / most), budget)) is None:
        most /= RATIO**0.5
    return levels


def _fit_levels(
    dofs: Dofs, spacing: float, wanted: np.ndarray, budget: float
) -> list[LocalGrid] | None:
    cells, (flat, slope, trust) = dofs.cells, tuning.CUTOFF_WIDTHS[dofs.cells.dim]
    levels: list[LocalGrid] = []
    # A seam has an error of its own, so the last level must gain a whole step somewhere.
    count = math.floor(math.log(spacing * dofs.largest(1 / wanted), RATIO))
    for coarse in spacing / RATIO ** np.arange(count)[::-1]:
        core = wanted * RATIO**0.5 < coarse
        steps = _measure_distances(dofs, core, (flat + slope) * coarse) / coarse - flat
        # However large the cells at the core are, all their dofs must couple to it.
        around = _touching(dofs, core)
        cutoff = np.maximum(dofs.with_ghosts(_fall(steps / slope)), _of_cells(dofs, around))
        covered = dofs.near(around) | _touching(dofs, np.isfinite(steps))
        boxes = (np.diff(cells.extents[..., covered], axis=0)[0] * RATIO / coarse).prod(axis=0)
        budget -= dofs.comm.allreduce(boxes.sum()) / math.factorial(cells.dim) ** cells.is_simplex
        if budget < 0:
            return None
        is_cut = _of_cells(dofs, dofs.near(~covered))
        blending = dofs.with_ghosts(_fall(steps / trust)) * ~is_cut
        levels.insert(0, LocalGrid(coarse / RATIO, cutoff, blending, covered))
    return levels


def _fall(x: np.ndarray) -> np.ndarray:
    """From one to zero across the unit interval, by the quintic smoothstep."""
    x = x.clip(0, 1)
    return (1 - x) ** 3 * (1 + 3 * x + 6 * x**2)


def _measure_distances(dofs: Dofs, core: np.ndarray, reach: float) -> np.ndarray:
    """The distance of each owned dof from the core, or infinity beyond the reach."""
    is_outer = dofs.on_boundary | _of_cells(dofs, _touching(dofs, ~core))
    points, distances = dofs.points[: dofs.owned], np.zeros(dofs.owned)
    rim = points[core & is_outer[: dofs.owned]]
    tree = KDTree(NeighbourExchange(dofs.comm, rim[:, None], points[~core], reach).fetch(rim))
    distances[~core] = tree.query(points[~core], distance_upper_bound=reach)[0]
    return distances


def _touching(dofs: Dofs, chosen: np.ndarray) -> np.ndarray:
    """The mask of the owned cells that have one of some owned dofs."""
    return dofs.with_ghosts(chosen)[dofs.of_cells].any(axis=1)


def _of_cells(dofs: Dofs, chosen: np.ndarray) -> np.ndarray:
    """The mask of the dofs and ghosts of some cells, on any rank."""
    return dofs.sum_at(dofs.of_cells[chosen], 1.0) > 0


class LocalSpreading:
    """The spreading onto every level. Collective throughout, except where said.

    Args:
        dofs: The dofs.
        origin: The first point of every grid.
        levels: The levels.
        rule: The quadrature for the basis, with its weight if it has one.

    Attributes:
        runs: The points that this rank's cells reach, on each level.
    """

    def __init__(
        self,
        dofs: Dofs,
        origin: np.ndarray,
        levels: Sequence[LocalGrid],
        rule: WeightedRule,
    ) -> None:
        self.spreadings, self.runs = [], []
        self._dofs, self._levels, self._size = dofs, levels, 0
        for level in levels:
            spreading = Spreading(dofs, origin, level.spacing, level.cells, rule)
            runs, places = merge_rows(spreading.list_rows())
            spreading.rows[:] = self._size + places
            self._size += (runs[:, 1, 2] - runs[:, 0, 2]).sum()
            self.spreadings.append(spreading)
            self.runs.append(runs)

    def create_tiles(self, bands: Sequence[Band], whole_halos: bool = False) -> Tiles:
        """The tiles for the band of each level."""
        reach = max((band.reach for band in bands), default=0)
        return Tiles(self._dofs.comm, self._dofs.cells.dim, self.runs, reach, whole_halos)

    def spread(self, values: np.ndarray, cut: bool = False) -> np.ndarray:
        """S, or S X, times ghosted values, on the runs. Not collective."""
        on_runs = np.zeros(self._size)
        for level, spreading in zip(self._levels, self.spreadings, strict=True):
            members = spreading.members
            spreading.add_to(on_runs, values[members] * (level.cutoff[members] if cut else 1))
        return on_runs

    def gather(self, on_runs: np.ndarray, cut: bool, result: np.ndarray) -> np.ndarray:
        """Add this rank's share of the transpose of ``spread`` to ghosted values. Not collective.

        What has been spread without X is gathered with the blending function τ.
        """
        for level, spreading in zip(self._levels, self.spreadings, strict=True):
            factors = (level.cutoff if cut else level.blending)[spreading.members]
            result[spreading.members] += factors * spreading.gather(on_runs)
        return result
