"""Data outside the domain, under every scheme."""

import warnings

import meshes
import numpy as np
import pytest
import support
from dolfinx import fem
from meshes import curved_ball, lagrange, p1
from problems import corrected, solved
from scipy import integrate, special
from support import all_values, constant, function, gaussian, gaussian_source, load, mass, rate

import dolfinx_gofd as gofd


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


@pytest.mark.filterwarnings("ignore:The exterior data's tail")
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_far_value_counts_beside_a_number(scheme):
    """From 0 in (-1, 1), a Cauchy flight lands beyond 3 with the chance 2 asin(1/3) / π."""
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.01)), 0.5, scheme=scheme)
    chance = 2 * np.arcsin(1 / 3) / np.pi
    for exterior, expected in ((None, 4 * chance), (1.0, 1 + 3 * chance)):
        u = gofd.LinearProblem(
            op, exterior=exterior, exterior_reach=2.0, exterior_far_value=4.0
        ).solve()
        assert support.by_position(u)[100] == pytest.approx(expected, rel=0.01)
    with pytest.raises(ValueError, match="exterior_reach"):
        gofd.LinearProblem(op, exterior_far_value=4.0).solve()


@pytest.mark.serial
@pytest.mark.filterwarnings("error")
def test_old_exterior_data_keep_their_own_far_value(op):
    """u = t² solves u_t + (-Δ)^s u = 2 t, and Crank-Nicolson is exact for it."""
    u, t, dt = fem.Function(op.V), constant(op.V.mesh, 0), 0.25
    problem = gofd.LinearProblem(
        op,
        dt * (2 * t - dt),
        a=mass(op.V),
        L=load(op.V, u),
        coefficient=dt / 2,
        u=u,
        exterior=lambda x: t.value**2 + 0 * x[0],
        exterior_far_value=t**2,
        exterior_reach=1.0,
        explicit=(dt / 2, u, lambda x: (t.value - dt) ** 2 + 0 * x[0]),
    )
    for t.value in dt * np.arange(1, 5):
        problem.solve()
    assert gofd.max_error(u, 1.0) < 1e-6


PRECONDITIONERS = ["icc-star", "multilevel", *support.serial("icc", "none")]


@pytest.mark.parametrize(
    ("dim", "sizes", "finest", "fft"),
    [
        (1, (0.1, 0.05, 0.025), 1e-4, "gathered"),
        (2, (0.1, 0.05, 0.025), 6e-5, "distributed"),
        (3, (0.35, 0.2), 8e-3, "gathered"),
    ],
)
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_gaussian_exterior_data_converge_at_second_order(dim, sizes, finest, fft):
    errors = []
    for h in sizes:
        op = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), 0.5, fft=fft)
        u = gofd.LinearProblem(op, gaussian_source(dim, 0.5), exterior=gaussian).solve()
        errors.append(gofd.l2_error(u, gaussian))
    assert rate(sizes, errors) > 1.8 and errors[-1] < finest


@pytest.mark.parametrize("spacing", ["auto", 0.15])
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.filterwarnings("error")
@pytest.mark.serial
def test_constant_exterior_data_are_reproduced(preconditioner, spacing):
    op = gofd.FractionalLaplacian(p1(meshes.annulus()), 0.2, spacing=spacing)
    g = constant(op.V.mesh, 0)
    for exterior in (g, lambda x: np.full(x.shape[1], g.value)):
        problem = gofd.LinearProblem(op, exterior=exterior, preconditioner=preconditioner)
        for g.value in (3, -2):
            assert gofd.max_error(problem.solve(), g) < 1e-6


def test_exterior_data_on_a_stabilised_grid():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.025)), 0.5, spacing=0.04)
    u = gofd.LinearProblem(op, gaussian_source(2, 0.5), exterior=gaussian).solve()
    assert gofd.max_error(u, gaussian) < 2e-3


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_data_that_reach_infinity(dim):
    """From the centre of the ball, a flight lands beyond radius r with a known chance."""
    s, errors = 0.25, []

    def g(x):
        return special.expit(np.linalg.norm(x, axis=0) - 5) * (1 + np.tanh(x[0] / 9))

    def landing(r):
        return 2 * np.sin(np.pi * s) / np.pi * special.expit(r - 5) / r / (r**2 - 1) ** s

    expected = integrate.quad(landing, 1, 50)[0] + integrate.quad(landing, 50, np.inf)[0]
    for h in {1: (0.01, 0.0025), 2: (0.1, 0.05), 3: (0.35, 0.2)}[dim]:
        V = p1(meshes.ball(dim, h))
        u = gofd.LinearProblem(gofd.FractionalLaplacian(V, s), exterior=g).solve()
        centre = np.linalg.norm(support.all_points(V), axis=1).argmin()
        errors.append(abs(all_values(u)[centre] / expected - 1))
    assert errors[1] < min(0.7 * errors[0], (1e-3, 0.02, 0.06)[dim - 1])


