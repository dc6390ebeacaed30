"""From a bilinear form to the Jacobian on the unknowns."""

from functools import cached_property

from petsc4py import PETSc

from dolfinx import mesh

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.jacobian import Coupling, Jacobian
from dolfinx_gofd.equations.local import compile_matrix
from dolfinx_gofd.equations.nodal import NodalTerm, add_nodal_terms
from dolfinx_gofd.equations.parsing import ParsedForm
from dolfinx_gofd.equations.samplings import Samplings
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.schemes.scheme import Assembler
from dolfinx_gofd.support.assembly import Compiler, Watcher, find_data
from dolfinx_gofd.support.ownership import Owner
from dolfinx_gofd.support.structure import find_products, flatten, holds
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import scalar_value


class Linearisation(Owner):
    """Assembles a bilinear form on ``msh``, once it is compiled. Every method is collective."""

    def __init__(
        self, form: ParsedForm, unknown: Unknown, compiler: Compiler, msh: mesh.Mesh
    ) -> None:
        super().__init__()
        self._unknown, self._compiler, self._mesh = unknown, compiler, msh
        nodal = [term for term in form.terms if holds(term.v, unknown.space.trials)]
        self.form = form._replace(terms=tuple(term for term in form.terms if term not in nodal))
        self._nodal = [NodalTerm(term, unknown) for term in nodal]
        self._tested = [unknown.bases.find_tested(term) for term in self.form.terms]
        self._layers: list | None = None
        self._sparse: PETSc.Mat | None = None
        self._jacobian = Jacobian(unknown.space, (), None)

    def compile(self, coefficients: Coefficients, samplings: Samplings) -> None:
        """Put in what the Functions stand for, and keep what that leaves as it was."""
        terms, local = self.form
        for nodal in self._nodal:
            nodal.compile(coefficients, self._compiler)
        self._sides = [(samplings.of_tests(term), samplings.of_trials(term)) for term in terms]
        layers = local and list(map(coefficients.layers.get, local.coefficients()))
        if layers != self._layers:
            self._local, self._layers = self._unknown.weigh(local, coefficients), layers
            self._watcher = Watcher(find_data(self._local), self._unknown.space.comm)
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
        couplings = []
        for term, (test, trial), row in zip(
            self.form.terms, self._sides, self._tested, strict=True
        ):
            scale = scalar_value(old.space.comm, "coefficient", term.scale)
            couplings.append(Coupling(term.scheme, scale, test(), trial(), row, term.is_transposed))
        if local is not old.local or tuple(couplings) != old.couplings:
            self._jacobian = Jacobian(old.space, tuple(couplings), local)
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
        rows = [(term, c) for term, c in pairs if not term.scheme.is_smoothing]
        own = {c for term, c in rows if c in space.find_orders(flatten(term.w), space.trials)}
        fields = set(range(len(space.spaces))) - set(space.reals)
        return len(fields) > 1 and not (
            all(c in own for _, c in rows) and fields <= own.union(self.diagonal_orders)
        )

    @cached_property
    def _assemble(self) -> Assembler:
        return compile_matrix(self._local, self._unknown.space, self._compiler, self._mesh)
