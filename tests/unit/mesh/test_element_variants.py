"""Neither the order nor the placing of an element's nodes changes an answer."""

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD
from ufl import dx, inner

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import cell_nodes


def tensor_product(cell, degree):
    arguments = basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    return basix.ufl.wrap_element(basix.create_tp_element(*arguments))


def results(V, scheme):
    op, x = gofd.FractionalLaplacian(V, 0.5, scheme=scheme), ufl.SpatialCoordinate(V.mesh)
    problems = [
        gofd.LinearProblem(op, 1.0),
        gofd.LinearProblem(op, ufl.sin(3 * x[0]) + x[1] ** 2),
        gofd.LinearProblem(op, lambda x: x[0], exterior=support.gaussian, exterior_reach=1.0),
    ]
    for problem in problems:
        problem.solve()
    eigenvalue = gofd.EigenProblem(op, 1, a=support.mass(V, 5 * x[0])).solve()[0][0]
    return [*(gofd.assemble(p.expression * dx) for p in problems), eigenvalue]


@pytest.mark.filterwarnings("ignore:The exterior data's tail")
@pytest.mark.parametrize(
    ("dim", "degree", "scheme"),
    [
        pytest.param(3, 1, "corrected", marks=pytest.mark.slow),
        pytest.param(2, 3, "corrected", marks=pytest.mark.slow),
        (2, 2, "corrected"),
        pytest.param(2, 1, "galerkin", marks=pytest.mark.slow),
    ],
)
def test_tensor_product_order(dim, degree, scheme):
    msh = meshes.bricks(dim, 3)
    V = fem.functionspace(msh, tensor_product(msh.basix_cell(), degree))
    expected = results(meshes.lagrange(msh, degree), scheme)
    np.testing.assert_allclose(results(V, scheme), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The exterior data's tail")
def test_another_order_under_the_linear_scheme():
    msh = meshes.small(2)
    V = fem.functionspace(msh, basix.ufl.element("P", "triangle", 1, dof_ordering=[2, 0, 1]))
    np.testing.assert_allclose(results(V, "linear"), results(meshes.p1(msh), "linear"), rtol=1e-6)


def test_a_mesh_whose_own_nodes_are_in_tensor_product_order():
    whole = mesh.create_unit_square(meshes.MPI.COMM_SELF, 4, 4, mesh.CellType.quadrilateral)
    element = tensor_product(whole.basix_cell(), 1)
    cells = cell_nodes(whole)[:, np.argsort(element.basix_element.dof_ordering)]
    keep = slice(None) if WORLD.rank == 0 else slice(0)
    geometry = basix.ufl.blocked_element(element, (2,))
    msh = mesh.create_mesh(WORLD, cells[keep], geometry, whole.geometry.x[keep, :2])
    V = fem.functionspace(msh, element)
    u, v = fem.Function(V), ufl.TestFunction(V)
    gofd.Problem(gofd.FractionalLaplacian(V, 0.5)(u, v) - inner(1.0, v) * dx, u).solve()
    assert gofd.assemble(1 * dx(msh)) == pytest.approx(1)
    assert gofd.assemble(u * dx) == pytest.approx(0.18132, abs=1e-5)
