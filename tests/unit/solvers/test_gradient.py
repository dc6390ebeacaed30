"""Derivatives of functionals, by Taylor tests and closed forms."""

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import WORLD, lagrange
from scipy import special
from support import constant, function, owned, rate, serial, slow
from ufl import dx, inner

import dolfinx_gofd as gofd

pytestmark = pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
TIGHT = {"ksp_rtol": 1e-13, "snes_rtol": 1e-13, "snes_stol": 1e-13}


def assert_second_order(evaluate, slope):
    """``evaluate(t)`` is the functional at a step t in the direction whose ``slope`` is claimed."""
    steps, base = np.array([4e-3, 2e-3, 1e-3]), evaluate(0)
    remainders = [abs(evaluate(t) - base - t * slope) for t in steps]
    assert rate(steps, remainders) == pytest.approx(2, abs=0.05)
    assert remainders[-1] < 0.01 * steps[-1] * abs(slope)
    evaluate(0)


def check_controls(problem, J, controls, value):
    problem.solve()
    for control, gradient in zip(controls, problem.gradient(J, controls), strict=True):
        if isinstance(control, fem.Function):
            # A multiple of the control vanishes on the boundary if that does.
            direction = function(control.function_space, lambda x: 2 + np.cos(3 * x[0]))
            direction.x.array[:] *= control.x.array
            array, step = control.x.array, direction.x.array
            slope = WORLD.allreduce(owned(gradient) @ owned(direction))
        else:
            array = control.value
            step = np.cos(np.arange(control.value.size)).reshape(control.value.shape)
            slope = np.sum(gradient * step)

        def evaluate(t, array=array, step=step, start=array.copy()):  # noqa: B008
            array[...] = start + t * step
            problem.solve()
            return value()

        assert_second_order(evaluate, slope)


@pytest.mark.parametrize("scheme", [*slow("linear", "galerkin"), "corrected"])
def test_every_kind_of_control_in_a_nonlinear_step(scheme):
    V = lagrange(meshes.ball(1, 0.1), 1 if scheme == "linear" else 2)
    op, u, v = gofd.FractionalLaplacian(V, 0.7, scheme=scheme), fem.Function(V), ufl.TestFunction(V)
    f = function(V, lambda x: 2 + x[0])
    c = function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + x[0] ** 2)
    un, factor = gofd.Solution(V, op), function(V, lambda x: 2 - x[0])
    un.interpolate(gofd.BallSolution(1, 0.7).u)
    kappa, pair = constant(V.mesh, 0.7), fem.Constant(V.mesh, [0.5, 1.5])
    F = inner(u - un + c * u**3 + pair[0] * u.dx(0) - pair[1] * f, v) * dx + kappa * op(
        (u + un) / 2, factor * v
    )
    problem = gofd.Problem(F, u, petsc_options=TIGHT)
    J = ((u - 0.3) ** 2 + 0.1 * kappa * f**2) * dx + op(u, u)
    check_controls(problem, J, [f, c, un, factor, kappa, pair], lambda: gofd.assemble(J))


@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_exterior_data_and_bcs_of_a_system_as_controls(scheme):
    msh = meshes.ball(1, 0.1)
    element = basix.ufl.element("Lagrange", "interval", 1)
    W, V = fem.functionspace(msh, basix.ufl.mixed_element([element] * 2)), meshes.p1(msh)
    op = gofd.FractionalLaplacian(W.sub(0), 0.4, scheme=scheme)
    u = fem.Function(W)
    v, q = ufl.TestFunctions(W)
    (a, b), g, held = ufl.split(u), constant(msh, 0.5), function(V, lambda x: 1 + x[0] ** 2)
    bc = fem.dirichletbc(
        held, fem.locate_dofs_geometrical((W.sub(1), V), lambda x: x[0] < -0.85), W.sub(1)
    )
    F = (
        op(a, v, exterior=g)
        + (inner(a * b - 1, v) + inner(b.dx(0), q.dx(0)) + inner(b - a, q)) * dx
    )
    problem = gofd.Problem(F, u, bcs=[bc], petsc_options=TIGHT)
    J = (problem.expression[0] ** 2 + problem.expression[1] ** 2) * dx
    check_controls(problem, J, [g, held], lambda: gofd.assemble(J))


