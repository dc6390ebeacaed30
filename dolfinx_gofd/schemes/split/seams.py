"""The sparse terms that join the levels.

With the cut-off X of a level, and the difference D between its scheme and the next coarser one,

    A = A₀ + Σ (X D X + diag(c)),    c = (τ D z - χ D (χ z)) / z.

The diagonal c makes each seam exact for the unknowns z of the boundary's profile. τ is the share of
D z that is trusted.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.geometry.matrices import MatrixSum
from dolfinx_gofd.lattice.bands import RATIO
from dolfinx_gofd.schemes.split.cutoffs import Level
from dolfinx_gofd.schemes.split.spreading import Spreading

# A cell counts as stretched if it is this many times as long as it is high.
_STRETCHED = 6


@dataclass(frozen=True)
class Seam:
    """Turns the cell matrices of a level's D into those of X D X + diag(c), for ghosted z."""

    dofs: Dofs
    level: Level
    z: np.ndarray

    def __call__(self, members: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """The new matrices of some cells."""
        cells, entries = self.dofs.cells, self.dofs.of_cells[members]
        chi, trusted, z = (x[entries] for x in (self.level.cutoff, self.level.trusted, self.z))
        # Across a cell that is thinner than the grid, no band makes up for the near parts. A
        # cut-off that falls along it would leave them indefinite, so it gives way to its mean.
        longest = np.minimum(cells.diameters[members] / _STRETCHED, RATIO**2 * self.level.spacing)
        blend = ((cells.heights[members] < longest) * np.ptp(chi, axis=1) ** 2)[:, None, None]
        factors = chi[:, :, None] * chi[:, None]
        result = (factors + blend * ((chi**2).mean(axis=1)[:, None, None] - factors)) * matrices
        sums = ((trusted[:, :, None] * matrices - result) * z[:, None]).sum(axis=2)
        np.einsum("cii->ci", result)[:] += divide_by_profile(sums, z)
        return result


def divide_by_profile(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The quotient, which is zero at the dofs that are no unknowns."""
    return values / np.where(z > 0, z, np.inf)


def subtract_escape(
    matrices: MatrixSum, spreading: Spreading, rates: np.ndarray, seam: Seam | None = None
) -> None:
    """Subtract ∫ u v F, where the spline F is the rate of the far jumps that leave the domain.

    With the rule that gave S, the regional operator then annihilates constants to rounding.
    """
    for batch, values in spreading.evaluate(rates, matrices.most_points):
        volume = spreading.spacing**matrices.dofs.cells.dim
        matrices.add(batch, {(0, 0): batch.measure * values / -volume}, seam)
