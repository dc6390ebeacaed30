"""Where warnings point."""

import meshes
import pytest
import support
import ufl
from meshes import p1
from support import gaussian

import dolfinx_gofd as gofd


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


def test_warnings_point_at_the_users_line(op):
    u, v = support.arguments(op.V)
    with pytest.warns(UserWarning) as caught:
        gofd.LinearProblem(op, a=ufl.inner(u.dx(0), v) * ufl.dx, petsc_options={"ksp_type": "cg"})
        gofd.LinearProblem(op, exterior=gaussian, exterior_reach=0.1, exterior_far_value=1).solve()
    assert [warning.filename for warning in caught] == [__file__] * 2
