"""The checks and retries by which a result either solves its equation or raises an error.

PETSc judges convergence by one norm, which sees only the heaviest rows, such as those of a penalty
or of a large component. So each result is checked row by row, and corrected where it falls short.
Every function is collective, and vectors hold the owned entries.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.petsc_errors import ConvergenceError
from dolfinx_gofd._util.reporting import log
from dolfinx_gofd.solvers.linear import LinearSolver
from dolfinx_gofd.solvers.newton import RESIDUAL_NOISE, NewtonSolver

_KspReason = PETSc.KSP.ConvergedReason
_SnesReason = PETSc.SNES.ConvergedReason
_NOT_DEFINITE = _KspReason.DIVERGED_INDEFINITE_MAT, _KspReason.DIVERGED_INDEFINITE_PC
_STUCK = (
    _SnesReason.DIVERGED_LINE_SEARCH,
    _SnesReason.DIVERGED_LOCAL_MIN,
    _SnesReason.DIVERGED_MAX_IT,
)
_MOST_CORRECTIONS = 10
# A residual below this share of the terms in its rows is rounding, which the boundary amplifies.
_ROUNDING = 2e-12


def solve_linear(
    solver: LinearSolver, b: np.ndarray, guess: np.ndarray | None = None
) -> np.ndarray:
    """Return the solution for the right-hand side ``b``, or raise ConvergenceError.

    If the matrix annihilates constants, both vectors are taken without their means.
    """
    ksp = solver.ksp
    largest = solver.equation.space.largest
    b = solver.nullspace.balance(b)
    # The rounding of a guess that is worse than none might exceed the tolerance.
    if guess is not None and largest(b - solver.matrix.apply(guess)) > largest(b):
        guess = None
    x = _run_krylov(solver, b, guess)

    for _ in range(_MOST_CORRECTIONS):
        unsolved = _find_unsolved(solver, x, b - solver.matrix.apply(x), b, ksp.rtol, ksp.atol)
        if unsolved is None:
            if np.finfo(float).eps * largest(x) > 1e-3 * largest(b / solver.row_sizes):
                raise ConvergenceError(
                    "The system is singular to working precision. Check that the form and "
                    "bcs fix the solution on every part of the domain."
                )
            return solver.nullspace.centre(x)
        if ksp.getConvergedReason() == _KspReason.CONVERGED_ITS:
            raise solver.failure()
        log(solver.equation.comm, f"After {ksp.its} iterations some rows need another solve")
        x = x + _run_krylov(solver, unsolved)
    raise ConvergenceError(
        f"The linear solver ({ksp.getType()}) did not converge in all rows. The system is "
        "singular or badly scaled: hold values by bcs instead of a penalty, or rescale it."
    )


def solve_nonlinear(
    newton: NewtonSolver, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray | bool]:
    """Return the unknowns and whether each rests on a bound, or raise ConvergenceError."""
    snes = newton.snes
    guess, first_residual = newton.start(guess)
    x = newton.run(guess)
    if snes.reason == _SnesReason.DIVERGED_LINEAR_SOLVE and _give_up_cg(newton.linear):
        x = newton.run(x)
    is_nonsmooth = bool(newton.limits) or newton.equation.has_kinks
    if is_nonsmooth and not newton.options.chosen("snes_linesearch_type"):
        x = _try_other_line_searches(newton, guess, x)
    if snes.reason <= 0:
        raise newton.failure()
    newton.linear.hint_if_slow()

    x = _restart_after_poor_guess(newton, x, first_residual)
    x, active = _correct_unsolved_rows(newton, x, first_residual)
    if newton.nullspace:
        x = newton.nullspace.centre(x)
    return x, active


def _run_krylov(solver: LinearSolver, b: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """Return a solution that PETSc deems converged, by GMRES if CG does not apply; or raise."""
    x = solver.run(b, guess)
    if _give_up_cg(solver):
        x = solver.run(b)
    if solver.ksp.getConvergedReason() <= 0:
        raise solver.failure()
    solver.hint_if_slow()
    return x


def _give_up_cg(solver: LinearSolver) -> bool:
    """Change to GMRES for good if CG has just met an indefinite matrix. Return whether it did."""
    if not solver.is_definite or solver.ksp.getConvergedReason() not in _NOT_DEFINITE:
        return False
    solver.mark_indefinite()
    return solver.ksp.getType() != "cg"


def _find_unsolved(
    solver: LinearSolver, x: np.ndarray, r: np.ndarray, b: np.ndarray, rtol: float, atol: float
) -> np.ndarray | None:
    """Return the part of the residual ``r`` at ``x`` that is too large for the load ``b``, or None.

    Each row is divided by its size, and each component has its own norm.
    """
    equation = solver.equation
    space = equation.space
    on_free = equation.constraints.fill
    sizes = solver.row_sizes.copy()
    for component, scheme in enumerate(equation.unknown.bases.leading):
        if scheme:  # Against the operator, a row's size does not depend on that of its cells.
            rows = space.rows(component, scheme.dofs)
            sizes[rows] /= np.where(scheme.fixed, 1, scheme.rough_diagonal)

    # The comparisons are written so that a NaN fails.
    r = on_free(r)
    excess = space.norms(r / sizes) - 10 * rtol * space.norms(on_free(b) / sizes)
    failed = ~((excess <= 0) | (space.norms(r) <= atol))
    if not space.anywhere(failed):
        return None

    # A load may be small, or absent, beside the terms that cancel in its rows.
    # A component that is zero holds nothing but the rounding of the others.
    x_sizes = abs(x) + np.finfo(float).eps * space.largest(x)
    allowance = max(rtol / 100, _ROUNDING) * on_free(solver.matrix.jacobian.magnitude(x_sizes))
    failed &= ~(excess <= space.norms(allowance / sizes))
    if not space.anywhere(failed):
        return None
    return solver.nullspace.balance(np.where(failed & ~(abs(r) <= allowance), r, 0))


def _try_other_line_searches(newton: NewtonSolver, guess: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return ``x`` unless SNES is stuck there, or else the result of another line search.

    Across a bound or a kink, no share of a good step need lower the residual's norm, and full
    steps may cycle. None of PETSc's line searches copes with both.
    """
    search = newton.snes.getLineSearch()
    default = search.getType()
    for other in ("basic", "secant"):
        if other != default and newton.snes.reason in _STUCK:
            try:
                search.setType(other)
                x = newton.run(guess)
            finally:
                search.setType(default)
    return x


