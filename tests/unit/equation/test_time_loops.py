"""Time loops that users write by hand."""

import meshes
import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import fem
from meshes import p1
from problems import SCHEMES, on_interval
from support import all_values, constant, function, gaussian, gaussian_source, mass, rate
from ufl import dx, inner

import dolfinx_gofd as gofd


@pytest.mark.parametrize("scheme", SCHEMES)
def test_nonlinear_crank_nicolson_is_second_order(scheme):
    op = on_interval(scheme, 0.5, 0.2)
    u = fem.Function(op.V)
    un = fem.Function(op.V)
    v = ufl.TestFunction(op.V)
    dt = constant(op.V.mesh, 1)
    middle = (u + un) / 2
    problem = gofd.Problem(inner((u - un) / dt + middle**3 - 1, v) * dx + 0.5 * op(middle, v), u)
    start, results = gofd.LinearProblem(op, 1.0).solve(), []
    for steps in (4, 8, 16, 32):
        dt.value, u.x.array[:] = 1 / steps, start.x.array
        for _ in range(steps):
            un.x.array[:] = u.x.array
            problem.solve()
        results.append(all_values(u).mean())
    assert rate((4, 2, 1), abs(np.diff(results))) == pytest.approx(2, abs=0.15)
    assert abs(results[-1] - results[-2]) < 5e-5


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_a_mean_of_steps_with_exterior_data_that_change(scheme):
    op = on_interval(scheme, 0.5, 0.02)
    u, un, f = (fem.Function(op.V) for _ in range(3))
    v, dt, errors = ufl.TestFunction(op.V), constant(op.V.mesh, 1), []
    term = op((u + un) / 2, v, exterior=lambda x: np.cos(3 * t) * gaussian(x), exterior_reach=5.0)
    problem = gofd.Problem(inner((u - un) / dt - f, v) * dx + term, u)
    for steps in (5, 10, 20):
        dt.value = 1 / steps
        u.interpolate(gaussian)
        for t in (np.arange(steps) + 0.5) / steps:
            image = support.gaussian_source(1, 0.5)
            f.interpolate(
                lambda x, t=t, image=image: (
                    np.cos(3 * t) * image(x) - 3 * np.sin(3 * t) * gaussian(x)
                )
            )
            un.x.array[:] = u.x.array
            problem.solve()
        errors.append(gofd.l2_error(problem.expression, lambda x: np.cos(3) * gaussian(x)))
    assert rate((4, 2, 1), errors) == pytest.approx(2, abs=0.15) and errors[-1] < 5e-3


@pytest.mark.serial
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_initial_value_that_misses_the_data_does_not_linger(scheme):
    op = on_interval(scheme)
    u, un, v = function(op.V, lambda x: 1 + x[0]), fem.Function(op.V), ufl.TestFunction(op.V)
    for exterior, value in ((None, 0), (constant(op.V.mesh, 2), 2)):
        problem = gofd.Problem(
            inner(u - un, v) * dx + 0.05 * op((u + un) / 2, v, exterior=exterior), u
        )
        for _ in range(3):
            un.x.array[:] = u.x.array
            problem.solve()
        assert support.by_position(u)[[0, -1]] == pytest.approx([value] * 2)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["linear", "galerkin"])
def test_porous_medium_equation_spreads_from_a_compact_bump(scheme):
    op = on_interval(scheme, 0.5, 0.04)
    u = function(op.V, lambda x: np.maximum(0.25 - x[0] ** 2, 0) ** 2 * 16)
    un = fem.Function(op.V)
    v = ufl.TestFunction(op.V)
    problem, norms = gofd.Problem(inner(u - un, v) * dx + 0.05 * op(u * abs(u), v), u), []
    for _ in range(4):
        un.x.array[:] = u.x.array
        norms.append(gofd.l2_error(problem.solve(), 0))
        assert problem.solver.getKSP().getIterationNumber() < 40
    assert (np.diff(norms) < 0).all() and support.by_position(u)[3:-3].real.min() > 0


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
def test_an_explicit_part_with_exterior_data_that_change():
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
