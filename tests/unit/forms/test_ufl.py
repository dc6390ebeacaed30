"""UFL's operations on forms with fractional terms, each against the form written by hand."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import WORLD, lagrange
from support import all_values, constant, function, gaussian, shell_to_dense
from ufl import dx, inner

import dolfinx_gofd as gofd

TIGHT = {"ksp_rtol": 1e-12}


@pytest.fixture(scope="module", params=["linear", *support.slow("galerkin"), "corrected"])
def op(request):
    V = meshes.p1(meshes.ball(1, 0.2))
    with gofd.FractionalLaplacian(V, 0.6, scheme=request.param) as made:
        yield made


def dense(form, **named):
    value = gofd.assemble(form, **named)
    if not hasattr(value, "comm"):
        return value
    return shell_to_dense(value) if hasattr(value, "mult") else support.gather(WORLD, value.array)


def assert_same(form, by_hand):
    expected = dense(by_hand)
    assert np.abs(expected).max() > 1e-2
    np.testing.assert_allclose(dense(form), expected, atol=1e-11)


def solved(F, op, **named):
    u = gofd.Solution(op.V, op)
    return all_values(gofd.Problem(F, u, petsc_options=TIGHT, **named).solve())


def bump(op, slope=0.3):
    u = gofd.Solution(op.V, op)
    u.interpolate(lambda x: (1 - x[0] ** 2) * (1 + slope * x[0]))
    return u


@pytest.mark.parametrize("g", [None, 0.5, gaussian])
def test_lhs_and_rhs_leave_the_exterior_data_on_the_right(op, g):
    (u, v), old = support.arguments(op.V), bump(op)
    F = 3 * op((u + old) / 2, v, exterior=g) + inner(u - old, v) * dx
    a, L = ufl.system(F)
    for left, right in ((a, L), (ufl.lhs(F), ufl.rhs(F))):
        assert_same(left, 1.5 * op(u, v) + inner(u, v) * dx)
        assert_same(right, inner(old, v) * dx - 3 * op(old / 2, v, exterior=g))
    np.testing.assert_allclose(solved(a - L, op), solved(F, op), atol=1e-10)


def test_exterior_data_alone_make_a_right_hand_side(op):
    (u, v), zero = support.arguments(op.V), fem.Function(op.V)
    F = op(u, v, exterior=gaussian)
    assert_same(ufl.rhs(F), -op(zero, v, exterior=gaussian))
    np.testing.assert_allclose(solved(ufl.lhs(F) - ufl.rhs(F), op), solved(F, op), atol=1e-10)


def test_derivative(op):
    (du, v), u, c = support.arguments(op.V), bump(op), function(op.V, lambda x: 2 + x[0])
    F = op(u + u**2, c * v, exterior=gaussian) + inner(u**2, v) * dx
    assert_same(ufl.derivative(F, u), op(du + 2 * u * du, c * v) + inner(2 * u * du, v) * dx)


@pytest.mark.skipif(support.COMPLEX, reason="an energy is real")
def test_residual_and_hessian_of_an_energy(op):
    (du, v), u = support.arguments(op.V), bump(op)
    E = op(u, u) / 2 + (u**3 / 3 - u) * dx
    F, by_hand = ufl.derivative(E, u), op(u, v) + (u**2 - 1) * v * dx
    assert_same(F, by_hand)
    assert_same(ufl.derivative(F, u), op(du, v) + 2 * u * du * v * dx)
    energy, first = gofd.assemble(E), all_values(gofd.Problem(F, u).solve())
    assert gofd.assemble(E) < energy
    u.assign(0)
    np.testing.assert_allclose(all_values(gofd.Problem(by_hand, u).solve()), first, atol=1e-7)
    with pytest.raises(ValueError, match=r"add op\(u, v, exterior=g\)"):
        gofd.Problem(ufl.derivative(op(u, u, exterior=gaussian), u), u)


def test_replace(op):
    v, first, second = ufl.TestFunction(op.V), bump(op), bump(op, -0.8)
    c, g, other = (constant(op.V.mesh, x) for x in (2, 0.5, -3))
    F = c * op(first, v, exterior=g) + inner(first, v) * dx
    assert_same(
        ufl.replace(F, {first: second, c: other, g: other}),
        -3 * op(second, v, exterior=-3) + inner(second, v) * dx,
    )


def test_action(op):
    (u, v), w, z = support.arguments(op.V), bump(op), bump(op, -0.8)
    L = ufl.action(2 * op(u, v, exterior=gaussian) + inner(u, v) * dx, w)
    assert_same(L, 2 * op(w, v, exterior=gaussian) + inner(w, v) * dx)
    assert_same(ufl.action(L, z), 2 * op(w, z, exterior=gaussian) + inner(w, z) * dx)


def test_adjoint(op):
    (u, v), c = support.arguments(op.V), function(op.V, lambda x: 2 + x[0])
    a = op(c * u, v) + inner(u.dx(0), v) * dx
    assert_same(ufl.adjoint(a), op(u, c * v) + inner(u, v.dx(0)) * dx)
    np.testing.assert_allclose(dense(ufl.adjoint(a)), dense(a).T, atol=1e-11)


def test_adjoint_of_a_variable_order():
    V = meshes.p1(meshes.ball(1, 0.2))
    a = gofd.FractionalLaplacian(V, lambda x: 0.5 + x[0] / 5)(*support.arguments(V))
    A = dense(a)
    assert abs(A - A.T).max() > 1e-3
    np.testing.assert_allclose(dense(ufl.adjoint(a)), A.T, atol=1e-11)


def test_extract_blocks(op):
    W = ufl.MixedFunctionSpace(op.V, op.V.clone())
    (a, b), (p, q), (u, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W), support.arguments(op.V)
    form, known = op(a, p) + 2 * op(a, q) + 3 * op(b, q), bump(op)
    blocks, A = ufl.extract_blocks(form), dense(op(u, v))
    assert blocks[0][1] is None
    assert_same(blocks, form)
    assert_same(blocks[1][1], 3 * op(u, v))
    free = ~support.is_fixed(op)
    np.testing.assert_allclose(dense(blocks[1][0]), 2 * A * free, atol=1e-11)
    L = op(known, p, exterior=gaussian) + 2 * op(known, q, exterior=0.5)
    assert_same(ufl.extract_blocks(L), L)
    assert_same(ufl.extract_blocks(L)[0], op(known, v, exterior=gaussian))
    assert_same(ufl.extract_blocks(L, 1), 2 * op(known, v, exterior=0.5))


def test_a_factor_may_be_a_variable(op):
    u, v, c = bump(op), ufl.TestFunction(op.V), ufl.variable(constant(op.V.mesh, 3))
    F = c**2 * op(u, v, exterior=c) + inner(c * u, v) * dx
    assert_same(F, 9 * op(u, v, exterior=3) + inner(3 * u, v) * dx)
    by_hand = 6 * op(u, v, exterior=3) + 9 * op(0 * u, v, exterior=1) + inner(u, v) * dx
    assert_same(ufl.diff(F, c), by_hand)


def test_the_released_algebra_still_works(op):
    (u, v), c = support.arguments(op.V), constant(op.V.mesh, 2)
    term, mass = op(u, v), inner(u, v) * dx
    by_hand = 0.5 * term + mass
    assert isinstance(by_hand, ufl.Form)
    for form in (
        term / 2 + mass,
        (mass + mass + term) / c,
        sum([mass, term * np.float64(0.5)]),
        mass - -term / c,
    ):
        assert_same(form, by_hand)
    with pytest.raises(Exception, match="failed" if WORLD.rank else "dolfinx_gofd's problems"):
        fem.form(by_hand)


def test_the_mass_matrix_of_the_weighted_basis(op):
    u, v = support.arguments(op.V)
    plain = dense(inner(op.weight * u, op.weight * v) * dx, bcs=[op.bc])
    np.testing.assert_allclose(plain, dense(inner(u, v) * dx + 0 * op(u, v)), rtol=2e-5)


@pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
def test_a_given_jacobian_steers_newton_but_not_the_gradient(op):
    (du, v), c = support.arguments(op.V), constant(op.V.mesh, 1)
    results = []
    for share in (None, 2.0, 1.0):
        u = gofd.Solution(op.V, op)
        F = op(u, v) + (u**2 - c) * v * dx
        J = share and op(du, v) + constant(op.V.mesh, share) * u * du * v * dx
        problem = gofd.Problem(F, u, J=J, petsc_options={"snes_rtol": 1e-11, "snes_stol": 0})
        values = all_values(problem.solve())
        results.append((problem.solver.its, np.append(values, problem.gradient(u * dx, c))))
    (exact, expected), (same, _), (picard, _) = results
    assert exact == same < picard / 2
    for _, values in results:
        np.testing.assert_allclose(values, expected, atol=1e-7)


def test_forms_of_the_wrong_kind_are_refused():
    V = lagrange(meshes.ball(1, 0.5), 1)
    op, u, (du, v) = gofd.FractionalLaplacian(V, 0.5), fem.Function(V), support.arguments(V)
    F = op(u, v) - inner(1.0, v) * dx
    for attempt, cause in [
        (lambda: gofd.Problem(F, u, J=F), "bilinear"),
        (lambda: gofd.Problem(F, u, J=op(du**2, v)), "not linear"),
        (lambda: gofd.assemble(op(du, v) - inner(1.0, v) * dx), "ufl.lhs"),
        (lambda: gofd.assemble(op(u, v) + op(u, u)), "no test function"),
        (lambda: gofd.assemble(op(u, v + u)), "linear in a test function"),
        (lambda: op(v, u, exterior=1.0), "second place"),
        (lambda: gofd.Problem(op(du, v) - ufl.rhs(op(du, v, exterior=2)), u), "from one form"),
        (lambda: gofd.LinearProblem(op, L=ufl.rhs(op(du + u, v, exterior=2))), "from one form"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()
