"""Random combinations of everything, each equal to a dense solve or clearly refused."""

import warnings

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import WORLD
from support import constant, gather
from ufl import dx, inner

import dolfinx_gofd as gofd

OPTIONS = [
    {},
    {},
    {"ksp_type": "gmres", "ksp_pc_side": "left"},
    {"ksp_type": "bcgs"},
    {"ksp_type": "minres"},
    {"ksp_norm_type": "preconditioned"},
    {"ksp_initial_guess_nonzero": True},
    {"pc_type": "jacobi"},
    {"pc_type": "lu"},
    {"ksp_type": "preonly", "pc_type": "lu"},
    {"ksp_type": "richardson", "ksp_max_it": 5},
    {"ksp_max_it": 2},
]


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    msh = pick(
        lambda: meshes.ball(1, 0.25),
        lambda: meshes.jittered_box(2, 3, seed),
        lambda: meshes.bricks(2, 2),
    )()
    V, scheme = meshes.lagrange(msh, pick(1, 1, 2)), pick("linear", "galerkin", "corrected")
    op = gofd.FractionalLaplacian(
        V, pick(0.3, 0.8), scheme=scheme, spacing=0.08, fft=pick("gathered", "distributed")
    )
    (u, v), x = support.arguments(V), ufl.real(ufl.SpatialCoordinate(msh)[0])
    reaction, penalty = constant(msh, pick(0, 1, -6, 1e4)), constant(msh, pick(0, 0, 1e11))
    local = inner((reaction + ufl.conditional(x > 0.6, penalty, 0)) * u, v)
    local += pick(0, 0, inner(2 * u.dx(0), v), inner(ufl.grad(u), ufl.grad(v)))
    data = {"exterior": pick(None, 1.5, support.gaussian), "exterior_reach": 3.0}
    settings = {
        "preconditioner": pick("icc", "icc-star", "multilevel", "none"),
        "petsc_options": pick(*OPTIONS),
    }
    return op, local * dx, data, settings, pick("linear", "nonlinear", "form")


def create(op, a, data, settings, kind):
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    if kind == "linear":
        return gofd.LinearProblem(op, a=a, L=inner(1.0, v) * dx, **data, **settings)
    F = ufl.action(a, u) - inner(1.0, v) * dx
    if kind == "nonlinear":
        return gofd.NonlinearProblem(op, F, u, **data, **settings)
    return gofd.Problem(op(u, v, **data) + F, u, **settings)


@pytest.mark.parametrize(
    "seeds",
    [
        range(12),
        *support.serial(range(12, 60)),
        pytest.param(range(60, 130), marks=pytest.mark.study),
        pytest.param([278], marks=pytest.mark.study),  # A penalty beside an ill-conditioned block.
    ],
    ids=str,
)
def test_equal_to_a_dense_solve_or_refused(seeds):
    solved = 0
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="ignore"):
                op, a, data, settings, kind = draw(seed)
                actual = support.all_values(create(op, a, data, settings, kind).solve())
        except (ValueError, gofd.ConvergenceError) as error:
            assert any(
                word in str(error) for word in ("scheme=", "petsc_options", "ksp_type", "rescale")
            ), seed
            continue

        with warnings.catch_warnings(action="ignore"):
            reference = create(op, a, data, {"petsc_options": {"pc_type": "lu"}}, "linear")
            reference.solve()
        A, b = support.shell_to_dense(reference.A), gather(WORLD, reference.b.array)
        scale = abs(A.diagonal()) ** -0.5
        unknowns = scale * np.linalg.solve(scale[:, None] * A * scale, scale * b)
        weight = fem.Function(op.V)
        weight.interpolate(
            fem.Expression(op.weight + weight, op.V.element.interpolation_points, WORLD)
        )
        lift = gather(WORLD, reference._method.equation.rest)
        expected = support.all_values(weight) * unknowns + lift
        np.testing.assert_allclose(
            actual, expected, atol=2e-5 * abs(expected).max(), err_msg=str(seed)
        )
        solved += 1
    assert solved > len(seeds) / 4
