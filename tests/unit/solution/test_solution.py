"""What Solutions and plain Functions stand for."""

import cProfile

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, geometry
from matplotlib.figure import Figure
from meshes import WORLD, lagrange
from support import all_values, constant, function, serial, total
from ufl import dx, grad, inner

import dolfinx_gofd as gofd
from dolfinx_gofd.solution import plain_functions

pytestmark = pytest.mark.filterwarnings("error")
TIGHT = {"ksp_rtol": 1e-11}


def corrected(V, s=0.5):
    return gofd.FractionalLaplacian(V, s, scheme="corrected")


def solved(op, f=1.0, u=None, **data):
    u, v = gofd.Solution(op.V, op) if u is None else u, ufl.TestFunction(op.V)
    return gofd.Problem(op(u, v, **data) - inner(f, v) * dx, u, petsc_options=TIGHT).solve()


def root(x):
    """The solution for s = 1/2 and f = 1 on the interval."""
    return np.sqrt(np.maximum(1 - x[0] ** 2, 0))


@pytest.fixture
def op():
    return corrected(lagrange(meshes.ball(1, 0.2), 2))


def evaluate(u, x):
    """The values at points, which only the ranks that have them ask for."""
    msh, x = u.function_space.mesh, np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, msh.topology.dim), x)
    cells = geometry.compute_colliding_cells(msh, near, x)
    found = {i: u.eval(x[i], cells.links(i)[:1]) for i in range(len(x)) if len(cells.links(i))}
    found = {i: value for part in WORLD.allgather(found) for i, value in part.items()}
    return np.squeeze([found[i] for i in range(len(x))])


@pytest.mark.three_ranks
def test_a_solution_has_its_layer_everywhere(op):
    u, x = solved(op), np.array([[-1], [-0.999], [0.3], [0.95]])
    assert gofd.l2_error(u, root) < 1e-5 and gofd.max_error(u**2, lambda x: 1 - x[0] ** 2) < 1e-5
    assert total(u * 1) == pytest.approx(np.pi / 2, rel=1e-6)
    assert support.integral(u.expression, op.V.mesh, 200) == pytest.approx(np.pi / 2, rel=1e-5)
    assert support.integral(u, op.V.mesh) < 0.999 * np.pi / 2
    np.testing.assert_allclose(evaluate(u, x), root(x.T), atol=1e-5)
    assert gofd.max_error(op.apply(u), 1.0) < 1e-4
    ax = gofd.plot(u, ax=Figure().subplots())
    if WORLD.rank == 0:
        drawn = np.vstack(
            [line.get_xydata() for line in ax.lines] or ax.collections[0].get_segments()
        )
        drawn = drawn[np.isfinite(drawn).all(axis=1)]
        np.testing.assert_allclose(drawn[:, 1], root(drawn.T), atol=1e-4)
    for scheme in ("galerkin", "corrected"):
        other = gofd.FractionalLaplacian(lagrange(op.V.mesh, 3), 0.7, scheme=scheme)
        first, second = (gofd.LinearProblem(other, f).solve() for f in (u, root))
        assert gofd.max_error(first, second) < 1e-5


@pytest.mark.parametrize("scheme", ["linear", "galerkin"])
def test_without_a_weight_it_is_an_ordinary_function(scheme):
    op = gofd.FractionalLaplacian(meshes.p1(meshes.ball(1, 0.2)), 0.5, scheme=scheme)
    u, w = solved(op), gofd.Solution(op.V, op, name="w")
    assert u.expression is u and not u.layer.x.array.any() and w.name == "w"
    np.testing.assert_array_equal(u.x.array, solved(op, u=fem.Function(op.V)).x.array)
    for value, expected in ((2 * u, 2 * u.x.array), (u**2 + 1, u.x.array**2 + 1), (3, 3)):
        w.assign(value)
        np.testing.assert_allclose(w.copy().x.array, expected)


