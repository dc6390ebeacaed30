"""The ground state of the fractional Schrödinger equation with a given mass.

It makes the energy stationary among the functions with ∫ u² = M:

    E(u) = ((-Δ)^s u, u) / 2 - ∫ u³ / 3,   so   (-Δ)^s u + λ u = u²,

with a multiplier λ. On the whole line, s = 1/2 and M = 2π give λ = 1 and u = 2 / (1 + x²).

To run it in another folder, copy report.py along.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from report import panels, save, say
from ufl import dx

import dolfinx_gofd as gofd


def main(reach: float = 40.0, cells: int = 800) -> tuple[float, float]:
    """Return the multiplier, and the greatest distance from the solution on the whole line."""
    msh = mesh.create_interval(MPI.COMM_WORLD, cells, (-reach, reach))
    V = fem.functionspace(msh, ("Lagrange", 2))
    R = fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell()))
    op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected")
    u, multiplier = gofd.Solution(V, op), fem.Function(R)
    u.interpolate(lambda x: 1.8 / (1 + x[0] ** 2 / 2) ** 2)
    multiplier.x.array[:] = 1

    energy = op(u, u) / 2 - u**3 / 3 * dx
    constraint = multiplier * (u**2 - 2 * np.pi / (2 * reach)) / 2 * dx
    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R))
    problem = gofd.Problem(
        ufl.derivative(energy + constraint, [u, multiplier], tests), [u, multiplier]
    )
    problem.solve()

    value = gofd.assemble(multiplier * dx) / (2 * reach)
    error = gofd.max_error(u, lambda x: 2 / (1 + x[0] ** 2))
    say(f"{problem.solver.its} steps; λ = {value:.4f}, distance from 2 / (1 + x²): {error:.1e}")
    axes, x = panels(1, 2), ufl.SpatialCoordinate(msh)[0]
    gofd.plot(u, ax=axes[0], title="u")
    gofd.plot(u - 2 / (1 + x**2), ax=axes[1], title="u - 2 / (1 + x²)")
    save(axes, "ground_state.png")
    return value, error


if __name__ == "__main__":
    main()
