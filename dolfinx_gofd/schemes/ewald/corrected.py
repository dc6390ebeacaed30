"""scheme="corrected": the Galerkin scheme in a basis that has the solution's boundary singularity.

Solutions rise from the boundary like dist^s. Each basis function is therefore multiplied by the
weight ω = ρ^s, where the torsion function ρ solves -Δρ = 1 and vanishes on the boundary. The dofs
on the boundary are then unknowns too.
"""

import math
from dataclasses import replace
from typing import override

from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd.laplacian.poisson import Poisson
from dolfinx_gofd.mesh.dofs import Dofs, create_dofs
from dolfinx_gofd.schemes.ewald.galerkin import GalerkinScheme
from dolfinx_gofd.schemes.ewald.wall_distance import (
    create_distance_dofs,
    hollow_cells,
    make_positive,
)
from dolfinx_gofd.schemes.weight import Weight

# Beside a basis of degree one, ρ takes a higher degree, which lowers the error at corners several
# times, as long as it then has at most these numbers of dofs. By dimension and degree.
_CHEAP_DOFS = {(1, 2): 150_000, (2, 2): 150_000, (2, 3): 50_000, (3, 2): 50_000}
# It takes a higher degree at any cost if it would vanish on more than this share of the domain.
_NEGLIGIBLE_SHARE = 1e-4


class CorrectedScheme(GalerkinScheme):
    """The Galerkin scheme whose unknowns are the factor q of u = ω q."""

    @override
    def _choose_basis(self) -> None:
        """Set ``weight``, ``wall_distance``, and the ``fixed`` dofs, around which ω is zero."""
        torsion_dofs = _choose_torsion_space(self.dofs)
        wall_distance = self._measure_wall_distance(torsion_dofs)
        with timer("weight"), Poisson(torsion_dofs, self.laplacian.multigrid) as poisson:
            rho = make_positive(torsion_dofs, poisson.torsion)
        self.wall_distance = replace(wall_distance, rho=rho)
        self.weight = Weight(self.laplacian, torsion_dofs, rho, self.kernel.s, self.rule)
        self.fixed = self.weight.typical == 0


def _choose_torsion_space(dofs: Dofs) -> Dofs:
    """Return the dofs of ρ and of the wall distance, for a basis with ``dofs``. Collective."""
    cells = dofs.cells
    degree = dofs.degree
    if degree == 1:
        vertices_per_cell = 1 / math.factorial(cells.dim) if cells.is_simplex else 1
        for higher in (2, 3):
            count = cells.total * vertices_per_cell * higher**cells.dim
            if count <= _CHEAP_DOFS.get((cells.dim, higher), 0):
                degree = higher

    chosen = create_distance_dofs(dofs, degree)
    while _vanishing_volume(chosen) > _NEGLIGIBLE_SHARE * cells.volume:
        chosen = create_dofs(cells, chosen.degree + 1)
    return chosen


def _vanishing_volume(dofs: Dofs) -> float:
    """Return the volume of the cells whose dofs all lie on the boundary, where ρ is zero."""
    return dofs.comm.allreduce(dofs.cells.volumes[hollow_cells(dofs)].sum())
