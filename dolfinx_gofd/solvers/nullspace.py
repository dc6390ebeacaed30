"""The constants that an operator annihilates, where nothing else in a system fixes them."""

import numpy as np

from dolfinx_gofd._util.fem_tools import scalar_type
from dolfinx_gofd.equation.jacobian import Constrained
from dolfinx_gofd.mesh.parts import sum_over_parts
from dolfinx_gofd.schemes.base import Scheme

# A source counts as free of a mean below this share of its size. Quadrature and a polygon's
# difference from a curved domain leave some.
_MEAN_TOLERANCE = 1e-3


class NullSpace:
    """The parts of components on which a matrix annihilates constants. Collective throughout.

    Unlike PETSc's, its means are integrals, so that they do not depend on the mesh.
    """

    def __init__(
        self, matrix: Constrained, schemes: list[Scheme | None], row_sizes: np.ndarray
    ) -> None:
        jacobian, space = matrix.jacobian, matrix.jacobian.space
        rounding = 1e3 * np.finfo(scalar_type(space.mesh)).eps * row_sizes
        # Part 0 holds the dofs whose values are determined.
        self._comm, self._count = space.comm, 1
        self._parts, self._masses = np.zeros(space.owned, int), np.zeros(space.owned)
        for component, scheme in enumerate(schemes):
            if scheme is None or scheme.parts is None:
                continue
            # Of several operators, that with the longest jumps joins the most parts.
            others = [c.scheme.parts for c in jacobian.nonlocal_blocks if c.tested == component]
            parts = min([p for p in (scheme.parts, *others) if p is not None], key=space.largest)
            rows, one = space.rows(component, scheme.dofs), np.zeros(space.owned)
            one[rows], self._parts[rows] = 1, self._count + parts
            self._count += int(space.largest(parts)) + 1
            images = [
                abs(product(one)) > rounding for product in (jacobian.apply, jacobian.transpose)
            ]
            # Another component's equation, such as a constraint on the mean, may fix it too.
            if space.anywhere(images[0] & (one == 0) & matrix.constraints.free):
                images[0][rows] = True
            right, left = (self._sums(x | ~matrix.constraints.free)[rows] == 0 for x in images)
            if len(schemes) == 1 and space.anywhere(right != left):
                raise ValueError(
                    "An operator without flux through the boundary leaves this system singular, "
                    "and it is not symmetric. Add a reaction term or a time step, or hold some "
                    "cells by bcs."
                )
            load = scheme.create_source(1.0, beside_form=False)
            assert load is not None
            self._parts[rows] *= right & left
            self._masses[rows] = load().real * (right & left)
        self._exists = space.anywhere(self._parts)

    def __bool__(self) -> bool:
        return self._exists

    def require_solvable(self, b: np.ndarray) -> None:
        """Raise if a right-hand side has a mean."""
        if self:
            totals = abs(self._sums(b)) * (self._parts > 0)
            # A part without a source still gets a trace of the others' through the grid.
            sizes = self._sums(abs(b)) + _MEAN_TOLERANCE * self._comm.allreduce(abs(b).sum())
            excess = (totals * (totals > _MEAN_TOLERANCE * sizes)).max(initial=0)
            if total := max(self._comm.allgather(excess)):
                raise ValueError(
                    "An operator without flux through the boundary conserves mass in each part of "
                    "the domain that it connects, so a steady source must have zero mean there, "
                    f"but its integral has the size {total:.3g}. Subtract its mean, add a reaction "
                    "term, or hold some cells by bcs."
                )

    def balance(self, b: np.ndarray) -> np.ndarray:
        """A right-hand side without its means."""
        return b - self._masses * self._means(b) if self else b

    def centre(self, x: np.ndarray) -> np.ndarray:
        """A solution without its means."""
        return x - self._means(self._masses * x) if self else x

    def _means(self, moments: np.ndarray) -> np.ndarray:
        return self._sums(moments) / np.where(self._parts, self._sums(self._masses), np.inf)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """For each dof, the sum over its part."""
        return sum_over_parts(self._comm, self._parts, self._count, values)
