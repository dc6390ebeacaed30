"""The core of every problem: coefficient · (-Δ)^s plus a sparse local term, with its solver."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd import linalg
from dolfinx_gofd.checks import require_choice, require_finite
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.entries import compute_diagonal, create_surrogate
from dolfinx_gofd.linalg import multiply
from dolfinx_gofd.options import ScopedOptions
from dolfinx_gofd.ownership import Owner, Scratch, collect_garbage
from dolfinx_gofd.shell import create_shell
from dolfinx_gofd.solvers.krylov import Krylov
from dolfinx_gofd.solvers.local_term import LocalTerm
from dolfinx_gofd.solvers.multilevel import Multilevel
from dolfinx_gofd.timing import timer

PRECONDITIONERS = ("icc", "icc-star", "multilevel", "none")
# Under strong advection ILU is unstable without a little diffusion. Full upwinding, at 0.5,
# would take many times the iterations.
_UPWINDING = 0.05


class System(Owner):
    """A shell matrix, its preconditioner and a KSP. Every method is collective.

    Args:
        parts: The operator.
        preconditioner: The name that the user chose.
        options: The solver's options.
        ksp: The KSP to set up; by default a new one.

    Attributes:
        A: The matrix, with the identity in fixed rows.
        P: The matrix that preconditioners are built from: the sparse surrogate, or ``A``.
        symmetric: Whether ``A`` is real and symmetric.
    """

    def __init__(
        self,
        parts: Discretisation,
        preconditioner: str,
        options: ScopedOptions,
        ksp: PETSc.KSP | None = None,
    ) -> None:
        super().__init__()
        require_choice("preconditioner", preconditioner, PRECONDITIONERS)
        collect_garbage(parts.comm)
        self._parts = parts
        self._terms = terms = self._own(_Terms(parts))
        self.A = self.P = self._own(
            create_shell(
                parts.comm, len(parts.fixed), terms.mult, terms.diagonal, terms.mult_transpose
            )
        )
        self.symmetric, self._is_built = True, False
        self._surrogate = self._multilevel = None
        if preconditioner.startswith("icc") or options.chosen("pc_type") not in (None, "none"):
            pattern = "star" if preconditioner == "icc-star" else "box"
            self._surrogate = self._own(create_surrogate(parts, pattern, fixed_diagonal=0))
            self.P = self._own(self._surrogate.copy())
        elif preconditioner == "multilevel":
            self._multilevel = self._own(Multilevel(parts))
        if ksp is None:
            ksp = self._own(PETSc.KSP().create(parts.comm))
            ksp.setOptionsPrefix(options.prefix)
        self.krylov = Krylov(
            ksp, options, preconditioner, self._multilevel.apply if self._multilevel else None
        )

    @property
    def coefficient(self) -> complex:
        """The current factor of the fractional term."""
        return self._terms.coefficient

    @property
    def local(self) -> PETSc.Mat | None:
        """The current local term, without boundary conditions."""
        return self._terms.local

    def refresh(self, coefficient: complex, term: LocalTerm | None) -> None:
        """Rebuild whatever depends on a coefficient, or on data in a term, that has changed."""
        if term is not None and term.changed():
            with timer("local terms"):
                local = term.assemble()
            self.update(coefficient, local)
            term.remember()
        elif not self._is_built or coefficient != self.coefficient:
            self.update(coefficient, self.local)

    def update(self, coefficient: complex, local: PETSc.Mat | None) -> None:
        """Take new terms, and ownership of ``local``, and rebuild the preconditioner."""
        parts = self._parts
        if not coefficient and local is None:
            raise ValueError("coefficient is zero and there is no other term: nothing to solve.")
        symmetric, positive = (True, True) if local is None else _classify(local, parts)
        self._terms.set(coefficient, local)
        self.symmetric = symmetric and coefficient.imag == 0
        with timer("preconditioner"), Scratch() as scratch:
            if local is not None and not symmetric:
                local = scratch(_upwinded(local))
            if self._multilevel:
                self._multilevel.update(abs(coefficient), local)
            elif self._surrogate:
                self._assemble_surrogate(None if local is None else scratch(local.copy()))
        self._is_built = True
        self.krylov.ksp.setOperators(self.A, self.P)
        self.krylov.configure(self.symmetric and positive and coefficient.real >= 0)

    def _assemble_surrogate(self, local: PETSc.Mat | None) -> None:
        """Fill P in place, since SNES keeps it. The local term's pattern joins it once."""
        known = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        self.P.zeroEntries()
        self.P.axpy(self.coefficient, self._surrogate, known)
        if local is not None:
            linalg.scale_matrix(local, ~self._parts.fixed, ~self._parts.fixed)
            new = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
            self.P.axpy(1, local, known if self._is_built else new)
        linalg.add_diagonal(self.P, self._parts.fixed)
        self.P.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)


