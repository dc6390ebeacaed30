"""The components of scalar, vector and mixed spaces, and of products of spaces."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.compat import is_real, refuse_foreign_real_space
from dolfinx_gofd._util.mpi import lasting_communicator
from dolfinx_gofd._util.ufl_tools import Use, find_uses
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.layout import Layout, unroll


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


class ProductSpace(Layout):
    """Each rank holds the owned dofs of all blocks, and then their ghosts. Collective to make.

    Attributes:
        blocks: The components of each space.
        spaces: The components of all, which are numbered on from block to block.
        block_places: For each of those, its block and its number there.
        reals: Those that are in a real space.
        slices: The owned entries of each block.
        places: The entries of each block, ghosts included.
        tests: A test function for each block.
        trials: A trial function for each.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        for W in spaces:
            refuse_foreign_real_space(W)
        self.blocks = blocks = [Components(W) for W in spaces]
        self.comm, self.mesh = blocks[0].comm, spaces[0].mesh
        self.tests, self.trials = (create_arguments(spaces, number) for number in (0, 1))
        self.spaces = [space for block in blocks for space in block.spaces]
        self.block_places = [
            (b, c) for b, block in enumerate(blocks) for c in range(len(block.spaces))
        ]
        self.reals = [c for c, W in enumerate(self.spaces) if is_real(W.ufl_element())]
        sizes = [b.owned for b in blocks] + [len(b.numbers) - b.owned for b in blocks]
        ranges = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))
        self.slices = [slice(*x) for x in ranges[: len(blocks)]]
        self.owned = self.slices[-1].stop
        self.places = [
            np.r_[owned, slice(*ghosts)]
            for owned, ghosts in zip(self.slices, ranges[len(blocks) :], strict=True)
        ]
        first = self.comm.scan(self.owned) - self.owned
        self.numbers = self.with_ghosts(first + np.arange(self.owned)).astype(np.int64)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of the owned values of each block."""
        return [values[rows] for rows in self.slices]

    def is_in(self, component: int, dofs: Dofs) -> bool:
        """Whether a component has the mesh and the element of a scalar space."""
        b, c = self.block_places[component]
        return self.blocks[b].is_in(c, dofs)

    def rows(self, component: int, dofs: Dofs | None = None) -> np.ndarray:
        """A component's owned entries: ascending, or in the order of a space that it ``is_in``."""
        b, c = self.block_places[component]
        rows = self.blocks[b].rows(c, dofs) if dofs else self.blocks[b].all_rows(c)
        return rows + self.slices[b].start

    def norms(self, values: np.ndarray) -> np.ndarray:
        """For each owned dof, the Euclidean norm of its whole component. Collective."""
        return np.concatenate(list(map(Components.norms, self.blocks, self.split(values))))

    def component(self, use: Use, terminals: Sequence | None = None) -> int:
        """The component in a use of an argument, or of one of some Functions of the blocks."""
        b = terminals.index(use.terminal) if terminals else use.terminal.part() or 0
        return self.block_places.index((b, self.blocks[b].of_values[use.entry]))

    def find_orders(self, expression: ufl.core.expr.Expr, terminals: Sequence) -> dict[int, int]:
        """The components that a flat expression holds, each with its highest derivative."""
        uses = sorted(find_uses(expression, terminals), key=lambda use: use.order)
        return dict(sorted({self.component(use, terminals): use.order for use in uses}.items()))

    def split_form(self, form: ufl.Form) -> dict[tuple[int, ...], ufl.Form]:
        """The blocks of a form that are not zero, by their row and perhaps their column."""
        sides = [self.tests, self.trials][: 1 + max(a.number() for a in form.arguments())]
        found = {}
        for place in itertools.product(range(len(self.blocks)), repeat=len(sides)):
            others = (a for k, side in zip(place, sides, strict=True) for a in _but(side, k))
            zeros = {a: ufl.zero(*a.ufl_shape) for a in others}
            found[place] = ufl.replace(form, zeros) if zeros else form
        return {place: block for place, block in found.items() if not block.empty()}

    @override
    def _share(self, values: np.ndarray, add: bool) -> np.ndarray:
        if self.comm.size == 1:
            return values.astype(float)
        result = np.empty(sum(map(len, self.places)))
        for block, owned, places in zip(self.blocks, self.slices, self.places, strict=True):
            result[places] = block._share(values[places if add else owned], add)
        return result


def create_arguments(spaces: Sequence[fem.FunctionSpace], number: int) -> list[ufl.Argument]:
    """The test (0) or trial (1) function of each block."""
    parts = range(len(spaces)) if len(spaces) > 1 else [None]
    return [ufl.Argument(W, number, part) for W, part in zip(spaces, parts, strict=True)]


def _but(items: list, index: int) -> Iterable:
    return items[:index] + items[index + 1 :]
