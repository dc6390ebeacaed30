"""The paper's scheme against exact solutions."""

import re

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from scipy import integrate, special
from support import all_values, by_position, constant, function, is_fixed, rate

import dolfinx_gofd as gofd


def solve_on_ball(dim, h, s, k=0, spacing="min_height", **settings):
    exact = gofd.BallSolution(dim, s, k)
    op = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), s, spacing=spacing)
    problem = gofd.LinearProblem(op, exact.f, **settings)
    return gofd.l2_error(problem.solve(), exact.u), problem.solver.getIterationNumber()


# The expected errors and iterations come from a separate implementation of the method.
@pytest.mark.parametrize(
    ("s", "expected"), [(0.25, (8.6e-2, 5.1e-2)), (0.5, (2.7e-2, 1.3e-2)), (0.75, (5.9e-3, 2.7e-3))]
)
@pytest.mark.study
def test_disc(s, expected):
    errors = [solve_on_ball(2, h, s)[0] for h in (0.05, 0.025)]
    np.testing.assert_allclose(errors, expected, rtol=0.15)
    assert rate((0.05, 0.025), errors) == pytest.approx(min(1, s + 0.5), abs=0.15)


@pytest.mark.study
def test_ball():
    errors = [solve_on_ball(3, h, 0.5)[0] for h in (0.2, 0.1)]
    np.testing.assert_allclose(errors, (0.20, 0.103), rtol=0.15)
    assert rate((0.2, 0.1), errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("s", [0.25, 0.5, 0.95])
@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.serial
def test_interval(s, k):
    sizes = (0.002, 0.001, 0.0005)
    errors = [solve_on_ball(1, h, s, k)[0] for h in sizes]
    assert rate(sizes, errors) == pytest.approx(min(1, s + 0.5), abs=0.1)
    assert errors[-1] < (1 + k) * 0.0005 ** min(1, s + 0.5)


@pytest.mark.parametrize(("dim", "h"), [(2, 0.05), (3, 0.2)])
@pytest.mark.parametrize("s", [0.25, 0.75, 0.95])
@pytest.mark.study
def test_auto_spacing_costs_little_accuracy(dim, h, s):
    assert solve_on_ball(dim, h, s, spacing="auto")[0] < 1.15 * solve_on_ball(dim, h, s)[0]


@pytest.mark.parametrize(("s", "expected"), [(0.5, (31, 28, 25)), (0.9, (102, 51, 43))])
@pytest.mark.serial
def test_iterations(s, expected):
    names = ("none", "icc-star", "icc")
    counts = [solve_on_ball(2, 0.025, s, preconditioner=name)[1] for name in names]
    assert counts[2] <= counts[1] and counts[2] < counts[0]
    np.testing.assert_allclose(counts, expected, rtol=0.1)


@pytest.mark.parametrize(
    ("dim", "h", "s"), [(1, 0.2, 0.25), (2, 0.25, 0.25), (3, 0.4, 0.5), (2, 0.05, 0.5)]
)
def test_a_coarse_mesh_gets_one_warning_with_the_size_of_the_error(dim, h, s, caplog):
    V = p1(meshes.ball(dim, h))
    op, better = (gofd.FractionalLaplacian(V, s, scheme=name) for name in ("linear", "corrected"))
    gofd.LinearProblem(op, exterior=1.0).solve()
    gofd.LinearProblem(op, 1.0, a=support.stiffness(V)).solve()
    # A first run on a machine says that it compiles.
    assert all(record.message.startswith("Compiling") for record in caplog.records)
    problems = [gofd.LinearProblem(x, 1.0) for x in (op, op, better)]
    for problem in problems:
        problem.solve()
    error = 1 - support.total(problems[0]) / support.total(problems[2])
    claims = re.findall(r'roughly (\d+)%. scheme="corrected"', caplog.text)
    assert len(claims) == (error > 0.05 and meshes.WORLD.rank == 0)
    assert all(error / 2 < float(claim) / 100 < 2 * error for claim in claims)


def test_kinds_of_source_agree():
    V = p1(meshes.ball(2, 0.1))
    op, x = gofd.FractionalLaplacian(V, 0.5), ufl.SpatialCoordinate(V.mesh)

    def solve(f):
        return all_values(gofd.LinearProblem(op, f, petsc_options={"ksp_rtol": 1e-12}).solve())

    for two in (2, np.float32(2), constant(V.mesh, 2), lambda x: 2, ufl.as_ufl(2)):
        np.testing.assert_allclose(solve(two), 2 * solve(1.0), atol=1e-10)
    sampled = solve(lambda x: 1 + 3 * x[0])
    quadratic = function(fem.functionspace(V.mesh, ("Lagrange", 2)), lambda x: 1 + 3 * x[0])
    np.testing.assert_allclose(solve(1 + 3 * x[0]), sampled, atol=1e-10)
    np.testing.assert_allclose(solve(quadratic), sampled, atol=1e-10)
    np.testing.assert_allclose(solve(function(V, lambda x: 1 + 3 * x[0])), sampled, atol=5e-3)


def test_source_at_the_vertices_inverts_apply():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.1)), 0.7)
    f, inner = function(op.V, lambda x: np.cos(3 * x[0]) + x[1]), ~is_fixed(op)
    image = op.apply(gofd.LinearProblem(op, f).solve())
    np.testing.assert_allclose(all_values(image)[inner], all_values(f)[inner], atol=1e-6)


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.parametrize("case", ["interval", "ball", "graded", "on facets", "empty ranks"])
@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.ranks
def test_ranks_agree_with_one(case, scheme):
    def solve(comm, fft, preconditioner):
        create, spacing = {
            "interval": (lambda: meshes.ball(1, 0.05, comm), "auto"),
            "ball": (lambda: meshes.ball(3, 0.35, comm), "auto"),
            "graded": (lambda: meshes.graded_disc(comm=comm), 0.03),
            "on facets": (lambda: meshes.box(2, 8, comm), 1 / 16),
            "empty ranks": (lambda: meshes.ball(2, 0.1, comm), "auto"),
        }[case]
        spread = case == "empty ranks" and comm.size > 1
        msh = meshes.on_last_rank(*meshes.ball_arrays(2, 0.1)) if spread else create()
        op = gofd.FractionalLaplacian(p1(msh), 0.6, spacing=spacing, scheme=scheme, fft=fft)
        problem = gofd.LinearProblem(op, lambda x: 1 + x[0], preconditioner=preconditioner)
        return op.grid.spacing, by_position(problem.solve())

    spacing, expected = solve(MPI.COMM_SELF, "gathered", "multilevel")
    for settings in (("gathered", "icc"), ("distributed", "multilevel")):
        actual = solve(MPI.COMM_WORLD, *settings)
        assert actual[0] == spacing
        np.testing.assert_allclose(actual[1], expected, atol=2e-7)


