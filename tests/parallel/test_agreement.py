"""Several ranks give the answer of one."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
from meshes import WORLD, lagrange, p1, shaped
from problems import solved
from support import by_position, gaussian

import dolfinx_gofd as gofd


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.parametrize("case", ["interval", "ball", "graded", "on facets", "empty ranks"])
@pytest.mark.filterwarnings("ignore:The domain has a feature")
@pytest.mark.ranks
def test_p1_on_simplices(case, scheme):
    def solve(comm, fft, preconditioner):
        create, spacing = {
            "interval": (lambda: meshes.ball(1, 0.05, comm), "auto"),
            "ball": (lambda: meshes.ball(3, 0.35, comm), "auto"),
            "graded": (lambda: meshes.graded_disc(comm=comm), 0.03),
            "on facets": (lambda: meshes.box(2, 8, comm), 1 / 16),
            "empty ranks": (lambda: meshes.ball(2, 0.1, comm), "auto"),
        }[case]
        spread = case == "empty ranks" and comm.size > 1
        msh = meshes.on_last_rank(*meshes.ball_arrays(2, 0.1)) if spread else create()
        op = gofd.FractionalLaplacian(p1(msh), 0.6, spacing=spacing, scheme=scheme, fft=fft)
        problem = gofd.LinearProblem(op, lambda x: 1 + x[0], preconditioner=preconditioner)
        return op.grid.spacing, by_position(problem.solve())

    spacing, expected = solve(MPI.COMM_SELF, "gathered", "multilevel")
    for settings in (("gathered", "icc"), ("distributed", "multilevel")):
        actual = solve(MPI.COMM_WORLD, *settings)
        assert actual[0] == spacing
        np.testing.assert_allclose(actual[1], expected, atol=2e-7)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "case", ["cubic interval", "curved quadrilaterals", "hexahedra", "galerkin"]
)
def test_other_spaces_with_exterior_data(case):
    def solve(comm, fft, preconditioner):
        create, degree = {
            "cubic interval": (lambda: meshes.ball(1, 0.2, comm), 3),
            "curved quadrilaterals": (
                lambda: shaped(meshes.disc, "quadrilateral", 0.3, 2, comm),
                2,
            ),
            "hexahedra": (lambda: meshes.bricks(3, 3, comm), 1),
            "galerkin": (lambda: meshes.box(2, 4, comm), 3),
        }[case]
        V, scheme = lagrange(create(), degree), case if case == "galerkin" else "corrected"
        op = gofd.FractionalLaplacian(
            V, 0.6, scheme=scheme, fft=fft, spacing=(0.02, 0.08, 0.25)[V.mesh.topology.dim - 1]
        )
        data = {
            "exterior": lambda x: gaussian(x - 0.3) * (x[0] < 1.7),
            "exterior_reach": 2.0,
            "exterior_far_value": 0,
        }
        problem = solved(op, lambda x: 1 + x[0], preconditioner=preconditioner, **data)
        return support.by_position(problem.u), support.by_position(op.apply(problem.u, **data))

    expected = solve(MPI.COMM_SELF, "gathered", "multilevel")
    for settings in (("gathered", "icc"), ("distributed", "multilevel")):
        values, image = solve(WORLD, *settings)
        np.testing.assert_allclose(values, expected[0], atol=1e-6)
        np.testing.assert_allclose(image, expected[1], atol=1e-4)