def test_assign_is_exact_for_combinations_and_projects_the_rest(op):
    u, w, c = solved(op), solved(op, exterior=2.0), constant(op.V.mesh, 3)
    z, x = u.copy(), ufl.SpatialCoordinate(op.V.mesh)[0]
    z.assign(c * (z - w / 4) + 1)
    assert isinstance(z, gofd.Solution) and gofd.max_error(z, 3 * u - 0.75 * w + 1) < 1e-14
    for value in (lambda x: 5 + x[0] * (1 + root(x)), 5 + x * (1 + u), x * w - x + 5):
        z.assign(value)
        assert gofd.l2_error(z, lambda x: 5 + x[0] * (1 + root(x))) < 1e-5
    z.assign(sum(u * (k / 400 / 199.5) for k in range(400)))
    assert gofd.max_error(z, u) < 1e-12
    z.assign(u**2)
    assert abs(total((z - u**2) * u)) < 1e-7 < gofd.l2_error(z, u**2) < 2e-3


def test_the_layer_follows_edits(op):
    u, w = solved(op, ufl.exp(3 * ufl.SpatialCoordinate(op.V.mesh)[0])), gofd.Solution(op.V, op)
    w.x.array[:] = u.x.array
    u.x.array[:] += 2  # The copy still finds its original.
    np.testing.assert_allclose(all_values(w.layer), all_values(u.layer), atol=1e-12)
    assert gofd.max_error(u - 2, w) < 1e-12

    change = function(op.V, lambda x: x[0] + x[0] * root(x))
    u.x.array[:] += 1e-3 * change.x.array
    u.eval([], [])  # The first call after an edit is collective.
    assert gofd.l2_error((u - w - 2) / 1e-3, lambda x: x[0] + x[0] * root(x)) < 1e-5
    w.x.array[:] = 0
    assert gofd.max_error(w, 0) == 0
    w.x.array[:] = np.nan
    assert np.isnan(gofd.l2_error(w, 0))
    w.x.array[:] = 1e-9 * function(op.V, root).x.array
    assert gofd.l2_error(w, lambda x: 1e-9 * root(x)) < 1e-15
    u.interpolate(root)
    assert gofd.l2_error(u, root) < 1e-7


def test_systems_match_operators_and_components():
    msh = meshes.ball(1, 0.2)
    P2, V = basix.ufl.element("Lagrange", "interval", 2), lagrange(msh, 2)
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([P2, basix.ufl.element("DG", "interval", 0), P2])
    )
    first, last = corrected(W.sub(0)), corrected(V, 0.75)
    u, (p, q, r) = gofd.Solution(W, last, first), ufl.TestFunctions(W)
    F = first(u[0], p) + last(u[2], r) + (inner(u[1] - 4, q) - inner(1.0, p + r)) * dx
    gofd.Problem(F, u).solve()
    x, exact = np.array([[0.99], [0.1]]), gofd.BallSolution(1, 0.75)
    expected = np.transpose([root(x.T), [4, 4], exact.u(x.T) / exact.f(x.T)])
    np.testing.assert_allclose(evaluate(u, x), expected, atol=2e-5)

    part, whole, other = gofd.Solution(V, last), gofd.Solution(W, first, last), u.copy()
    np.testing.assert_allclose(evaluate(u.sub(2), x), expected[:, 2], atol=2e-5)
    assert gofd.l2_error(u.sub(0), root) < 1e-5 and total(u.sub(0)) == pytest.approx(np.pi / 2)
    part.interpolate(u.sub(2))
    whole.interpolate(u)
    other.assign(lambda x: [root(x), 4 + 0 * x[0], exact.u(x) / exact.f(x)])
    assert gofd.max_error(part, u[2]) < 1e-14
    for copy in (whole, other):
        np.testing.assert_allclose(evaluate(copy, x), expected, atol=2e-5)
    with pytest.raises(ValueError, match="not clear"):
        gofd.Solution(W, last)


