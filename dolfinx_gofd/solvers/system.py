"""The core of every problem: coefficient · (-Δ)^s plus a sparse local term, with its solver."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd import linalg
from dolfinx_gofd.checks import require_choice, require_finite
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.linalg import multiply, timer
from dolfinx_gofd.options import ScopedOptions
from dolfinx_gofd.solvers.krylov import Krylov
from dolfinx_gofd.solvers.multilevel import Multilevel


class System(linalg.Owner):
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
        require_choice("preconditioner", preconditioner, ("icc", "icc-star", "multilevel", "none"))
        PETSc.garbage_cleanup(parts.comm)
        self._parts = parts
        self._terms = terms = self._own(_Terms(parts))
        self.A = self.P = self._own(
            linalg.create_shell(
                parts.comm, len(parts.fixed), terms.mult, terms.diagonal, terms.mult_transpose
            )
        )
        self.symmetric = True
        self._surrogate = self._multilevel = None
        if preconditioner.startswith("icc") or options.chosen("pc_type") not in (None, "none"):
            pattern = "star" if preconditioner == "icc-star" else "box"
            self._surrogate = self._own(parts.constrain(parts.create_surrogate(pattern), 0))
        elif preconditioner == "multilevel":
            self._multilevel = self._own(Multilevel(parts))
        if ksp is None:
            ksp = self._own(PETSc.KSP().create(parts.comm))
            ksp.setOptionsPrefix(options.prefix)
        self.krylov = Krylov(ksp, options, preconditioner, self._multilevel and self._multilevel.apply)

    @property
    def coefficient(self) -> complex:
        """The current factor of the fractional term."""
        return self._terms.coefficient

    @property
    def local(self) -> PETSc.Mat | None:
        """The current local term, without boundary conditions."""
        return self._terms.local

    def update(self, coefficient: complex, local: PETSc.Mat | None) -> None:
        """Take new terms, and ownership of ``local``, and rebuild the preconditioner."""
        parts = self._parts
        if not coefficient and local is None:
            raise ValueError("coefficient is zero and there is no other term: nothing to solve.")
        symmetric, positive = (True, True) if local is None else _classify(local, parts)
        self._terms.set(coefficient, local)
        self.symmetric = symmetric and coefficient.imag == 0
        with timer("preconditioner"):
            if self._multilevel:
                self._multilevel.update(abs(coefficient), local)
            elif self._surrogate:
                self._assemble_surrogate()
        self.krylov.ksp.setOperators(self.A, self.P)
        self.krylov.configure(self.symmetric and positive and coefficient.real >= 0)

    def _assemble_surrogate(self) -> None:
        assert self._surrogate is not None
        P = self._surrogate.copy()
        P.scale(self.coefficient)
        if self.local is not None:
            linalg.add_matrix(P, 1, self.local)
        self._parts.constrain(P)
        P.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        # A PC takes a new matrix for one with a new pattern only if it starts afresh.
        self.krylov.ksp.getPC().reset()
        self.P = self._own(P, replacing=None if self.P is self.A else self.P)


class _Terms(linalg.Owner):
    """The context of the shell matrix. Apart from System, so that they form no cycle."""

    def __init__(self, parts: Discretisation) -> None:
        super().__init__()
        self._parts = parts
        self.coefficient: complex = 1.0
        self.local: PETSc.Mat | None = None
        self._constrained: PETSc.Mat | None = None

    def set(self, coefficient: complex, local: PETSc.Mat | None) -> None:
        self.coefficient = coefficient
        if local is not None and local is not self.local:
            self.local = self._own(local, replacing=self.local)
            constrained = self._parts.constrain(local.copy(), 0)
            self._constrained = self._own(constrained, replacing=self._constrained)

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._parts.mult(x, y, self.coefficient)
        if self._constrained is not None:
            self._constrained.multAdd(x, y, y)

    def mult_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._parts.mult(x, y, self.coefficient)
        if self._constrained is not None:
            self._constrained.multTransposeAdd(x, y, y)

    def diagonal(self) -> np.ndarray:
        local = 0 if self._constrained is None else linalg.diagonal_of(self._constrained)
        return np.where(self._parts.fixed, 1, self.coefficient * self._parts.diagonal() + local)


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
