"""Options, ownership, reuse and unusual builds."""

import gc
import weakref
from functools import partial

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import support
from dolfinx import common, fem
from launch import run_python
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


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_only_what_changed_is_rebuilt(op, preconditioner):
    def counts():
        stages = ("transfer", "local terms", "preconditioner", "Krylov solve")
        return np.array([common.timing(f"GoFD: {stage}")[0] for stage in stages])

    f, c, k = (support.constant(op.V.mesh, 1) for _ in range(3))
    settings = {"a": support.mass(op.V, c), "coefficient": k, "preconditioner": preconditioner}
    problem = gofd.LinearProblem(op, f, **settings)
    problem.solve()
    for changed, rebuilt in [(f, [0, 0, 0, 1]), (k, [0, 0, 1, 1]), (c, [0, 1, 1, 1])]:
        changed.value, before = 5, counts()
        values = all_values(problem.solve())
        assert list(counts() - before) == rebuilt
        np.testing.assert_allclose(
            values, all_values(gofd.LinearProblem(op, f, **settings).solve())
        )


def test_destroyed_objects_refuse_work(op):
    with op, gofd.LinearProblem(op, 1.0) as problem:
        u, A, survivor = problem.solve(), op.A, gofd.LinearProblem(op, 1.0)
    assert not A and gofd.l2_error(u, 0) > 0.1
    op.destroy()
    members = [(op, "A"), (op, "transfer"), (problem, "solver"), (problem, "A"), (problem, "b")]
    for action in (problem.solve, survivor.solve, *(partial(getattr, *m) for m in members)):
        with pytest.raises(ValueError, match="destroyed"):
            action()


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_dropped_objects_need_no_garbage_collection(preconditioner):
    # The collector runs at different times on different ranks, and destructors are collective.
    V = p1(meshes.ball(2, 0.15))
    u, enabled = fem.Function(V), gc.isenabled()
    gc.disable()
    try:
        op = gofd.FractionalLaplacian(V, 0.5, spacing=0.15)
        settings = {"preconditioner": preconditioner}
        problems = [
            gofd.LinearProblem(
                op, support.gaussian, a=support.mass(V), exterior=support.gaussian, **settings
            ),
            gofd.NonlinearProblem(op, support.load(V, u**3 - 1), u, **settings),
            gofd.EigenProblem(op, 1, **settings),
        ]
        for problem in problems:
            problem.solve()
        references = [weakref.ref(item) for item in (op, op._scheme, *problems)]
        del op, problems, problem
        gofd.FractionalLaplacian(V, 0.5)  # Each new operator frees what was dropped.
        assert [reference() for reference in references] == [None] * 5
    finally:
        if enabled:
            gc.enable()


LOOP = """
import resource
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_gofd as gofd

for i in range(3000):
    if i % 3 == 0:
        V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 12), ("Lagrange", 1))
    op = gofd.FractionalLaplacian(V, 0.5)
    gofd.LinearProblem(op, 1.0, preconditioner="icc" if i % 10 else "multilevel").solve()
    if i == 500:
        early = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - early
assert growth < 20_000, f"{growth} kB"
"""


@pytest.mark.serial
@pytest.mark.study
def test_thousands_of_problems_leak_neither_memory_nor_communicators():
    assert run_python("-c", LOOP, ranks=2, timeout=900).returncode == 0


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_float32_mesh(scheme):
    exact, errors = gofd.BallSolution(2, 0.5, 1), []
    for dtype in (np.float32, np.float64):
        V = p1(meshes.from_arrays(*meshes.ball_arrays(2, 0.1), dtype=dtype))
        op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme)
        problem = gofd.LinearProblem(
            op, exact.f, a=support.mass(V, 0.01), preconditioner="multilevel"
        )
        assert problem.solve().x.array.real.dtype == dtype
        assert problem.solver.getType() == "cg"
        errors.append(gofd.l2_error(problem.expression, exact.u))
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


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
