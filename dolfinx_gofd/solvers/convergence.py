"""How a solver's progress and its failure reach the user."""

import time

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_gofd.support.parallel import log

_PROGRESS_SECONDS = 5.0


class ConvergenceError(RuntimeError):
    """An iterative solver stopped without reaching its tolerance."""


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc or SLEPc converged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class Progress:
    """A KSP monitor that logs the residual now and then during long solves."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._first, self._time = comm, 1.0, 0.0

    def __call__(self, _: PETSc.KSP, iteration: int, residual: float) -> None:
        """Take note of one iteration."""
        if iteration == 0:
            self._first, self._time = residual or 1.0, time.monotonic()
        elif time.monotonic() - self._time > _PROGRESS_SECONDS:
            self._time = time.monotonic()
            log(self._comm, f"Iteration {iteration}: residual down to {residual / self._first:.1e}")


def describe_failure(ksp: PETSc.KSP) -> str:
    """Why the last linear solve failed, and what to try."""
    if ksp.getType() == "preonly":
        return (
            "ksp_type preonly does not converge: the matrix is never formed, so a direct "
            "solver sees only its sparse surrogate. Leave ksp_type unset."
        )
    reason = reason_name(ksp.ConvergedReason, ksp.getConvergedReason())
    return (
        f"The linear solver ({ksp.getType()}) did not converge: "
        f"{reason} after {ksp.getIterationNumber()} "
        f"iterations, at residual {ksp.getResidualNorm():.3g}. Try another preconditioner, or "
        "raise ksp_max_it or ksp_rtol in petsc_options."
    )
