"""A Function or a Constant by which something is differentiated."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.compat import create_space_of_constants
from dolfinx_gofd._util.ufl_tools import depends_on, find_slopes
from dolfinx_gofd._util.values import scalar_value
from dolfinx_gofd.mesh.spaces import ProductSpace


class Variable(NamedTuple):
    """A Function or a Constant, with the space of the directions in which it varies.

    The derivatives by a Function are those by its owned dofs. Of the derivatives by a Constant,
    each rank holds all. The methods are collective, and the properties are not.
    """

    terminal: fem.Function | fem.Constant
    space: ProductSpace

    @property
    def is_constant(self) -> bool:
        """Whether it is a Constant."""
        return isinstance(self.terminal, fem.Constant)

    @property
    def array(self) -> np.ndarray:
        """A view of its entries, ghosts included."""
        return self.terminal.value.reshape(-1) if self.is_constant else self.terminal.x.array

    @property
    def size(self) -> int:
        """The number of derivatives that this rank holds."""
        return len(self.array) if self.is_constant else self.space.owned

    def add_up(self, shares: np.ndarray) -> np.ndarray:
        """Return the derivatives, given this rank's share of those by each entry of ``array``."""
        add = self.space.comm.allreduce if self.is_constant else self.space.accumulate
        return add(shares)[: self.size]

    def from_directions(self, by_dofs: np.ndarray) -> np.ndarray:
        """Return the derivatives, given those by the owned dofs of ``space``."""
        if not self.is_constant:
            return by_dofs
        return self.add_up(by_dofs.reshape(-1, self.size).sum(axis=0))

    def pull_back(self, scalar: ufl.core.expr.Expr, share: float) -> np.ndarray | float:
        """Return the derivatives, given this rank's share of that by an expression of Constants."""
        if not depends_on(scalar, [self.terminal]):
            return 0.0
        slopes = find_slopes(scalar, self.terminal)
        values = [scalar_value(self.space.comm, "The derivative of a factor", x) for x in slopes]
        return self.add_up(share * np.array(values))


def create_variable(terminal: fem.Function | fem.Constant, msh: mesh.Mesh) -> Variable:
    """Return a Function or a Constant on ``msh`` as a Variable. Collective."""
    if isinstance(terminal, fem.Function):
        return Variable(terminal, ProductSpace([terminal.function_space]))
    return Variable(terminal, ProductSpace([create_space_of_constants(msh, terminal.ufl_shape)]))
