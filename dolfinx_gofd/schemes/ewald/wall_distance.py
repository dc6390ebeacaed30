"""The depth δ below the boundary, and the function ρ whose power is the weight."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd.mesh.batches import Batch, Points, create_batches
from dolfinx_gofd.mesh.distance import BoundaryTree, create_tree
from dolfinx_gofd.mesh.dofs import Dofs, create_dofs
from dolfinx_gofd.mesh.overlap import refuse_overlap
from dolfinx_gofd.mesh.reference import to_bernstein

# Each Bernstein coefficient is at least this share of the value at its node.
_LEAST_SHARE = 0.05
# A distance has the slope one. An interpolant is no use where its square is off by this much.
_BENT = 0.5


def create_distance_dofs(dofs: Dofs, degree: int) -> Dofs:
    """Return a space of a degree for δ and ρ: the basis's own ``dofs``, if they serve. Collective.

    From degree three on they do not, since δ and ρ need evenly spaced nodes.
    """
    if degree == dofs.degree and degree < 3:
        return dofs
    return create_dofs(dofs.cells, degree)


def hollow_cells(dofs: Dofs) -> np.ndarray:
    """Whether each owned cell has all its dofs on the boundary."""
    return dofs.on_boundary[dofs.of_cells].all(axis=1)


def compute_depths(dofs: Dofs, reaches: np.ndarray) -> tuple[BoundaryTree, np.ndarray]:
    """The boundary within the reach of each cell, and the ghosted δ, cut off there. Collective."""
    reach = dofs.sum_at(dofs.of_cells, reaches[:, None] ** 16) ** (1 / 16)  # Above them all.
    tree = create_tree(dofs.cells, dofs.points, reach[:, None])
    inner = np.flatnonzero(~dofs.on_boundary[: dofs.owned])
    reach = reach[inner]
    closest, depths = tree.find(dofs.points[inner], reach), np.zeros(dofs.owned)
    depths[inner] = np.where(closest.found, np.linalg.norm(closest.gaps, axis=1), reach)

    # A point of one part that lies well outside the closest facet is within another part too.
    suspects = dofs.points[inner[closest.outside]]
    overlaps = suspects[tree.find(suspects, reach[closest.outside] / 2, handicap=3.0).outside]
    with errors_shared(dofs.comm):
        if len(overlaps):
            refuse_overlap(dofs.cells.in_space(overlaps[0]))
    return tree, make_positive(dofs, depths)


def find_medial_cells(dofs: Dofs, depths: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """The owned cells within their reach of the boundary that straddle a ridge of δ."""
    cells, corners = dofs.cells, basix.geometry(dofs.cells.kind)
    points = Points(np.vstack([corners, corners.mean(axis=0)]), np.ones(len(corners) + 1))
    on_medial_axis, near = (
        np.zeros(cells.count, bool),
        np.flatnonzero((depths[dofs.of_cells] < reaches[:, None]).any(axis=1)),
    )
    for members in np.array_split(near, len(near) // 2**13 + 1):
        batch = Batch(cells, members, points)
        slopes = batch.evaluate(dofs, depths, gradient=True)[1:]
        squares = (batch.metric * slopes * slopes[:, None]).sum(axis=(0, 1))
        on_medial_axis[batch.members] = (abs(squares - 1) > _BENT).any(axis=1)
    return on_medial_axis


def make_positive(dofs: Dofs, values: np.ndarray) -> np.ndarray:
    """Ghosted values near the given owned ones, whose function is positive inside. Collective.

    Between its nodes a polynomial may dip below zero, as it does in sharp corners.
    """
    values = dofs.with_ghosts(abs(values))
    if dofs.degree == 1:
        return values
    matrix, nodal = to_bernstein(dofs.element), values[dofs.V.dofmap.list]
    shortfall = np.maximum(_LEAST_SHARE * nodal - nodal @ matrix.T, 0)
    values += (shortfall @ np.linalg.inv(matrix).T)[dofs.owning_cells] * ~dofs.on_boundary
    return dofs.with_ghosts(values[: dofs.owned])


@dataclass(frozen=True)
class WallDistance:
    """δ and ρ on one mesh.

    Attributes:
        dofs: Their space.
        tree: The boundary near this rank's cells.
        depths: The ghosted values of δ.
        is_bent: Whether δ differs from their interpolant in each owned cell.
        rho: Those of ρ, or None if the basis has no weight.
        s: The power of δ with which solutions rise from the boundary. It is 0 if they need not.
    """

    dofs: Dofs
    tree: BoundaryTree
    depths: np.ndarray
    on_medial_axis: np.ndarray
    rho: np.ndarray | None
    s: float

    @property
    def power(self) -> float:
        """The power of δ in ω."""
        return 0.0 if self.rho is None else self.s

    def depth(self, batch: Batch, reach: float) -> np.ndarray:
        """δ and its gradient at a batch's points, stacked. Both are right within half a reach."""
        result, bent = (
            batch.evaluate(self.dofs, self.depths, gradient=True),
            self.on_medial_axis[batch.members],
        )
        if bent.any():
            x = batch.x[:, bent]
            # Deeper points count as below the layer. Far from a curved boundary, a search is slow.
            gaps = self.tree.find(x.reshape(len(x), -1).T, reach / 2).gaps.T.reshape(x.shape)
            depths = np.linalg.norm(gaps, axis=0)
            result[0, bent] = depths = np.where(depths > 0, depths, reach)
            result[1:, bent] = (batch.jacobian[:, :, bent] * (gaps / depths)).sum(axis=1)
        return result

    @cached_property
    def shallowest(self) -> np.ndarray:
        """About the least δ in each owned cell."""
        nodal = self.depths[self.dofs.of_cells].min(axis=1, initial=np.inf)
        return nodal - self.dofs.cells.diameters / (2 * self.dofs.degree)

    def weight(self, batch: Batch) -> np.ndarray | float:
        """ω at a batch's points."""
        return 1.0 if self.rho is None else abs(batch.evaluate(self.dofs, self.rho)) ** self.s

    def weighted(self, degrees: np.ndarray) -> Iterator[tuple[Batch, np.ndarray | float]]:
        """A quadrature for ω times a smooth function, with the values of ω."""
        return ((batch, self.weight(batch)) for batch in self.batches(degrees, self.power))

    def batches(
        self, degrees: np.ndarray | int, power: float, most_points: int = 2**15
    ) -> Iterator[Batch]:
        """A quadrature for δ^power times a smooth function, over the cells that have a basis."""
        degrees = np.where(self._has_basis, degrees, -1)
        return create_batches(self.dofs.cells, degrees, self.dofs.contacts, power, most_points)

    @cached_property
    def _has_basis(self) -> np.ndarray:
        return ~(hollow_cells(self.dofs) & (self.s > 0))
