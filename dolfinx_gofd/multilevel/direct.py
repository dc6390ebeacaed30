"""Direct solves with the sparse matrices of meshes on which no simple smoother works."""

from typing import Any

from petsc4py import PETSc

from dolfinx_gofd.geometry.dofs import Dofs

# A cell is stretched if it is this many times as long as it is high.
_ASPECT = 30
# By dimension, the most dofs for which a factorisation is affordable.
_MOST_DOFS = {1: 10_000_000, 2: 1_000_000, 3: 100_000}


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