@pytest.mark.serial
@pytest.mark.parametrize("k", [0, 3])
def test_exact_solution_satisfies_the_singular_integral(k):
    s, x = 0.3, 0.4
    exact = gofd.BallSolution(1, s, k)

    def integrand(r):
        return exact.u(np.array([[x, x + r, x - r]])) @ [2, -1, -1] / r ** (1 + 2 * s)

    near = integrate.quad(integrand, 0, 1 + x, points=[1 - x], epsabs=1e-10)[0]
    far = exact.u(np.array([[x]]))[0] * (1 + x) ** (-2 * s) / s
    factor = special.gamma(1 + 2 * s) * np.sin(np.pi * s) / np.pi
    assert factor * (near + far) == pytest.approx(exact.f(np.array([[x]]))[0], rel=1e-7)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_error_norms(dim):
    u = function(p1(meshes.box(dim, 3)), lambda x: x[0])
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    for exact in (lambda x: x[0] - x[0] ** 2, x[0] - x[0] ** 2):
        assert gofd.l2_error(u, exact) == pytest.approx(5**-0.5)
        assert gofd.max_error(u, exact) == pytest.approx(1)
    assert gofd.l2_error(u * u, 0) == pytest.approx(5**-0.5)


@pytest.mark.parametrize("s", [0.25, 0.5])
def test_error_norm_resolves_the_boundary_singularity(s):
    V = meshes.lagrange(meshes.bricks(2, 4), 2)
    norm = gofd.l2_error(fem.Function(V), lambda x: ((1 - x[0] ** 2) * (1 - x[1] ** 2)) ** s)
    assert norm == pytest.approx(special.beta(0.5, 1 + 2 * s), abs=1e-8)


def test_a_jump_along_grid_points_favours_neither_side():
    V = p1(meshes.box(2, 8))
    op = gofd.FractionalLaplacian(V, 0.5, spacing=1 / 16)
    x = ufl.real(ufl.SpatialCoordinate(V.mesh))
    whole = support.integral(gofd.LinearProblem(op, 1.0).solve(), V.mesh)
    half = gofd.LinearProblem(op, ufl.conditional(ufl.gt(x[0], x[1]), 1.0, 0.0)).solve()
    assert support.integral(half, V.mesh) == pytest.approx(whole / 2, rel=1e-7)
