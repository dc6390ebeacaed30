"""The components of a scalar, vector or mixed space."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.geometry.layout import Layout, unroll
from dolfinx_gofd.support.compat import is_real
from dolfinx_gofd.support.parallel import lasting_communicator


class Components(Layout):
    """The dofs of any space, as those of its innermost sub-spaces. Construction is collective.

    Attributes:
        spaces: Those sub-spaces.
        of_values: The one to which each entry of a flattened value belongs.
    """

    def __init__(self, W: fem.FunctionSpace) -> None:
        dofmap = W.dofmap
        super().__init__(lasting_communicator(W.mesh.comm), dofmap.index_map, dofmap.index_map_bs)
        self.W, self.spaces = W, list(_innermost(W))
        sizes = [math.prod(space.value_shape) for space in self.spaces]
        self.of_values: list[int] = np.repeat(range(len(sizes)), sizes).tolist()
        self._rows: dict[tuple[int, Dofs], np.ndarray] = {}

    def is_in(self, component: int, dofs: Dofs) -> bool:
        """Whether a component has the mesh and the element of a scalar space."""
        space, V = self.spaces[component], dofs.V
        return (
            space.mesh.ufl_domain() is V.mesh.ufl_domain()
            and space.ufl_element() == V.ufl_element()
        )

    def rows(self, component: int, dofs: Dofs) -> np.ndarray:
        """The numbers of a component's owned dofs, in the order of a space that it ``is_in``."""
        if (component, dofs) not in self._rows:
            rows = np.empty(len(dofs.numbers), np.int32)
            rows[dofs.V.dofmap.list] = self.spaces[component].dofmap.list
            self._rows[component, dofs] = rows[: dofs.owned]
        return self._rows[component, dofs]

    def collapse(self, component: int) -> tuple[fem.FunctionSpace, np.ndarray]:
        """A space of its own for a component, and the numbers here of its dofs and ghosts."""
        if self.spaces[component] is self.W:
            return self.W, np.arange(len(self.numbers))
        space, numbers = self.spaces[component].collapse()
        return space, np.ravel(numbers)

    def all_rows(self, component: int) -> np.ndarray:
        """The ascending numbers of a component's owned dofs."""
        return np.flatnonzero(self._of_dofs == component)

    def norms(self, values: np.ndarray) -> np.ndarray:
        """For each owned dof, the Euclidean norm of its whole component. Collective."""
        squares = np.bincount(self._of_dofs, abs(values) ** 2, len(self.spaces))
        return np.sqrt(self.comm.allreduce(squares))[self._of_dofs]

    @cached_property
    def _of_dofs(self) -> np.ndarray:
        owners = np.zeros(len(self.numbers), np.int32)
        for component, space in enumerate(self.spaces[1:], 1):
            owners[unroll(space.dofmap.list, space.dofmap.bs)] = component
        return owners[: self.owned]


def _innermost(W: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    element = W.ufl_element()
    if W.num_sub_spaces == 0 or is_real(element) or (not element.is_mixed and element.is_symmetric):
        yield W
    else:
        for i in range(W.num_sub_spaces):
            yield from _innermost(W.sub(i))
