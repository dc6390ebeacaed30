"""The members that the problems which users see have in common."""

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_gofd.solvers.methods import Method
from dolfinx_gofd.support.ownership import Owner, require_alive


class FrontEnd(Owner):
    """What the problems that users see have in common."""

    _method: Method

    @property
    def u(self) -> fem.Function:
        """The solution's nodal values."""
        return self._method.u

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """What ``u`` now stands for, in UFL: under the corrected scheme, with its layer."""
        return self._method.destination.expression

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The KSP of a linear problem, or the SNES of a nonlinear one."""
        require_alive(self)
        return self._method.solver

    def solve(self) -> fem.Function:
        """Solve, and return ``u`` with its ghosts updated. Newton's method starts from ``u``.

        Raises:
            ConvergenceError: The solver did not converge; ``u`` is then unchanged.
            ValueError: The data are not finite, or have the wrong shape.
        """
        return self._method.solve()