def test_a_vector_solution_and_its_parts():
    W = fem.functionspace(meshes.ball(1, 0.2), ("Lagrange", 2, (2,)))
    u, x = solved(corrected(W), ufl.as_vector([1, 2])), np.array([[0.99], [0.1]])
    np.testing.assert_allclose(evaluate(u, x), np.outer(root(x.T), [1, 2]), atol=1e-5)
    u.assign(ufl.as_vector([u[1], 3 * u[0]]))
    finer = gofd.Solution(lagrange(meshes.ball(1, 0.01), 1))
    finer.interpolate(u.sub(1))
    for part in (u.sub(1).collapse(), u.sub(1).copy()):
        assert gofd.l2_error(part / 3, root) < 1e-5
    np.testing.assert_allclose(
        all_values(finer), 3 * root(support.all_points(finer.function_space).T), atol=2e-5
    )


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.three_ranks
def test_it_moves_to_a_refined_mesh_with_its_layer(dim):
    coarse, fine = (lagrange(meshes.box(dim, n), 2) for n in (4, 8))
    u, op = solved(corrected(coarse), exterior=1.0), corrected(fine)
    moved, also, plain = gofd.Solution(fine, op), gofd.Solution(fine, op), gofd.Solution(fine)
    moved.interpolate(u), plain.interpolate(u)
    cells = np.arange(len(fine.dofmap.list), dtype=np.int32)
    also.interpolate_nonmatching(u, cells, fem.create_interpolation_data(fine, coarse, cells, 1e-9))
    nodes, x = support.all_points(fine), np.array([[0.005, 0.43], [0.99, 0.7]])[:, :dim]
    for copy in (moved, also, plain):
        np.testing.assert_allclose(all_values(copy), evaluate(u, nodes), atol=1e-9)
    np.testing.assert_allclose(
        [evaluate(moved, x), evaluate(also, x)], [evaluate(u, x)] * 2, atol=1e-3
    )
    assert abs(evaluate(plain, x) - evaluate(u, x)).min() > 0.02


def test_bad_arguments(op):
    u, v, other = solved(op), ufl.TestFunction(op.V), lagrange(meshes.ball(1, 0.5), 2)
    for attempt, error, cause in [
        (lambda: gofd.Solution(op), TypeError, "FunctionSpace"),
        (lambda: gofd.Solution(op.V, 0.5), TypeError, "FractionalLaplacian"),
        (lambda: gofd.Solution(other, op), ValueError, "another mesh"),
        (lambda: gofd.Solution(op.V, op, corrected(op.V, 0.3)), ValueError, "one weight"),
        (lambda: solved(op, u=gofd.Solution(op.V)), ValueError, "Pass those to Solution"),
        (lambda: solved(corrected(op.V, 0.3), u=u), ValueError, "Pass those to Solution"),
        (lambda: u.assign(v), ValueError, "no test function"),
        (lambda: u.assign("1"), TypeError, "number"),
        (lambda: u.assign(ufl.as_vector([u, u])), ValueError, "shape"),
        (lambda: u.assign(fem.Function(other)), ValueError, "another mesh"),
        (lambda: u.assign(lambda x: np.where(x[0] > 0.9, np.nan, 0)), ValueError, "not finite"),
        (lambda: u.assign(u.dx(0)), ValueError, "infinite"),
        (lambda: gofd.assemble(u.dx(0) * ufl.ds), ValueError, "infinite"),
    ]:
        with pytest.raises(error, match=cause):
            attempt()
    assert gofd.l2_error(u, root) < 1e-5


def test_the_expression_of_the_unknown_is_the_unknown(op):
    u, v = gofd.Solution(op.V, op), ufl.TestFunction(op.V)
    first, second = (
        all_values(gofd.Problem(op(w, v) + inner(9 * w - 1, v) * dx, u).solve())
        for w in (u.expression, u)
    )
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_problem_without_a_fractional_term_warns_that_it_loses_the_layer(op):
    u, y, v = solved(op), gofd.Solution(op.V, op), ufl.TestFunction(op.V)
    with pytest.warns(UserWarning, match=r"add 0 \* op"):
        gofd.Problem(inner(y - u, v) * dx, y)
    assert gofd.max_error(gofd.Problem(inner(y - u, v) * dx + 0 * op(y, v), y).solve(), u) < 1e-6


