"""The ordinary Laplacian on the mesh, with the multigrid hierarchy that GAMG builds for it."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.support.assembly import assemble_matrix, compile_form
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, destroy_all
from dolfinx_gofd.support.timing import timer

# Where cell heights differ by more than this ratio, aggregates must not follow the weak
# couplings of stretched cells. By dimension, a coupling counts as weak below this threshold.
_GRADED_RATIO = 8
_GRADED_THRESHOLD = {1: 0.0, 2: 0.1, 3: 0.0}


class Laplacian(Owner):
    """Stiffness and mass matrices, in which boundary vertices are decoupled. Collective.

    Attributes:
        K: The stiffness matrix.
        M: The mass matrix.
    """

    def __init__(self, dofs: Dofs) -> None:
        super().__init__()
        comm, msh = dofs.comm, dofs.V.mesh
        u, v = ufl.TrialFunction(dofs.V), ufl.TestFunction(dofs.V)
        boundary = dofs.on_boundary[: dofs.owned]
        rows = dofs.numbers[: dofs.owned][boundary].astype(PETSc.IntType)
        with timer("stiffness and mass"):
            stiffness = compile_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, msh)
            workspace = fem.create_matrix(stiffness)
            self.K = self._own(assemble_matrix(stiffness, comm, workspace))
            mass = compile_form(ufl.inner(u, v) * ufl.dx, msh)
            self.M = self._own(assemble_matrix(mass, comm, workspace))
            for A in (self.K, self.M):
                diagonal = A.getDiagonal()
                A.zeroRowsColumns(rows)
                A.setDiagonal(diagonal)
                diagonal.destroy()
            self.K.setOption(PETSc.Mat.Option.SPD, True)

        (least,), (greatest,) = dofs.cells.bounds(dofs.cells.heights[:, None])
        graded = greatest > _GRADED_RATIO * least
        self._options = ScopedOptions("gofd_laplacian_")
        self._options.defaults = {
            "ksp_type": "cg",
            "ksp_rtol": 1e-7,
            "ksp_error_if_not_converged": True,
            "pc_type": "gamg",
            "pc_gamg_threshold": _GRADED_THRESHOLD[dofs.cells.dim] if graded else 0.0,
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": 100,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_pc_type": "sor",
            "mg_levels_ksp_max_it": 1,
        }
        self._ksp = self._own(PETSc.KSP().create(comm))
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(self.K)
        with timer("multigrid hierarchy"), self._options.active():
            self._ksp.setFromOptions()
            self._ksp.setUp()

    def hierarchy(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        """The interpolations, and every level's stiffness matrix, from fine to coarse."""
        pc = self._ksp.getPC()
        levels = range(pc.getMGLevels() - 1, 0, -1)
        return (
            [pc.getMGInterpolation(level) for level in levels],
            [self.K, *(pc.getMGSmoother(level - 1).getOperators()[0] for level in levels)],
        )

    def solve(self, load: np.ndarray) -> np.ndarray:
        """K⁻¹ ``load``, at the owned vertices. Collective."""
        x, b = self.K.createVecs()
        b.array[:] = load
        with self._options.active():
            self._ksp.solve(b, x)
        result = x.array_r.real.copy()
        destroy_all(x, b)
        return result
