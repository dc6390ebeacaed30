"""Local grids and the true depth: the resolution follows the mesh and the geometry."""

import re
import warnings

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, lagrange
from support import all_points, all_values, gaussian, gaussian_source, serial, shell_to_dense
from ufl import dx, inner

import dolfinx_gofd as gofd
from dolfinx_gofd.operators.base import scheme_of

pytestmark = pytest.mark.filterwarnings("error:The (domain|mesh) has")
SLOW = pytest.mark.slow


def solve(V, s=0.5, f=1.0, exterior=None, scheme="corrected", most_iterations=45, **settings):
    op = gofd.FractionalLaplacian(V, s, scheme=scheme, **settings)
    u = gofd.Solution(V, op)
    problem = gofd.LinearProblem(op, f, u=u, exterior=exterior, preconditioner="multilevel")
    problem.solve()
    assert problem.solver.its <= most_iterations
    return u


def count_levels(op):
    return len(getattr(scheme := scheme_of(op), "mean_scheme", scheme).levels)


@pytest.mark.parametrize(
    "create",
    [
        lambda: meshes.ball(1, 0.01),
        lambda: meshes.ball(2, 0.05),
        lambda: meshes.polygon(meshes.L_SHAPE, 0.05),
        pytest.param(lambda: meshes.ball(3, 0.15), marks=SLOW),
    ],
)
def test_an_even_mesh_has_no_levels(create):
    assert not count_levels(gofd.FractionalLaplacian(lagrange(create(), 2), 0.5))


@pytest.mark.parametrize(
    ("dim", "width", "s", "scheme", "tolerance"),
    [
        pytest.param(2, 1e-5, 0.5, "corrected", 3e-4, marks=SLOW),
        pytest.param(2, 1e-3, 0.5, "corrected", 3e-4, marks=SLOW),
        pytest.param(2, 1e-3, 0.1, "galerkin", 1e-3, marks=SLOW),
        pytest.param(3, 1e-2, 0.5, "corrected", 0.02, marks=[SLOW, pytest.mark.serial]),
        (1, 1e-6, 0.1, "galerkin", 1.2e-3),
        (1, 1e-5, 0.9, "corrected", 2e-4),
    ],
)
def test_a_narrow_peak_on_a_mesh_that_is_made_for_it(dim, width, s, scheme, tolerance):
    sizes = (width / 2, 0.4, 0.3) if dim == 3 else (width / [10, 5][dim - 1],)
    V, f = lagrange(meshes.refined_ball(dim, *sizes), 2), gaussian_source(dim, s)
    u = solve(V, s, lambda x: f(x / width) / width ** (2 * s), scheme=scheme)
    assert abs(all_values(u) - gaussian(all_points(V).T / width)).max() < tolerance


