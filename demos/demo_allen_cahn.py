"""The fractional Allen-Cahn equation, u_t + κ (-Δ)^s u + u³ - u = 0, with u = 0 outside.

It is the gradient flow of E(u) = κ/2 ((-Δ)^s u, u) + ∫ (1 - u²)² / 4. Backward Euler steps with
dt < 1 lower that energy too.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from report import panels, save, say
from shapes import ball, p1

import dolfinx_gofd as gofd


def main(h: float = 0.025, steps: int = 40, dt: float = 0.5, kappa: float = 0.005) -> list[float]:
    """Return the energy at each step."""
    V, axes = p1(ball(2, h)), panels(1, 3)
    op = gofd.FractionalLaplacian(V, 0.7)
    u, previous, v = gofd.Solution(V, op), gofd.Solution(V, op), ufl.TestFunction(V)
    u.interpolate(lambda x: 0.2 * np.sin(9 * x[0] + 4 * x[1] ** 2) * np.cos(7 * x[1] + 2 * x[0]))
    op.bc.set(u.x.array)

    F = ufl.inner((u - previous) / dt + u**3 - u, v) * ufl.dx + kappa * op(u, v)
    problem, energies = gofd.Problem(F, u), []
    for step in range(1, steps + 1):
        previous.assign(u)
        problem.solve()
        energies.append(gofd.assemble(kappa / 2 * op(u, u) + (1 - u**2) ** 2 / 4 * ufl.dx).real)
        if step in (steps // 5, steps):
            gofd.plot(u, ax=axes[step // steps], title=f"t = {step * dt:g}")

    say(f"The energy fell from {energies[0]:.4f} to {energies[-1]:.4f}")
    axes[2].plot(dt * np.arange(1, steps + 1), energies)
    axes[2].set(xlabel="t", ylabel="energy")
    save(axes, "allen_cahn.png")
    return energies


if __name__ == "__main__":
    main()
