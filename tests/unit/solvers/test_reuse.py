"""A repeated solve rebuilds what has changed, and nothing else."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import common, fem
from meshes import p1
from problems import on_interval
from support import all_values, constant
from ufl import dx, inner

import dolfinx_gofd as gofd


def test_a_time_step_rebuilds_only_what_changed():
    op = on_interval("corrected")
    u = fem.Function(op.V)
    un = fem.Function(op.V)
    v = ufl.TestFunction(op.V)
    dt = constant(op.V.mesh, 1)
    problem = gofd.Problem(inner((u - un) / dt - 1, v) * dx + op((u + un) / 2, v), u)

    def counts():
        return np.array(
            [common.timing(f"GoFD: {x}")[0] for x in ("spreading", "local terms", "preconditioner")]
        )

    for dt.value, rebuilt in ((1, [0, 0, 0]), (1, [0, 0, 0]), (0.1, [0, 1, 1])):
        before, un.x.array[:] = counts(), u.x.array
        problem.solve()
        assert list(counts() - before) == rebuilt


def test_the_preconditioner_follows_a_large_change():
    op = on_interval("galerkin", h=0.01)
    u, v, rate = fem.Function(op.V), ufl.TestFunction(op.V), constant(op.V.mesh, 1)
    F = inner(rate * u - 1, v) * dx + op(u, v)
    old = gofd.Problem(F, u)
    for rate.value in (1, 1e5, 30):
        new = gofd.Problem(F, u)
        old.solve(), new.solve()
        assert old.solver.getIterationNumber() == new.solver.getIterationNumber()


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(2, 0.15)), 0.7)


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_a_linear_problem_rebuilds_only_what_changed(op, preconditioner):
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
