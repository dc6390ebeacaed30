"""Local terms, exterior data and time stepping."""

import logging
import warnings

import meshes
import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import fem
from meshes import WORLD, p1
from scipy import integrate, special
from support import all_values, constant, function, gaussian, gaussian_source, mass, rate, stiffness

import dolfinx_gofd as gofd

PRECONDITIONERS = ["icc-star", "multilevel", *support.serial("icc", "none")]


def advection(V, speed=1.0):
    u, v = support.arguments(V)
    return speed * ufl.inner(u.dx(0), v) * ufl.dx


FORMS = {
    "reaction": (lambda V: mass(V, 5.0), "cg"),
    "diffusion": (stiffness, "cg"),
    "advection": (lambda V: advection(V, 4.0), "gmres"),
    "indefinite": (lambda V: mass(V, -2.0), "gmres"),
}


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("term", FORMS)
def test_solution_matches_a_dense_solve(term, preconditioner, caplog):
    V = p1(meshes.ball(2, 0.2))
    op = gofd.FractionalLaplacian(
        V, 0.6, fft="distributed" if "star" in preconditioner else "gathered"
    )
    a, x = FORMS[term][0](V), ufl.SpatialCoordinate(V.mesh)
    settings = {"a": a, "L": support.load(V, x[1]), "coefficient": 0.5}
    with caplog.at_level(logging.INFO, "dolfinx_gofd"):
        problem = gofd.LinearProblem(
            op, lambda x: 1 + x[0], preconditioner=preconditioner, **settings
        )
    free, points = ~support.is_fixed(op), support.all_points(V)
    A = (0.5 * support.shell_to_dense(op.A) + support.assemble_dense(a))[np.ix_(free, free)]
    b = support.assemble_dense(mass(V)) @ (1 + points[:, 0] + points[:, 1])
    np.testing.assert_allclose(
        all_values(problem.solve())[free], np.linalg.solve(A, b[free]), atol=1e-6
    )
    assert problem.solver.getType() == FORMS[term][1]
    assert ("using gmres" in caplog.text) == (FORMS[term][1] == "gmres" and WORLD.rank == 0)
    transposed = support.product(problem.A, free * b, "multTranspose")
    np.testing.assert_allclose(transposed[free], A.T @ b[free], atol=1e-12)


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_method_follows_the_form(preconditioner):
    V = p1(meshes.ball(2, 0.15))
    op, speed = gofd.FractionalLaplacian(V, 0.6), constant(V.mesh, 0)
    problem = gofd.LinearProblem(op, 1.0, a=advection(V, speed), preconditioner=preconditioner)
    for speed.value, method in [(0, "cg"), (3, "gmres"), (0, "cg")]:
        fresh = gofd.LinearProblem(op, 1.0, a=advection(V, speed)).solve()
        assert gofd.max_error(problem.solve(), fresh) < 1e-6
        assert problem.solver.getType() == method
    with pytest.warns(UserWarning, match="CG was chosen"):
        gofd.LinearProblem(op, 1.0, a=advection(V, 4.0), petsc_options={"ksp_type": "cg"})


def test_hidden_indefiniteness_falls_back_to_gmres():
    V = p1(meshes.ball(2, 0.2))
    u, v = support.arguments(V)
    a = (3 * ufl.inner(u.dx(0), v.dx(0)) - ufl.inner(u.dx(1), v.dx(1))) * ufl.dx
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.3), 1.0, a=a, preconditioner="none")
    assert problem.solver.getType() == "cg"
    residual = support.product(problem.A, all_values(problem.solve()))
    assert problem.solver.getType() == "gmres"
    np.testing.assert_allclose(residual, support.gather(WORLD, problem.b.array), atol=1e-8)


@pytest.mark.parametrize("form", [lambda V: mass(V, 1e4), lambda V: 100.0 * stiffness(V)])
@pytest.mark.serial
def test_preconditioners_account_for_the_local_term(form):
    V = p1(meshes.ball(2, 0.025))
    op, counts = gofd.FractionalLaplacian(V, 0.3), {}
    for name in ("none", "icc", "multilevel"):
        problem = gofd.LinearProblem(op, 1.0, a=form(V), preconditioner=name)
        problem.solve()
        counts[name] = problem.solver.getIterationNumber()
    assert counts["icc"] < 0.7 * counts["none"] and counts["multilevel"] <= 30


