"""Newton's method by SNES, with or without bounds."""

import logging
import weakref
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import assign
from dolfinx_gofd._util.linalg import create_vector, on_vectors
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Scratch
from dolfinx_gofd._util.petsc_errors import (
    ConvergenceError,
    explain_petsc_errors,
    reason_name,
    reset_after_error,
)
from dolfinx_gofd._util.reporting import log, timer
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.jacobian import Properties
from dolfinx_gofd.solvers.bounds import Bounds
from dolfinx_gofd.solvers.linear import Method, System
from dolfinx_gofd.solvers.nullspace import NullSpace

_Reason = PETSc.SNES.ConvergedReason
_STUCK = _Reason.DIVERGED_LINE_SEARCH, _Reason.DIVERGED_LOCAL_MIN, _Reason.DIVERGED_MAX_IT
_REDUCED = "vinewtonrsls"
# The residual's rounding, in units of the machine epsilon times the size of its terms.
_NOISE = 20


class Newton(Method):
    """SNES works on unknowns that are zero at the constrained dofs."""

    def __init__(
        self,
        equation: Equation,
        functions: Sequence[fem.Function],
        options: ScopedOptions,
        preconditioner: str,
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(equation, functions, options)
        if options.has("snes_fd") or options.has("snes_fd_color"):
            raise ValueError(
                "The Jacobian is never formed, so snes_fd cannot fill it. Leave it unset."
            )
        self.bounds, self._epsilon = bounds, float(np.finfo(functions[0].dtype).eps)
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
        self.system = self._own(System(equation, preconditioner, options, snes))
        # Held weakly, because PETSc loses what is dropped while it cleans a SNES up.
        this = weakref.proxy(self)
        self.system.preconditioning.find_rows = lambda: this._find_inactive_rows()
        self._r = self._own(self.system.A.createVecLeft())
        snes.setFunction(lambda _, x, r: r.setArray(this._residual(x.array_r)), self._r)
        snes.setJacobian(lambda _, x, *matrices: this._linearise(x.array_r), self.system.A)
        self.system.krylov.configure(definite=True)
        with options.active(), explain_petsc_errors():
            snes.setFromOptions()
        self._limits: list[np.ndarray] = []
        self._nullspace: NullSpace | None = None
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._warning_is_due = True

    def _find(self) -> np.ndarray:
        guess, saved = self._guess(), [u.x.array.copy() for u in self.functions]
        try:
            return self._search(guess)
        finally:
            self._show(saved)

    def _show(self, blocks: list[np.ndarray]) -> None:
        for u, values in zip(self.functions, blocks, strict=True):
            assign(u, values)

    def _search(self, guess: np.ndarray) -> np.ndarray:
        snes, krylov, equation = self.solver, self.system.krylov, self.equation
        self._limits, self._nullspace, self._last = self._find_limits(), None, None
        first = self._residual(guess := self._clip(guess))
        self.system.update(equation.jacobian())
        # Where a nonlinear term's derivative vanishes, the next step may be regular again.
        if equation.is_linear and not self._limits:
            self._nullspace = self.system.nullspace
            self._nullspace.require_solvable(first)
        x = self._iterate(guess)
        if snes.reason == _Reason.DIVERGED_LINEAR_SOLVE and krylov.gives_up_on_cg():
            x = self._iterate(x)
        if (self._limits or equation.has_kinks) and not self.options.chosen("snes_linesearch_type"):
            x = self._vary_line_search(guess, x)
        if snes.reason <= 0:
            raise self._failure()
        krylov.hint()
        x = self._correct(self._restart(x, first), first)
        return self._nullspace.centre(x) if self._nullspace else x

    def _find_limits(self) -> list[np.ndarray]:
        """The bounds on the unknowns, from the user's argument or from the solver itself."""
        snes, is_bounded = self.solver, self.solver.getType().startswith("vi")
        if self.bounds:
            if not is_bounded:
                raise ValueError(f"snes_type {snes.getType()} ignores bounds. Leave it unset.")
            return self._set_limits(self.bounds.on_unknowns(self.equation))
        if not is_bounded:
            return []
        if not self.equation.unknown.is_nodal:
            raise ValueError(
                'Under scheme="corrected" the solver\'s unknowns are not nodal values, so bounds '
                "cannot be set on it. Use Problem with bounds=."
            )
        try:
            return [x.array_r.real.copy() for x in snes.getVariableBounds()]
        except PETSc.Error:  # None are set.
            return self._set_limits([np.full(self._r.local_size, x) for x in (-np.inf, np.inf)])

    def _set_limits(self, limits: list[np.ndarray]) -> list[np.ndarray]:
        with Scratch() as scratch:
            finite = (x.clip(PETSc.NINFINITY, PETSc.INFINITY) for x in limits)
            vectors = (scratch(create_vector(self.solver.comm, x)) for x in finite)
            self.solver.setVariableBounds(*vectors)
        return limits

    def _iterate(self, start: np.ndarray) -> np.ndarray:
        snes, own = self.solver, self.solver.atol
        # A first guess may be exact to rounding, and then no step can reduce the residual.
        terms = self.system.matrix.jacobian.magnitude(self._sizes(start))
        noise = _NOISE * self._epsilon * self.equation.comm.allreduce(terms @ terms) ** 0.5
        snes.atol = max(own, noise, 1e-150)
        if snes.getType() == _REDUCED:
            # SNES resizes its KSP only if the active set changes, but _correct may have used that
            # KSP on all rows since.
            self.system.forget_rows()
        try:
            with timer("Newton solve"), self.options.active(), explain_petsc_errors(self._recover):
                return on_vectors(snes.comm, lambda _, x: snes.solve(None, x), start, start)
        finally:
            snes.atol = own

    def _vary_line_search(self, guess: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Try the other line searches after a failure.

        Across a bound or a kink, no share of a good step need lower the residual's norm, and
        full steps may cycle. None of PETSc's line searches copes with both.
        """
        snes, search = self.solver, self.solver.getLineSearch()
        own = search.getType()
        for kind in ("basic", "secant"):
            if kind != own and snes.reason in _STUCK:
                try:
                    search.setType(kind)
                    x = self._iterate(guess)
                finally:
                    search.setType(own)
        return x

    def _restart(self, x: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Go on from a result whose residual is small only beside that of a poor guess."""
        snes, system, floor = self.solver, self.system, self._epsilon * abs(first)
        while snes.reason == _Reason.CONVERGED_FNORM_RELATIVE:
            r = np.where(self._find_active(x, r := self._residual(x)), 0, r)
            load = abs(system.matrix.jacobian.apply(x + self.equation.given)) + floor
            if system.unsolved(self._sizes(x), r, load, snes.rtol, snes.atol) is None:
                break
            steps, better = snes.its, self._iterate(x)
            if snes.reason <= 0:  # What was left is rounding, as that of exp(u) - 1 near zero.
                snes.its, snes.reason = steps, _Reason.CONVERGED_FNORM_RELATIVE
                break
            x, snes.its = better, steps + snes.its
        return x

    def _correct(self, x: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Take full steps for the rows that are unsolved, which SNES's norm may not see."""
        snes, system = self.solver, self.system
        rtol = max(snes.rtol, snes.stol, 100 * _NOISE * self._epsilon)
        for _ in range(snes.max_it + 1):
            self.active = self._find_active(x, r := self._residual(x))
            r = np.where(self.active, 0, r)
            if system.unsolved(self._sizes(x), r, first, rtol, snes.atol) is None:
                return x
            if snes.reason == _Reason.CONVERGED_ITS:  # The user has fixed the number of steps.
                if self._warning_is_due:
                    message = "Newton's method took the steps that you set, and has not converged."
                    log(self.equation.comm, message, logging.WARNING)
                self._warning_is_due = False
                return x
            system.attach(self.equation.jacobian(), self.active)
            if (rest := system.unsolved(self._sizes(x), r, first, rtol, snes.atol)) is not None:
                x = self._clip(x - system.krylov.solve(rest))
        raise ConvergenceError(
            f"The nonlinear solver ({snes.getType()}) stopped, but did not converge in all rows. "
            "Check snes_type, hold values by bcs instead of a penalty, or rescale the equations."
        )

    def _clip(self, x: np.ndarray) -> np.ndarray:
        return x.real.clip(*self._limits) if self._limits else x

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """The size of the whole solution, given values included, in the units of the unknowns."""
        equation = self.equation
        return abs(x) + abs(equation.given) + abs(equation.rest) / equation.unknown.scale

    def _residual(self, x: np.ndarray) -> np.ndarray:
        equation = self.equation
        equation.set(equation.constraints.fill(x, equation.given))
        # For the user's monitors.
        self._show([layer.state.values for layer in equation.unknown.layers])
        # SNES starts where the caller has just evaluated, and the caller goes on where SNES ends.
        if not self._last or equation.space.anywhere(x != self._last[0]):
            self._last = x.copy(), equation.constraints.fill(equation.residual(), x)
        return self._nullspace.balance(self._last[1]) if self._nullspace else self._last[1]

    def _linearise(self, x: np.ndarray) -> None:
        equation, kind = self.equation, self.solver.getType()
        equation.set(equation.constraints.fill(x, equation.given))
        held = kind == _REDUCED and self._find_active(x, self._r.array_r)
        # The semismooth method scales the matrices that it is given.
        properties = Properties(False, False) if kind == "vinewtonssls" else None
        P = self.system.update(equation.jacobian(), held, properties)
        self.solver.setJacobian(None, self.system.A, P)

    def _find_active(self, x: np.ndarray, r: np.ndarray) -> np.ndarray | bool:
        if not self._limits:
            return False
        lower, upper = self._limits
        # The semismooth method only comes close to its bounds.
        gap = 0 if self.solver.getType() == _REDUCED else abs(r) / self.system.row_sizes
        return ((x.real - gap <= lower) & (r.real > 0)) | ((x.real + gap >= upper) & (r.real < 0))

    def _find_inactive_rows(self) -> np.ndarray:
        return self.solver.getVIInactiveSet().indices - self._r.getOwnershipRange()[0]

    def _recover(self) -> None:
        """Drop the vectors that a solve which was cut short has left locked."""
        snes = self.solver
        reset_after_error(snes.getKSP())
        P = snes.getJacobian()[1]
        snes.reset()
        self._r = self.system.A.createVecLeft()
        snes.setFunction(None, self._r)
        snes.setJacobian(None, self.system.A, P)
        if self._limits:
            self._set_limits(self._limits)

    def _failure(self) -> ConvergenceError:
        snes, krylov = self.solver, self.system.krylov
        if snes.reason == _Reason.DIVERGED_LINEAR_SOLVE and self.system.nullspace:
            return ConvergenceError(
                "Newton's method did not converge: at this u, nothing fixes the constant that "
                "the regional operator annihilates. Start from another guess."
            )
        if snes.reason == _Reason.DIVERGED_LINEAR_SOLVE or krylov.ksp.getType() == "preonly":
            return krylov.failure()
        hint = " State a constraint by bounds=, not as a kink in F." * self.equation.has_kinks
        return ConvergenceError(
            f"Newton's method did not converge: {reason_name(_Reason, snes.reason)} after "
            f"{snes.its} iterations. Start from a better guess, take a smaller time step, or raise "
            f"snes_max_it in petsc_options. If the residual, {snes.norm:.1e}, is mere rounding, "
            f"set snes_atol.{hint}"
        )
