"""Eigenmodes of the L-shaped domain: (-Δ)^s u = λ u, with u = 0 outside.

Each λ lies below the s-th power of the ordinary Dirichlet eigenvalue (9.6397 for the first),
which is the eigenvalue of the spectral fractional Laplacian, a different operator.

To run it in another folder, copy report.py and shapes.py along.
"""

import numpy as np
from report import panels, save, say
from shapes import l_shape, p1

import dolfinx_gofd as gofd


def main(h: float = 0.03, s: float = 0.5) -> np.ndarray:
    """Return the six lowest eigenvalues."""
    op = gofd.FractionalLaplacian(p1(l_shape(h)), s, scheme="corrected")
    values, modes = gofd.EigenProblem(op, k=6).solve()
    say("Eigenvalues: " + ", ".join(f"{value:.4f}" for value in values))
    axes = panels(2, 3)
    for ax, value, mode in zip(axes.flat, values, modes, strict=True):
        gofd.plot(mode, ax=ax, title=f"λ = {value:.4f}")
    save(axes, "eigenmodes.png")
    return values


if __name__ == "__main__":
    main()
