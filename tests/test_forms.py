"""Fractional terms in the user's own forms: Problem and assemble."""

from petsc4py import PETSc

import basix.ufl
import meshes
import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import common, fem, mesh
from meshes import WORLD, lagrange
from support import all_values, constant, function, gaussian, rate, serial, shell_to_dense
from ufl import dx, inner

import dolfinx_gofd as gofd

SCHEMES = ["linear", "galerkin", "corrected"]


def mixed(msh, *degrees):
    elements = [basix.ufl.element("Lagrange", msh.basix_cell(), p) for p in degrees]
    return fem.functionspace(msh, basix.ufl.mixed_element(elements))


def on_interval(scheme, s=0.6, h=0.1, **settings):
    V = lagrange(meshes.ball(1, h), 1 if scheme == "linear" else 2)
    return gofd.FractionalLaplacian(V, s, scheme=scheme, **settings)


def ball_solution(msh, s):
    """u = (1 - r²)^s (1 + x), and (-Δ)^s u, in UFL."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    even, odd = (
        constant(msh, gofd.BallSolution(d, s).f(np.zeros((1, 1)))[0]) for d in (dim, dim + 2)
    )
    return abs(1 - ufl.dot(x, x)) ** constant(msh, s) * (1 + x[0]), even + odd * x[0]


def boundary_condition(V, value=0.0):
    dim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(
        V.mesh, dim - 1, lambda x: np.linalg.norm(x, axis=0) > 0.999
    )
    return fem.dirichletbc(
        PETSc.ScalarType(value), fem.locate_dofs_topological(V, dim - 1, facets), V
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_form_costs_one_solve_however_it_is_written(scheme):
    op = on_interval(scheme)
    u, (trial, v), c = fem.Function(op.V), support.arguments(op.V), constant(op.V.mesh, 4)
    expected = gofd.LinearProblem(
        op, 1.0, a=support.mass(op.V), coefficient=2, exterior=0.5
    ).solve()
    for w in (u, trial):
        term, local = op(w, v, exterior=0.5), inner(w - 1, v) * dx
        for F in (
            2 * term + local,
            local + c * term / np.float64(2),
            2 * term - (-local),
            -(-local - term) + term,
        ):
            problem, before = gofd.Problem(F, u), common.timing("GoFD: Krylov solve")[0]
            assert gofd.max_error(problem.solve(), expected) < 1e-6
            assert common.timing("GoFD: Krylov solve")[0] == before + 1
            assert problem.solver.getType() == "cg"


@pytest.mark.parametrize("scheme", [*serial("linear", "galerkin"), "corrected"])
def test_two_species_are_as_accurate_as_each_alone(scheme):
    msh = meshes.curved_ball(2, 0.15, 1 if scheme == "linear" else 2)
    degree = 1 if scheme == "linear" else 2
    W, orders = mixed(msh, degree, degree), (0.35, 0.8)
    ops = [gofd.FractionalLaplacian(W.sub(i), s, scheme=scheme) for i, s in enumerate(orders)]
    known, sources = zip(*(ball_solution(msh, s) for s in orders), strict=True)

    def reaction(a, b):
        return a * b**2 + a, b - a * b / 2

    u, v = fem.Function(W), ufl.TestFunctions(W)
    terms = zip(
        ops, ufl.split(u), v, reaction(*ufl.split(u)), reaction(*known), sources, strict=True
    )
    F = sum(op(w, q) + inner(r - r0 - f, q) * dx(degree=6) for op, w, q, r, r0, f in terms)
    problem = gofd.Problem(F, u)
    problem.solve()
    assert problem.solver.getIterationNumber() <= 6
    for i, op in enumerate(ops):
        alone = gofd.LinearProblem(op, sources[i])
        alone.solve()
        error = gofd.l2_error(problem.expression[i], known[i])
        assert error < 1.5 * gofd.l2_error(alone.expression, known[i])
        assert error < (2e-4 if scheme == "corrected" else 0.2)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_iterations_of_a_reaction_diffusion_system_do_not_grow(scheme):
    counts = []
    for h in (0.16, 0.04):
        W = mixed(meshes.ball(2, h), 1, 1, 1)
        u, v = fem.Function(W), ufl.TestFunctions(W)
        a, b, c = ufl.split(u)
        ops = [
            gofd.FractionalLaplacian(W.sub(i), s, scheme=scheme) for i, s in enumerate((0.4, 0.9))
        ]
        F = ops[0](a, v[0]) + 3 * ops[1](b, v[1]) + inner(ufl.grad(c), ufl.grad(v[2])) * dx
        F += inner(ufl.as_vector([a - b - 1, 2 * a + b - c, c - a]), ufl.as_vector(v)) * dx
        problem = gofd.Problem(F, u)
        problem.solve()
        counts.append(problem.solver.getIterationNumber())
    assert counts[1] <= min(counts[0] + 5, 30)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_nonlinear_crank_nicolson_is_second_order(scheme):
    op = on_interval(scheme, 0.5, 0.2)
    u = fem.Function(op.V)
    un = fem.Function(op.V)
    v = ufl.TestFunction(op.V)
    dt = constant(op.V.mesh, 1)
    middle = (u + un) / 2
    problem = gofd.Problem(inner((u - un) / dt + middle**3 - 1, v) * dx + 0.5 * op(middle, v), u)
    start, results = gofd.LinearProblem(op, 1.0).solve(), []
    for steps in (4, 8, 16, 32):
        dt.value, u.x.array[:] = 1 / steps, start.x.array
        for _ in range(steps):
            un.x.array[:] = u.x.array
            problem.solve()
        results.append(all_values(u).mean())
    assert rate((4, 2, 1), abs(np.diff(results))) == pytest.approx(2, abs=0.15)
    assert abs(results[-1] - results[-2]) < 5e-5


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_crank_nicolson_with_exterior_data_that_change(scheme):
    op = on_interval(scheme, 0.5, 0.02)
    u, un, f = (fem.Function(op.V) for _ in range(3))
    v, dt, errors = ufl.TestFunction(op.V), constant(op.V.mesh, 1), []
    term = op((u + un) / 2, v, exterior=lambda x: np.cos(3 * t) * gaussian(x), exterior_reach=5.0)
    problem = gofd.Problem(inner((u - un) / dt - f, v) * dx + term, u)
    for steps in (5, 10, 20):
        dt.value = 1 / steps
        u.interpolate(gaussian)
        for t in (np.arange(steps) + 0.5) / steps:
            image = support.gaussian_source(1, 0.5)
            f.interpolate(
                lambda x, t=t, image=image: (
                    np.cos(3 * t) * image(x) - 3 * np.sin(3 * t) * gaussian(x)
                )
            )
            un.x.array[:] = u.x.array
            problem.solve()
        errors.append(gofd.l2_error(problem.expression, lambda x: np.cos(3) * gaussian(x)))
    assert rate((4, 2, 1), errors) == pytest.approx(2, abs=0.15) and errors[-1] < 5e-3


@pytest.mark.serial
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_initial_value_that_misses_the_data_does_not_linger(scheme):
    op = on_interval(scheme)
    u, un, v = function(op.V, lambda x: 1 + x[0]), fem.Function(op.V), ufl.TestFunction(op.V)
    for exterior, value in ((None, 0), (constant(op.V.mesh, 2), 2)):
        problem = gofd.Problem(
            inner(u - un, v) * dx + 0.05 * op((u + un) / 2, v, exterior=exterior), u
        )
        for _ in range(3):
            un.x.array[:] = u.x.array
            problem.solve()
        assert support.by_position(u)[[0, -1]] == pytest.approx([value] * 2)


@pytest.mark.parametrize("scheme", [*serial("linear", "galerkin"), "corrected"])
def test_nonlinear_operand_has_an_exact_jacobian(scheme):
    """If w(u) solves a linear problem, then u follows from it node by node."""
    op = on_interval(scheme, h=0.05)
    u = function(op.V, lambda x: 1 + 0 * x[0])
    v = ufl.TestFunction(op.V)
    c = 2 + ufl.SpatialCoordinate(op.V.mesh)[0]
    F = op(u + u**3, c * v, exterior=10.0) - inner(1.0, c * v) * dx
    problem = gofd.Problem(F, u, petsc_options={"snes_rtol": 1e-12, "ksp_rtol": 1e-12})
    problem.solver.setConvergenceHistory()
    values = all_values(problem.solve())
    expected = all_values(
        gofd.LinearProblem(op, 1.0, a=support.mass(op.V, 1e-30), exterior=10.0).solve()
    )
    np.testing.assert_allclose(values + values**3, expected, atol=1e-3)
    history = problem.solver.getConvergenceHistory()[0]
    # The last step ends in rounding, so the two before it show the order.
    *steps, last = history[-4:] / history[0]
    assert (steps[1:] < 20 * np.square(steps[:-1])).all() and last < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize("scheme", ["linear", "galerkin"])
def test_porous_medium_equation_spreads_from_a_compact_bump(scheme):
    op = on_interval(scheme, 0.5, 0.04)
    u = function(op.V, lambda x: np.maximum(0.25 - x[0] ** 2, 0) ** 2 * 16)
    un = fem.Function(op.V)
    v = ufl.TestFunction(op.V)
    problem, norms = gofd.Problem(inner(u - un, v) * dx + 0.05 * op(u * abs(u), v), u), []
    for _ in range(4):
        un.x.array[:] = u.x.array
        norms.append(gofd.l2_error(problem.solve(), 0))
        assert problem.solver.getKSP().getIterationNumber() < 40
    assert (np.diff(norms) < 0).all() and support.by_position(u)[3:-3].real.min() > 0


@pytest.mark.parametrize("scheme", ["linear", "galerkin"])
def test_two_orders_on_one_component(scheme):
    first = on_interval(scheme, 0.2, 0.05)
    second = gofd.FractionalLaplacian(first.V, 0.9, scheme=scheme)
    u = fem.Function(first.V)
    v = ufl.TestFunction(first.V)
    problem = gofd.Problem(30 * first(u, v) + 0.1 * second(u, v) - inner(1.0, v) * dx, u)
    free = ~support.is_fixed(first)
    A = (30 * shell_to_dense(first.A) + 0.1 * shell_to_dense(second.A))[np.ix_(free, free)]
    b = support.assemble_dense(support.mass(first.V)).sum(axis=1)[free]
    np.testing.assert_allclose(all_values(problem.solve())[free], np.linalg.solve(A, b), atol=1e-8)
    assert problem.solver.getIterationNumber() <= 20


@pytest.mark.parametrize("scheme", SCHEMES)
def test_vector_space(scheme):
    scalar = on_interval(scheme)
    W = fem.functionspace(scalar.V.mesh, ("Lagrange", scalar.V.ufl_element().degree, (2,)))
    op, u, v = gofd.FractionalLaplacian(W, 0.6, scheme=scheme), fem.Function(W), ufl.TestFunction(W)
    F = op(u, v, exterior=(0.0, 3.0)) - inner(ufl.as_vector([1, 2]), v) * dx
    problem, unit = gofd.Problem(F, u), gofd.LinearProblem(scalar, L=support.load(scalar.V, 1.0))
    problem.solve(), unit.solve()
    expected = ufl.as_vector([unit.expression, 3 + 2 * unit.expression])
    assert max(gofd.max_error(problem.expression[i], expected[i]) for i in (0, 1)) < 1e-6
    np.testing.assert_allclose(
        shell_to_dense(op.A), np.kron(shell_to_dense(scalar.A), np.eye(2)), atol=1e-12
    )
    np.testing.assert_allclose(
        support.sparse_to_dense(op.surrogate()),
        np.kron(support.sparse_to_dense(scalar.surrogate()), np.eye(2)),
        atol=1e-12,
    )
    plain = gofd.LinearProblem(op, lambda x: [1 + 0 * x[0], 2 + 0 * x[0]]).solve()
    assert gofd.max_error(plain[1], 2 * plain[0]) < 1e-6 < gofd.l2_error(plain[0], 0)
    image = op.apply(plain)
    assert gofd.l2_error(image[1], 2 * image[0]) < 1e-5


@pytest.mark.parametrize("preconditioner", ["multilevel", *serial("icc", "none")])
def test_local_component_takes_its_conditions_from_bcs(preconditioner):
    """(-Δ)^s a = f, and -b'' = 2 + a - (the exact a) with b = 1 at the ends."""
    msh = meshes.ball(1, 0.1)
    W, (known, f) = mixed(msh, 2, 3), ball_solution(msh, 0.5)
    op = gofd.FractionalLaplacian(W.sub(0), 0.5, scheme="corrected")
    u = fem.Function(W)
    v, q = ufl.TestFunctions(W)
    a, b = ufl.split(u)
    F = (
        op(a, v)
        - inner(f, v) * dx
        + (inner(b.dx(0), q.dx(0)) - inner(2 + a - known, q)) * dx(degree=6)
    )
    problem = gofd.Problem(
        F, u, bcs=[boundary_condition(W.sub(1), 1.0)], preconditioner=preconditioner
    )
    problem.solve()
    assert gofd.l2_error(problem.expression[0], known) < 1e-5
    assert gofd.l2_error(problem.expression[1], lambda x: 2 - x[0] ** 2) < 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_bcs_hold_an_inner_region(scheme):
    op = on_interval(scheme, 0.5, 0.01)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    held = fem.dirichletbc(
        PETSc.ScalarType(1), fem.locate_dofs_geometrical(op.V, lambda x: abs(x[0]) < 0.2001), op.V
    )
    problem = gofd.Problem(op(u, v) - inner(1.0, v) * dx, u, bcs=[held, boundary_condition(op.V)])
    problem.solve()
    # The value is that on a mesh with this hole, and 1 in it.
    assert support.total(problem) == pytest.approx(1.5761, rel=5e-3)
    np.testing.assert_allclose(u.x.array[held.dof_indices()[0]], 1)
    assert problem.solver.getIterationNumber() <= 25


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "pc_type": "fieldsplit",
            "fieldsplit_0_pc_type": "jacobi",
            "fieldsplit_1_pc_type": "jacobi",
        },
    ],
)
@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_saddle_point_of_optimal_control(scheme, options):
    """y + (-Δ)^s p = y_d and (-Δ)^s y = 100 p, for the solution y = 100 p / λ along a mode."""
    scalar = on_interval(scheme, 0.5, 0.05)
    W = mixed(scalar.V.mesh, *[scalar.V.ufl_element().degree] * 2)
    eigen = gofd.EigenProblem(scalar, 1)
    (value,), mode = eigen.solve()[0], eigen.expressions[0]
    u, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    y, p = ufl.split(u)
    F = inner(y - mode, v) * dx + scalar(p, v) + scalar(y, q) - inner(100 * p, q) * dx
    problem = gofd.Problem(F, u, petsc_options=options)
    problem.solve()
    assert problem.solver.getPC().getType() == options.get("pc_type", "lu")
    error = gofd.l2_error(problem.expression[0], mode * constant(W.mesh, 1 / (1 + value**2 / 100)))
    assert error < (1e-6 if scheme == "corrected" else 2e-3)


def test_only_what_changed_is_rebuilt():
    op = on_interval("corrected")
    u = fem.Function(op.V)
    un = fem.Function(op.V)
    v = ufl.TestFunction(op.V)
    dt = constant(op.V.mesh, 1)
    problem = gofd.Problem(inner((u - un) / dt - 1, v) * dx + op((u + un) / 2, v), u)

    def counts():
        return np.array(
            [common.timing(f"GoFD: {x}")[0] for x in ("spreading", "local terms", "preconditioner")]
        )

    for dt.value, rebuilt in ((1, [0, 0, 0]), (1, [0, 0, 0]), (0.1, [0, 1, 1])):
        before, un.x.array[:] = counts(), u.x.array
        problem.solve()
        assert list(counts() - before) == rebuilt


def test_the_preconditioner_follows_a_large_change():
    op = on_interval("galerkin", h=0.01)
    u, v, rate = fem.Function(op.V), ufl.TestFunction(op.V), constant(op.V.mesh, 1)
    F = inner(rate * u - 1, v) * dx + op(u, v)
    old = gofd.Problem(F, u)
    for rate.value in (1, 1e5, 30):
        new = gofd.Problem(F, u)
        old.solve(), new.solve()
        assert old.solver.getIterationNumber() == new.solver.getIterationNumber()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_assemble_gives_each_rank_of_form(scheme):
    op = on_interval(scheme, h=0.25)
    trial, v = support.arguments(op.V)
    solved = gofd.LinearProblem(op, 1.0, a=support.mass(op.V, 3.0))
    u, A, free = solved.solve(), shell_to_dense(solved.A), ~support.is_fixed(op)
    np.testing.assert_allclose(
        shell_to_dense(gofd.assemble(op(trial, v) + 3 * inner(trial, v) * dx)), A, atol=1e-12
    )
    b, load = (
        support.gather(WORLD, x.array)
        for x in (gofd.assemble(op(u, v) + 3 * inner(u, v) * dx), solved.b)
    )
    np.testing.assert_allclose(b, load * free, atol=1e-6)
    energy = gofd.assemble(op(u, u) + 3 * inner(u, u) * dx)
    assert energy == pytest.approx(load @ np.linalg.solve(A, load), rel=1e-6)
    assert gofd.assemble(solved.expression * dx) == pytest.approx(energy, rel=1e-6)


def test_assemble_gives_bcs_in_the_weighted_basis():
    op = on_interval("corrected", 0.5)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    core = fem.locate_dofs_geometrical(op.V, lambda x: abs(x[0]) < 0.31)
    bcs = [fem.dirichletbc(function(op.V, gofd.BallSolution(1, 0.5).u), core)]
    values = support.gather(WORLD, gofd.assemble(op(u, v), bcs).array)
    # The weight is √((1 - x²) / 2).
    np.testing.assert_allclose(values, 2**0.5 * (abs(support.all_points(op.V)[:, 0]) < 0.31))


@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_matrices_serve_in_ts(scheme):
    op = on_interval(scheme, h=0.25)
    trial, v = support.arguments(op.V)
    A, M = gofd.assemble(op(trial, v)), gofd.assemble(inner(trial, v) * dx + 0 * op(trial, v))
    J, (x, r) = A.copy(), A.createVecs()

    def residual(ts, t, x, slope, r):
        A.mult(x, r)
        M.multAdd(slope, r, r)

    def jacobian(ts, t, x, slope, shift, *matrices):
        A.copy(J)
        J.axpy(shift, M)

    ts = PETSc.TS().create(WORLD)
    ts.setType("cn")
    ts.setIFunction(residual, r)
    ts.setIJacobian(jacobian, J)
    ts.getSNES().getKSP().getPC().setType("jacobi")
    ts.setTimeStep(0.02)
    ts.setMaxTime(0.4)
    ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)
    x.array[:] = gofd.assemble(inner(1.0, v) * dx + 0 * op(fem.Function(op.V), v)).array
    expected = scipy.linalg.expm(
        -0.4 * np.linalg.solve(shell_to_dense(M), shell_to_dense(A))
    ) @ support.gather(WORLD, x.array)
    ts.solve(x)
    np.testing.assert_allclose(support.gather(WORLD, x.array), expected, atol=2e-4)
    ts.destroy()

    sparse, total = op.surrogate(), op.A.copy()
    total.axpy(100.0, sparse)
    np.testing.assert_allclose(
        shell_to_dense(total),
        shell_to_dense(op.A) + 100 * support.sparse_to_dense(sparse),
        atol=1e-10,
    )


@pytest.mark.skipif(support.COMPLEX, reason="TAO needs a real build")
def test_matrices_serve_in_tao():
    op = on_interval("galerkin")
    u, (trial, v) = fem.Function(op.V), support.arguments(op.V)

    def objective(tao, x, gradient):
        u.x.array[: x.getLocalSize()] = x.array_r
        u.x.scatter_forward()
        gofd.assemble(op(u, v) + inner(u**3 - 1, v) * dx).copy(gradient)
        return gofd.assemble(op(u, u) / 2 + (u**4 / 4 - u) * dx)

    def hessian(tao, x, H, P):
        gofd.assemble(op(trial, v) + inner(3 * u**2 * trial, v) * dx).copy(H)

    tao, (x, gradient) = PETSc.TAO().create(WORLD), op.A.createVecs()
    tao.setType("nls")
    tao.setObjectiveGradient(objective, gradient)
    tao.setHessian(hessian, op.A.copy())
    tao.getKSP().getPC().setType("jacobi")
    tao.solve(x)
    tao.destroy()
    expected = gofd.NonlinearProblem(op, inner(u**3 - 1, v) * dx, u).solve()
    np.testing.assert_allclose(support.gather(WORLD, x.array), all_values(expected), atol=1e-6)


def test_forms_that_cannot_be_right_are_refused():
    op = on_interval("corrected", h=0.25)
    other = gofd.FractionalLaplacian(op.V, 0.3, scheme="corrected")
    u, (trial, v), x = fem.Function(op.V), support.arguments(op.V), ufl.SpatialCoordinate(op.V.mesh)
    W = mixed(op.V.mesh, 2, 1)
    w, (p, q) = fem.Function(W), ufl.TestFunctions(W)
    for attempt, error, cause in [
        (lambda: op(u, v) * dx, TypeError, "integral already"),
        (lambda: x[0] * op(u, v), TypeError, "beside the test function"),
        (lambda: op(u, v) + u * v, TypeError, "times ufl.dx"),
        (lambda: op(1.0, v), TypeError, "UFL"),
        (lambda: op(w, v), ValueError, "shape"),
        (lambda: op(fem.Function(meshes.p1(meshes.ball(1, 0.5))), v), ValueError, "another mesh"),
        (lambda: gofd.Problem(op(u, v) + other(u, v), u), ValueError, "one weight.*galerkin"),
        (lambda: gofd.Problem(op(u.dx(0), v), u), ValueError, "derivatives.*galerkin"),
        (lambda: gofd.Problem(op(u, v.dx(0)), u), ValueError, "without derivatives"),
        (lambda: gofd.Problem(op(u, u * v), u), ValueError, "must not depend"),
        (lambda: gofd.Problem(op(v, v), u), ValueError, "second place"),
        (lambda: gofd.Problem(op(u, u), u), ValueError, "no test function"),
        (lambda: gofd.Problem(op(w[1], q), w), ValueError, "element"),
        (lambda: gofd.Problem(op(w.sub(0), p), w), ValueError, "ufl.split"),
        (lambda: gofd.Problem(op(u, v), trial), TypeError, "Function"),
        (lambda: gofd.Problem(op(u, v), u, bcs=[0]), TypeError, "DirichletBC"),
        (
            lambda: gofd.Problem(op(u, v), u, bcs=[boundary_condition(W.sub(0))]),
            ValueError,
            "space of the unknown",
        ),
        (
            lambda: gofd.Problem(op(u, v), u, bcs=[boundary_condition(op.V, 1)]).solve(),
            ValueError,
            "exterior=",
        ),
        (
            lambda: gofd.Problem(op(u, v) + op(u, v, exterior=1), u).solve(),
            ValueError,
            "same exterior",
        ),
    ]:
        with pytest.raises(error, match=cause):
            attempt()


@pytest.mark.parametrize("scheme", [*serial("linear"), "corrected"])
def test_a_step_in_the_solution_is_not_taken_for_linear(scheme):
    op = on_interval(scheme)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    step = ufl.conditional(ufl.real(u) > 1e-9, 1.0, 0.0)
    options = {"snes_linesearch_type": "basic"}
    problem = gofd.Problem(op(u, v) - inner(1 + step, v) * dx, u, petsc_options=options)
    expected = gofd.LinearProblem(op, L=inner(2.0, v) * dx).solve()
    np.testing.assert_allclose(all_values(problem.solve()), all_values(expected), atol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_known_function_in_the_operand_sets_the_boundary_values(scheme):
    op = on_interval(scheme)
    u, v, known = fem.Function(op.V), ufl.TestFunction(op.V), function(op.V, lambda x: 2 + x[0])
    gofd.Problem(op(u - known, v), u).solve()
    np.testing.assert_allclose(all_values(u), all_values(known), atol=1e-7)
    with pytest.warns(UserWarning, match="discontinuous"):
        op(u, fem.Function(fem.functionspace(op.V.mesh, ("DG", 0))) * v)


def test_each_measure_keeps_its_own_tags():
    op = on_interval("corrected", h=0.25)
    msh, u, v = op.V.mesh, fem.Function(op.V), ufl.TestFunction(op.V)
    x, results = ufl.real(ufl.SpatialCoordinate(msh)[0]), []
    halves = (mesh.locate_entities(msh, 1, lambda x, c=c: c * x[0] > -1e-9) for c in (-1, 1))
    left, right = (dx(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, c, 1)) for c in halves)
    by_tags = inner(u, v) * left - inner(1.0, v) * right
    for local in (by_tags, inner(ufl.conditional(x < 0, u, -1), v) * dx):
        u.x.array[:] = 0
        results.append(all_values(gofd.Problem(op(u, v) + local, u).solve()))
    np.testing.assert_allclose(*results, atol=1e-6)