@pytest.mark.skipif(support.COMPLEX, reason="bounds need a real build")
def test_a_solution_as_a_bound_has_its_layer(op):
    upper, y, v = solved(op), gofd.Solution(op.V, op), ufl.TestFunction(op.V)
    problem = gofd.Problem(op(y, v) - 3 * v * dx, y, bounds=(None, upper))
    assert gofd.max_error(problem.solve(), upper) < 1e-9
    # The solution is the bound, so J = ∫ y changes as that does.
    step = function(op.V, lambda x: np.exp(x[0]) * (1 - x[0] ** 2))
    slope, before = all_values(problem.gradient(y * dx, upper)) @ all_values(step), total(upper)
    upper.x.array[:] += step.x.array
    assert slope == pytest.approx(total(upper) - before, rel=1e-6)


def test_a_known_potential_stands_for_itself():
    op = corrected(meshes.p1(meshes.ball(1, 1 / 16)), 0.25)
    phi = function(op.V, lambda x: 1 - x[0] ** 2)
    assert total(solved(op, inner(grad(phi), grad(phi))) * 1) == pytest.approx(2.255, abs=1e-3)
    flux = phi.dx(0) * ufl.FacetNormal(op.V.mesh)[0] * ufl.ds
    alone = gofd.assemble(flux) + gofd.assemble(op(phi, phi))
    assert gofd.assemble(flux + op(phi, phi)) == pytest.approx(alone)


@pytest.mark.parametrize("exterior", [0.0, 1.0])
def test_a_plain_function_that_rises_like_a_solution_gets_one_warning(op, exterior):
    shaped, clone = (function(V, lambda x: exterior + root(x)) for V in (op.V, op.V.clone()))
    twin = fem.Function(fem.functionspace(op.V.mesh, ("DG", 2)))
    twin.interpolate(clone)
    assert gofd.max_error(*(solved(op, f, exterior=exterior) for f in (clone, twin))) < 1e-9
    with pytest.warns(UserWarning, match=r"Solution.*V\.clone\(\)") as caught:
        u = solved(op, shaped, exterior=exterior)
    assert len(caught) == 1 and caught[0].filename == __file__
    x = ufl.SpatialCoordinate(op.V.mesh)[0]
    assert (
        gofd.max_error(u, solved(op, exterior + ufl.sqrt(abs(1 - x**2)), exterior=exterior)) < 1e-5
    )

    # From then on the problem is linear in it.
    shaped.x.array[:] += 1
    assert gofd.max_error(solved(op, shaped, exterior=exterior) - u, solved(op)) < 1e-7


