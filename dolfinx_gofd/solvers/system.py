"""The core of every problem: a matrix, its preconditioner and its solver, kept in step."""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.jacobian import Constrained, Jacobian
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.solvers.convergence import ConvergenceError, describe_failure
from dolfinx_gofd.solvers.krylov import Krylov
from dolfinx_gofd.solvers.nullspace import NullSpace
from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.solvers.properties import Properties, classify
from dolfinx_gofd.solvers.scales import Scales
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, collect_garbage
from dolfinx_gofd.support.shell import restore_shell

_MOST_REFINEMENTS = 5


class System(Owner):
    """An equation's Jacobian, with a KSP. Every method is collective.

    Args:
        equation: The equation.
        preconditioner: The name that the user chose.
        options: The solver's options.
        ksp: The KSP to set up; by default a new one.

    Attributes:
        A: The matrix, with the identity in constrained rows.
    """

    def __init__(
        self,
        equation: Equation,
        preconditioner: str,
        options: ScopedOptions,
        ksp: PETSc.KSP | None = None,
    ) -> None:
        super().__init__()
        collect_garbage(equation.comm)
        self._constraints = equation.constraints
        self.matrix = Constrained(Jacobian(equation.components, (), None), equation.constraints)
        self.A = self._own(self.matrix.create_matrix())
        self.preconditioning = self._own(Preconditioning(equation, self.matrix, preconditioner))
        self._is_shared = ksp is not None
        if ksp is None:
            ksp = self._own(PETSc.KSP().create(equation.comm))
            ksp.setOptionsPrefix(options.prefix)
        self.krylov = Krylov(ksp, options, self.preconditioning)
        self._properties = Properties(symmetric=True, positive=True)
        self._scales: Scales | None = None
        self._nullspace: NullSpace | None = None
        self._schemes = equation.unknown.roles.schemes

    @property
    def scales(self) -> Scales:
        """The classes of the matrix's rows."""
        self._scales = self._scales or Scales(self.matrix)
        return self._scales

    @property
    def nullspace(self) -> NullSpace:
        """The constants that the matrix annihilates."""
        if self._nullspace is None:
            self._nullspace = NullSpace(self.matrix, self._schemes, self.scales.weights)
        return self._nullspace

    def update(
        self, jacobian: Jacobian, held: np.ndarray | bool = False, spoilt: bool = False
    ) -> PETSc.Mat:
        """Take a Jacobian, rebuild what depends on it, and return the preconditioning matrix.

        Args:
            jacobian: The Jacobian. Nothing is rebuilt for the same object.
            held: A mask of further constrained dofs.
            spoilt: Whether a solver has changed the matrices.
        """
        matrix, free = self.matrix, self._constraints.free & ~np.asarray(held)
        if jacobian is not matrix.jacobian:
            if jacobian.local is None and not any(c.scale for c in jacobian.couplings):
                raise ValueError(
                    "There is nothing to solve: the coefficient of the fractional term is zero, "
                    "or the form does not depend on the solution."
                )
            self._properties = classify(jacobian, self._constraints.free)
        if (
            spoilt
            or jacobian is not matrix.jacobian
            or jacobian.components.anywhere(free != matrix.constraints.free)
        ):
            matrix.jacobian, matrix.constraints = jacobian, Constraints(~free)
            self._scales = self._nullspace = None
            self.preconditioning.expire(self._properties.symmetric)
            restore_shell(self.A)
        self.krylov.configure(all(self._properties) and not spoilt)
        return self.preconditioning.prepare(self.krylov.ksp.getPC()) or self.A

    def attach(self, jacobian: Jacobian, held: np.ndarray | bool = False) -> None:
        """``update``, and give the KSP the matrices."""
        P, ksp = self.update(jacobian, held), self.krylov.ksp
        if self._is_shared:
            ksp.reset()  # SNES may have had it work on a part of the rows.
        ksp.setOperators(self.A, P)

    def solve(self, b: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve until every class of rows is solved, or raise ConvergenceError.

        If the matrix annihilates constants, both vectors are taken without their means.
        """
        return self.nullspace.centre(self._solve(self.nullspace.balance(b), guess))

    def _solve(self, b: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        krylov, ksp, layout = self.krylov, self.krylov.ksp, self.matrix.jacobian.components
        if guess is not None and layout.largest(
            b - self.matrix.apply(guess)
        ) > 1e3 * layout.largest(b):
            guess = None  # Its rounding alone might exceed the tolerance.
        x = krylov.solve(b, guess)
        if self.scales.are_alike and krylov.tests_true_residual:
            return x
        # The first test is stricter: one refinement is cheap, and later ones may meet rounding.
        for rtol in [ksp.rtol / 10] + [ksp.rtol] * _MOST_REFINEMENTS:
            r = b - self.matrix.apply(x)
            rows = self.scales.find_unsolved(x, r, b, rtol, ksp.atol)
            if rows is None:
                return x
            if ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_ITS:
                raise ConvergenceError(describe_failure(ksp))
            x += krylov.solve(self.nullspace.balance(rows * r), None)
        raise ConvergenceError(
            f"The linear solver ({ksp.getType()}) did not converge in all rows, whose scales "
            "differ too much. Hold values by bcs instead of a penalty, or rescale the equations."
        )
