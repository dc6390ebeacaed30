"""The two matrices of an eigenvalue problem, without the constrained rows."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.fem_tools import compile_form, create_assembler, create_function
from dolfinx_gofd._util.linalg import diagonal_of
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.petsc_errors import explain_petsc_errors
from dolfinx_gofd._util.shell import Map, create_shell
from dolfinx_gofd._util.ufl_tools import is_zero_order, zero_order_part
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.jacobian import Properties
from dolfinx_gofd.exterior.data import ExteriorData
from dolfinx_gofd.forms.arguments import parse_on
from dolfinx_gofd.forms.parsing import ParsedForm, parse
from dolfinx_gofd.forms.term import create_form
from dolfinx_gofd.operators.base import Operator, scheme_of, space_of
from dolfinx_gofd.schemes.base import Assembler
from dolfinx_gofd.solution.weighted_forms import substitute
from dolfinx_gofd.solvers.linear import LinearSolver


class Pencil(Owner):
    """A and B on the free unknowns, shifted and scaled. Every method is collective.

    The shift lifts the potential to zero or above. The scaling gives B a unit diagonal, and the
    low eigenvalues a size of about one, so that tolerances do not depend on units.

    Attributes:
        A: The shell matrix.
        B: The mass matrix.
        assemble_nodal_mass: Gives a new matrix of m for plain finite element functions.
        size: The number of free unknowns.
    """

    def __init__(
        self,
        op: Operator,
        a: ufl.Form | None,
        m: ufl.Form | None,
        preconditioner: str,
        options: ScopedOptions,
    ) -> None:
        super().__init__()
        self._scheme, V = scheme_of(op), space_of(op)
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), create_function(V)
        extra = ParsedForm(()) if a is None else parse_on("a", a, [V], 2)
        mass = parse_on("m", ufl.inner(u, v) * ufl.dx if m is None else m, [V], 2)
        if mass.terms or mass.local is None:
            raise ValueError("m must be a positive definite UFL form, without fractional terms.")
        F = ParsedForm(
            parse("op", create_form(op, u, v, ExteriorData())).terms + extra.terms
        ).substitute({u: w})
        self._equation = equation = self._own(
            Equation(F, [w], has_forms=True, further=(mass, extra))
        )
        self.space, self.unknown = equation.space, equation.unknown
        if self._scheme.is_compact:
            self._scheme = self.unknown.bases.leading[0] or self._scheme
        self._forms = mass.local, extra.local
        self._compiled_for: dict | None = None
        self._linear = self._own(LinearSolver(equation, preconditioner, options))

        self._free = free = equation.constraints.free
        comm, count, pc = equation.comm, int(free.sum()), self._linear.ksp.getPC()
        numbers = self.space.numbers[: len(free)][free].astype(PETSc.IntType)
        self.size, self._rows = (
            comm.allreduce(count),
            self._own(PETSc.IS().createGeneral(numbers, comm)),
        )
        self._root = root = np.ones(count)
        self.A = self._own(
            create_shell(comm, count, partial(_on_free, self._linear.matrix.apply, free, root, 1))
        )
        self.precondition = partial(
            _on_free, lambda x: linalg.on_vectors(comm, pc.apply, x, x), free, root, -1
        )
        self.B = self._shifted = PETSc.Mat()
        self.update()

    def update(self) -> None:
        """Assemble for the current values in the forms."""
        self._equation.prepare()
        if self._compiled_for is not (layers := self._equation.coefficients.weighted):
            self._mass, self._local = map(self._split, "ma", self._forms)
            m = self._forms[0]
            self.assemble_nodal_mass = self._compile(
                substitute(m, self._equation.coefficients.expressions(m))
            )
            self._compiled_for = layers
        jacobian, free, comm = self._equation.jacobian(), self._free, self.space.comm
        with Scratch() as scratch:
            (M, rest), (potential, local) = (
                [scratch(assemble()) for assemble in form] for form in (self._mass, self._local)
            )
            linalg.add_matrix(M, 1, rest)
            linalg.add_matrix(local, 1, potential)
            masses = diagonal_of(M).real[free]
            if not all(
                replace(jacobian, nonlocal_blocks=(), local=M).classify(free)
            ) or self.space.anywhere(masses <= 0):
                raise ValueError("m must be real, symmetric and positive on the whole domain.")
            # Before the shift, since what that leaves of a potential may be mere rounding.
            if not replace(jacobian, local=local).classify(free).symmetric:
                raise ValueError(
                    "EigenProblem needs a real, symmetric form a, and an order that does not "
                    "vary. Remove the other terms."
                )
            self._scale, self._unit = masses**-0.5, self._estimate_unit(masses)
            ratios = diagonal_of(potential).real[free] / masses
            self._least_potential = comm.allreduce(ratios.min(initial=np.inf), MPI.MIN)
            # A relative tolerance cannot be met at the eigenvalue zero of the constants. A
            # compact operator may be negative, and as large as a few of its units.
            extension = 4 if self._scheme.is_compact else self._scheme.parts is not None
            self._shift = extension * self._unit - self._least_potential
            linalg.add_matrix(local, self._shift, M)
            self._shifted = self._own(local.copy(), replacing=self._shifted)
            self.B = self._own(M.createSubMatrix(self._rows, self._rows), replacing=self.B)
        linalg.scale_matrix(self.B, self._scale, self._scale)
        self._root[:] = self._scale / np.sqrt(self._unit)
        self.A.stateIncrease()
        self._linear.set_operators(
            replace(jacobian, local=self._shifted if self._shifted.norm() else None),
            properties=Properties(),
        )
        with self._linear.options.active(), explain_petsc_errors():
            self._linear.ksp.setUp()
            self._linear.ksp.setUpOnBlocks()

    def require_isolated(self, lowest: np.ndarray) -> None:
        """Raise if eigenvalues belong to the short waves that only the potential acts on."""
        a, limit = self._forms[1], self._least_potential
        count = np.sum(lowest < limit - 1e-6 * self._unit)
        if self._scheme.is_compact and (a is None or is_zero_order(a)) and count < len(lowest):
            raise ValueError(
                f"Only {count} eigenvalues lie below {limit:.6g}, where those of a Convolution "
                "cluster. For its largest ones, change the kernel's sign, or give a target."
            )

    def to_scaled(self, value: float) -> float:
        """The eigenvalue of this pencil for one of the user's."""
        return (value + self._shift) / self._unit

    def from_scaled(self, values: np.ndarray) -> np.ndarray:
        """The user's eigenvalues for those of this pencil."""
        return self._unit * values - self._shift

    def expand(self, reduced: np.ndarray) -> np.ndarray:
        """Rows of unknowns for rows of this pencil's, each with its largest entry positive."""
        vectors = np.zeros((len(reduced), len(self._free)), PETSc.ScalarType)
        vectors[:, self._free] = self._scale * reduced
        for vector in vectors:
            nodal = vector * self.unknown.scale
            peaks = self.space.comm.allreduce(nodal[np.argsort(abs(nodal))[-1:]].tolist())
            peak = max(peaks, key=abs)
            vector *= abs(peak) / peak
        return vectors

    def _split(self, name: str, form: ufl.Form | None) -> list[Assembler]:
        """Assemblers for the terms of a form that lack derivatives, and for the others."""
        zero = partial(linalg.create_diagonal, self.space.comm, np.zeros(self.space.owned))
        if form is None:
            return [zero, zero]
        self.unknown.bases.require_compatible(name, form, self._equation.constraints.free)
        potential = form if is_zero_order(form) else zero_order_part(form)
        if potential.empty():
            return [zero, self._compile(self._weigh(form))]
        return [
            self._scheme.create_eigen_mass(
                ufl.replace(potential, self._equation.coefficients.expressions(potential))
            )
            or self._compile(self._weigh(potential)),
            zero if potential is form else self._compile(self._weigh(form - potential)),
        ]

    def _weigh(self, form: ufl.Form) -> ufl.Form:
        return self.unknown.weigh(form, self._equation.coefficients)

    def _compile(self, form: ufl.Form) -> Assembler:
        return create_assembler(compile_form(form, self._equation.mesh), self.space.comm)

    def _estimate_unit(self, masses: np.ndarray) -> float:
        """The size of the low eigenvalues."""
        scheme, total = self._scheme, self.space.comm.allreduce(masses.sum())
        length = np.ptp(scheme.cells.bounds(scheme.dofs.points), axis=0).max()
        return float(scheme.evaluate_symbol(np.array(length**-2))) * scheme.cells.volume / total


def _on_free(
    action: Map, free: np.ndarray, root: np.ndarray, power: int, x: np.ndarray
) -> np.ndarray:
    """A map of all unknowns, seen from the free ones, which a power of ``root`` scales."""
    whole, scale = np.zeros(len(free), x.dtype), root**power
    whole[free] = scale * x
    return scale * action(whole)[free]
