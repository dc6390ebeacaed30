"""The core of every problem: a matrix, its preconditioner and its solver, kept in step."""

from types import SimpleNamespace

from petsc4py import PETSc

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.jacobian import Jacobian, create_matrix_of
from dolfinx_gofd.solvers.krylov import Krylov
from dolfinx_gofd.solvers.preconditioning import Preconditioning
from dolfinx_gofd.solvers.properties import Properties, classify
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, collect_garbage


class System(Owner):
    """An equation's Jacobian, with a KSP. Every method is collective.

    Args:
        equation: The equation.
        preconditioner: The name that the user chose.
        options: The solver's options.
        ksp: The KSP to set up; by default a new one.

    Attributes:
        A: The matrix, with the identity in constrained rows.
        P: The matrix that preconditioners are built from: the sparse surrogate, or ``A``.
        properties: What kind of matrix ``A`` is.
    """

    def __init__(
        self,
        equation: Equation,
        preconditioner: str,
        options: ScopedOptions,
        ksp: PETSc.KSP | None = None,
    ) -> None:
        super().__init__()
        comm, self.constraints = equation.comm, equation.constraints
        collect_garbage(comm)
        # The matrix refers to this and not to the system, so that they form no cycle.
        self._current = current = SimpleNamespace(jacobian=None)
        self.A = self._own(create_matrix_of(lambda: current.jacobian, self.constraints, comm))
        own_choice = options.chosen("pc_type") not in (None, "none")
        self._preconditioning = self._own(Preconditioning(equation, preconditioner, own_choice))
        self.P = self._preconditioning.P or self.A
        self.properties = Properties(symmetric=True, positive=True)
        if ksp is None:
            ksp = self._own(PETSc.KSP().create(comm))
            ksp.setOptionsPrefix(options.prefix)
        self.krylov = Krylov(ksp, options, self._preconditioning)

    def update(self, jacobian: Jacobian) -> None:
        """Rebuild the preconditioner, and choose the method, if the Jacobian is a new one."""
        if jacobian is self._current.jacobian:
            return
        if jacobian.local is None and not any(c.scale for c in jacobian.couplings):
            raise ValueError(
                "There is nothing to solve: the coefficient of the fractional term is zero, or "
                "the form does not depend on the solution."
            )
        self.properties = classify(jacobian, self.constraints.free)
        self._preconditioning.update(jacobian, self.properties.symmetric)
        self._current.jacobian = jacobian
        self.A.stateIncrease()
        self.krylov.ksp.setOperators(self.A, self.P)
        self.krylov.configure(all(self.properties))
