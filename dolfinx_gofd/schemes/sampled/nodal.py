"""From a Function's nodal values to the unknowns that stand for it."""

from collections import deque

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.schemes.sampled.weight import Weight


class NodalReader:
    """Under the corrected scheme, finds the v for which ρ^s v has given nodal values.

    Nodal values say nothing of v on the boundary, so there it is continued from inside. For a
    problem's own recent solutions it is remembered instead: a time loop then loses nothing by
    passing its state through P1 Functions. Every method is collective.
    """

    def __init__(self, simplices: Simplices, weight: Weight) -> None:
        self._simplices, self._weight = simplices, weight
        self._recent: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=4)

    def remember(self, u: fem.Function, unknowns: np.ndarray) -> None:
        """Note that the present values of ``u`` came from ``unknowns``."""
        self._recent.appendleft((u.x.array[: len(unknowns)].copy(), unknowns))

    def read(self, u: fem.Function, name: str, strict: bool = True) -> np.ndarray:
        """The owned unknowns for the user's argument ``name``; ``strict`` as in ``try_to_read``."""
        if (unknowns := self.try_to_read(u, strict)) is None:
            raise ValueError(
                f'Under scheme="corrected", {name} must vanish on the boundary. Set it to zero '
                'at the dofs of the exterior facets, or use scheme="linear".'
            )
        return unknowns

    def try_to_read(self, u: fem.Function, strict: bool = True) -> np.ndarray | None:
        """The owned unknowns. Boundary values that the weight loses give None if ``strict``."""
        comm, weight = self._simplices.comm, self._weight
        values = u.x.array[: self._simplices.owned].astype(PETSc.ScalarType)
        for nodal, unknowns in self._recent:
            if comm.allreduce(np.array_equal(nodal, values), MPI.LAND):
                return unknowns
        inner = weight.at_vertices > 0
        largest, on_boundary = (
            comm.allreduce(np.abs(part).max(initial=0), MPI.MAX)
            for part in (values, values[~inner])
        )
        if strict and on_boundary > 1e-3 * largest:
            return None
        factor = np.divide(values, weight.at_vertices, where=inner, out=np.zeros_like(values))
        if np.iscomplexobj(factor):
            return self._continue(factor.real) + 1j * self._continue(factor.imag)
        return self._continue(factor)

    def _continue(self, factor: np.ndarray) -> np.ndarray:
        """Give each boundary vertex the mean of its neighbours, layer by layer from inside."""
        simplices = self._simplices
        values, known = simplices.with_ghosts(factor), ~simplices.on_boundary
        cells = simplices.of_cells[simplices.on_boundary[simplices.of_cells].any(axis=1)]
        while True:
            count = simplices.sum_at(cells, known[cells].sum(axis=1, keepdims=True))
            reached = ~known & (count > 0)
            if not simplices.comm.allreduce(reached.any(), MPI.LOR):
                return values[: simplices.owned]
            total = simplices.sum_at(cells, values[cells].sum(axis=1, keepdims=True))
            values[reached] = total[reached] / count[reached]
            known = known | reached
