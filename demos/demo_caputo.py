"""Diffusion that is fractional in time too.

    ∂_t^α u + (-Δ)^s u = 0 in the unit disc,   u = 0 outside it,

with Caputo's derivative of order α = 1/2. An eigenfunction with the eigenvalue λ decays like the
Mittag-Leffler function E_α(-λ t^α), which for this α is exp(λ² t) erfc(λ √t).

The L1 scheme takes u as linear in time between the steps. The equation's mean over a step is then a
weighted sum of all increments so far, and of second order. The steps are graded, since u starts
like 1 - c t^α.

To run it in another folder, copy report.py and shapes.py along.
"""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from report import panels, save, say
from scipy import special
from shapes import ball, p1

import dolfinx_gofd as gofd

ALPHA, EIGENVALUE = 0.5, 2.006119


def main(h: float = 0.05, steps: int = 80, end: float = 4.0) -> float:
    """Return the greatest error in the norm of u, relative to its initial value."""
    V, axes = p1(ball(2, h)), panels(1, 2)
    op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected")
    (u, un, past), v = (gofd.Solution(V, op) for _ in range(3)), ufl.TestFunction(V)
    u.assign(gofd.EigenProblem(op, 1).solve()[1][0])
    u.assign(u / gofd.l2_error(u, 0))
    weight = fem.Constant(V.mesh, default_scalar_type(1))
    problem = gofd.Problem(weight * ufl.inner(u - past, v) * ufl.dx + op((u + un) / 2, v), u)

    times, states, norms = end * np.linspace(0, 1, steps + 1) ** 4, [u.copy()], [1.0]
    for n in range(1, steps + 1):
        lags = np.maximum(times[n - 1 : n + 1, None] - times[: n + 1], 0)
        spans = -np.diff(np.diff(lags ** (2 - ALPHA), axis=0)[0]) / special.gamma(3 - ALPHA)
        weights = spans / np.diff(times[: n + 1]) / (times[n] - times[n - 1])
        un.assign(u)
        weight.value = weights[-1]
        shares = np.diff(weights, prepend=0) / weights[-1]
        past.assign(
            sum(share * state for share, state in zip(shares.tolist(), states, strict=True))
        )
        states.append(problem.solve().copy())
        norms.append(gofd.l2_error(u, 0))

    exact = special.erfcx(EIGENVALUE * np.sqrt(times))
    error = abs(norms - exact).max()
    say(f"The norm differs from the Mittag-Leffler function by at most {error:.1e}")
    gofd.plot(u, ax=axes[0], title=f"t = {end:g}")
    axes[1].plot(times, exact, label="E(-λ √t)")
    axes[1].plot(times[::4], norms[::4], "o", label="L2 norm of u")
    axes[1].set_xlabel("t")
    axes[1].legend()
    save(axes, "caputo.png")
    return error


if __name__ == "__main__":
    main()
