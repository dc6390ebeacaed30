"""The exact solutions on the ball, and the norms of errors."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import p1
from scipy import integrate, special
from support import function

import dolfinx_gofd as gofd


@pytest.mark.serial
@pytest.mark.parametrize("k", [0, 3])
def test_exact_solution_satisfies_the_singular_integral(k):
    s, x = 0.3, 0.4
    exact = gofd.BallSolution(1, s, k)

    def integrand(r):
        return exact.u(np.array([[x, x + r, x - r]])) @ [2, -1, -1] / r ** (1 + 2 * s)

    near = integrate.quad(integrand, 0, 1 + x, points=[1 - x], epsabs=1e-10)[0]
    far = exact.u(np.array([[x]]))[0] * (1 + x) ** (-2 * s) / s
    factor = special.gamma(1 + 2 * s) * np.sin(np.pi * s) / np.pi
    assert factor * (near + far) == pytest.approx(exact.f(np.array([[x]]))[0], rel=1e-7)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_error_norms(dim):
    u = function(p1(meshes.box(dim, 3)), lambda x: x[0])
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    for exact in (lambda x: x[0] - x[0] ** 2, x[0] - x[0] ** 2):
        assert gofd.l2_error(u, exact) == pytest.approx(5**-0.5)
        assert gofd.max_error(u, exact) == pytest.approx(1)
    assert gofd.l2_error(u * u, 0) == pytest.approx(5**-0.5)


@pytest.mark.parametrize("s", [0.25, 0.5])
def test_error_norm_resolves_the_boundary_singularity(s):
    V = meshes.lagrange(meshes.bricks(2, 4), 2)
    norm = gofd.l2_error(fem.Function(V), lambda x: ((1 - x[0] ** 2) * (1 - x[1] ** 2)) ** s)
    assert norm == pytest.approx(special.beta(0.5, 1 + 2 * s), abs=1e-8)
