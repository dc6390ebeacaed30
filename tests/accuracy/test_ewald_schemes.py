"""The Galerkin and the corrected scheme on every space, and with every model."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, curved_ball, lagrange, shaped
from problems import corrected, solved
from support import load, rate, total

import dolfinx_gofd as gofd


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


@pytest.mark.slow
def test_disc_converges_at_third_order_and_cubics_reach_six_digits():
    sizes = (0.05, 0.025)
    errors = [error_on_ball(corrected(curved_ball(2, h, 2), 2), k=2) for h in sizes]
    assert rate(sizes, errors) == pytest.approx(3, abs=0.2) and errors[-1] < 2e-5
    assert error_on_ball(corrected(curved_ball(2, 0.04, 3), 3), k=2) < 2e-6


@pytest.mark.slow
def test_ball():
    assert error_on_ball(corrected(curved_ball(3, 0.15, 2), 2)) < 1.5e-4


@pytest.mark.serial
def test_galerkin_converges_at_first_order():
    sizes = (0.2, 0.1, 0.05)
    operators = (gofd.FractionalLaplacian(lagrange(curved_ball(2, h, 2), 2), 0.5) for h in sizes)
    errors = [error_on_ball(op) for op in operators]
    assert rate(sizes, errors) == pytest.approx(1, abs=0.15) and errors[-1] < 0.015


# The references are extrapolated from P1 finite elements on structured meshes.
@pytest.mark.slow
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
@pytest.mark.slow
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
    [(1, 0.05, 0.41606888), pytest.param(2, 0.08, 0.70497374, marks=pytest.mark.slow)],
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


@pytest.mark.three_ranks
def test_a_mesh_without_an_interior_vertex():
    msh = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [1, 1])
    for degree, tolerance in ((1, 0.02), (3, 0.007)):
        assert total(solved(corrected(msh, degree), 1.0)) == pytest.approx(1.819015, rel=tolerance)
    assert 1 < total(solved(gofd.FractionalLaplacian(lagrange(msh, 2), 0.5), 1.0)) < 1.819015
    with pytest.raises(ValueError, match="no unknowns"):
        gofd.FractionalLaplacian(lagrange(msh, 1), 0.5, scheme="galerkin")
