"""Phase separation by the fractional Cahn-Hilliard equation, in a closed container.

    u_t + (-Δ)^a μ = 0,    μ = κ (-Δ)^s u + u³ - u,

with the regional operator in both places, so that no mass leaves the disc. This is a gradient flow
of E(u) = κ/2 ((-Δ)^s u, u) + ∫ (1 - u²)² / 4. Each step takes the concave part of the potential
from the last one, which makes the energy fall for any step size.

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


def main(h: float = 0.04, steps: int = 30, dt: float = 0.2, kappa: float = 0.01) -> np.ndarray:
    """Return the mass and the energy at the start and after each step."""
    P1, axes = basix.ufl.element("Lagrange", "triangle", 1), panels(1, 3)
    W = fem.functionspace(ball(2, h), basix.ufl.mixed_element([P1, P1]))
    tension, mobility = (
        gofd.FractionalLaplacian(W.sub(0), s, regional=True, spacing=h / 1.5) for s in (0.75, 0.5)
    )
    state, previous = gofd.Solution(W, tension), gofd.Solution(W, tension)
    state.sub(0).interpolate(
        lambda x: 0.1 + 0.2 * np.sin(9 * x[0] + 4 * x[1] ** 2) * np.cos(8 * x[1])
    )

    (u, mu), un, (v, q) = ufl.split(state), previous[0], ufl.TestFunctions(W)
    F = ufl.inner((u - un) / dt, q) * ufl.dx + mobility(mu, q)
    F += kappa * tension(u, v) + ufl.inner(u**3 - un - mu, v) * ufl.dx
    problem, records = gofd.Problem(F, state), []
    energy = kappa / 2 * tension(u, u) + (1 - u**2) ** 2 / 4 * ufl.dx
    for step in range(steps + 1):
        if step:
            previous.assign(state)
            problem.solve()
        records.append([gofd.assemble(form).real for form in (u * ufl.dx, energy)])
        if step in (0, steps):
            gofd.plot(u, ax=axes[step // steps], title=f"t = {step * dt:g}")

    masses, energies = np.transpose(records)
    say(f"The energy fell from {energies[0]:.4f} to {energies[-1]:.4f}")
    say(f"The mass changed by {np.ptp(masses):.1e}")
    axes[2].plot(dt * np.arange(steps + 1), energies)
    axes[2].set(xlabel="t", ylabel="energy")
    save(axes, "cahn_hilliard.png")
    return np.array([masses, energies])


if __name__ == "__main__":
    main()
