"""The spectral fractional Laplacian, against eigenfunctions and dense powers."""

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import lagrange, unit_box
from support import all_values, assemble_dense, dense_power, distance, is_fixed, shell_to_dense
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

SLOW = pytest.mark.slow


def mode(msh, wave=ufl.sin):
    return np.prod([wave(np.pi * x) for x in ufl.SpatialCoordinate(msh)])


@pytest.fixture
def multigrid(monkeypatch):
    """Small problems take the path of large ones."""
    monkeypatch.setattr("dolfinx_gofd.laplacian.shifted._DIRECT", {1: np.inf, 2: 50, 3: 50})
    monkeypatch.setattr("dolfinx_gofd.laplacian.shifted._COARSEST", 50)


MESHES = {
    "graded": lambda: meshes.segments(np.geomspace(1e-3, 1, 12), np.linspace(2, 3, 4)),
    "hexahedra": lambda: unit_box(3, 2, "hexahedron"),
    "two boxes": lambda: meshes.two_boxes(2, 0.3, 3),
}


@pytest.mark.parametrize(
    ("name", "boundary", "shift", "s"),
    [
        ("graded", "neumann", 2.0, 0.95),
        ("hexahedra", "dirichlet", 30.0, 0.05),
        ("two boxes", "dirichlet", 0.0, 0.7),
        ("two boxes", "neumann", 0.0, 0.3),
    ],
)
def test_the_matrix_is_the_dense_power(name, boundary, shift, s):
    V = lagrange(MESHES[name](), 2)
    op = gofd.SpectralLaplacian(V, s, boundary=boundary, shift=shift)
    free = ~is_fixed(op)
    assert free.all() == (boundary == "neumann") and (op.s, op.V) == (s, V)
    x, expected = np.random.default_rng(0).random(len(free)), np.eye(len(free))
    expected[np.ix_(free, free)] = dense_power(V, free, s, shift)
    assert abs(support.product(op.A, x) - expected @ x).max() < 1e-9 * abs(expected @ x).max()


def solve_for_mode(dim, n, degree, s, cell=None):
    V = lagrange(msh := unit_box(dim, n, cell), degree)
    op, u, v = gofd.SpectralLaplacian(V, s), fem.Function(V), ufl.TestFunction(V)
    f = (dim * np.pi**2) ** s * mode(msh)
    problem = gofd.Problem(op(u, v) - inner(f, v) * dx(degree=12), u)
    problem.solve()
    assert problem.solver.its <= 10
    return distance(u, mode(msh), msh)


@pytest.mark.parametrize(
    ("dim", "degree", "n", "s", "cell", "size"),
    [
        *(pytest.param(2, 4, 16, s, None, 1e-9, marks=SLOW) for s in (0.05, 0.5, 0.95)),
        *(pytest.param(2, 1, 32, s, None, 4e-4, marks=SLOW) for s in (0.05, 0.95)),
        pytest.param(3, 2, 6, 0.4, "hexahedron", 1e-4, marks=SLOW),
        (1, 3, 16, 0.05, None, 3e-8),
        (2, 2, 8, 0.6, None, 8e-5),
    ],
)
def test_an_eigenfunction_has_the_order_of_the_space(dim, degree, n, s, cell, size):
    coarse, fine = (solve_for_mode(dim, k * n, degree, s, cell) for k in (1, 2))
    assert fine < size and np.log2(coarse / fine) > degree + 0.85


@pytest.mark.parametrize(("s", "expected"), [(0.75, 0.0764802), (0.5, 0.1701064)])
def test_a_unit_source(s, expected, multigrid):
    op = gofd.SpectralLaplacian(lagrange(unit_box(2, 24), 2), s)
    u = gofd.LinearProblem(op, 1.0, preconditioner="multilevel").solve()
    assert gofd.assemble(u * dx) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("shift", [3.0, 0.0])
def test_neumann_eigenvalues(shift):
    op = gofd.SpectralLaplacian(lagrange(unit_box(2, 8), 4), 0.4, boundary="neumann", shift=shift)
    expected = (shift + np.pi**2 * np.array([0, 1, 1, 2, 4])) ** 0.4
    assert gofd.EigenProblem(op, 5).solve()[0] == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("dim", "power", "side"),
    [(2, 1, 1e-9), pytest.param(2, 5, 1.0, marks=pytest.mark.slow), (1, 5, 1.0)],
)
def test_tiny_cells_and_tiny_units(dim, power, side, multigrid):
    msh = unit_box(dim, [100, 14][dim - 1], "quadrilateral")
    msh.geometry.x[:] = side * msh.geometry.x**power
    op = gofd.SpectralLaplacian(lagrange(msh, 3), 0.4)
    x = ufl.SpatialCoordinate(msh) / side
    wave = np.prod([ufl.sin(np.pi * x[i]) for i in range(dim)])
    quotient = gofd.assemble(op(wave, wave)) / (side / 2) ** dim
    assert quotient == pytest.approx((dim * np.pi**2 / side**2) ** 0.4, rel=[1e-8, 1e-4][dim - 1])


def test_on_a_sphere():
    """The spherical harmonic x y has the eigenvalue 6."""
    x, cells = meshes.generate(meshes.sphere, 2, 0.3, order=2, coordinates=3)
    msh = meshes.from_arrays(x, cells[:, [0, 1, 2, 4, 5, 3]], kind=("triangle", 2))
    V, x = lagrange(msh, 2), ufl.SpatialCoordinate(msh)
    op, u, v = gofd.SpectralLaplacian(V, 0.5), fem.Function(V), ufl.TestFunction(V)
    gofd.Problem(op(u, v) - inner(6**0.5 * x[0] * x[1], v) * dx, u).solve()
    assert distance(u, x[0] * x[1], msh) < 2e-3
    with pytest.raises(ValueError, match="zero mean"):
        gofd.Problem(op(u, v) - inner(1, v) * dx, u).solve()


