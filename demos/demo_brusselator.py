"""Turing patterns of the Brusselator with two fractional orders.

    a_t + D₁ (-Δ)^s₁ a = A - (B + 1) a + a² b,
    b_t + D₂ (-Δ)^s₂ b = B a - a² b,

in the unit disc, with the uniform state (a, b) = (A, B / A) outside it. That state is unstable,
because b spreads faster than a. Each backward Euler step is one nonlinear problem on a mixed space.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from report import panels, save, say
from shapes import ball

import dolfinx_gofd as gofd

A, B = 2.0, 4.0


def main(h: float = 0.04, steps: int = 60, dt: float = 0.2) -> list[float]:
    """Return the distance of a from the uniform state after each step."""
    msh, P1 = ball(2, h), basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]))
    slow, fast = gofd.FractionalLaplacian(W.sub(0), 0.85), gofd.FractionalLaplacian(W.sub(1), 0.7)
    u, previous = gofd.Solution(W, slow, fast), gofd.Solution(W, slow, fast)
    u.sub(0).interpolate(lambda x: A + 0.05 * np.cos(14 * x[0] + 5 * x[1] ** 2) * np.cos(13 * x[1]))
    u.sub(1).interpolate(lambda x: np.full(x.shape[1], B / A))

    (a, b), (v, q) = ufl.split(u), ufl.TestFunctions(W)
    rates = ufl.as_vector([A - (B + 1) * a + a**2 * b, B * a - a**2 * b])
    F = ufl.inner((u - previous) / dt - rates, ufl.as_vector([v, q])) * ufl.dx
    F += 0.008 * slow(a, v, exterior=A) + 0.2 * fast(b, q, exterior=B / A)
    problem, distances = gofd.Problem(F, u, petsc_options={"ksp_rtol": 1e-4}), []
    for _ in range(steps):
        previous.assign(u)
        problem.solve()
        distances.append(gofd.l2_error(a, A))

    say(f"The distance from the uniform state grew from {distances[0]:.3f} to {distances[-1]:.3f}")
    axes = panels(1, 2)
    for ax, species, name in zip(axes, (a, b), "ab", strict=True):
        gofd.plot(species, ax=ax, title=f"{name} at t = {steps * dt:g}")
    save(axes, "brusselator.png")
    return distances


if __name__ == "__main__":
    main()
