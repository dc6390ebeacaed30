"""The convolution with a radial kernel, against closed forms and quadrature."""

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import lagrange, unit_box
from scipy import integrate, optimize, special
from support import all_values, distance, shell_to_dense
from ufl import dx, inner

import dolfinx_gofd as gofd
from dolfinx_gofd.kernels.radial import RadialKernel

SLOW = pytest.mark.slow
SPHERES = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}


def gaussian(r):
    return np.exp(-(r**2) / 0.08)


# The kernel, its radius, and the error allowed in K(1, 1) on the unit disc for cells of 0.05.
ON_THE_DISC = [
    (gaussian, None, 3e-8),
    (lambda r: -np.log(r), None, 3e-6),
    (lambda r: 1 / r, None, 9e-5),
    (lambda r: r**-1.5, None, 1.2e-3),
    (lambda r: r < 0.25, None, 6e-8),
    (lambda r: 1.0, 0.25, 6e-8),
]


def integrate_on_disc(J, radius):
    """K(1, 1), from the area in which two discs overlap."""

    def density(r):
        return 2 * np.pi * r * J(r) * (2 * np.arccos(r / 2) - r / 2 * np.sqrt(4 - r * r))

    return integrate.quad(density, 0, radius or 2, points=[0.25], epsabs=1e-11, epsrel=0)[0]


@pytest.mark.parametrize(("J", "radius", "tolerance"), ON_THE_DISC, ids=range(6))
def test_double_integrals_over_the_disc(J, radius, tolerance):
    K = gofd.Convolution(lagrange(meshes.curved_ball(2, 0.05, 2), 2), J, radius=radius)
    assert gofd.assemble(K(1, 1)) == pytest.approx(integrate_on_disc(J, radius), rel=tolerance)


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_mass_of_singular_rough_and_long_kernels(dim):
    random = np.random.default_rng(dim)
    for a, b in random.uniform(0.02, 0.98, (5, 2)):
        for J, radius, expected in [
            (lambda r: r ** (a - dim), b, b**a / a),  # noqa: B023
            (lambda r: 2 * (r < a) - (r < b), np.inf, (2 * a**dim - b**dim) / dim),  # noqa: B023
            (lambda r: abs(r - a) < 2e-4, 1.0, ((a + 2e-4) ** dim - (a - 2e-4) ** dim) / dim),  # noqa: B023
            (lambda r: np.exp(-r / b) / r ** (dim - a), np.inf, b**a * special.gamma(a)),  # noqa: B023
            (lambda r: (1 + r) ** -(dim + a), np.inf, special.beta(dim, a)),  # noqa: B023
        ]:
            mass = RadialKernel(J, dim, radius, 2.0).mass
            assert mass == pytest.approx(SPHERES[dim] * expected, rel=1e-9)


@pytest.mark.parametrize("fft", ["gathered", "distributed"])
def test_the_matrix_matches_a_double_quadrature(fft):
    def J(r):
        return (1 - 8 * r**2) * np.exp(-4 * r**2)

    V = lagrange(msh := unit_box(2, 3, "quadrilateral"), 2)
    K, element = (
        gofd.Convolution(V, J, fft=fft),
        basix.ufl.quadrature_element("quadrilateral", degree=14),
    )
    rule = fem.functionspace(msh, element)
    weighted = support.assemble_dense(inner(ufl.TrialFunction(V), ufl.TestFunction(rule)) * dx)
    x = support.all_points(rule)
    expected = weighted.T @ J(np.linalg.norm(x[:, None] - x, axis=2)) @ weighted
    A = shell_to_dense(K.A)
    assert abs(A - expected).max() < 3e-4 * abs(expected).max()
    assert support.gather(msh.comm, K.A.getDiagonal().array) == pytest.approx(np.diag(A))


def wave(x):
    return np.cos(2 * x[0] + x[1] - 1.5 * x[2] + 0.3)


def diffuse_a_wave(dim, n, degree, radius):
    """A plane wave is an eigenfunction, with the transform of the kernel as its value."""
    V = lagrange(msh := unit_box(dim, n), degree)
    K, u, v = (
        gofd.Convolution(V, lambda r: 1.0, radius=radius),
        fem.Function(V),
        ufl.TestFunction(V),
    )
    k = np.linalg.norm([2, 1, 1.5][:dim])
    transform = (2 * np.pi * radius / k) ** (dim / 2) * special.jv(dim / 2, k * radius)
    x = [*ufl.SpatialCoordinate(msh), 0, 0]
    exact = ufl.cos(2 * x[0] + x[1] - 1.5 * x[2] + 0.3)
    f = (SPHERES[dim] * radius**dim / dim - transform) * exact

    def outside(x):
        return np.where(((x[:dim] > 0) & (x[:dim] < 1)).all(axis=0), np.nan, wave(x))

    gofd.Problem(inner(K.mass * u - f, v) * dx - K(u, v, exterior=outside), u).solve()
    return distance(u, exact, msh)


