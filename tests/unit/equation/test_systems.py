"""Several unknowns in a vector or a mixed space."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from problems import ball_solution, boundary_condition, mixed, on_interval
from support import constant, serial, shell_to_dense, slow
from ufl import dx, inner

import dolfinx_gofd as gofd


@pytest.mark.parametrize("scheme", [*slow("linear", "galerkin"), "corrected"])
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
@pytest.mark.parametrize("scheme", [*slow("linear"), "corrected"])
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


@pytest.mark.parametrize("scheme", ["linear", *slow("galerkin"), "corrected"])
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
