"""Krylov solves with an equation's Jacobian."""

import logging
import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.linalg import on_vectors
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, collect_garbage, require_alive
from dolfinx_gofd._util.petsc_errors import (
    ConvergenceError,
    explain_petsc_errors,
    reason_name,
    reset_after_error,
)
from dolfinx_gofd._util.reporting import log, timer, warn
from dolfinx_gofd._util.shell import restore_shell
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.jacobian import Constrained, Jacobian, Properties
from dolfinx_gofd.mesh.dofs import Constraints
from dolfinx_gofd.preconditioners.choice import Preconditioning
from dolfinx_gofd.solution.solution import Destination
from dolfinx_gofd.solvers.bounds import Bounds
from dolfinx_gofd.solvers.nullspace import NullSpace

_MANY_ITERATIONS = 100
_PROGRESS_SECONDS = 5.0
_Reason = PETSc.KSP.ConvergedReason

_MOST_CORRECTIONS = 10
# A residual below this share of the terms in its rows is rounding, which the boundary amplifies.
_ROUNDING = 2e-12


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
                with self.options.active(), explain_petsc_errors():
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
        with self.options.active(), explain_petsc_errors(partial(reset_after_error, self.ksp)):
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


class System(Owner):
    """An equation's Jacobian, with the KSP of ``snes`` or a new one. Every method is collective.

    Attributes:
        A: The matrix, with the identity in constrained rows.
    """

    def __init__(
        self,
        equation: Equation,
        preconditioner: str,
        options: ScopedOptions,
        snes: PETSc.SNES | None = None,
    ) -> None:
        super().__init__()
        collect_garbage(equation.comm)
        self._free, self._schemes = equation.constraints.free, equation.unknown.bases.leading
        self.matrix = Constrained(Jacobian(equation.space, (), None), equation.constraints)
        self.A = self._own(self.matrix.create_matrix())
        self.preconditioning = self._own(Preconditioning(equation, self.matrix, preconditioner))
        ksp = snes.getKSP() if snes else self._own(PETSc.KSP().create(equation.comm))
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(self.A)
        self.A.setAttr("is_default", True)
        self.krylov, self._snes = Krylov(ksp, options, self.preconditioning), snes
        self._properties = Properties()

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row of the matrix."""
        sizes = self.matrix.jacobian.magnitude()
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def nullspace(self) -> NullSpace:
        """The constants that the matrix annihilates."""
        return NullSpace(self.matrix, self._schemes, self.row_sizes)

    def update(
        self,
        jacobian: Jacobian,
        held: np.ndarray | bool = False,
        properties: Properties | None = None,
    ) -> PETSc.Mat:
        """Take a Jacobian, rebuild what depends on it, and return the preconditioning matrix.

        Args:
            jacobian: The Jacobian. Nothing is rebuilt for the same object, without ``properties``.
            held: A mask of further constrained dofs.
            properties: Those of the matrix that the solver will see, if the caller knows better.
        """
        matrix, free = self.matrix, self._free & ~np.asarray(held)
        if jacobian.local is None and not any(c.scale for c in jacobian.couplings):
            raise ValueError(
                "There is nothing to solve: the coefficient of the fractional term is zero, "
                "or the form does not depend on the solution."
            )
        if is_new := bool(properties) or jacobian is not matrix.jacobian:
            if not properties:
                jacobian.require_invertible(self._free)
            self._properties = properties or jacobian.classify(self._free)
        if is_new or jacobian.space.anywhere(free != matrix.constraints.free):
            matrix.jacobian, matrix.constraints = jacobian, Constraints(~free)
            for name in ("row_sizes", "nullspace"):
                vars(self).pop(name, None)
            self.preconditioning.expire(self._properties.symmetric)
            restore_shell(self.A)
        self.krylov.configure(all(self._properties))
        ksp = self.krylov.ksp
        P = (self._snes.getJacobian() if self._snes else ksp.getOperators())[1]
        default = self.preconditioning.prepare(ksp.getPC()) or self.A
        default.setAttr("is_default", True)
        # A matrix that the user has set on the solver stays.
        return default if P.getAttr("is_default") else P

    def attach(self, jacobian: Jacobian, *further: Any, **named: Any) -> None:
        """``update``, and give the KSP the matrices."""
        if self._snes and self._snes.getType().startswith("vi"):
            self.forget_rows()  # SNES may have had the KSP work on a part of them.
        self.krylov.ksp.setOperators(self.A, self.update(jacobian, *further, **named))

    def forget_rows(self) -> None:
        """Let the KSP take a matrix of another size than its last."""
        self.krylov.ksp.reset()
        self.krylov.ksp.getPC().setAttr("has_fields", None)

    def solve(self, b: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve until no row is ``unsolved``, or raise ConvergenceError.

        If the matrix annihilates constants, both vectors are taken without their means.
        """
        krylov, ksp, b = self.krylov, self.krylov.ksp, self.nullspace.balance(b)
        largest = self.matrix.jacobian.space.largest
        # The rounding of a guess that is worse than none might exceed the tolerance.
        if guess is not None and largest(b - self.matrix.apply(guess)) > largest(b):
            guess = None
        x = krylov.solve(b, guess)
        for _ in range(_MOST_CORRECTIONS):
            r = b - self.matrix.apply(x)
            if (rest := self.unsolved(x, r, b, ksp.rtol, ksp.atol)) is None:
                if np.finfo(float).eps * largest(x) > 1e-3 * largest(b / self.row_sizes):
                    raise ConvergenceError(
                        "The system is singular to working precision. Check that the form and "
                        "bcs fix the solution on every part of the domain."
                    )
                return self.nullspace.centre(x)
            if ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_ITS:
                raise krylov.failure()
            done, x = ksp.its, x + krylov.solve(rest)
            ksp.its += done
        raise ConvergenceError(
            f"The linear solver ({ksp.getType()}) did not converge in all rows. The system is "
            "singular or badly scaled: hold values by bcs instead of a penalty, or rescale it."
        )

    def unsolved(
        self, x: np.ndarray, r: np.ndarray, b: np.ndarray, rtol: float, atol: float
    ) -> np.ndarray | None:
        """The part of the residual ``r`` at ``x`` that is too large for the load ``b``, or None.

        PETSc's one norm sees only the heaviest rows, such as those of a penalty or of a large
        component. Here each row is divided by its size, and each component has its own norm.
        """
        jacobian, fill = self.matrix.jacobian, Constraints(~self._free).fill
        sizes = self.row_sizes.copy()
        for component, scheme in enumerate(self._schemes):
            if scheme:  # Against the operator, a row's size does not depend on that of its cells.
                rows = jacobian.space.rows(component, scheme.dofs)
                sizes[rows] /= np.where(scheme.fixed, 1, scheme.rough_diagonal)
        norms, r = jacobian.space.norms, fill(r)
        excess = norms(r / sizes) - 10 * rtol * norms(fill(b) / sizes)
        if not jacobian.space.anywhere(failed := ~(excess <= 0) & ~(norms(r) <= atol)):
            return None
        # A load may be small, or absent, beside the terms that cancel in its rows.
        # A component that is zero holds nothing but the rounding of the others.
        x = abs(x) + np.finfo(float).eps * jacobian.space.largest(x)
        terms = max(rtol / 100, _ROUNDING) * fill(jacobian.magnitude(x))
        if not jacobian.space.anywhere(failed := failed & ~(excess <= norms(terms / sizes))):
            return None
        return self.nullspace.balance(np.where(failed & ~(abs(r) <= terms), r, 0))


