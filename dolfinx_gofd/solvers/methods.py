"""What every way of solving an equation does, and the way for linear ones."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.solvers.bounds import Bounds
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support.assembly import assign
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite


class Method(Owner, ABC):
    """Solves an equation, and writes the solution to a Function. Every method is collective.

    Attributes:
        solver: The PETSc solver that users see.
        solution: The unknowns of the last solution, or None.
        active: Whether each of them rests on a bound.
    """

    system: System
    solver: PETSc.KSP | PETSc.SNES
    bounds: Bounds | None = None

    def __init__(self, equation: Equation, u: fem.Function, options: ScopedOptions) -> None:
        super().__init__()
        self.equation, self.u, self.options = self._own(equation), u, options
        self.solution: np.ndarray | None = None
        self.active: np.ndarray | bool = False

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """The solution in UFL."""
        return self.u if self.equation.unknown.is_nodal else self.equation.unknown.expression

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
        equation.advise()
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
        self.b = self._own(self.system.A.createVecLeft())
        equation.unknown.readings.update()
        self.system.attach(equation.jacobian())

    def _find(self, start: np.ndarray) -> np.ndarray:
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
                b, self._guess(start) if self.solver.getInitialGuessNonzero() else None
            )
