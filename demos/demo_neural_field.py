"""A neural field, in which excitation at short range and inhibition further out make a bump.

    u_t + u = J * f(u),    f(u) = 1 / (1 + exp(-β (u - θ))),

where J is a difference of two Gaussians, and the firing rate f(u) is zero outside the disc. Each
step takes the rate from the last one, so it costs one convolution. For a steep f, a round bump is
steady if J * f(u) = θ on its rim.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem
from report import panels, save, say
from shapes import ball

import dolfinx_gofd as gofd

SIGMA, THRESHOLD, GAIN = 0.15, 0.42, 30


def kernel(r: np.ndarray) -> np.ndarray:
    """A Mexican hat."""
    squares = (r / SIGMA) ** 2
    return (2.5 * np.exp(-squares) - np.exp(-squares / 4) / 2) / (np.pi * SIGMA**2)


def main(h: float = 0.03, steps: int = 100, dt: float = 0.5) -> list[float]:
    """Return the radius of the disc that has the active area, at each step."""
    V, axes = fem.functionspace(ball(2, h, order=2), ("Lagrange", 2)), panels(1, 3)
    K = gofd.Convolution(V, kernel)
    u, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.exp(-((x[0] / 0.16) ** 2) - (x[1] / 0.12) ** 2))
    gofd.plot(u, ax=axes[0], title="t = 0")

    rate = (1 + ufl.tanh(GAIN * (previous - THRESHOLD) / 2)) / 2
    problem = gofd.Problem(ufl.inner((u - previous) / dt + u, v) * ufl.dx - K(rate, v), u)
    radii = []
    for _ in range(steps):
        previous.x.array[:] = u.x.array
        problem.solve()
        radii.append(np.sqrt(gofd.assemble(rate * ufl.dx).real / np.pi))

    say(f"The bump's radius went from {radii[0]:.4f} to {radii[-1]:.4f}")
    gofd.plot(u, ax=axes[1], title=f"t = {steps * dt:g}")
    axes[2].plot(dt * np.arange(1, steps + 1), radii)
    axes[2].set(xlabel="t", ylabel="radius of the active region")
    save(axes, "neural_field.png")
    return radii


if __name__ == "__main__":
    main()
