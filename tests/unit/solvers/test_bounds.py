"""Obstacle problems."""

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from scipy import optimize, special
from support import all_values, serial
from ufl import dx, inner

import dolfinx_gofd as gofd

pytestmark = pytest.mark.skipif(support.COMPLEX, reason="bounds need a real build")


def operator(scheme, s=0.5, h=0.05):
    V = meshes.lagrange(meshes.ball(1, h), 1 if scheme == "linear" else 2)
    return gofd.FractionalLaplacian(V, s, scheme=scheme)


@pytest.mark.parametrize("preconditioner", ["multilevel", "icc", *serial("icc-star", "none")])
@pytest.mark.parametrize("scheme", [*serial("linear", "galerkin"), "corrected"])
@pytest.mark.three_ranks
def test_steady_obstacle(scheme, preconditioner):
    """u = √(1 - x²) rests on the obstacle for |x| < 0.3, where the force is positive."""
    op = operator(scheme)
    u, v, x = fem.Function(op.V), ufl.TestFunction(op.V), ufl.SpatialCoordinate(op.V.mesh)
    exact = gofd.BallSolution(1, 0.5)
    lower = support.function(op.V, lambda x: exact.u(x) - 3 * np.maximum(abs(x[0]) - 0.3, 0) ** 2)
    F = op(u, v) - inner(1 - 20 * ufl.max_value(0.09 - x[0] ** 2, 0), v) * dx
    problem = gofd.Problem(F, u, bounds=(lower, None), preconditioner=preconditioner)
    gaps = all_values(problem.solve()) - all_values(lower)
    assert (
        gaps.min() > -1e-14 and abs(gaps[abs(support.all_points(op.V)[:, 0]) < 0.25]).max() < 1e-14
    )
    assert gofd.l2_error(problem.expression, exact.u) < (1e-4 if scheme == "corrected" else 0.04)


def test_solution_minimises_the_energy_between_both_bounds():
    V = meshes.p1(meshes.ball(2, 0.2))
    op, u, v = gofd.FractionalLaplacian(V, 0.7), fem.Function(V), ufl.TestFunction(V)
    f = 9 * ufl.SpatialCoordinate(V.mesh)[0]
    problem = gofd.Problem(
        op(u, v) - inner(f, v) * dx, u, bounds=(-0.2, support.constant(V.mesh, 0.3))
    )
    root = np.linalg.cholesky(support.shell_to_dense(op.A)).T
    b = ~support.is_fixed(op) * (
        support.assemble_dense(support.mass(V)) @ (9 * support.all_points(V)[:, 0])
    )
    expected = optimize.lsq_linear(root, np.linalg.solve(root.T, b), (-0.2, 0.3), "bvls").x
    np.testing.assert_allclose(all_values(problem.solve()), expected, atol=1e-7)
    assert (expected.min(), expected.max()) == pytest.approx((-0.2, 0.3))


@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_parabolic_obstacle_rises_and_settles(scheme):
    op = operator(scheme, h=0.02)
    u, un, v = fem.Function(op.V), fem.Function(op.V), ufl.TestFunction(op.V)
    problem, totals = gofd.Problem(inner(u - un - 1, v) * dx + op(u, v), u, bounds=(None, 0.6)), []
    for _ in range(25):
        un.x.array[:] = u.x.array
        assert all_values(problem.solve()).max() <= 0.6 + 1e-14
        totals.append(support.total(problem))
    assert (np.diff(totals) > -1e-8).all() and problem.solver.getIterationNumber() <= 1
    # In the steady state, u' is √((x² - c²) / (1 - x²)) in size beyond the contact set |x| < c.
    m = optimize.brentq(lambda m: special.ellipe(m) - (1 - m) * special.ellipk(m) - 0.6, 0.1, 0.9)
    assert totals[-1] == pytest.approx(np.pi * m / 2, rel=2e-4 if scheme == "corrected" else 0.01)


@pytest.mark.parametrize(
    ("kind", "preconditioner"),
    [
        ("vinewtonrsls", "icc"),
        ("vinewtonrsls", "multilevel"),
        ("vinewtonssls", "icc"),
        ("vinewtonssls", "multilevel"),
    ],
)
def test_bounds_on_the_solver_itself(kind, preconditioner):
    op = operator("linear")
    u, lower, upper = (fem.Function(op.V) for _ in range(3))
    upper.x.array[:], f = 0.6, support.constant(op.V.mesh, 1)
    F, options = support.load(op.V, u**3 - f), {"snes_type": kind}
    problem = gofd.NonlinearProblem(op, F, u, preconditioner=preconditioner, petsc_options=options)
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    other = fem.Function(op.V)
    reference = gofd.Problem(
        op(other, F.arguments()[0]) + ufl.replace(F, {u: other}), other, bounds=(0, 0.6)
    )
    for f.value in (1.0, 1.2):
        assert gofd.max_error(problem.solve(), reference.solve()) < 1e-6
        assert all_values(u).max() == pytest.approx(0.6)


