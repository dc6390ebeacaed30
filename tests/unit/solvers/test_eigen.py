"""Eigenvalue problems."""

import meshes
import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import fem, mesh
from meshes import p1
from support import all_values, ball_spectrum, mass, serial, slow

import dolfinx_gofd as gofd


def eigenvalues(msh, s, k, a=None, preconditioner="multilevel", **settings):
    op = gofd.FractionalLaplacian(p1(msh), s, **settings)
    return gofd.EigenProblem(op, k, a=a and a(op.V), preconditioner=preconditioner).solve()[0]


@pytest.mark.parametrize(
    ("dim", "h", "s", "tolerance"),
    [
        *((1, 0.002, s, 2e-3) for s in (0.1, 0.5, 0.9)),
        (2, 0.025, 0.1, 3e-3),
        (2, 0.025, 0.5, 3e-3),
        (2, 0.025, 0.9, 3e-3),
        (3, 0.2, 0.5, 0.06),
    ],
)
@pytest.mark.slow
def test_ball(dim, h, s, tolerance):
    expected = ball_spectrum(dim, s)
    actual = eigenvalues(meshes.ball(dim, h), s, len(expected))
    np.testing.assert_allclose(actual, expected, rtol=tolerance)


@pytest.mark.parametrize("preconditioner", ["multilevel", *serial("icc", "icc-star", "none")])
def test_functions_are_orthonormal_eigenfunctions(preconditioner):
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.1)), 0.5, fft="distributed")
    values, functions = gofd.EigenProblem(op, preconditioner=preconditioner).solve()
    U = np.array([all_values(u) for u in functions])
    gram = U.conj() @ support.assemble_dense(mass(op.V)) @ U.T
    np.testing.assert_allclose(gram, np.eye(6), atol=1e-12)
    energies = U.conj() @ np.transpose([support.product(op.A, u) for u in U])
    np.testing.assert_allclose(energies, np.diag(values), atol=0.01)
    assert U[0].real.min() > -1e-6


@pytest.mark.serial
def test_exact_multiplicities_are_all_found():
    msh = mesh.create_unit_square(meshes.WORLD, 12, 12, diagonal=mesh.DiagonalType.crossed)
    values = eigenvalues(msh, 0.5, 10)
    for pair in ([1, 2], [6, 7], [8, 9]):
        assert values[pair[0]] == pytest.approx(values[pair[1]], rel=1e-9)
    assert (np.diff(values) > 1e-3).sum() == 6


@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.parametrize("s", [0.1, 0.75])
@pytest.mark.slow
def test_none_is_spurious_on_a_graded_mesh(s, scheme):
    actual = eigenvalues(meshes.graded_disc(1e-4, 0.08), s, 3, spacing=0.02, scheme=scheme)
    np.testing.assert_allclose(actual, ball_spectrum(2, s)[:3], rtol=0.02)


def test_tiny_cells_do_not_stall_the_residual():
    t = np.linspace(-1, 1, 61)
    V = p1(meshes.segments(np.sign(t) * (1 - (1 - abs(t)) ** 4)))
    op = gofd.FractionalLaplacian(V, 0.9, scheme="corrected")
    problem = gofd.EigenProblem(op, 2, petsc_options={"eps_type": "gd", "eps_max_it": 100})
    for _ in range(2):
        np.testing.assert_allclose(problem.solve()[0], ball_spectrum(1, 0.9)[:2], rtol=1e-3)


@pytest.mark.parametrize(("scheme", "spacing"), [("linear", 0.1), ("corrected", "auto")])
@pytest.mark.serial
def test_constant_potential_shifts_the_spectrum(scheme, spacing):
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.1)), 0.1, spacing=spacing, scheme=scheme)
    c, plain = support.constant(op.V.mesh, 0), gofd.EigenProblem(op, 3).solve()[0]
    problem = gofd.EigenProblem(op, 3, a=mass(op.V, c))
    for c.value in (-50, -plain[0], 20):
        np.testing.assert_allclose(problem.solve()[0], plain + c.value.real, atol=1e-8)


@pytest.mark.serial
def test_harmonic_oscillator_of_order_one_half():
    """|ξ| + x² on the line has the zeros of Ai' and Ai as eigenvalues."""
    x, cells = meshes.ball_arrays(1, 0.001)
    msh = meshes.from_arrays(12 * x, cells)
    actual = eigenvalues(msh, 0.5, 3, lambda V: mass(V, ufl.SpatialCoordinate(msh)[0] ** 2))
    np.testing.assert_allclose(actual, [1.01879297, 2.33810741, 3.24819758], rtol=1e-4)