@pytest.mark.parametrize("scheme", [*slow("linear"), "corrected"])
def test_constants_that_set_the_boundary_values_through_the_operands(scheme):
    V = meshes.p1(meshes.ball(1, 0.1))
    op, spaces = gofd.FractionalLaplacian(V, 0.6, scheme=scheme), (V, V.clone())
    a, b = (gofd.Solution(W, op) for W in spaces)
    p, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    g, c, hidden, top = (constant(V.mesh, x) for x in (0.5, 0.3, 0.8, 0.95))
    F = op(a + c * (a**2 + b), p, exterior=g**2) + (a * b - 1) * p * dx
    F += op(b - a / 4, q, exterior=lambda x: hidden.value**2 * support.gaussian(x)) - q * dx
    problem = gofd.Problem(F, [a, b], bounds=(None, [None, top]), petsc_options=TIGHT)
    J = (a**2 + c * b) * dx + ufl.avg(a) ** c * ufl.dS + g * op(a, b, exterior=g)
    check_controls(problem, J, [g, c, hidden, top], lambda: gofd.assemble(J))


@pytest.mark.serial
def test_obstacle_and_source_as_controls():
    V = meshes.p1(meshes.ball(1, 0.1))
    op, u, v = gofd.FractionalLaplacian(V, 0.5), fem.Function(V), ufl.TestFunction(V)
    f, upper = constant(V.mesh, 1), function(V, lambda x: 0.6 + 0 * x[0])
    problem = gofd.Problem(
        op(u, v) - inner(f, v) * dx, u, bounds=(None, upper), petsc_options=TIGHT
    )
    check_controls(problem, u**2 * dx, [f, upper], lambda: gofd.assemble(u**2 * dx))


@pytest.mark.parametrize("scheme", ["linear", "galerkin", "corrected"])
def test_order_as_a_control(scheme):
    V = meshes.p1(meshes.ball(1, 0.1))
    u, (trial, v) = fem.Function(V), support.arguments(V)

    def solve(s):
        op = gofd.FractionalLaplacian(V, s, scheme=scheme)
        problem = gofd.Problem(op(trial, v) + inner(trial - 1, v) * dx, u, petsc_options=TIGHT)
        problem.solve()
        return problem, op

    problem, op = solve(0.6)
    slope = problem.gradient(problem.expression**2 * dx, op)
    assert_second_order(lambda t: gofd.assemble(solve(0.6 + t)[0].expression ** 2 * dx), slope)


@pytest.mark.serial
def test_derivative_by_the_order_on_the_disc():
    V, s = lagrange(meshes.curved_ball(2, 0.15, 2), 2), 0.5
    op = gofd.FractionalLaplacian(V, s, scheme="corrected")
    u, v = gofd.Solution(V, op), ufl.TestFunction(V)
    problem = gofd.Problem(op(u, v) - inner(1.0, v) * dx, u)
    with pytest.raises(ValueError, match="solve"):
        problem.gradient(u * dx, op)
    problem.solve()
    total = np.pi / ((1 + s) * 4**s * special.gamma(1 + s) ** 2)
    expected = -total * (1 / (1 + s) + np.log(4) + 2 * special.digamma(1 + s))
    for J in (u * dx, problem.expression * dx):
        assert problem.gradient(J, op) == pytest.approx(expected, rel=1e-4)
    for J, control, error in (
        (v * dx, op, ValueError),
        (u * dx, 0.5, TypeError),
        (u * dx, u, ValueError),
    ):
        with pytest.raises(error):
            problem.gradient(J, control)


def test_a_constant_close_to_zero_as_a_control():
    V = meshes.p1(meshes.ball(1, 0.1))
    u, v, c = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 1e-13)
    problem = gofd.Problem(gofd.FractionalLaplacian(V, 0.5)(u, v) - (1 + c) * v * dx, u)
    problem.solve()
    assert problem.gradient(u * dx, c) == pytest.approx(gofd.assemble(u * dx), rel=1e-6)
    # No difference quotient would see this.
    assert problem.gradient(ufl.sqrt(c) * dx(V.mesh), c) == pytest.approx(1e-13**-0.5, rel=1e-12)
    op = gofd.FractionalLaplacian(V, 0.5)
    problem = gofd.Problem(op(u, v, exterior=lambda x: 1 + c.value + 0 * x[0]), u)
    problem.solve()
    assert problem.gradient(u * dx, c) == pytest.approx(2, rel=1e-6)


def test_gradients_that_would_be_wrong_are_refused():
    V = meshes.p1(meshes.ball(1, 0.25))
    s, (trial, v) = function(V, lambda x: 0.5 + x[0] / 10), support.arguments(V)
    op, u, c = gofd.FractionalLaplacian(V, s), fem.Function(V), constant(V.mesh, 1)
    problem = gofd.Problem(c * op(trial, v) - v * dx, u)
    problem.solve()
    with pytest.raises(ValueError, match="variable order"):
        problem.gradient(u * dx, s)
    c.value = 2
    with pytest.raises(ValueError, match="has changed"):
        problem.gradient(u * dx, c)
    step = gofd.Problem(c * op(trial, v) + (trial - u) * v * dx, u)
    step.solve()
    with pytest.raises(ValueError, match="has changed"):
        step.gradient(u * dx, c)
