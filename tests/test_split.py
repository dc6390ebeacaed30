"""The Galerkin and the corrected scheme on every space, and with every model."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, curved_ball, lagrange, shaped
from scipy import integrate
from support import function, gaussian, gaussian_source, load, rate, serial, total

import dolfinx_gofd as gofd


def corrected(msh, degree, s=0.5, **settings):
    return gofd.FractionalLaplacian(lagrange(msh, degree), s, scheme="corrected", **settings)


def solved(op, f=0.0, **settings):
    problem = gofd.LinearProblem(op, f, **{"preconditioner": "multilevel"} | settings)
    problem.solve()
    return problem


def error_on_ball(op, k=0):
    exact = gofd.BallSolution(op.V.mesh.topology.dim, op.s, k)
    return gofd.l2_error(solved(op, exact.f).expression, exact.u)


@pytest.mark.parametrize("fft", ["gathered", "distributed"])
def test_disc_to_six_digits(fft):
    assert error_on_ball(corrected(curved_ball(2, 0.05, 2), 2, fft=fft)) < 2e-6


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "finest"), [(1, 2e-3), (2, 6e-5), (3, 1e-6)])
def test_interval_converges_at_the_order_of_the_space(degree, finest):
    sizes = (0.1, 0.05)
    errors = [error_on_ball(corrected(meshes.ball(1, h), degree, 0.7), k=2) for h in sizes]
    assert rate(sizes, errors) > degree + 0.6 and errors[-1] < finest


@pytest.mark.study
def test_disc_converges_at_third_order_and_cubics_reach_six_digits():
    sizes = (0.05, 0.025)
    errors = [error_on_ball(corrected(curved_ball(2, h, 2), 2), k=2) for h in sizes]
    assert rate(sizes, errors) == pytest.approx(3, abs=0.2) and errors[-1] < 2e-5
    assert error_on_ball(corrected(curved_ball(2, 0.04, 3), 3), k=2) < 2e-6


@pytest.mark.study
def test_ball():
    assert error_on_ball(corrected(curved_ball(3, 0.15, 2), 2)) < 1.5e-4


@pytest.mark.serial
def test_galerkin_converges_at_first_order():
    sizes = (0.2, 0.1, 0.05)
    operators = (gofd.FractionalLaplacian(lagrange(curved_ball(2, h, 2), 2), 0.5) for h in sizes)
    errors = [error_on_ball(op) for op in operators]
    assert rate(sizes, errors) == pytest.approx(1, abs=0.15) and errors[-1] < 0.015


# The references are extrapolated from P1 finite elements on structured meshes.
@pytest.mark.study
@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 1), ("triangle", 2), ("quadrilateral", 2)]
)
@pytest.mark.parametrize(
    ("build", "s", "expected", "tolerance"),
    [
        (meshes.square, 0.5, 1.819015, 1e-5),
        (meshes.l_shape, 0.25, 1.884460, 1e-4),
        (meshes.l_shape, 0.75, 0.492814, 1e-4),
    ],
)
def test_polygons(cell, degree, build, s, expected, tolerance):
    problem = solved(corrected(shaped(build, cell, 0.03), degree, s), 1.0)
    assert total(problem) == pytest.approx(expected, rel=tolerance if degree == 2 else 1e-4)


@pytest.mark.serial
def test_hexahedra_agree_with_tetrahedra():
    cube = mesh.create_box(WORLD, [[-1] * 3, [1] * 3], [4] * 3)
    first, second = (
        total(solved(corrected(m, 2, spacing=0.15), 1.0)) for m in (cube, meshes.bricks(3, 4))
    )
    assert first == pytest.approx(second, rel=6e-3)
    # The cube lies between two balls, on which the integral is π² r⁴ / 8.
    assert np.pi**2 / 8 * 1.2**4 < second < np.pi**2 / 8 * (6 / np.pi) ** (4 / 3)


@pytest.mark.serial
def test_eigenvalues_of_the_disc():
    problem = gofd.EigenProblem(corrected(curved_ball(2, 0.08, 2), 2), 3)
    np.testing.assert_allclose(problem.solve()[0], support.ball_spectrum(2, 0.5)[:3], rtol=1e-5)
    assert gofd.l2_error(problem.expressions[0], 0) == pytest.approx(1, abs=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "case", ["cubic interval", "curved quadrilaterals", "hexahedra", "galerkin"]
)
def test_ranks_agree_with_one(case):
    def solve(comm, fft, preconditioner):
        create, degree = {
            "cubic interval": (lambda: meshes.ball(1, 0.2, comm), 3),
            "curved quadrilaterals": (
                lambda: shaped(meshes.disc, "quadrilateral", 0.3, 2, comm),
                2,
            ),
            "hexahedra": (lambda: meshes.bricks(3, 3, comm), 1),
            "galerkin": (lambda: meshes.box(2, 4, comm), 3),
        }[case]
        V, scheme = lagrange(create(), degree), case if case == "galerkin" else "corrected"
        op = gofd.FractionalLaplacian(
            V, 0.6, scheme=scheme, fft=fft, spacing=(0.02, 0.08, 0.25)[V.mesh.topology.dim - 1]
        )
        data = {
            "exterior": lambda x: gaussian(x - 0.3) * (x[0] < 1.7),
            "exterior_reach": 2.0,
            "exterior_far_value": 0,
        }
        problem = solved(op, lambda x: 1 + x[0], preconditioner=preconditioner, **data)
        return support.by_position(problem.u), support.by_position(op.apply(problem.u, **data))

    expected = solve(MPI.COMM_SELF, "gathered", "multilevel")
    for settings in (("gathered", "icc"), ("distributed", "multilevel")):
        values, image = solve(WORLD, *settings)
        np.testing.assert_allclose(values, expected[0], atol=1e-6)
        np.testing.assert_allclose(image, expected[1], atol=1e-4)


def bounded_iterations(msh, degree, orders, most):
    for s in orders:
        problem = solved(corrected(msh, degree, s), 1.0)
        assert problem.solver.getType() == "cg" and 0 < problem.solver.getIterationNumber() <= most


@pytest.mark.parametrize("degree", [*serial(1, 2), 3])
def test_multilevel_iterations_on_a_disc(degree):
    bounded_iterations(meshes.ball(2, 0.1), degree, (0.1, 0.95), 30)


@pytest.mark.study
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_multilevel_iterations_on_other_meshes(degree):
    for msh in (meshes.ball(1, 0.002), meshes.bricks(2, 30), meshes.ball(3, 0.4)):
        bounded_iterations(msh, degree, (0.1, 0.95), 30)
    bounded_iterations(meshes.graded_disc(1e-2, 0.2), degree, (0.1, 0.95), 40)


def manufactured(op, local):
    """The error for u = (1 - r²)^s P_2, with the further term ``local(u)`` in the equation."""
    exact, x = gofd.BallSolution(2, op.s, 2), ufl.SpatialCoordinate(op.V.mesh)
    square, s = ufl.dot(x, x), op.s
    polynomial = (
        (s + 1) * (s + 2) / 2
        + (s + 2) * (s + 3) * (square - 1)
        + (s + 3) * (s + 4) / 2 * (square - 1) ** 2
    )
    known = abs(1 - square) ** s * polynomial
    factor = exact.f(np.zeros((3, 1)))[0] / exact.u(np.zeros((3, 1)))[0]
    u = fem.Function(op.V)
    F = ufl.inner(local(u) - local(known) - factor * polynomial, ufl.TestFunction(op.V))
    problem = gofd.NonlinearProblem(op, F * ufl.dx(degree=6), u, preconditioner="multilevel")
    problem.solve()
    return gofd.l2_error(problem.expression, exact.u)


@pytest.mark.parametrize(
    ("s", "local"),
    [(0.5, lambda u: 3 * u**3), (0.75, lambda u: 2 * u.dx(0))],
    ids=["cubic", "drift"],
)
def test_further_terms_cost_little_accuracy(s, local):
    op = corrected(curved_ball(2, 0.1, 2), 2, s)
    assert manufactured(op, local) < 2 * error_on_ball(op, k=2)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("dim", "h", "fold"),
    [(1, 0.05, 0.41606888), pytest.param(2, 0.08, 0.70497374, marks=pytest.mark.study)],
)
def test_bratu_fold(dim, h, fold):
    """Newton's method finds a solution just below the fold, and none just above it."""
    op = corrected(curved_ball(dim, h, 2), 2)
    u, factor = fem.Function(op.V), support.constant(op.V.mesh, 0)
    problem = gofd.NonlinearProblem(
        op, load(op.V, -factor * ufl.exp(u)), u, petsc_options={"snes_max_it": 15}
    )
    for factor.value in fold * (1 - np.array([1e-1, 1e-2, 1e-3, 1e-4])):
        problem.solve()
    factor.value = fold * (1 + 1e-4)
    with pytest.raises(gofd.ConvergenceError):
        problem.solve()


