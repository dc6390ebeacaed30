"""The core of every problem: a matrix, its preconditioner and its solver, kept in step."""

from petsc4py import PETSc

import ufl

from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.solvers.krylov import Krylov
from dolfinx_gofd.solvers.matrix import Terms
from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.solvers.properties import classify
from dolfinx_gofd.support.assembly import FormWatcher
from dolfinx_gofd.support.expressions import require_form
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, collect_garbage
from dolfinx_gofd.support.timing import timer


class System(Owner):
    """coefficient · (-Δ)^s plus a sparse local term, with a KSP. Every method is collective.

    Args:
        scheme: The operator.
        preconditioner: The name that the user chose.
        options: The solver's options.
        ksp: The KSP to set up; by default a new one.

    Attributes:
        A: The matrix, with the identity in constrained rows.
        P: The matrix that preconditioners are built from: the sparse surrogate, or ``A``.
        symmetric: Whether ``A`` is real and symmetric.
    """

    def __init__(
        self,
        scheme: Scheme,
        preconditioner: str,
        options: ScopedOptions,
        ksp: PETSc.KSP | None = None,
    ) -> None:
        super().__init__()
        collect_garbage(scheme.comm)
        self._rounding, self.constraints = scheme.cells.rounding, Constraints(scheme.fixed)
        self.terms = self._own(Terms(scheme, self.constraints))
        self.A = self._own(self.terms.create_matrix())
        own_choice = options.chosen("pc_type") not in (None, "none")
        self._preconditioning = self._own(
            Preconditioning(scheme, self.constraints, preconditioner, own_choice)
        )
        self.P = self._preconditioning.P or self.A
        self.symmetric, self._is_built = True, False
        if ksp is None:
            ksp = self._own(PETSc.KSP().create(scheme.comm))
            ksp.setOptionsPrefix(options.prefix)
        self.krylov = Krylov(ksp, options, self._preconditioning)

    def refresh(self, coefficient: complex, term: "LocalTerm | None") -> None:
        """Rebuild whatever depends on a coefficient, or on data in a term, that has changed."""
        if term is not None and term.changed():
            with timer("local terms"):
                local = term.assemble()
            self.update(coefficient, local)
            term.remember()
        elif not self._is_built or coefficient != self.terms.coefficient:
            self.update(coefficient, self.terms.local)

    def update(self, coefficient: complex, local: PETSc.Mat | None) -> None:
        """Take new terms, and ownership of ``local``, and rebuild the preconditioner."""
        if not coefficient and local is None:
            raise ValueError("coefficient is zero and there is no other term: nothing to solve.")
        symmetric = positive = True
        if local is not None:
            symmetric, positive = classify(local, self.constraints.free, self._rounding)
        self.terms.set(coefficient, local)
        self.symmetric = symmetric and coefficient.imag == 0
        self._preconditioning.update(self.terms, self.symmetric)
        self._is_built = True
        self.krylov.ksp.setOperators(self.A, self.P)
        self.krylov.configure(self.symmetric and positive and coefficient.real >= 0)


class LocalTerm(FormWatcher):
    """A bilinear form that is assembled again whenever its data change."""

    def __init__(self, scheme: Scheme, name: str, a: ufl.Form) -> None:
        require_form(name, a, 2, scheme.V)
        super().__init__(a, scheme.comm)
        self.assemble = scheme.create_assembler(name, a)
