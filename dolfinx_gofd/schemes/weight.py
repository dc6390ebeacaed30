"""The weight ω = ρ^s, with which a solution is ω times a factor, plus a rest.

The factor is a finite element function, whose dofs are the unknowns. The rest is one too, and
continues the boundary values. Nodal values say nothing of the factor on the boundary.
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

# Boundary values count as zero below this share of the values beside them.
_VANISHING = 1e-3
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
        probe: The weight's ``probe``.
    """

    outer_cells: np.ndarray
    power: float
    degree: int
    probe: AuxiliaryFunction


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
        typical: The same, but on the boundary the mean over the cells there.
        probe: The same, but on the boundary a small positive number.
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
        cells = np.flatnonzero(fine.contacts)
        means = rho[fine.of_cells[cells]].mean(axis=1, keepdims=True)
        total, count = (dofs.sum_at(dofs.of_cells[cells], x)[: dofs.owned] for x in (means, 1.0))
        self.typical = np.where(outer, (total / np.maximum(count, 1)) ** s, self.nodal)
        self.probe = np.where(self.typical > 0, np.where(outer, _LIMIT, 1) * self.typical, 1)
        self._beside = (count > 0) & ~outer
        self._size = dofs.comm.allreduce(self.nodal.sum())

    @cached_property
    def root(self) -> TorsionFunction:
        """ρ as a Function."""
        msh = self.dofs.V.mesh
        rho = TorsionFunction(self._fine.V, name="rho", dtype=scalar_type(msh))
        rho.x.array[:] = self._rho
        rho.outer_cells, rho.power, rho.degree = self._fine.contacts > 0, self.s, self.dofs.degree
        rho.probe = AuxiliaryFunction(self.dofs.V, name="probe", dtype=rho.dtype)
        assign(rho.probe, self.probe)
        return rho

    @cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """ω in UFL."""
        rho, msh = self.root, self.dofs.V.mesh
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

    def is_weighted(self, values: np.ndarray, exterior: np.ndarray) -> bool:
        """Whether nodal values rise like the weight from the continuation of exterior data."""
        dofs, values = self.dofs, values - exterior
        if dofs.largest(values[self._outer]) >= _VANISHING * dofs.largest(values[self._beside]):
            return False
        # The factor of a function that starts flat vanishes on the boundary, and leaves only noise.
        sizes = self.divide(abs(values))
        sums = [(sizes[rows].sum(), rows.sum()) for rows in (self._outer, self._beside)]
        on_boundary, beside = np.divide(*dofs.comm.allreduce(np.array(sums)).T)
        if on_boundary < beside / 3:
            return False
        # A smooth function continues to zero, and a weighted one to what its weight does.
        plain = self._continuation.apply(values)
        weighted = self._continuation.apply(self.nodal) * self.divide(values)[self._outer]
        # The error with which the data themselves continue says nothing of a layer.
        noise = self._continuation.apply(exterior) - exterior[self._outer]
        signal, expected, floor = dofs.comm.allreduce(
            np.array([np.vdot(x, x).real for x in (plain, weighted, noise)])
        )
        return bool(signal > expected / 9 + 9 * floor)

    def divide(self, values: np.ndarray) -> np.ndarray:
        """The smooth factor whose product with ω has the given values at the inner dofs."""
        factor = values / self.probe
        if not self.dofs.anywhere(factor):
            return factor
        factor[self._outer] = self._continuation.apply(factor)
        return factor

    def find_factor(self, values: np.ndarray, layer: np.ndarray) -> np.ndarray:
        """The same, for a function with a layer. That counts wherever the values do not."""
        return layer + self.divide(values - self.nodal * layer)

    def divide_transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``divide``."""
        result = ~self._outer * values
        result[self._continuation.donors] += self._continuation.transpose(values[self._outer])
        return result / self.probe

    def extend(self, values: np.ndarray) -> np.ndarray:
        """The harmonic function with the boundary values of ``values``."""
        given = values[self._outer]
        level = self.dofs.comm.allreduce(given[:1].tolist())[0]
        if not self.dofs.anywhere(given != level):
            return np.full(len(values), level)
        return level + apply_to_complex(self._laplacian.poisson.extend, given - level)

    def extend_transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``extend``."""
        return self._laplacian.poisson.extend_transposed(values)

    @cached_property
    def _continuation(self) -> BoundaryExtrapolation:
        return BoundaryExtrapolation(self.dofs)
