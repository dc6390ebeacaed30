"""Fractional terms in the user's own forms."""

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import common, fem, mesh
from problems import SCHEMES, boundary_condition, mixed, on_interval
from support import all_values, constant, function, serial, shell_to_dense
from ufl import dx, inner

import dolfinx_gofd as gofd


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_form_costs_one_solve_however_it_is_written(scheme):
    op = on_interval(scheme)
    u, (trial, v), c = fem.Function(op.V), support.arguments(op.V), constant(op.V.mesh, 4)
    expected = gofd.LinearProblem(
        op, 1.0, a=support.mass(op.V), coefficient=2, exterior=0.5
    ).solve()
    for w in (u, trial):
        term, local = op(w, v, exterior=0.5), inner(w - 1, v) * dx
        for F in (
            2 * term + local,
            local + c * term / np.float64(2),
            2 * term - (-local),
            -(-local - term) + term,
        ):
            problem, before = gofd.Problem(F, u), common.timing("GoFD: Krylov solve")[0]
            assert gofd.max_error(problem.solve(), expected) < 1e-6
            assert common.timing("GoFD: Krylov solve")[0] == before + 1
            assert problem.solver.getType() == "cg"


@pytest.mark.parametrize("scheme", [*serial("linear", "galerkin"), "corrected"])
def test_nonlinear_operand_has_an_exact_jacobian(scheme):
    """If w(u) solves a linear problem, then u follows from it node by node."""
    op = on_interval(scheme, h=0.05)
    u = function(op.V, lambda x: 1 + 0 * x[0])
    v = ufl.TestFunction(op.V)
    c = 2 + ufl.SpatialCoordinate(op.V.mesh)[0]
    F = op(u + u**3, c * v, exterior=10.0) - inner(1.0, c * v) * dx
    problem = gofd.Problem(F, u, petsc_options={"snes_rtol": 1e-12, "ksp_rtol": 1e-12})
    problem.solver.setConvergenceHistory()
    values = all_values(problem.solve())
    expected = all_values(
        gofd.LinearProblem(op, 1.0, a=support.mass(op.V, 1e-30), exterior=10.0).solve()
    )
    np.testing.assert_allclose(values + values**3, expected, atol=1e-3)
    history = problem.solver.getConvergenceHistory()[0]
    # The last step ends in rounding, so the two before it show the order.
    *steps, last = history[-4:] / history[0]
    assert (steps[1:] < 20 * np.square(steps[:-1])).all() and last < 1e-12


@pytest.mark.parametrize("scheme", ["linear", "galerkin"])
def test_two_orders_on_one_component(scheme):
    first = on_interval(scheme, 0.2, 0.05)
    second = gofd.FractionalLaplacian(first.V, 0.9, scheme=scheme)
    u = fem.Function(first.V)
    v = ufl.TestFunction(first.V)
    problem = gofd.Problem(30 * first(u, v) + 0.1 * second(u, v) - inner(1.0, v) * dx, u)
    free = ~support.is_fixed(first)
    A = (30 * shell_to_dense(first.A) + 0.1 * shell_to_dense(second.A))[np.ix_(free, free)]
    b = support.assemble_dense(support.mass(first.V)).sum(axis=1)[free]
    np.testing.assert_allclose(all_values(problem.solve())[free], np.linalg.solve(A, b), atol=1e-8)
    assert problem.solver.getIterationNumber() <= 20


@pytest.mark.parametrize("scheme", SCHEMES)
def test_bcs_hold_an_inner_region(scheme):
    op = on_interval(scheme, 0.5, 0.01)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    held = fem.dirichletbc(
        PETSc.ScalarType(1), fem.locate_dofs_geometrical(op.V, lambda x: abs(x[0]) < 0.2001), op.V
    )
    problem = gofd.Problem(op(u, v) - inner(1.0, v) * dx, u, bcs=[held, boundary_condition(op.V)])
    problem.solve()
    # The value is that on a mesh with this hole, and 1 in it.
    assert support.total(problem) == pytest.approx(1.5761, rel=5e-3)
    np.testing.assert_allclose(u.x.array[held.dof_indices()[0]], 1)
    assert problem.solver.getIterationNumber() <= 25


