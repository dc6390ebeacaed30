"""The far parts of the levels: Σ X Sᵀ B S X, on tiles."""

from collections.abc import Sequence

import numpy as np

from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.lattice.bands import Band
from dolfinx_gofd.lattice.tiles import Tiles, merge_rows
from dolfinx_gofd.schemes.split.cutoffs import Level
from dolfinx_gofd.schemes.split.profile import Profile
from dolfinx_gofd.schemes.split.spreading import Spreading


class LocalGrids:
    """The spreading onto every level. Collective throughout, except where said.

    Args:
        dofs: The dofs.
        origin: The first point of every grid.
        levels: The levels.
        profile: The weight, if the basis has one.

    Attributes:
        runs: The points that this rank's cells reach, on each level.
    """

    def __init__(
        self, dofs: Dofs, origin: np.ndarray, levels: Sequence[Level], profile: Profile | None
    ) -> None:
        self.spreadings, self.runs = [], []
        self._dofs, self._levels, self._size = dofs, levels, 0
        for level in levels:
            spreading = Spreading(dofs, origin, level.spacing, level.cells, profile)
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

        What has been spread without X is gathered as far as it is trusted.
        """
        for level, spreading in zip(self._levels, self.spreadings, strict=True):
            factors = (level.cutoff if cut else level.trusted)[spreading.members]
            result[spreading.members] += factors * spreading.gather(on_runs)
        return result