@pytest.mark.parametrize(
    ("dim", "degree", "n", "size"),
    [
        pytest.param(3, 1, 8, 2e-3, marks=SLOW),
        pytest.param(3, 2, 4, 2e-4, marks=SLOW),
        pytest.param(2, 2, 16, 3e-6, marks=SLOW),
        pytest.param(2, 3, 8, 2e-6, marks=SLOW),
        (1, 1, 16, 2e-4),
        (1, 2, 16, 2e-6),
        (2, 1, 12, 6e-4),
    ],
)
def test_nonlocal_diffusion_has_the_order_of_the_space(dim, degree, n, size):
    coarse, fine = (diffuse_a_wave(dim, k * n, degree, 0.4) for k in (1, 2))
    assert fine < size and np.log2(coarse / fine) > degree + 0.8


@pytest.mark.parametrize("dim", [pytest.param(2, marks=SLOW), 1])
def test_a_shrinking_radius_gives_poissons_equation(dim):
    errors = []
    for n in (16, 32, 64):
        V, radius = lagrange(msh := unit_box(dim, n), 1), 2 / n
        height = 2 * dim * (dim + 2) / SPHERES[dim] / radius ** (dim + 2)
        K = gofd.Convolution(V, lambda r, height=height: height, radius=radius)
        u, v = fem.Function(V), ufl.TestFunction(V)
        exact = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(msh)])
        gofd.Problem(inner(K.mass * u - dim * np.pi**2 * exact, v) * dx - K(u, v), u).solve()
        errors.append(distance(u, exact, msh))
    # Zero data outside shift the boundary by a share of the radius.
    assert errors[-1] < 0.03 and support.rate([4, 2, 1], errors) > 0.95


@pytest.mark.parametrize("radius", [0.2, 1e-3])
def test_a_parabola_whatever_the_radius(radius):
    V = lagrange(msh := meshes.segments(np.linspace(-1, 1, 9)), 2)
    K = gofd.Convolution(V, lambda r: 3 / radius**3, radius=radius)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = inner(K.mass * u - 2, v) * dx - K(u, v, exterior=lambda x: 1 - x[0] ** 2)
    gofd.Problem(F, u).solve()
    assert distance(u, 1 - ufl.SpatialCoordinate(msh)[0] ** 2, msh) < 1e-5


def test_zero_flux_keeps_the_mass():
    V = lagrange(meshes.polygon(meshes.L_SHAPE, 0.2), 2)
    K, v = gofd.Convolution(V, lambda r: 30 / r, radius=0.3), ufl.TestFunction(V)
    u, old = fem.Function(V), support.function(V, lambda x: np.exp(3 * x[0]))
    loss = inner(K.apply(1) * u, v) * dx - K(u, v)
    gofd.Problem(inner(u - old, v) * dx + loss, u, petsc_options={"ksp_rtol": 1e-11}).solve()
    assert gofd.assemble(u * dx) == pytest.approx(gofd.assemble(old * dx), rel=1e-9)
    assert np.ptp(all_values(u).real) < 0.8 * np.ptp(all_values(old).real)
    with pytest.raises(ValueError, match="zero mean"):
        gofd.Problem(loss - inner(1, v) * dx, u).solve()
    source = inner(K.apply(1) * old, v) * dx - K(old, v)
    gofd.Problem(loss - source, u).solve()
    assert distance(u, old - gofd.assemble(old * dx) / 3, V.mesh) < 1e-6


@pytest.mark.parametrize("exterior", [2.0, lambda x: 2.0], ids=["number", "callable"])
@pytest.mark.three_ranks
def test_apply_with_exterior_data_on_a_vector_space(exterior):
    V = fem.functionspace(msh := unit_box(1, 40), ("Lagrange", 3, (2,)))
    K, x = gofd.Convolution(V, gaussian), ufl.SpatialCoordinate(msh)[0]
    inside = K.mass * (ufl.erf(x / 0.08**0.5) + ufl.erf((1 - x) / 0.08**0.5)) / 2
    expected = ufl.as_vector([2 * K.mass - inside, 2 * K.mass + inside])
    assert K.mass == pytest.approx(np.sqrt(0.08 * np.pi))
    assert distance(K.apply(ufl.as_vector([1, 3]), exterior=exterior), expected, msh) < 1e-7


def test_the_unit_of_length_does_not_matter():
    results = []
    for side in (1, 1e-9):
        V = lagrange(msh := unit_box(2, 4), 3)
        msh.geometry.x[:] *= side
        K = gofd.Convolution(V, lambda r, side=side: gaussian(r / side) / side**2)
        u, v = fem.Function(V), ufl.TestFunction(V)
        gofd.Problem(inner((1 + K.apply(1)) * u - 1, v) * dx - K(u, v) / 2, u).solve()
        results.append(all_values(u))
    assert results[1] == pytest.approx(results[0], rel=1e-6)


