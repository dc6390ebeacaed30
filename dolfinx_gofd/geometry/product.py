"""The dofs of several spaces as one vector, in the layout that DOLFINx gives to blocks."""

import itertools
from collections.abc import Iterable, Sequence
from typing import override

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.geometry.layout import Layout
from dolfinx_gofd.support.compat import is_real, refuse_foreign_real_space
from dolfinx_gofd.support.structure import Use, find_uses


class ProductSpace(Layout):
    """Each rank holds the owned dofs of all blocks, and then their ghosts. Collective to make.

    Attributes:
        blocks: The components of each space.
        spaces: The components of all, which are numbered on from block to block.
        homes: For each of those, its block and its number there.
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
        self.homes = [(b, c) for b, block in enumerate(blocks) for c in range(len(block.spaces))]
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
        b, c = self.homes[component]
        return self.blocks[b].is_in(c, dofs)

    def rows(self, component: int, dofs: Dofs | None = None) -> np.ndarray:
        """A component's owned entries: ascending, or in the order of a space that it ``is_in``."""
        b, c = self.homes[component]
        rows = self.blocks[b].rows(c, dofs) if dofs else self.blocks[b].all_rows(c)
        return rows + self.slices[b].start

    def norms(self, values: np.ndarray) -> np.ndarray:
        """For each owned dof, the Euclidean norm of its whole component. Collective."""
        return np.concatenate(list(map(Components.norms, self.blocks, self.split(values))))

    def component(self, use: Use, terminals: Sequence | None = None) -> int:
        """The component in a use of an argument, or of one of some Functions of the blocks."""
        b = terminals.index(use.terminal) if terminals else use.terminal.part() or 0
        return self.homes.index((b, self.blocks[b].of_values[use.entry]))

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
