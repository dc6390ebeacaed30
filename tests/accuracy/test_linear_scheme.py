"""The paper's scheme against exact solutions."""

import re

import meshes
import numpy as np
import pytest
import support
from meshes import p1
from support import rate

import dolfinx_gofd as gofd


def solve_on_ball(dim, h, s, k=0, spacing="min_height", **settings):
    exact = gofd.BallSolution(dim, s, k)
    op = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), s, spacing=spacing)
    problem = gofd.LinearProblem(op, exact.f, **settings)
    return gofd.l2_error(problem.solve(), exact.u), problem.solver.getIterationNumber()


# The expected errors and iterations come from a separate implementation of the method.
@pytest.mark.parametrize(
    ("s", "expected"), [(0.25, (8.6e-2, 5.1e-2)), (0.5, (2.7e-2, 1.3e-2)), (0.75, (5.9e-3, 2.7e-3))]
)
@pytest.mark.slow
def test_disc(s, expected):
    errors = [solve_on_ball(2, h, s)[0] for h in (0.05, 0.025)]
    np.testing.assert_allclose(errors, expected, rtol=0.15)
    assert rate((0.05, 0.025), errors) == pytest.approx(min(1, s + 0.5), abs=0.15)


@pytest.mark.slow
def test_ball():
    errors = [solve_on_ball(3, h, 0.5)[0] for h in (0.2, 0.1)]
    np.testing.assert_allclose(errors, (0.20, 0.103), rtol=0.15)
    assert rate((0.2, 0.1), errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("s", [0.25, 0.5, 0.95])
@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.serial
def test_interval(s, k):
    sizes = (0.002, 0.001, 0.0005)
    errors = [solve_on_ball(1, h, s, k)[0] for h in sizes]
    assert rate(sizes, errors) == pytest.approx(min(1, s + 0.5), abs=0.1)
    assert errors[-1] < (1 + k) * 0.0005 ** min(1, s + 0.5)


@pytest.mark.parametrize(("dim", "h"), [(2, 0.05), (3, 0.2)])
@pytest.mark.parametrize("s", [0.25, 0.75, 0.95])
@pytest.mark.slow
def test_auto_spacing_costs_little_accuracy(dim, h, s):
    assert solve_on_ball(dim, h, s, spacing="auto")[0] < 1.15 * solve_on_ball(dim, h, s)[0]


@pytest.mark.parametrize(("s", "expected"), [(0.5, (31, 28, 25)), (0.9, (102, 51, 43))])
@pytest.mark.serial
def test_iterations(s, expected):
    names = ("none", "icc-star", "icc")
    counts = [solve_on_ball(2, 0.025, s, preconditioner=name)[1] for name in names]
    assert counts[2] <= counts[1] and counts[2] < counts[0]
    np.testing.assert_allclose(counts, expected, rtol=0.1)


@pytest.mark.parametrize(
    ("dim", "h", "s"), [(1, 0.2, 0.25), (2, 0.25, 0.25), (3, 0.4, 0.5), (2, 0.05, 0.5)]
)
def test_a_coarse_mesh_gets_one_warning_with_the_size_of_the_error(dim, h, s, caplog):
    V = p1(meshes.ball(dim, h))
    op, better = (gofd.FractionalLaplacian(V, s, scheme=name) for name in ("linear", "corrected"))
    gofd.LinearProblem(op, exterior=1.0).solve()
    gofd.LinearProblem(op, 1.0, a=support.stiffness(V)).solve()
    # A first run on a machine says that it compiles.
    assert all(record.message.startswith("Compiling") for record in caplog.records)
    problems = [gofd.LinearProblem(x, 1.0) for x in (op, op, better)]
    for problem in problems:
        problem.solve()
    error = 1 - support.total(problems[0]) / support.total(problems[2])
    claims = re.findall(r'roughly (\d+)%. scheme="corrected"', caplog.text)
    assert len(claims) == (error > 0.05 and meshes.WORLD.rank == 0)
    assert all(error / 2 < float(claim) / 100 < 2 * error for claim in claims)