class Method(Owner, ABC):
    """Solves an equation, and writes each block to a Function. Every method is collective.

    Attributes:
        solver: The PETSc solver that users see.
        solution: The unknowns of the last solution, or None.
        active: Whether each of them rests on a bound.
    """

    system: System
    solver: PETSc.KSP | PETSc.SNES
    bounds: Bounds | None = None

    def __init__(
        self, equation: Equation, functions: Sequence[fem.Function], options: ScopedOptions
    ) -> None:
        super().__init__()
        self.equation, self.functions, self.options = self._own(equation), list(functions), options
        equation.require_whole_data()
        self.destinations = list(map(Destination, functions, equation.unknown.layers))
        self.solution: np.ndarray | None = None
        self.active: np.ndarray | bool = False

    def solve(self) -> None:
        """Solve. On failure the Functions are unchanged."""
        require_alive(self)
        equation = self.equation
        with timer("right-hand side"):
            equation.prepare()
        self.solution = equation.constraints.fill(self._find(), equation.given)
        states = equation.unknown.states(self.solution, equation.rest)
        for destination, state in zip(self.destinations, states, strict=True):
            destination.write(state)
        equation.advise()

    @abstractmethod
    def _find(self) -> np.ndarray:
        """The free unknowns."""

    def _guess(self) -> np.ndarray:
        equation, start = self.equation, [destination.read() for destination in self.destinations]
        for state in start:
            require_finite(equation.comm, "The initial guess u", state.values)
        return equation.constraints.fill(equation.unknown.read(start, equation.rest))


class OneStep(Method):
    """A linear equation takes one Krylov solve.

    Attributes:
        b: The right-hand side of the last solve.
    """

    def __init__(
        self,
        equation: Equation,
        functions: Sequence[fem.Function],
        options: ScopedOptions,
        preconditioner: str,
    ) -> None:
        super().__init__(equation, functions, options)
        self.system = self._own(System(equation, preconditioner, options))
        self.solver = self.system.krylov.ksp
        self.b = self._own(self.system.A.createVecLeft())
        self.system.attach(equation.jacobian())

    def _find(self) -> np.ndarray:
        equation = self.equation
        self.system.attach(equation.jacobian())
        with timer("right-hand side"):
            equation.set(equation.given)
            # The given values stay out of the solve, where they would distort its norms.
            b = equation.constraints.fill(-equation.residual())
        require_finite(equation.comm, "The right-hand side", b)
        self.system.nullspace.require_solvable(b)
        self.b.array[:] = b + equation.given
        with timer("Krylov solve"):
            return self.system.solve(
                b, self._guess() if self.solver.getInitialGuessNonzero() else None
            )
