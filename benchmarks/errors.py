"""Errors against exact and reference values: ``./run benchmarks/errors.py``."""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import numpy as np
import ufl

import dolfinx_gofd as gofd
from demos.report import say, total
from demos.shapes import ball, generate, l_shape, p1
from tests.support import ball_spectrum, gaussian, gaussian_source


def on_ball(dim: int, h: float, s: float, k: int, scheme: str) -> float:
    """The L2 error against the exact solution."""
    exact = gofd.BallSolution(dim, s, k)
    op = gofd.FractionalLaplacian(p1(ball(dim, h)), s, scheme=scheme)
    problem = gofd.LinearProblem(op, exact.f, preconditioner="multilevel")
    problem.solve()
    return gofd.l2_error(problem.expression, exact.u)


def schemes() -> None:
    """The corrected scheme against the linear one."""
    for dim, h, k in ((1, 0.02, 0), (2, 0.025, 0), (2, 0.025, 2), (3, 0.12, 0)):
        for s in (0.25, 0.5, 0.75):
            old, new = (on_ball(dim, h, s, k, scheme) for scheme in ("linear", "corrected"))
            line = f"{dim}D, h = {h}, k = {k}, s = {s}: {old:.1e} and {new:.1e}, {old / new:.0f}x"
            if dim == 2:
                coarse, fine = (on_ball(dim, size, s, k, "corrected") for size in (0.1, 0.0125))
                line += f", order {np.log2(coarse / fine) / 3:.2f}"
            say(line)


def polygons() -> None:
    """The corrected scheme's integral of u against extrapolated finite elements."""
    square = generate(lambda occ: occ.addRectangle(-1, -1, 0, 2, 2), 2, 0.03)
    for name, msh, s, known in (
        ("square", square, 0.5, 1.819015),
        ("L-shape", l_shape(0.03), 0.25, 1.884460),
        ("L-shape", l_shape(0.03), 0.75, 0.492814),
    ):
        problem = gofd.LinearProblem(gofd.FractionalLaplacian(p1(msh), s, scheme="corrected"), 1.0)
        problem.solve()
        say(f"{name}, s = {s}: {total(problem.expression * ufl.dx(degree=20)) / known - 1:.1e}")


def eigenvalues() -> None:
    """The worst relative error among the four lowest distinct eigenvalues of the ball."""
    cases = [(1, 0.002, 0.5), *((2, 0.025, s) for s in (0.1, 0.25, 0.5, 0.75, 0.9)), (3, 0.15, 0.5)]
    for dim, h, s in cases:
        known, V, errors = ball_spectrum(dim, s), p1(ball(dim, h)), []
        for scheme in ("linear", "corrected"):
            problem = gofd.EigenProblem(gofd.FractionalLaplacian(V, s, scheme=scheme), len(known))
            errors.append(abs(problem.solve()[0] / known - 1).max())
        say(f"Eigenvalues, {dim}D, h = {h}, s = {s}: {errors[0]:.1e} and {errors[1]:.1e}")


def exterior() -> None:
    """The Gaussian as solution and exterior data on the disc."""
    for h in (0.1, 0.05, 0.025):
        op = gofd.FractionalLaplacian(p1(ball(2, h)), 0.5)
        u = gofd.LinearProblem(op, gaussian_source(2, 0.5), exterior=gaussian).solve()
        say(f"Gaussian, h = {h}: {gofd.l2_error(u, gaussian):.1e}")


if __name__ == "__main__":
    schemes()
    polygons()
    eigenvalues()
    exterior()
