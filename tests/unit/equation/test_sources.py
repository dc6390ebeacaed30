"""Sources: each kind, narrow peaks, and those that are solutions themselves."""

import math
import warnings

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, curved_ball, lagrange, p1
from problems import corrected, solved
from scipy import integrate, special
from support import (
    all_values,
    constant,
    function,
    gaussian,
    integral,
    is_fixed,
    load,
    mass,
    serial,
    total,
)

import dolfinx_gofd as gofd


def test_kinds_of_source_agree():
    V = p1(meshes.ball(2, 0.1))
    op, x = gofd.FractionalLaplacian(V, 0.5), ufl.SpatialCoordinate(V.mesh)

    def solve(f):
        return all_values(gofd.LinearProblem(op, f, petsc_options={"ksp_rtol": 1e-12}).solve())

    for two in (2, np.float32(2), constant(V.mesh, 2), lambda x: 2, ufl.as_ufl(2)):
        np.testing.assert_allclose(solve(two), 2 * solve(1.0), atol=1e-10)
    sampled = solve(lambda x: 1 + 3 * x[0])
    quadratic = function(fem.functionspace(V.mesh, ("Lagrange", 2)), lambda x: 1 + 3 * x[0])
    np.testing.assert_allclose(solve(1 + 3 * x[0]), sampled, atol=1e-10)
    np.testing.assert_allclose(solve(quadratic), sampled, atol=1e-10)
    np.testing.assert_allclose(solve(function(V, lambda x: 1 + 3 * x[0])), sampled, atol=5e-3)


def test_source_at_the_vertices_inverts_apply():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.1)), 0.7)
    f, inner = function(op.V, lambda x: np.cos(3 * x[0]) + x[1]), ~is_fixed(op)
    image = op.apply(gofd.LinearProblem(op, f).solve())
    np.testing.assert_allclose(all_values(image)[inner], all_values(f)[inner], atol=1e-6)


def test_a_jump_along_grid_points_favours_neither_side():
    V = p1(meshes.box(2, 8))
    op = gofd.FractionalLaplacian(V, 0.5, spacing=1 / 16)
    x = ufl.real(ufl.SpatialCoordinate(V.mesh))
    whole = support.integral(gofd.LinearProblem(op, 1.0).solve(), V.mesh)
    half = gofd.LinearProblem(op, ufl.conditional(ufl.gt(x[0], x[1]), 1.0, 0.0)).solve()
    assert support.integral(half, V.mesh) == pytest.approx(whole / 2, rel=1e-7)


def test_concentrated_sources_get_their_mass_or_a_warning():
    V = p1(meshes.ball(2, 0.12))
    op, x = gofd.FractionalLaplacian(V, 0.75), support.all_points(V)
    centre = x[np.linalg.norm(x, axis=1).argmin(), :, None]
    hat = function(V, lambda x: np.linalg.norm(x - centre, axis=0) < 1e-9)

    def peak(x):
        return gaussian((x - centre) / 0.02) / (np.pi * 0.02**2)

    for f, remedy in ((hat, "the form L"), (2 * hat, "the form L"), (peak, "Set a spacing")):
        with pytest.warns(UserWarning, match=remedy) as caught:
            gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75, spacing=0.15), f).solve()
        assert caught[0].filename == __file__
    # By the symmetry of Green's function, a unit mass gives the solution for f = 1 at its place.
    exact = gofd.BallSolution(2, 0.75)
    expected = exact.u(centre)[0] / exact.f(centre)[0]
    with warnings.catch_warnings(action="error"):
        for problem in (
            gofd.LinearProblem(op, L=load(V, hat / constant(V.mesh, integral(hat, V.mesh)))),
            gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75, spacing=0.01), peak),
            gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75, scheme="corrected"), peak),
        ):
            problem.solve()
            assert support.total(problem) == pytest.approx(expected, rel=0.04)
        for smooth in (gaussian, function(V, gaussian), lambda x: x[0] > 0):
            gofd.LinearProblem(op, smooth).solve()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("background", [0, 0.002])
