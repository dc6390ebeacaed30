"""On the boundary, the operand of a fractional term equals its exterior data."""

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from support import all_values, by_position, constant, function, gaussian, serial
from ufl import dx, inner

import dolfinx_gofd as gofd

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[*serial("linear", "galerkin"), "corrected"])
def op(request):
    return gofd.FractionalLaplacian(meshes.p1(meshes.ball(1, 0.1)), 0.5, scheme=request.param)


def level(op, value):
    u = gofd.Solution(op.V, op)
    u.assign(value)
    return u


def at_the_ends(V, value):
    dofs = fem.locate_dofs_geometrical(V, lambda x: abs(x[0]) > 0.999)
    return [
        fem.dirichletbc(value, dofs)
        if isinstance(value, fem.Function)
        else fem.dirichletbc(constant(V.mesh, value), dofs, V)
    ]


def test_a_mean_gives_the_data_to_the_new_step_whatever_their_type(op):
    u, un, older, v = level(op, 1), level(op, 0.5), level(op, 3), ufl.TestFunction(op.V)
    theta, c = constant(op.V.mesh, 0.6), constant(op.V.mesh, 4)
    for w, data, expected in [
        *(((u + un) / 2, g, 4) for g in (4.0, c, lambda x: 4 + 0 * x[0])),
        (theta * u + (1 - theta) * un, c, 4),
        ((5 * u + 8 * un - older) / 12, c, 4),
        ((u**2 + un**2) / 2, c, 2),
        (((u + un) / 2) ** 2, c, 2),
    ]:
        problem = gofd.Problem(inner(u - un, v) * dx + 0.1 * op(w, v, exterior=data), u)
        first, second = (by_position(problem.solve()) for _ in range(2))
        assert first[[0, -1]] == pytest.approx([expected] * 2) and first == pytest.approx(second)


def test_other_operands_are_not_taken_for_means(op):
    u, a, b, v = level(op, 0), level(op, 2), level(op, 1), ufl.TestFunction(op.V)
    half, other = constant(op.V.mesh, 0.5), constant(op.V.mesh, 0.5)
    for w, data, expected in [
        (a * u / b, 1.0, 0.5),
        (a * u / b, lambda x: 1 + 0 * x[0], 0.5),
        (u + a - b, None, -1),
        (u + a, None, -2),
        (half * u + other * a, None, -2),
        (2 * u - function(op.V.clone(), lambda x: 1 + 0 * x[0]), None, 0.5),
    ]:
        problem = gofd.Problem(op(w, v, exterior=data), u)
        for _ in range(2):
            assert gofd.max_error(problem.solve(), expected) < 1e-6


def test_data_that_change_under_a_mean_get_a_notice(op, caplog):
    u, un, g, v = level(op, 0), level(op, 0), constant(op.V.mesh, 0), ufl.TestFunction(op.V)
    problem = gofd.Problem(inner(u - un, v) * dx + op((u + un) / 2, v, exterior=g), u)
    for g.value, count in ((1, 0), (1, 0), (2, 1), (3, 1)):
        problem.solve()
        assert caplog.text.count("a term of its own") == count * (meshes.WORLD.rank == 0)


def test_the_rate_of_a_stage_takes_its_boundary_values_from_bcs(op):
    y, k, v = level(op, 1), level(op, 0), ufl.TestFunction(op.V)
    F = inner(k, v) * dx + op(y, v, exterior=1.0)
    with pytest.warns(UserWarning, match="Runge-Kutta.*bcs"):
        assert by_position(gofd.Problem(F, k).solve())[0] == pytest.approx(1)
    rate = gofd.Problem(F, k, bcs=at_the_ends(op.V, 0))
    for _ in range(20):
        y.assign(y + 0.005 * rate.solve())
    assert gofd.max_error(y, 1.0) < 1e-9

    # Everything rises at the rate of the data.
    rate = gofd.Problem(inner(k - 3, v) * dx + op(y, v, exterior=1.0), k, bcs=at_the_ends(op.V, 3))
    assert gofd.max_error(rate.solve(), 3.0) < 1e-6
    gofd.Problem(inner(k, v) * dx + op(y - 1, v), k).solve()


def test_components_that_share_an_operand(op):
    W = fem.functionspace(op.V.mesh, basix.ufl.mixed_element([op.V.ufl_element()] * 2))
    u, (p, q) = gofd.Solution(W, op, op), ufl.TestFunctions(W)
    a, b = ufl.split(u)
    problem = gofd.Problem(op(a + b / 2, p, exterior=4) + op(b + a / 4, q, exterior=4.5), u)
    for _ in range(2):
        problem.solve()
        assert gofd.max_error(a, 2.0) < 1e-6 and gofd.max_error(b, 4.0) < 1e-6

    a, b = ufl.split(u := fem.Function(W))
    F = op(a + b, p, exterior=4) + inner(b.dx(0), q.dx(0)) * dx
    with pytest.raises(ValueError, match=r"component 1.*bcs"):
        gofd.Problem(F + inner(b - 1, q) * dx, u).solve()
    ends = fem.locate_dofs_topological(
        W.sub(1), 0, mesh.locate_entities_boundary(W.mesh, 0, lambda x: x[0] < 2)
    )
    gofd.Problem(F, u, bcs=[fem.dirichletbc(constant(W.mesh, 1), ends, W.sub(1))]).solve()
    assert gofd.max_error(a, 3.0) < 1e-6


def test_an_operand_that_changes_the_power_of_the_distance_needs_galerkin():
    V = meshes.p1(meshes.ball(1, 0.1))
    op, v = gofd.FractionalLaplacian(V, 0.75, scheme="corrected"), ufl.TestFunction(V)
    u, un = level(op, 0), level(op, lambda x: 1 - x[0] ** 2)
    for w in (u**2, u * abs(u), un * u, un**2, (u**2 + un**2) / 2, abs(u) ** 0.5):
        with pytest.raises(ValueError, match=r'power of the distance.*"galerkin"'):
            gofd.Problem(op(w, v) + inner(u - un, v) * dx, u).solve()
    for w in (u + u**3, ufl.exp(u) - 1, (1 + un) * u):
        gofd.Problem(op(w, v) + inner(u - un, v) * dx, u).solve()


@pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
def test_controls_that_set_the_boundary_values(op):
    u, y, v = level(op, 0), level(op, gaussian), ufl.TestFunction(op.V)
    known, step = function(op.V.clone(), lambda x: 2 + x[0]), function(op.V, lambda x: np.exp(x[0]))
    settings, J = {"petsc_options": {"ksp_rtol": 1e-12}}, u**2 * dx
    held = function(op.V, lambda x: 2 + x[0])
    stage = u * v * dx + op(y, v, exterior=gaussian)
    for problem, control in [
        (gofd.Problem(op(u - known, v) + u * v * dx, u, **settings), known),
        (gofd.Problem(op(u * (1 + y), v, exterior=2.0) + u * v * dx, u, **settings), y),
        (gofd.Problem(stage, u, bcs=at_the_ends(op.V, held), **settings), held),
    ]:
        problem.solve()
        slope, values = all_values(problem.gradient(J, control)) @ all_values(step), []
        for t in (1e-4, -2e-4, 1e-4):
            control.x.array[:] += t * step.x.array
            problem.solve()
            values.append(gofd.assemble(J))
        assert slope == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-6)
