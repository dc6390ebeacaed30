"""The parts of the split scheme, against quadrature, brute force and closed forms."""

import itertools

import basix
import meshes
import numpy as np
import pytest
import support
from dolfinx import mesh
from meshes import WORLD, lagrange
from scipy import integrate, interpolate, special

import dolfinx_gofd as gofd
from dolfinx_gofd.geometry.batches import create_batches
from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.distance import create_tree
from dolfinx_gofd.geometry.dofs import create_dofs
from dolfinx_gofd.geometry.rules import create_graded_rule, create_rule, entities
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.lattice.splitting import Balance

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
BALANCES = pytest.mark.parametrize("balance", [Balance(0.9, 32), Balance(0.5, 12), Balance()])


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.02, 0.5, 0.98])
@BALANCES
def test_the_two_parts_add_up_to_the_symbol(s, balance):
    splitting, squares = Kernel(s).split(1, 1e4, balance), np.geomspace(1e-6, 0.01, 9)
    far = squares * (np.exp(-np.outer(squares, splitting.far.times)) @ splitting.far.weights)
    np.testing.assert_allclose(far + splitting.diffusivity * squares, squares**s, rtol=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("order", [4, 6])
def test_far_stencil_holds_the_fourier_coefficients(order):
    splitting = Kernel(0.6).split(2, 100, Balance())
    t, w = special.roots_sh_legendre(300)
    xi, w = np.pi * t**2, 2 * t * w
    squares = np.add.outer(xi**2, xi**2)
    symbol = sum(
        c * squares * np.exp(-time * squares)
        for time, c in zip(splitting.far.times, splitting.far.weights, strict=True)
    )
    waves = np.cos(np.outer(range(30), xi)) * w * np.sinc(xi / (2 * np.pi)) ** (-2 * order)
    np.testing.assert_allclose(
        splitting.stencil(order, (30, 30)), waves @ symbol @ waves.T, atol=2e-7
    )


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.1, 0.75])
@BALANCES
def test_layer_holds_the_near_sums(s, balance):
    first = balance.first_time
    times = first * np.exp(-0.4 * np.arange(1, 400))
    weights = 0.4 * times ** (1 - s) / special.gamma(1 - s)
    times, weights = np.append(times, first), np.append(weights, -weights @ times / first)

    def smoothed(z, t):
        """(1 + t ∂²) exp(t ∂²) z₊^s, as an integral against the heat kernel."""

        def integrand(y):
            return (z - 2 * t**0.5 * y) ** s * (0.5 + y**2) * np.exp(-(y**2)) / np.pi**0.5

        return integrate.quad(integrand, -8, min(z / (2 * t**0.5), 8))[0]

    for z in (0.3, 2.0, balance.depth / 2 - 1):
        R = weights @ [smoothed(z, t) for t in times]
        assert Kernel(s).layer(Kernel(s).split(1, 9, balance), np.array([z]))[0] == pytest.approx(
            R / z**s, rel=1e-6
        )


@pytest.mark.serial
@pytest.mark.parametrize("name", CELLS)
def test_rules_integrate_powers_of_the_distance(name):
    cell, power = basix.CellType[name], -0.7
    corners = basix.geometry(cell)
    dim, is_simplex = corners.shape[1], len(corners) == corners.shape[1] + 1
    for count in range(1, min(dim, 2) + 1):  # The facets x_i = 0 for i < count.
        inside = [(corners[list(e), :count] == 0).all(axis=0).any() for e in entities(cell)]
        x, w = create_rule(cell, 16, sum(bit << i for i, bit in enumerate(map(int, inside))), power)
        if is_simplex:  # min(x, y) leaves a linear factor beside the distance to either facet.
            distance = x[:, :count].min(axis=1)
            expected = special.gamma(1 + power) / special.gamma(dim + 1 + power) / count**power
        else:
            distance, expected = x[:, :count].prod(axis=1), (1 + power) ** -count
        assert w @ distance**power == pytest.approx(expected, rel=1e-10)
    x, w = create_graded_rule(cell, 12)
    expected = special.gamma(1.5) / special.gamma(dim + 1.5) if is_simplex else 1 / 1.5
    assert w @ x[:, 0] ** 0.5 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", CELLS)
def test_large_and_stretched_cells_cost_what_they_cover(name):
    """The box (0, 1) × (0, 0.01)², with a wave along it and the distance to its wall z = 0."""
    kind = mesh.to_type(name)
    dim, power, waves = mesh.cell_dim(kind), -0.7, 300
    create = [mesh.create_unit_square, mesh.create_unit_cube][dim - 2]
    msh = create(WORLD, *[2] * dim, kind) if dim > 1 else mesh.create_unit_interval(WORLD, 3)
    msh.geometry.x[:, 1:] /= 100
    cells = Cells(msh)

    def mean(function, power):
        batches = create_batches(cells, 250, create_dofs(cells, 4).contacts, power)
        return (
            WORLD.allreduce(sum(function(b.in_space()) @ b.measure.ravel() for b in batches))
            / cells.volume
        )

    wave, singular = (
        mean(lambda x: np.cos(waves * x[0]), 0),
        mean(lambda x: x[dim - 1] ** power, power),
    )
    points = WORLD.allreduce(sum(b.measure.size for b in create_batches(cells, 250))) / cells.total
    assert wave == pytest.approx(np.sin(waves) / waves, abs=1e-7)
    height = 0.01 if dim > 1 else 1
    assert singular == pytest.approx(height**power / (1 + power), rel=0.02)
    assert points < 150 * 22 ** (dim - 1) * (130 / 22 if name == "tetrahedron" else 1)


