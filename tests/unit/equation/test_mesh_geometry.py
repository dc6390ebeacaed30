"""Problems on meshes that have moved, are curved, or have single precision."""

import warnings

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from problems import KINDS, plain
from support import all_values, gaussian, load, mass

import dolfinx_gofd as gofd


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_a_moved_mesh_is_noticed(scheme):
    V = p1(meshes.ball(1, 0.02))
    op = gofd.FractionalLaplacian(V, 0.75, scheme=scheme)
    earlier = [plain(kind, op) for kind in KINDS] + [gofd.EigenProblem(op, 1)]
    V.mesh.geometry.x[:] *= 2
    for attempt in (*(problem.solve for problem in earlier), lambda: plain("linear", op)):
        with pytest.raises(ValueError, match="moved"), warnings.catch_warnings(action="ignore"):
            attempt()
    with pytest.warns(UserWarning, match="old domain"):
        assert all_values(gofd.LinearProblem(op, lambda x: 1.0).solve()).max() == pytest.approx(
            0.752, rel=0.01
        )


def test_the_linear_scheme_straightens_curved_cells_in_every_term():
    results = []
    for order in (1, 2):
        V = p1(meshes.curved_ball(2, 0.3, order))
        op, before = gofd.FractionalLaplacian(V, 0.5), V.mesh.geometry.x.copy()

        def source(x, V=V, before=before):
            assert np.array_equal(V.mesh.geometry.x, before)
            return gaussian(x)

        u = gofd.LinearProblem(op, source, a=mass(V, 50.0)).solve()
        w, v = fem.Function(V), ufl.TestFunction(V)
        problem = gofd.Problem(op(w, v) + load(V, w**3 - 1) - ufl.inner(1.0, v) * ufl.ds, w)
        energy = gofd.assemble(op(problem.solve(), w) + w * ufl.dx)
        value = gofd.EigenProblem(op, 1, a=mass(V, -1000.0)).solve()[0]
        results.append([*support.by_position(u), *value, energy])
        assert np.array_equal(V.mesh.geometry.x, before)
    np.testing.assert_allclose(*results, atol=1e-7)


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_float32_mesh(scheme):
    exact, errors = gofd.BallSolution(2, 0.5, 1), []
    for dtype in (np.float32, np.float64):
        V = p1(meshes.from_arrays(*meshes.ball_arrays(2, 0.1), dtype=dtype))
        op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme)
        problem = gofd.LinearProblem(
            op, exact.f, a=support.mass(V, 0.01), preconditioner="multilevel"
        )
        assert problem.solve().x.array.real.dtype == dtype
        assert problem.solver.getType() == "cg"
        errors.append(gofd.l2_error(problem.expression, exact.u))
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
