"""Newton's method by SNES, with or without bounds."""

import math
import weakref

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.solvers.bounds import Bounds
from dolfinx_gofd.solvers.convergence import ConvergenceError, describe_failure, reason_name
from dolfinx_gofd.solvers.methods import Method
from dolfinx_gofd.solvers.nullspace import NullSpace
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support.linalg import create_vector
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Scratch
from dolfinx_gofd.support.recovery import explained, renew
from dolfinx_gofd.support.timing import timer

_Reason = PETSc.SNES.ConvergedReason
_REDUCED = "vinewtonrsls"
# The residual's rounding, in units of the machine epsilon times the size of its terms.
_NOISE = 20
_MOST_POLISHES = 5


class Newton(Method):
    """SNES works on unknowns that are zero at the constrained dofs."""

    def __init__(
        self,
        equation: Equation,
        u: fem.Function,
        options: ScopedOptions,
        preconditioner: str,
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(equation, u, options)
        self.bounds, self._epsilon = bounds, float(np.finfo(u.dtype).eps)
        self.solver = snes = self._own(PETSc.SNES().create(equation.comm))
        snes.setOptionsPrefix(options.prefix)
        # A float32 mesh gives a residual that is no more accurate than that.
        tolerance = max(1e-8, 100 * self._epsilon)
        snes.setTolerances(rtol=tolerance, atol=0, stol=tolerance)
        if bounds:
            snes.setType(_REDUCED)
            # The active set may move by a single layer of dofs in each step.
            snes.setTolerances(max_it=500)
            options.defaults["snes_vi_zero_tolerance"] = 0
            if equation.is_linear:
                options.defaults["snes_linesearch_type"] = "basic"
        self.system = self._own(System(equation, preconditioner, options, snes.getKSP()))
        # Held weakly, because PETSc loses what is dropped while it cleans a SNES up.
        this = weakref.proxy(self)
        self.system.preconditioning.find_rows = lambda: this._find_inactive_rows()
        self._callbacks = (
            lambda _, x, r: this._residual(x, r),
            lambda _, x, *matrices: this._jacobian(x),
        )
        self._r = self._own(self.system.A.createVecLeft())
        snes.setFunction(self._callbacks[0], self._r)
        snes.setJacobian(self._callbacks[1], self.system.A)
        self.system.krylov.configure(definite=True)
        with options.active(), explained():
            snes.setFromOptions()
        self._limits: list[np.ndarray] = []
        self._nullspace: NullSpace | None = None

    def _find(self, start: np.ndarray) -> np.ndarray:
        snes, krylov = self.solver, self.system.krylov
        x, self._limits = self._guess(start), self._find_limits()
        if self._limits:
            x = x.real.clip(*self._limits)
        self._first_residual: np.ndarray | None = None
        x = self._iterate(x)
        if snes.getConvergedReason() == _Reason.DIVERGED_LINEAR_SOLVE and krylov.gives_up_on_cg():
            x = self._iterate(x)
        if snes.getConvergedReason() <= 0:
            raise ConvergenceError(self._describe_failure())
        krylov.hint(krylov.ksp.getIterationNumber())
        return self._polish(x)

    def _find_limits(self) -> list[np.ndarray]:
        """The bounds on the unknowns, from the user's argument or from the solver itself."""
        snes, is_bounded = self.solver, self.solver.getType().startswith("vi")
        if self.bounds:
            if not is_bounded:
                raise ValueError(f"snes_type {snes.getType()} ignores bounds. Leave it unset.")
            limits = self.bounds.on_unknowns(self.equation)
            self._set_limits(limits)
            return limits
        if not is_bounded:
            return []
        if any(self.equation.unknown.roles.trial_weights):
            raise ValueError(
                'Under scheme="corrected" the solver\'s unknowns are not nodal values, so bounds '
                "cannot be set on it. Use Problem with bounds=."
            )
        with explained():
            vectors = snes.getVariableBounds()
        if not all(vectors):
            raise ValueError(f"snes_type {snes.getType()} needs bounds. Use Problem with bounds=.")
        return [x.array_r.real.copy() for x in vectors]

    def _set_limits(self, limits: list[np.ndarray]) -> None:
        with Scratch() as scratch:
            finite = (x.clip(PETSc.NINFINITY, PETSc.INFINITY) for x in limits)
            vectors = (scratch(create_vector(self.solver.comm, x)) for x in finite)
            self.solver.setVariableBounds(*vectors)

    def _iterate(self, start: np.ndarray) -> np.ndarray:
        snes, system, equation = self.solver, self.system, self.equation
        self._set(start)
        jacobian = equation.jacobian()
        if jacobian.couplings and system.krylov.ksp.getType() == "preonly":
            raise ConvergenceError(describe_failure(system.krylov.ksp))
        snes.setJacobian(self._callbacks[1], system.A, system.update(jacobian))
        system.krylov.choose_norm()
        # Where a nonlinear term's derivative vanishes, the next step may be regular again.
        self._nullspace = system.nullspace if equation.is_linear and not self._limits else None
        if self._nullspace:
            self._nullspace.require_solvable(-equation.residual())
        # A first guess may be exact to rounding, and then no step can reduce the residual.
        terms = math.sqrt(equation.comm.allreduce(np.sum(abs(system.scales.weights * start) ** 2)))
        own = snes.atol
        snes.atol = max(own, _NOISE * self._epsilon * terms, 1e-150)
        x = create_vector(equation.comm, start)
        try:
            with timer("Newton solve"), self.options.active(), explained(self._recover):
                snes.solve(None, x)
        finally:
            snes.atol = own
        result = x.array_r.copy()
        x.destroy()
        return self._nullspace.centre(result) if self._nullspace else result

    def _polish(self, x: np.ndarray) -> np.ndarray:
        """Take full steps until the lighter rows are solved too, which SNES's norm does not see."""
        snes, system, equation = self.solver, self.system, self.equation
        r = self._r.array_r.copy()
        self.active = self._find_active(x, r)
        if system.scales.are_alike and snes.getConvergedReason() != _Reason.CONVERGED_ITS:
            return x
        for _ in range(_MOST_POLISHES):
            whole, tolerance = self._set(x), max(snes.rtol, snes.stol)
            first = r if self._first_residual is None else self._first_residual
            if (
                system.scales.find_unsolved(
                    whole, np.where(self.active, 0, r), first, tolerance, snes.atol
                )
                is None
            ):
                return x
            if snes.getConvergedReason() == _Reason.CONVERGED_ITS:
                break
            system.attach(equation.jacobian(), self.active)
            x = x - system.solve(system.matrix.constraints.fill(r))
            self._set(x := x.real.clip(*self._limits) if self._limits else x)
            r = equation.constraints.fill(equation.residual())
            self.active = self._find_active(x, r)
        raise ConvergenceError(
            f"The nonlinear solver ({snes.getType()}) stopped, but did not converge in all rows. "
            "Check snes_type, hold values by bcs instead of a penalty, or rescale the equations."
        )

    def _set(self, x: np.ndarray) -> np.ndarray:
        whole = self.equation.constraints.fill(x, self.equation.given)
        self.equation.set(whole)
        return whole

    def _residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        self._set(x.array_r)
        values = self.equation.constraints.fill(self.equation.residual(), x.array_r)
        values = self._nullspace.balance(values) if self._nullspace else values
        if self._first_residual is None:
            self._first_residual = values
        r.array[:] = values

    def _jacobian(self, x: PETSc.Vec) -> None:
        self._set(x.array_r)
        kind = self.solver.getType()
        held = kind == _REDUCED and self._find_active(x.array_r, self._r.array_r)
        P = self.system.update(self.equation.jacobian(), held, spoilt=kind == "vinewtonssls")
        self.solver.setJacobian(self._callbacks[1], self.system.A, P)

    def _find_active(self, x: np.ndarray, r: np.ndarray) -> np.ndarray | bool:
        if not self._limits:
            return False
        lower, upper = self._limits
        # The semismooth method only comes close to its bounds.
        gap = 0 if self.solver.getType() == _REDUCED else abs(r) / self.system.scales.weights
        return ((x.real - gap <= lower) & (r.real > 0)) | ((x.real + gap >= upper) & (r.real < 0))

    def _find_inactive_rows(self) -> np.ndarray:
        return self.solver.getVIInactiveSet().indices - self._r.getOwnershipRange()[0]

    def _recover(self) -> None:
        """Drop the vectors that a solve which was cut short has left locked."""
        snes = self.solver
        renew(snes.getKSP())
        snes.reset()
        self._r = self.system.A.createVecLeft()
        snes.setFunction(self._callbacks[0], self._r)
        if self._limits:
            self._set_limits(self._limits)

    def _describe_failure(self) -> str:
        reason = self.solver.getConvergedReason()
        if reason == _Reason.DIVERGED_LINEAR_SOLVE:
            if self.system.nullspace:
                return (
                    "Newton's method did not converge: at this u, nothing fixes the constant that "
                    "the regional operator annihilates. Start from another guess."
                )
            return describe_failure(self.system.krylov.ksp)
        return (
            f"Newton's method did not converge: {reason_name(_Reason, reason)} after "
            f"{self.solver.getIterationNumber()} iterations. Start from a better guess, take a "
            "smaller time step, or raise snes_max_it in petsc_options."
        )
