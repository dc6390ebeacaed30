"""Eigenvalues of the fractional Laplacian, with further terms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_count, require_real
from dolfinx_gofd._util.fem_tools import create_function
from dolfinx_gofd._util.linalg import multiply
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, Scratch, require_alive
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd._util.values import require_same
from dolfinx_gofd.operators.base import Operator, scheme_of
from dolfinx_gofd.solution.solution import Destination
from dolfinx_gofd.solvers.eigensolver import EigenSolver
from dolfinx_gofd.solvers.pencil import Pencil

if TYPE_CHECKING:
    from slepc4py import SLEPc


class EigenProblem(Owner):
    """((-Δ)^s u, v) + a(u, v) = λ m(u, v), with u = 0 outside the domain, by SLEPc.

    Under the linear scheme, the mass and the potential are summed over the grid, like the
    fractional term. With a finite element mass matrix, modes that the grid sees poorly would give
    spurious low eigenvalues.

    Construction and ``solve`` are collective. Each solve sees the current values in the forms.

    Args:
        op: The fractional Laplacian.
        k: How many eigenpairs to find, counted with multiplicity.
        a: A real, symmetric bilinear form on ``op.V``, such as ``c * u * v * dx``. It may hold
            further fractional terms.
        m: A symmetric, positive definite UFL form; by default ``inner(u, v) * dx``.
        target: The number to which the eigenvalues should be nearest. By default they are the
            lowest.
        preconditioner: ``"icc"``, ``"icc-star"``, ``"multilevel"`` or ``"none"``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: SLEPc and PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: Operator,
        k: int = 6,
        *,
        a: ufl.Form | None = None,
        m: ufl.Form | None = None,
        target: float | None = None,
        preconditioner: str = "multilevel",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        require_same(scheme_of(op).comm, k=k, target=target)
        require_count("k", k, 1)
        if target is not None:
            require_real("target", target)
        options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._pencil = pencil = self._own(Pencil(op, a, m, preconditioner, options))
        dofs = scheme_of(op).dofs
        # Each eigenfunction is returned as nodal values, which vanish on the boundary.
        inner = dofs.comm.allreduce(int((~scheme_of(op).boundary).sum()))
        if k > (inner := inner * len(pencil.space.spaces)):
            raise ValueError(
                f"k = {k}, but the space has {inner} dofs at interior vertices and other inner "
                "nodes. Refine the mesh."
            )
        self._search = self._own(EigenSolver(pencil, k, target, options))
        self._expressions: list[ufl.core.expr.Expr] = []

    @property
    def solver(self) -> "SLEPc.EPS":
        """The eigensolver. It works on a shifted and scaled problem without the boundary."""
        require_alive(self)
        return self._search.eps

    @property
    def expressions(self) -> list[ufl.core.expr.Expr]:
        """The last eigenfunctions in UFL, with the weight if the scheme is corrected."""
        return list(self._expressions)

    def solve(self) -> tuple[np.ndarray, list[fem.Function]]:
        """The ``k`` eigenvalues, ascending, and new Functions that are orthonormal under ``m``.

        Raises:
            ConvergenceError: The solver did not find them all.
        """
        require_alive(self)
        pencil = self._pencil
        pencil.update()
        with timer("eigenvalue solve"):
            values, reduced = self._search.run()
        vectors = pencil.expand(_orthonormalise(reduced, pencil.B) @ reduced)

        nodal = np.array([pencil.unknown.nodal_values(x) for x in vectors])
        with Scratch() as scratch:
            mixing = _orthonormalise(nodal, scratch(pencil.assemble_nodal_mass()))
        functions = [self._create_mode(i, x).u for i, x in enumerate(mixing @ vectors)]
        self._expressions = list(functions)
        if not pencil.unknown.is_nodal:
            self._expressions = [self._create_mode(i, x).expression for i, x in enumerate(vectors)]
        return values, functions

    def _create_mode(self, number: int, x: np.ndarray) -> Destination:
        unknown, (like,) = self._pencil.unknown, self._pencil.unknown.weighted_functions
        mode = Destination(create_function(like.components.W, f"mode_{number}"), like)
        mode.write(*unknown.states(x))
        return mode


def _orthonormalise(vectors: np.ndarray, mass: PETSc.Mat) -> np.ndarray:
    """The matrix that gives the nearest rows that are orthonormal under ``mass``."""
    images = np.array([multiply(mass, vector) for vector in vectors])
    values, basis = np.linalg.eigh(mass.comm.tompi4py().allreduce(vectors @ images.conj().T))
    return (basis / np.sqrt(values)) @ basis.conj().T
