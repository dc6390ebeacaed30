"""Poisson's equation with Dirichlet data, in a Lagrange space of any degree."""

from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, destroy_all
from dolfinx_gofd._util.petsc_errors import explain_petsc_errors, reset_after_error
from dolfinx_gofd._util.shell import make_shell_preconditioner, on_arrays
from dolfinx_gofd.laplacian.multigrid import (
    Multigrid,
    choose_direct_solver,
    damp_between_ranks,
    decouple,
)
from dolfinx_gofd.mesh.assembly import assemble_stiffness, distribute, integrate_basis
from dolfinx_gofd.mesh.dofs import Dofs, create_dofs


class Laplacian:
    """The solvers for -Δ in one space, which are made when they are first needed.

    A scheme and its weight share them. The weight outlives the scheme, so after ``destroy`` they
    are made again on demand. The properties are collective.

    Args:
        dofs: The space.
        holds_boundary: Whether the hierarchy has a Dirichlet condition on the boundary.
    """

    def __init__(self, dofs: Dofs, holds_boundary: bool = True) -> None:
        self.dofs = dofs
        self._holds_boundary = holds_boundary
        self._multigrid: Multigrid | None = None
        self._poisson: Poisson | None = None

    @property
    def multigrid(self) -> Multigrid:
        """The multigrid hierarchy, for degree one on the same mesh."""
        if self._multigrid is None:
            dofs = self.dofs
            vertices = dofs if dofs.degree == 1 else create_dofs(dofs.cells, 1)
            self._multigrid = Multigrid(vertices, self._holds_boundary)
        return self._multigrid

    @property
    def poisson(self) -> "Poisson":
        """The solver for Poisson's equation in the space itself."""
        if self._poisson is None:
            self._poisson = Poisson(self.dofs, self.multigrid)
        return self._poisson

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        destroy_all(self._poisson, self._multigrid)
        self._poisson = None
        self._multigrid = None


class Poisson(Owner):
    """CG, with a smoother around the multigrid cycle of degree one. Collective throughout."""

    def __init__(self, dofs: Dofs, multigrid: Multigrid) -> None:
        super().__init__()
        self._dofs, self._inner = dofs, ~dofs.on_boundary[: dofs.owned]
        self._ksp = self._own(PETSc.KSP().create(dofs.comm))
        self._K = multigrid.K
        if dofs is not multigrid.dofs:
            self._K = self._own(self._stiffness.copy())
            decouple(self._K, ~self._inner)
        self._ksp.setOperators(self._K)
        self._ksp.setType("cg")
        self._ksp.setTolerances(rtol=1e-7 if dofs.degree == 1 else 1e-9, atol=0)
        options = ScopedOptions("gofd_poisson_")
        options.defaults = choose_direct_solver(dofs)
        if options.defaults:
            self._ksp.setOptionsPrefix(options.prefix)
            with options.active():
                self._ksp.setFromOptions()
            return
        cycle = multigrid.cycle
        if dofs is not multigrid.dofs:
            cycle = self._own(_TwoLevels(self._K, dofs, multigrid)).cycle
        make_shell_preconditioner(
            self._ksp.getPC(), partial(on_arrays, cycle, *map(self._own, self._K.createVecs()))
        )

    @cached_property
    def torsion(self) -> np.ndarray:
        """The owned values of ρ, with -Δρ = 1 and ρ = 0 on the boundary."""
        return self._solve(integrate_basis(self._dofs))

    def extend(self, values: np.ndarray) -> np.ndarray:
        """The harmonic function with the given real values at the owned boundary dofs."""
        given = np.zeros(len(self._inner))
        given[~self._inner] = values
        return given - self._solve(linalg.multiply(self._stiffness, given))

    def extend_transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``extend``, as owned values that are zero inside."""
        return ~self._inner * (values - linalg.multiply(self._stiffness, self._solve(values)).real)

    @cached_property
    def _stiffness(self) -> PETSc.Mat:
        return self._own(assemble_stiffness(self._dofs))

    def _solve(self, load: np.ndarray) -> np.ndarray:
        with explain_petsc_errors(partial(reset_after_error, self._ksp)):
            x = linalg.on_vectors(self._dofs.comm, self._ksp.solve, self._inner * load, 0 * load)
        if self._ksp.getConvergedReason() <= 0:
            raise ValueError(
                "Poisson's equation cannot be solved on this mesh, so its cells must be badly "
                "distorted. Generate it again."
            )
        return self._inner * x.real


class _TwoLevels(Owner):
    def __init__(self, K: PETSc.Mat, dofs: Dofs, multigrid: Multigrid) -> None:
        super().__init__()
        self._K, self._laplacian = K, multigrid
        self._P = self._own(create_prolongation(dofs, multigrid))
        self._damped, self._step = damp_between_ranks(K, self._own), self._own(K.createVecLeft())
        self._coarse, self._residual = map(self._own, self._P.createVecs())
        self._correction = self._own(self._coarse.duplicate())

    def cycle(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        sweep = PETSc.Mat.SORType
        self._damped.SOR(r, z, sortype=sweep.LOCAL_FORWARD_SWEEP | sweep.ZERO_INITIAL_GUESS)
        self._P.multTranspose(self._defect(r, z), self._coarse)
        self._laplacian.cycle(self._coarse, self._correction)
        self._P.multAdd(self._correction, z, z)
        backward = sweep.LOCAL_BACKWARD_SWEEP | sweep.ZERO_INITIAL_GUESS
        self._damped.SOR(self._defect(r, z), self._step, sortype=backward)
        z.axpy(1, self._step)

    def _defect(self, r: PETSc.Vec, z: PETSc.Vec) -> PETSc.Vec:
        self._K.mult(z, self._residual)
        self._residual.aypx(-1, r)
        return self._residual


def create_prolongation(fine: Dofs, multigrid: Multigrid) -> PETSc.Mat:
    """The interpolation from the Laplacian's unknowns, as a new matrix. Collective."""
    coarse = multigrid.dofs
    P = distribute(fine.interpolation_from(coarse), fine, coarse)
    if multigrid.holds_boundary:
        linalg.scale_matrix(P, *(~dofs.on_boundary[: dofs.owned] for dofs in (fine, coarse)))
    return P
