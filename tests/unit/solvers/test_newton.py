"""NonlinearProblem, and Newton's method."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from support import function, gaussian, gaussian_source, load, rate

import dolfinx_gofd as gofd
from dolfinx_gofd._util.fem_tools import create_function


def cubic_problem(h, fft="gathered", **settings):
    """2 (-Δ)^s u + 5 u³ = f, solved by the Gaussian."""
    V = p1(meshes.ball(2, h))
    u = fem.Function(V)
    f = function(V, lambda x: 2 * gaussian_source(2, 0.8)(x) + 5 * gaussian(x) ** 3)
    op = gofd.FractionalLaplacian(V, 0.8, fft=fft)
    F = load(V, 5 * u**3 - f)
    return gofd.NonlinearProblem(op, F, u, coefficient=2, exterior=gaussian, **settings)


@pytest.mark.slow
def test_converges_to_a_manufactured_solution():
    sizes = (0.1, 0.05, 0.025)
    errors = [gofd.l2_error(cubic_problem(h).solve(), gaussian) for h in sizes]
    assert rate(sizes, errors) > 1.7 and errors[-1] < 4e-4


@pytest.mark.parametrize(
    "preconditioner", ["icc", "multilevel", *support.serial("icc-star", "none")]
)
def test_newton_converges_quadratically(preconditioner):
    options = {"snes_rtol": 1e-12}
    problem = cubic_problem(
        0.1, "distributed", preconditioner=preconditioner, petsc_options=options
    )
    problem.solver.setConvergenceHistory()
    problem.solve()
    history = problem.solver.getConvergenceHistory()[0]
    history = history / history[0]
    assert len(history) <= 7 and history[-1] < 1e-12
    assert (history[1:] < np.maximum(5 * history[:-1] ** 2, 1e-13)).all()


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_linear_residual_agrees_with_the_linear_problem(preconditioner):
    V = p1(meshes.ball(2, 0.15))
    op, u = gofd.FractionalLaplacian(V, 0.6), fem.Function(V)
    c, k = support.constant(V.mesh, 1), support.constant(V.mesh, 1)
    trial, v = support.arguments(V)
    a = ufl.inner(c * trial.dx(0) + trial, v) * ufl.dx
    settings = {"coefficient": k, "exterior": k, "preconditioner": preconditioner}
    linear = gofd.LinearProblem(op, 1.0, a=a, **settings)
    nonlinear = gofd.NonlinearProblem(op, ufl.action(a, u) - load(V, 1.0), u, J=a, **settings)
    for c.value, k.value in [(0, 1), (3, 1), (3, 2), (3, 2)]:
        assert gofd.max_error(nonlinear.solve(), linear.solve()) < 1e-6
        assert nonlinear.solver.getIterationNumber() <= 2


def test_residual_that_does_not_depend_on_u():
    V = p1(meshes.ball(2, 0.15))
    op, L = gofd.FractionalLaplacian(V, 0.6), load(V, 1.0)
    u = gofd.NonlinearProblem(op, -L, fem.Function(V)).solve()
    assert gofd.max_error(u, gofd.LinearProblem(op, L=L).solve()) < 1e-7


@pytest.mark.parametrize("options", [{"snes_max_it": 1}, {"ksp_max_it": 1}])
def test_failure_raises_and_keeps_the_guess(options):
    problem = cubic_problem(0.2, petsc_options=options)
    with pytest.raises(gofd.ConvergenceError, match="did not converge"):
        problem.solve()
    assert support.largest(meshes.WORLD, problem.u.x.array) == 0


def test_a_jacobian_that_is_not_symmetric_gets_ilu():
    V = p1(meshes.box(2, 16))
    u = fem.Function(V)
    problem = gofd.NonlinearProblem(
        gofd.FractionalLaplacian(V, 0.5), load(V, 5 * u.dx(0) + u**3 - 1), u
    )
    problem.solve()
    assert support.factorisation(problem.solver.getKSP()) == "ilu"


def test_float32_mesh():
    norms = []
    for dtype in (np.float32, np.float64):
        V = p1(meshes.from_arrays(*meshes.ball_arrays(2, 0.1), dtype=dtype))
        u, previous = create_function(V), create_function(V)
        previous.interpolate(gaussian)
        F = load(V, (u - previous) / 0.01 + u**3 - u)
        problem = gofd.NonlinearProblem(gofd.FractionalLaplacian(V, 0.5), F, u)
        for _ in range(3):
            previous.x.array[:] = problem.solve().x.array
        norms.append(gofd.l2_error(u, 0))
    assert norms[0] == pytest.approx(norms[1], rel=1e-5)


def test_an_infinite_jacobian_is_named():
    V = p1(meshes.box(2, 4))
    u = fem.Function(V)
    with pytest.raises(ValueError, match="not finite"):
        gofd.NonlinearProblem(gofd.FractionalLaplacian(V, 0.5), load(V, ufl.sqrt(u) - 1), u).solve()
