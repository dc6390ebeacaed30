"""The lowest eigenvalues of the fractional Laplacian, with an optional potential."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd import checks, linalg
from dolfinx_gofd.assembly import assemble_matrix, assign, compile_form, create_function
from dolfinx_gofd.linalg import multiply
from dolfinx_gofd.operator import FractionalLaplacian, parts_of
from dolfinx_gofd.options import ScopedOptions
from dolfinx_gofd.ownership import Owner, require_alive
from dolfinx_gofd.shell import create_shell, make_shell_preconditioner
from dolfinx_gofd.solvers.grid_forms import (
    GridQuadrature,
    is_zero_order,
    require_zero_order,
    zero_order_part,
)
from dolfinx_gofd.solvers.krylov import ConvergenceError, run_to_the_end
from dolfinx_gofd.solvers.system import System
from dolfinx_gofd.timing import timer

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
        self._parts = parts = parts_of(op)
        checks.require_count("k", k, 1)
        unknowns = parts.comm.allreduce(int((~parts.fixed).sum()))
        interior = parts.comm.allreduce(
            int((~parts.simplices.on_boundary)[: len(parts.fixed)].sum())
        )
        if k > interior:
            raise ValueError(f"k = {k}, but the mesh has {interior} interior vertices. Refine it.")
        self._quadrature = quadrature = self._own(GridQuadrature(parts))
        self._potential = self._others = None
        if a is not None and not checks.is_empty(a):
            checks.require_form("a", a, 2, parts.V)
            if parts.weight:
                require_zero_order("a", a)
            potential = zero_order_part(a)
            if not potential.empty():
                self._potential = quadrature.compile(potential)
            if not is_zero_order(a):
                self._others = compile_form(a if potential.empty() else a - potential, parts.V.mesh)

        self._options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._system = self._own(System(parts, preconditioner, self._options))
        self._mass = self._own(quadrature.create_mass())
        self._factors: list[fem.Function] = []

        self._eps = eps = self._own(SLEPc.EPS().create(parts.comm))
        eps.setOptionsPrefix(self._options.prefix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setDimensions(k)
        eps.setTolerances(1e-7, 2000)
        # LOBPCG needs many more unknowns than vectors.
        eps.setType("lobpcg" if unknowns > max(200, 8 * k) else "lapack")
        self._reduced = reduced = self._own(_Reduced(self._system, self._mass, ~parts.fixed, op))
        eps.setOperators(reduced.A, reduced.B)
        if (self._options.chosen("eps_type") or eps.getType()) in ("lobpcg", "gd", "jd", "rqcg"):
            eps.getST().setType("precond")
            eps.getST().setPreconditionerMat(reduced.B)
            make_shell_preconditioner(eps.getST().getKSP().getPC(), reduced.preconditioner)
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
        return [self._op.weight * factor for factor in self._factors]

    def solve(self) -> tuple[np.ndarray, list[fem.Function]]:
        """The ``k`` lowest eigenvalues, ascending, and new L2-orthonormal Functions.

        Raises:
            ConvergenceError: The solver did not find them all.
        """
        require_alive(self)
        parts, eps = parts_of(self._op), self._eps
        shift = self._update_system()
        eps.setOperators(self._reduced.A, self._reduced.B)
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
        values, vectors = self._reduced.eigenpairs(eps, self._k)
        vectors = self._orthonormalise(vectors, self._mass)

        u, v = ufl.TrialFunction(parts.V), ufl.TestFunction(parts.V)
        mass = assemble_matrix(compile_form(ufl.inner(u, v) * ufl.dx, parts.V.mesh), parts.comm)
        nodal = vectors * parts.weight.at_vertices if parts.weight else vectors
        functions = self._create_functions(self._orthonormalise(nodal, mass))
        mass.destroy()
        self._factors = self._create_functions(vectors) if parts.weight else list(functions)
        return values - shift, functions

    def _update_system(self) -> float:
        """Assemble the local term, shifted so that its potential is not negative."""
        parts, local, shift = self._parts, None, 0.0
        if self._potential is not None:
            corners = self._quadrature.project(self._potential, bounded=True)
            checks.require_finite(parts.comm, "a", corners)
            shift = -parts.comm.allreduce(corners.real.min(initial=np.inf), MPI.MIN)
            local = self._quadrature.create_mass(corners + shift)
        if self._others is not None:
            others = assemble_matrix(self._others, parts.comm)
            if local is not None:
                linalg.add_matrix(others, 1, local)
                local.destroy()
            local = others
        self._system.update(1.0, local)
        if not self._system.symmetric:
            raise ValueError("EigenProblem needs a real, symmetric form a. Remove its other terms.")
        return shift

    def _orthonormalise(self, vectors: np.ndarray, mass: PETSc.Mat) -> np.ndarray:
        """The nearest rows that are orthonormal under ``mass``."""
        images = np.array([multiply(mass, vector) for vector in vectors])
        values, basis = np.linalg.eigh(self._parts.comm.allreduce(vectors @ images.conj().T))
        return (basis / np.sqrt(values)) @ basis.conj().T @ vectors

    def _create_functions(self, vectors: np.ndarray) -> list[fem.Function]:
        functions = [create_function(self._parts.V, f"mode_{i}") for i in range(len(vectors))]
        for function, vector in zip(functions, vectors, strict=True):
            assign(function, vector)
        return functions


class _Reduced(Owner):
    """The pencil without the fixed rows, scaled so that tolerances do not depend on units."""

    def __init__(
        self, system: System, mass: PETSc.Mat, free: np.ndarray, op: FractionalLaplacian
    ) -> None:
        super().__init__()
        parts = parts_of(op)
        self._comm, self._free = parts.comm, free
        self._scale = linalg.diagonal_of(mass).real[free] ** -0.5
        self._unit = (parts.grid.spacing * max(parts.grid.shape)) ** (-2 * parts.s)
        rows = parts.simplices.numbers[: len(free)][free].astype(PETSc.IntType)
        with_rows = PETSc.IS().createGeneral(rows, comm=parts.comm)
        self.B = self._own(mass.createSubMatrix(with_rows, with_rows))
        with_rows.destroy()
        linalg.scale_matrix(self.B, self._scale, self._scale)

        work = tuple(map(self._own, mass.createVecs()))
        root = self._scale / np.sqrt(self._unit)
        self.A = self._own(
            create_shell(parts.comm, len(rows), _Wrapped(system.A.mult, free, root, work))
        )
        self.preconditioner = _Wrapped(system.krylov.ksp.getPC().apply, free, 1 / root, work)

    def eigenpairs(self, eps: "SLEPc.EPS", count: int) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and vectors as rows in V's layout with their largest entry positive."""
        values, vectors = np.empty(count), np.zeros((count, len(self._free)), PETSc.ScalarType)
        x = self.B.createVecRight()
        for i, vector in enumerate(vectors):
            values[i] = self._unit * eps.getEigenpair(i, x).real
            vector[self._free] = self._scale * x.array_r
            own = vector[np.abs(vector).argmax()] if len(vector) else 0
            vector /= max(self._comm.allgather(own), key=abs)
        x.destroy()
        return values, vectors


class _Wrapped:
    """An action on V's layout, seen from scaled free unknowns."""

    def __init__(
        self, action: Callable, free: np.ndarray, scale: np.ndarray, work: tuple[PETSc.Vec, ...]
    ) -> None:
        self._action, self._rows, self._scale, self._work = (
            action,
            np.flatnonzero(free),
            scale,
            work,
        )

    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work[0].array[self._rows] = self._scale * x.array_r
        self._action(*self._work)
        y.array[:] = self._scale * self._work[1].array_r[self._rows]
