"""Terms K(w, c · v) whose coefficient holds the trial function. Their matrices are sparse."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.interpolation import LinearMap, Sampling
from dolfinx_gofd.equations.parsing import Term, conjugate
from dolfinx_gofd.equations.terms import compile_terms
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.geometry.matrices import distribute, select
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.assembly import Compiler
from dolfinx_gofd.support.ownership import Scratch
from dolfinx_gofd.support.structure import from_entries


class NodalTerm:
    """Each row is the operator's action on w, times c at the row's node. Collective throughout."""

    def __init__(self, term: Term, unknown: Unknown) -> None:
        self._space, self._dofs = space, dofs = unknown.space, term.scheme.dofs
        self._rows = space.rows(unknown.bases.find_tested(term), dofs)
        self._sampling: Sampling | None = None
        self._factors = np.zeros(dofs.owned)
        (self._term,) = compile_terms([term], [True])
        # Only one entry of the test functions occurs, so ones in all of them leave c.
        ones = {v: from_entries([1] * int(np.prod(v.ufl_shape)), v.ufl_shape) for v in space.tests}
        self._coefficient = conjugate(ufl.replace(term.v, ones))

    def compile(self, coefficients: Coefficients, compiler: Compiler) -> None:
        """Take what the Functions now stand for."""
        self._term.compile(coefficients, compiler)
        space = self._space
        self._map = LinearMap(self._coefficient, space.trials, space, self._dofs, compiler)

    def update(self) -> bool:
        """Read the present values, and tell whether the matrix has changed."""
        self._term.update({})
        sampling, factors = self._map.sampling(), self._term.scale * self._term.action()
        is_new = sampling is not self._sampling or self._dofs.anywhere(factors != self._factors)
        self._sampling, self._factors = sampling, factors
        return is_new

    def assemble(self) -> PETSc.Mat:
        """The matrix as of the last ``update``, as a new one."""
        rows = self._map.sampling().scaled(self._factors)
        with Scratch() as scratch:
            embedding = scratch(scratch(select(self._rows, self._space)).transpose(PETSc.Mat()))
            at_nodes = scratch(distribute(rows.matrix, self._dofs, self._space))
            return scratch(embedding.matMult(at_nodes)).copy()


def add_nodal_terms(local: PETSc.Mat | None, terms: Sequence[NodalTerm]) -> PETSc.Mat:
    """A new matrix: the sum of the terms and of a local one. Collective."""
    with Scratch() as scratch:
        first, *others = [scratch(term.assemble()) for term in terms]
        total = linalg.create_diagonal(first.comm.tompi4py(), np.zeros(first.getLocalSize()[0]))
        for matrix in (first, *others, *[local] * bool(local)):
            linalg.add_matrix(total, 1, matrix)
    return total
