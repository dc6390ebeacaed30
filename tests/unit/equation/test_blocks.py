"""Lists of unknowns, real spaces, and matrices in blocks."""

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from meshes import WORLD, lagrange
from support import (
    all_values,
    by_position,
    constant,
    function,
    gaussian,
    serial,
    shell_to_dense,
    slow,
)
from ufl import dx, inner

import dolfinx_gofd as gofd

TIGHT = {"ksp_rtol": 1e-12, "snes_rtol": 1e-11}
real_build = pytest.mark.skipif(support.COMPLEX, reason="needs a real build")


def reals(msh, shape=()):
    return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), shape))


def value_of(multiplier):
    return support.gather(WORLD, multiplier.x.petsc_vec.array).real


def solve_system(scheme, is_blocked, **named):
    """A fractional species with exterior data, and a local one with a condition."""
    msh = meshes.ball(1, 0.1)
    spaces = lagrange(msh, 1), lagrange(msh, 2)
    op, c = gofd.FractionalLaplacian(spaces[0], 0.7, scheme=scheme), constant(msh, 2)
    W = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element() for V in spaces]))
    if is_blocked:
        u = a, b = gofd.Solution(spaces[0], op), fem.Function(spaces[1])
        (p, q), second = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)), spaces[1]
    else:
        u = gofd.Solution(W, op)
        (a, b), (p, q), second = ufl.split(u), ufl.TestFunctions(W), W.sub(1)
    end = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] < 0)
    bc = fem.dirichletbc(c, fem.locate_dofs_topological(second, 0, end), second)
    F = op(a, p, exterior=gaussian) + inner(a * b - c, p) * dx
    F += (inner(b.dx(0), q.dx(0)) + inner(b - a, q)) * dx
    problem = gofd.Problem(F, u, bcs=[bc], **{"petsc_options": TIGHT} | named)
    parts = problem.solve() if is_blocked else [problem.solve().sub(i).collapse() for i in (0, 1)]
    results = [*map(by_position, parts), [gofd.assemble(problem.expression[0] * dx)]]
    if not support.COMPLEX:
        results.append([problem.gradient(a * b * dx, c)])
    return np.concatenate(results)


@pytest.mark.parametrize("scheme", [*slow("linear"), "galerkin", "corrected"])
def test_a_blocked_system_equals_its_mixed_twin(scheme):
    np.testing.assert_allclose(*(solve_system(scheme, x) for x in (True, False)), atol=1e-8)


@pytest.mark.parametrize("named", [{"preconditioner": "icc"}, {"pc_type": "fieldsplit"}])
def test_other_preconditioners_take_blocks(named):
    named = named if "preconditioner" in named else {"petsc_options": TIGHT | named}
    expected = solve_system("galerkin", True)
    np.testing.assert_allclose(solve_system("galerkin", True, **named), expected, atol=1e-8)


@real_build
def test_each_block_has_its_own_bounds():
    V = meshes.p1(meshes.ball(1, 0.1))
    op, spaces = gofd.FractionalLaplacian(V, 0.5), (V, V.clone())
    (a, b), (p, q) = map(fem.Function, spaces), ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = op(a, p) + op(b, q) - (p + q) * dx
    gofd.Problem(ufl.extract_blocks(F), [a, b], bounds=(None, [None, 0.6])).solve()
    for found, upper in ((a, None), (b, 0.6)):
        u, v = fem.Function(V), ufl.TestFunction(V)
        gofd.Problem(op(u, v) - v * dx, u, bounds=(None, upper)).solve()
        np.testing.assert_allclose(all_values(found), all_values(u), atol=1e-6)


