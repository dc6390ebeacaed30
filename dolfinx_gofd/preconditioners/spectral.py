"""The preconditioner of the spectral operator, from the same shifted solves as its product.

The local terms count as c(x) M + d K. For a constant c, the inverse of the whole is a function of
λ, which Σ w (K + p M)⁻¹ follows. Where c varies, each dof takes the weights for its own value, as
Σ √w (K + p M)⁻¹ √w. That is symmetric and definite too.
"""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd.kernels.rational import fit_weights
from dolfinx_gofd.laplacian.shifted import ShiftedSolver
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.preconditioners.multilevel import OperatorSum

# The weights are fitted for values of c that change the lowest mode by this factor.
_RATIO = 1.5


class Solve(NamedTuple):
    """(K + pole · M)⁻¹, as a factor times a solver."""

    pole: float
    solver: ShiftedSolver
    factor: float = 1.0


class RationalInverse:
    """Every method is collective. It owns no PETSc objects.

    Args:
        dofs: The space.
        fixed: The dofs that are no unknowns.
        diagonals: Those of K and of M.
        masses: The integral of each basis function.
        solves: The shifted solves.
        points: Eigenvalues across the spectrum, ascending.
    """

    def __init__(
        self,
        dofs: Dofs,
        fixed: np.ndarray,
        diagonals: tuple[np.ndarray, np.ndarray],
        masses: np.ndarray,
        solves: Sequence[Solve],
        points: np.ndarray,
    ) -> None:
        self._dofs, self._free, self._diagonals = dofs, ~fixed, diagonals
        self._masses, self._solves, self._points = masses, solves, points

    def update(self, operators: OperatorSum, local: PETSc.Mat | None) -> None:
        """Fit the weights for new terms."""
        reaction, diffusion = self._measure(local)
        values = sum(
            (c * x.evaluate_symbol(self._points) for c, x in operators), diffusion * self._points
        )
        values = np.maximum.accumulate(values)  # No sum of these solves could rise.
        # The constants may have no energy at all, and an explicit term none anywhere.
        values = values + 1e-3 * (values[1] or self._dofs.largest(reaction) or 1)
        logs = np.log(values[0] + reaction)
        (least,), (greatest,) = self._dofs.cells.bounds(logs[:, None])
        knots = np.linspace(least, greatest, int((greatest - least) / np.log(_RATIO) + 1.99))
        poles = np.array([solve.pole for solve in self._solves])
        # Relative to the lowest mode's, the weights vary little from one knot to the next.
        table = [
            fit_weights(poles, self._points, x / (x + values - values[0])) for x in np.exp(knots)
        ]
        self._terms = [
            (x.solver, self._free * np.sqrt(x.factor * np.interp(logs, knots, row) / np.exp(logs)))
            for x, row in zip(self._solves, np.transpose(table), strict=True)
            if row.any()
        ]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the preconditioner times ``x``."""
        y.array[:] = sum(
            root * solver.solve_roughly(root * x.array_r) for solver, root in self._terms
        )

    def destroy(self) -> None:
        """Forget the weights."""
        self._terms = []

    def _measure(self, local: PETSc.Mat | None) -> tuple[np.ndarray, float]:
        """The nodal c, from the action on constants, and d, from the rest of the diagonal."""
        dofs, (stiffness, mass) = self._dofs, self._diagonals
        if local is None:
            return np.zeros(dofs.owned), 0.0

        def around(values: np.ndarray) -> np.ndarray:
            """Sums over the cells at each dof, since a single basis function may have no mass."""
            shares = dofs.with_ghosts(values) / dofs.sum_at(dofs.of_cells, 1.0)
            return dofs.sum_at(dofs.of_cells, shares[dofs.of_cells].sum(axis=1)[:, None])[
                : dofs.owned
            ]

        sums = linalg.multiply(local, np.ones(dofs.owned))
        reaction = abs(linalg.apply_to_complex(around, sums)) / abs(around(self._masses))
        excess = (abs(linalg.diagonal_of(local)) - reaction * mass) / stiffness
        total, count = dofs.comm.allreduce(np.array([excess @ self._free, self._free.sum()]))
        return reaction, max(total / count, 0.0)
