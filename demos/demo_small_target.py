"""The mean time that a Lévy flight takes to find a small target.

The flight jumps within the unit disc, until it lands in a target of radius a at the centre:

    (-Δ)^s T = 1   under the regional operator,   T = 0   in the target.

The mesh is refined towards the target, and local grids follow it. As a shrinks, T tends to |Ω| over
the target's capacity, which for s = 1/2 is 4 a.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from report import COMM, panels, save, say
from shapes import disc_with_target

import dolfinx_gofd as gofd


def main(radius: float = 1e-4, s: float = 0.5) -> float:
    """Return the mean of T over all starting points, times 4 a / |Ω|."""
    msh = disc_with_target(radius)
    V = fem.functionspace(msh, ("Lagrange", 2))
    cells = mesh.locate_entities(msh, 2, lambda x: np.hypot(x[0], x[1]) < 1.0001 * radius)
    msh.topology.create_connectivity(2, 2)
    target = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, cells))

    op = gofd.FractionalLaplacian(V, s, regional=True)
    T, v = fem.Function(V), ufl.TestFunction(V)
    gofd.Problem(op(T, v) - ufl.inner(1.0, v) * ufl.dx, T, bcs=[target]).solve()

    mean, limit = gofd.assemble(T * ufl.dx).real / np.pi, np.pi / (4 * radius)
    say(f"Mean time {mean:.1f}; |Ω| / (4 a) = {limit:.1f}")
    axes, r = panels(1, 2), np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)
    gofd.plot(T, ax=axes[0], title="T, and the mesh", show_mesh=True)
    r, values = (np.concatenate(COMM.allgather(x)) for x in (r, T.x.array.real))
    outside = np.geomspace(radius, 1, 200)
    axes[1].semilogx(r[r > radius / 2], values[r > radius / 2], ".", label="T at the nodes")
    axes[1].plot(
        outside, 2 / np.pi * limit * np.arccos(radius / outside), label="limit for small a"
    )
    axes[1].set(xlabel="distance from the centre")
    axes[1].legend()
    save(axes, "small_target.png")
    return mean / limit


if __name__ == "__main__":
    main()