@pytest.mark.parametrize("preconditioner", [*serial("icc"), "multilevel"])
@pytest.mark.parametrize("scheme", [*serial("linear", "galerkin"), "corrected"])
@pytest.mark.real_space
def test_a_real_unknown_finds_the_source_for_a_given_mass(scheme, preconditioner):
    V = meshes.p1(meshes.ball(1, 0.05))
    op, R = gofd.FractionalLaplacian(V, 0.5, scheme=scheme), reals(V.mesh)
    W, u, source = ufl.MixedFunctionSpace(V, R), gofd.Solution(V, op), fem.Function(R)
    (w, f), (v, mu), mean = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(V.mesh, 3)
    F = op(w, v) + (inner(w - mean, mu) - inner(f, v)) * dx
    problem = gofd.Problem(F, [u, source], preconditioner=preconditioner)
    assert problem.solve() == problem.u == [u, source]
    assert problem.solver.its <= (20 if preconditioner == "multilevel" else 40)
    assert gofd.assemble(u * dx) == pytest.approx(6, rel=1e-7)
    # A unit source gives √(1 - x²), whose integral is π / 2.
    tolerance = 1e-4 if scheme == "corrected" else 3e-2
    assert value_of(source) == pytest.approx([12 / np.pi], rel=tolerance)
    if not support.COMPLEX:
        assert problem.gradient(source * dx, mean) == pytest.approx(2 * value_of(source)[0] / 3)


@real_build
@pytest.mark.real_space
def test_a_real_unknown_as_the_factor_of_an_operand():
    V = meshes.p1(meshes.ball(1, 0.05))
    op, R = gofd.FractionalLaplacian(V, 0.5, scheme="corrected"), reals(V.mesh)
    v, mu = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R))
    u, factor = gofd.Solution(V, op), function(R, lambda x: 1 + 0 * x[0])
    u.interpolate(gofd.BallSolution(1, 0.5).u)
    local = ((u - 0.5) * mu - v) * dx
    gofd.Problem(op(factor * u, v) + local, [u, factor]).solve()
    assert value_of(factor) == pytest.approx([np.pi / 2], rel=1e-4)
    with pytest.raises(ValueError, match="real unknown may only"):
        gofd.Problem(op(u - factor, v) + local, [u, factor]).solve()


@real_build
def test_the_gradient_where_a_whole_block_rests_on_its_bound():
    V = meshes.p1(meshes.ball(1, 1 / 6))
    op, spaces = (
        gofd.FractionalLaplacian(V, 0.6),
        (V, V.clone(), fem.functionspace(V.mesh, ("DG", 0))),
    )
    u, z, c = unknowns = list(map(fem.Function, spaces))
    (p, q, r), top = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)), constant(V.mesh, 0.6)
    F = op(u, p) + op(z, q) + (-c * p - (u - 1) * q + (0.05 * c + z) * r) * dx
    problem = gofd.Problem(F, unknowns, bounds=(None, [None, None, top]))
    problem.solve()
    assert (c.x.array == 0.6).all()
    assert problem.gradient(u * dx, top) == pytest.approx(gofd.assemble(u * dx) / 0.6)


@pytest.mark.real_space
@pytest.mark.three_ranks
def test_a_multiplier_fixes_the_constant_of_the_regional_operator():
    V = meshes.p1(meshes.ball(1, 0.1))
    op, R = gofd.FractionalLaplacian(V, 0.7, regional=True), reals(V.mesh)
    (v, mu), u, shift = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R)), *map(fem.Function, (V, R))
    f = function(V, lambda x: 2 + x[0])
    gofd.Problem(op(u, v) + (inner(shift - f, v) + inner(u - 5, mu)) * dx, [u, shift]).solve()
    assert value_of(shift) == pytest.approx([2])
    expected = gofd.LinearProblem(op, lambda x: x[0]).solve()
    np.testing.assert_allclose(all_values(u), 5 + all_values(expected), atol=1e-6)