KERNELS = {
    "galerkin": {"scheme": "galerkin"},
    "tempered": {"tempering": 5.0},
    "horizon": {"horizon": 0.2},
    "anisotropic": {"anisotropy": [[2, 0.5], [0.5, 1]]},
    "regional": {"regional": True},
    "variable": {"scheme": "galerkin", "s": lambda x: 0.5 + 0.2 * x[0]},
    "corrected": {},
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[SLOW] * (x in ("variable", "tempered", "anisotropic")))
        for x in KERNELS
    ],
)
@pytest.mark.parametrize("dim", [pytest.param(2, marks=SLOW), 1])
def test_the_levels_match_one_fine_grid(dim, name, monkeypatch):
    """The mesh is refined towards a corner, so its seams cross the boundary."""
    monkeypatch.setattr("dolfinx_gofd.grid.tuning.CHEAP_POINTS", 1000)
    width, settings = [2e-3, 0.02][dim - 1], {"scheme": "corrected", "s": 0.4} | KERNELS[name]
    x = np.append(0, np.geomspace(width / 4, 0.5, [40, 14][dim - 1]))
    V = lagrange(meshes.segments(x) if dim == 1 else meshes.tensor(x, x), 2)
    if name == "anisotropic":
        settings["anisotropy"] = np.array(settings["anisotropy"])[:dim, :dim]
    u, v, results = *support.arguments(V), []
    source = support.function(V, lambda x: 1 + gaussian(x / width - 1 * (x > 0)) / width**0.8)
    data = None if name == "regional" else lambda x: gaussian(x / (3 * width)) + gaussian(x + 0.2)
    levels = gofd.FractionalLaplacian(V, **settings)
    with warnings.catch_warnings(action="ignore"):
        base = gofd.FractionalLaplacian(V, spacing=levels.grid.spacing, **settings)
    fine = gofd.FractionalLaplacian(V, spacing=width / [120, 26][dim - 1], **settings)
    for op in (levels, base, fine):
        F = op(u, v, exterior=data) + inner(u - source, v) * dx
        problem = gofd.Problem(F, gofd.Solution(V, op))
        results.append(all_values(problem.solve()))
        assert problem.solver.its <= 45 or op is not levels
    error, alone = (abs(x - results[2]).max() / np.ptp(results[2]) for x in results[:2])
    assert error < min([5e-4, 4e-3][dim - 1], alone / 4)


