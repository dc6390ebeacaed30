"""Solvers for many sums of one stiffness and one mass matrix, which share a multigrid hierarchy."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.petsc_errors import explain_petsc_errors, reset_after_error
from dolfinx_gofd.laplacian.multigrid import choose_direct_solver, damp_between_ranks, sweep_options
from dolfinx_gofd.laplacian.poisson import Laplacian, create_prolongation
from dolfinx_gofd.mesh.dofs import Dofs

# By dimension, the most dofs that are factorised at once. Coarse levels are denser, and take fewer.
_DIRECT, _COARSEST = {1: np.inf, 2: 20_000, 3: 2_000}, 500
# The multigrid cycles of a rough solve.
_CYCLES = 3


class PencilHierarchy(Owner):
    """K and M on every level, from fine to coarse. Construction is collective.

    Args:
        dofs: Their space.
        K: The stiffness matrix.
        M: The mass matrix.
        holds_boundary: Whether both have the boundary dofs decoupled.
    """

    def __init__(self, dofs: Dofs, K: PETSc.Mat, M: PETSc.Mat, holds_boundary: bool) -> None:
        super().__init__()
        self.matrices, self.interpolations = [(K, M)], list[PETSc.Mat]()
        self.direct = choose_direct_solver(dofs)
        if self.direct or K.getSize()[0] <= _DIRECT[dofs.cells.dim]:
            return
        multigrid = self._own(Laplacian(dofs, holds_boundary)).multigrid
        first = [] if dofs.degree == 1 else [self._own(create_prolongation(dofs, multigrid))]
        for P in (*first, *multigrid.hierarchy()[0]):
            if P.getSize()[0] > _COARSEST:
                with Scratch() as scratch:
                    K, M = (self._own(scratch(A.ptap(P)).copy()) for A in (K, M))
                for A in (K, M):  # The boundary's functions of degree one are left out.
                    diagonal = linalg.diagonal_of(A)
                    linalg.add_diagonal(A, dofs.largest(diagonal) * (diagonal == 0))
                self.matrices.append((K, M))
                self.interpolations.append(P)


class ShiftedSolver(Owner):
    """Solves with ``stiffness`` · K + ``mass`` · M. Every method is collective."""

    def __init__(self, hierarchy: PencilHierarchy, stiffness: float, mass: float) -> None:
        super().__init__()
        matrices = [self._own(K.copy()) for K, _ in hierarchy.matrices]
        for A, (_, M) in zip(matrices, hierarchy.matrices, strict=True):
            A.scale(stiffness)
            linalg.add_matrix(A, mass, M)
        self._scale = linalg.find_safe_scale(matrices[0])
        for A in matrices:
            A.scale(self._scale)
        self._A, self._is_direct = matrices[0], len(matrices) == 1
        self._ksp = ksp = self._own(PETSc.KSP().create(self._A.comm))
        options, pc = ScopedOptions("gofd_shifted_"), ksp.getPC()
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(self._A)
        if self._is_direct:
            options.defaults = hierarchy.direct or {"ksp_type": "preonly", "pc_type": "redundant"}
        else:
            options.defaults = sweep_options(ksp.comm.size) | {"mg_coarse_pc_type": "redundant"}
            ksp.setType("cg")
            pc.setType("mg")
            pc.setMGLevels(len(matrices))
            pc.getMGCoarseSolve().setOperators(matrices[-1])
            pairs = zip(matrices[-2::-1], hierarchy.interpolations[::-1], strict=True)
            for level, (A, P) in enumerate(pairs, 1):
                pc.setMGInterpolation(level, P)
                pc.getMGSmoother(level).setOperators(A, damp_between_ranks(A, self._own))
        with options.active():
            ksp.setFromOptions()
            ksp.setUp()

    def solve(self, b: np.ndarray, rtol: float) -> np.ndarray:
        """The solution, to a relative tolerance."""
        self._ksp.setTolerances(rtol=rtol, atol=0, max_it=2000)
        with explain_petsc_errors(partial(reset_after_error, self._ksp)):
            x = linalg.on_vectors(self._A.comm, self._ksp.solve, self._scale * b, 0 * b)
        if self._ksp.getConvergedReason() <= 0 and self._A.comm.tompi4py().allreduce(
            np.isfinite(b).all(), min
        ):
            raise ValueError(
                "The Laplacian cannot be inverted on this mesh, so its cells must be badly "
                "distorted. Generate it again."
            )
        return x

    def solve_roughly(self, b: np.ndarray) -> np.ndarray:
        """The solution to about a percent, by a map that is linear and symmetric."""
        cycle = partial(linalg.on_vectors, self._A.comm, self._ksp.getPC().apply, x=0 * b)
        x = cycle(b := self._scale * b)
        for _ in range(0 if self._is_direct else _CYCLES - 1):
            x += cycle(b - linalg.multiply(self._A, x))
        return x
