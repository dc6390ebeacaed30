"""Cells that are thinner than the grid, and the multilevel preconditioner."""

import logging
import re
import warnings

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
from meshes import WORLD, p1
from support import all_cells, all_points, dense_toeplitz, dense_transfer, is_fixed, shell_to_dense

import dolfinx_gofd as gofd
from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.dofs import create_dofs
from dolfinx_gofd.multilevel.laplacian import Laplacian
from dolfinx_gofd.multilevel.poisson import Poisson
from dolfinx_gofd.support.shell import create_shell


def sliver_disc():
    x, cells = meshes.ball_arrays(2, 0.05)
    x = x.copy()
    a, b, c = cells[np.linalg.norm(x[cells].mean(axis=1), axis=1).argmin()]
    x[a] += (1 - 1e-6) * ((x[b] + x[c]) / 2 - x[a])
    return meshes.from_arrays(x, cells)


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


def test_a_sliver_does_not_dictate_the_grid(caplog):
    exact = gofd.BallSolution(2, 0.5)
    with caplog.at_level(logging.INFO, "dolfinx_gofd"):
        op = gofd.FractionalLaplacian(p1(sliver_disc()), 0.5)
    assert max(op.grid.shape) < 2 * 79  # Without the sliver, a_h gives 79.
    assert gofd.l2_error(gofd.LinearProblem(op, exact.f).solve(), exact.u) < 0.03
    assert (f"spacing {op.grid.spacing:.4g}" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.study
def test_strong_grading_keeps_the_grid_and_the_error_small(scheme):
    exact = gofd.BallSolution(2, 0.5)
    op = gofd.FractionalLaplacian(p1(meshes.graded_disc(1e-5, 0.06)), 0.5, scheme=scheme)
    problem = gofd.LinearProblem(op, exact.f, preconditioner="multilevel")
    problem.solve()
    assert max(op.grid.shape) < 900
    assert gofd.l2_error(problem.expression, exact.u) < (0.06 if scheme == "linear" else 0.01)


def test_thin_feature_warns_of_a_spacing_that_resolves_it():
    corners = ((0, 0), (1, 0), (1, 0.24), (1.5, 0.24), (1.5, 0.26), (1, 0.26), (1, 0.5), (0, 0.5))
    V = p1(meshes.polygon(corners, 0.02))
    with pytest.warns(UserWarning, match="thinner than the grid") as caught:
        gofd.FractionalLaplacian(V, 0.5, spacing=0.05)
    advice = float(re.search(r"set spacing=(\S+)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        gofd.FractionalLaplacian(V, 0.5, spacing=advice)
        gofd.FractionalLaplacian(p1(meshes.ball(2, 0.05)), 0.5, spacing=0.1)


def test_advice_is_given_only_if_it_fits(monkeypatch):
    corners = ((0, 0), (1, 0), (1, 0.24), (1.1, 0.24), (1.1, 0.241), (1, 0.241), (1, 0.5), (0, 0.5))
    monkeypatch.setattr("dolfinx_gofd.schemes.budget.memory_per_rank", lambda _: 1e7)
    with pytest.warns(UserWarning, match=r"width 0\.001 .*does not fit") as caught:
        gofd.FractionalLaplacian(p1(meshes.polygon(corners, 0.05)), 0.5, spacing=0.05)
    assert "set spacing" not in str(caught[0].message)


def unjoined(shape):
    if shape == "core":  # A disc inside a ring, shrunk so that the two polygons hardly overlap.
        parts = meshes.annulus_arrays(0.4, 0.15), meshes.ball_arrays(2, 0.2)
        return parts[0], (0.396 * parts[1][0], parts[1][1])
    dim, sizes = {"matching": (2, (4, 4)), "hanging": (2, (4, 8)), "cubes": (3, (2, 3))}[shape]
    boxes = (meshes.box(dim, n, MPI.COMM_SELF).geometry for n in sizes)
    return [(g.x[:, :dim] + i * np.eye(dim)[0], g.dofmaps[0].copy()) for i, g in enumerate(boxes)]


@pytest.mark.parametrize("scheme", ["linear", *support.serial("corrected")])
@pytest.mark.parametrize("shape", ["matching", "hanging", "cubes", "core"])
def test_unmerged_parts_warn_of_a_crack(shape, scheme):
    (x, cells), (y, others) = unjoined(shape)
    msh = meshes.from_arrays(np.vstack([x, y]), np.vstack([cells, others + len(x)]))
    with pytest.warns(UserWarning, match="crack.*fragment"):
        gofd.FractionalLaplacian(p1(msh), 0.5, scheme=scheme, spacing=0.1)


@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.parametrize("s", [*support.serial(0.1, 0.5), 0.95])
@pytest.mark.parametrize(
    ("create", "spacing"),
    [
        (lambda: meshes.ball(1, 0.0005), "auto"),
        (lambda: meshes.ball(2, 0.025), "auto"),
        (lambda: meshes.ball(3, 0.2), "auto"),
        (lambda: meshes.box(3, 12), "auto"),
        (lambda: meshes.graded_disc(1e-5, 0.1), 0.01),
    ],
    ids=["interval", "disc", "ball", "cube", "graded"],
)
def test_multilevel_iterations_are_bounded(create, spacing, s):
    op = gofd.FractionalLaplacian(p1(create()), s, spacing=spacing)
    problem = gofd.LinearProblem(op, 1.0, preconditioner="multilevel")
    problem.solve()
    assert problem.solver.getType() == "cg"
    assert problem.solver.getIterationNumber() <= 30


def test_slow_icc_logs_a_hint_once(caplog):
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(p1(meshes.ball(1, 0.0004)), 0.7), 1.0)
    problem.solve()
    problem.solve()
    assert problem.solver.getIterationNumber() > 100
    assert caplog.text.count('preconditioner="multilevel"') == (WORLD.rank == 0)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 3])
def test_the_multigrid_cycle_is_definite_on_any_partition(degree, monkeypatch):
    """With stretched cells dealt out at random, plain sweeps on each rank diverge."""
    monkeypatch.setattr("dolfinx_gofd.multilevel.direct._MOST_DOFS", {2: 0})
    x, cells = meshes.ball_arrays(2, 0.15 if degree == 1 else 0.4)
    ranks = np.random.default_rng(0).integers(WORLD.size, size=len(cells))
    geometry = Cells(meshes.on_ranks(x * [1, 0.01], cells, ranks))
    laplacian = Laplacian(create_dofs(geometry, 1))
    dofs = laplacian.dofs if degree == 1 else create_dofs(geometry, degree)
    poisson = Poisson(dofs, laplacian)
    action = poisson._ksp.getPC().getPythonContext().action
    cycle = support.shell_to_dense(create_shell(dofs.comm, dofs.owned, action))
    assert abs(cycle - cycle.T).max() < 1e-10 * abs(cycle).max()
    values = np.linalg.eigvals(cycle @ support.sparse_to_dense(poisson._K)).real
    assert values.min() > 0 and values.max() < 1 + 1e-8