def random_mesh(random, dim):
    """Tensor cells that shrink towards a random place, with a small hole or a slit there."""
    ratio, width = random.uniform(1.8, 3), 10 ** random.uniform(-4, -3)
    sides = width * ratio ** np.arange(np.log(1 / width) // np.log(ratio) + 1)
    if dim == 1:
        return meshes.segments(-sides[::-1], random.uniform(0.5, 2) * sides)
    length = random.choice([width, 0.1])
    x, y = meshes.mirrored(sides), np.append(-sides[1::-1], sides)
    return meshes.tensor(x, y, keep=lambda c: (abs(c[:, 0]) > width) | (abs(c[:, 1]) > length))


@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.parametrize(
    ("dim", "seed"),
    [*(pytest.param(2, n, marks=SLOW) for n in range(6)), *((1, n) for n in range(6))],
)
def test_the_operator_is_symmetric_and_definite(dim, seed):
    random = np.random.default_rng(seed)
    V = lagrange(random_mesh(random, dim), random.integers(1, 5 - 1.5 * dim))
    kind = [{"scheme": "galerkin"}, {"regional": True}, {"scheme": "corrected"}][seed % 3]
    op = gofd.FractionalLaplacian(V, random.uniform(0.05, 0.95), **kind)
    A, diagonal = shell_to_dense(op.A), support.gather(WORLD, op.A.getDiagonal().array).real
    assert count_levels(op) > 0
    np.testing.assert_allclose(diagonal, A.diagonal(), rtol=1e-7)
    scaled = A / np.sqrt(np.outer(diagonal, diagonal))
    assert abs(scaled - scaled.T).max() < 1e-9
    if "regional" in kind:
        assert abs(scaled @ diagonal**0.5).max() < 1e-8 * diagonal.max() ** 0.5
    assert np.linalg.eigvalsh(scaled)[int("regional" in kind)] > 1e-6


@SLOW
@pytest.mark.parametrize(("dim", "tolerance"), [pytest.param(3, 1e-3, marks=SLOW), (1, 2e-6)])
def test_seams_leave_a_smooth_solution_alone(dim, tolerance):
    """In 1D the cells' sizes jump by up to a thousand. In 3D the seams are narrowest."""
    x = np.append(0, (10 ** np.random.default_rng(0).uniform(0, 3, 60)).cumsum())
    msh = (
        meshes.segments(2 * x / x[-1] - 1) if dim == 1 else meshes.refined_ball(3, 4e-3, 0.35, 0.35)
    )
    exact = gofd.BallSolution(dim, 0.9)
    u = solve(lagrange(msh, 2), 0.9, exact.f)
    assert abs(all_values(u) - exact.u(all_points(u.function_space).T)).max() < tolerance


def test_an_island_beside_a_large_cell_feels_its_neighbour():
    """Nearly all of u there comes from the other part, whose last cell is 300 times as long."""
    island, values = np.linspace(1.0001, 1.0002, 21), []
    for x in (np.linspace(0, 1, 31), np.append(1 - np.geomspace(1, 1e-5, 120), 1)):
        u = solve(lagrange(meshes.segments(x, island), 2), 0.625)
        values.append(all_values(u)[all_points(u.function_space)[:, 0] > 1].max())
    assert values[0] == pytest.approx(values[1], rel=0.03)


def test_a_small_hole():
    radius = 1e-4
    V = lagrange(meshes.pierced_disc(radius), 2)
    # Close by, the hole is a charged disc in space. Far away u is 2 / π without it.
    near = {r: 2 / np.pi * np.arcsin(1 / r) for r in (1.2, 2, 5)}
    trap, target = solve(V), solve(V, f=0.0, exterior=lambda x: np.hypot(*x[:2]) < 1.01 * radius)
    for r, expected in near.items():
        values = [support.value_at(u.expression, V.mesh, (r * radius, 0)) for u in (trap, target)]
        assert values == pytest.approx([2 / np.pi * (1 - expected), expected], rel=2e-3)


@SLOW
def test_corners_of_a_graded_mesh():
    assert support.total(solve(lagrange(meshes.refined_l_shape(), 2))) == pytest.approx(
        1.0238888, abs=1.5e-6
    )


def test_a_graded_interval_has_the_order_of_its_space():
    exact, counts, errors = gofd.BallSolution(1, 0.25), np.array([32, 64, 128]), []
    for t in (np.linspace(-1, 1, n + 1) for n in counts):
        V = meshes.p1(meshes.segments(np.sign(t) * (1 - (1 - abs(t)) ** 3)))
        errors.append(gofd.l2_error(solve(V, 0.25, exact.f, scheme="galerkin"), exact.u))
    # Those of the dense matrix on the same meshes.
    assert errors == pytest.approx([1.4e-3, 3.3e-4, 7.9e-5], rel=0.02)
    assert support.rate(1 / counts, errors) > 2


@pytest.mark.parametrize(
    ("create", "expected", "tolerance"),
    [
        # By walks on spheres, to 0.1%.
        pytest.param(meshes.plate, 3.457, 5e-3, marks=[SLOW, pytest.mark.serial]),
        pytest.param(meshes.slit, 0.06858, 5e-3, marks=SLOW),
        pytest.param(meshes.frame, 0.005376, 2e-3, marks=SLOW),
        (lambda: mesh.create_interval(WORLD, WORLD.size, (-1, 1)), np.pi / 2, 1e-5),
    ],
)
def test_coarse_and_thin_meshes(create, expected, tolerance):
    assert support.total(solve(lagrange(create(), 2))) == pytest.approx(expected, rel=tolerance)


@SLOW
@pytest.mark.parametrize("degree", [1, 2])
def test_stretched_cells(degree):
    for create, even in (
        (meshes.wall, lambda: mesh.create_rectangle(WORLD, [[0, 0], [1, 0.2]], [50, 10])),
        (meshes.wake, lambda: mesh.create_rectangle(WORLD, [[-500] * 2, [500] * 2], [20, 20])),
    ):
        total = support.total(solve(lagrange(create(), degree), most_iterations=60))
        assert total == pytest.approx(support.total(solve(lagrange(even(), 2))), rel=1e-3)


@pytest.mark.parametrize("exterior", [pytest.param(lambda x: np.cos(30 * x[0]), marks=SLOW), None])
def test_a_sparse_domain_gets_a_coarse_base_grid(exterior):
    along, turned = (meshes.p1(meshes.strip(degrees, 0.08)) for degrees in (0, 40))
    op = gofd.FractionalLaplacian(turned, 0.5, scheme="corrected")
    assert np.prod(op.grid.shape) < 2e5 and count_levels(op) > 1
    turn = np.array([np.cos(np.radians(40)), np.sin(np.radians(40)), 0])
    data = exterior and (lambda x: exterior([turn @ x]))
    totals = [support.total(solve(V, exterior=g)) for V, g in ((along, exterior), (turned, data))]
    assert totals[0] == pytest.approx(totals[1], rel=2e-4)


def with_gap(gap=1e-4):
    x = np.linspace(0, 1, 21) + gap / 2
    return lagrange(meshes.segments(-x[::-1], x), 2)


def test_a_gap_is_resolved_or_else_named():
    V = with_gap()
    with pytest.warns(UserWarning, match=r"width 0.0001 near \(-?5e-05.*auto") as caught:
        coarse = support.total(solve(V, spacing=2e-3))
    advice = float(re.search(r"set spacing=(\S+)", str(caught[0].message))[1])
    fine = support.total(solve(V, spacing=advice))
    assert support.total(solve(V)) == pytest.approx(fine, rel=2e-4) and coarse < 0.99 * fine


def test_cells_below_a_given_spacing_are_named():
    V = lagrange(meshes.refined_ball(1, 1e-4), 2)
    with pytest.warns(UserWarning, match=r"cells of size 6.67e-05 near \(-?0.0006.*auto"):
        assert not count_levels(gofd.FractionalLaplacian(V, 0.5, spacing=0.01))


def test_a_budget_that_binds_spares_the_small_cells(monkeypatch):
    monkeypatch.setattr("dolfinx_gofd.grid.tuning.LOCAL_BUDGET_FACTOR", 0.1)
    x, width = np.linspace(0, 1, 21) + 1e-7, 1e-6
    peak = 0.52 + meshes.mirrored(np.geomspace(width / 20, 0.015, 90), [0])
    V = lagrange(meshes.segments(-x[::-1], np.sort(np.append(x, peak))), 2)
    centre, f = np.array([[0.52], [0], [0]]), gaussian_source(1, 0.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        u = solve(V, f=lambda x: f((x - centre) / width) / width)
    (message,) = (str(warning.message) for warning in caught)
    assert re.search("width 2e-07 .* cells beside it are smaller", message)
    assert abs(all_values(u) - gaussian((all_points(V).T - centre) / width)).max() < 1e-3


@pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
def test_the_derivative_by_the_order_keeps_the_levels():
    V = with_gap()
    op, v = gofd.FractionalLaplacian(V, 0.5, scheme="corrected"), ufl.TestFunction(V)
    problem = gofd.Problem(op(u := gofd.Solution(V, op), v) - v * dx, u)
    problem.solve()
    above, below = (support.total(solve(V, 0.5 + step)) for step in (1e-3, -1e-3))
    assert problem.gradient(u * dx, op) == pytest.approx((above - below) / 2e-3, rel=1e-4)


@pytest.mark.parametrize("scheme", [*serial("galerkin"), "corrected"])
def test_eigenvalues_on_a_graded_interval(scheme):
    t = np.linspace(-1, 1, 81)
    V = lagrange(meshes.segments(np.sign(t) * (1 - (1 - abs(t)) ** 3)), 2)
    values, _ = gofd.EigenProblem(gofd.FractionalLaplacian(V, 0.5, scheme=scheme), 3).solve()
    assert values == pytest.approx(support.BALL_EIGENVALUES[1, 0.5][:3], rel=2e-5)


@pytest.mark.three_ranks
def test_ranks_without_cells():
    x = np.append(0, np.geomspace(1e-4, 1, 30))[:, None]
    arrays, results = (x, np.arange(30)[:, None] + [0, 1]), []
    for msh in (meshes.from_arrays(*arrays), meshes.on_last_rank(*arrays)):
        u = solve(fem.functionspace(msh, ("Lagrange", 2)), exterior=gaussian)
        results.append(support.by_position(u))
    np.testing.assert_allclose(*results, atol=1e-6)
