"""The members that the problems which users see have in common."""

from typing import Any

from petsc4py import PETSc

from dolfinx_gofd.solvers.methods import Method
from dolfinx_gofd.support.ownership import Owner, require_alive


class FrontEnd(Owner):
    """What the problems that users see have in common."""

    _method: Method
    _is_list = False

    @property
    def u(self) -> Any:
        """The Function with the solution's nodal values, or a list with one for each block."""
        return self._as_given(self._method.functions)

    @property
    def expression(self) -> Any:
        """What ``u`` now stands for, in UFL: under the corrected scheme, with its layer."""
        return self._as_given([x.expression for x in self._method.destinations])

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The KSP of a linear problem, or the SNES of a nonlinear one."""
        require_alive(self)
        return self._method.solver

    def solve(self) -> Any:
        """Solve, and return ``u`` with its ghosts updated. Newton's method starts from ``u``.

        Raises:
            ConvergenceError: The solver did not converge; ``u`` is then unchanged.
            ValueError: The data are not finite, or have the wrong shape.
        """
        self._method.solve()
        return self.u

    def _as_given(self, blocks: list) -> Any:
        return list(blocks) if self._is_list else blocks[0]
