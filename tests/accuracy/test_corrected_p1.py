"""The corrected scheme at degree one, against the paper's scheme and exact solutions."""

import meshes
import numpy as np
import pytest
import support
import ufl
from meshes import p1
from support import all_values, ball_spectrum, function, integral, load, mass, rate

import dolfinx_gofd as gofd


def corrected(msh, s, **settings):
    return gofd.FractionalLaplacian(p1(msh), s, scheme="corrected", **settings)


def errors_on_ball(dim, h, s, degrees, scheme):
    op, errors = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), s, scheme=scheme), []
    for k in degrees:
        exact = gofd.BallSolution(dim, s, k)
        problem = gofd.LinearProblem(op, exact.f, preconditioner="multilevel")
        problem.solve()
        assert problem.solver.getIterationNumber() <= 30
        errors.append(gofd.l2_error(problem.expression, exact.u))
    return np.array(errors)


@pytest.mark.parametrize(("s", "gain"), [(0.25, 30), (0.5, 30), (0.75, 8)])
@pytest.mark.slow
def test_disc(s, gain):
    sizes = (0.1, 0.025, 0.0125)
    errors = np.array([errors_on_ball(2, h, s, (0, 2), "corrected") for h in sizes])
    assert (errors_on_ball(2, 0.025, s, (0, 2), "linear") / errors[1] >= gain).all()
    assert (rate(sizes[::2], errors[::2]) >= 1.4).all()


@pytest.mark.parametrize(
    ("dim", "h", "degrees", "gain"), [(1, 0.02, (0, 2), 30), (3, 0.12, (0,), 8)]
)
@pytest.mark.parametrize("s", [0.25, 0.5])
@pytest.mark.slow
def test_interval_and_ball(dim, h, degrees, gain, s):
    linear, better = (errors_on_ball(dim, h, s, degrees, name) for name in ("linear", "corrected"))
    assert (linear / better >= gain).all()


@pytest.mark.parametrize(("dim", "h", "k", "bound"), [(2, 0.025, 0, 1e-7), (3, 0.25, 1, 2e-4)])
@pytest.mark.slow
def test_degree_three_with_the_automatic_grid(dim, h, k, bound):
    V, exact = meshes.lagrange(meshes.curved_ball(dim, h, 3), 3), gofd.BallSolution(dim, 0.5, k)
    op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected")
    problem = gofd.LinearProblem(op, exact.f, preconditioner="multilevel")
    problem.solve()
    assert gofd.l2_error(problem.expression, exact.u) < bound


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.slow
def test_eigenvalues(s):
    problem = gofd.EigenProblem(corrected(meshes.ball(2, 0.025), s))
    values, functions = problem.solve()
    np.testing.assert_allclose(values, ball_spectrum(2, s), rtol=2e-4)
    assert gofd.l2_error(functions[0], 0) == pytest.approx(1, abs=1e-12)
    assert gofd.l2_error(problem.expressions[0], 0) == pytest.approx(1, abs=2e-4)


def test_nodal_values_and_apply():
    exact, op = gofd.BallSolution(2, 0.5), corrected(meshes.ball(2, 0.05), 0.5)
    u, x = gofd.LinearProblem(op, exact.f).solve(), support.all_points(op.V).T
    np.testing.assert_allclose(all_values(u), exact.u(x), atol=4e-3)
    deep = np.linalg.norm(x, axis=0) < 0.8
    np.testing.assert_allclose(all_values(op.apply(u))[deep], exact.f(x)[deep], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.serial
def test_symmetric_and_definite_on_random_polygons(seed):
    random = np.random.default_rng(seed)
    angles = (np.arange(9) + random.uniform(-0.4, 0.4, 9)) * 2 * np.pi / 9
    corners = random.uniform(0.15, 1, 9) * np.array([np.cos(angles), np.sin(angles)])
    msh = meshes.polygon(tuple(map(tuple, corners.T)), 0.15)
    op = corrected(msh, random.uniform(0.05, 0.95), spacing=["auto", 0.12][seed % 2])
    A = support.shell_to_dense(op.A)
    np.testing.assert_allclose(A, A.T, atol=1e-14)
    scale = A.diagonal() ** -0.5
    assert np.linalg.eigvalsh(scale[:, None] * A * scale)[0] > 1e-4


def test_cells_without_an_interior_vertex_carry_the_solution():
    op = corrected(meshes.box(2, 16), 0.5)
    problem = gofd.LinearProblem(op, 1.0)
    problem.solve()
    x = ufl.real(ufl.SpatialCoordinate(op.V.mesh))
    corners = [ufl.lt(distance, 1 / 16) for distance in (x[0] + 1 - x[1], x[0] + x[1])]
    ear, other = (integral(ufl.conditional(c, problem.expression, 0), op.V.mesh) for c in corners)
    assert ear == pytest.approx(other, rel=0.3)
    assert integral(problem.expression, op.V.mesh) == pytest.approx(1.819015 / 8, rel=2e-3)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-3])
def test_grid_points_on_or_almost_on_the_boundary(gap):
    op = corrected(meshes.ball(1, 0.02), 0.5, spacing=0.005 * (1 - gap / 200))
    exact = gofd.BallSolution(1, 0.5)
    problem = gofd.LinearProblem(op, exact.f)
    problem.solve()
    assert gofd.l2_error(problem.expression, exact.u) < 2e-4


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_zero_order_terms(preconditioner):
    exact, op = gofd.BallSolution(2, 0.4), corrected(meshes.ball(2, 0.05), 0.4)
    a = mass(op.V, 3 + ufl.SpatialCoordinate(op.V.mesh)[0])
    problem = gofd.LinearProblem(
        op, lambda x: exact.f(x) + (3 + x[0]) * exact.u(x), a=a, preconditioner=preconditioner
    )
    problem.solve()
    assert gofd.l2_error(problem.expression, exact.u) < 2e-3
    assert problem.solver.getType() == "cg" and problem.solver.getIterationNumber() <= 30


@pytest.mark.parametrize("steps", [10, 160])
@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.slow
def test_heat_equation_keeps_its_accuracy_for_small_steps(s, steps):
    op, dt = corrected(meshes.ball(2, 0.1), s), 0.5 / steps
    (eigenvalue,), (u,) = gofd.EigenProblem(op, 1).solve()
    settings = {"a": mass(op.V), "L": load(op.V, u), "coefficient": dt / 2, "explicit": (dt / 2, u)}
    problem = gofd.LinearProblem(op, u=u, **settings)
    norms = [gofd.l2_error(problem.solve(), 0) for _ in range(steps)]
    decay = np.log((2 - dt * eigenvalue) / (2 + dt * eigenvalue))
    assert np.diff(np.log(norms))[steps // 2 :].mean() == pytest.approx(decay, rel=2e-3)


def test_source_that_does_not_vanish_on_the_boundary():
    op = corrected(meshes.ball(2, 0.1), 0.5)
    nodal, sampled = (
        gofd.LinearProblem(op, f).solve()
        for f in (function(op.V, lambda x: 2 + x[0]), lambda x: 2 + x[0])
    )
    assert gofd.max_error(nodal, sampled) < 1e-7
