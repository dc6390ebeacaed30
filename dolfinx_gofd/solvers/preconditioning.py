"""The preconditioners that users choose by name."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.solvers.matrix import Terms
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.arguments import require_choice
from dolfinx_gofd.support.linalg import multiply
from dolfinx_gofd.support.ownership import Owner, Scratch
from dolfinx_gofd.support.shell import make_shell_preconditioner
from dolfinx_gofd.support.timing import timer

PRECONDITIONERS = ("icc", "icc-star", "multilevel", "none")
# Under strong advection ILU is unstable without a little diffusion. Full upwinding, at 0.5,
# would take many times the iterations.
_UPWINDING = 0.05


class Preconditioning(Owner):
    """What a system's preconditioner is built from. Every method is collective.

    Args:
        scheme: The operator.
        constraints: The system's constrained dofs.
        name: The name that the user chose.
        needs_matrix: Whether the user has asked for one of PETSc's preconditioners instead.

    Attributes:
        P: The sparse surrogate of the system, or None if nothing needs it.
        factorises: Whether the default is an incomplete factorisation of ``P``.
    """

    def __init__(
        self, scheme: Scheme, constraints: Constraints, name: str, needs_matrix: bool
    ) -> None:
        super().__init__()
        require_choice("preconditioner", name, PRECONDITIONERS)
        self._constraints, self.factorises = constraints, name.startswith("icc")
        self.P = self._multilevel = None
        self._structure = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        if self.factorises or needs_matrix:
            surrogate = scheme.create_surrogate("star" if name == "icc-star" else "box")
            self._surrogate = self._own(constraints.restrict(surrogate))
            self.P = self._own(self._surrogate.copy())
        elif name == "multilevel":
            self._multilevel = self._own(scheme.create_multilevel())

    def install(self, pc: PETSc.PC, definite: bool) -> dict[str, Any]:
        """Give ``pc`` its type, and return the defaults of its options."""
        factor = "icc" if definite else "ilu"
        pc.setType("none")
        if self._multilevel:
            make_shell_preconditioner(pc, self._apply)
        elif self.factorises:
            pc.setType(factor if pc.comm.size == 1 else "bjacobi")
        return {"pc_factor_levels": 1, "sub_pc_type": factor, "sub_pc_factor_levels": 1}

    def update(self, terms: Terms, symmetric: bool) -> None:
        """Rebuild for new terms."""
        with timer("preconditioner"), Scratch() as scratch:
            local, constrained = terms.local, terms.constrained
            if local is not None and not symmetric:
                local = scratch(_upwinded(local))
                constrained = self._constraints.restrict(scratch(local.copy()))
            if self._multilevel:
                self._multilevel.update(abs(terms.coefficient), local)
            elif self.P:
                self._fill(self.P, terms.coefficient, constrained)
                self.P.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)

    def _fill(self, P: PETSc.Mat, coefficient: complex, local: PETSc.Mat | None) -> None:
        """Fill P in place, since SNES keeps it. The local term's pattern joins it once."""
        known = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        P.zeroEntries()
        P.axpy(coefficient, self._surrogate, known)
        if local is not None:
            P.axpy(1, local, self._structure)
            self._structure = known
        linalg.add_diagonal(P, ~self._constraints.free)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._multilevel is not None
        self._multilevel.apply(x, y)
        y.array[self._constraints.rows] = x.array_r[self._constraints.rows]


def _upwinded(local: PETSc.Mat) -> PETSc.Mat:
    """A copy with added diffusion, in proportion to its skew part."""
    with Scratch() as scratch:
        skew = scratch(local.transpose(PETSc.Mat()))
        linalg.add_matrix(skew, -1, local)
        diffusion = scratch(linalg.map_entries(skew, lambda values: -np.abs(values) * _UPWINDING))
        linalg.add_diagonal(diffusion, -multiply(diffusion, np.ones(local.getLocalSize()[0])))
        result = local.copy()
        linalg.add_matrix(result, 1, diffusion)
    return result