class _Terms(Owner):
    """The context of the shell matrix. Apart from System, so that they form no cycle."""

    def __init__(self, parts: Discretisation) -> None:
        super().__init__()
        self._parts = parts
        self.coefficient: complex = 1.0
        self.local: PETSc.Mat | None = None
        self.constrained: PETSc.Mat | None = None

    def set(self, coefficient: complex, local: PETSc.Mat | None) -> None:
        self.coefficient = coefficient
        if local is not None and local is not self.local:
            self.local = self._own(local, replacing=self.local)
            constrained = local.copy()
            linalg.scale_matrix(constrained, ~self._parts.fixed, ~self._parts.fixed)
            self.constrained = self._own(constrained, replacing=self.constrained)

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._parts.mult(x, y, self.coefficient)
        if self.constrained is not None:
            self.constrained.multAdd(x, y, y)

    def mult_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._parts.mult(x, y, self.coefficient)
        if self.constrained is not None:
            self.constrained.multTransposeAdd(x, y, y)

    def diagonal(self) -> np.ndarray:
        local = 0 if self.constrained is None else linalg.diagonal_of(self.constrained)
        return np.where(
            self._parts.fixed, 1, self.coefficient * compute_diagonal(self._parts) + local
        )


def _upwinded(local: PETSc.Mat) -> PETSc.Mat:
    """A copy with added diffusion, in proportion to its skew part."""
    with Scratch() as scratch:
        skew = scratch(local.transpose(PETSc.Mat()))
        linalg.add_matrix(skew, -1, local)
        diffusion = scratch(linalg.map_entries(skew, lambda values: -np.abs(values) * _UPWINDING))
        linalg.add_diagonal(diffusion, -multiply(diffusion, np.ones(local.getLocalSize()[0])))
        result = local.copy()
        linalg.add_matrix(result, 1, diffusion)
    return result


def _classify(local: PETSc.Mat, parts: Discretisation) -> tuple[bool, bool]:
    """Whether a matrix is real and symmetric, and whether it looks positive semidefinite.

    Negative diffusion shows in the diagonal, and negative reaction in the row sums. What slips
    through, CG detects itself.
    """
    free = ~parts.fixed
    probe = free * np.random.default_rng(parts.comm.rank).uniform(-1, 1, len(free))
    image, mirrored = multiply(local, probe)[free], multiply(local, probe, transpose=True)[free]
    require_finite(parts.comm, "The bilinear form", image)
    diagonal, sums = linalg.diagonal_of(local)[free], multiply(local, np.ones(len(free)))[free]
    rounding = 500 * np.finfo(parts.V.mesh.geometry.x.dtype).eps * (abs(diagonal) + abs(image))
    symmetric = (abs(image - mirrored) <= rounding).all() and not image.imag.any()
    positive = (diagonal.real >= 0).all() and (sums.real >= -rounding).all()
    return parts.comm.allreduce(symmetric, MPI.LAND), parts.comm.allreduce(positive, MPI.LAND)
