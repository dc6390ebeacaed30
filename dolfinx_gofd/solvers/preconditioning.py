"""The preconditioners that users choose by name."""

from functools import partial
from typing import Any

from petsc4py import PETSc

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.jacobian import Jacobian
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.solvers.blocks import BlockDiagonal
from dolfinx_gofd.solvers.surrogate import Surrogate, create_upwinded
from dolfinx_gofd.support.arguments import require_choice
from dolfinx_gofd.support.ownership import Owner, Scratch
from dolfinx_gofd.support.shell import make_shell_preconditioner
from dolfinx_gofd.support.timing import timer

PRECONDITIONERS = ("icc", "icc-star", "multilevel", "none")


class Preconditioning(Owner):
    """What a system's preconditioner is built from. Every method is collective.

    Args:
        equation: The system's equation.
        name: The name that the user chose.
        needs_matrix: Whether the user has asked for one of PETSc's preconditioners instead.

    Attributes:
        P: The sparse surrogate of the system, or None if nothing needs it.
        is_incomplete: Whether the default is an incomplete factorisation of ``P``.
    """

    def __init__(self, equation: Equation, name: str, needs_matrix: bool) -> None:
        super().__init__()
        require_choice("preconditioner", name, PRECONDITIONERS)
        components, self._constraints = equation.components, equation.constraints
        # The diagonal blocks of a saddle point say little of it, so its surrogate is factorised.
        self._is_direct = name != "none" and equation.is_saddle_point
        self.is_incomplete = name.startswith("icc") and not self._is_direct
        self.P = self._surrogate = self._blocks = None
        if self.is_incomplete or self._is_direct or needs_matrix:
            pattern = "star" if name == "icc-star" else "box"
            self._surrogate = self._own(Surrogate(components, self._constraints, pattern))
            self.P = self._surrogate.P
        elif name == "multilevel":
            self._blocks = self._own(BlockDiagonal(components, equation.unknown.roles.schemes))

    def install(self, pc: PETSc.PC, definite: bool) -> dict[str, Any]:
        """Give ``pc`` its type, and return the defaults of its options."""
        factor = "icc" if definite else "ilu"
        defaults = {"pc_factor_levels": 1, "sub_pc_type": factor, "sub_pc_factor_levels": 1}
        pc.setType("none")
        if self._blocks:
            make_shell_preconditioner(pc, partial(_apply, self._blocks, self._constraints))
        elif self._is_direct:
            pc.setType("lu")
            if PETSc.Sys.hasExternalPackage("mumps"):
                pc.setFactorSolverType("mumps")
        elif self.is_incomplete:
            pc.setType(factor if pc.comm.size == 1 else "bjacobi")
        return defaults

    def update(self, jacobian: Jacobian, symmetric: bool) -> None:
        """Rebuild for a new Jacobian."""
        with timer("preconditioner"), Scratch() as scratch:
            local = jacobian.local
            if local is not None and not symmetric and len(jacobian.components.spaces) == 1:
                local = scratch(create_upwinded(local))
            if self._blocks:
                self._blocks.update(jacobian, local, self._constraints.free)
            elif self._surrogate:
                self._surrogate.update(jacobian, local)
                self._surrogate.P.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)


def _apply(blocks: BlockDiagonal, constraints: Constraints, x: PETSc.Vec, y: PETSc.Vec) -> None:
    y.array[:] = constraints.apply(blocks.apply, x.array_r)