@pytest.mark.parametrize(
    ("dim", "sizes", "finest", "fft"),
    [
        (1, (0.1, 0.05, 0.025), 1e-4, "gathered"),
        (2, (0.1, 0.05, 0.025), 6e-5, "distributed"),
        (3, (0.35, 0.2), 8e-3, "gathered"),
    ],
)
@pytest.mark.filterwarnings("error")
@pytest.mark.study
def test_gaussian_exterior_data_converge_at_second_order(dim, sizes, finest, fft):
    errors = []
    for h in sizes:
        op = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), 0.5, fft=fft)
        u = gofd.LinearProblem(op, gaussian_source(dim, 0.5), exterior=gaussian).solve()
        errors.append(gofd.l2_error(u, gaussian))
    assert rate(sizes, errors) > 1.8 and errors[-1] < finest


@pytest.mark.study
def test_manufactured_solution_with_every_term_and_a_hole():
    def source(x):
        square = x[0] ** 2 + x[1] ** 2
        return 2 * gaussian_source(2, 0.7)(x) + (3 + 0.5 * (4 - 4 * square) - 2 * x[0]) * gaussian(
            x
        )

    errors, sizes = [], (0.1, 0.05, 0.025)
    for h in sizes:
        V = p1(meshes.annulus(0.4, h))
        a = mass(V, 3.0) + 0.5 * stiffness(V) + advection(V)
        op = gofd.FractionalLaplacian(V, 0.7)
        u = gofd.LinearProblem(op, source, a=a, coefficient=2, exterior=gaussian).solve()
        errors.append(gofd.l2_error(u, gaussian))
    assert rate(sizes, errors) > 1.8 and errors[-1] < 1e-4


@pytest.mark.parametrize("spacing", ["auto", 0.15])
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.filterwarnings("error")
@pytest.mark.serial
def test_constant_exterior_data_are_reproduced(preconditioner, spacing):
    op = gofd.FractionalLaplacian(p1(meshes.annulus()), 0.2, spacing=spacing)
    g = constant(op.V.mesh, 0)
    for exterior in (g, lambda x: np.full(x.shape[1], g.value)):
        problem = gofd.LinearProblem(op, exterior=exterior, preconditioner=preconditioner)
        for g.value in (3, -2):
            assert gofd.max_error(problem.solve(), g) < 1e-6


def test_exterior_data_on_a_stabilised_grid():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.025)), 0.5, spacing=0.04)
    u = gofd.LinearProblem(op, gaussian_source(2, 0.5), exterior=gaussian).solve()
    assert gofd.max_error(u, gaussian) < 2e-3


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.filterwarnings("error")
@pytest.mark.study
def test_data_that_reach_infinity(dim):
    """From the centre of the ball, a flight lands beyond radius r with a known chance."""
    s, errors = 0.25, []

    def g(x):
        return special.expit(np.linalg.norm(x, axis=0) - 5) * (1 + np.tanh(x[0] / 9))

    def landing(r):
        return 2 * np.sin(np.pi * s) / np.pi * special.expit(r - 5) / r / (r**2 - 1) ** s

    expected = integrate.quad(landing, 1, 50)[0] + integrate.quad(landing, 50, np.inf)[0]
    for h in {1: (0.01, 0.0025), 2: (0.1, 0.05), 3: (0.35, 0.2)}[dim]:
        V = p1(meshes.ball(dim, h))
        u = gofd.LinearProblem(gofd.FractionalLaplacian(V, s), exterior=g).solve()
        centre = np.linalg.norm(support.all_points(V), axis=1).argmin()
        errors.append(abs(all_values(u)[centre] / expected - 1))
    assert errors[1] < min(0.7 * errors[0], (1e-3, 0.02, 0.06)[dim - 1])


@pytest.mark.study
def test_a_neglected_tail_warns():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.15)), 0.3)

    def solve(**settings):
        return gofd.LinearProblem(op, exterior=lambda x: 1 + gaussian(x / 2), **settings).solve()

    with warnings.catch_warnings(action="error"):
        expected = solve()
        assert gofd.max_error(solve(exterior_reach=7, exterior_far_value=1), expected) < 1e-4
    for settings in ({"exterior_reach": 0.5, "exterior_far_value": 1}, {"exterior_far_value": 0}):
        with pytest.warns(UserWarning, match="tail.*exterior_reach"):
            assert gofd.max_error(solve(**settings), expected) > 1e-3


