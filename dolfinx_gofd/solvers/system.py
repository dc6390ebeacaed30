"""The core of every problem: a matrix, its preconditioner and its solver, kept in step."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.jacobian import Constrained, Jacobian, Properties
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.solvers.krylov import Krylov
from dolfinx_gofd.solvers.nullspace import NullSpace
from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, collect_garbage
from dolfinx_gofd.support.recovery import ConvergenceError
from dolfinx_gofd.support.shell import restore_shell

_MOST_CORRECTIONS = 10
# A residual below this share of the terms in its rows is rounding, which the boundary amplifies.
_ROUNDING = 2e-12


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
