"""The choice between CG and GMRES, and how their progress and failure reach the user."""

import logging
import operator
import time
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.support.linalg import on_vectors
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.parallel import log, warn
from dolfinx_gofd.support.recovery import ConvergenceError, explained, reason_name, renew

_MANY_ITERATIONS = 100
_PROGRESS_SECONDS = 5.0
_Reason = PETSc.KSP.ConvergedReason


class Krylov:
    """Sets a KSP up, beneath the user's options. Every method is collective."""

    def __init__(
        self, ksp: PETSc.KSP, options: ScopedOptions, preconditioning: Preconditioning
    ) -> None:
        self.ksp, self.options, self._preconditioning = ksp, options, preconditioning
        self._comm = ksp.comm.tompi4py()
        self._hint_is_due = preconditioning.is_incomplete
        self._definite: bool | None = None
        self._cg_has_failed, self._method = False, None
        self._types: tuple[object, object] = ksp.getType(), ksp.getPC().getType()
        # No absolute tolerance: the size of b depends on the unit of length.
        # No limit on growth either: in heavy rows the residual may rise by far on the way.
        ksp.setTolerances(rtol=1e-8, atol=0, divtol=1e100)
        ksp.setMonitor(partial(_report_progress, self._comm, [1.0, time.monotonic()]))
        options.defaults["ksp_gmres_restart"] = 300
        options.defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        # Otherwise ksp_diagonal_scale would leave the matrices scaled.
        options.defaults["ksp_diagonal_scale_fix"] = True

    def configure(self, definite: bool) -> None:
        """Choose the method for a system that is, or may not be, symmetric positive definite."""
        ksp, pc, definite = self.ksp, self.ksp.getPC(), definite and not self._cg_has_failed
        if definite != self._definite:
            # Types that the user has set on the solver itself stay.
            own_ksp, own_pc = map(operator.eq, self._types, (ksp.getType(), pc.getType()))
            if own_pc:
                self.options.defaults |= self._preconditioning.install(pc, definite)
            if own_ksp:
                ksp.setType("cg" if definite else "gmres")
            if own_pc:
                with self.options.active(), explained():
                    (ksp if own_ksp else pc).setFromOptions()
            self._types = own_ksp and ksp.getType(), own_pc and pc.getType()
            self._definite = definite
            doubt = "The system may not be symmetric and definite"
            if not definite and ksp.getType() == "cg":
                warn(f"{doubt}, but CG was chosen. Leave ksp_type unset, or use gmres.")
            elif not definite:
                log(self._comm, f"{doubt}: using {ksp.getType()}")
        if self.options.chosen("ksp_norm_type") is None:
            self._choose_norm()

    def _choose_norm(self) -> None:
        """Let CG and GMRES test the true residual. Other methods lack that, or get it wrong."""
        ksp, norms = self.ksp, self.ksp.NormType
        if self._method != (method := ksp.getType()):
            self._method = method
            ksp.setNormType(norms.UNPRECONDITIONED if method in ("cg", "gmres") else norms.DEFAULT)
        try:
            ksp.getNormType()
        except PETSc.Error:  # The user wants the preconditioner on the other side.
            ksp.setNormType(norms.DEFAULT)

    def gives_up_on_cg(self) -> bool:
        """Change to GMRES for good, if the last solve found that CG does not apply."""
        signs = (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
        if not self._definite or self.ksp.getConvergedReason() not in signs:
            return False
        self._cg_has_failed = True
        self.configure(definite=False)
        return self.ksp.getType() != "cg"

    def solve(self, b: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve, or raise ConvergenceError."""
        with self.options.active(), explained(partial(renew, self.ksp)):
            result = on_vectors(self._comm, self.ksp.solve, b, 0 * b if guess is None else guess)
        if self.gives_up_on_cg():
            return self.solve(b)
        if self.ksp.getConvergedReason() <= 0:
            raise self.failure()
        self.hint()
        return result

    def hint(self) -> None:
        """Point out the multilevel preconditioner, once, if ICC is slow."""
        if self._hint_is_due and self._definite and self.ksp.its > _MANY_ITERATIONS:
            self._hint_is_due = False
            message = (
                f'ICC took {self.ksp.its} iterations; preconditioner="multilevel" needs fewer.'
            )
            log(self._comm, message, logging.WARNING)

    def failure(self) -> ConvergenceError:
        """Why the last solve fell short, and what to try."""
        ksp = self.ksp
        if ksp.getType() == "preonly":
            return ConvergenceError(
                "ksp_type preonly does not converge: the matrix is never formed, so a direct "
                "solver sees only its sparse surrogate. Leave ksp_type unset."
            )
        reason = reason_name(_Reason, ksp.getConvergedReason())
        return ConvergenceError(
            f"The linear solver ({ksp.getType()}) did not converge: it stopped with {reason} after "
            f"{ksp.its} iterations, at residual {ksp.getResidualNorm():.3g}. Try another "
            "preconditioner, or raise ksp_max_it or ksp_rtol in petsc_options."
        )


def _report_progress(comm: MPI.Comm, last: list, _: PETSc.KSP, step: int, residual: float) -> None:
    """A monitor that logs the residual now and then during long solves."""
    if step == 0:
        last[:] = residual or 1.0, time.monotonic()
    elif time.monotonic() - last[1] > _PROGRESS_SECONDS:
        last[1] = time.monotonic()
        log(comm, f"Iteration {step}: residual down to {residual / last[0]:.1e}")
