"""Errors against exact and reference values: ``./run benchmarks/errors.py``."""

import itertools
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_gofd as gofd
from demos.report import say
from demos.shapes import ball, generate, l_shape, p1
from tests.helpers.support import ball_spectrum, gaussian, gaussian_source

# The tests import their helpers by plain names.
sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
from tests.unit.operators.test_convolution import ON_THE_DISC, diffuse_a_wave, integrate_on_disc
from tests.unit.operators.test_spectral import solve_for_mode


def corrected(msh: mesh.Mesh, degree: int, s: float, **kernel: Any) -> gofd.FractionalLaplacian:
    """The corrected scheme."""
    V = fem.functionspace(msh, ("Lagrange", degree))
    return gofd.FractionalLaplacian(V, s, scheme="corrected", **kernel)


def solved(op: Any, f: Any = 1.0, **data: Any) -> ufl.core.expr.Expr:
    """The solution in UFL."""
    problem = gofd.LinearProblem(op, f, preconditioner="multilevel", **data)
    problem.solve()
    return problem.expression


def on_ball(dim: int, h: float, s: float, k: int, scheme: str, degree: int = 1) -> float:
    """The L2 error against the exact solution, on cells that are curved to the degree."""
    exact, V = gofd.BallSolution(dim, s, k), fem.functionspace(ball(dim, h, degree), ("P", degree))
    return gofd.l2_error(solved(gofd.FractionalLaplacian(V, s, scheme=scheme), exact.f), exact.u)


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


def degrees() -> None:
    """The corrected scheme of higher degree."""
    for dim, h, degree in ((2, 0.05, 2), (2, 0.025, 2), (2, 0.04, 3), (3, 0.15, 2)):
        for k in (0, 2):
            errors = (on_ball(dim, h, s, k, "corrected", degree) for s in (0.25, 0.5, 0.75))
            say(f"{dim}D, P{degree}, h = {h}, k = {k}: " + ", ".join(f"{e:.1e}" for e in errors))


def polygons() -> None:
    """The corrected scheme's integral of u against extrapolated finite elements."""
    square = generate(lambda occ: occ.addRectangle(-1, -1, 0, 2, 2), 2, 0.03)
    for name, msh, s, known in (
        ("square", square, 0.5, 1.819015),
        ("L-shape", l_shape(0.03), 0.25, 1.884460),
        ("L-shape", l_shape(0.03), 0.75, 0.492814),
    ):
        first, second = (gofd.assemble(solved(corrected(msh, p, s)) * ufl.dx) for p in (1, 2))
        say(f"{name}, s = {s}: P1 {first / known - 1:.1e}, P2 {second / known - 1:.1e}")


def eigenvalues() -> None:
    """The worst relative error among the four lowest distinct eigenvalues of the ball."""
    cases = [(1, 0.002, 0.5), *((2, 0.025, s) for s in (0.1, 0.25, 0.5, 0.75, 0.9)), (3, 0.15, 0.5)]
    for dim, h, s in cases:
        known, V, errors = ball_spectrum(dim, s), p1(ball(dim, h)), []
        for scheme in ("linear", "corrected"):
            problem = gofd.EigenProblem(gofd.FractionalLaplacian(V, s, scheme=scheme), len(known))
            errors.append(abs(problem.solve()[0] / known - 1).max())
        say(f"Eigenvalues, {dim}D, h = {h}, s = {s}: {errors[0]:.1e} and {errors[1]:.1e}")

    values = gofd.EigenProblem(corrected(ball(2, 0.08, 2), 2, 0.5), 6).solve()[0]
    say(f"Eigenvalues, 2D, P2, h = 0.08: {abs(values / ball_spectrum(2, 0.5) - 1).max():.1e}")


def exterior() -> None:
    """The Gaussian as solution and exterior data on the disc."""
    for scheme, degree in (("linear", 1), ("corrected", 1), ("corrected", 2)):
        errors = []
        for h in (0.1, 0.05, 0.025):
            V = fem.functionspace(ball(2, h, degree), ("Lagrange", degree))
            op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme)
            u = solved(op, gaussian_source(2, 0.5), exterior=gaussian)
            errors.append(f"{gofd.l2_error(u, gaussian):.1e}")
        say(f"Gaussian, {scheme}, P{degree}: {', '.join(errors)}")


def kernels() -> None:
    """The other kernels at s = 1/2, with P2."""
    for kernel, integral, value in (
        ({"tempering": 1.0}, 3.79466, 0.466307),
        ({"horizon": 0.5}, 5.12298, 0.338437),
    ):
        op = corrected(ball(1, 0.02), 2, 0.5, **kernel)
        found = gofd.assemble(solved(op) * ufl.dx), gofd.EigenProblem(op, 1).solve()[0][0]
        say(f"{kernel}: ∫u {found[0] / integral - 1:.1e}, eigenvalue {found[1] / value - 1:.1e}")
    op = corrected(ball(1, 0.02), 2, 0.5, regional=True)
    say(f"Regional: eigenvalue {gofd.EigenProblem(op, 2).solve()[0][1] / 0.93610001 - 1:.1e}")
    op = corrected(ball(2, 0.1, 2), 2, 0.5, regional=True)
    x = ufl.SpatialCoordinate(op.V.mesh)[0]
    say(f"Regional, disc: energy of x {gofd.assemble(op(x, x)) / (2 / 3) - 1:.1e}")


def convolution() -> None:
    """K(1, 1) on the disc, and nonlocal diffusion of a plane wave."""
    V = fem.functionspace(ball(2, 0.05, 2), ("Lagrange", 2))
    errors = (
        gofd.assemble(gofd.Convolution(V, J, radius=radius)(1, 1)) / integrate_on_disc(J, radius)
        - 1
        for J, radius, _ in ON_THE_DISC
    )
    say("K(1, 1): " + ", ".join(f"{error:.1e}" for error in errors))
    for (dim, n), degree in itertools.product(((1, 32), (2, 16), (3, 8)), (1, 2)):
        coarse, fine = (diffuse_a_wave(dim, k * n, degree, 0.4) for k in (1, 2))
        say(
            f"Nonlocal diffusion, {dim}D, P{degree}: {fine:.1e}, order {np.log2(coarse / fine):.2f}"
        )


def spectral() -> None:
    """The spectral operator on the unit square."""
    for degree, s in itertools.product((1, 2, 4), (0.05, 0.5, 0.95)):
        coarse, fine = (solve_for_mode(2, n, degree, s) for n in (16, 32))
        say(f"Spectral, P{degree}, s = {s}: {fine:.1e}, order {np.log2(coarse / fine):.2f}")
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32), ("Lagrange", 3))
    for s, known in ((0.5, 0.1701064), (0.75, 0.0764802)):
        total = gofd.assemble(solved(gofd.SpectralLaplacian(V, s)) * ufl.dx)
        say(f"Spectral, f = 1, s = {s}: {total / known - 1:.1e}")
    values, _ = gofd.EigenProblem(gofd.SpectralLaplacian(V, 0.5, boundary="neumann"), 5).solve()
    say(f"Neumann eigenvalues: {abs(values[1:] / np.pi / np.sqrt([1, 1, 2, 4]) - 1).max():.1e}")


if __name__ == "__main__":
    for section in (
        schemes,
        degrees,
        polygons,
        eigenvalues,
        exterior,
        kernels,
        convolution,
        spectral,
    ):
        section()
