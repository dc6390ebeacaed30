"""A Function or a Constant by which something is differentiated."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd.geometry.product import ProductSpace
from dolfinx_gofd.support.structure import find_slopes, holds
from dolfinx_gofd.support.values import scalar_value


class Variable(NamedTuple):
    """Derivatives by it are the owned entries of a vector in ``space``. Collective throughout."""

    terminal: fem.Function | fem.Constant
    space: ProductSpace

    @property
    def is_constant(self) -> bool:
        """Whether it is a Constant. Not collective."""
        return isinstance(self.terminal, fem.Constant)

    @property
    def array(self) -> np.ndarray:
        """A view of its entries, ghosts included. Not collective."""
        return self.terminal.value.reshape(-1) if self.is_constant else self.terminal.x.array

    def add_up(self, shares: np.ndarray) -> np.ndarray:
        """The derivatives, given this rank's share of those by each entry of ``array``."""
        add = self.space.comm.allreduce if self.is_constant else self.space.accumulate
        return add(shares)[: self.space.owned]

    def pull_back(self, scalar: ufl.core.expr.Expr, share: float) -> np.ndarray | float:
        """The derivatives, given this rank's share of that by an expression of Constants."""
        if not holds(scalar, [self.terminal]):
            return 0.0
        slopes = find_slopes(scalar, self.terminal)
        values = [scalar_value(self.space.comm, "The derivative of a factor", x) for x in slopes]
        return self.add_up(share * np.array(values))


def create_variable(terminal: fem.Function | fem.Constant, msh: mesh.Mesh) -> Variable:
    """A Constant varies in the real space of its shape. Collective."""
    if isinstance(terminal, fem.Function):
        return Variable(terminal, ProductSpace([terminal.function_space]))
    element = basix.ufl.real_element(
        msh.basix_cell(), terminal.ufl_shape, dtype=msh.geometry.x.dtype
    )
    return Variable(terminal, ProductSpace([fem.functionspace(msh, element)]))