@pytest.mark.slow
def test_a_neglected_tail_warns():
    op = gofd.FractionalLaplacian(p1(meshes.ball(2, 0.15)), 0.3)

    def solve(**settings):
        return gofd.LinearProblem(op, exterior=lambda x: 1 + gaussian(x / 2), **settings).solve()

    with warnings.catch_warnings(action="error"):
        expected = solve()
        assert gofd.max_error(solve(exterior_reach=7, exterior_far_value=1), expected) < 1e-4
    for settings in ({"exterior_reach": 0.5, "exterior_far_value": 1}, {"exterior_far_value": 0}):
        with pytest.warns(UserWarning, match="tail.*exterior_reach"):
            assert gofd.max_error(solve(**settings), expected) > 1e-3


def test_data_that_jump_at_the_boundary_are_read_from_outside():
    op = gofd.FractionalLaplacian(p1(meshes.annulus(0.4, 0.1)), 0.5)
    sharp, padded = (
        gofd.LinearProblem(op, exterior=lambda x, r=r: np.hypot(x[0], x[1]) < r).solve()
        for r in (0.4, 0.5)
    )
    assert gofd.max_error(sharp, padded) < 1e-7


def test_growing_data_are_refused_only_if_the_integral_diverges():
    V = p1(meshes.ball(2, 0.1))
    u = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75), exterior=lambda x: x[0]).solve()
    assert gofd.max_error(u, lambda x: x[0]) < 1e-3
    with pytest.raises(ValueError, match="diverges"):
        gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), exterior=lambda x: abs(x[0])).solve()


@pytest.mark.parametrize(("dim", "s", "power"), [(2, 0.6, 1), (1, 0.05, 0.05), (1, 0.5, 0.9)])
def test_data_that_grow_nearly_as_fast_as_they_may(dim, s, power):
    """The ball's Poisson kernel gives the value at the centre."""
    V = meshes.lagrange(meshes.curved_ball(dim, 0.1 * dim + 0.1, 2), 2)
    op = gofd.FractionalLaplacian(V, s, scheme="corrected")
    problem = gofd.LinearProblem(op, exterior=lambda x: np.linalg.norm(x, axis=0) ** power)
    with warnings.catch_warnings(action="error"):
        problem.solve()
    expected = np.sinc(s) * s * special.beta(1 - s, s - power / 2)
    found = support.value_at(problem.expression, V.mesh, (0, 0)[:dim])
    assert found == pytest.approx(expected, rel=2e-4)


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
@pytest.mark.parametrize(
    ("dim", "degree", "finest"),
    [(1, 2, 3e-5), pytest.param(2, 1, 0.001, marks=pytest.mark.slow), (2, 2, 1e-4)],
)
def test_smooth_exterior_data_converge_at_second_order_or_better(scheme, dim, degree, finest):
    sizes, errors = (0.2, 0.1), []
    for h in sizes:
        V = lagrange(curved_ball(dim, h, degree), degree)
        op = gofd.FractionalLaplacian(V, 0.6, scheme=scheme, spacing=h / (4 if dim == 2 else 16))
        problem = solved(op, gaussian_source(dim, 0.6), exterior=gaussian, exterior_reach=4.0)
        errors.append(gofd.l2_error(problem.expression, gaussian))
    assert rate(sizes, errors) > 1.8 and errors[-1] < finest


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_constant_data_are_reproduced_at_degree_two(scheme):
    op = gofd.FractionalLaplacian(
        lagrange(meshes.annulus(0.4, 0.3), 2), 0.3, scheme=scheme, spacing=0.1
    )
    for exterior in (3.0, lambda x: 3.0):
        assert (
            gofd.max_error(solved(op, exterior=exterior, exterior_reach=1.0).expression, 3.0) < 1e-6
        )


@pytest.mark.parametrize("scheme", ["linear", "galerkin", "corrected"])
def test_apply_with_exterior_data(scheme):
    V = lagrange(meshes.ball(1, 0.02), 1 if scheme == "linear" else 2)
    op = gofd.FractionalLaplacian(V, 0.4, scheme=scheme)
    image = op.apply(function(V, gaussian), exterior=gaussian)
    x = support.all_points(V).T
    errors = abs(support.all_values(image) - gaussian_source(1, 0.4)(x))
    assert errors[abs(x[0]) < 0.9].max() < 3e-4 and errors.max() < 0.02