def test_exterior_data_that_jump():
    def patch(x):
        return (abs(x[0] - 1.17) < 0.13) & (abs(x[1] - 0.5) < 0.13)

    def along_an_axis(lower, upper):
        return integrate.dblquad(lambda x, y: gaussian(x - y), lower, upper, 0, 1)[0]

    K = gofd.Convolution(lagrange(unit_box(2, 8), 2), gaussian)
    expected = along_an_axis(1.04, 1.3) * along_an_axis(0.37, 0.63)
    assert gofd.assemble(K(0, 1, exterior=patch)) == pytest.approx(expected, rel=5e-3)


def test_the_dominant_eigenvalues_of_an_exponential_covariance():
    """They are 2 / (1 + ω²), where tan ω = 2 ω / (ω² - 1)."""
    V = lagrange(unit_box(1, 120), 2)
    roots = [
        optimize.brentq(lambda w: (w * w - 1) * np.sin(w) - 2 * w * np.cos(w), a + 0.1, a + np.pi)
        for a in np.pi * np.arange(3)
    ]
    expected = 2 / (1 + np.square(roots))
    values, _ = gofd.EigenProblem(gofd.Convolution(V, lambda r: -np.exp(-r)), 3).solve()
    assert -values == pytest.approx(expected, rel=1e-5)
    K = gofd.Convolution(lagrange(unit_box(1, 30), 2), lambda r: np.exp(-r))
    assert gofd.EigenProblem(K, 1, target=1.0).solve()[0] == pytest.approx(expected[:1], rel=1e-5)
    with pytest.raises(ValueError, match=r"cluster.*sign"):
        gofd.EigenProblem(K, 2).solve()


@pytest.mark.parametrize(
    ("error", "cause", "J", "settings"),
    [
        (ValueError, "not integrable at zero", lambda r: r**-2.5, {}),
        (ValueError, "not finite at r = 0.5.*radius", lambda r: np.sqrt(0.5 - r), {}),
        (ValueError, "too singular.*0.3", lambda r: 1 / abs(r - 0.3001), {}),
        (ValueError, "one value a distance", lambda r: r[:3], {}),
        (
            ValueError,
            "distances, and not of points",
            lambda x: np.exp(-(x[0] ** 2) - x[1] ** 2),
            {},
        ),
        (ValueError, "array of distances", lambda r: 1.0 if r < 0.2 else 0.0, {}),
        (TypeError, "real numbers", lambda r: 1j * r, {}),
        (TypeError, "callable", 1.0, {}),
        (ValueError, "radius must be positive", gaussian, {"radius": 0}),
        (ValueError, "grid is too large", gaussian, {"radius": 1e-7}),
        (ValueError, "not integrable at zero.*FractionalLaplacian", lambda r: r**-2, {}),
    ],
    ids=range(11),
)
def test_bad_kernels_are_refused(error, cause, J, settings):
    with pytest.raises(error, match=cause):
        gofd.Convolution(lagrange(unit_box(2, 4), 1), J, **settings)


def test_what_needs_all_of_space_is_refused_for_a_slow_decay():
    V = lagrange(unit_box(2, 4), 1)
    K, long = (gofd.Convolution(V, J) for J in (lambda r: 1 / r, lambda r: (1 + r) ** -3))
    for action in (
        lambda: K.mass,
        lambda: K.apply(0, exterior=1.0),
        lambda: K.apply(0, exterior=wave),
    ):
        with pytest.raises(ValueError, match=r"radius.*decays like 1 / r\^2"):
            action()
    with pytest.raises(ValueError, match=r"smaller radius.*or pass the data as a number"):
        long.apply(0, exterior=wave)
    assert all_values(long.apply(1, exterior=1.0)) == pytest.approx(np.pi)


def test_an_equation_of_the_first_kind_is_refused():
    V = lagrange(msh := unit_box(1, 8), 1)
    K, u, v = gofd.Convolution(V, gaussian), fem.Function(V), ufl.TestFunction(V)
    half = ufl.conditional(ufl.real(ufl.SpatialCoordinate(msh)[0]) < 0.5, 1, 0)
    for local in (-inner(1, v) * dx, inner(half * u - 1, v) * dx):
        with pytest.raises(ValueError, match="first kind"):
            gofd.Problem(K(u, v) + local, u).solve()


def test_doubtful_settings_warn():
    V = lagrange(msh := unit_box(1, 8), 1)
    with pytest.warns(UserWarning, match="exceeds the kernel's length"):
        K = gofd.Convolution(V, lambda r: 1.0, radius=0.1, spacing=0.1)
    u, v = fem.Function(V), ufl.TestFunction(V)
    ends = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.01)
    bc = fem.dirichletbc(support.constant(msh, 0), ends, V)
    with pytest.warns(UserWarning, match="layer of whole cells"):
        gofd.Problem(inner(K.mass * u - 1, v) * dx - K(u, v), u, bcs=[bc])
