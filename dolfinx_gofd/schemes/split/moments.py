"""From functions to their integrals against the test functions, and back."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.continuation import Continuation
from dolfinx_gofd.schemes.split.profile import Profile
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.linalg import by_parts
from dolfinx_gofd.support.ownership import Owner, Scratch
from dolfinx_gofd.support.parallel import errors_shared
from dolfinx_gofd.support.recovery import explained, renew
from dolfinx_gofd.support.shell import create_shell
from dolfinx_gofd.support.values import evaluate

# A cell may hide a peak of the source if it holds this share of its mass, unevenly. Such cells and
# their neighbours are integrated again, with a rule of this degree, by dimension.
_HEAVY = 0.01
_FINE_DEGREE = {1: 400, 2: 80, 3: 30}


def integrate_source(dofs: Dofs, profile: Profile, f: Callable) -> np.ndarray:
    """(f, ω v) for a user's function. Collective."""
    moments, masses, peaks = _integrate(dofs, profile, f, 2 * dofs.degree + 2)
    heavy = (masses > _HEAVY * dofs.comm.allreduce(masses.sum())) & (peaks > 3 * masses)
    if dofs.anywhere(heavy):
        again = dofs.sum_at(dofs.of_cells[heavy], 1.0)[dofs.of_cells].any(axis=1)
        degrees = np.where(again, _FINE_DEGREE[dofs.cells.dim], -1)
        moments[again] = _integrate(dofs, profile, f, degrees)[0][again]
    return by_parts(partial(dofs.sum_at, dofs.of_cells), moments)[: dofs.owned]


def _integrate(
    dofs: Dofs, profile: Profile, f: Callable, degrees: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's moments, its integral of |f|, and its volume times the greatest |f|."""
    moments = np.zeros(dofs.of_cells.shape, PETSc.ScalarType)
    masses, peaks = np.zeros((2, len(moments)))
    with errors_shared(dofs.comm):
        for batch in profile.batches(degrees, profile.power):
            values = evaluate("f", f, batch.in_space()).reshape(batch.measure.shape)
            peaks[batch.members] = abs(values).max(axis=1)
            values *= batch.measure
            masses[batch.members] += np.einsum("cq->c", abs(values))
            values *= profile.weight(batch)
            moments[batch.members] += values @ batch.points.table(dofs.element)[0].T
    return moments, masses, peaks * dofs.cells.volumes


class Projection(Owner):
    """Finds the finite element function with given moments. Every method is collective.

    Args:
        dofs: Its dofs.
        M: The matrix from its values to its moments, which this object takes over.
        fixed: The boundary dofs that have no moment. Their values are continued from inside.
    """

    def __init__(self, dofs: Dofs, M: PETSc.Mat, fixed: np.ndarray) -> None:
        super().__init__()
        constraints, outer = Constraints(fixed), dofs.on_boundary[: dofs.owned]
        continuation = Continuation(dofs) if dofs.anywhere(fixed) else None

        def complete(values: np.ndarray) -> np.ndarray:
            if continuation is not None:
                values[fixed] = continuation.apply(values)[fixed[outer]]
            return values

        action = partial(constraints.apply, lambda x: linalg.multiply(M, complete(x)))
        self._complete, self._constraints = complete, constraints
        self._A = self._own(create_shell(dofs.comm, dofs.owned, action, transpose=action))
        self._ksp = self._own(PETSc.KSP().create(dofs.comm))
        P = self._own(constraints.restrict(self._own(M).copy(), identity=True))
        self._ksp.setOperators(self._A, P)
        self._ksp.getPC().setType("sor")
        self._ksp.setTolerances(rtol=1e-11, atol=0)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """The function's owned values."""
        with Scratch() as scratch:
            x, b = map(scratch, self._A.createVecs())
            b.array[:] = self._constraints.fill(moments)
            with explained(partial(renew, self._ksp)):
                self._ksp.solve(b, x)
            if self._ksp.getConvergedReason() <= 0:
                raise ValueError("The mesh is too coarse or distorted for apply. Refine it.")
            return self._complete(x.array_r.copy())
