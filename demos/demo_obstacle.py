"""A fractional membrane over an obstacle ψ.

    u ≥ ψ,   (-Δ)^s u ≥ 0,   (u - ψ) (-Δ)^s u = 0   in the unit disc,   u = 0 outside it.

So u has the least energy ((-Δ)^s u, u) among the functions above ψ. The force (-Δ)^s u vanishes
wherever u does not touch the obstacle.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem
from report import panels, save, say
from shapes import ball, p1

import dolfinx_gofd as gofd


def two_hills(x: np.ndarray) -> np.ndarray:
    """The obstacle."""
    first = 0.8 - 6 * ((x[0] + 0.4) ** 2 + x[1] ** 2)
    return np.maximum(first, 0.5 - 5 * ((x[0] - 0.45) ** 2 + (x[1] - 0.2) ** 2))


def main(h: float = 0.03, s: float = 0.6) -> tuple[float, float]:
    """Return the energy, and the work of the force against the obstacle, which must equal it."""
    V = p1(ball(2, h))
    op = gofd.FractionalLaplacian(V, s, scheme="corrected")
    u, v, obstacle = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    obstacle.interpolate(two_hills)
    problem = gofd.Problem(op(u, v), u, bounds=(obstacle, None))
    problem.solve()

    energy, work = gofd.assemble(op(u, u)), gofd.assemble(op(u, ufl.max_value(obstacle, 0)))
    say(f"{problem.solver.getIterationNumber()} steps; energy {energy:.5f}, work {work:.5f}")
    axes = panels(1, 2)
    gofd.plot(problem.expression, ax=axes[0], title="u")
    gofd.plot(op.apply(u), ax=axes[1], title="The force (-Δ)^s u")
    save(axes, "obstacle.png")
    return energy, work


if __name__ == "__main__":
    main()
