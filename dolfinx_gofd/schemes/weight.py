"""The weight ω = ρ^s, with which a solution is ω q + r.

The factor q is a finite element function, whose dofs are the unknowns. The lifting r is one too,
and carries the boundary values. Since ω vanishes on the boundary, nodal values say nothing of the
factor there.
"""

import math
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import assign, scalar_type
from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd.laplacian.poisson import Laplacian
from dolfinx_gofd.mesh.batches import WeightedRule
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.extrapolation import BoundaryExtrapolation

# The share of its typical size that stands for ω on the boundary, where limits are needed.
_LIMIT = 1e-3


class AuxiliaryFunction(fem.Function):
    """A Function that always stands for itself, and never for a weighted function."""


class TorsionFunction(AuxiliaryFunction):
    """ρ, with what forms need to know of the weight.

    Attributes:
        outer_cells: Whether the weight is singular in each owned cell.
        power: The weight's power.
        degree: The degree of the weighted space.
        regularised: The regularised weight, as a Function of the weighted space.
    """

    outer_cells: np.ndarray
    power: float
    degree: int
    regularised: AuxiliaryFunction


def find_weights(expression: ufl.core.expr.Expr) -> dict[ufl.core.expr.Expr, TorsionFunction]:
    """The weights that an expression holds, each with its ρ."""
    found = {}
    for power in ufl.algorithms.extract_type(expression, ufl.classes.Power):
        first, *others = ufl.algorithms.extract_coefficients(power) or [None]
        if (
            isinstance(first, TorsionFunction)
            and not others
            and not find_weights(power.ufl_operands[0])
        ):
            found[power] = first
    return found


class Weight:
    """The weight for one space. It outlives its operator. Every method is collective.

    Args:
        laplacian: The Laplacian in the weighted space.
        fine: The dofs of ρ.
        rho: Its ghosted values.
        s: The power.
        rule: A quadrature for the weight.

    Attributes:
        nodal: ω at the owned dofs.
        typical: ω at the owned interior dofs, and at a boundary dof its mean over the cells there.
        regularised: ω at the owned interior dofs, and a small positive number on the boundary.
        is_beside_boundary: Whether each owned dof is an interior one of a cell at the boundary.
    """

    def __init__(
        self, laplacian: Laplacian, fine: Dofs, rho: np.ndarray, s: float, rule: WeightedRule
    ) -> None:
        self.dofs = dofs = laplacian.dofs
        self.s = s
        self.rule = rule
        self._laplacian = laplacian
        self._fine = fine
        self._rho = rho
        self._outer = outer = dofs.on_boundary[: dofs.owned]
        self.nodal = ~outer * abs(dofs.interpolation_from(fine) @ rho) ** s

        outer_cells = np.flatnonzero(fine.contacts)
        cell_means = rho[fine.of_cells[outer_cells]].mean(axis=1, keepdims=True)
        totals = dofs.sum_at(dofs.of_cells[outer_cells], cell_means)[: dofs.owned]
        counts = dofs.sum_at(dofs.of_cells[outer_cells], 1.0)[: dofs.owned]
        self.typical = np.where(outer, (totals / np.maximum(counts, 1)) ** s, self.nodal)
        self.regularised = np.where(self.typical > 0, np.where(outer, _LIMIT, 1) * self.typical, 1)
        self.is_beside_boundary = (counts > 0) & ~outer
        self._size = dofs.comm.allreduce(self.nodal.sum())

    @cached_property
    def torsion(self) -> TorsionFunction:
        """ρ as a Function."""
        msh = self.dofs.V.mesh
        rho = TorsionFunction(self._fine.V, name="rho", dtype=scalar_type(msh))
        rho.x.array[:] = self._rho
        rho.outer_cells = self._fine.contacts > 0
        rho.power = self.s
        rho.degree = self.dofs.degree
        rho.regularised = AuxiliaryFunction(self.dofs.V, name="regularised", dtype=rho.dtype)
        assign(rho.regularised, self.regularised)
        return rho

    @cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """ω in UFL."""
        rho, msh = self.torsion, self.dofs.V.mesh
        # Rounding may take ρ to zero or below, where its power has no derivative.
        floor = np.finfo(rho.dtype).tiny ** 0.5
        tiny, power = (fem.Constant(msh, rho.dtype.type(c)) for c in (floor, self.s))
        return (abs(rho) + tiny) ** power

    def matches(self, other: "Weight | None") -> bool:
        """Whether two weights are the same function on the same element. Not collective."""
        return (
            other is not None
            and (self.s, self.dofs.V.ufl_element()) == (other.s, other.dofs.V.ufl_element())
            and self.dofs.V.mesh.ufl_domain() is other.dofs.V.mesh.ufl_domain()
            and math.isclose(self._size, other._size, rel_tol=1e-6)
        )

    def divide(self, values: np.ndarray) -> np.ndarray:
        """Return the smooth factor q for which ω q has the owned ``values`` at interior dofs."""
        factor = values / self.regularised
        if not self.dofs.anywhere(factor):
            return factor
        factor[self._outer] = self.extrapolation.apply(factor)
        return factor

    def find_factor(self, values: np.ndarray, layer: np.ndarray) -> np.ndarray:
        """Return the factor q for which ω q has the owned ``values`` at the interior dofs.

        On the boundary ω is zero. There the result is the known factor ``layer``, plus the
        extrapolation of the correction that the interior dofs needed.
        """
        return layer + self.divide(values - self.nodal * layer)

    def divide_transposed(self, values: np.ndarray) -> np.ndarray:
        """Return the product of the transpose of ``divide`` with owned values."""
        result = ~self._outer * values
        result[self.extrapolation.nodes] += self.extrapolation.transpose(values[self._outer])
        return result / self.regularised

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Return the owned values of the harmonic function that has the same boundary values."""
        given = values[self._outer]
        level = self.dofs.comm.allreduce(given[:1].tolist())[0]
        if not self.dofs.anywhere(given != level):
            return np.full(len(values), level)
        return level + apply_to_complex(self._laplacian.poisson.extend, given - level)

    def extend_transposed(self, values: np.ndarray) -> np.ndarray:
        """Return the product of the transpose of ``extend`` with owned values."""
        return self._laplacian.poisson.extend_transposed(values)

    @cached_property
    def extrapolation(self) -> BoundaryExtrapolation:
        """The extrapolation of a smooth function from the interior dofs to the boundary."""
        return BoundaryExtrapolation(self.dofs)