@pytest.mark.serial
def test_crank_nicolson_is_second_order_in_time():
    V = p1(meshes.ball(2, 0.2))
    op, start = gofd.FractionalLaplacian(V, 0.5), gofd.BallSolution(2, 0.9).u
    free = ~support.is_fixed(op)
    A, M = (
        X[np.ix_(free, free)]
        for X in (support.shell_to_dense(op.A), support.assemble_dense(mass(V)))
    )
    expected = scipy.linalg.expm(-np.linalg.solve(M, A)) @ all_values(function(V, start))[free]
    dt, u, errors = constant(V.mesh, 1), fem.Function(V), []
    problem = gofd.LinearProblem(op, u, a=mass(V), coefficient=dt, explicit=(dt, u), u=u)
    for steps in (10, 20, 40):
        dt.value = 0.5 / steps
        u.interpolate(start)
        u.x.array[op.bc.dof_indices()[0]] = 0
        for _ in range(steps):
            problem.solve()
        errors.append(abs(all_values(u)[free] - expected).max())
    assert rate((4, 2, 1), errors) == pytest.approx(2, abs=0.1) and errors[-1] < 1e-4


@pytest.mark.serial
def test_crank_nicolson_with_exterior_data_that_change():
    V = p1(meshes.ball(1, 0.005))
    op, image, errors = gofd.FractionalLaplacian(V, 0.5), gaussian_source(1, 0.5), []

    def march(steps):
        def source(x):
            middle = t - dt / 2
            return dt * (np.cos(3 * middle) * image(x) - 3 * np.sin(3 * middle) * gaussian(x))

        t, dt, u = 0, 1 / steps, function(V, gaussian)
        problem = gofd.LinearProblem(
            op,
            source,
            a=mass(V),
            L=support.load(V, u),
            coefficient=dt / 2,
            explicit=(dt / 2, u, lambda x: np.cos(3 * (t - dt)) * gaussian(x)),
            exterior=lambda x: np.cos(3 * t) * gaussian(x),
            u=u,
        )
        for _ in range(steps):
            t += dt
            problem.solve()
        return gofd.l2_error(u, lambda x: np.cos(3) * gaussian(x))

    errors = [march(steps) for steps in (5, 10, 20)]
    assert rate((4, 2, 1), errors) == pytest.approx(2, abs=0.1) and errors[-1] < 2e-3


def test_strong_advection_does_not_break_the_default_preconditioner():
    V = p1(meshes.box(2, 32))
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), 1.0, a=advection(V, 30.0))
    problem.solve()
    assert problem.solver.getIterationNumber() < 150


def test_an_empty_form_counts_as_none():
    op = gofd.FractionalLaplacian(p1(meshes.box(2, 4)), 0.5)
    first, second = (gofd.LinearProblem(op, 1.0, L=L).solve() for L in (ufl.rhs(mass(op.V)), None))
    assert gofd.max_error(first, second) == 0


def test_data_that_jump_at_the_boundary_are_read_from_outside():
    op = gofd.FractionalLaplacian(p1(meshes.annulus(0.4, 0.1)), 0.5)
    sharp, padded = (
        gofd.LinearProblem(op, exterior=lambda x, r=r: np.hypot(x[0], x[1]) < r).solve()
        for r in (0.4, 0.5)
    )
    assert gofd.max_error(sharp, padded) < 1e-7


def test_growing_data_are_refused_only_if_the_integral_diverges():
    V = p1(meshes.ball(2, 0.1))
    u = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75), exterior=lambda x: x[0]).solve()
    assert gofd.max_error(u, lambda x: x[0]) < 1e-3
    with pytest.raises(ValueError, match="diverges"):
        gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), exterior=lambda x: abs(x[0])).solve()


@pytest.mark.parametrize(("dim", "s", "power"), [(2, 0.6, 1), (1, 0.05, 0.05), (1, 0.5, 0.9)])
def test_data_that_grow_nearly_as_fast_as_they_may(dim, s, power):
    """The ball's Poisson kernel gives the value at the centre."""
    V = meshes.lagrange(meshes.curved_ball(dim, 0.1 * dim + 0.1, 2), 2)
    op = gofd.FractionalLaplacian(V, s, scheme="corrected")
    problem = gofd.LinearProblem(op, exterior=lambda x: np.linalg.norm(x, axis=0) ** power)
    with warnings.catch_warnings(action="error"):
        problem.solve()
    expected = np.sinc(s) * s * special.beta(1 - s, s - power / 2)
    found = support.value_at(problem.expression, V.mesh, (0, 0)[:dim])
    assert found == pytest.approx(expected, rel=2e-4)


def test_coefficient_may_be_an_expression_of_constants():
    op = gofd.FractionalLaplacian(p1(meshes.box(2, 4)), 0.5)
    c, unit = constant(op.V.mesh, 1), gofd.LinearProblem(op, 1.0).solve()
    problem = gofd.LinearProblem(op, ufl.sqrt(c), coefficient=c / 2)
    c.value = 16
    assert gofd.max_error(problem.solve(), unit / 2) < 1e-9
