"""FractionalLaplacian's members, against dense matrices and closed forms."""

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import scipy.linalg
import support
from meshes import p1
from support import (
    all_points,
    all_values,
    dense_toeplitz,
    dense_transfer,
    function,
    is_fixed,
    product,
    shell_to_dense,
    sparse_to_dense,
)

import dolfinx_gofd as gofd


def reference(op, toeplitz):
    transfer = dense_transfer(op.V, op.grid) * ~is_fixed(op)
    scale = op.grid.spacing ** (op.V.mesh.topology.dim - 2 * op.s)
    return scale * transfer.T @ toeplitz @ transfer + np.diag(is_fixed(op))


@pytest.mark.parametrize("fft", ["gathered", "distributed"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_matrices_match_dense_ones(dim, fft):
    op = gofd.FractionalLaplacian(p1(meshes.small(dim)), 0.3, spacing="min_height", fft=fft)
    toeplitz, A = dense_toeplitz(0.3, op.grid.shape), shell_to_dense(op.A)
    x = np.random.default_rng(0).normal(size=len(toeplitz))
    np.testing.assert_allclose(product(op.toeplitz, x), toeplitz @ x, atol=1e-13)
    np.testing.assert_allclose(A, reference(op, toeplitz), atol=1e-13)
    np.testing.assert_allclose(A, A.T, atol=1e-14)
    assert np.linalg.eigvalsh(A)[0] > 1e-3


@pytest.mark.parametrize(("pattern", "norm"), [("box", np.inf), ("star", 1)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_surrogate_keeps_the_nearest_neighbours(dim, pattern, norm):
    op = gofd.FractionalLaplacian(p1(meshes.small(dim)), 0.7, spacing="min_height")
    indices = np.indices(op.grid.shape).reshape(dim, -1)
    near = np.linalg.norm(indices[:, :, None] - indices[:, None], norm, axis=0) <= 1
    expected = reference(op, dense_toeplitz(0.7, op.grid.shape) * near)
    np.testing.assert_allclose(sparse_to_dense(op.surrogate(pattern)), expected, atol=1e-13)


def test_bc_holds_the_boundary():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.3)), 0.5)
    assert np.array_equal(is_fixed(op), np.linalg.norm(all_points(op.V), axis=1) > 1 - 1e-9)
    x = op.V.tabulate_dof_coordinates()
    assert set(op.bc.dof_indices()[0]) == set(np.flatnonzero(np.linalg.norm(x, axis=1) > 1 - 1e-9))


def test_apply_follows_the_papers_formula():
    op = gofd.FractionalLaplacian(p1(meshes.small(2)), 0.4, spacing="guaranteed")
    u, transfer = function(op.V, lambda x: 1 + x[0] * x[1]), dense_transfer(op.V, op.grid)
    image = transfer.T @ product(op.toeplitz, transfer @ all_values(u)) / transfer.sum(axis=0)
    result = op.apply(u)
    np.testing.assert_allclose(all_values(result), image / op.grid.spacing**0.8, atol=1e-11)
    ghosted = result.x.array.copy()
    result.x.scatter_forward()
    assert np.array_equal(ghosted, result.x.array)


@pytest.mark.parametrize("spacing", ["auto", 0.02])
def test_apply_gives_the_image_of_a_gaussian(spacing):
    # With the coarse grid, most vertices see no grid point.
    V = p1(meshes.from_arrays(5 * meshes.ball_arrays(1, 0.001)[0], meshes.ball_arrays(1, 0.001)[1]))
    image = gofd.FractionalLaplacian(V, 0.6, spacing=spacing).apply(function(V, support.gaussian))
    error = gofd.max_error(image, support.gaussian_source(1, 0.6))
    assert error < (5e-5 if spacing == "auto" else 0.01)


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.parametrize(
    ("dim", "h"), [(1, 0.1), (2, 0.2), pytest.param(3, 0.5, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("shift", "scale"), [(1e4, 1), (0, 1e-9), (5e9, 1e6)])
@pytest.mark.serial
def test_invariance_under_translation_and_scaling(dim, h, shift, scale, scheme):
    x, cells = meshes.ball_arrays(dim, h)

    def solve(points, preconditioner):
        V = p1(meshes.from_arrays(points, cells))
        op = gofd.FractionalLaplacian(V, 0.6, scheme=scheme)
        return np.sort(
            all_values(gofd.LinearProblem(op, 1.0, preconditioner=preconditioner).solve())
        )

    expected = solve(x, "none")
    for preconditioner in ("icc", "multilevel"):
        actual = solve(scale * x + shift, preconditioner) / scale**1.2
        np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.serial
def test_limits_are_the_identity_and_the_laplacian():
    V = p1(meshes.box(2, 6))
    # On its own vertices, the five-point stencil is this mesh's stiffness matrix.
    with_hats = gofd.FractionalLaplacian(p1(meshes.box(1, 12)), 1 - 1e-9)
    free = np.ix_(*[~is_fixed(with_hats)] * 2)
    stiffness = support.assemble_dense(support.stiffness(with_hats.V))
    np.testing.assert_allclose(shell_to_dense(with_hats.A)[free], stiffness[free], atol=1e-6)

    for s, form, order in [(1e-9, support.mass(V), 2), (1 - 1e-9, support.stiffness(V), 1)]:
        errors = []
        for points in (50, 200):
            op = gofd.FractionalLaplacian(V, s, spacing=1 / (6 * (points // 6)))
            free = np.ix_(*[~is_fixed(op)] * 2)
            ratios = scipy.linalg.eigvalsh(
                shell_to_dense(op.A)[free], support.assemble_dense(form)[free]
            )
            errors.append(abs(ratios - 1).max())
        assert errors[1] < max(errors[0] / 3.5**order, 1e-6) and errors[1] < 0.01


@pytest.mark.parametrize(
    ("scheme", "spacing"), [("linear", "auto"), ("linear", 0.3), ("corrected", 0.2)]
)
def test_is_a_plain_mat(scheme, spacing):
    op = gofd.FractionalLaplacian(p1(meshes.small(2)), 0.6, scheme=scheme, spacing=spacing)
    A, comm = shell_to_dense(op.A), op.V.mesh.comm
    values = np.random.default_rng(0).normal(size=len(A))
    np.testing.assert_allclose(product(op.A, values, "multTranspose"), A.T @ values, atol=1e-13)
    np.testing.assert_allclose(support.gather(comm, op.A.getDiagonal().array), A.diagonal(), 1e-12)
    x, y = op.A.createVecs()
    x.array[:] = values[slice(*x.getOwnershipRange())]
    y.set(2)
    op.A.multAdd(x, y, y)
    op.A.multTransposeAdd(x, y, y)
    np.testing.assert_allclose(support.gather(comm, y.array), 2 * A @ values + 2, atol=1e-13)


def test_works_in_a_nested_matrix_and_the_users_ksp():
    op = gofd.FractionalLaplacian(p1(meshes.small(2)), 0.6)
    coupling = op.surrogate()
    coupling.scale(0.1)
    nest = PETSc.Mat().createNest([[op.A, coupling], [coupling, op.A]], comm=op.V.mesh.comm)
    ksp = PETSc.KSP().create(op.V.mesh.comm)
    ksp.setOperators(nest)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12)
    x, b = nest.createVecs()
    b.set(1)
    ksp.solve(b, x)
    A = shell_to_dense(op.A) + sparse_to_dense(coupling)
    first = support.gather(op.V.mesh.comm, x.array[: x.getLocalSize() // 2])
    np.testing.assert_allclose(first, np.linalg.solve(A, np.ones(len(A))), rtol=1e-9)


def test_works_in_the_users_ts():
    op = gofd.FractionalLaplacian(p1(meshes.small(2)), 0.6)
    A, minus_A = shell_to_dense(op.A), op.A.copy()
    minus_A.scale(-1)
    ts = PETSc.TS().create(op.V.mesh.comm)
    ts.setProblemType(ts.ProblemType.LINEAR)
    ts.setType("cn")
    ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear)
    ts.setRHSJacobian(PETSc.TS.computeRHSJacobianConstant, minus_A)
    ts.getKSP().getPC().setType("jacobi")
    ts.getKSP().setTolerances(rtol=1e-10)
    ts.setTimeStep(0.02)
    ts.setMaxTime(1)
    ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)
    x = op.A.createVecRight()
    x.set(1)
    ts.solve(x)
    expected = scipy.linalg.expm(-A).sum(axis=1)
    np.testing.assert_allclose(support.gather(op.V.mesh.comm, x.array), expected, atol=1e-4)
    np.testing.assert_allclose(shell_to_dense(op.A), A)
