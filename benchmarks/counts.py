"""What a rank holds and sends. Counts need no cores, so the ranks may outnumber those."""

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import fem, mesh
from harness import gigabytes

import dolfinx_gofd as gofd
from tests.helpers.traffic import counted

COMM = MPI.COMM_WORLD


def count_on_cube(n: int) -> dict:
    """A corrected solve with Q1 and the distributed FFT. Figures are the greatest of any rank."""
    PETSc.Log.begin()
    for cells in (8, n):
        idle = gigabytes("VmRSS")
        msh = mesh.create_unit_cube(COMM, *[cells] * 3, cell_type=mesh.CellType.hexahedron)
        with counted(COMM) as comm:
            V = fem.functionspace(msh, ("Lagrange", 1))
            op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected", fft="distributed")
            problem = gofd.LinearProblem(op, 1.0, preconditioner="multilevel")
            problem.solve()
    memory, (x, y) = gigabytes() - idle, op.A.createVecs()
    x.setRandom()
    before = comm.sent, _sent_by_petsc()
    op.A.mult(x, y)
    # A product sends the ghosts' values out twice, and back once.
    shared = V.dofmap.index_map.index_to_dest_ranks(0).offsets[V.dofmap.index_map.size_local]
    ghosts = x.array.itemsize * (2 * int(shared) + V.dofmap.index_map.num_ghosts)
    on_grid, on_mesh = comm.sent - before[0], ghosts + _sent_by_petsc() - before[1]
    figures = {"memory": memory, "sent": on_grid + on_mesh, "on grid": on_grid}
    return {name: COMM.allreduce(value, MPI.MAX) for name, value in figures.items()} | {
        "iterations": problem.solver.its,
        "grid": op.grid.shape,
    }


def _sent_by_petsc() -> float:
    """PETSc logs the mean of the bytes sent and received."""
    return PETSc.Log.Event("MatMult").getPerfInfo()["messageLength"]