def _restart_after_poor_guess(
    newton: NewtonSolver, x: np.ndarray, first_residual: np.ndarray
) -> np.ndarray:
    """Return ``x``, or run SNES on from it if its residual is small only beside the first one.

    This alone changes what PETSc reports. Programs read the number of Newton steps to control
    their time steps, and expect a positive reason after a solve that has returned.
    """
    snes = newton.snes
    floor = newton.epsilon * abs(first_residual)
    while snes.reason == _SnesReason.CONVERGED_FNORM_RELATIVE:
        r, _ = _inactive_residual(newton, x)
        load = abs(newton.linear.matrix.jacobian.apply(x + newton.equation.given)) + floor
        if _find_unsolved(newton.linear, newton.sizes(x), r, load, snes.rtol, snes.atol) is None:
            break
        steps = snes.its
        better = newton.run(x)
        if snes.reason <= 0:  # What was left is rounding, as that of exp(u) - 1 near zero.
            snes.its = steps
            snes.reason = _SnesReason.CONVERGED_FNORM_RELATIVE
            break
        x = better
        snes.its += steps
    return x


def _correct_unsolved_rows(
    newton: NewtonSolver, x: np.ndarray, first_residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray | bool]:
    """Take full steps for rows that SNES's norm did not see. Return ``x`` and its active set."""
    snes = newton.snes
    linear = newton.linear
    rtol = max(snes.rtol, snes.stol, 100 * RESIDUAL_NOISE * newton.epsilon)
    for _ in range(snes.max_it + 1):
        r, active = _inactive_residual(newton, x)
        sizes = newton.sizes(x)
        if _find_unsolved(linear, sizes, r, first_residual, rtol, snes.atol) is None:
            return x, active
        if snes.reason == _SnesReason.CONVERGED_ITS:
            newton.warn_of_fixed_steps()
            return x, active
        # The sizes of the rows change with the Jacobian, so the check is made again.
        linear.set_operators(newton.equation.jacobian(), active)
        unsolved = _find_unsolved(linear, sizes, r, first_residual, rtol, snes.atol)
        if unsolved is not None:
            x = newton.clip(x - _run_krylov(linear, unsolved))
    raise ConvergenceError(
        f"The nonlinear solver ({snes.getType()}) stopped, but did not converge in all rows. "
        "Check snes_type, hold values by bcs instead of a penalty, or rescale the equations."
    )


def _inactive_residual(newton: NewtonSolver, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | bool]:
    """Return the residual at ``x``, with zeros where a bound is active, and the mask of those."""
    r = newton.residual(x)
    active = newton.find_active(x, r)
    return np.where(active, 0, r), active
