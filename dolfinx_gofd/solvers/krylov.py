"""The choice and the supervision of the Krylov method."""

import logging
import time
import warnings
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_gofd.options import ScopedOptions
from dolfinx_gofd.parallel import log
from dolfinx_gofd.shell import Action, make_shell_preconditioner

_PROGRESS_SECONDS = 5.0
_MANY_ITERATIONS = 100
_NOT_CONVERGED = 91  # PETSC_ERR_NOT_CONVERGED
_Reason = PETSc.KSP.ConvergedReason


class ConvergenceError(RuntimeError):
    """An iterative solver stopped without reaching its tolerance."""


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc or SLEPc converged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def run_to_the_end(solve: Callable[[], None]) -> None:
    """Call a solver, and leave it to the caller to report that it did not converge."""
    try:
        solve()
    except PETSc.Error as error:
        if isinstance(error.__cause__, ValueError):  # from one of our callbacks
            raise error.__cause__ from None
        if error.ierr != _NOT_CONVERGED:
            raise


class Krylov:
    """Sets a KSP up for CG or GMRES, beneath the user's options. Every method is collective.

    Args:
        ksp: The solver, which has its prefix already.
        options: Its options.
        preconditioner: The name that the user chose.
        action: The preconditioner's action, if it is not one of PETSc's.
    """

    def __init__(
        self, ksp: PETSc.KSP, options: ScopedOptions, preconditioner: str, action: Action | None
    ) -> None:
        self.ksp, self._options, self._action = ksp, options, action
        self._comm = ksp.comm.tompi4py()
        self._factorises = preconditioner.startswith("icc")
        self._hint_is_due = self._factorises
        self._definite: bool | None = None
        self._types: tuple[str, str] | None = None
        # No absolute tolerance: the size of b depends on the unit of length.
        ksp.setTolerances(rtol=1e-8, atol=0)
        ksp.setMonitor(_Progress(self._comm))

    def configure(self, definite: bool) -> None:
        """Choose the method for a system that is, or may not be, symmetric positive definite."""
        if definite == self._definite:
            return
        self._definite, ksp, pc = definite, self.ksp, self.ksp.getPC()
        # Types that the user has set on the solver itself stay.
        if self._types in (None, (ksp.getType(), pc.getType())):
            factor = "icc" if definite else "ilu"
            pc.setType("none")
            if self._action is not None:
                make_shell_preconditioner(pc, self._action)
            elif self._factorises:
                pc.setType(factor if self._comm.size == 1 else "bjacobi")
            ksp.setType("cg" if definite else "gmres")
            self._options.defaults |= {"pc_factor_levels": 1, "ksp_gmres_restart": 300}
            self._options.defaults |= {"sub_pc_type": factor, "sub_pc_factor_levels": 1}
            self._options.defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
            method = self._options.chosen("ksp_type") or ksp.getType()
            if method in ("cg", "gmres") and not self._options.chosen("ksp_pc_side"):
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
                ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
            with self._options.active():
                ksp.setFromOptions()
            self._types = ksp.getType(), pc.getType()
        if not definite and ksp.getType() == "cg":
            warnings.warn(
                "CG was chosen, but the system may not be symmetric positive definite. "
                "Leave ksp_type unset, or use gmres.",
                stacklevel=5,
            )
        elif not definite:
            log(self._comm, f"The system may not be symmetric and definite: using {ksp.getType()}")

    def gives_up_on_cg(self) -> bool:
        """Change to GMRES if the last solve found that CG, chosen by default, does not apply."""
        signs = (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
        if not self._definite or self.ksp.getConvergedReason() not in signs:
            return False
        self.configure(definite=False)
        return self.ksp.getType() != "cg"

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve, or raise ConvergenceError."""
        ksp = self.ksp
        with self._options.active():
            run_to_the_end(lambda: ksp.solve(b, x))
        if self.gives_up_on_cg():
            x.set(0)
            return self.solve(b, x)
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason <= 0 or (reason == _Reason.CONVERGED_ITS and not self._is_solved(b, x)):
            raise ConvergenceError(self.describe_failure())
        self.hint(iterations)

    def hint(self, iterations: int) -> None:
        """Point out the multilevel preconditioner, once, if ICC is slow."""
        if self._hint_is_due and self._definite and iterations > _MANY_ITERATIONS:
            self._hint_is_due = False
            message = f'ICC took {iterations} iterations; preconditioner="multilevel" needs fewer.'
            log(self._comm, message, logging.WARNING)

    def describe_failure(self) -> str:
        """Why the last solve failed, and what to try."""
        ksp = self.ksp
        if ksp.getType() == "preonly":
            return (
                "ksp_type preonly does not converge: the matrix is never formed, so a direct "
                "solver sees only its sparse surrogate. Leave ksp_type unset."
            )
        return (
            f"The linear solver ({ksp.getType()}) did not converge: "
            f"{reason_name(_Reason, ksp.getConvergedReason())} after {ksp.getIterationNumber()} "
            f"iterations, at residual {ksp.getResidualNorm():.3g}. Try another preconditioner, or "
            "raise ksp_max_it or ksp_rtol in petsc_options."
        )

    def _is_solved(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Check the residual, for methods that stop after a fixed number of steps."""
        residual = b.duplicate()
        self.ksp.getOperators()[0].mult(x, residual)
        residual.axpy(-1, b)
        solved = residual.norm() <= max(self.ksp.rtol * b.norm(), self.ksp.atol)
        residual.destroy()
        return solved


class _Progress:
    """A KSP monitor that logs the residual now and then during long solves."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._first, self._time = comm, 1.0, 0.0

    def __call__(self, _: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._first, self._time = residual or 1.0, time.monotonic()
        elif time.monotonic() - self._time > _PROGRESS_SECONDS:
            self._time = time.monotonic()
            log(self._comm, f"Iteration {iteration}: residual down to {residual / self._first:.1e}")