@pytest.mark.parametrize("cells", [*serial(20, 40, 160, 333), 80])
def test_a_narrow_source_keeps_its_mass_wherever_it_lies(cells, background):
    """By symmetry, ∫ u = ∫ f w, where w is the solution for the source one."""
    V = meshes.lagrange(mesh.create_interval(WORLD, cells, (-1, 1)), 2)
    op, unit = gofd.FractionalLaplacian(V, 0.25, scheme="corrected"), 1 / math.gamma(1.5)
    problem = gofd.LinearProblem(op, lambda x: background + gaussian((x[:1] - centre) / 0.002))
    linear = gofd.FractionalLaplacian(p1(V.mesh), 0.25)
    beside_form = gofd.LinearProblem(
        linear, lambda x: gaussian((x[:1] - centre) / 0.002), a=mass(linear.V)
    )
    for centre in (0.013, *np.random.default_rng(cells).uniform(-0.5, 0.5, 8)):
        expected = 0.002 * np.pi**0.5 * (1 - centre**2 - 0.002**2 / 2) ** 0.25
        expected += background * special.beta(0.5, 1.25)
        problem.solve(), beside_form.solve()
        assert support.total(problem) == pytest.approx(unit * expected, rel=1e-5)
        assert beside_form.b.sum() == pytest.approx(0.002 * np.pi**0.5, rel=1e-5)


def test_a_source_that_no_rule_resolves_gets_a_warning():
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.2)), 0.5, scheme="corrected")
    with pytest.warns(UserWarning, match="Refine the mesh around its peaks"):
        gofd.LinearProblem(op, lambda x: 1 / (1e-10 + (x[0] - 0.013) ** 2)).solve()
    with warnings.catch_warnings(action="error"):
        gofd.LinearProblem(op, lambda x: x[0] > 0.013).solve()


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_a_callable_may_write_to_its_argument(scheme):
    def shifted(x):
        x[0] -= 0.3
        return gaussian(x)

    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.1)), 0.5, scheme=scheme)
    settings = {"a": mass(op.V), "exterior_reach": 5.0}
    problem = gofd.LinearProblem(op, shifted, exterior=shifted, **settings)
    pure = gofd.LinearProblem(
        op, lambda x: shifted(x.copy()), exterior=lambda x: shifted(x.copy()), **settings
    )
    for _ in range(2):
        assert gofd.max_error(problem.solve(), pure.solve()) < 1e-12


def test_point_source():
    """By the symmetry of Green's function, the integral is the solution for f = 1 at that point."""
    msh = meshes.ball(1, 0.05)
    op = corrected(msh, 2, 0.75)
    tags = mesh.meshtags(msh, 0, mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0], 0.5)), 1)
    L = ufl.conj(ufl.TestFunction(op.V)) * ufl.Measure("dP", msh, subdomain_data=tags)(1)
    exact, x = gofd.BallSolution(1, 0.75), np.array([[0.5]])
    assert total(solved(op, L=L)) == pytest.approx(exact.u(x)[0] / exact.f(x)[0], rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_source_with_a_derivative_on_the_test_function(s):
    exact, op = gofd.BallSolution(1, s), corrected(meshes.ball(1, 0.1), 2, s)
    flux = -exact.f(np.zeros((1, 1)))[0] * (ufl.SpatialCoordinate(op.V.mesh)[0] + 1)
    problem = solved(op, L=ufl.inner(flux, ufl.TestFunction(op.V).dx(0)) * ufl.dx)
    assert gofd.l2_error(problem.expression, exact.u) < 1e-4


def test_forms_on_subdomains():
    msh = meshes.ball(1, 0.05)
    left = mesh.meshtags(msh, 1, np.sort(mesh.locate_entities(msh, 1, lambda x: x[0] < 0.51)), 4)
    op, dx = corrected(msh, 2), ufl.dx(msh, subdomain_data=left)
    v = ufl.conj(ufl.TestFunction(op.V))
    expected = np.pi + integrate.quad(lambda x: np.sqrt(1 - x**2), -1, 0.5)[0]
    assert total(solved(op, L=2 * v * ufl.dx + v * dx(4))) == pytest.approx(expected, rel=1e-6)


def test_a_solution_keeps_its_accuracy_as_a_source():
    op = corrected(curved_ball(2, 0.15, 2), 2)
    exact = gofd.BallSolution(2, 0.5)
    first, expected = solved(op, exact.f), solved(op, exact.u)
    shaped = gofd.Solution(op.V, op)
    shaped.interpolate(exact.u)
    for source in (first.expression, first.u, shaped):
        assert gofd.l2_error(solved(op, source).expression, expected.expression) < 2e-5


@pytest.mark.serial
def test_a_smooth_function_is_not_read_as_weighted():
    op = corrected(meshes.bricks(2, 8), 2)
    x = ufl.SpatialCoordinate(op.V.mesh)
    u = function(op.V, lambda x: (1 - x[0] ** 2) * (1 - x[1] ** 2))
    twin = function(lagrange(op.V.mesh, 4), lambda x: 0 * x[0])
    twin.interpolate(u)
    first, second = (
        solved(op, L=ufl.inner(w * x[0], ufl.TestFunction(op.V)) * ufl.dx(degree=8))
        for w in (u, twin)
    )
    assert gofd.max_error(first.u, second.u) < 1e-8
