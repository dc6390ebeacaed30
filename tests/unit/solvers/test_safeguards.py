"""No hang, no raw PETSc error and no silently wrong answer, whatever a user does to a solver."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import p1
from problems import KINDS, create, ksp_of, plain
from support import all_values, constant, integral, load, mass, serial

import dolfinx_gofd as gofd


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("preconditioner", [*serial("icc"), "multilevel"])
def test_a_penalty_does_not_hide_the_other_rows(kind, preconditioner):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.01)), 0.5)
    size = constant(op.V.mesh, 1)
    c = ufl.conditional(abs(ufl.real(ufl.SpatialCoordinate(op.V.mesh)[0])) < 0.2, size, 0)
    for size.value in (1e8, 1e10, 1e16):
        u = create(
            kind, op, mass(op.V, c), load(op.V, c + 1), preconditioner=preconditioner
        ).solve()
        # The value is that on a mesh with this hole, and 1 in it.
        assert integral(u, op.V.mesh) == pytest.approx(1.5761, rel=1e-4)


@pytest.mark.parametrize("preconditioner", ["none", *serial("icc", "multilevel")])
def test_a_large_component_does_not_hide_a_small_one(op, preconditioner):
    W = fem.functionspace(op.V.mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(W)
    v = ufl.TestFunction(W)
    unit = gofd.LinearProblem(op, L=load(op.V, 1.0)).solve()
    F = (
        op(u[0], v[0])
        + op(u[1], v[1])
        - ufl.inner(ufl.as_vector([1e12, ufl.SpatialCoordinate(W.mesh)[0] ** 2]), v) * ufl.dx
    )
    expected = gofd.LinearProblem(op, L=load(op.V, ufl.SpatialCoordinate(W.mesh)[0] ** 2)).solve()
    gofd.Problem(F, u, preconditioner=preconditioner).solve()
    assert gofd.max_error(u[0] / 1e12, unit) < 1e-6 and gofd.max_error(u[1], expected) < 1e-6


@pytest.mark.parametrize("kind", [*KINDS, "eigenvalues"])
@pytest.mark.parametrize("preconditioner", [*serial("icc"), "multilevel"])
def test_an_exception_comes_through_and_the_next_solve_works(kind, preconditioner, monkeypatch):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.009)), 0.5)

    def build():
        if kind == "eigenvalues":
            return gofd.EigenProblem(op, 1, preconditioner=preconditioner)
        return plain(kind, op, preconditioner=preconditioner)

    def result(problem):
        return problem.solve()[0] if kind == "eigenvalues" else all_values(problem.solve())

    def convolve(values):
        if (left := countdown.pop() if countdown else None) is not None:
            raise left
        return original(values)

    problem, expected, original, countdown = build(), result(build()), op._scheme.convolve, []
    monkeypatch.setattr(op._scheme, "convolve", convolve)
    for error in (KeyboardInterrupt, KeyError, KeyboardInterrupt):
        countdown[:] = error, None, None
        with pytest.raises(error):
            problem.solve()
        assert kind == "eigenvalues" or not problem.u.x.array.any()
    np.testing.assert_allclose(result(problem), expected, atol=1e-7)


def test_newton_can_be_retried_from_a_better_guess(op):
    u = fem.Function(op.V)
    problem = gofd.NonlinearProblem(op, load(op.V, ufl.sqrt(u) - 1), u)
    with pytest.raises(ValueError, match="not finite"):
        problem.solve()
    u.x.array[:] = 0.3
    assert all_values(problem.solve()).max() == pytest.approx(0.39632, rel=1e-4)


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_newton_accepts_an_exact_guess_and_a_steady_state(scheme):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.1)), 0.5, scheme=scheme)
    u, un, f = fem.Function(op.V), fem.Function(op.V), constant(op.V.mesh, 0)
    problem = gofd.NonlinearProblem(op, load(op.V, (u - un) / 5 + u**3 - f), u)
    assert not problem.solve().x.array.any()
    f.value = 1
    for _ in range(25):
        un.x.array[:] = problem.solve().x.array
    assert problem.solver.getIterationNumber() == 0
    steady = gofd.NonlinearProblem(op, load(op.V, un**3 - f), un).solve()
    assert gofd.max_error(u, steady) < 1e-8


def test_newton_stays_with_gmres_once_cg_has_failed():
    V = p1(meshes.ball(2, 0.2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (
        3 * ufl.inner(u.dx(0), v.dx(0)) - ufl.inner(u.dx(1), v.dx(1)) + ufl.inner(u**3 / 9 - 1, v)
    ) * ufl.dx
    problem = gofd.NonlinearProblem(gofd.FractionalLaplacian(V, 0.3), F, u, preconditioner="none")
    problem.solve()
    assert ksp_of(problem).getType() == "gmres" and problem.solver.getIterationNumber() > 1


def test_a_warm_start_far_above_the_solution(op):
    f = constant(op.V.mesh, 1)
    problem = gofd.LinearProblem(op, f, petsc_options={"ksp_initial_guess_nonzero": True})
    unit = all_values(problem.solve())
    for f.value in (1e-6, 1e-30, 0):
        np.testing.assert_allclose(all_values(problem.solve()), f.value * unit, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_methods_set_on_the_solver_work(op, kind, preconditioner):
    expected, problem = plain(kind, op).solve(), plain(kind, op, preconditioner=preconditioner)
    for method, pc in [
        ("gmres", None),
        ("minres", None),
        ("bcgs", None),
        ("fgmres", "jacobi"),
        ("cg", "bjacobi"),
        ("bicg", "gamg"),
    ]:
        ksp = ksp_of(problem)
        ksp.setType(method)
        if pc:
            ksp.getPC().setType(pc)
        problem.u.x.array[:] = 0
        assert gofd.max_error(problem.solve(), expected) < 1e-5
        assert ksp.getType() == method


@pytest.mark.parametrize("kind", KINDS)
def test_options_that_cannot_work_are_refused_with_their_cause(op, kind):
    # Newton's method converges with such steps, if it may take hundreds.
    direct = {"ksp_type": "preonly", "pc_type": "lu", "snes_max_it": 50}
    for options, error, cause in [
        (direct, gofd.ConvergenceError, "preonly.*never formed"),
        ({"ksp_type": "fastest"}, ValueError, "KSP type fastest"),
        ({"pc_type": "best"}, ValueError, "PC type best"),
        ({"ksp_rtol": "small"}, ValueError, "small"),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "mine"}, ValueError, "mine"),
    ]:
        with pytest.raises(error, match=cause):
            plain(kind, op, petsc_options=options).solve()
    with pytest.raises(ValueError, match="EPS type"):
        gofd.EigenProblem(op, petsc_options={"eps_type": "any"})
