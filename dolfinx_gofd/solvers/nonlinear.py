"""Nonlinear problems with a fractional term, by Newton's method."""

import weakref
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.operator import FractionalLaplacian, scheme_of
from dolfinx_gofd.schemes.exterior import ExteriorValue, create_exterior
from dolfinx_gofd.schemes.scheme import Load, Scheme
from dolfinx_gofd.schemes.zones import Lift
from dolfinx_gofd.solvers.convergence import (
    ConvergenceError,
    describe_failure,
    reason_name,
    run_to_the_end,
)
from dolfinx_gofd.solvers.system import LocalTerm, System
from dolfinx_gofd.support.assembly import assign
from dolfinx_gofd.support.expressions import is_empty, require_form
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.spaces import require_solution
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite, scalar_value

_Reason = PETSc.SNES.ConvergedReason


class NonlinearProblem(Owner):
    """coefficient · ((-Δ)^s u, v) + F(u; v) = 0, with u = ``exterior`` outside, by SNES.

    Construction and ``solve`` are collective. Each solve sees the current values of Constants,
    Functions and callables.

    Args:
        op: The fractional Laplacian, with the linear scheme.
        F: The local part of the residual, a UFL form in ``u`` and a test function.
        u: The initial guess, which receives the solution.
        J: The derivative of ``F``; by default UFL's.
        coefficient: A number or a Constant.
        exterior: As for ``LinearProblem``.
        exterior_reach: As for ``LinearProblem``.
        exterior_far_value: As for ``LinearProblem``.
        preconditioner: As for ``LinearProblem``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: FractionalLaplacian,
        F: ufl.Form,
        u: fem.Function,
        *,
        J: ufl.Form | None = None,
        coefficient: complex | fem.Constant = 1.0,
        exterior: ExteriorValue | None = None,
        exterior_reach: float | None = None,
        exterior_far_value: complex | fem.Constant | None = None,
        preconditioner: str = "icc",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        scheme = scheme_of(op)
        require_solution(scheme.V, u)
        require_form("F", F, 1, scheme.V)
        local_residual = scheme.create_residual(F)
        if J is None:
            J = ufl.algorithms.expand_derivatives(ufl.derivative(F, u))
        term = None if is_empty(J) else LocalTerm(scheme, "J", J)
        scalar_value(scheme.comm, "coefficient", coefficient)
        self._op, self._u, self._coefficient = op, u, coefficient
        self._exterior = create_exterior(scheme, exterior, exterior_reach, exterior_far_value)

        self._options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._snes = snes = self._own(PETSc.SNES().create(scheme.comm))
        snes.setOptionsPrefix(self._options.prefix)
        # A float32 mesh gives a residual that is no more accurate than that.
        tolerance = max(1e-8, 100 * scheme.cells.rounding)
        snes.setTolerances(rtol=tolerance, atol=0, stol=tolerance)
        self._system = self._own(System(scheme, preconditioner, self._options, snes.getKSP()))
        self._x, residual = map(self._own, self._system.A.createVecs())
        self._newton = _Newton(scheme, self._system, local_residual, term, u)
        # Held weakly, because PETSc loses what is dropped while it cleans a SNES up.
        newton = weakref.proxy(self._newton)
        snes.setFunction(lambda *arguments: newton.residual(*arguments), residual)
        snes.setJacobian(
            lambda *arguments: newton.jacobian(*arguments), self._system.A, self._system.P
        )
        self._system.krylov.configure(definite=True)
        with self._options.active():
            snes.setFromOptions()

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver."""
        require_alive(self)
        return self._snes

    def solve(self) -> fem.Function:
        """Solve, starting from ``u``, and return it with its ghosts updated.

        Raises:
            ConvergenceError: The solver did not converge; ``u`` is then unchanged.
        """
        require_alive(self)
        scheme, snes, krylov = scheme_of(self._op), self._snes, self._system.krylov
        saved = self._u.x.array.copy()
        start = saved[: scheme.dofs.owned]
        require_finite(scheme.comm, "The initial guess u", start)
        self._newton.coefficient = scalar_value(scheme.comm, "coefficient", self._coefficient)
        self._newton.lift = self._exterior.lift()
        self._x.array[:] = self._system.constraints.fill(start)
        try:
            self._iterate()
            if (
                snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE
                and krylov.gives_up_on_cg()
            ):
                self._iterate()
            if snes.getConvergedReason() <= 0:
                raise ConvergenceError(self._describe_failure())
        except BaseException:
            self._u.x.array[:] = saved
            raise
        krylov.hint(krylov.ksp.getIterationNumber())
        self._newton.set_function(self._x)
        return self._u

    def _iterate(self) -> None:
        with timer("Newton solve"), self._options.active():
            run_to_the_end(lambda: self._snes.solve(None, self._x))

    def _describe_failure(self) -> str:
        reason = self._snes.getConvergedReason()
        if reason == _Reason.DIVERGED_LINEAR_SOLVE:
            return describe_failure(self._system.krylov.ksp)
        return (
            f"Newton's method did not converge: {reason_name(_Reason, reason)} after "
            f"{self._snes.getIterationNumber()} iterations. Start from a better guess, take a "
            "smaller time step, or raise snes_max_it in petsc_options."
        )


class _Newton:
    """The callbacks of SNES, whose unknowns are zero on the boundary."""

    def __init__(
        self,
        scheme: Scheme,
        system: System,
        F: Load,
        J: LocalTerm | None,
        u: fem.Function,
    ) -> None:
        self._scheme, self._system, self._J, self._u = scheme, system, J, u
        self._F = F
        self.coefficient: complex = 1.0
        self.lift = Lift(np.empty(0), np.empty(0))

    def set_function(self, x: PETSc.Vec) -> None:
        assign(self._u, self._system.constraints.fill(x.array_r, self.lift.values))

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, r: PETSc.Vec) -> None:
        self.set_function(x)
        constraints = self._system.constraints
        fractional = self._scheme.product(constraints.fill(x.array_r)) + self.lift.action
        r.array[:] = constraints.fill(self._F() + self.coefficient * fractional, x.array_r)

    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.set_function(x)
        self._system.refresh(self.coefficient, self._J)
