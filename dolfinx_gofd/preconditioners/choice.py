"""The preconditioners that users choose by name."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.checks import require_choice
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd._util.shell import is_shell_preconditioner, make_shell_preconditioner
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.jacobian import Constrained
from dolfinx_gofd.mesh.spaces import ProductSpace
from dolfinx_gofd.preconditioners.field_split import BlockPreconditioner
from dolfinx_gofd.preconditioners.sparse import add_nonlocal_block, create_upwinded
from dolfinx_gofd.schemes.base import Scheme

PRECONDITIONERS = ("icc", "icc-star", "multilevel", "none")


class Preconditioning(Owner):
    """What a system's preconditioner is built from. Every method is collective.

    Args:
        equation: The system's equation.
        matrix: Its matrix.
        name: The name that the user chose.

    Attributes:
        is_incomplete: Whether the default is an incomplete factorisation of the surrogate.
        find_rows: Gives the rows on which the solver works, when it has left some out.
    """

    def __init__(self, equation: Equation, matrix: Constrained, name: str) -> None:
        super().__init__()
        require_choice("preconditioner", name, PRECONDITIONERS)
        self._matrix, self._name, self._schemes = matrix, name, equation.unknown.bases.schemes
        # The diagonal blocks of a saddle point say little of it, so its surrogate is factorised.
        self._is_direct = name != "none" and equation.linearisation.is_saddle_point
        self._is_direct |= name.startswith("icc") and bool(equation.space.reals)
        self.is_incomplete = name.startswith("icc") and not self._is_direct
        self.find_rows: Callable[[], np.ndarray] | None = None
        self._surrogates: dict[Scheme, PETSc.Mat] = {}
        self._P: PETSc.Mat = None
        self.expire(symmetric=True)

    def install(self, pc: PETSc.PC, definite: bool) -> dict[str, Any]:
        """Give ``pc`` its type, and return the defaults of its options."""
        factor = "icc" if definite else "ilu"
        pc.setType("none")
        if self._is_direct:
            pc.setType("lu")
        elif self.is_incomplete:
            pc.setType(factor if pc.comm.size == 1 else "bjacobi")
        elif self._name == "multilevel":
            make_shell_preconditioner(pc, self._apply)
        defaults = {"pc_factor_levels": 1, "sub_pc_type": factor, "sub_pc_factor_levels": 1}
        # PETSc's own LU does not pivot.
        pivots = self._is_direct and PETSc.Sys.hasExternalPackage("mumps")
        return defaults | ({"pc_factor_mat_solver_type": "mumps"} if pivots else {})

    def expire(self, symmetric: bool) -> None:
        """Note that the matrix has changed."""
        self._prepared_for: bool | None = None
        self._is_symmetric = symmetric

    def prepare(self, pc: PETSc.PC) -> PETSc.Mat | None:
        """Bring up to date what ``pc`` now needs, and return the surrogate if that is it."""
        jacobian, is_multilevel = self._matrix.jacobian, is_shell_preconditioner(pc)
        if pc.getType() == "none":
            return None
        if pc.getType() == "fieldsplit" and not pc.getAttr("has_fields"):
            _set_fields(pc, jacobian.space)
        if self._prepared_for != is_multilevel:
            with timer("preconditioner"), Scratch() as scratch:
                local = jacobian.local
                if local and not self._is_symmetric and len(jacobian.space.spaces) == 1:
                    local = scratch(create_upwinded(local))
                if is_multilevel:
                    self._blocks.update(self._matrix, local, self._is_symmetric)
                else:
                    self._P = self._own(self._create_surrogate(local), replacing=self._P)
            self._prepared_for = is_multilevel
        return None if is_multilevel else self._P

    @cached_property
    def _blocks(self) -> BlockPreconditioner:
        return self._own(BlockPreconditioner(self._matrix.jacobian.space, self._schemes))

    def _create_surrogate(self, local: PETSc.Mat | None) -> PETSc.Mat:
        """A new matrix each time, since its pattern follows the values in the form."""
        jacobian, constraints = self._matrix.jacobian, self._matrix.constraints
        P = linalg.create_diagonal(jacobian.space.comm, 0.0 * constraints.free)
        for block in jacobian.nonlocal_blocks:
            if (scheme := block.scheme) not in self._surrogates:
                pattern = "star" if self._name == "icc-star" else "box"
                self._surrogates[scheme] = self._own(scheme.create_surrogate(pattern))
            add_nonlocal_block(P, block, self._surrogates[scheme], jacobian.space)
        if local is not None:
            linalg.add_matrix(P, 1, local)
        constraints.restrict(P, identity=True).setOption(P.Option.SYMMETRIC, self._is_symmetric)
        # PETSc's factorisations may crash on a matrix whose pattern has grown in place.
        with Scratch() as scratch:
            return scratch(P).copy()

    def _apply(self, x: np.ndarray) -> np.ndarray:
        constraints = self._matrix.constraints
        if len(x) == len(constraints.free) or self.find_rows is None:
            return constraints.apply(self._blocks.apply, x)
        whole, rows = np.zeros(len(constraints.free), x.dtype), self.find_rows()
        whole[rows] = x
        return constraints.apply(self._blocks.apply, whole)[rows]


def _set_fields(pc: PETSc.PC, space: ProductSpace) -> None:
    """Name the blocks, or the outermost sub-spaces of a single one, "0", "1" and so on."""
    W, fields = space.blocks[0].W, [np.r_[rows] for rows in space.slices]
    if len(fields) == 1:
        fields = [np.unique(W.sub(i).dofmap.list) for i in range(W.num_sub_spaces)]
    for i, rows in enumerate(fields):
        numbers = space.numbers[rows[rows < space.owned]].astype(PETSc.IntType)
        field = PETSc.IS().createGeneral(numbers, space.comm)
        pc.setFieldSplitIS((str(i), field))
        field.destroy()
    pc.setAttr("has_fields", True)
