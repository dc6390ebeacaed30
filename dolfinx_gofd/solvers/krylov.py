"""The choice and the supervision of the Krylov method."""

import logging
import operator
from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.solvers.convergence import ConvergenceError, Progress, describe_failure
from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.support.linalg import create_vector
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import destroy_all
from dolfinx_gofd.support.parallel import log, warn
from dolfinx_gofd.support.recovery import explained, renew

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
        self._cg_has_failed = False
        self._types: tuple[object, object] = ksp.getType(), ksp.getPC().getType()
        # No absolute tolerance: the size of b depends on the unit of length.
        # No limit on growth either: in heavy rows the residual may rise by far on the way.
        ksp.setTolerances(rtol=1e-8, atol=0, divtol=1e100)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setMonitor(Progress(self._comm))
        options.defaults["ksp_gmres_restart"] = 300
        options.defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"

    def configure(self, definite: bool) -> None:
        """Choose the method for a system that is, or may not be, symmetric positive definite."""
        definite = definite and not self._cg_has_failed
        if definite == self._definite:
            return
        self._definite, ksp, pc = definite, self.ksp, self.ksp.getPC()
        # Types that the user has set on the solver itself stay.
        own_ksp, own_pc = map(operator.eq, self._types, (ksp.getType(), pc.getType()))
        if own_pc:
            self.options.defaults |= self._preconditioning.install(pc, definite)
        if own_ksp:
            ksp.setType("cg" if definite else "gmres")
        with self.options.active(), explained():
            if own_ksp and own_pc:
                ksp.setFromOptions()
            elif own_pc:
                pc.setFromOptions()
        self._types = own_ksp and ksp.getType(), own_pc and pc.getType()
        if not definite and ksp.getType() == "cg":
            warn(
                "CG was chosen, but the system may not be symmetric positive definite. "
                "Leave ksp_type unset, or use gmres."
            )
        elif not definite:
            log(self._comm, f"The system may not be symmetric and definite: using {ksp.getType()}")

    def choose_norm(self) -> None:
        """Give up the true residual's norm, if the method that is now chosen lacks it."""
        try:
            self.ksp.getNormType()
        except PETSc.Error:
            if self.options.chosen("ksp_norm_type") is None:
                self.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)

    @property
    def tests_true_residual(self) -> bool:
        """Whether the last solve's own test can be trusted for rows of like weight."""
        ksp = self.ksp
        return (
            ksp.getType() in ("cg", "gmres") and ksp.getNormType() == ksp.NormType.UNPRECONDITIONED
        )

    def gives_up_on_cg(self) -> bool:
        """Change to GMRES for good, if the last solve found that CG does not apply."""
        signs = (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
        if not self._definite or self.ksp.getConvergedReason() not in signs:
            return False
        self._cg_has_failed = True
        self.configure(definite=False)
        return self.ksp.getType() != "cg"

    def solve(self, b: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Solve, or raise ConvergenceError."""
        ksp = self.ksp
        self.choose_norm()
        # New vectors each time, since a solve that is cut short leaves its own locked.
        x, load = (
            create_vector(self._comm, values) for values in (0 * b if guess is None else guess, b)
        )
        with self.options.active(), explained(partial(renew, ksp)):
            ksp.solve(load, x)
        result = x.array_r.copy()
        destroy_all(x, load)
        if self.gives_up_on_cg():
            return self.solve(b, None)
        if ksp.getConvergedReason() <= 0:
            raise ConvergenceError(describe_failure(ksp))
        self.hint(ksp.getIterationNumber())
        return result

    def hint(self, iterations: int) -> None:
        """Point out the multilevel preconditioner, once, if ICC is slow."""
        if self._hint_is_due and self._definite and iterations > _MANY_ITERATIONS:
            self._hint_is_due = False
            message = f'ICC took {iterations} iterations; preconditioner="multilevel" needs fewer.'
            log(self._comm, message, logging.WARNING)