@pytest.mark.serial
@pytest.mark.parametrize("inside", [0.0, np.nan])
def test_poisson_kernel(inside):
    def ring(x):
        r = np.hypot(x[0], x[1])
        return np.where(r < 1, inside, r < 2)

    op = corrected(curved_ball(2, 0.08, 2), 2, 0.25)
    value = support.value_at(solved(op, exterior=ring).expression, op.V.mesh, (0.5, 0))
    assert value == pytest.approx(0.3914336, rel=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
@pytest.mark.parametrize(("dim", "degree", "finest"), [(1, 2, 3e-5), (2, 1, 1e-3), (2, 2, 1e-4)])
def test_smooth_exterior_data_converge_at_second_order_or_better(scheme, dim, degree, finest):
    sizes, errors = (0.2, 0.1), []
    for h in sizes:
        V = lagrange(curved_ball(dim, h, degree), degree)
        op = gofd.FractionalLaplacian(V, 0.6, scheme=scheme, spacing=h / (4 if dim == 2 else 16))
        problem = solved(op, gaussian_source(dim, 0.6), exterior=gaussian, exterior_reach=4.0)
        errors.append(gofd.l2_error(problem.expression, gaussian))
    assert rate(sizes, errors) > 1.8 and errors[-1] < finest


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_constant_exterior_data_are_reproduced(scheme):
    op = gofd.FractionalLaplacian(
        lagrange(meshes.annulus(0.4, 0.3), 2), 0.3, scheme=scheme, spacing=0.1
    )
    for exterior in (3.0, lambda x: 3.0):
        assert (
            gofd.max_error(solved(op, exterior=exterior, exterior_reach=1.0).expression, 3.0) < 1e-6
        )


def test_point_source():
    """By the symmetry of Green's function, the integral is the solution for f = 1 at that point."""
    msh = meshes.ball(1, 0.05)
    op = corrected(msh, 2, 0.75)
    tags = mesh.meshtags(msh, 0, mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0], 0.5)), 1)
    L = ufl.conj(ufl.TestFunction(op.V)) * ufl.Measure("dP", msh, subdomain_data=tags)(1)
    exact, x = gofd.BallSolution(1, 0.75), np.array([[0.5]])
    assert total(solved(op, L=L)) == pytest.approx(exact.u(x)[0] / exact.f(x)[0], rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_source_with_a_derivative_on_the_test_function(s):
    exact, op = gofd.BallSolution(1, s), corrected(meshes.ball(1, 0.1), 2, s)
    flux = -exact.f(np.zeros((1, 1)))[0] * (ufl.SpatialCoordinate(op.V.mesh)[0] + 1)
    problem = solved(op, L=ufl.inner(flux, ufl.TestFunction(op.V).dx(0)) * ufl.dx)
    assert gofd.l2_error(problem.expression, exact.u) < 1e-4


def test_forms_on_subdomains():
    msh = meshes.ball(1, 0.05)
    left = mesh.meshtags(msh, 1, np.sort(mesh.locate_entities(msh, 1, lambda x: x[0] < 0.51)), 4)
    op, dx = corrected(msh, 2), ufl.dx(msh, subdomain_data=left)
    v = ufl.conj(ufl.TestFunction(op.V))
    expected = np.pi + integrate.quad(lambda x: np.sqrt(1 - x**2), -1, 0.5)[0]
    assert total(solved(op, L=2 * v * ufl.dx + v * dx(4))) == pytest.approx(expected, rel=1e-6)


def test_a_solution_keeps_its_accuracy_as_a_source():
    op = corrected(curved_ball(2, 0.15, 2), 2)
    exact = gofd.BallSolution(2, 0.5)
    first, expected = solved(op, exact.f), solved(op, exact.u)
    shaped = gofd.Solution(op.V, op)
    shaped.interpolate(exact.u)
    for source in (first.expression, first.u, shaped):
        assert gofd.l2_error(solved(op, source).expression, expected.expression) < 2e-5


@pytest.mark.serial
def test_a_smooth_function_is_not_read_as_weighted():
    op = corrected(meshes.bricks(2, 8), 2)
    x = ufl.SpatialCoordinate(op.V.mesh)
    u = function(op.V, lambda x: (1 - x[0] ** 2) * (1 - x[1] ** 2))
    twin = function(lagrange(op.V.mesh, 4), lambda x: 0 * x[0])
    twin.interpolate(u)
    first, second = (
        solved(op, L=ufl.inner(w * x[0], ufl.TestFunction(op.V)) * ufl.dx(degree=8))
        for w in (u, twin)
    )
    assert gofd.max_error(first.u, second.u) < 1e-8


@pytest.mark.parametrize("scheme", ["linear", "galerkin", "corrected"])
def test_apply_with_exterior_data(scheme):
    V = lagrange(meshes.ball(1, 0.02), 1 if scheme == "linear" else 2)
    op = gofd.FractionalLaplacian(V, 0.4, scheme=scheme)
    image = op.apply(function(V, gaussian), exterior=gaussian)
    x = support.all_points(V).T
    errors = abs(support.all_values(image) - gaussian_source(1, 0.4)(x))
    assert errors[abs(x[0]) < 0.9].max() < 3e-4 and errors.max() < 0.02


def test_a_mesh_without_an_interior_vertex():
    msh = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [1, 1])
    for degree, tolerance in ((1, 0.02), (3, 0.007)):
        assert total(solved(corrected(msh, degree), 1.0)) == pytest.approx(1.819015, rel=tolerance)
    assert 1 < total(solved(gofd.FractionalLaplacian(lagrange(msh, 2), 0.5), 1.0)) < 1.819015
    with pytest.raises(ValueError, match="no unknowns"):
        gofd.FractionalLaplacian(lagrange(msh, 1), 0.5, scheme="galerkin")


