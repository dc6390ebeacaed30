"""The choice and the supervision of the Krylov method."""

import logging

from petsc4py import PETSc

from dolfinx_gofd.solvers.convergence import (
    ConvergenceError,
    Progress,
    describe_failure,
    run_to_the_end,
)
from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.parallel import log, warn

_MANY_ITERATIONS = 100
_Reason = PETSc.KSP.ConvergedReason


class Krylov:
    """Sets a KSP up for CG or GMRES, beneath the user's options. Every method is collective.

    Args:
        ksp: The solver, which has its prefix already.
        options: Its options.
        preconditioning: Its preconditioner.
    """

    def __init__(
        self, ksp: PETSc.KSP, options: ScopedOptions, preconditioning: Preconditioning
    ) -> None:
        self.ksp, self.options, self._preconditioning = ksp, options, preconditioning
        self._comm = ksp.comm.tompi4py()
        self._hint_is_due = preconditioning.is_incomplete
        self._definite: bool | None = None
        self._types: tuple[str, str] | None = None
        # No absolute tolerance: the size of b depends on the unit of length.
        ksp.setTolerances(rtol=1e-8, atol=0)
        ksp.setMonitor(Progress(self._comm))

    def configure(self, definite: bool) -> None:
        """Choose the method for a system that is, or may not be, symmetric positive definite."""
        if definite == self._definite:
            return
        self._definite, ksp, pc = definite, self.ksp, self.ksp.getPC()
        # Types that the user has set on the solver itself stay.
        if self._types in (None, (ksp.getType(), pc.getType())):
            self.options.defaults |= self._preconditioning.install(pc, definite)
            ksp.setType("cg" if definite else "gmres")
            self.options.defaults["ksp_gmres_restart"] = 300
            self.options.defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
            method = self.options.chosen("ksp_type") or ksp.getType()
            if method in ("cg", "gmres") and not self.options.chosen("ksp_pc_side"):
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
                ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
            with self.options.active():
                ksp.setFromOptions()
            self._types = ksp.getType(), pc.getType()
        if not definite and ksp.getType() == "cg":
            warn(
                "CG was chosen, but the system may not be symmetric positive definite. "
                "Leave ksp_type unset, or use gmres."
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
        with self.options.active():
            run_to_the_end(lambda: ksp.solve(b, x))
        if self.gives_up_on_cg():
            x.set(0)
            return self.solve(b, x)
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason <= 0 or (reason == _Reason.CONVERGED_ITS and not self._is_solved(b, x)):
            raise ConvergenceError(describe_failure(ksp))
        self.hint(iterations)

    def hint(self, iterations: int) -> None:
        """Point out the multilevel preconditioner, once, if ICC is slow."""
        if self._hint_is_due and self._definite and iterations > _MANY_ITERATIONS:
            self._hint_is_due = False
            message = f'ICC took {iterations} iterations; preconditioner="multilevel" needs fewer.'
            log(self._comm, message, logging.WARNING)

    def _is_solved(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Check the residual, for methods that stop after a fixed number of steps."""
        residual = b.duplicate()
        self.ksp.getOperators()[0].mult(x, residual)
        residual.axpy(-1, b)
        solved = residual.norm() <= max(self.ksp.rtol * b.norm(), self.ksp.atol)
        residual.destroy()
        return solved