def test_forms_that_cannot_be_right_are_refused():
    op = on_interval("corrected", h=0.25)
    other = gofd.FractionalLaplacian(op.V, 0.3, scheme="corrected")
    u, (trial, v), x = fem.Function(op.V), support.arguments(op.V), ufl.SpatialCoordinate(op.V.mesh)
    W = mixed(op.V.mesh, 2, 1)
    w, (p, q) = fem.Function(W), ufl.TestFunctions(W)
    for attempt, error, cause in [
        (lambda: op(u, v) * dx, TypeError, "integral already"),
        (lambda: x[0] * op(u, v), TypeError, "beside the test function"),
        (lambda: op(u, v) + u * v, TypeError, "times ufl.dx"),
        (lambda: op(1.0, v), TypeError, "UFL"),
        (lambda: op(w, v), ValueError, "shape"),
        (lambda: op(fem.Function(meshes.p1(meshes.ball(1, 0.5))), v), ValueError, "another mesh"),
        (lambda: gofd.Problem(op(u, v) + other(u, v), u), ValueError, "one weight.*galerkin"),
        (lambda: gofd.Problem(op(u.dx(0), v), u), ValueError, "derivatives.*galerkin"),
        (lambda: gofd.Problem(op(u, v.dx(0)), u), ValueError, "without derivatives"),
        (lambda: gofd.Problem(op(u, u * v), u), ValueError, "must not depend"),
        (lambda: gofd.Problem(op(v, v), u), ValueError, "second place"),
        (lambda: gofd.Problem(op(u, u), u), ValueError, "no test function"),
        (lambda: gofd.Problem(op(w[1], q), w), ValueError, "element"),
        (lambda: gofd.Problem(op(w.sub(0), p), w), ValueError, "ufl.split"),
        (lambda: gofd.Problem(op(u, v), trial), TypeError, "Function"),
        (lambda: gofd.Problem(op(u, v), u, bcs=[0]), TypeError, "DirichletBC"),
        (
            lambda: gofd.Problem(op(u, v), u, bcs=[boundary_condition(W.sub(0))]),
            ValueError,
            "space of the unknown",
        ),
        (
            lambda: gofd.Problem(op(u, v), u, bcs=[boundary_condition(op.V, 1)]).solve(),
            ValueError,
            "exterior=",
        ),
        (
            lambda: gofd.Problem(op(u, v) + op(u, v, exterior=1), u).solve(),
            ValueError,
            "same exterior",
        ),
    ]:
        with pytest.raises(error, match=cause):
            attempt()


@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_a_step_in_the_solution_is_not_taken_for_linear(scheme):
    op = on_interval(scheme)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    step = ufl.conditional(ufl.real(u) > 1e-9, 1.0, 0.0)
    options = {"snes_linesearch_type": "basic"}
    problem = gofd.Problem(op(u, v) - inner(1 + step, v) * dx, u, petsc_options=options)
    expected = gofd.LinearProblem(op, L=inner(2.0, v) * dx).solve()
    np.testing.assert_allclose(all_values(problem.solve()), all_values(expected), atol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_known_function_in_the_operand_sets_the_boundary_values(scheme):
    op = on_interval(scheme)
    u, v, known = fem.Function(op.V), ufl.TestFunction(op.V), function(op.V, lambda x: 2 + x[0])
    gofd.Problem(op(u - known, v), u).solve()
    np.testing.assert_allclose(all_values(u), all_values(known), atol=1e-7)
    with pytest.warns(UserWarning, match="discontinuous"):
        op(u, fem.Function(fem.functionspace(op.V.mesh, ("DG", 0))) * v)


def test_each_measure_keeps_its_own_tags():
    op = on_interval("corrected", h=0.25)
    msh, u, v = op.V.mesh, fem.Function(op.V), ufl.TestFunction(op.V)
    x, results = ufl.real(ufl.SpatialCoordinate(msh)[0]), []
    halves = (mesh.locate_entities(msh, 1, lambda x, c=c: c * x[0] > -1e-9) for c in (-1, 1))
    left, right = (dx(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, c, 1)) for c in halves)
    by_tags = inner(u, v) * left - inner(1.0, v) * right
    for local in (by_tags, inner(ufl.conditional(x < 0, u, -1), v) * dx):
        u.x.array[:] = 0
        results.append(all_values(gofd.Problem(op(u, v) + local, u).solve()))
    np.testing.assert_allclose(*results, atol=1e-6)