@pytest.mark.serial
def test_spacing_follows_the_degree_the_cells_and_the_thickness():
    def spacing(width, n, degree):
        msh = mesh.create_rectangle(WORLD, [[0, 0], [1, width]], [n, max(int(n * width), 1)])
        return gofd.FractionalLaplacian(lagrange(msh, degree), 0.5).grid.spacing

    assert spacing(1, 64, 3) < spacing(1, 64, 2) / 2 < spacing(1, 16, 2) / 2.5
    assert spacing(0.02, 16, 2) < 0.02 / 20


def test_what_changes_the_boundary_behaviour_is_refused():
    op = corrected(meshes.ball(2, 0.4), 1)
    u, (trial, v) = fem.Function(op.V), support.arguments(op.V)
    for attempt in [
        lambda: gofd.LinearProblem(op, a=support.stiffness(op.V)),
        lambda: gofd.LinearProblem(op, a=ufl.inner(trial.dx(0), v) * ufl.dx),
        lambda: gofd.LinearProblem(op, a=ufl.inner(trial, v.dx(1)) * ufl.dx),
        lambda: gofd.EigenProblem(op, 1, a=support.stiffness(op.V)),
        lambda: gofd.NonlinearProblem(op, load(op.V, u * u.dx(0)), u),
    ]:
        with pytest.raises(ValueError, match='"galerkin"'):
            attempt()
    with pytest.raises(ValueError, match="exterior="):
        op.apply(function(op.V, lambda x: 1 + x[0]))


@pytest.mark.filterwarnings("ignore:The (mesh|domain) has a")
def test_bad_meshes_and_grids_are_refused():
    x, cells = meshes.ball_arrays(2, 0.2)
    folded = x.copy()
    folded[np.linalg.norm(x, axis=1).argmin()] += 0.4
    doubled = np.vstack([x, x + 0.7]), np.vstack([cells, cells + len(x)])
    for arrays in ((folded, cells), doubled):
        with pytest.raises(ValueError, match="overlap"):
            corrected(meshes.from_arrays(*arrays), 2)
    dart = meshes.bricks(2, 2)
    dart.geometry.x[np.linalg.norm(dart.geometry.x, axis=1) < 1e-9, :2] = 0.9
    with pytest.raises(ValueError, match="folded"):
        corrected(dart, 1)


def test_memory_is_checked_before_the_transfer_is_allocated(monkeypatch):
    msh = meshes.ball(3, 0.4)
    monkeypatch.setattr("dolfinx_gofd.schemes.budget.memory_per_rank", lambda _: 2e7 / WORLD.size)
    with pytest.raises(ValueError, match=r"too large.*GB.*Use spacing="):
        corrected(msh, 3, spacing=0.1)  # The grid itself takes 2 MB.
