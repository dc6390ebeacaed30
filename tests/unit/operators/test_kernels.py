"""The operator's relatives, against references, closed forms and radial quadrature."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, curved_ball, lagrange, p1
from scipy import integrate, special
from support import (
    all_values,
    function,
    gaussian,
    image_of_gaussian,
    kernel_constant,
    rate,
    serial,
    total,
)

import dolfinx_gofd as gofd

KERNELS = {
    "tempering": {"tempering": 2.0},
    "horizon": {"horizon": 0.6},
    "regional": {"regional": True},
    "anisotropy": {"anisotropy": [[2, 0.5], [0.5, 1]]},
    "variable": {"s": lambda x: 0.5 + 0.25 * x[0]},
}


def solved(op, f=0.0, **settings):
    problem = gofd.LinearProblem(op, f, **{"preconditioner": "multilevel"} | settings)
    problem.solve()
    assert problem.solver.getIterationNumber() <= 40
    return problem


# The references are extrapolated from P1 finite elements.
@pytest.mark.parametrize(
    ("kernel", "integral", "eigenvalue"),
    [({"tempering": 1.0}, 3.79466, 0.466307), ({"horizon": 0.5}, 5.12298, 0.338437)],
    ids=["tempering", "horizon"],
)
def test_references_on_the_interval(kernel, integral, eigenvalue):
    V = lagrange(meshes.ball(1, 0.02), 2)
    for scheme, tolerance in (("corrected", 1e-4), ("galerkin", 5e-3)):
        op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme, **kernel)
        assert total(solved(op, 1.0)) == pytest.approx(integral, rel=tolerance)
        assert gofd.EigenProblem(op, 1).solve()[0][0] == pytest.approx(eigenvalue, rel=tolerance)


@pytest.mark.parametrize(
    ("dim", "h", "expected"),
    [(1, 0.02, 0.93610001), *[pytest.param(2, 0.1, 0.83229, marks=pytest.mark.serial)]],
)
def test_regional_eigenvalues(dim, h, expected):
    op = gofd.FractionalLaplacian(
        lagrange(curved_ball(dim, h, 2), 2), 0.5, scheme="corrected", regional=True
    )
    np.testing.assert_allclose(
        gofd.EigenProblem(op, 2).solve()[0], [0, expected], atol=1e-4 * expected
    )


@pytest.mark.parametrize("s", [0.25, *serial(0.75)])
def test_regional_operator_on_constants_and_a_linear_function(s):
    V = lagrange(curved_ball(2, 0.15, 2), 2)
    op, x = gofd.FractionalLaplacian(V, s, regional=True), function(V, lambda x: x[0])
    exact = (
        kernel_constant(2, s)
        * np.pi**2
        * special.gamma(3 - 2 * s)
        / (4 * (1 - s) * special.gamma(2 - s) * special.gamma(3 - s))
    )
    assert gofd.assemble(op(x, x)) == pytest.approx(exact, rel=1e-4)
    assert abs(support.product(op.A, np.ones(op.A.getSize()[0]))).max() < 1e-14


@pytest.mark.parametrize("preconditioner", ["multilevel", *serial("icc", "none")])
def test_steady_regional_problem(preconditioner):
    V = p1(meshes.ball(1, 0.05))
    op, u, v = gofd.FractionalLaplacian(V, 0.7, regional=True), fem.Function(V), ufl.TestFunction(V)
    f = ufl.SpatialCoordinate(V.mesh)[0] ** 2 - 1 / 3
    A, M = support.shell_to_dense(op.A), support.assemble_dense(support.mass(V))
    b = support.gather(WORLD, gofd.assemble(support.load(V, f)).array)
    expected = np.linalg.solve(A + np.outer(M.sum(axis=1), M.sum(axis=1)), b)
    for problem in (
        gofd.LinearProblem(op, f, preconditioner=preconditioner),
        gofd.NonlinearProblem(op, -support.load(V, f), u, preconditioner=preconditioner),
    ):
        np.testing.assert_allclose(all_values(problem.solve()), expected, atol=1e-7)
    for attempt in (
        gofd.LinearProblem(op, 1.0),
        gofd.NonlinearProblem(op, support.load(V, f + 1), u),
    ):
        with pytest.raises(ValueError, match="zero mean"):
            attempt.solve()

    left = fem.locate_dofs_geometrical(V, lambda x: x[0] < -0.999)
    bc = fem.dirichletbc(support.constant(V.mesh, 2), left, V)
    free = support.all_points(V)[:, 0] > -0.999
    with pytest.warns(UserWarning, match=r"without volume.*h\^0.4"):
        problem = gofd.Problem(
            op(u, v) - support.load(V, 1.0), u, bcs=[bc], preconditioner=preconditioner
        )
    expected = 2 + np.linalg.solve(A[np.ix_(free, free)], M.sum(axis=1)[free])
    np.testing.assert_allclose(all_values(problem.solve())[free], expected, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("regional", [False, True])
def test_bcs_on_a_set_without_volume_get_a_warning(regional):
    V = lagrange(meshes.ball(1, 0.1), 2)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = gofd.FractionalLaplacian(V, 0.25, regional=regional)(u, v) - support.load(V, 1.0)

    def hold(lower, upper):
        dofs = fem.locate_dofs_geometrical(V, lambda x: (lower < x[0]) & (x[0] < upper))
        return [fem.dirichletbc(support.constant(V.mesh, 0), dofs, V)]

    point = hold(0.99, 2) if regional else hold(-0.01, 0.01)
    with pytest.warns(UserWarning, match="no limit.*layer of whole cells"):
        gofd.Problem(F, u, bcs=point)
    with pytest.warns(UserWarning, match="no limit"):
        gofd.Problem(F, u, bcs=point + hold(-0.7, -0.4))
    gofd.Problem(F, u, bcs=hold(0.83, 2))
    gofd.Problem(F + ufl.action(support.stiffness(V), u), u, bcs=point)


@pytest.mark.parametrize("preconditioner", [*serial("icc"), "multilevel"])
@pytest.mark.parametrize(
    ("dim", "gap"), [pytest.param(2, 0.21, marks=pytest.mark.slow), (1, 0.2), (1, 0.5)]
)
def test_parts_beyond_each_others_horizon(dim, gap, preconditioner):
    V = lagrange(meshes.two_boxes(dim, gap, (20, 5)[dim - 1]), 2)
    op, x = (
        gofd.FractionalLaplacian(V, 0.5, regional=True, horizon=0.2),
        ufl.SpatialCoordinate(V.mesh)[0],
    )
    right, settings = ufl.conditional(ufl.real(x) > 0, 1, 0), {"preconditioner": preconditioner}
    with pytest.raises(ValueError, match=r"each part.*zero mean"):
        gofd.LinearProblem(op, lambda x: np.sign(x[0]), **settings).solve()
    with pytest.raises(ValueError, match="zero mean"):
        gofd.LinearProblem(op, 1.0, a=support.mass(V, right), **settings).solve()

    u, v = fem.Function(V), ufl.TestFunction(V)
    end = fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.7)
    bcs = [fem.dirichletbc(support.constant(V.mesh, 1), end, V)]
    assert gofd.l2_error(gofd.Problem(op(u, v), u, bcs=bcs, **settings).solve(), right) < 1e-3

    # Each part has the solution that it has alone, with its own zero mean.
    def odd(x):
        return abs(x[0]) - (1 + gap) / 2

    alone = gofd.FractionalLaplacian(
        lagrange(meshes.box(dim, (20, 5)[dim - 1]), 2), 0.5, regional=True, horizon=0.2
    )
    expected = gofd.l2_error(gofd.LinearProblem(alone, lambda x: x[0] - 0.5).solve(), 0)
    for a, f, mean in (
        (None, odd, 0),
        (support.mass(V, right), lambda x: np.where(x[0] > 0, 3, odd(x)), 3),
    ):
        u = gofd.LinearProblem(op, f, a=a, **settings).solve()
        assert gofd.l2_error((1 - right) * u, 0) == pytest.approx(expected, rel=2e-3)
        assert gofd.assemble(right * u * ufl.dx) == pytest.approx(mean, abs=1e-5)


@pytest.mark.parametrize("dim", [*serial(2), 1])
def test_parts_within_each_others_horizon_exchange_mass(dim):
    V = p1(meshes.two_boxes(dim, 0.1, 4))
    op = gofd.FractionalLaplacian(V, 0.5, regional=True, horizon=0.2)
    u = gofd.LinearProblem(op, lambda x: np.sign(x[0])).solve()
    load = support.load(V, ufl.sign(ufl.real(ufl.SpatialCoordinate(V.mesh)[0])))
    b = support.gather(WORLD, gofd.assemble(load).array)
    np.testing.assert_allclose(support.product(op.A, all_values(u)), b, atol=1e-6)
    assert abs(gofd.assemble(u * ufl.dx)) < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kernel", "width"),
    [
        ({"horizon": 0.5}, 8),
        ({"horizon": 8.0}, 1),
        ({"tempering": 3.0}, 8),
        ({"tempering": 1.5}, 1),
        ({"tempering": 3.0}, 1),
    ],
    ids=str,
)
def test_exterior_data_may_grow_where_the_kernel_decays(kernel, width):
    """The operator multiplies exp(x) by a number."""

    def integrand(r):
        return 4 * np.sinh(r / 2) ** 2 * np.exp(-kernel.get("tempering", 0) * r) / r**1.5

    factor = -kernel_constant(1, 0.25) * integrate.quad(integrand, 0, kernel.get("horizon", 90))[0]
    V = lagrange(mesh.create_interval(WORLD, 20 * width, (-width, width)), 2)
    op = gofd.FractionalLaplacian(V, 0.25, scheme="corrected", **kernel)
    problem = solved(op, lambda x: factor * np.exp(x[0]), exterior=lambda x: np.exp(x[0]))
    assert gofd.l2_error(problem.expression, lambda x: np.exp(x[0])) < 1e-5 * np.exp(width)


def test_exterior_data_may_nearly_keep_up_with_the_tempering():
    s, V = 0.4, lagrange(meshes.curved_ball(2, 0.3, 2), 2)
    angular = integrate.quad(lambda t: 4**s - (2 - 1.8 * np.cos(t)) ** (2 * s), 0, 2 * np.pi)[0]
    factor = kernel_constant(2, s) * special.gamma(-2 * s) * angular

    def g(x):
        return np.exp(1.8 * x[0] - 1.8)

    op = gofd.FractionalLaplacian(V, s, scheme="corrected", tempering=2.0)
    assert gofd.l2_error(solved(op, lambda x: factor * g(x), exterior=g).expression, g) < 1e-3


def test_a_horizon_that_no_grid_can_resolve_is_named_as_the_cause():
    V = lagrange(meshes.box(2, 4), 1)
    for spacing in ("auto", 1e-7):
        with pytest.raises(ValueError, match="horizon 1e-06 is too short"):
            gofd.FractionalLaplacian(V, 0.5, horizon=1e-6, spacing=spacing)


def test_exterior_data_that_outgrow_the_tempering_are_refused():
    op = gofd.FractionalLaplacian(lagrange(meshes.ball(1, 0.1), 2), 0.25, tempering=3.0)
    with pytest.raises(ValueError, match="diverges"):
        solved(op, exterior=lambda x: np.exp(3.5 * x[0]))
    for reach in (25.0, 60.0):
        with pytest.warns(UserWarning, match="smaller exterior_reach"):
            solved(op, exterior=lambda x: np.exp(x[0]), exterior_reach=reach)


@pytest.mark.parametrize(
    ("dim", "sizes", "finest"),
    [
        pytest.param(2, (0.2, 0.1), 2e-3, marks=pytest.mark.serial),
        pytest.param(3, (0.4, 0.25), 0.03, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "kernel", [{"tempering": 2.0}, {"horizon": 0.6}, {"tempering": 1.0, "horizon": 1.5}], ids=str
)
def test_second_order_on_a_smooth_solution(kernel, dim, sizes, finest):
    errors, cells = [], []
    for h in sizes:
        op = gofd.FractionalLaplacian(p1(meshes.ball(dim, h)), 0.6, spacing=h / 4, **kernel)
        problem = solved(
            op, image_of_gaussian(dim, 0.6, **kernel), exterior=gaussian, exterior_reach=2.0
        )
        errors.append(gofd.l2_error(problem.expression, gaussian))
        cells.append(op.V.mesh.topology.index_map(dim).size_global ** (-1 / dim))
    assert rate(cells, errors) > 1.8 and errors[-1] < finest


@pytest.mark.serial
@pytest.mark.parametrize("kernel", [{"horizon": 0.02}, {"tempering": 50.0}], ids=str)
@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_a_length_near_the_cell_size(kernel, scheme):
    op = gofd.FractionalLaplacian(lagrange(meshes.ball(1, 0.02), 2), 0.5, scheme=scheme, **kernel)
    f = image_of_gaussian(1, 0.5, **{"horizon": 1.0} | kernel)
    assert gofd.l2_error(solved(op, f, exterior=gaussian).expression, gaussian) < 1e-4


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.1, 0.7])
def test_a_length_beyond_the_diameter(s):
    V = lagrange(curved_ball(2, 0.2, 2), 2)

    def lowest(**kernel):
        return gofd.EigenProblem(
            gofd.FractionalLaplacian(V, s, scheme="corrected", **kernel), 1
        ).solve()[0][0]

    plain, factor = lowest(), 2 * np.pi * kernel_constant(2, s)
    for horizon in (2.1, 1e6):  # The lost jumps all leave the domain.
        assert lowest(horizon=horizon) == pytest.approx(
            plain - factor * horizon ** (-2 * s) / (2 * s), rel=2e-4
        )
    if s < 0.5:
        assert lowest(tempering=1e-6) == pytest.approx(
            plain + factor * special.gamma(-2 * s) * 1e-6 ** (2 * s), rel=2e-5
        )


@pytest.mark.parametrize(
    ("dim", "h", "finest"), [(2, 0.1, 1e-5), pytest.param(3, 0.3, 1e-3, marks=pytest.mark.slow)]
)
def test_anisotropy_is_as_accurate_as_the_ball(dim, h, finest):
    root = np.array([[2, 0.5, 0.2], [0.5, 1, 0], [0.2, 0, 0.7]])[:dim, :dim]
    msh, exact = curved_ball(dim, h, 2), gofd.BallSolution(dim, 0.4)
    msh.geometry.x[:, :dim] = msh.geometry.x[:, :dim] @ root
    op = gofd.FractionalLaplacian(lagrange(msh, 2), 0.4, scheme="corrected", anisotropy=root @ root)
    error = gofd.l2_error(
        solved(op, exact.f).expression, lambda x: exact.u(np.linalg.solve(root, x[:dim]))
    )
    assert error < finest * np.linalg.det(root) ** 0.5


@pytest.mark.serial
def test_anisotropy_measures_the_other_lengths_and_the_exterior_too():
    x, cells = meshes.ball_arrays(2, 0.2)
    root, results = np.array([[3, 1], [1, 2]]), []
    for matrix, anisotropy in ((np.eye(2), None), (root, root @ root)):
        kernel = {"tempering": 1.0, "horizon": 0.7, "anisotropy": anisotropy}
        op = gofd.FractionalLaplacian(
            p1(meshes.from_arrays(x @ matrix, cells)), 0.5, scheme="corrected", **kernel
        )
        u = solved(op, 1.0, exterior=lambda y, m=matrix: np.linalg.solve(m, y[:2])[0]).u
        results.append(np.sort(all_values(u).real))
    np.testing.assert_allclose(*results, atol=1e-5)


def varying(dim, order):
    """The source for u = (1 - r²)³."""

    def f(x):
        s = order(x)
        factor = 4**s * special.poch(dim / 2, s) * 6 / special.gamma(4 - s)
        return factor * special.hyp2f1(s + dim / 2, s - 3, dim / 2, np.sum(x**2, axis=0))

    return f


@pytest.mark.parametrize(
    ("dim", "sizes", "finest"),
    [
        (1, (0.05, 0.025), 4e-4),
        pytest.param(2, (0.1, 0.05), 2e-3, marks=pytest.mark.serial),
        pytest.param(3, (0.3, 0.15), 0.02, marks=pytest.mark.slow),
    ],
)
def test_variable_order_converges_at_second_order(dim, sizes, finest):
    order, errors = KERNELS["variable"]["s"], []
    for h, s in zip(sizes, (order, None), strict=True):
        V = p1(meshes.ball(dim, h))
        op = gofd.FractionalLaplacian(V, s or function(V, order), spacing=h / 2)
        errors.append(
            gofd.l2_error(
                solved(op, varying(dim, order)).u,
                lambda x: np.maximum(1 - np.sum(x**2, axis=0), 0) ** 3,
            )
        )
    assert rate(sizes, errors) > 1.8 and errors[-1] < finest


def test_variable_order_with_exterior_data_and_its_transpose():
    V, order = lagrange(meshes.ball(1, 0.1), 2), KERNELS["variable"]["s"]
    op = gofd.FractionalLaplacian(V, order)

    def f(x):
        return support.gaussian_source(1, order(x))(x)

    assert gofd.l2_error(solved(op, f, exterior=gaussian).u, gaussian) < 1e-4
    A, x = support.shell_to_dense(op.A), np.arange(41.0)
    np.testing.assert_allclose(support.product(op.A, x, "multTranspose"), A.T @ x, atol=1e-10)
    assert op.s is order and abs(A - A.T).max() > 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize("name", KERNELS)
def test_ranks_agree_with_one(name):
    def solve(comm):
        V = p1(meshes.ball(2, 0.25, comm))
        op = gofd.FractionalLaplacian(
            V, **{"s": 0.6} | KERNELS[name], spacing=0.1, fft="distributed"
        )
        return support.by_position(solved(op, gaussian, a=support.mass(V)).u)

    np.testing.assert_allclose(solve(WORLD), solve(MPI.COMM_SELF), atol=1e-7)


def test_refusals():
    V = p1(mesh.create_unit_square(WORLD, 3, 3))
    for name, kernel in KERNELS.items():
        with pytest.raises(ValueError, match=f'"linear".*{name}'):
            gofd.FractionalLaplacian(V, **{"s": 0.5} | kernel, scheme="linear")
    for arguments, error, cause in [
        ({"tempering": -1}, ValueError, "negative"),
        ({"horizon": -1}, ValueError, "positive"),
        ({"horizon": 0.1, "spacing": 0.05}, ValueError, "spacing=0.019"),
        ({"anisotropy": [[1, 1], [0, 1]]}, ValueError, "symmetric and positive"),
        ({"anisotropy": [[1, 2], [2, 1]]}, ValueError, "symmetric and positive"),
        ({"anisotropy": np.eye(3)}, ValueError, "2 × 2"),
        ({"regional": "yes"}, TypeError, "True or False"),
        ({"s": lambda x: 0.5 + x[0]}, ValueError, "between 0 and 1.* at "),
        (KERNELS["variable"] | {"scheme": "corrected"}, ValueError, "galerkin"),
    ]:
        with pytest.raises(error, match=cause):
            gofd.FractionalLaplacian(V, **{"s": 0.5} | arguments)
    with pytest.raises(ValueError, match="variable order"):
        gofd.solve_adaptive(V, KERNELS["variable"]["s"], 1.0)
    with pytest.warns(UserWarning, match="tempering length 0.02"):
        gofd.FractionalLaplacian(V, 0.5, tempering=50, spacing=0.1)
    with pytest.raises(ValueError, match="no exterior"):
        gofd.LinearProblem(
            gofd.FractionalLaplacian(V, 0.5, regional=True, spacing=0.1), exterior=1.0
        )
    with pytest.raises(ValueError, match="symmetric"):
        gofd.EigenProblem(gofd.FractionalLaplacian(V, **KERNELS["variable"], spacing=0.1), 1)
