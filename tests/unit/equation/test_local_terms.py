"""Local terms beside a fractional one."""

import logging

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from meshes import WORLD, p1
from problems import KINDS, create
from support import all_values, constant, gaussian, gaussian_source, load, mass, rate, stiffness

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


@pytest.mark.slow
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


def test_strong_advection_does_not_break_the_default_preconditioner():
    V = p1(meshes.box(2, 32))
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), 1.0, a=advection(V, 30.0))
    problem.solve()
    assert problem.solver.getIterationNumber() < 150


def test_an_empty_form_counts_as_none():
    op = gofd.FractionalLaplacian(p1(meshes.box(2, 4)), 0.5)
    first, second = (gofd.LinearProblem(op, 1.0, L=L).solve() for L in (ufl.rhs(mass(op.V)), None))
    assert gofd.max_error(first, second) == 0


def test_coefficient_may_be_an_expression_of_constants():
    op = gofd.FractionalLaplacian(p1(meshes.box(2, 4)), 0.5)
    c, unit = constant(op.V.mesh, 1), gofd.LinearProblem(op, 1.0).solve()
    problem = gofd.LinearProblem(op, ufl.sqrt(c), coefficient=c / 2)
    c.value = 16
    assert gofd.max_error(problem.solve(), unit / 2) < 1e-9


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_drift_on_a_subdomain(op, kind, preconditioner):
    msh, (u, v) = op.V.mesh, support.arguments(op.V)
    tags = mesh.meshtags(msh, 1, np.sort(mesh.locate_entities(msh, 1, lambda x: x[0] < 1e-9)), 1)
    left = ufl.conditional(ufl.real(ufl.SpatialCoordinate(msh)[0]) < 0, 1, 0)
    forms = (
        ufl.inner(u.dx(0), v) * ufl.dx(1, subdomain_data=tags),
        ufl.inner(left * u.dx(0), v) * ufl.dx,
    )
    first, second = (
        create(kind, op, a, load(op.V, 1.0), preconditioner=preconditioner).solve() for a in forms
    )
    assert gofd.max_error(first, second) < 1e-6