@pytest.mark.parametrize(
    ("dim", "h", "tolerance"), [(1, 0.1, 1e-14), (2, 0.2, 1e-5), (3, 0.5, 2e-3)]
)
def test_distances_from_a_curved_boundary(dim, h, tolerance):
    cells = Cells(meshes.curved_ball(dim, h, 2))
    x = np.random.default_rng(dim).uniform(-1.3, 1.3, (300, dim))
    closest = create_tree(cells, x, 0.5).find(x, 0.5)
    radii = np.linalg.norm(cells.in_space(x), axis=1)
    clear = abs(abs(radii - 1) - 0.5) > 0.01
    assert np.array_equal(closest.found[clear], abs(radii - 1)[clear] < 0.5)
    signed = np.linalg.norm(closest.gaps, axis=1) * np.where(closest.outside, 1, -1)
    np.testing.assert_allclose(signed[closest.found], radii[closest.found] - 1, atol=tolerance)


@pytest.mark.parametrize(("degree", "order"), [(1, 4), (2, 6)])
def test_transfer_holds_the_integrals_against_splines(degree, order):
    V = lagrange(meshes.bricks(2, 3), degree)
    op = gofd.FractionalLaplacian(V, 0.5, scheme="galerkin", spacing=0.2)
    u = support.function(V, lambda x: 1 + x[0] - 2 * x[1])
    S = support.sparse_to_dense(op.transfer)
    spline = interpolate.BSpline.basis_element(0.2 * (np.arange(order + 1) - order / 2), False)
    t = np.linspace(-1, 1, 4001)
    x, y = (np.unique(c.round(12))[:, None] for c in op.grid.coordinates()[:2])
    (x0, x1), (y0, y1) = (
        [integrate.simpson(np.nan_to_num(spline(t - c)) * t**k, x=t) for k in (0, 1)]
        for c in (x, y)
    )
    expected = np.outer(x0 + x1, y0) - 2 * np.outer(x0, y1)
    np.testing.assert_allclose(S @ support.all_values(u), expected.ravel(), atol=1e-4)
    assert S.sum() == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_entries_approach_those_of_the_finite_element_matrix(s):
    x = np.append(0, np.cumsum(np.random.default_rng(3).uniform(0.5, 1, 9)))
    V = meshes.p1(meshes.from_arrays(x[:, None], np.arange(9)[:, None] + [0, 1]))
    inner, errors = np.argsort(support.all_points(V)[:, 0])[1:-1], []
    expected = support.dense_hat_matrix(V, s)[np.ix_(inner, inner)]
    for spacing in (0.04, 0.01):
        op = gofd.FractionalLaplacian(V, s, scheme="galerkin", spacing=spacing)
        errors.append(abs(support.shell_to_dense(op.A)[np.ix_(inner, inner)] - expected).max())
    assert support.rate((4, 1), errors) == pytest.approx(3 - 2 * s, abs=0.2)
    assert errors[1] < 1.5 * 0.01 ** (3 - 2 * s)


def damaged_box(dim, seed):
    """A jittered box without some cells, and with a slit."""
    random, n = np.random.default_rng(seed), (7, 3)[dim - 2]
    whole = meshes.box(dim, n, meshes.MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, :dim], whole.geometry.dofmaps[0].copy()
    slit = np.flatnonzero(np.isclose(x[:, 0], 2 / n) & (x[:, 1] < 0.6))
    copies = np.arange(len(x))
    copies[slit] = len(x) + np.arange(len(slit))
    right = x[cells, 0].mean(axis=1) > 2 / n
    cells[right] = copies[cells[right]]
    x = x + random.uniform(-0.15, 0.15, x.shape) / n
    used, cells = np.unique(np.delete(cells, random.choice(len(cells), 3), 0), return_inverse=True)
    return meshes.from_arrays(np.vstack([x, x[slit]])[used], cells.reshape(-1, dim + 1))


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The (mesh|domain) has a")
@pytest.mark.parametrize(("dim", "seed"), [*itertools.product([2], range(8)), (3, 0), (3, 1)])
def test_symmetric_and_definite_with_slits_and_pinholes(dim, seed):
    random = np.random.default_rng(seed)
    scheme, degree = [("corrected", 1), ("galerkin", 2), ("corrected", 2)][seed % 3]
    V, s = lagrange(damaged_box(dim, seed), degree), random.uniform(0.05, 0.95)
    op = gofd.FractionalLaplacian(V, s, scheme=scheme, spacing=random.uniform(0.03, 0.1) * dim)
    A = support.shell_to_dense(op.A)
    scale = A.diagonal() ** -0.5
    np.testing.assert_allclose(scale[:, None] * (A - A.T) * scale, 0, atol=1e-12)
    assert np.linalg.eigvalsh(scale[:, None] * A * scale)[0] > 1e-3
    np.testing.assert_allclose(op.A.getDiagonal().array, A.diagonal(), rtol=1e-10)
