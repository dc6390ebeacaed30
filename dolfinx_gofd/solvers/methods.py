"""The two ways to solve an equation: one linear solve, or Newton's method."""

import weakref
from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.solvers.convergence import (
    ConvergenceError,
    describe_failure,
    reason_name,
    run_to_the_end,
)
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support.assembly import assign
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite

_Reason = PETSc.SNES.ConvergedReason


class Method(Owner, ABC):
    """Solves an equation, and writes the solution to a Function. Every method is collective.

    Attributes:
        solver: The PETSc solver that users see.
        solution: The unknowns of the last solution, or None.
    """

    system: System
    solver: PETSc.KSP | PETSc.SNES

    def __init__(self, equation: Equation, u: fem.Function, options: ScopedOptions) -> None:
        super().__init__()
        self.equation, self.u, self.options = self._own(equation), u, options
        self.solution: np.ndarray | None = None

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """The solution in UFL."""
        unknown = self.equation.unknown
        return self.u if unknown.expression is unknown.function else unknown.expression

    def solve(self) -> fem.Function:
        """Solve, and return ``u`` with its ghosts updated. On failure it is unchanged."""
        require_alive(self)
        equation, unknown = self.equation, self.equation.unknown
        start = self.u.x.array[: equation.components.owned].copy()
        with equation.restored_on_failure():
            with timer("right-hand side"):
                equation.prepare()
            x = equation.constraints.fill(self._find(start), equation.given)
        equation.set(x)
        assign(self.u, unknown.function.x.array[: len(x)])
        unknown.remember(x, equation.rest, self.u)
        self.solution = x
        return self.u

    @abstractmethod
    def _find(self, start: np.ndarray) -> np.ndarray:
        """The free unknowns, given the nodal values that ``u`` had."""

    def _guess(self, start: np.ndarray) -> np.ndarray:
        equation = self.equation
        require_finite(equation.comm, "The initial guess u", start)
        return equation.constraints.fill(equation.unknown.read(start, equation.rest))


class OneStep(Method):
    """A linear equation takes one Krylov solve.

    Attributes:
        b: The right-hand side of the last solve.
    """

    def __init__(
        self, equation: Equation, u: fem.Function, options: ScopedOptions, preconditioner: str
    ) -> None:
        super().__init__(equation, u, options)
        self.system = self._own(System(equation, preconditioner, options))
        self.solver = self.system.krylov.ksp
        self._x, self.b = map(self._own, self.system.A.createVecs())
        equation.unknown.readings.update()
        self.system.update(equation.jacobian())

    def _find(self, start: np.ndarray) -> np.ndarray:
        equation = self.equation
        self.system.update(equation.jacobian())
        with timer("right-hand side"):
            equation.set(equation.given)
            # The given values stay out of the solve, where they would distort its norms.
            self.b.array[:] = equation.constraints.fill(-equation.residual())
        require_finite(equation.comm, "The right-hand side", self.b.array_r)
        if self.solver.getInitialGuessNonzero():
            self._x.array[:] = self._guess(start)
        with timer("Krylov solve"):
            self.system.krylov.solve(self.b, self._x)
        self.b.array[:] += equation.given
        return self._x.array_r


class Newton(Method):
    """A nonlinear equation takes SNES, whose unknowns are zero at the constrained dofs."""

    def __init__(
        self, equation: Equation, u: fem.Function, options: ScopedOptions, preconditioner: str
    ) -> None:
        super().__init__(equation, u, options)
        self.solver = snes = self._own(PETSc.SNES().create(equation.comm))
        snes.setOptionsPrefix(options.prefix)
        # A float32 mesh gives a residual that is no more accurate than that.
        tolerance = max(1e-8, 100 * np.finfo(u.dtype).eps)
        snes.setTolerances(rtol=tolerance, atol=0, stol=tolerance)
        self.system = self._own(System(equation, preconditioner, options, snes.getKSP()))
        self._x, residual = map(self._own, self.system.A.createVecs())
        # Held weakly, because PETSc loses what is dropped while it cleans a SNES up.
        this = weakref.proxy(self)
        snes.setFunction(lambda _, x, r: this._residual(x, r), residual)
        snes.setJacobian(lambda _, x, *matrices: this._jacobian(x), self.system.A, self.system.P)
        self.system.krylov.configure(definite=True)
        with options.active():
            snes.setFromOptions()

    def _find(self, start: np.ndarray) -> np.ndarray:
        snes, krylov = self.solver, self.system.krylov
        self._x.array[:] = self._guess(start)
        self._iterate()
        if snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE and krylov.gives_up_on_cg():
            self._iterate()
        if snes.getConvergedReason() <= 0:
            raise ConvergenceError(self._describe_failure())
        krylov.hint(krylov.ksp.getIterationNumber())
        return self._x.array_r

    def _iterate(self) -> None:
        with timer("Newton solve"), self.options.active():
            run_to_the_end(lambda: self.solver.solve(None, self._x))

    def _residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        equation, fill = self.equation, self.equation.constraints.fill
        equation.set(fill(x.array_r, equation.given))
        r.array[:] = fill(equation.residual(), x.array_r)

    def _jacobian(self, x: PETSc.Vec) -> None:
        equation = self.equation
        equation.set(equation.constraints.fill(x.array_r, equation.given))
        self.system.update(equation.jacobian())

    def _describe_failure(self) -> str:
        reason = self.solver.getConvergedReason()
        if reason == _Reason.DIVERGED_LINEAR_SOLVE:
            return describe_failure(self.system.krylov.ksp)
        return (
            f"Newton's method did not converge: {reason_name(_Reason, reason)} after "
            f"{self.solver.getIterationNumber()} iterations. Start from a better guess, take a "
            "smaller time step, or raise snes_max_it in petsc_options."
        )


class FrontEnd(Owner):
    """What the problems that users see have in common."""

    _method: Method

    @property
    def u(self) -> fem.Function:
        """The solution's nodal values."""
        return self._method.u

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """The solution in UFL: ``u``, or under the corrected scheme the more accurate product."""
        return self._method.expression

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The KSP of a linear problem, or the SNES of a nonlinear one."""
        require_alive(self)
        return self._method.solver

    def solve(self) -> fem.Function:
        """Solve, and return ``u`` with its ghosts updated. Newton's method starts from ``u``.

        Raises:
            ConvergenceError: The solver did not converge; ``u`` is then unchanged.
            ValueError: The data are not finite, or have the wrong shape.
        """
        return self._method.solve()
