"""What users set on a solver is obeyed, and the result is right or refused."""

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, p1
from support import all_values, constant, load, mass

import dolfinx_gofd as gofd


def on_square(n=12):
    msh = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [n, n])
    return gofd.FractionalLaplacian(p1(msh), 0.5)


def total(problem):
    return all_values(problem.solve()).sum()


def cubic(op, **options):
    u = fem.Function(op.V)
    return gofd.NonlinearProblem(op, load(op.V, u**3 - 3), u, petsc_options=options)


# Unless a test derives them, the numbers are those of the first release.


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_a_potential_that_is_constant_in_places(preconditioner):
    op = on_square()
    x = ufl.SpatialCoordinate(op.V.mesh)
    well = mass(op.V, 1 + 4 * ufl.exp(-60 * ufl.dot(x, x)))
    values = gofd.EigenProblem(op, 2, a=well, preconditioner=preconditioner).solve()[0]
    np.testing.assert_allclose(values, [2.97551, 4.20787], atol=1e-5)

    op = on_square(40)
    plain, shifted = (
        gofd.EigenProblem(op, 1, a=a, preconditioner=preconditioner).solve()[0]
        for a in (None, mass(op.V, 3))
    )
    assert shifted == pytest.approx(plain + 3, rel=1e-9)


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_coefficients_may_start_at_zero(preconditioner):
    op, settings = on_square(), {"preconditioner": preconditioner}
    k, c = constant(op.V.mesh, 0), constant(op.V.mesh, 0)
    problems = [
        gofd.LinearProblem(op, 1.0, a=mass(op.V, 3), coefficient=k, **settings),
        gofd.LinearProblem(op, 1.0, a=mass(op.V, c), **settings),
    ]
    k.value, c.value = 1, 3
    assert list(map(total, problems)) == pytest.approx([24.76061] * 2, abs=1e-5)


def test_a_preconditioning_matrix_of_the_user_stays():
    op = on_square()
    P, linear, nonlinear = op.surrogate("star"), gofd.LinearProblem(op, 1.0), cubic(op)
    linear.solver.setOperators(linear.A, P)
    nonlinear.solver.setJacobian(None, nonlinear.solver.getJacobian()[0], P)
    assert [total(linear), total(nonlinear)] == pytest.approx([60.59127, 121.12401], abs=1e-4)
    assert linear.solver.getOperators()[1] == P == nonlinear.solver.getKSP().getOperators()[1]
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    multilevel = gofd.Problem(op(u, v) + load(op.V, u**3 - 3), u)
    multilevel.solver.setJacobian(None, multilevel.solver.getJacobian()[0], P)
    assert total(multilevel) == pytest.approx(121.12401, abs=1e-4)


def test_diagonal_scaling_leaves_the_matrices_as_they_were():
    op, options = on_square(), {"ksp_diagonal_scale": None}
    problem = gofd.LinearProblem(op, 1.0, a=mass(op.V, 3), petsc_options=options)
    assert [total(problem) for _ in range(2)] == pytest.approx([24.76061] * 2, abs=1e-5)
    assert total(cubic(op, **options)) == pytest.approx(121.12401, abs=1e-4)


@pytest.mark.parametrize("method", ["cr", "bcgsl", "cgls", "pipecg", "symmlq", "tfqmr"])
def test_other_krylov_methods(method):
    op = on_square(18)
    problem = gofd.LinearProblem(op, 1.0, a=mass(op.V, 3), petsc_options={"ksp_type": method})
    assert total(problem) == pytest.approx(57.56383, abs=1e-4)


def test_a_linear_solve_without_a_test_must_still_converge():
    op, test = on_square(), {"ksp_convergence_test": "skip"}
    with pytest.raises(gofd.ConvergenceError, match="not converge"):
        gofd.LinearProblem(op, 1.0, petsc_options=test | {"ksp_max_it": 1}).solve()
    problem = gofd.LinearProblem(op, 1.0, petsc_options=test | {"ksp_max_it": 25})
    assert total(problem) == pytest.approx(60.59127, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "snes_max_it": 500},
        {"ksp_convergence_test": "skip", "ksp_max_it": 3},
        {"snes_convergence_test": "skip", "snes_max_it": 8, "snes_linesearch_type": "basic"},
        {"snes_type": "vinewtonrsls"},
    ],
    ids=str,
)
def test_newton_with_inexact_steps_or_without_a_test_converges(options, caplog):
    assert total(cubic(on_square(), **options)) == pytest.approx(121.12401, abs=1e-4)
    assert "has not converged" not in caplog.text


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"snes_type": "ksponly"}, 1),
        ({"snes_convergence_test": "skip", "snes_max_it": 2, "snes_linesearch_type": "basic"}, 2),
    ],
)
def test_a_fixed_number_of_newton_steps_gives_their_result_and_a_notice(options, steps, caplog):
    op = on_square()
    w, problem = fem.Function(op.V), cubic(op, **options)
    step = gofd.LinearProblem(op, a=mass(op.V, 3 * w**2), L=load(op.V, 2 * w**3 + 3), u=w)
    for _ in range(2):
        for _ in range(steps):
            step.solve()
        assert gofd.max_error(problem.solve(), w) < 1e-6
    assert caplog.text.count("has not converged") == (WORLD.rank == 0)


def test_finite_differences_for_the_jacobian_are_refused_on_all_ranks():
    with pytest.raises(ValueError, match="snes_fd"):
        cubic(on_square(4), snes_fd=None)


@pytest.mark.parametrize("bounds", [None] + [(0.0, None)] * (not support.COMPLEX))
def test_newton_forgets_a_poor_guess(bounds):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.05)), 0.6)
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    problem = gofd.Problem(op(u, v) + load(op.V, ufl.sinh(u) - 1), u, bounds=bounds)
    expected = all_values(problem.solve())
    for u.x.array[:] in (20, 30):
        np.testing.assert_allclose(all_values(problem.solve()), expected, atol=1e-7)


def test_a_singular_system_is_refused():
    """Without bcs, local diffusion alone leaves a constant free, and the source has a mean."""
    V = p1(meshes.ball(1, 0.1))
    for preconditioner in ("icc", "multilevel", "none"):
        F = support.stiffness(V) - load(V, 1.0)
        with pytest.raises(gofd.ConvergenceError):
            gofd.Problem(F, fem.Function(V), preconditioner=preconditioner).solve()


def test_an_error_of_petsc_keeps_its_cause():
    op = on_square(4)
    with pytest.raises(ValueError, match="PC type best") as caught:
        gofd.LinearProblem(op, petsc_options={"pc_type": "best"})
    assert isinstance(caught.value.__cause__, PETSc.Error)

    # A zero pivot is no fault of a setting's.
    options = {"pc_type": "lu", "pc_factor_zeropivot": 1e9, "ksp_error_if_not_converged": True}
    if WORLD.size == 1:
        with pytest.raises(PETSc.Error, match="Zero pivot"):
            gofd.LinearProblem(op, 1.0, petsc_options=options).solve()
