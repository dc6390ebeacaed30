"""What every way of solving an equation does, and the way for linear ones."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.equations.destination import Destination
from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.solvers.bounds import Bounds
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite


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
