"""The matrices of the Galerkin and corrected schemes, against quadrature and closed forms."""

import itertools

import meshes
import numpy as np
import pytest
import support
from meshes import lagrange
from scipy import integrate, interpolate

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import cell_nodes


@pytest.mark.parametrize(("degree", "order"), [(1, 4), (2, 6)])
def test_transfer_holds_the_integrals_against_splines(degree, order):
    V = lagrange(meshes.bricks(2, 3), degree)
    op = gofd.FractionalLaplacian(V, 0.5, scheme="galerkin", spacing=0.2)
    u = support.function(V, lambda x: 1 + x[0] - 2 * x[1])
    S = support.sparse_to_dense(op.transfer)
    spline = interpolate.BSpline.basis_element(0.2 * (np.arange(order + 1) - order / 2), False)
    t = np.linspace(-1, 1, 4001)
    x, y = (np.unique(c.round(12))[:, None] for c in op.grid.coordinates()[:2])
    (x0, x1), (y0, y1) = (
        [integrate.simpson(np.nan_to_num(spline(t - c)) * t**k, x=t) for k in (0, 1)]
        for c in (x, y)
    )
    expected = np.outer(x0 + x1, y0) - 2 * np.outer(x0, y1)
    np.testing.assert_allclose(S @ support.all_values(u), expected.ravel(), atol=1e-4)
    assert S.sum() == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_entries_approach_those_of_the_finite_element_matrix(s):
    x = np.append(0, np.cumsum(np.random.default_rng(3).uniform(0.5, 1, 9)))
    V = meshes.p1(meshes.from_arrays(x[:, None], np.arange(9)[:, None] + [0, 1]))
    inner, errors = np.argsort(support.all_points(V)[:, 0])[1:-1], []
    expected = support.dense_hat_matrix(V, s)[np.ix_(inner, inner)]
    for spacing in (0.04, 0.01):
        op = gofd.FractionalLaplacian(V, s, scheme="galerkin", spacing=spacing)
        errors.append(abs(support.shell_to_dense(op.A)[np.ix_(inner, inner)] - expected).max())
    assert support.rate((4, 1), errors) == pytest.approx(3 - 2 * s, abs=0.2)
    assert errors[1] < 1.5 * 0.01 ** (3 - 2 * s)


def damaged_box(dim, seed):
    """A jittered box without some cells, and with a slit."""
    random, n = np.random.default_rng(seed), (7, 3)[dim - 2]
    whole = meshes.box(dim, n, meshes.MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, :dim], cell_nodes(whole).copy()
    slit = np.flatnonzero(np.isclose(x[:, 0], 2 / n) & (x[:, 1] < 0.6))
    copies = np.arange(len(x))
    copies[slit] = len(x) + np.arange(len(slit))
    right = x[cells, 0].mean(axis=1) > 2 / n
    cells[right] = copies[cells[right]]
    x = x + random.uniform(-0.15, 0.15, x.shape) / n
    used, cells = np.unique(np.delete(cells, random.choice(len(cells), 3), 0), return_inverse=True)
    return meshes.from_arrays(np.vstack([x, x[slit]])[used], cells.reshape(-1, dim + 1))


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The (mesh|domain) has a")
@pytest.mark.parametrize(("dim", "seed"), [*itertools.product([2], range(8)), (3, 0), (3, 1)])
def test_symmetric_and_definite_with_slits_and_pinholes(dim, seed):
    random = np.random.default_rng(seed)
    scheme, degree = [("corrected", 1), ("galerkin", 2), ("corrected", 2)][seed % 3]
    V, s = lagrange(damaged_box(dim, seed), degree), random.uniform(0.05, 0.95)
    op = gofd.FractionalLaplacian(V, s, scheme=scheme, spacing=random.uniform(0.03, 0.1) * dim)
    A = support.shell_to_dense(op.A)
    scale = A.diagonal() ** -0.5
    np.testing.assert_allclose(scale[:, None] * (A - A.T) * scale, 0, atol=1e-12)
    assert np.linalg.eigvalsh(scale[:, None] * A * scale)[0] > 1e-3
    np.testing.assert_allclose(op.A.getDiagonal().array, A.diagonal(), rtol=1e-10)
