"""LinearProblem's arguments, options and results."""

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from support import all_values

import dolfinx_gofd as gofd


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(2, 0.15)), 0.7)


def iterations(op, **settings):
    problem = gofd.LinearProblem(op, 1.0, **settings)
    problem.solve()
    return problem.solver.getIterationNumber()


def test_defaults_and_residual(op):
    problem = gofd.LinearProblem(op, 1.0, exterior=2.0)
    x, residual = problem.solve().x.petsc_vec, problem.b.duplicate()
    assert (problem.solver.getType(), support.factorisation(problem.solver)) == ("cg", "icc")
    problem.A.mult(x, residual)
    residual.axpy(-1, problem.b)
    assert 0 < residual.norm() < 1e-8 * problem.b.norm()


def test_options_override_and_do_not_leak(op):
    before, usual = PETSc.Options().getAll(), iterations(op, petsc_options_prefix="a_")
    exact = {"pc_factor_levels": 50, "sub_pc_factor_levels": 50, "ksp_rtol": 1e-3}
    assert iterations(op, petsc_options_prefix="a_", petsc_options=exact) < usual
    assert PETSc.Options().getAll() == before
    assert iterations(op, petsc_options_prefix="a_") == usual

    options = {"ksp_type": "minres", "pc_type": "bjacobi", "sub_pc_type": "sor"}
    problem = gofd.LinearProblem(op, 1.0, preconditioner="multilevel", petsc_options=options)
    problem.solve()
    assert problem.solver.getType() == "minres"
    assert problem.solver.getPC().getBJacobiSubKSP()[0].getPC().getType() == "sor"


def test_options_come_through_the_prefix(op):
    database = PETSc.Options("mine_")
    database["ksp_rtol"], database["sub_pc_type"], database["pc_type"] = 1e-3, "jacobi", "bjacobi"
    try:
        problem = gofd.LinearProblem(op, 1.0, petsc_options_prefix="mine_")
        problem.solve()
        assert problem.solver.rtol == 1e-3
        assert problem.solver.getPC().getBJacobiSubKSP()[0].getPC().getType() == "jacobi"
        given = gofd.LinearProblem(
            op, petsc_options_prefix="mine_", petsc_options={"ksp_rtol": 0.5}
        )
        assert (given.solver.rtol, database.getReal("ksp_rtol")) == (0.5, 1e-3)
    finally:
        del database["ksp_rtol"], database["sub_pc_type"], database["pc_type"]


def test_solve_refreshes_ghosts_and_cached_norms(op):
    f = support.constant(op.V.mesh, 1)
    problem = gofd.LinearProblem(op, f)
    first = problem.solve().x.petsc_vec.norm()
    f.value = 3
    assert problem.solve().x.petsc_vec.norm() == pytest.approx(3 * first)
    ghosted = problem.u.x.array.copy()
    problem.u.x.scatter_forward()
    assert np.array_equal(ghosted, problem.u.x.array)


@pytest.mark.skipif(not support.COMPLEX, reason="needs a complex build of PETSc")
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_complex_data(scheme, preconditioner):
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.15)), 0.5, scheme=scheme)

    def solve(f, **settings):
        return all_values(
            gofd.LinearProblem(op, f, preconditioner=preconditioner, **settings).solve()
        )

    np.testing.assert_allclose(solve(2j), 2j * solve(1.0), atol=1e-7)
    expected = solve(lambda x: x[0]) + 2j * solve(lambda x: 1 + 0 * x[0])
    np.testing.assert_allclose(solve(lambda x: x[0] + 2j), expected, atol=1e-7)
    np.testing.assert_allclose(solve(lambda x: 1j * x[0] - 2, coefficient=1j), expected, atol=1e-7)


@pytest.fixture
def V():
    return p1(meshes.ball(2, 0.2))


def test_problem_arguments(V):
    op, other = gofd.FractionalLaplacian(V, 0.5), p1(meshes.box(2, 3))
    x = ufl.SpatialCoordinate(V.mesh)
    for arguments, error, cause in [
        ({"f": "1"}, TypeError, "f must be"),
        ({"f": np.ones(5)}, TypeError, "f must be"),
        ({"f": support.load(V, 1.0)}, TypeError, "a form into L"),
        ({"L": ufl.conj(ufl.TestFunction(V)) * ufl.dx(2)}, ValueError, "subdomain_data"),
        ({"f": x}, ValueError, "scalar"),
        ({"f": fem.Constant(V.mesh, np.ones(2))}, ValueError, "scalar"),
        ({"f": lambda x: x}, ValueError, "one value a point"),
        ({"f": lambda x: None}, TypeError, "numbers"),
        ({"f": ufl.TestFunction(V)}, ValueError, "test function"),
        ({"f": fem.Function(other)}, ValueError, "another mesh"),
        ({"f": x[0] * fem.Function(other)}, ValueError, "another mesh"),
        ({"f": np.inf}, ValueError, "not finite"),
        ({"f": lambda x: np.where(x[0] > 0.8, np.nan, 1)}, ValueError, "not finite at"),
        (
            {"f": support.function(V, lambda x: np.where(x[0] > 0.7, np.nan, 1))},
            ValueError,
            "finite",
        ),
        ({"a": support.load(V, x[0])}, ValueError, "bilinear"),
        ({"a": fem.form(support.mass(V))}, TypeError, "not compiled"),
        ({"a": support.mass(other)}, ValueError, "another mesh"),
        ({"a": support.mass(V, support.constant(V.mesh, np.nan))}, ValueError, "not finite"),
        ({"L": support.mass(V)}, ValueError, "linear form"),
        ({"coefficient": 0}, ValueError, "nothing to solve"),
        ({"coefficient": x[0]}, TypeError, "number or a Constant"),
        ({"exterior": fem.Function(V)}, TypeError, "outside the mesh"),
        ({"exterior": lambda x: np.where(x[0] > 2, np.inf, 1)}, ValueError, "not finite"),
        ({"exterior": np.sum, "exterior_reach": 1e5}, ValueError, "smaller exterior_reach"),
        ({"explicit": fem.Function(V)}, TypeError, "explicit must be"),
        ({"u": fem.Function(other)}, ValueError, "operator's space"),
        ({"preconditioner": "amg"}, ValueError, "'multilevel'"),
        ({"petsc_options": "-ksp_view"}, TypeError, "dict"),
        *([] if support.COMPLEX else [({"f": lambda x: 1j * x[0]}, TypeError, "complex")]),
    ]:
        with pytest.raises(error, match=cause):
            gofd.LinearProblem(op, **arguments).solve()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 2},
        {"ksp_max_it": 2, "ksp_error_if_not_converged": True},
        {"ksp_max_it": 2, "ksp_norm_type": "none"},
        {"ksp_type": "preonly", "pc_type": "lu"},
    ],
)
def test_failure_to_converge_raises_and_keeps_u(V, options):
    u = support.function(V, lambda x: x[0])
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), 1.0, u=u, petsc_options=options)
    with pytest.raises(gofd.ConvergenceError, match="not converge"):
        problem.solve()
    assert gofd.max_error(u, lambda x: x[0]) < 1e-12