@pytest.mark.parametrize("formulation", ["bounds", "projection"])
def test_bounded_optimal_control_with_a_small_weight(formulation):
    """The target is out of reach, so the control rests on its upper bound nearly everywhere."""
    V = meshes.p1(meshes.box(2, 6))
    op = gofd.FractionalLaplacian(V, 0.5, scheme="galerkin", spacing=0.05)
    has_bounds = formulation == "bounds"
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * (2 + has_bounds)))
    w, target = fem.Function(W), ufl.sin(np.pi * ufl.SpatialCoordinate(V.mesh)[0]) + 0.6
    (y, p, *controls), (a, b, *tests) = ufl.split(w), ufl.TestFunctions(W)
    z = controls[0] if has_bounds else ufl.max_value(-0.5, ufl.min_value(1.0, -p / 1e-6))
    F = op(y, a) + op(p, b) + ((y**3 - z) * a + (3 * y**2 * p - y + target) * b) * dx
    bounds = None
    if has_bounds:
        F, bounds = F + (1e-6 * z + p) * tests[0] * dx, (fem.Function(W), fem.Function(W))
        for bound, far, near in zip(bounds, (-np.inf, np.inf), (-0.5, 1), strict=True):
            bound.x.array[:] = far
            bound.x.array[W.sub(2).dofmap.list] = near
    problem = gofd.Problem(F, w, bounds=bounds)
    problem.solve()
    u = fem.Function(V)
    expected = gofd.NonlinearProblem(op, support.load(V, u**3 - 1), u).solve()
    assert gofd.max_error(y, expected) < 1e-3
    assert problem.solver.getLineSearch().getType() == "bt"


@pytest.mark.slow
def test_bounded_control_on_which_full_steps_cycle():
    V = meshes.p1(meshes.ball(1, 0.05))
    op = gofd.FractionalLaplacian(V, 0.5, scheme="galerkin")
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 3))
    target = support.function(V, lambda x: np.sin(3 * x[0]) * (1 - x[0] ** 2) + 0.2)
    w, bounds = fem.Function(W), (fem.Function(W), fem.Function(W))
    for bound, sign in zip(bounds, (-1, 1), strict=True):
        bound.x.array[:] = sign * np.inf
        bound.x.array[W.sub(2).dofmap.list] = sign * 1.5
    (y, p, z), (a, b, c) = ufl.split(w), ufl.TestFunctions(W)
    F = op(y, b) + op(p, a) + ((1e-4 * z + p) * c - z * b - (y - target) * a) * dx
    gofd.Problem(F, w, bounds=bounds).solve()

    M, free = support.assemble_dense(support.mass(V)), ~support.is_fixed(op)
    state, root = (
        np.linalg.solve(support.shell_to_dense(op.A), free[:, None] * M),
        np.linalg.cholesky(M).T,
    )
    wanted = np.append(root @ all_values(target), 0 * free)
    best = optimize.lsq_linear(np.vstack([root @ state, 1e-2 * root]), wanted, (-1.5, 1.5), "bvls")
    assert gofd.assemble(y * dx) == pytest.approx((M @ state @ best.x).sum(), rel=1e-6)


def test_a_solve_with_the_same_active_set_follows_one_with_a_penalty():
    """Beside a penalty the other rows need a correction, which resizes the solver's KSP."""
    op = operator("galerkin", h=0.1)
    u, target, v = fem.Function(op.V), fem.Function(op.V), ufl.TestFunction(op.V)
    penalty = fem.Function(fem.functionspace(op.V.mesh, ("DG", 0)))
    upper = support.function(op.V, lambda x: np.where(abs(x[0]) < 0.01, 0.1, 9))
    F = op(u, v) + (penalty * (u - target) - 1) * v * dx
    problem = gofd.Problem(F, u, bounds=(None, upper), preconditioner="icc")
    expected = all_values(problem.solve())
    target.x.array[:] = 1.00001 * u.x.array
    penalty.interpolate(lambda x: 1e11 * (x[0] > 0.6))
    problem.solve()
    penalty.x.array[:] = 0
    np.testing.assert_allclose(all_values(problem.solve()), expected, atol=1e-7)


def test_refusals():
    op = operator("corrected", h=0.25)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    for settings, error, cause in [
        ({"bounds": 0.5}, TypeError, "lower, upper"),
        ({"bounds": ("0", 1)}, TypeError, "number, a Constant, a Function"),
        ({"bounds": (fem.Function(meshes.p1(op.V.mesh)), 1)}, ValueError, "space of the unknown"),
        ({"bounds": (1, 0)}, ValueError, "lower ≤ upper"),
        ({"bounds": (0.1, None)}, ValueError, "excludes"),
        (
            {"bounds": (0, 1), "petsc_options": {"snes_type": "newtonls"}},
            ValueError,
            "ignores bounds",
        ),
        ({"petsc_options": {"snes_type": "vinewtonrsls"}}, ValueError, "bounds="),
    ]:
        with pytest.raises(error, match=cause):
            gofd.Problem(op(u, v) + inner(u**3 - 1, v) * dx, u, **settings).solve()