@pytest.mark.serial
def test_a_wall_inside_cells_gives_no_negative_eigenvalue():
    msh = meshes.ball(2, 0.05)
    x = ufl.SpatialCoordinate(msh)
    wall = ufl.conditional(ufl.gt(ufl.real(ufl.dot(x, x)), 0.25), 1e4, 0)
    dx = ufl.dx(degree=4)
    actual = eigenvalues(msh, 0.5, 1, lambda V: wall * ufl.inner(*support.arguments(V)) * dx)
    assert actual[0] == pytest.approx(2 * ball_spectrum(2, 0.5)[0], rel=0.15)


@pytest.mark.serial
def test_diffusion_in_the_same_integral_as_a_potential():
    def a(V):
        u, v = support.arguments(V)
        return (1e4 * ufl.inner(ufl.grad(u), ufl.grad(v)) - 3e3 * ufl.inner(u, v)) * ufl.dx

    expected = 1e4 * (np.pi / 2 * np.arange(1, 4)) ** 2 - 3e3
    np.testing.assert_allclose(eigenvalues(meshes.ball(1, 0.005), 0.1, 3, a), expected, rtol=2e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("h", [0.1, 0.3])
@pytest.mark.serial
def test_eigenvalues_scale_with_the_domain(scale, h):
    x, cells = meshes.ball_arrays(2, h)
    scaled, plain = (eigenvalues(meshes.from_arrays(c * x, cells), 0.7, 3) for c in (scale, 1))
    np.testing.assert_allclose(scaled * scale**1.4, plain, rtol=1e-9)


@pytest.mark.parametrize("h", [*serial(0.05), 0.008])
@pytest.mark.parametrize("scheme", ["linear", *slow("corrected")])
def test_eigenvalues_nearest_to_a_target(scheme, h):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, h)), 0.5, scheme=scheme)
    expected = np.arange(12, 15) * np.pi / 2 - np.pi / 8  # The spectrum's asymptotic form.
    values = gofd.EigenProblem(op, 3, target=20.0).solve()[0]
    np.testing.assert_allclose(values, expected, rtol=15 * h**2 + 2 * h * (scheme == "linear"))
    options = {"eps_target": values[1], "eps_target_magnitude": None}
    again = gofd.EigenProblem(op, 3, petsc_options=options).solve()[0]
    np.testing.assert_allclose(again, values, 1e-7)


@pytest.mark.parametrize("kind", ["krylovschur", *serial("lobpcg", "lapack")])
def test_another_method_on_the_solver_gives_the_same_values(kind):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.009)), 0.5)
    problem = gofd.EigenProblem(op, 2, a=mass(op.V, 5.0))
    expected = problem.solve()[0]
    problem.solver.setType(kind)
    np.testing.assert_allclose(problem.solve()[0], expected, rtol=1e-7)


def test_own_mass_and_further_fractional_terms():
    V = meshes.lagrange(meshes.ball(1, 0.2), 2)
    op, other = (gofd.FractionalLaplacian(V, s) for s in (0.3, 0.8))
    m, free = mass(V, 2 + ufl.SpatialCoordinate(V.mesh)[0]), ~support.is_fixed(op)
    values, modes = gofd.EigenProblem(op, 3, a=0.1 * other(*support.arguments(V)), m=m).solve()
    A = support.shell_to_dense(op.A) + 0.1 * support.shell_to_dense(other.A)
    M = support.assemble_dense(m)
    expected = scipy.linalg.eigvalsh(A[np.ix_(free, free)], M[np.ix_(free, free)])[:3]
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    U = np.array([all_values(u) for u in modes])
    np.testing.assert_allclose(U.conj() @ M @ U.T, np.eye(3), atol=1e-12)


def test_refusals():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.1)), 0.5)
    u, v = support.arguments(op.V)
    for settings, error, cause in [
        ({"k": 0}, ValueError, "at least 1"),
        ({"k": 2.0}, TypeError, "integer"),
        ({"k": 10**4}, ValueError, "interior vertices"),
        ({"a": ufl.inner(u.dx(0), v) * ufl.dx}, ValueError, "symmetric"),
        ({"m": mass(op.V, -1.0)}, ValueError, "positive"),
        ({"target": "1"}, TypeError, "real number"),
        ({"a": fem.Function(op.V)}, TypeError, "bilinear"),
        ({"petsc_options": {"eps_max_it": 1}}, gofd.ConvergenceError, "did not converge"),
    ]:
        with pytest.raises(error, match=cause):
            gofd.EigenProblem(op, **settings).solve()
