"""A test of convergence that badly scaled rows cannot fool.

One norm over all rows sees only the heaviest, such as those of a penalty or of one component. So
rows are put into classes of like weight, and each class must be solved in its own right.
"""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.equations.jacobian import Constrained
from dolfinx_gofd.support.linalg import diagonal_of

# The weights within a class differ by at most this factor.
_SPREAD = 1e3
# A class may miss the solver's own tolerance by this factor.
_LENIENCE = 100
# Its right-hand side counts as at least this share of the terms in its rows.
_LEAST_LOAD = 1e-3
# A residual below this share of those terms is rounding, which limits at the boundary amplify.
_ROUNDING = 2e-12


class Scales:
    """The classes of rows of one matrix. Every method is collective.

    Attributes:
        weights: The size of each row's diagonal entry.
        are_alike: Whether there is only one class.
    """

    def __init__(self, matrix: Constrained) -> None:
        self._matrix, jacobian, free = matrix, matrix.jacobian, matrix.constraints.free
        components = self._components = jacobian.components
        fractional = abs(replace(jacobian, local=None).diagonal(rough=True))
        weights = fractional + (0 if jacobian.local is None else abs(diagonal_of(jacobian.local)))
        self.weights = np.where(weights > 0, weights, 1)
        # Against the fractional term, a row's weight does not depend on the size of its cells.
        ratios = self.weights / np.where(fractional > 0, fractional, 1)
        classes, count = np.zeros(len(free), int), 0
        for component in range(len(components.spaces)):
            rows = components.all_rows(component)
            rows = rows[free[rows]]
            least = components.comm.allreduce(ratios[rows].min(initial=np.inf), MPI.MIN)
            steps = (np.log(ratios[rows] / least) / math.log(_SPREAD)).astype(int)
            classes[rows] = count + steps
            count += int(components.largest(steps)) + 1
        self._classes, self._count, self.are_alike = classes, count, count == 1

    def find_unsolved(
        self, x: np.ndarray, r: np.ndarray, b: np.ndarray, rtol: float, atol: float
    ) -> np.ndarray | None:
        """The rows of the classes in which the residual ``r`` is too large, or None."""
        tolerance, residuals = _LENIENCE * rtol, self._norms(r / self.weights)
        failed = ~(residuals <= tolerance * self._norms(b / self.weights)) & ~(
            self._norms(r) <= atol
        )
        if failed.any():
            # With random signs the terms of a row do not cancel, so the product shows their size.
            signs = np.random.default_rng(self._components.comm.rank).choice([-1, 1], len(x))
            terms = self._norms(self._matrix.jacobian.apply(signs * x) / self.weights)
            failed &= ~(residuals <= max(_LEAST_LOAD * tolerance, _ROUNDING) * terms)
        return failed[self._classes] & self._matrix.constraints.free if failed.any() else None

    def _norms(self, values: np.ndarray) -> np.ndarray:
        squares = abs(self._matrix.constraints.fill(values)) ** 2
        return np.sqrt(
            self._components.comm.allreduce(np.bincount(self._classes, squares, self._count))
        )