@pytest.mark.real_space
def test_blocks_have_the_shape_and_layout_of_dolfinx():
    msh = meshes.ball(1, 0.25)
    spaces = lagrange(msh, 1), fem.functionspace(msh, ("Lagrange", 2, (2,))), reals(msh)
    W, op = ufl.MixedFunctionSpace(*spaces), gofd.FractionalLaplacian(spaces[0], 0.5)
    (a, b, c), (p, q, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    form = (inner(b[1] + c, p) + inner(b, q) + inner(a.dx(0), q[0]) + inner(a + 2 * c, r)) * dx
    A = assemble_matrix(fem.form(ufl.extract_blocks(form + inner(a, p) * dx)), bcs=[op.bc])
    A.assemble()
    ours = gofd.assemble(form + inner(a, p) * dx + 0 * op(a, p))
    np.testing.assert_allclose(shell_to_dense(ours), support.sparse_to_dense(A), atol=1e-13)
    L = (inner(1.0, p) + inner(2.0, q[1]) + inner(3.0, r)) * dx
    expected = assemble_vector(fem.form(ufl.extract_blocks(L)), kind="mpi")
    expected.ghostUpdate(addv=True, mode=True)
    np.testing.assert_allclose(gofd.assemble(L).array, expected.array, atol=1e-13)
    A.destroy(), expected.destroy()


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_a_rectangular_matrix(scheme):
    msh = meshes.ball(1, 0.25)
    V, Q = lagrange(msh, 2), lagrange(msh, 1)
    op, (u, v), q = (
        gofd.FractionalLaplacian(V, 0.6, scheme=scheme),
        support.arguments(V),
        ufl.TestFunction(Q),
    )
    form = inner(op.weight * u, q) * dx
    B, x = gofd.assemble(form, bcs=[op.bc]), function(V, lambda x: 1 - x[0] ** 2)
    assert B.getSize() == (len(support.all_points(Q)), len(support.all_points(V)))
    image = support.gather(WORLD, gofd.assemble(ufl.action(form, x)).array)
    np.testing.assert_allclose(support.product(B, all_values(x)), image, atol=1e-7)
    C = gofd.assemble(ufl.adjoint(form), bcs=[op.bc])
    np.testing.assert_allclose(shell_to_dense(C), shell_to_dense(B).T, atol=1e-12)
    np.testing.assert_allclose(support.product(C, all_values(x), "multTranspose"), image, atol=1e-7)
    W = ufl.MixedFunctionSpace(V, V.clone())
    (a, b), v = ufl.TrialFunctions(W), ufl.TestFunctions(W)[0]
    row = gofd.assemble(op(a, v) + 2 * op(b, v))
    both = support.gather(WORLD, np.tile(support.owned(x), 2))
    expected = 3 * support.product(op.A, all_values(x))
    np.testing.assert_allclose(support.product(row, both), expected, atol=1e-11)


def test_ambiguous_blocks_are_refused():
    V = meshes.p1(meshes.ball(1, 0.25))
    op, Q = gofd.FractionalLaplacian(V, 0.5), lagrange(V.mesh, 2)
    a, b, c = fem.Function(V), fem.Function(V), fem.Function(Q)
    p, q, r = ufl.TestFunctions(ufl.MixedFunctionSpace(V, V, Q))
    F, twin = op(a, p) + inner(b, q) * dx, fem.Function(V.clone())
    first, second = ufl.TestFunctions(ufl.MixedFunctionSpace(V, twin.function_space))
    part = mesh.create_submesh(V.mesh, 1, mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 0.1))[0]
    foreign = fem.Function(meshes.p1(part))
    for attempt, cause in [
        (lambda: gofd.Problem(F, a), "a list with an unknown for each"),
        (lambda: gofd.Problem(F, [a, c]), "in the same order"),
        (lambda: gofd.Problem(F, [a, a]), "twice"),
        (lambda: gofd.Problem(op(a, first) + op(twin, second), [twin, a]), "in the same order"),
        (lambda: gofd.Problem(op(a, p) + inner(b, p) * dx, [a, b]), "no equation"),
        (lambda: gofd.Problem(F, [a, b], bcs=[op.bc]), r"V.clone\(\)"),
        (lambda: gofd.assemble(op(a, p) + inner(c, r) * dx), "size is unknown"),
        (lambda: gofd.Problem(F, [a, foreign]), "entity_maps"),
        (lambda: gofd.Problem(F + inner(foreign, p) * dx(V.mesh), [a, b]), "entity_maps"),
        (lambda: gofd.assemble(inner(a, p) * dx(part)), "entity_maps"),
        (lambda: gofd.assemble(a * foreign * dx(part)), "entity_maps"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()
