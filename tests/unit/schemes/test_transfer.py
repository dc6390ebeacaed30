"""The linear scheme's matrix from the mesh to the grid."""

import meshes
import numpy as np
import pytest
from meshes import p1
from support import all_cells, all_points, dense_transfer, sparse_to_dense

import dolfinx_gofd as gofd


@pytest.mark.parametrize("seed", range(6))
def test_transfer_holds_the_basis_functions(seed):
    V = p1(meshes.jittered_box(1 + seed % 3, 3, seed))
    op = gofd.FractionalLaplacian(V, 0.5, spacing=np.random.default_rng(seed).uniform(0.07, 0.12))
    assert op.transfer.getType().endswith("aij")
    np.testing.assert_allclose(sparse_to_dense(op.transfer), dense_transfer(V, op.grid), atol=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_points_on_facets_count_once(dim):
    V = p1(meshes.box(dim, 4))
    op = gofd.FractionalLaplacian(V, 0.5, spacing=1 / 8)
    transfer = sparse_to_dense(op.transfer)
    assert op.grid.shape == (9,) * dim
    np.testing.assert_allclose(transfer.sum(axis=1), 1, atol=1e-14)
    np.testing.assert_allclose(transfer @ all_points(V), op.grid.coordinates().T, atol=1e-14)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.serial
def test_lemma_and_theorem_of_the_paper(dim):
    V = p1(meshes.jittered_box(dim, 5 - dim, seed=dim))
    op = gofd.FractionalLaplacian(V, 0.5, spacing="guaranteed")
    transfer, cells, x = sparse_to_dense(op.transfer), all_cells(V), all_points(V)[:, :dim]
    inverses = np.linalg.inv(np.dstack([x[cells], np.ones(cells.shape)]))
    least_height = 1 / np.linalg.norm(inverses[:, :dim], axis=1).max()
    diameter = np.linalg.norm(x[cells][:, :, None] - x[cells][:, None], axis=3).max()
    assert op.grid.spacing == pytest.approx(least_height / ((dim + 1) * np.sqrt(dim)))
    assert gofd.FractionalLaplacian(V, 0.5, spacing="min_height").grid.spacing == pytest.approx(
        least_height
    )

    points = np.column_stack([op.grid.coordinates()[:dim].T, np.ones(len(transfer))])
    in_cell = (points @ inverses).min(axis=2) > -1e-10
    bound = np.bincount(cells.ravel()).max() * in_cell.sum(axis=1).max()
    assert transfer.min() >= 0 and transfer.max() <= 1
    np.testing.assert_allclose(transfer.sum(axis=1), in_cell.any(axis=0), atol=1e-14)
    for vertex, column in enumerate(transfer.T):
        assert not column[~in_cell[(cells == vertex).any(axis=1)].any(axis=0)].any()
    assert op.grid.spacing / diameter <= transfer.sum(axis=0).min()
    assert transfer.sum(axis=0).max() <= bound
    eigenvalues = np.linalg.eigvalsh(transfer.T @ transfer)
    # The proof's constant, from a simplex of grid points inside the largest cell.
    share = op.grid.spacing**dim * abs(np.linalg.det(inverses)).min()
    assert share**2 / (dim + 1) ** dim < eigenvalues[0] < eigenvalues[-1] <= bound
