"""Mesh a disc, read the file, solve on it and draw the result, with the installed package."""

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem

import dolfinx_gofd as gofd

comm = MPI.COMM_WORLD
if comm.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.write("disc.msh")
    gmsh.finalize()

msh = gofd.read_mesh("disc.msh", comm, keep_cells=True).mesh
V = fem.functionspace(msh, ("Lagrange", 2))
op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected")
u, v = gofd.Solution(V, op), ufl.TestFunction(V)
gofd.Problem(op(u, v) - ufl.inner(1.0, v) * ufl.dx, u).solve()
gofd.plot(u, "u.png")

error = abs(gofd.assemble(u * ufl.dx) - 4 / 3)
print(f"{gofd.__file__}: the integral of u is off by {error:.1e}")
assert error < 1e-4
