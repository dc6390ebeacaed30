"""assemble, and its matrices in PETSc's solvers."""

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import fem
from meshes import WORLD
from problems import SCHEMES, on_interval
from support import all_values, function, serial, shell_to_dense
from ufl import dx, inner

import dolfinx_gofd as gofd


@pytest.mark.parametrize("scheme", SCHEMES)
def test_assemble_gives_each_rank_of_form(scheme):
    op = on_interval(scheme, h=0.25)
    trial, v = support.arguments(op.V)
    solved = gofd.LinearProblem(op, 1.0, a=support.mass(op.V, 3.0))
    u, A, free = solved.solve(), shell_to_dense(solved.A), ~support.is_fixed(op)
    np.testing.assert_allclose(
        shell_to_dense(gofd.assemble(op(trial, v) + 3 * inner(trial, v) * dx)), A, atol=1e-12
    )
    b, load = (
        support.gather(WORLD, x.array)
        for x in (gofd.assemble(op(u, v) + 3 * inner(u, v) * dx), solved.b)
    )
    np.testing.assert_allclose(b, load * free, atol=1e-6)
    energy = gofd.assemble(op(u, u) + 3 * inner(u, u) * dx)
    assert energy == pytest.approx(load @ np.linalg.solve(A, load), rel=1e-6)
    assert gofd.assemble(solved.expression * dx) == pytest.approx(energy, rel=1e-6)


def test_assemble_gives_bcs_in_the_weighted_basis():
    op = on_interval("corrected", 0.5)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    core = fem.locate_dofs_geometrical(op.V, lambda x: abs(x[0]) < 0.31)
    bcs = [fem.dirichletbc(function(op.V, gofd.BallSolution(1, 0.5).u), core)]
    values = support.gather(WORLD, gofd.assemble(op(u, v), bcs).array)
    # The weight is √((1 - x²) / 2).
    np.testing.assert_allclose(values, 2**0.5 * (abs(support.all_points(op.V)[:, 0]) < 0.31))


@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_matrices_serve_in_ts(scheme):
    op = on_interval(scheme, h=0.25)
    trial, v = support.arguments(op.V)
    A, M = gofd.assemble(op(trial, v)), gofd.assemble(inner(trial, v) * dx + 0 * op(trial, v))
    J, (x, r) = A.copy(), A.createVecs()

    def residual(ts, t, x, slope, r):
        A.mult(x, r)
        M.multAdd(slope, r, r)

    def jacobian(ts, t, x, slope, shift, *matrices):
        A.copy(J)
        J.axpy(shift, M)

    ts = PETSc.TS().create(WORLD)
    ts.setType("cn")
    ts.setIFunction(residual, r)
    ts.setIJacobian(jacobian, J)
    ts.getSNES().getKSP().getPC().setType("jacobi")
    ts.setTimeStep(0.02)
    ts.setMaxTime(0.4)
    ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)
    x.array[:] = gofd.assemble(inner(1.0, v) * dx + 0 * op(fem.Function(op.V), v)).array
    expected = scipy.linalg.expm(
        -0.4 * np.linalg.solve(shell_to_dense(M), shell_to_dense(A))
    ) @ support.gather(WORLD, x.array)
    ts.solve(x)
    np.testing.assert_allclose(support.gather(WORLD, x.array), expected, atol=2e-4)
    ts.destroy()

    sparse, total = op.surrogate(), op.A.copy()
    total.axpy(100.0, sparse)
    np.testing.assert_allclose(
        shell_to_dense(total),
        shell_to_dense(op.A) + 100 * support.sparse_to_dense(sparse),
        atol=1e-10,
    )


@pytest.mark.skipif(support.COMPLEX, reason="TAO needs a real build")
def test_matrices_serve_in_tao():
    op = on_interval("galerkin")
    u, (trial, v) = fem.Function(op.V), support.arguments(op.V)

    def objective(tao, x, gradient):
        u.x.array[: x.getLocalSize()] = x.array_r
        u.x.scatter_forward()
        gofd.assemble(op(u, v) + inner(u**3 - 1, v) * dx).copy(gradient)
        return gofd.assemble(op(u, u) / 2 + (u**4 / 4 - u) * dx)

    def hessian(tao, x, H, P):
        gofd.assemble(op(trial, v) + inner(3 * u**2 * trial, v) * dx).copy(H)

    tao, (x, gradient) = PETSc.TAO().create(WORLD), op.A.createVecs()
    tao.setType("nls")
    tao.setObjectiveGradient(objective, gradient)
    tao.setHessian(hessian, op.A.copy())
    tao.getKSP().getPC().setType("jacobi")
    tao.solve(x)
    tao.destroy()
    expected = gofd.NonlinearProblem(op, inner(u**3 - 1, v) * dx, u).solve()
    np.testing.assert_allclose(support.gather(WORLD, x.array), all_values(expected), atol=1e-6)
