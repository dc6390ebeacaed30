"""Krylov solves with an equation's Jacobian."""

import logging
import time
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import on_vectors
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, collect_garbage
from dolfinx_gofd._util.petsc_errors import (
    ConvergenceError,
    explain_petsc_errors,
    reason_name,
    reset_after_error,
)
from dolfinx_gofd._util.reporting import log, warn
from dolfinx_gofd._util.shell import restore_shell
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.jacobian import Constrained, Jacobian, Properties
from dolfinx_gofd.mesh.dofs import Constraints
from dolfinx_gofd.preconditioners.choice import Preconditioning
from dolfinx_gofd.solvers.nullspace import NullSpace

# From this many iterations on, ICC gets a hint that the multilevel preconditioner is better.
_MANY_ITERATIONS = 100
_PROGRESS_SECONDS = 5.0


class LinearSolver(Owner):
    """A Jacobian, its preconditioner and a KSP, kept in step. Every method is collective.

    Args:
        equation: The equation.
        preconditioner: The name that the user chose.
        options: The user's options, beneath which this object sets defaults.
        snes: The SNES whose KSP to use; by default a new KSP is made.

    Attributes:
        matrix: The Jacobian with its constraints.
        A: The same as a shell matrix, which has the identity in the constrained rows.
        ksp: The KSP.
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
        self.equation = equation
        self.options = options
        self._snes = snes
        self.matrix = Constrained(Jacobian(equation.space, (), None), equation.constraints)
        self.A = self._own(self.matrix.create_matrix())
        self.A.setAttr("is_default", True)
        self.preconditioning = self._own(Preconditioning(equation, self.matrix, preconditioner))
        self._properties = Properties()
        self._row_sizes: np.ndarray | None = None
        self._nullspace: NullSpace | None = None

        self.ksp = ksp = snes.getKSP() if snes else self._own(PETSc.KSP().create(equation.comm))
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(self.A)
        # No absolute tolerance: the size of b depends on the unit of length.
        # No limit on growth either: in heavy rows the residual may rise by far on the way.
        ksp.setTolerances(rtol=1e-8, atol=0, divtol=1e100)
        ksp.setMonitor(_ProgressMonitor(equation.comm))
        options.defaults["ksp_gmres_restart"] = 300
        options.defaults["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        # Otherwise ksp_diagonal_scale would leave the matrices scaled.
        options.defaults["ksp_diagonal_scale_fix"] = True

        # The types that this object has set. Any other was set by the user, and stays.
        self._own_ksp_type: object = ksp.getType()
        self._own_pc_type: object = ksp.getPC().getType()
        self._type_of_norm_choice: str | None = None
        self.is_definite: bool | None = None
        self._is_known_indefinite = False
        self._hint_is_due = self.preconditioning.is_incomplete

    @property
    def row_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each owned row of the matrix, or one if that is zero."""
        if self._row_sizes is None:
            sizes = self.matrix.jacobian.magnitude()
            self._row_sizes = np.where(sizes > 0, sizes, 1)
        return self._row_sizes

    @property
    def nullspace(self) -> NullSpace:
        """The constants that the matrix annihilates."""
        if self._nullspace is None:
            schemes = self.equation.unknown.bases.leading
            self._nullspace = NullSpace(self.matrix, schemes, self.row_sizes)
        return self._nullspace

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
        if jacobian.local is None and not any(block.scale for block in jacobian.nonlocal_blocks):
            raise ValueError(
                "There is nothing to solve: the coefficient of the fractional term is zero, "
                "or the form does not depend on the solution."
            )
        free = self.equation.constraints.free
        is_new = properties is not None or jacobian is not self.matrix.jacobian
        if properties is not None:
            self._properties = properties
        elif is_new:
            jacobian.require_invertible(free)
            self._properties = jacobian.classify(free)

        free = free & ~np.asarray(held)
        if is_new or jacobian.space.anywhere(free != self.matrix.constraints.free):
            self.matrix.jacobian = jacobian
            self.matrix.constraints = Constraints(~free)
            self._row_sizes = None
            self._nullspace = None
            self.preconditioning.expire(self._properties.symmetric)
            restore_shell(self.A)
        self.configure(self._properties.symmetric and self._properties.positive)

        present = self._snes.getJacobian()[1] if self._snes else self.ksp.getOperators()[1]
        default = self.preconditioning.prepare(self.ksp.getPC()) or self.A
        default.setAttr("is_default", True)
        # A matrix that the user has set on the solver stays.
        return default if present.getAttr("is_default") else present

    def set_operators(
        self,
        jacobian: Jacobian,
        held: np.ndarray | bool = False,
        properties: Properties | None = None,
    ) -> None:
        """Call ``update`` with these arguments, and give the KSP the two matrices."""
        if self._snes and self._snes.getType().startswith("vi"):
            self.forget_rows()  # SNES may have had the KSP work on a part of them.
        self.ksp.setOperators(self.A, self.update(jacobian, held, properties))

    def forget_rows(self) -> None:
        """Let the KSP take a matrix of another size than its last."""
        self.ksp.reset()
        self.ksp.getPC().setAttr("has_fields", None)

    def configure(self, is_definite: bool) -> None:
        """Choose CG for a matrix that looks symmetric and positive definite, or else GMRES."""
        is_definite = is_definite and not self._is_known_indefinite
        if is_definite != self.is_definite:
            self._set_types(is_definite)
            self.is_definite = is_definite
            doubt = "The system may not be symmetric and definite"
            if not is_definite and self.ksp.getType() == "cg":
                warn(f"{doubt}, but CG was chosen. Leave ksp_type unset, or use gmres.")
            elif not is_definite:
                log(self.equation.comm, f"{doubt}: using {self.ksp.getType()}")
        if self.options.chosen("ksp_norm_type") is None:
            self._choose_norm()

    def mark_indefinite(self) -> None:
        """Treat this and every later matrix as indefinite."""
        self._is_known_indefinite = True
        self.configure(is_definite=False)

    def run(self, b: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Return the KSP's result for the owned right-hand side ``b``, converged or not."""
        start = 0 * b if guess is None else guess
        with self.options.active(), explain_petsc_errors(partial(reset_after_error, self.ksp)):
            return on_vectors(self.equation.comm, self.ksp.solve, b, start)

    def hint_if_slow(self) -> None:
        """Point out the multilevel preconditioner, once, if ICC took many iterations."""
        iterations = self.ksp.getIterationNumber()
        if self._hint_is_due and self.is_definite and iterations > _MANY_ITERATIONS:
            self._hint_is_due = False
            message = f'ICC took {iterations} iterations; preconditioner="multilevel" needs fewer.'
            log(self.equation.comm, message, logging.WARNING)

    def failure(self) -> ConvergenceError:
        """Return the error that says why the last solve fell short, and what to try."""
        ksp = self.ksp
        if ksp.getType() == "preonly":
            return ConvergenceError(
                "ksp_type preonly does not converge: the matrix is never formed, so a direct "
                "solver sees only its sparse surrogate. Leave ksp_type unset."
            )
        reason = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
        return ConvergenceError(
            f"The linear solver ({ksp.getType()}) did not converge: it stopped with {reason} after "
            f"{ksp.its} iterations, at residual {ksp.getResidualNorm():.3g}. Try another "
            "preconditioner, or raise ksp_max_it or ksp_rtol in petsc_options."
        )

    def _set_types(self, is_definite: bool) -> None:
        """Set the types of the KSP and of its PC, but for one that the user has set."""
        ksp = self.ksp
        pc = ksp.getPC()
        owns_ksp = ksp.getType() == self._own_ksp_type
        owns_pc = pc.getType() == self._own_pc_type
        if owns_pc:
            self.options.defaults |= self.preconditioning.install(pc, is_definite)
        if owns_ksp:
            ksp.setType("cg" if is_definite else "gmres")
        if owns_pc:
            configured = ksp if owns_ksp else pc
            with self.options.active(), explain_petsc_errors():
                configured.setFromOptions()
        self._own_ksp_type = ksp.getType() if owns_ksp else False
        self._own_pc_type = pc.getType() if owns_pc else False

    def _choose_norm(self) -> None:
        """Let CG and GMRES test the true residual. Other methods lack that, or get it wrong."""
        ksp = self.ksp
        norms = PETSc.KSP.NormType
        method = ksp.getType()
        if method != self._type_of_norm_choice:
            self._type_of_norm_choice = method
            ksp.setNormType(norms.UNPRECONDITIONED if method in ("cg", "gmres") else norms.DEFAULT)
        try:
            ksp.getNormType()
        except PETSc.Error:  # The user wants the preconditioner on the other side.
            ksp.setNormType(norms.DEFAULT)


class _ProgressMonitor:
    """A KSP monitor that logs the residual now and then during long solves."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._first_residual = 1.0
        self._last_report = time.monotonic()

    def __call__(self, _: PETSc.KSP, step: int, residual: float) -> None:
        now = time.monotonic()
        if step == 0:
            self._first_residual = residual or 1.0
            self._last_report = now
        elif now - self._last_report > _PROGRESS_SECONDS:
            self._last_report = now
            reduction = residual / self._first_residual
            log(self._comm, f"Iteration {step}: residual down to {reduction:.1e}")
