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
from dolfinx_gofd._util.ownership import Owner, Scratch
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
from dolfinx_gofd.solvers.linear import LinearSolver
from dolfinx_gofd.solvers.nullspace import NullSpace

_REDUCED_SPACE = "vinewtonrsls"
# The residual's rounding, in units of the machine epsilon times the size of its terms.
RESIDUAL_NOISE = 20


class NewtonSolver(Owner):
    """A SNES on an equation's unknowns, which are zero at the constrained dofs.

    Every method is collective, and vectors hold the owned entries.

    Args:
        equation: The equation.
        functions: The user's Function for each block. They show each iterate, for monitors.
        options: The user's options.
        preconditioner: The name that the user chose.
        bounds: The user's bounds, if there are any.

    Attributes:
        snes: The SNES.
        linear: The solver for its steps.
        epsilon: The machine epsilon of the Functions.
        limits: The lower and the upper bound on the unknowns as of ``start``, or an empty list.
        nullspace: The constants that a linear equation without bounds leaves open, or None.
    """

    def __init__(
        self,
        equation: Equation,
        functions: Sequence[fem.Function],
        options: ScopedOptions,
        preconditioner: str,
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        if options.has("snes_fd") or options.has("snes_fd_color"):
            raise ValueError(
                "The Jacobian is never formed, so snes_fd cannot fill it. Leave it unset."
            )
        self.equation = equation
        self.options = options
        self.bounds = bounds
        self.epsilon = float(np.finfo(functions[0].dtype).eps)
        self.limits: list[np.ndarray] = []
        self.nullspace: NullSpace | None = None
        self._functions = functions
        self._last_evaluation: tuple[np.ndarray, np.ndarray] | None = None
        self._warning_is_due = True

        self.snes = snes = self._own(PETSc.SNES().create(equation.comm))
        snes.setOptionsPrefix(options.prefix)
        # A float32 mesh gives a residual that is no more accurate than that.
        tolerance = max(1e-8, 100 * self.epsilon)
        snes.setTolerances(rtol=tolerance, atol=0, stol=tolerance)
        if bounds:
            snes.setType(_REDUCED_SPACE)
            # The active set may move by a single layer of dofs in each step.
            snes.setTolerances(max_it=500)
            options.defaults["snes_vi_zero_tolerance"] = 0
            if equation.is_linear:
                options.defaults["snes_linesearch_type"] = "basic"
        self.linear = self._own(LinearSolver(equation, preconditioner, options, snes))

        # Held weakly, because PETSc loses what is dropped while it cleans a SNES up.
        this = weakref.proxy(self)
        self.linear.preconditioning.find_rows = lambda: this._find_inactive_rows()
        self._r = self._own(self.linear.A.createVecLeft())
        snes.setFunction(lambda _, x, r: r.setArray(this.residual(x.array_r)), self._r)
        snes.setJacobian(lambda _, x, *matrices: this._linearise(x.array_r), self.linear.A)
        self.linear.configure(is_definite=True)
        with options.active(), explain_petsc_errors():
            snes.setFromOptions()

    def start(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read the bounds for a new solve, and return the guess within them, with its residual."""
        self.limits = self._find_limits()
        self.nullspace = None
        self._last_evaluation = None
        guess = self.clip(guess)
        residual = self.residual(guess)
        self.linear.update(self.equation.jacobian())
        # Where a nonlinear term's derivative vanishes, the next step may be regular again.
        if self.equation.is_linear and not self.limits:
            self.nullspace = self.linear.nullspace
            self.nullspace.require_solvable(residual)
        return guess, residual

    def run(self, guess: np.ndarray) -> np.ndarray:
        """Return the result of SNES from a guess, converged or not."""
        snes = self.snes
        # A first guess may be exact to rounding, and then no step can reduce the residual.
        terms = self.linear.matrix.jacobian.magnitude(self.sizes(guess))
        noise = RESIDUAL_NOISE * self.epsilon * self.equation.comm.allreduce(terms @ terms) ** 0.5
        users_atol = snes.atol
        snes.atol = max(users_atol, noise, 1e-150)
        if snes.getType() == _REDUCED_SPACE:
            # SNES resizes its KSP only if the active set changes, but a safeguard may have used
            # that KSP on all rows since.
            self.linear.forget_rows()
        try:
            with timer("Newton solve"), self.options.active(), explain_petsc_errors(self._recover):
                return on_vectors(snes.comm, lambda _, x: snes.solve(None, x), guess, guess)
        finally:
            snes.atol = users_atol

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return the residual at the unknowns ``x``, which is ``x`` itself in constrained rows."""
        equation = self.equation
        equation.set(equation.constraints.fill(x, equation.given))
        for function, unknown in zip(
            self._functions, equation.unknown.weighted_functions, strict=True
        ):
            assign(function, unknown.state.values)
        # SNES starts where the caller has just evaluated, and the caller goes on where SNES ends.
        if self._last_evaluation is None or equation.space.anywhere(x != self._last_evaluation[0]):
            self._last_evaluation = x.copy(), equation.constraints.fill(equation.residual(), x)
        residual = self._last_evaluation[1]
        return self.nullspace.balance(residual) if self.nullspace else residual

    def find_active(self, x: np.ndarray, r: np.ndarray) -> np.ndarray | bool:
        """Return whether each unknown rests on a bound, against which its residual presses it."""
        if not self.limits:
            return False
        lower, upper = self.limits
        # The semismooth method only comes close to its bounds.
        gap = 0 if self.snes.getType() == _REDUCED_SPACE else abs(r) / self.linear.row_sizes
        on_lower = (x.real - gap <= lower) & (r.real > 0)
        on_upper = (x.real + gap >= upper) & (r.real < 0)
        return on_lower | on_upper

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest unknowns that lie within the bounds. Not collective."""
        return x.real.clip(*self.limits) if self.limits else x

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the size of the whole solution, given values included, in the unknowns' units."""
        equation = self.equation
        return abs(x) + abs(equation.given) + abs(equation.lifting) / equation.unknown.scale

    def warn_of_fixed_steps(self) -> None:
        """Log, once, that a number of steps which the user has fixed was not enough."""
        if self._warning_is_due:
            message = "Newton's method took the steps that you set, and has not converged."
            log(self.equation.comm, message, logging.WARNING)
        self._warning_is_due = False

    def failure(self) -> ConvergenceError:
        """Return the error that says why the last solve fell short, and what to try."""
        snes = self.snes
        step_failed = snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        if step_failed and self.linear.nullspace:
            return ConvergenceError(
                "Newton's method did not converge: at this u, nothing fixes the constant that "
                "the regional operator annihilates. Start from another guess."
            )
        if step_failed or self.linear.ksp.getType() == "preonly":
            return self.linear.failure()
        reason = reason_name(PETSc.SNES.ConvergedReason, snes.reason)
        hint = ""
        if self.equation.has_kinks:
            hint = " State a constraint by bounds=, not as a kink in F."
        return ConvergenceError(
            f"Newton's method did not converge: {reason} after "
            f"{snes.its} iterations. Start from a better guess, take a smaller time step, or raise "
            f"snes_max_it in petsc_options. If the residual, {snes.norm:.1e}, is mere rounding, "
            f"set snes_atol.{hint}"
        )

    def _linearise(self, x: np.ndarray) -> None:
        """Give SNES the Jacobian at the unknowns ``x``, and its preconditioning matrix."""
        equation = self.equation
        equation.set(equation.constraints.fill(x, equation.given))
        method = self.snes.getType()
        held = self.find_active(x, self._r.array_r) if method == _REDUCED_SPACE else False
        # The semismooth method scales the matrices that it is given.
        properties = Properties(False, False) if method == "vinewtonssls" else None
        P = self.linear.update(equation.jacobian(), held, properties)
        self.snes.setJacobian(None, self.linear.A, P)

    def _find_limits(self) -> list[np.ndarray]:
        """Return the bounds on the unknowns, from the user's argument or from the SNES itself."""
        snes = self.snes
        takes_bounds = snes.getType().startswith("vi")
        if self.bounds:
            if not takes_bounds:
                raise ValueError(f"snes_type {snes.getType()} ignores bounds. Leave it unset.")
            limits = self.bounds.on_unknowns(self.equation)
            self._set_limits(limits)
            return limits
        if not takes_bounds:
            return []
        if not self.equation.unknown.is_nodal:
            raise ValueError(
                'Under scheme="corrected" the solver\'s unknowns are not nodal values, so bounds '
                "cannot be set on it. Use Problem with bounds=."
            )
        try:
            return [vector.array_r.real.copy() for vector in snes.getVariableBounds()]
        except PETSc.Error:  # None are set.
            limits = [np.full(self._r.local_size, value) for value in (-np.inf, np.inf)]
            self._set_limits(limits)
            return limits

    def _set_limits(self, limits: list[np.ndarray]) -> None:
        """Give SNES a lower and an upper bound for each unknown."""
        finite = [values.clip(PETSc.NINFINITY, PETSc.INFINITY) for values in limits]
        with Scratch() as scratch:
            lower, upper = [scratch(create_vector(self.snes.comm, values)) for values in finite]
            self.snes.setVariableBounds(lower, upper)

    def _find_inactive_rows(self) -> np.ndarray:
        """Return the local numbers of the rows on which SNES now has its KSP work."""
        return self.snes.getVIInactiveSet().indices - self._r.getOwnershipRange()[0]

    def _recover(self) -> None:
        """Drop the vectors that a solve which was cut short has left locked."""
        snes = self.snes
        reset_after_error(snes.getKSP())
        P = snes.getJacobian()[1]
        snes.reset()
        self._r = self.linear.A.createVecLeft()
        snes.setFunction(None, self._r)
        snes.setJacobian(None, self.linear.A, P)
        if self.limits:
            self._set_limits(self.limits)