LOCAL_TERMS = {
    "diffusion": (lambda u, v, x: 0.01 * inner(grad(u), grad(v)), 10),
    "a well": (lambda u, v, x: ufl.conditional(ufl.real(x[0]) > 0.5, 1e4, 0) * inner(u, v), 40),
    "drift": (lambda u, v, x: inner(3 * u.dx(0), v), 40),
    "mass": (lambda u, v, x: 50 * inner(u, v), 10),
}


@pytest.mark.parametrize("name", LOCAL_TERMS)
def test_local_terms_take_few_iterations(name, multigrid):
    V, (term, most) = lagrange(msh := unit_box(2, 10), 2), LOCAL_TERMS[name]
    op, (w, v) = gofd.SpectralLaplacian(V, 0.6), support.arguments(V)
    a, free = term(w, v, ufl.SpatialCoordinate(msh)) * dx, ~is_fixed(op)
    problem = gofd.Problem(op(w, v) + a - inner(1, v) * dx, fem.Function(V))
    A = dense_power(V, free, 0.6) + assemble_dense(a)[np.ix_(free, free)]
    expected = np.linalg.solve(A, assemble_dense(inner(w, v) * dx).sum(axis=1)[free])
    assert abs(all_values(problem.solve())[free] - expected).max() < 1e-6 * abs(expected).max()
    assert problem.solver.its <= most


@pytest.mark.parametrize("preconditioner", ["none", "icc"])
def test_other_preconditioners_and_a_vector_space(preconditioner):
    V = fem.functionspace(msh := unit_box(1, 12), ("Lagrange", 3, (2,)))
    op, u, v = gofd.SpectralLaplacian(V, 0.5), fem.Function(V), ufl.TestFunction(V)
    exact = ufl.as_vector([mode(msh), -2 * mode(msh)])
    gofd.Problem(op(u, v) - inner(np.pi * exact, v) * dx, u, preconditioner=preconditioner).solve()
    assert distance(u, exact, msh) < 1e-5
    assert distance(op.apply(exact), np.pi * exact, msh) < 1e-3


def test_boundary_values_are_subtracted_from_the_operand():
    V = lagrange(msh := unit_box(2, 6), 3)
    op, u, v = gofd.SpectralLaplacian(V, 0.5), fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    harmonic = 1 + x[0] * x[1]
    gofd.Problem(op(u - harmonic, v) - inner(2**0.5 * np.pi * mode(msh), v) * dx, u).solve()
    assert distance(u, harmonic + mode(msh), msh) < 1e-4


def test_a_neumann_step_keeps_the_mass():
    V = lagrange(msh := unit_box(2, 8), 2)
    op, v = gofd.SpectralLaplacian(V, 0.3, boundary="neumann"), ufl.TestFunction(V)
    u, old = fem.Function(V), 2 + mode(msh, ufl.cos)
    gofd.Problem(inner(u - old, v) * dx + op(u, v), u).solve()
    assert gofd.assemble(u * dx) == pytest.approx(2, rel=1e-9)
    assert distance(u, 2 + mode(msh, ufl.cos) / (1 + (2 * np.pi**2) ** 0.3), msh) < 3e-4


@pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
def test_the_derivative_by_the_order():
    V = lagrange(msh := unit_box(1, 20), 4)
    op, u, v = gofd.SpectralLaplacian(V, 0.4), fem.Function(V), ufl.TestFunction(V)
    problem = gofd.Problem(op(u, v) - mode(msh) * v * dx, u)
    problem.solve()
    expected = -np.log(np.pi**2) * np.pi**-0.8 * 2 / np.pi
    assert problem.gradient(u * dx, op) == pytest.approx(expected, rel=1e-5)


@pytest.mark.three_ranks
def test_the_shell_matrix_is_symmetric_with_an_empty_rank():
    x = np.linspace(0, 1, 6)[:, None]
    V = lagrange(meshes.on_last_rank(x, np.arange(5)[:, None] + [0, 1]), 2)
    A = shell_to_dense(gofd.SpectralLaplacian(V, 0.5, boundary="neumann").A)
    assert pytest.approx(dense_power(V, np.ones(11, bool), 0.5), abs=1e-9) == A


def test_refusals():
    V = lagrange(unit_box(1, 4), 1)
    op, u, v = gofd.SpectralLaplacian(V, 0.5), fem.Function(V), ufl.TestFunction(V)
    one = fem.dirichletbc(support.constant(V.mesh, 1), op.bc.dof_indices()[0], V)
    for cause, action in {
        "no exterior data.*harmonic": lambda: op(u, v, exterior=1.0),
        "no exterior data": lambda: gofd.LinearProblem(op, exterior=0.0),
        r"op\(u - g, v\)": lambda: gofd.Problem(op(u, v), u, bcs=[one]).solve(),
        "must vanish on the boundary": lambda: op.apply(1),
        "between 0 and 1": lambda: gofd.SpectralLaplacian(V, 1.0),
        "dirichlet.*neumann": lambda: gofd.SpectralLaplacian(V, 0.5, boundary="robin"),
        "negative": lambda: gofd.SpectralLaplacian(V, 0.5, shift=-1),
        "no unknowns": lambda: gofd.SpectralLaplacian(lagrange(unit_box(2, 1), 1), 0.5),
    }.items():
        with pytest.raises(ValueError, match=cause):
            action()
