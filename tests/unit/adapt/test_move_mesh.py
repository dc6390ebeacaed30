"""The parts of the MMPDE method, and move_mesh."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, p1
from support import all_cells, all_points, function, signed_volumes

import dolfinx_gofd as gofd
from dolfinx_gofd._util.fem_tools import create_function
from dolfinx_gofd.adapt.energy import Energy
from dolfinx_gofd.adapt.flow import integrate_flow
from dolfinx_gofd.adapt.geometry import basis_gradients
from dolfinx_gofd.adapt.hessian import recover_hessians
from dolfinx_gofd.adapt.metric import absolute, compute_metric


def oriented_ball(dim):
    x, cells = meshes.ball_arrays(dim, (0.1, 0.25, 0.45)[dim - 1])
    cells, flipped = cells.copy(), basis_gradients(x, cells)[1] < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    return x, cells


def front(x):
    return np.tanh(12 * (x[0] + 0.3 * x[1] - 0.4))


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_hessian_of_a_quadratic_is_exact_on_stretched_cells(dim):
    x, cells = oriented_ball(dim)
    stretch, H = np.array([1e-3, 1, 30])[:dim], np.random.default_rng(0).normal(size=(dim, dim))
    values = 1 + x.sum(axis=1) + np.einsum("vi,ij,vj->v", x, H, x)
    recovered = recover_hessians(x * stretch, cells, values) * np.outer(stretch, stretch)
    np.testing.assert_allclose(recovered, np.broadcast_to(H + H.T, recovered.shape), atol=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_metric_satisfies_its_equations(dim):
    random = np.random.default_rng(dim)
    H, volumes = random.normal(size=(40, dim, dim)), random.uniform(1, 2, 40)
    H = H + H.transpose(0, 2, 1)
    curvatures = absolute(H)
    np.testing.assert_allclose(curvatures @ curvatures, H @ H, atol=1e-12)
    M = compute_metric(curvatures, volumes)
    assert np.average(np.sqrt(np.linalg.det(M)), weights=volumes) == pytest.approx(2)
    scaled = M * np.linalg.det(M)[:, None, None] ** 0.25 - np.eye(dim)
    np.testing.assert_allclose(
        scaled / scaled[0, 0, 0], curvatures / curvatures[0, 0, 0], atol=1e-9
    )


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_gradient_matches_finite_differences(dim):
    (x, cells), random = oriented_ball(dim), np.random.default_rng(dim)
    B = random.normal(size=(dim, dim, dim))
    B = B @ B.transpose(0, 2, 1)

    def energy(points):
        return Energy(points, cells, np.eye(dim) + np.einsum("va,aij->vij", np.exp(points), B), 0.1)

    gradient = energy(x).gradient(np.exp(x)[:, :, None, None] * B)
    for direction in random.normal(size=(5, *x.shape)):
        slope = (energy(x + 1e-7 * direction).value - energy(x - 1e-7 * direction).value) / 2e-7
        assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_energy_of_the_reference_simplex(dim):
    corners = np.eye(dim + 1) @ np.linalg.svd(np.ones((1, dim + 1)))[2][1:].T
    cells = np.arange(dim + 1)[None]
    volume = basis_gradients(corners, cells)[1][0]
    corners[:, 0] *= np.sign(volume)
    metric = np.tile(abs(volume) ** (-2 / dim) * np.eye(dim), (dim + 1, 1, 1))
    assert Energy(corners, cells, metric, 0.1).value == pytest.approx(0.9 * dim ** (0.75 * dim))


@pytest.mark.serial
@pytest.mark.parametrize("slide", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_flow_lowers_the_energy_and_inverts_nothing(dim, slide):
    x, cells = oriented_ball(dim)
    metric = (1 + 30 * np.exp(-8 * (x[:, :1, None] - 0.3) ** 2)) * np.eye(dim)
    moved, energies = integrate_flow(x, cells, metric, 100, 1 / 3, slide)
    assert (np.diff(energies) < 0).all() and energies[-1] < 0.9 * energies[0]
    assert basis_gradients(moved, cells)[1].min() > 0


@pytest.mark.serial
def test_flow_equidistributes_an_interval():
    x, cells = meshes.ball_arrays(1, 0.02)
    moved = integrate_flow(x, cells, np.exp(2 * x)[:, :, None], 100, 1 / 3, False)[0]
    np.testing.assert_allclose(np.exp(moved), np.linspace(1 / np.e, np.e, 101)[:, None], atol=3e-3)


@pytest.mark.serial
def test_a_short_flow_follows_the_equation():
    x, cells = oriented_ball(2)
    metric = np.tile(np.diag([4.0, 1.0]), (len(x), 1, 1))
    velocity = -2 * Energy(x, cells, metric, 1 / 3).gradient(np.zeros((len(x), 2, 2, 2)))
    velocity[np.linalg.norm(x, axis=1) > 1 - 1e-9] = 0
    moved = integrate_flow(x, cells, metric, 1e-9, 1 / 3, False)[0]
    np.testing.assert_allclose((moved - x) / 1e-9, velocity, atol=1e-3 * abs(velocity).max())


@pytest.mark.parametrize("boundary", ["fixed", "slide"])
@pytest.mark.parametrize(
    ("dim", "n"), [(1, 30), (2, 16), pytest.param(3, 10, marks=pytest.mark.slow)]
)
def test_box_keeps_its_shape_and_fits_the_function(dim, n, boundary):
    V = p1(meshes.box(dim, n))
    u, x = function(V, front), all_points(V)
    values = u.x.array.copy()
    W = p1(gofd.move_mesh(u, boundary=boundary))
    assert np.array_equal(all_points(V), x) and np.array_equal(u.x.array, values)
    assert np.array_equal(all_cells(V), all_cells(W))
    assert (signed_volumes(W) / signed_volumes(V)).min() > 0
    # The front meets the boundary, where held vertices cannot follow it.
    gain = 0.75 if boundary == "slide" else 1
    assert gofd.l2_error(function(W, front), front) < gain * gofd.l2_error(u, front)

    on_side = (abs(abs(x - 0.5) - 0.5) < 1e-12)[:, :dim]
    moves = (all_points(W) - x)[:, :dim]
    np.testing.assert_allclose(moves[on_side], 0, atol=1e-14)
    np.testing.assert_allclose(moves[on_side.sum(axis=1) > 1], 0, atol=1e-14)
    assert (abs(moves[on_side.any(axis=1)]).max() > 0.01) == (boundary == "slide" and dim > 1)


@pytest.mark.parametrize(("dim", "h", "tolerance"), [(2, 0.1, 2e-5), (3, 0.25, 3e-3)])
def test_sliding_stays_on_a_curved_boundary(dim, h, tolerance):
    V = p1(meshes.ball(dim, h))
    x = all_points(V)
    outer = np.linalg.norm(x, axis=1) > 1 - 1e-9
    moved = all_points(p1(gofd.move_mesh(function(V, front), boundary="slide")))[outer]
    assert abs(moved - x[outer]).max() > h / 2
    np.testing.assert_allclose(np.linalg.norm(moved, axis=1), 1, atol=tolerance)


def test_sliding_holds_a_slight_corner():
    V = p1(meshes.polygon(((0, 0), (0.5, -0.03), (1, 0), (1, 1), (0, 1)), 0.07))
    W = p1(gofd.move_mesh(function(V, front), boundary="slide"))
    assert abs(signed_volumes(W)).sum() == pytest.approx(1.015, abs=1e-12)


def test_regions_keep_their_shape():
    msh = meshes.box(2, 8)
    regions = mesh.meshtags(msh, 2, np.sort(mesh.locate_entities(msh, 2, lambda x: x[0] < 0.26)), 3)
    u, areas = function(p1(msh), front), []
    for held in (regions, None):
        moved = gofd.move_mesh(u, boundary="slide", regions=held)
        dx = ufl.dx(moved, subdomain_data=regions)
        areas.append(WORLD.allreduce(fem.assemble_scalar(fem.form(1 * dx(3)))))
    assert areas[0] == pytest.approx(0.25, abs=1e-14) and abs(areas[1] - 0.25) > 0.01
    with pytest.raises(ValueError, match="this mesh"):
        gofd.move_mesh(function(p1(meshes.box(2, 8)), front), regions=regions)


def test_tags_serve_the_new_mesh():
    msh = meshes.box(2, 8)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
    tags = mesh.meshtags(msh, 1, np.sort(facets), 7)
    moved = gofd.move_mesh(function(p1(msh), front), boundary="slide")
    y, ds = ufl.SpatialCoordinate(moved)[1], ufl.ds(moved, subdomain_data=tags)
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(y * ds(7)))) == pytest.approx(1)
    np.testing.assert_allclose(mesh.compute_midpoints(moved, 1, tags.find(7))[:, 1], 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_functions_without_curvature_give_a_uniform_mesh(dim, dtype):
    V = p1(meshes.from_arrays(*meshes.ball_arrays(dim, (0.1, 0.25, 0.45)[dim - 1]), dtype=dtype))
    u, results = create_function(V), []
    for values in (lambda x: 0 * x[0], lambda x: 3 + x[0] - 2 * x[1]):
        u.interpolate(values)
        results.append(signed_volumes(p1(gofd.move_mesh(u))))
    np.testing.assert_allclose(results[0], results[1])
    np.testing.assert_allclose(np.log(results[0] / signed_volumes(V)), 0, atol=1)


def test_tau_and_the_end_time_set_how_far_it_moves():
    u = function(p1(meshes.box(2, 8)), front)
    short, same, full = (
        all_points(p1(gofd.move_mesh(u, **times))) - all_points(u.function_space)
        for times in ({"tau": 1e5}, {"end_time": 1e-7}, {})
    )
    np.testing.assert_allclose(short, same, atol=1e-9)
    assert 0 < abs(short).max() < 0.2 * abs(full).max()


def test_result_does_not_depend_on_ranks_units_or_plane():
    x, cells = meshes.ball_arrays(2, 0.15)

    def move(points, comm, to_plane):
        u = function(p1(meshes.from_arrays(points, cells, comm)), lambda x: front(to_plane(x)))
        moved = to_plane(all_points(p1(gofd.move_mesh(u))).T)[:2].T
        return moved[np.lexsort(to_plane(all_points(u.function_space).T)[:2].round(6))]

    upright = np.column_stack([1e3 * x[:, 0] + 1e4, np.full(len(x), 5), 1e3 * x[:, 1]])
    actual = move(upright, WORLD, lambda x: np.array([x[0] - 1e4, x[2]]) / 1e3)
    np.testing.assert_allclose(actual, move(x, MPI.COMM_SELF, lambda x: x), atol=1e-3)


def test_refusals():
    V = p1(meshes.box(2, 4))
    for u, settings, error in [
        (V, {}, TypeError),
        (fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2))), {}, ValueError),
        (support.function(V, lambda x: np.where(x[0] > 0.9, np.nan, 0)), {}, ValueError),
        (fem.Function(V), {"boundary": "free"}, ValueError),
        (fem.Function(V), {"tau": 0}, ValueError),
    ]:
        with pytest.raises(error):
            gofd.move_mesh(u, **settings)
