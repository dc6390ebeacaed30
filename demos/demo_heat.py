"""The fractional heat equation, u_t + (-Δ)^s u = 0 in the unit disc with u = 0 outside.

A Crank-Nicolson step is (u, v) + dt/2 ((-Δ)^s u, v) = (u_n, v) - dt/2 ((-Δ)^s u_n, v).
In the long run u decays like exp(-λ₁ t), and λ₁ = 2.006119 at s = 1/2.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from report import panels, save, say
from shapes import ball, p1

import dolfinx_gofd as gofd

LOWEST_EIGENVALUE = 2.006119


def main(h: float = 0.04, dt: float = 0.02, end: float = 4.0) -> float:
    """Return the measured decay rate."""
    V, axes = p1(ball(2, h)), panels(1, 3)
    op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected")
    uh = gofd.Solution(V, op)
    uh.assign(lambda x: np.maximum(0.25 - (x[0] - 0.4) ** 2 - x[1] ** 2, 0) ** 2)
    gofd.plot(uh, ax=axes[0], title="t = 0")

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(uh, v) * ufl.dx
    problem = gofd.LinearProblem(op, a=a, L=L, coefficient=dt / 2, explicit=(dt / 2, uh), u=uh)
    times = dt * np.arange(1, round(end / dt) + 1)
    norms = [gofd.l2_error(problem.solve(), 0) for _ in times]

    decay = np.log(norms[-2] / norms[-1]) / dt
    say(f"Decay rate {decay:.5f}; the lowest eigenvalue is {LOWEST_EIGENVALUE:.5f}")
    gofd.plot(uh, ax=axes[1], title=f"t = {end}")
    axes[2].semilogy(times, norms, label="L2 norm of u")
    axes[2].semilogy(
        times, norms[-1] * np.exp(LOWEST_EIGENVALUE * (end - times)), "--", label="exp(-λ₁ t)"
    )
    axes[2].set_xlabel("t")
    axes[2].legend()
    save(axes, "heat.png")
    return decay


if __name__ == "__main__":
    main()
