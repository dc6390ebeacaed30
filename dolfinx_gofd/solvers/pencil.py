"""The two matrices of an eigenvalue problem, without the constrained rows."""

from dataclasses import replace
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.frame import Frame
from dolfinx_gofd.equations.jacobian import Jacobian
from dolfinx_gofd.forms import FractionalForm, with_arguments
from dolfinx_gofd.operator import FractionalLaplacian, scheme_of, space_of
from dolfinx_gofd.schemes.scheme import Assembler
from dolfinx_gofd.solvers.properties import classify
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.assembly import (
    compile_form,
    create_assembler,
    create_function,
)
from dolfinx_gofd.support.linalg import create_vector, diagonal_of
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.orders import is_zero_order, zero_order_part
from dolfinx_gofd.support.ownership import Owner, Scratch
from dolfinx_gofd.support.recovery import explained
from dolfinx_gofd.support.shell import Map, create_shell
from dolfinx_gofd.support.values import require_finite


class Pencil(Owner):
    """A and B on the free unknowns, shifted and scaled. Every method is collective.

    The shift lifts the potential to zero or above. The scaling gives B a unit diagonal, and the
    low eigenvalues a size of about one, so that tolerances do not depend on units.

    Attributes:
        A: The shell matrix.
        B: The mass matrix.
        size: The number of free unknowns.
    """

    def __init__(
        self,
        op: FractionalLaplacian,
        a: ufl.Form | FractionalForm | None,
        m: ufl.Form | None,
        preconditioner: str,
        options: ScopedOptions,
    ) -> None:
        super().__init__()
        self._scheme, V = scheme_of(op), space_of(op)
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), create_function(V)
        extra = FractionalForm(()) if a is None else with_arguments("a", a, (v, u))
        mass = with_arguments("m", ufl.inner(u, v) * ufl.dx if m is None else m, (v, u))
        if mass.terms or mass.local is None:
            raise ValueError("m must be a positive definite UFL form, without fractional terms.")
        self._m = mass.local
        self._equation = equation = self._own(
            Equation(FractionalForm((op(u, v) + extra).terms).substitute({u: w}), w)
        )
        self.components, self.unknown = equation.components, equation.unknown
        self._frame = Frame([term.scheme for term in equation.terms])
        self._mass, self._local = self._split("m", mass.local), self._split("a", extra.local)
        self._system = self._own(System(equation, preconditioner, options))

        self._free = free = equation.constraints.free
        comm, self.size = equation.comm, equation.comm.allreduce(int(free.sum()))
        self._rows = self._own(
            PETSc.IS().createGeneral(
                self.components.numbers[: len(free)][free].astype(PETSc.IntType), comm
            )
        )
        self._scale, self._unit, self._shift = np.ones(free.sum()), 1.0, 0.0
        self._root = np.ones(free.sum())
        rows = np.flatnonzero(free)
        self.A = self._own(
            create_shell(
                comm,
                len(rows),
                partial(_on_free, self._system.matrix.apply, rows, len(free), self._root),
            )
        )
        self._inverse_root = np.ones(len(rows))
        inverse = partial(_apply_once, self._system.krylov.ksp.getPC())
        self.precondition = partial(_on_free, inverse, rows, len(free), self._inverse_root)
        self.B: PETSc.Mat = None
        self._held: PETSc.Mat = None
        self.update()

    def update(self) -> None:
        """Assemble for the current values in the forms."""
        self._equation.prepare()
        with Scratch() as scratch, self._frame:
            M, *others = (scratch(assemble()) for assemble in self._mass.values())
            for other in others:
                linalg.add_matrix(M, 1, other)
            masses = self._require_definite(M)
            self._require_symmetric(self._equation.jacobian())
            local, self._shift = self._assemble_local(M, masses)
            self.B = self._own(M.createSubMatrix(self._rows, self._rows), replacing=self.B)
        jacobian = replace(self._equation.jacobian(), local=local)
        self._system.attach(jacobian)
        if local is not None:
            self._held = self._own(local, replacing=self._held)

        self._scale, self._unit = masses**-0.5, self._estimate_unit(masses)
        linalg.scale_matrix(self.B, self._scale, self._scale)
        self._root[:] = self._scale / np.sqrt(self._unit)
        self._inverse_root[:] = 1 / self._root
        self.A.stateIncrease()
        self._system.krylov.choose_norm()
        with self._system.krylov.options.active(), explained():
            self._system.krylov.ksp.setUp()
            self._system.krylov.ksp.setUpOnBlocks()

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
            nodal = vector * self.unknown.trial_scale
            peak = max(
                self.components.comm.allgather(
                    max(nodal[[abs(nodal).argmax()] if len(nodal) else []], default=0)
                ),
                key=abs,
            )
            vector *= abs(peak) / peak
        return vectors

    def assemble_nodal_mass(self) -> PETSc.Mat:
        """A new matrix of m for plain finite element functions."""
        with self._frame:
            return self._nodal_mass()

    @cached_property
    def _nodal_mass(self) -> Assembler:
        return create_assembler(compile_form(self._m, self.components.W.mesh), self.components.comm)

    def _split(self, name: str, form: ufl.Form | None) -> dict[bool, Assembler]:
        """Assemblers for the terms of a form, by whether they lack derivatives."""
        if form is None:
            return {}
        self.unknown.roles.require_compatible(name, form, self._equation.constraints.free)
        potential = form if is_zero_order(form) else zero_order_part(form)
        parts = {
            True: potential,
            False: None if potential is form else form if potential.empty() else form - potential,
        }
        assemblers = {}
        for is_potential, part in parts.items():
            if part is not None and not part.empty():
                spectral = is_potential and self._scheme.create_spectral(part)
                assemblers[is_potential] = spectral or create_assembler(
                    compile_form(self.unknown.substitute(part), self.components.W.mesh),
                    self.components.comm,
                )
        return assemblers

    def _require_definite(self, M: PETSc.Mat) -> np.ndarray:
        """The free part of the diagonal."""
        masses, jacobian = diagonal_of(M).real[self._free], Jacobian(self.components, (), M)
        if not all(classify(jacobian, self._free)) or self.components.anywhere(masses <= 0):
            raise ValueError("m must be real, symmetric and positive on the whole domain.")
        return masses

    def _require_symmetric(self, part: Jacobian) -> None:
        if not classify(part, self._free).symmetric:
            raise ValueError(
                "EigenProblem needs a real, symmetric form a, and an order that does not "
                "vary. Remove the other terms."
            )

    def _assemble_local(self, M: PETSc.Mat, masses: np.ndarray) -> tuple[PETSc.Mat | None, float]:
        """The local part of a, plus a multiple of the mass; and that multiple."""
        local, shift = None, 0.0
        for is_potential, assemble in self._local.items():
            part = assemble()
            self._require_symmetric(Jacobian(self.components, (), part))
            if is_potential:
                ratios = diagonal_of(part).real[self._free] / masses
                require_finite(self.components.comm, "a", ratios)
                shift = -self.components.comm.allreduce(ratios.min(initial=np.inf), MPI.MIN)
                linalg.add_matrix(part, shift, M)
            if local is not None:
                linalg.add_matrix(part, 1, local)
                local.destroy()
            local = part
        if self._scheme.kernel.regional:  # A relative tolerance cannot be met at zero.
            lift = self._estimate_unit(masses)
            local = local or linalg.create_diagonal(self.components.comm, np.zeros(len(self._free)))
            linalg.add_matrix(local, lift, M)
            shift += lift
        return local, shift

    def _estimate_unit(self, masses: np.ndarray) -> float:
        """The size of the low eigenvalues."""
        scheme, total = self._scheme, self.components.comm.allreduce(masses.sum())
        length = scheme.grid.spacing * max(scheme.grid.shape)
        return float(scheme.response(np.array(length**-2))) * scheme.cells.volume / total


def _on_free(
    action: Map, rows: np.ndarray, size: int, scale: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """A map of all unknowns, seen from the scaled free ones."""
    whole = np.zeros(size, x.dtype)
    whole[rows] = scale * x
    return scale * action(whole)[rows]


def _apply_once(pc: PETSc.PC, values: np.ndarray) -> np.ndarray:
    """With new vectors, since an interrupted application leaves its own locked."""
    with Scratch() as scratch:
        x, y = (scratch(create_vector(pc.comm, values)) for _ in range(2))
        pc.apply(x, y)
        return y.array_r.copy()
