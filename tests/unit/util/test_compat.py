"""What differs between the versions of DOLFINx."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import common, cpp, fem, graph, mesh
from meshes import WORLD, p1
from support import all_values, constant

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import cell_nodes, coordinate_element, with_corners
from dolfinx_gofd._util.requirements import DOLFINX_VERSION
from dolfinx_gofd.io.write import write_xdmf

pytestmark = pytest.mark.three_ranks


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


def test_bcs_of_the_next_dolfinx(op, monkeypatch):
    """There a condition gives the Python object of its space."""
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    core = fem.locate_dofs_geometrical(op.V, lambda x: abs(x[0]) < 0.21)
    bcs = [fem.dirichletbc(constant(op.V.mesh, 1), core, op.V)]
    expected = all_values(gofd.Problem(op(u, v), u, bcs=bcs).solve())
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: op.V))
    np.testing.assert_allclose(all_values(gofd.Problem(op(u, v), u, bcs=bcs).solve()), expected)
    assert expected.max() == 1


@pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
@pytest.mark.parametrize("dtype", [np.float64, *support.slow(np.float32)])
def test_gradient_by_a_constant_in_each_kind_of_integral(dtype):
    """J is linear in the Constant, so each derivative is J where that entry alone is one."""
    V = p1(meshes.from_arrays(*meshes.ball_arrays(1, 0.25), dtype=dtype))
    op = gofd.FractionalLaplacian(V, 0.75, scheme="galerkin")
    u, v = fem.Function(V, dtype=dtype), ufl.TestFunction(V)
    c = fem.Constant(V.mesh, np.ones((2, 2), dtype))
    middle = mesh.meshtags(V.mesh, 0, mesh.locate_entities(V.mesh, 0, lambda x: x[0] == 0), 1)
    dP = ufl.Measure("dP", V.mesh, subdomain_data=middle)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    F = op(u - c[0, 0] * (1 - x**2), v) - c[0, 1] * v * ufl.dx
    F -= c[1, 0] * ufl.avg(v) * ufl.dS + c[1, 1] * v * dP(1)
    problem = gofd.Problem(F, u)
    expected = []
    for entries in np.eye(4):
        c.value = entries.reshape(2, 2)
        expected.append(gofd.assemble(problem.solve() * ufl.dx))
    gradient = problem.gradient(u * ufl.dx, c)
    assert gradient.shape == (2, 2) and min(expected) > 0.1
    np.testing.assert_allclose(gradient.ravel(), expected, rtol=1e-5)


def create_foreign_real_space(msh):
    """A piecewise constant space whose cells all share one dof, as scifem makes it."""
    constants = fem.functionspace(msh, ("DG", 0))
    owned = int(WORLD.rank == 0)
    ghosts, owners = np.zeros(1 - owned, np.int64), np.zeros(1 - owned, np.int32)
    index_map = common.IndexMap(WORLD, owned, ghosts, owners, 1)
    cells = graph.adjacencylist(0 * constants.dofmap.list)._cpp_object
    dofmap = cpp.fem.DofMap(constants.dofmap.dof_layout, index_map, 1, cells, 1)
    core = type(constants._cpp_object)(msh._cpp_object, constants.element._cpp_object, dofmap)
    return fem.FunctionSpace(msh, constants.ufl_element(), core)


def test_a_real_space_from_another_package_is_refused_by_name(op):
    R = create_foreign_real_space(op.V.mesh)
    u, c = fem.Function(op.V), fem.Function(R)
    v, mu = ufl.TestFunctions(ufl.MixedFunctionSpace(op.V, R))
    F = op(u, v) + (ufl.inner(u - 3, mu) - ufl.inner(c, v)) * ufl.dx
    cause = "needs DOLFINx 0.11" if DOLFINX_VERSION < (0, 11) else "not one of DOLFINx's"
    for attempt in (lambda: gofd.Problem(F, [u, c]), lambda: gofd.assemble(F)):
        with pytest.raises(ValueError, match=f"real space.*{cause}.*basix.ufl.real_element"):
            attempt()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mesh_gets_other_corners(dtype):
    old = meshes.from_arrays(*meshes.ball_arrays(2, 0.4), dtype=dtype)
    before = old.geometry.x.copy()
    new = with_corners(old, 2 * before[cell_nodes(old)])
    assert new.geometry.x.dtype == dtype and np.array_equal(old.geometry.x, before)
    np.testing.assert_allclose(new.geometry.x, 2 * before, atol=1e-6)


def test_cubic_cells_are_written_as_quadratic_ones(shared_path):
    V = meshes.lagrange(meshes.curved_ball(2, 0.3, 3), 3)
    write_xdmf(support.function(V, lambda x: x[0]), shared_path / "u.xdmf")
    msh = gofd.read_mesh(shared_path / "u.xdmf", WORLD, keep_cells=True).mesh
    assert coordinate_element(msh).degree == 2
    # Straight cells would lack 1.5%.
    assert gofd.assemble(1 * ufl.dx(msh)) == pytest.approx(np.pi, rel=1e-4)


def test_a_form_on_curved_cells_is_integrated_over_straight_ones():
    """The linear scheme takes straight cells, so it maps the form to another mesh."""
    totals = []
    for order in (1, 2):
        V = p1(meshes.curved_ball(2, 0.5, order))
        u, v = support.function(V, lambda x: 1 + x[0] ** 2), ufl.TestFunction(V)
        op = gofd.FractionalLaplacian(V, 0.5)
        totals.append(gofd.assemble(0 * op(u, v) + ufl.inner(u, v) * ufl.dx).sum())
    assert totals[0] == pytest.approx(totals[1], rel=1e-12) and abs(totals[0]) > 1


def test_quadrilaterals_are_not_taken_for_simplices():
    """UFL's ``is_simplex`` is a method beside DOLFINx 0.10, and so would always count as true."""
    V = p1(meshes.bricks(2, 3))
    default, galerkin = (gofd.FractionalLaplacian(V, 0.5, scheme=x) for x in (None, "galerkin"))
    np.testing.assert_allclose(*(support.shell_to_dense(op.A) for op in (default, galerkin)))
