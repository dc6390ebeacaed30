"""The lowest eigenvalues of the fractional Laplacian, with an optional potential."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.operator import FractionalLaplacian, scheme_of
from dolfinx_gofd.solvers.convergence import ConvergenceError, run_to_the_end
from dolfinx_gofd.solvers.pencil import Pencil
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.support.arguments import require_count
from dolfinx_gofd.support.assembly import assemble_matrix, assign, compile_form, create_function
from dolfinx_gofd.support.expressions import is_empty, require_form
from dolfinx_gofd.support.linalg import multiply
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.shell import make_shell_preconditioner
from dolfinx_gofd.support.timing import timer

if TYPE_CHECKING:
    from slepc4py import SLEPc


class EigenProblem(Owner):
    """((-Δ)^s u, v) + a(u, v) = λ (u, v), with u = 0 outside the domain, by SLEPc's LOBPCG.

    The mass and the potential are summed over the grid, like the fractional term. With a finite
    element mass matrix, modes that the grid sees poorly would give spurious low eigenvalues.

    Construction and ``solve`` are collective. Each solve sees the current values in ``a``.

    Args:
        op: The fractional Laplacian.
        k: How many eigenpairs to find, counted with multiplicity.
        a: A real, symmetric bilinear UFL form on ``op.V``, such as ``c * u * v * dx``.
        preconditioner: As for ``LinearProblem``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: SLEPc and PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: FractionalLaplacian,
        k: int = 6,
        *,
        a: ufl.Form | None = None,
        preconditioner: str = "multilevel",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        from slepc4py import SLEPc  # Optional in DOLFINx, and needed only here.

        super().__init__()
        self._op, self._k = op, k
        self._scheme = scheme = scheme_of(op)
        require_count("k", k, 1)
        unknowns = scheme.comm.allreduce(int((~scheme.fixed).sum()))
        interior = scheme.comm.allreduce(int((~scheme.dofs.on_boundary)[: scheme.dofs.owned].sum()))
        if k > interior:
            raise ValueError(f"k = {k}, but the mesh has {interior} interior vertices. Refine it.")
        self._potential = None
        if a is not None and not is_empty(a):
            require_form("a", a, 2, scheme.V)
            self._potential = scheme.create_potential(a)

        self._options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._system = self._own(System(scheme, preconditioner, self._options))
        self._mass = self._own(scheme.create_mass())
        self._expressions: list[ufl.core.expr.Expr] = []

        self._eps = eps = self._own(SLEPc.EPS().create(scheme.comm))
        eps.setOptionsPrefix(self._options.prefix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setDimensions(k)
        eps.setTolerances(1e-7, 2000)
        # LOBPCG needs many more unknowns than vectors.
        eps.setType("lobpcg" if unknowns > max(200, 8 * k) else "lapack")
        self._pencil = pencil = self._own(Pencil(self._system, self._mass, scheme))
        eps.setOperators(pencil.A, pencil.B)
        if (self._options.chosen("eps_type") or eps.getType()) in ("lobpcg", "gd", "jd", "rqcg"):
            eps.getST().setType("precond")
            eps.getST().setPreconditionerMat(pencil.B)
            make_shell_preconditioner(eps.getST().getKSP().getPC(), pencil.preconditioner)
        with self._options.active():
            eps.setFromOptions()

    @property
    def solver(self) -> "SLEPc.EPS":
        """The eigensolver. It works on a shifted and scaled problem without the boundary."""
        require_alive(self)
        return self._eps

    @property
    def expressions(self) -> list[ufl.core.expr.Expr]:
        """The last eigenfunctions in UFL, with the weight if the scheme is corrected."""
        return list(self._expressions)

    def solve(self) -> tuple[np.ndarray, list[fem.Function]]:
        """The ``k`` lowest eigenvalues, ascending, and new L2-orthonormal Functions.

        Raises:
            ConvergenceError: The solver did not find them all.
        """
        require_alive(self)
        scheme, eps = scheme_of(self._op), self._eps
        shift = self._update_system()
        eps.setOperators(self._pencil.A, self._pencil.B)
        with timer("eigenvalue solve"), self._options.active():
            self._system.krylov.ksp.setUp()
            self._system.krylov.ksp.setUpOnBlocks()
            try:
                run_to_the_end(eps.solve)
            except (PETSc.Error, SystemError) as error:  # slepc4py garbles PETSc's errors.
                raise ConvergenceError(
                    "The eigensolver broke down. If the potential spans many orders of magnitude, "
                    "cap it; otherwise check petsc_options."
                ) from error
        if eps.getConverged() < self._k:
            raise ConvergenceError(
                f"The eigensolver did not converge: it found {eps.getConverged()} of {self._k} "
                f"eigenvalues in {eps.getIterationNumber()} iterations. Try another "
                "preconditioner, or raise eps_max_it or eps_tol in petsc_options."
            )
        eigenvalues, vectors = self._pencil.eigenpairs(eps, self._k)
        vectors = self._orthonormalise(vectors, self._mass)

        u, v = ufl.TrialFunction(scheme.V), ufl.TestFunction(scheme.V)
        mass = assemble_matrix(compile_form(ufl.inner(u, v) * ufl.dx, scheme.V.mesh), scheme.comm)
        functions = [create_function(scheme.V, f"mode_{i}") for i in range(self._k)]
        for function, vector in zip(functions, vectors, strict=True):
            scheme.write(vector, function)
        nodal = np.array([function.x.array[: scheme.dofs.owned] for function in functions])
        self._expressions = []
        for function, values, vector in zip(
            functions, self._orthonormalise(nodal, mass), vectors, strict=True
        ):
            factor, expression = scheme.express(function)
            assign(factor, vector)
            assign(function, values)
            self._expressions.append(expression)
        mass.destroy()
        return eigenvalues - shift, functions

    def _update_system(self) -> float:
        """Assemble the local term, shifted so that its potential is not negative."""
        local, shift = self._potential() if self._potential else (None, 0.0)
        self._system.update(1.0, local)
        if not self._system.symmetric:
            raise ValueError("EigenProblem needs a real, symmetric form a. Remove its other terms.")
        return shift

    def _orthonormalise(self, vectors: np.ndarray, mass: PETSc.Mat) -> np.ndarray:
        """The nearest rows that are orthonormal under ``mass``."""
        images = np.array([multiply(mass, vector) for vector in vectors])
        values, basis = np.linalg.eigh(self._scheme.comm.allreduce(vectors @ images.conj().T))
        return (basis / np.sqrt(values)) @ basis.conj().T @ vectors
