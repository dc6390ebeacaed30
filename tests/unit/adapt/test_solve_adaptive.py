"""solve_adaptive, against exact solutions."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from support import rate

import dolfinx_gofd as gofd


def adapt(dim, h, s, comm=meshes.WORLD, **settings):
    exact = gofd.BallSolution(dim, s)
    result = gofd.solve_adaptive(p1(meshes.ball(dim, h, comm)), s, exact.f, **settings)
    return result.history[-1].cells ** (-1 / dim), gofd.l2_error(result.u, exact.u), result.history


@pytest.mark.slow
def test_disc_converges_at_second_order_on_a_modest_grid():
    sizes, errors, histories = zip(
        *(adapt(2, h, 0.5, fft="distributed") for h in (0.1, 0.05, 0.025)), strict=True
    )
    assert rate(sizes, errors) > 1.8 and errors[-1] < 1.3e-3
    assert [r.cells for r in histories[-1]] == [len(meshes.ball_arrays(2, 0.025)[1])] * 5
    assert all(max(r.grid) < 900 and 0 < r.iterations <= 30 and r.time > 0 for r in histories[-1])


@pytest.mark.parametrize(("s", "finest"), [(0.25, 4e-4), (0.5, 1.5e-4), (0.95, 5e-5)])
@pytest.mark.slow
def test_interval_converges_at_second_order(s, finest):
    sizes, errors, _ = zip(*(adapt(1, h, s) for h in (0.04, 0.02, 0.01)), strict=True)
    assert rate(sizes, errors) > 1.8 and errors[-1] < finest


@pytest.mark.slow
def test_ball_gains_order():
    sizes, errors, _ = zip(*(adapt(3, h, 0.5, rounds=4) for h in (0.3, 0.15)), strict=True)
    assert rate(sizes, errors) > 1.3 and errors[-1] < 0.11


@pytest.mark.parametrize("hole", [False, True])
def test_default_theta_frees_the_cells_around_a_hole(hole):
    V = p1(meshes.annulus(0.2, 0.1) if hole else meshes.ball(2, 0.2))
    u = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), 1.0).solve()
    default, loose, paper = (
        support.all_points(p1(gofd.move_mesh(u, theta=theta))) for theta in (None, 0.1, 1 / 3)
    )
    assert np.array_equal(default, loose if hole else paper) and abs(loose - paper).max() > 1e-3
    if hole:
        radii = [np.linalg.norm(x, axis=1) for x in (loose, paper)]
        first, second = (r[r > 0.201].min() - 0.2 for r in radii)
        assert first < 0.85 * second
    for theta in (0, 0.5):
        with pytest.raises(ValueError, match="theta"):
            gofd.solve_adaptive(V, 0.5, 1.0, theta=theta)


@pytest.mark.ranks
def test_ranks_give_the_error_of_one():
    assert adapt(2, 0.1, 0.5)[1] == pytest.approx(adapt(2, 0.1, 0.5, MPI.COMM_SELF)[1], rel=1e-3)


@pytest.mark.serial
def test_each_solve_starts_from_the_last():
    cold = adapt(2, 0.1, 0.5, petsc_options={"ksp_initial_guess_nonzero": False})[2]
    assert sum(r.iterations for r in adapt(2, 0.1, 0.5)[2]) < sum(r.iterations for r in cold)


def test_sources_on_the_first_mesh_follow_it():
    V = p1(meshes.annulus(0.4, 0.15))
    x, before = ufl.SpatialCoordinate(V.mesh), V.mesh.geometry.x.copy()
    field = support.constant(V.mesh, 2) + x[0] + support.function(V, lambda x: 3 * x[1])
    first, second = (
        support.all_values(gofd.solve_adaptive(V, 0.5, f, rounds=3).u)
        for f in (field, lambda x: 2 + x[0] + 3 * x[1])
    )
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert np.array_equal(V.mesh.geometry.x, before)


def test_a_discontinuous_source_is_carried_without_bias():
    V = p1(meshes.box(2, 12))
    cellwise, integrals = fem.functionspace(V.mesh, ("DG", 0)), []
    for side in (1, -1):
        f = support.function(cellwise, lambda x, side=side: 1.0 * (side * (x[0] - 0.5) > 0))
        u = gofd.solve_adaptive(V, 0.5, f, rounds=3).u
        integrals.append(support.integral(u, u.function_space.mesh))
    assert integrals[0] == pytest.approx(integrals[1], rel=1e-3)