@pytest.mark.parametrize(
    ("dim", "degree"),
    [
        (1, 1),
        pytest.param(1, 3, marks=pytest.mark.slow),
        pytest.param(2, 1, marks=pytest.mark.slow),
        pytest.param(2, 2, marks=pytest.mark.slow),
    ],
)
def test_a_plain_function_that_starts_flat_gets_no_warning(dim, degree):
    op = corrected(lagrange(meshes.box(dim, 12 // dim), degree))
    flat = function(op.V, lambda x: np.sin(np.pi * x[:dim]).prod(axis=0) ** 2)
    for f, data in ((flat, {}), (function(op.V, support.gaussian), {"exterior": support.gaussian})):
        clone = fem.Function(op.V.clone())
        clone.x.array[:] = f.x.array
        assert gofd.max_error(solved(op, f, **data), solved(op, clone, **data)) < 1e-9


def test_a_plain_function_that_rises_from_varying_data_is_noticed(op):
    shaped = function(op.V, lambda x: support.gaussian(x) + root(x) / 5)
    with pytest.warns(UserWarning, match="like a solution"):
        solved(op, shaped, exterior=support.gaussian)


def test_a_loop_that_starts_from_a_copy_of_a_mode_gets_no_warning(op):
    (value,), (mode,) = gofd.EigenProblem(op, 1).solve()
    u, un, v = fem.Function(op.V), fem.Function(op.V), ufl.TestFunction(op.V)
    heat = gofd.Problem(inner(u - un, v) * dx + op(u, v), u)
    u.x.array[:] = mode.x.array
    for _ in range(3):
        un.x.array[:] = u.x.array
        heat.solve()
    assert gofd.max_error(u * (1 + value) ** 3, mode) < 1e-6


def test_data_that_happen_to_equal_a_solution_without_a_layer_stay_plain(op):
    one, c = gofd.Solution(op.V, op), function(op.V, lambda x: 1 + 0 * x[0])
    one.assign(1)
    solved(op, c.dx(0) ** 2)
    c.interpolate(lambda x: 1 + x[0] ** 2)
    assert total(solved(op, c.dx(0) ** 2)) == pytest.approx(np.pi / 2, rel=1e-5)


def test_a_solved_function_never_expires_and_its_clone_is_itself(op):
    w, clone = solved(op, u=fem.Function(op.V), exterior=1.0), fem.Function(op.V.clone())
    clone.x.array[:] = w.x.array
    results = [total(solved(op, w) * 1) for _ in range(6)]
    assert results == pytest.approx([np.pi / 2 + 4 / 3] * 6, rel=1e-6)
    assert total(w) == total(clone) and total(solved(op, clone) * 1) < results[0] - 1e-5


@pytest.mark.parametrize("exterior", [*serial(0.0), 1.0])
def test_a_loop_that_copies_plain_arrays_equals_one_with_solutions(exterior):
    """The backward difference of second order, for one scheme after another."""
    V = meshes.p1(meshes.ball(1, 0.2))
    plain, v = [fem.Function(V) for _ in range(3)], ufl.TestFunction(V)
    for op in (corrected(V, 0.3), corrected(V, 0.7), gofd.FractionalLaplacian(V, 0.5)):
        results = []
        for u, un, older in (plain, [gofd.Solution(V, op) for _ in range(3)]):
            F = inner(50 * (3 * u - 4 * un + older) - 1, v) * dx + op(u, v, exterior=exterior)
            problem = gofd.Problem(F, u, petsc_options=TIGHT)
            un.x.array[:] = solved(op, 2.0, u, exterior=exterior).x.array
            for _ in range(5):
                older.x.array[:] = un.x.array
                un.x.array[:] = u.x.array
                problem.solve()
            results.append(problem.expression)
        assert gofd.max_error(*results) < 1e-10


def test_the_expression_of_a_problem_is_never_stale(op):
    u, v = function(op.V, lambda x: 1 - x[0] ** 2), ufl.TestFunction(op.V)
    heat = gofd.Problem(10 * inner(u - u.copy(), v) * dx + op(u, v), u)
    kept = heat.expression
    assert total(kept) == pytest.approx(4 / 3)
    heat.solve().x.array[:] /= total(kept)
    assert total(kept) == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_splitting_at_the_nodes_is_as_good_with_exterior_data_as_without():
    op = corrected(meshes.p1(meshes.ball(1, 1 / 16)))
    u, un, v = gofd.Solution(op.V, op), gofd.Solution(op.V, op), ufl.TestFunction(op.V)
    g, dt = constant(op.V.mesh, 0), constant(op.V.mesh, 1)
    step = gofd.Problem(inner((u - un) / dt, v) * dx + op((u + un) / 2, v, exterior=g), u)

    def run(level, steps, decay):
        g.value, dt.value = level, 1 / steps
        un.interpolate(lambda x: level + (1 - x[0] ** 2) ** 4)
        for _ in range(steps):
            change = (step.solve().x.array - level) * np.expm1(-decay / steps)
            un.x.array[:] = u.x.array + change
        return (un.x.array - level) * np.exp(decay - 1)

    expected = run(0, 100, decay=0)
    errors = [abs(run(*case, decay=1) - expected).max() for case in ((0, 200), (1, 200), (1, 1000))]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3) and max(errors) < 3e-4


def test_a_program_of_solutions_needs_no_exception_for_plain_functions(op):
    def files_entered(create):
        u, old, v = create(), create(), ufl.TestFunction(op.V)
        profile = cProfile.Profile()
        with profile:
            problem = gofd.Problem(op(u, v) + ufl.inner(u - old - 1, v) * ufl.dx, u)
            for _ in range(2):
                old.x.array[:] = problem.solve().x.array
        return {getattr(entry.code, "co_filename", "") for entry in profile.getstats()}

    assert plain_functions.__file__ not in files_entered(lambda: gofd.Solution(op.V, op))
    assert plain_functions.__file__ in files_entered(lambda: fem.Function(op.V))
