"""The ordinary Laplacian of degree one, with the multigrid hierarchy that GAMG builds for it."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd.mesh.assembly import assemble_mass, assemble_stiffness
from dolfinx_gofd.mesh.dofs import Dofs

# Where cell heights differ by more than this ratio, aggregates must not follow the weak
# couplings of stretched cells. By dimension, a coupling counts as weak below this threshold.
_GRADED_RATIO = 8
_GRADED_THRESHOLD = {1: 0.0, 2: 0.1, 3: 0.0}

# A cell is stretched if it is this many times as long as it is high.
_ASPECT = 30
# By dimension, the most dofs for which a factorisation is affordable.
_MOST_DOFS = {1: 10_000_000, 2: 1_000_000, 3: 100_000}


class Multigrid(Owner):
    """The stiffness matrix and its hierarchy. Collective.

    Args:
        dofs: The dofs of degree one.
        holds_boundary: Whether boundary vertices are decoupled. If not, a little mass in the
            stiffness matrix keeps it definite.

    Attributes:
        K: The stiffness matrix.
    """

    def __init__(self, dofs: Dofs, holds_boundary: bool = True) -> None:
        super().__init__()
        self.dofs, self.holds_boundary = dofs, holds_boundary
        with timer("stiffness"), Scratch() as scratch:
            self.K = self._own(assemble_stiffness(dofs))
            if holds_boundary:
                decouple(self.K, dofs.on_boundary[: dofs.owned])
            else:
                lower, upper = dofs.cells.bounds(dofs.points)
                M, pattern = scratch(self.create_mass()), self.K.Structure.SAME_NONZERO_PATTERN
                self.K.axpy(1 / np.sum((upper - lower) ** 2), M, pattern)
            self.K.setOption(PETSc.Mat.Option.SPD, True)

        (least,), (greatest,) = dofs.cells.bounds(dofs.cells.heights[:, None])
        graded = greatest > _GRADED_RATIO * least
        with timer("multigrid hierarchy"):
            threshold = _GRADED_THRESHOLD[dofs.cells.dim] if graded else 0.0
            self._pc = self._own(create_multigrid(self.K, threshold))

    def create_mass(self) -> PETSc.Mat:
        """A new mass matrix, with the same vertices decoupled. Collective."""
        M, dofs = assemble_mass(self.dofs), self.dofs
        decouple(M, dofs.on_boundary[: dofs.owned] & self.holds_boundary)
        return M

    def hierarchy(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        """The interpolations, and every level's stiffness matrix, from fine to coarse."""
        pc = self._pc
        levels = range(pc.getMGLevels() - 1, 0, -1)
        return (
            [pc.getMGInterpolation(level) for level in levels],
            [self.K, *(pc.getMGSmoother(level - 1).getOperators()[0] for level in levels)],
        )

    def cycle(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Set ``z`` to one multigrid cycle's approximation of K⁻¹ ``r``. Collective."""
        self._pc.apply(r, z)


def create_multigrid(A: PETSc.Mat, threshold: float = 0.0) -> PETSc.PC:
    """GAMG for ``A``, whose aggregates ignore couplings below ``threshold``. Collective."""
    options = ScopedOptions("gofd_laplacian_")
    options.defaults = {
        "pc_type": "gamg",
        "pc_gamg_threshold": threshold,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 100,
    } | sweep_options(A.comm.size)
    pc = PETSc.PC().create(A.comm)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(A)
    with options.active():
        pc.setFromOptions()
        pc.setUp()
        for smoother in map(pc.getMGSmoother, range(1, pc.getMGLevels())):
            matrix = smoother.getOperators()[0]
            with Scratch() as scratch:
                smoother.setOperators(matrix, damp_between_ranks(matrix, scratch))
        pc.setUpOnBlocks()
    return pc


def sweep_options(ranks: int) -> dict[str, str | float]:
    """PETSc's options for a symmetric Gauss-Seidel sweep on each level of a multigrid cycle."""
    return {
        "mg_levels_ksp_type": "richardson",
        # With a scale of exactly one, PETSc would take the damped matrix for the residual too.
        "mg_levels_ksp_richardson_scale": 1 if ranks == 1 else 0.999,
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_max_it": 1,
    }


def damp_between_ranks(A: PETSc.Mat, own: Callable[[PETSc.Mat], PETSc.Mat]) -> PETSc.Mat:
    """The matrix on which Gauss-Seidel sweeps converge for ``A`` on any partition. Collective.

    Each rank sweeps on its own. Half the size of the couplings that it so ignores makes up for
    that, on the diagonal.
    """
    if A.comm.size == 1:
        return A
    (starts, columns, values), (first, end) = A.getValuesCSR(), A.getOwnershipRange()
    rows = np.repeat(np.arange(end - first), np.diff(starts))
    ignored = abs(values) * ((columns < first) | (columns >= end))
    damped = own(A.copy())
    linalg.add_diagonal(damped, np.bincount(rows, ignored / 2, end - first))
    return damped


def decouple(A: PETSc.Mat, mask: np.ndarray) -> None:
    """Keep only the diagonal in the masked rows and columns. Collective."""
    diagonal = linalg.diagonal_of(A)
    linalg.scale_matrix(A, ~mask, ~mask)
    linalg.add_diagonal(A, mask * diagonal)


def choose_direct_solver(dofs: Dofs) -> dict[str, Any]:
    """PETSc's options for one, if stretched cells need it; or else no options. Collective.

    Sweeps and incomplete factorisations miss the lines of strongly coupled dofs, the more so where
    the partition cuts those. A mesh of intervals is one such line.
    """
    cells = dofs.cells
    stretched = cells.comm.allreduce(int((cells.diameters > _ASPECT * cells.heights).sum()))
    has_lines = 100 * stretched > cells.total or (cells.dim == 1 and cells.comm.size > 1)
    if not has_lines or dofs.V.dofmap.index_map.size_global > _MOST_DOFS[cells.dim]:
        return {}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            # Its threads would meet in every solve, which takes long if ranks share their cores.
            "mat_mumps_icntl_48": 0,
        }
    return {"ksp_type": "preonly", "pc_type": "redundant"}
