"""The linear scheme on cells that are thinner than the grid."""

import meshes
import numpy as np
import pytest
import support
from meshes import p1
from support import all_cells, all_points, dense_toeplitz, dense_transfer, is_fixed, shell_to_dense

import dolfinx_gofd as gofd


def test_stabilised_operator_matches_its_definition():
    V, s, h = p1(meshes.graded_disc(0.02, 0.4)), 0.4, 0.12
    op = gofd.FractionalLaplacian(V, s, spacing=h)
    x, cells, free = all_points(V), all_cells(V), ~is_fixed(op)
    edges = np.linalg.norm(x[cells] - x[np.roll(cells, 1, axis=1)], axis=2)
    heights = 2 * abs(support.signed_volumes(V)) / edges.max(axis=1)
    thin = np.isin(np.arange(len(x)), cells[heights < h]) & free
    assert 0 < thin.sum() < free.sum()

    K, M = (
        support.assemble_dense(form(V)).diagonal() for form in (support.stiffness, support.mass)
    )
    transfer = dense_transfer(V, op.grid)
    Q = np.maximum(1 - abs(x[:, :, None] - op.grid.coordinates()) / h, 0).prod(axis=1)
    F = np.eye(len(x)) - Q @ transfer
    expected = h ** (2 - 2 * s) * transfer.T @ dense_toeplitz(s, op.grid.shape) @ transfer
    expected += F.T * (thin * K**s * M ** (1 - s)) @ F
    block = np.ix_(free, free)
    np.testing.assert_allclose(shell_to_dense(op.A)[block], expected[block], atol=1e-13)


@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.parametrize("seed", range(9))
@pytest.mark.serial
def test_any_spacing_gives_a_definite_system(seed):
    random, dim = np.random.default_rng(seed), 1 + seed % 3
    V = p1(meshes.jittered_box(dim, (30, 8, 4)[dim - 1], seed))
    op = gofd.FractionalLaplacian(V, random.uniform(0.05, 0.95), spacing=random.uniform(0.03, 0.5))
    A = shell_to_dense(op.A)
    scale = A.diagonal() ** -0.5
    assert np.linalg.eigvalsh(scale[:, None] * A * scale)[0] > 1e-3
