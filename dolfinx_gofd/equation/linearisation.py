"""From a bilinear form to the Jacobian on the unknowns."""

from collections.abc import Sequence
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.fem_tools import (
    ChangeDetector,
    Compiler,
    assemble_vector,
    create_assembler,
    find_data,
)
from dolfinx_gofd._util.linalg import create_diagonal
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd._util.ufl_tools import depends_on, expand_indices, find_products, from_entries
from dolfinx_gofd._util.values import scalar_value
from dolfinx_gofd.equation.basis import Unknown
from dolfinx_gofd.equation.interpolation import InterpolationMatrix, LinearMap
from dolfinx_gofd.equation.jacobian import Jacobian, NonlocalBlock
from dolfinx_gofd.equation.terms import Samplings, compile_terms
from dolfinx_gofd.forms.parsing import ParsedForm, Term, conjugate
from dolfinx_gofd.mesh.assembly import distribute, select
from dolfinx_gofd.mesh.spaces import ProductSpace
from dolfinx_gofd.schemes.base import Assembler, Load
from dolfinx_gofd.solution.coefficients import Coefficients


class Linearisation(Owner):
    """Assembles a bilinear form on ``msh``, once it is compiled. Every method is collective."""

    def __init__(
        self, form: ParsedForm, unknown: Unknown, compiler: Compiler, msh: mesh.Mesh
    ) -> None:
        super().__init__()
        self._unknown, self._compiler, self._mesh = unknown, compiler, msh
        nodal = [term for term in form.terms if depends_on(term.v, unknown.space.trials)]
        self.form = form._replace(terms=tuple(term for term in form.terms if term not in nodal))
        self._nodal = [NodalTerm(term, unknown) for term in nodal]
        self._tested = [unknown.bases.find_tested(term) for term in self.form.terms]
        self._compiled_for: list | None = None
        self._sparse: PETSc.Mat | None = None
        self._jacobian = Jacobian(unknown.space, (), None)

    def compile(self, coefficients: Coefficients, samplings: Samplings) -> None:
        """Put in what the Functions stand for, and keep what that leaves as it was."""
        terms, local = self.form
        for nodal in self._nodal:
            nodal.compile(coefficients, self._compiler)
        self._sides = [(samplings.of_tests(term), samplings.of_trials(term)) for term in terms]
        layers = local and list(map(coefficients.weighted.get, local.coefficients()))
        if layers != self._compiled_for:
            self._local, self._compiled_for = self._unknown.weigh(local, coefficients), layers
            self._watcher = ChangeDetector(find_data(self._local), self._unknown.space.comm)
            vars(self).pop("_assemble", None)

    def jacobian(self) -> Jacobian:
        """The present matrix. It is the same object, and so are its parts, until they change."""
        old, changes = self._jacobian, [nodal.update() for nodal in self._nodal]
        if self.form.local is not None and self._watcher.changed():
            with timer("local terms"):
                self._sparse = self._own(self._assemble(), replacing=self._sparse)
            self._watcher.remember()
            changes.append(True)
        local = old.local if self._nodal else self._sparse
        if self._nodal and any(changes):
            local = self._own(add_nodal_terms(self._sparse, self._nodal), replacing=local)
        nonlocal_blocks = []
        for term, (test, trial), row in zip(
            self.form.terms, self._sides, self._tested, strict=True
        ):
            scale = scalar_value(old.space.comm, "coefficient", term.scale)
            nonlocal_blocks.append(
                NonlocalBlock(term.scheme, scale, test(), trial(), row, term.is_transposed)
            )
        if local is not old.local or tuple(nonlocal_blocks) != old.nonlocal_blocks:
            self._jacobian = Jacobian(old.space, tuple(nonlocal_blocks), local)
        return self._jacobian

    @cached_property
    def diagonal_orders(self) -> dict[int, int]:
        """The components that the local form couples with themselves, and the order of that."""
        orders: dict[int, int] = {}
        for integral in () if self.form.local is None else self.form.local.integrals():
            for product in find_products(integral):
                row, column = map(self._unknown.space.component, product)
                if row == column:
                    orders[row] = max(orders.get(row, 0), sum(use.order for use in product))
        return orders

    @property
    def is_saddle_point(self) -> bool:
        """Whether a field lacks a diagonal block, or the fractional part of one."""
        space, pairs = self._unknown.space, zip(self.form.terms, self._tested, strict=True)
        rows = [(term, c) for term, c in pairs if not term.scheme.is_compact]
        own = {
            c for term, c in rows if c in space.find_orders(expand_indices(term.w), space.trials)
        }
        fields = set(range(len(space.spaces))) - set(space.reals)
        return len(fields) > 1 and not (
            all(c in own for _, c in rows) and fields <= own.union(self.diagonal_orders)
        )

    @cached_property
    def _assemble(self) -> Assembler:
        return compile_matrix(self._local, self._unknown.space, self._compiler, self._mesh)


class NodalTerm:
    """Each row is the operator's action on w, times c at the row's node. Collective throughout."""

    def __init__(self, term: Term, unknown: Unknown) -> None:
        self._space, self._dofs = space, dofs = unknown.space, term.scheme.dofs
        self._rows = space.rows(unknown.bases.find_tested(term), dofs)
        self._sampling: InterpolationMatrix | None = None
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
        for matrix in (first, *others):
            linalg.add_matrix(total, 1, matrix)
        if local is not None:
            linalg.add_matrix(total, 1, local)
    return total


def compile_vector(form: ufl.Form, space: ProductSpace, compiler: Compiler, msh: mesh.Mesh) -> Load:
    """A function that gives the owned entries of a linear form. Both are collective."""
    blocks = {row: compiler.form(block, msh) for (row,), block in space.split_form(form).items()}
    return partial(_join_vectors, blocks, space)


def compile_matrix(
    form: ufl.Form, space: ProductSpace, compiler: Compiler, msh: mesh.Mesh
) -> Assembler:
    """A function that gives a bilinear form as a new AIJ Mat. Both are collective."""
    blocks = {
        (row, column): create_assembler(compiler.form(block, msh), space.comm, row == column)
        for (row, column), block in space.split_form(form).items()
    }
    for b, block in enumerate(space.blocks):
        blocks.setdefault((b, b), partial(create_diagonal, space.comm, np.zeros(block.owned)))
    return blocks[0, 0] if len(blocks) == 1 else partial(_join_matrices, blocks, space)


def _join_vectors(blocks: dict[int, fem.Form], space: ProductSpace) -> np.ndarray:
    values = np.zeros(space.owned, PETSc.ScalarType)
    for row, form in blocks.items():
        values[space.slices[row]] = assemble_vector(form)
    return values


def _join_matrices(blocks: dict[tuple[int, int], Assembler], space: ProductSpace) -> PETSc.Mat:
    numbers = range(len(space.blocks))
    with Scratch() as scratch:
        found = {place: scratch(assemble()) for place, assemble in blocks.items()}
        rows = [[found.get((row, column)) for column in numbers] for row in numbers]
        return scratch(PETSc.Mat().createNest(rows, comm=space.comm)).convert("aij", PETSc.Mat())
