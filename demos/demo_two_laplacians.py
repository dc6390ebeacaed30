"""The integral and the spectral fractional Laplacian, side by side on an L-shape.

Each solves (-Δ)^s u = 1. The integral operator lets a Lévy flight jump across the notch, and has
u = 0 outside the domain. The spectral one is the power of the Dirichlet Laplacian, and its flight
ends as soon as the underlying Brownian path meets the boundary. So its solution is smaller, and
rises from the boundary more gently.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem
from report import COMM, panels, save, say
from shapes import l_shape

import dolfinx_gofd as gofd


def main(h: float = 0.04, s: float = 0.5) -> dict[str, tuple[float, float]]:
    """Return, for each operator, the integral of u and the lowest eigenvalue."""
    V, axes, results = fem.functionspace(l_shape(h), ("Lagrange", 2)), panels(1, 3), {}
    operators = {
        "integral": gofd.FractionalLaplacian(V, s, scheme="corrected"),
        "spectral": gofd.SpectralLaplacian(V, s),
    }
    x = V.tabulate_dof_coordinates()
    on_line = (abs(x[:, 1] - 0.5) < h / 4) & (x[:, 0] < 0)
    for ax, (name, op) in zip(axes, operators.items(), strict=False):
        u, v = gofd.Solution(V, op), ufl.TestFunction(V)
        gofd.Problem(op(u, v) - ufl.inner(1.0, v) * ufl.dx, u).solve()
        total, lowest = gofd.assemble(u * ufl.dx).real, gofd.EigenProblem(op, 1).solve()[0][0]
        results[name] = total, lowest
        say(f"{name}: ∫u = {total:.4f}, lowest eigenvalue {lowest:.4f}")

        gofd.plot(u, ax=ax, title=f"The {name} operator")
        points = np.column_stack([x[:, 0], u.x.array.real])[on_line]
        axes[2].plot(*np.vstack(COMM.allgather(points)).T, ".", label=name)

    axes[2].set(xlabel="x", ylabel="u near y = 0.5")
    axes[2].legend()
    save(axes, "two_laplacians.png")
    return results


if __name__ == "__main__":
    main()
