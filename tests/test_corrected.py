"""The boundary-corrected scheme."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from scipy import signal
from support import all_values, ball_spectrum, function, integral, load, mass, rate

import dolfinx_gofd as gofd
from dolfinx_gofd.lattice.correction import compute_correction, compute_correction_1d
from dolfinx_gofd.lattice.distance import measure_depths
from dolfinx_gofd.lattice.stencil import compute_stencil_1d
from dolfinx_gofd.schemes.sampled import corrected as corrected_scheme


def corrected(msh, s, **settings):
    return gofd.FractionalLaplacian(p1(msh), s, scheme="corrected", **settings)


def errors_on_ball(dim, h, s, degrees, scheme):
    op, errors = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), s, scheme=scheme), []
    for k in degrees:
        exact = gofd.BallSolution(dim, s, k)
        problem = gofd.LinearProblem(op, exact.f, preconditioner="multilevel")
        problem.solve()
        assert problem.solver.getIterationNumber() <= 30
        errors.append(gofd.l2_error(problem.expression, exact.u))
    return np.array(errors)


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.2, 0.8])
def test_correction_in_one_dimension_matches_a_long_sum(s):
    stencil, depths = compute_stencil_1d(s, 400_001), 0.3 + np.arange(400_005)
    # Γ(j + s) / Γ(j) is exactly harmonic, and subtracting it makes the sum converge quickly.
    harmonic = np.cumprod(np.append(1, 1 + s / np.arange(1, len(depths))))
    profile = depths**s - harmonic * depths[-1] ** s / harmonic[-1]
    sums = signal.fftconvolve(profile, np.append(stencil[:0:-1], stencil), mode="same")[:4]
    np.testing.assert_allclose(compute_correction_1d(s, 0.3, 4), -sums / depths[:4] ** s, atol=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_correction_along_an_axis_is_the_one_dimensional_one(dim, s):
    actual = compute_correction(s, np.array([0.3, 1.3]), np.eye(dim)[[0, 1]])
    np.testing.assert_allclose(actual, compute_correction_1d(s, 0.3, 2), atol=(2e-3, 8e-3)[dim - 2])


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_depths_match_a_search_over_the_facet(dim):
    random = np.random.default_rng(dim)
    facet = random.uniform(1, 7, (dim, dim))
    normal = np.linalg.svd(facet[1:] - facet[0])[2][-1]
    points, depths, directions = measure_depths(
        facet[None], normal[None], (9,) * dim, range(2, 8), 2
    )
    x = np.indices((9,) * dim)[:, 2:8].reshape(dim, -1).T
    samples = random.dirichlet([0.3] * dim, 20_000) @ facet
    gaps = np.array([(p - samples)[np.linalg.norm(p - samples, axis=1).argmin()] for p in x])
    distances = np.linalg.norm(gaps, axis=1)
    assert set(np.flatnonzero(distances < 2)) <= set(points)
    np.testing.assert_allclose(depths, distances[points], atol=0.03)
    np.testing.assert_allclose(abs((directions * gaps[points]).sum(axis=1)), depths, atol=0.03)


@pytest.mark.parametrize(("s", "gain"), [(0.25, 30), (0.5, 30), (0.75, 8)])
@pytest.mark.study
def test_disc(s, gain):
    sizes = (0.1, 0.025, 0.0125)
    errors = np.array([errors_on_ball(2, h, s, (0, 2), "corrected") for h in sizes])
    assert (errors_on_ball(2, 0.025, s, (0, 2), "linear") / errors[1] >= gain).all()
    assert (rate(sizes[::2], errors[::2]) >= 1.4).all()


@pytest.mark.parametrize(
    ("dim", "h", "degrees", "gain"), [(1, 0.02, (0, 2), 30), (3, 0.12, (0,), 8)]
)
@pytest.mark.parametrize("s", [0.25, 0.5])
@pytest.mark.study
def test_interval_and_ball(dim, h, degrees, gain, s):
    linear, better = (errors_on_ball(dim, h, s, degrees, name) for name in ("linear", "corrected"))
    assert (linear / better >= gain).all()


# The references are extrapolated from P1 finite elements on structured meshes.
@pytest.mark.parametrize(
    ("corners", "s", "expected"),
    [
        (meshes.SQUARE, 0.5, 1.819015),
        (meshes.L_SHAPE, 0.25, 1.884460),
        (meshes.L_SHAPE, 0.75, 0.492814),
    ],
)
@pytest.mark.study
def test_polygons(corners, s, expected):
    op = corrected(meshes.polygon(corners, 0.03), s, fft="distributed")
    problem = gofd.LinearProblem(op, 1.0)
    problem.solve()
    assert integral(problem.expression, op.V.mesh, 20) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.study
def test_eigenvalues(s):
    problem = gofd.EigenProblem(corrected(meshes.ball(2, 0.025), s))
    values, functions = problem.solve()
    np.testing.assert_allclose(values, ball_spectrum(2, s), rtol=2e-4)
    assert gofd.l2_error(functions[0], 0) == pytest.approx(1, abs=1e-12)
    assert gofd.l2_error(problem.expressions[0], 0) == pytest.approx(1, abs=2e-4)


def test_nodal_values_and_apply():
    exact, op = gofd.BallSolution(2, 0.5), corrected(meshes.ball(2, 0.05), 0.5)
    u, x = gofd.LinearProblem(op, exact.f).solve(), support.all_points(op.V).T
    np.testing.assert_allclose(all_values(u), exact.u(x), atol=4e-3)
    deep = np.linalg.norm(x, axis=0) < 0.8
    np.testing.assert_allclose(all_values(op.apply(u))[deep], exact.f(x)[deep], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.serial
def test_symmetric_and_definite_on_random_polygons(seed):
    random = np.random.default_rng(seed)
    angles = (np.arange(9) + random.uniform(-0.4, 0.4, 9)) * 2 * np.pi / 9
    corners = random.uniform(0.15, 1, 9) * np.array([np.cos(angles), np.sin(angles)])
    msh = meshes.polygon(tuple(map(tuple, corners.T)), 0.15)
    op = corrected(msh, random.uniform(0.05, 0.95), spacing=["auto", 0.12][seed % 2])
    A = support.shell_to_dense(op.A)
    np.testing.assert_allclose(A, A.T, atol=1e-14)
    scale = A.diagonal() ** -0.5
    assert np.linalg.eigvalsh(scale[:, None] * A * scale)[0] > 1e-4


def test_stays_definite_whatever_the_correction(monkeypatch):
    monkeypatch.setattr(
        corrected_scheme, "correct_diagonal", lambda *arguments: -50.0 * arguments[-1]
    )
    A = support.shell_to_dense(corrected(meshes.ball(2, 0.3), 0.5).A)
    assert np.linalg.eigvalsh(A)[0] > 0


def test_surrogate_keeps_the_weight_and_the_correction():
    op = corrected(meshes.ball(2, 0.3), 0.5, spacing=0.1)
    indices, transfer = (
        np.indices(op.grid.shape).reshape(2, -1),
        support.sparse_to_dense(op.transfer),
    )
    far = abs(indices[:, :, None] - indices[:, None]).max(axis=0) > 1
    dropped = 0.1 * transfer.T @ (support.dense_toeplitz(0.5, op.grid.shape) * far) @ transfer
    expected = support.shell_to_dense(op.A) - dropped
    np.testing.assert_allclose(support.sparse_to_dense(op.surrogate()), expected, atol=1e-13)


def test_cells_without_an_interior_vertex_carry_the_solution():
    op = corrected(meshes.box(2, 16), 0.5)
    problem = gofd.LinearProblem(op, 1.0)
    problem.solve()
    x = ufl.real(ufl.SpatialCoordinate(op.V.mesh))
    corners = [ufl.lt(distance, 1 / 16) for distance in (x[0] + 1 - x[1], x[0] + x[1])]
    ear, other = (integral(ufl.conditional(c, problem.expression, 0), op.V.mesh) for c in corners)
    assert ear == pytest.approx(other, rel=0.3)
    assert integral(problem.expression, op.V.mesh) == pytest.approx(1.819015 / 8, rel=2e-3)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-3])
def test_grid_points_on_or_almost_on_the_boundary(gap):
    op, exact = (
        corrected(meshes.ball(1, 0.02), 0.5, spacing=0.005 * (1 - gap / 200)),
        gofd.BallSolution(1, 0.5),
    )
    problem = gofd.LinearProblem(op, exact.f)
    problem.solve()
    assert gofd.l2_error(problem.expression, exact.u) < 2e-4


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_zero_order_terms(preconditioner):
    exact, op = gofd.BallSolution(2, 0.4), corrected(meshes.ball(2, 0.05), 0.4)
    a = mass(op.V, 3 + ufl.SpatialCoordinate(op.V.mesh)[0])
    problem = gofd.LinearProblem(
        op, lambda x: exact.f(x) + (3 + x[0]) * exact.u(x), a=a, preconditioner=preconditioner
    )
    problem.solve()
    assert gofd.l2_error(problem.expression, exact.u) < 2e-3
    assert problem.solver.getType() == "cg" and problem.solver.getIterationNumber() <= 30


@pytest.mark.parametrize("steps", [10, 160])
@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.study
def test_heat_equation_keeps_its_accuracy_for_small_steps(s, steps):
    op, dt = corrected(meshes.ball(2, 0.1), s), 0.5 / steps
    (eigenvalue,), (u,) = gofd.EigenProblem(op, 1).solve()
    settings = {"a": mass(op.V), "L": load(op.V, u), "coefficient": dt / 2, "explicit": (dt / 2, u)}
    problem = gofd.LinearProblem(op, u=u, **settings)
    norms = [gofd.l2_error(problem.solve(), 0) for _ in range(steps)]
    decay = np.log((2 - dt * eigenvalue) / (2 + dt * eigenvalue))
    assert np.diff(np.log(norms))[steps // 2 :].mean() == pytest.approx(decay, rel=2e-3)


def test_source_that_does_not_vanish_on_the_boundary():
    op = corrected(meshes.ball(2, 0.1), 0.5)
    nodal, sampled = (
        gofd.LinearProblem(op, f).solve()
        for f in (function(op.V, lambda x: 2 + x[0]), lambda x: 2 + x[0])
    )
    assert gofd.max_error(nodal, sampled) < 1e-7


def test_other_combinations_are_refused():
    op = corrected(meshes.ball(2, 0.2), 0.5)
    u, (trial, v) = fem.Function(op.V), support.arguments(op.V)
    for attempt in [
        lambda: gofd.LinearProblem(op, a=support.stiffness(op.V)),
        lambda: gofd.LinearProblem(op, a=ufl.inner(trial, v) * ufl.ds),
        lambda: gofd.LinearProblem(op, L=ufl.inner(u, v.dx(0)) * ufl.dx),
        lambda: gofd.LinearProblem(op, exterior=1.0),
        lambda: gofd.EigenProblem(op, a=support.stiffness(op.V)),
        lambda: gofd.NonlinearProblem(op, load(op.V, u**2), u),
        lambda: op.apply(function(op.V, lambda x: 1 + x[0])),
    ]:
        with pytest.raises(ValueError, match='"linear"'):
            attempt()
