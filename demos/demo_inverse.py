"""Recovering the order s and a source from the solution.

    (-Δ)^s u = f in (-1, 1),   u = 0 outside,   f = height · exp(-20 (x - centre)²).

SciPy's optimiser minimises J = ∫ (u - data)² over s, the height and the centre. One adjoint solve
gives all three derivatives. The data come from a space of higher degree.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem
from report import panels, save, say
from scipy import optimize
from shapes import ball

import dolfinx_gofd as gofd

TRUTH = (0.35, 2.0, 0.3)


def main(h: float = 0.05) -> np.ndarray:
    """Return the order, the height and the centre that were found."""
    msh, axes = ball(1, h), panels(1, 2)
    height, centre = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    f = height * ufl.exp(-20 * (ufl.SpatialCoordinate(msh)[0] - centre) ** 2)

    def solve(values: np.ndarray, degree: int) -> tuple[gofd.Problem, gofd.FractionalLaplacian]:
        s, height.value, centre.value = values
        V = fem.functionspace(msh, ("Lagrange", degree))
        op = gofd.FractionalLaplacian(V, s, scheme="corrected")
        u, v = fem.Function(V), ufl.TestFunction(V)
        problem = gofd.Problem(op(u, v) - f * v * ufl.dx, u)
        problem.solve()
        return problem, op

    def misfit(values: np.ndarray) -> tuple[float, list[float]]:
        problem, op = solve(values, degree=2)
        J = (problem.expression - data) ** 2 * ufl.dx
        history.append(gofd.assemble(J))
        return history[-1], problem.gradient(J, [op, height, centre])

    data, history = solve(np.array(TRUTH), degree=3)[0].expression, []
    bounds = [(0.05, 0.95), (0, 10), (-1, 1)]
    found = optimize.minimize(misfit, (0.6, 1, 0), jac=True, bounds=bounds, tol=1e-10).x
    say(f"After {len(history)} solves: s, height and centre are {found.round(4)}")
    gofd.plot(data, ax=axes[0], title="The data")
    axes[1].semilogy(history)
    axes[1].set(xlabel="solve", ylabel="J")
    save(axes, "inverse.png")
    return found


if __name__ == "__main__":
    main()
