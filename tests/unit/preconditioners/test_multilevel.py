"""The multilevel preconditioner."""

import meshes
import numpy as np
import pytest
import support
import ufl
from meshes import WORLD, p1
from problems import corrected, solved
from support import serial

import dolfinx_gofd as gofd
from dolfinx_gofd._util.shell import create_shell
from dolfinx_gofd.laplacian.multigrid import Multigrid
from dolfinx_gofd.laplacian.poisson import Poisson
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import create_dofs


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


@pytest.mark.ranks
def test_a_graded_line_that_ranks_share_takes_few_iterations():
    """A smoother that stops where the partition cuts the line takes 50."""
    V = meshes.lagrange(meshes.refined_ball(1, 1e-7), 2)
    op = gofd.FractionalLaplacian(V, 0.95, scheme="corrected")
    problem = gofd.LinearProblem(op, 1.0, preconditioner="multilevel")
    problem.solve()
    assert problem.solver.getIterationNumber() <= 46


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
    monkeypatch.setattr("dolfinx_gofd.laplacian.multigrid._MOST_DOFS", {2: 0})
    x, cells = meshes.ball_arrays(2, 0.15 if degree == 1 else 0.4)
    ranks = np.random.default_rng(0).integers(WORLD.size, size=len(cells))
    geometry = Cells(meshes.on_ranks(x * [1, 0.01], cells, ranks))
    laplacian = Multigrid(create_dofs(geometry, 1))
    dofs = laplacian.dofs if degree == 1 else create_dofs(geometry, degree)
    poisson = Poisson(dofs, laplacian)
    action = poisson._ksp.getPC().getPythonContext().action
    cycle = support.shell_to_dense(create_shell(dofs.comm, dofs.owned, action))
    assert abs(cycle - cycle.T).max() < 1e-10 * abs(cycle).max()
    values = np.linalg.eigvals(cycle @ support.sparse_to_dense(poisson._K)).real
    assert values.min() > 0 and values.max() < 1 + 1e-8


def bounded_iterations(msh, degree, orders, most):
    for s in orders:
        problem = solved(corrected(msh, degree, s), 1.0)
        assert problem.solver.getType() == "cg" and 0 < problem.solver.getIterationNumber() <= most


@pytest.mark.parametrize("degree", [*serial(1, 2), 3])
def test_multilevel_iterations_on_a_disc(degree):
    bounded_iterations(meshes.ball(2, 0.1), degree, (0.1, 0.95), 30)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_multilevel_iterations_on_other_meshes(degree):
    for msh in (meshes.ball(1, 0.002), meshes.bricks(2, 30), meshes.ball(3, 0.4)):
        bounded_iterations(msh, degree, (0.1, 0.95), 30)
    bounded_iterations(meshes.graded_disc(1e-2, 0.2), degree, (0.1, 0.95), 40)


@pytest.mark.ranks
def test_it_is_definite_beside_a_penalty():
    """The partition makes the smoother's largest eigenvalues, and the penalty may hide them."""
    V = meshes.lagrange(meshes.unit_box(2, 4, "quadrilateral"), 2)
    op = gofd.FractionalLaplacian(V, 0.8, scheme="corrected", spacing=0.02)
    x = ufl.real(ufl.SpatialCoordinate(V.mesh))
    for penalised in (x[0] > 0.5, x[1] > 0.5, x[0] < 0.5):
        a = support.mass(V, ufl.conditional(penalised, 1e11, 0))
        problem = gofd.LinearProblem(op, 1.0, a=a, preconditioner="multilevel")
        problem.solve()
        action = problem.solver.getPC().getPythonContext().action
        B = support.shell_to_dense(create_shell(WORLD, V.dofmap.index_map.size_local, action))
        scale = support.shell_to_dense(problem.A).diagonal() ** 0.5
        assert np.linalg.eigvalsh(scale[:, None] * B * scale)[0] > 0.3
