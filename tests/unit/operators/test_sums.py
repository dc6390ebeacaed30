"""The operators in nonlinear forms, in systems and beside each other, against dense algebra."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import lagrange, unit_box
from scipy import optimize
from support import all_values, assemble_dense, is_fixed, shell_to_dense
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

REAL = pytest.mark.skipif(support.COMPLEX, reason="it needs a real build")
TIGHT = {"snes_rtol": 1e-12, "ksp_rtol": 1e-11}


def create(name, V):
    if name == "convolution":
        return gofd.Convolution(V, lambda r: 3 * np.exp(-5 * r))
    if name in ("dirichlet", "neumann"):
        return gofd.SpectralLaplacian(V, 0.6, boundary=name)
    return gofd.FractionalLaplacian(V, 0.4, scheme=name)


class Setting:
    """A space with its dense mass matrix and unit load."""

    def __init__(self, degree=2):
        self.V = V = lagrange(unit_box(1, 10), degree)
        self.u, self.v, self.trial = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
        self.M = assemble_dense(inner(self.trial, self.v) * dx)
        self.b, self.x = self.M.sum(axis=1), support.all_points(V)[:, 0]


def held(*ops):
    return np.any([is_fixed(op) for op in ops if not isinstance(op, gofd.Convolution)], axis=0)


def find_root(residual, free):
    def restricted(values):
        whole[free] = values
        return residual(whole)[free].real

    whole = np.zeros(len(free))
    restricted(optimize.fsolve(restricted, whole[free], xtol=1e-12))
    return whole


@pytest.mark.parametrize(
    "names",
    [
        ("linear", "convolution"),
        ("linear", "dirichlet"),
        ("galerkin", "neumann"),
        ("dirichlet", "neumann"),
        ("convolution", "galerkin", "dirichlet"),
    ],
    ids=" ".join,
)
def test_sums_of_operators(names):
    s = Setting(1 if "linear" in names else 2)
    ops = [create(name, s.V) for name in names]
    free, A = ~held(*ops), sum(shell_to_dense(op.A) for op in ops)
    problem = gofd.Problem(sum(op(s.u, s.v) for op in ops) - inner(1, s.v) * dx, s.u)
    expected = np.linalg.solve(A[np.ix_(free, free)], s.b[free])
    assert all_values(problem.solve())[free] == pytest.approx(expected, rel=1e-6)
    assert problem.solver.its <= 20
    if "linear" not in names:
        values, _ = gofd.EigenProblem(ops[0], 2, a=sum(op(s.trial, s.v) for op in ops[1:])).solve()
        dense = np.linalg.eigvals(np.linalg.solve(*(x[np.ix_(free, free)] for x in (s.M, A))))
        assert values == pytest.approx(np.sort(dense.real)[:2], rel=1e-7)


def test_a_convolution_leaves_the_boundary_values_to_the_fractional_term():
    s = Setting()
    K, op = create("convolution", s.V), create("galerkin", s.V)
    F = K(s.u, s.v, exterior=2.0) + op(2 * s.u, s.v, exterior=4.0) - inner(2 * K.mass, s.v) * dx
    assert all_values(gofd.Problem(F, s.u).solve()) == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("name", ["dirichlet", "convolution"])
def test_the_corrected_scheme_takes_no_other_operator(name):
    s = Setting()
    F = create("corrected", s.V)(s.u, s.v) + create(name, s.V)(s.u, s.v)
    with pytest.raises(ValueError, match='scheme="galerkin"'):
        gofd.Problem(F, s.u)


@REAL
@pytest.mark.parametrize("name", ["galerkin", "dirichlet"])
def test_a_hartree_term_from_its_energy(name):
    s = Setting()
    K, op, u, v = create("convolution", s.V), create(name, s.V), s.u, s.v
    A, C = shell_to_dense(op.A), shell_to_dense(K.A)
    expected = find_root(lambda x: A @ x + x * (C @ x**2) - 5 * s.b, ~held(op))
    energy = op(u, u) / 2 + K(u**2, u**2) / 4 - 5 * u * dx
    written = op(u, v) + K(u**2, u * v) - 5 * v * dx
    derived = ufl.derivative(energy, u)
    for F, J in ((derived, None), (written, ufl.derivative(written, u)), (written, None)):
        u.x.array[:] = 0
        problem = gofd.Problem(F, u, J=J, petsc_options=TIGHT)
        assert all_values(problem.solve()) == pytest.approx(expected, abs=1e-8)
        assert problem.solver.its <= 8
    x = all_values(u)
    hessian = shell_to_dense(gofd.assemble(ufl.derivative(K(u**2, u * v), u)))
    assert hessian == pytest.approx(np.diag(C @ x**2) + 2 * x[:, None] * C * x, abs=1e-12)


@REAL
def test_gradients_through_a_neural_field_with_a_hartree_term():
    s = Setting()
    K, u, v, msh = create("convolution", s.V), s.u, s.v, s.V.mesh
    gain, outside = fem.Constant(msh, 0.7), fem.Constant(msh, 0.2)
    source = support.function(s.V, lambda x: 1 + x[0])
    F = (u - source) * v * dx - K(ufl.tanh(gain * u), v, exterior=outside)
    problem = gofd.Problem(F + K(u**2, u * v, exterior=outside), u, petsc_options=TIGHT)

    def value():
        problem.solve()
        return gofd.assemble(u**2 * dx + K(u, u))

    value()
    *slopes, by_source = problem.gradient(u**2 * dx + K(u, u), [gain, outside, source])
    arrays = gain.value, outside.value, source.x.array
    for array, slope in zip(arrays, [*slopes, all_values(by_source).sum()], strict=True):
        values = []
        for step in (1e-4, -2e-4, 1e-4):
            array += step
            values.append(value())
        assert slope == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-6)
    with pytest.raises(ValueError, match="Convolution"):
        problem.gradient(u * dx, K)
    K = gofd.Convolution(s.V, lambda r: np.exp(-r / gain.value))
    (problem := gofd.Problem((u - 1) * v * dx + K(u, v), u)).solve()
    with pytest.raises(ValueError, match=r"part of .* a kernel"):
        problem.gradient(u * dx, gain)


@REAL
@pytest.mark.parametrize("name", ["convolution", "dirichlet"])
def test_bounds_and_bcs(name):
    s = Setting(1)
    op, sign = create(name, s.V), -0.5 if name == "convolution" else 1
    dofs = fem.locate_dofs_geometrical(s.V, lambda x: abs(x[0] - 0.25) < 0.06)
    F = sign * op(s.u, s.v) + (s.u - 1) * s.v * dx
    top = 1.2 if name == "convolution" else 0.17
    bcs = [fem.dirichletbc(0.1, dofs, s.V)]
    x = all_values(gofd.Problem(F, s.u, bcs=bcs, bounds=(None, top), petsc_options=TIGHT).solve())
    free = (abs(s.x - 0.25) > 0.06) & ~held(op)
    r, is_active = (sign * shell_to_dense(op.A) + s.M) @ x - s.b, x > top - 1e-12
    assert x[abs(s.x - 0.25) < 0.06] == pytest.approx(0.1) and x.max() <= top
    assert is_active.any() and (r[is_active] < 0).all()
    assert r[free & ~is_active] == pytest.approx(0, abs=1e-9)


@REAL
def test_a_system_with_a_nonlinear_operand_and_local_diffusion():
    s = Setting()
    spaces = s.V, s.V.clone()
    (a, b), (p, q) = map(fem.Function, spaces), ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    op, K = create("dirichlet", s.V), create("convolution", s.V)
    F = op(a + a**3, p) + K(b, p) - p * dx + (inner(grad(b), grad(q)) + b * q) * dx - K(a**2, q)
    gofd.Problem(F, [a, b], petsc_options=TIGHT).solve()
    A, C = shell_to_dense(op.A), shell_to_dense(K.A)
    D = s.M + assemble_dense(inner(grad(s.trial), grad(s.v)) * dx)

    def residual(values):
        x, y = np.split(values, 2)
        return np.append(A @ (x + x**3) + C @ y - s.b, D @ y - C @ x**2)

    expected = find_root(residual, np.append(~held(op), np.ones(len(s.b), bool)))
    assert np.append(all_values(a), all_values(b)) == pytest.approx(expected, abs=1e-8)
