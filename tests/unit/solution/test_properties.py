"""Seeded properties of Solutions, on scalar and mixed spaces, with and without exterior data."""

import io
import itertools

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import WORLD
from support import all_values, constant, owned
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

pytestmark = pytest.mark.filterwarnings("error")
TIGHT = {"ksp_rtol": 1e-12, "snes_rtol": 1e-12, "snes_stol": 1e-13}


class Model:
    """A space with a corrected operator for each component, and random data for it."""

    def __init__(self, dim, kind, exterior):
        is_mixed = kind == "mixed"
        self.random = np.random.default_rng([dim, is_mixed, len(exterior)])
        self.mesh = msh = meshes.small(1) if dim == 1 else meshes.box(2, 4)
        element = basix.ufl.element("Lagrange", msh.basix_cell(), 3 - dim)
        self.V = fem.functionspace(
            msh, basix.ufl.mixed_element([element] * 2) if is_mixed else element
        )
        self.spaces = [self.V.sub(0), self.V.sub(1)] if is_mixed else [self.V]
        self.orders = self.random.uniform(0.2, 0.8, len(self.spaces))
        self.ops, self.v = self.create_operators(), ufl.TestFunction(self.V)
        self.g = constant(msh, exterior != "none")
        self.data = {"exterior": self.g}
        if exterior == "callable":
            g = lambda x: self.g.value * support.gaussian(x)  # noqa: E731
            self.data = {"exterior": g, "exterior_reach": 4.0, "exterior_far_value": 0.0}

    def create_operators(self):
        pairs = zip(self.spaces, self.orders, strict=True)
        return [gofd.FractionalLaplacian(V, s, scheme="corrected", spacing=0.03) for V, s in pairs]

    def term(self, w, v, **data):
        parts = (np.ravel([x[i] for i in np.ndindex(x.ufl_shape)]) for x in (w, v))
        return sum(op(a, b, **data) for op, a, b in zip(self.ops, *parts, strict=True))

    def draw(self):
        """A smooth callable that equals the exterior data on the boundary."""
        waves = self.random.uniform(1, 4, (len(self.spaces), 3))
        lower, upper = (
            f(support.all_points(meshes.p1(self.mesh)), axis=0) for f in (np.min, np.max)
        )
        g, dim = self.data["exterior"], self.mesh.topology.dim

        def values(x):
            bubble = ((x.T - lower) * (upper - x.T))[:, :dim].prod(axis=1)
            return 4**dim * bubble * np.cos(waves @ x) + (g.value if g is self.g else g(x))

        return values

    def solution(self, value=None):
        u = gofd.Solution(self.V, *self.ops)
        if value is not None:
            u.assign(value)
        return u

    def known(self):
        """Data that stand for themselves, though they jump at the boundary like a solution."""
        f = fem.Function(self.V.clone())
        f.x.array[:] = self.solution(self.draw()).x.array > self.g.value.real
        return f

    def step(self, u, un, f, dt=0.1):
        """A backward Euler step with a term on the old step too."""
        F = inner((u - un) / dt - f, self.v) * dx
        F += self.term(u, self.v, **self.data) + 0.3 * self.term(un, self.v, **self.data)
        return gofd.Problem(F, u, petsc_options=TIGHT)


QUICK = [(1, "scalar", "none"), (2, "mixed", "constant")]
ON_THREE_RANKS = [(1, "mixed", "callable"), (2, "scalar", "none")]


def marked(case):
    marks = [] if case in QUICK else [pytest.mark.slow]
    if case in ON_THREE_RANKS:
        marks.append(pytest.mark.three_ranks)
    return pytest.param(case, marks=marks, id="-".join(map(str, case)))


ALL = itertools.product((1, 2), ("scalar", "mixed"), ("none", "constant", "callable"))


@pytest.fixture(params=[marked(case) for case in ALL])
def model(request):
    return Model(*request.param)


def both_arrays(u):
    return np.concatenate([all_values(u), all_values(u.layer)])


def test_a_linear_problem_is_affine_in_its_data(model):
    u, un, f = model.solution(), model.solution(), fem.Function(model.V.clone())
    problem, g = model.step(u, un, f), model.g.value.item()
    olds, sources = (
        [model.solution(model.draw()) for _ in range(2)],
        [model.known() for _ in range(2)],
    )

    def solve(a, b):
        un.assign(a * olds[0] + b * olds[1])
        f.x.array[:], model.g.value = a * sources[0].x.array + b * sources[1].x.array, g * (a + b)
        return both_arrays(problem.solve())

    first, second = solve(1, 0), solve(0, 1)
    for a, b in model.random.uniform(-2, 2, (2, 2)).tolist():
        np.testing.assert_allclose(solve(a, b), a * first + b * second, atol=2e-7)


def test_assemble_is_additive(model):
    u, f, n = model.solution(model.draw()), model.known(), ufl.FacetNormal(model.mesh)
    flux = ufl.dot(grad(f), n)
    forms = [
        inner(u, u) * dx,
        inner(grad(f), grad(f)) * dx(degree=4),
        inner(flux, flux) * ufl.ds,
        model.term(u, u, **model.data),
        model.term(f, u),
    ]
    assert gofd.assemble(sum(forms)) == pytest.approx(sum(map(gofd.assemble, forms)), rel=1e-9)


def test_no_answer_depends_on_earlier_solves(model):
    start, f = model.draw(), model.known()
    u, un = model.solution(), model.solution()
    problem, results = model.step(u, un, f), []
    for count in (0, 0, 6):
        for _ in range(count):
            un.x.array[:] = 1.1 * problem.solve().x.array - 0.1 * un.x.array
        un.assign(start)
        results.append(both_arrays(problem.solve()))
    results.append(both_arrays(model.step(model.solution(), model.solution(start), f).solve()))
    np.testing.assert_allclose(results[1:], [results[0]] * 3, atol=1e-9)


@pytest.mark.skipif(support.COMPLEX, reason="gradients need a real build")
@pytest.mark.parametrize("is_plain", [*support.slow(True), False])
def test_gradient_is_the_difference_quotient_of_assemble(model, is_plain):
    u = fem.Function(model.V) if is_plain else model.solution()
    un, f, c = model.solution(model.draw()), model.known(), constant(model.mesh, 0.7)
    problem = model.step(u, un, f - c * inner(u, u) * u)
    target = problem.solve().copy()
    functionals = [
        inner(u - target, u) * dx + inner(grad(f), grad(f)) * dx,
        c * inner(problem.expression, un) * dx + model.term(un, u),
    ]
    controls = [un, f, c, model.g][: 3 if model.data["exterior"] is not model.g else 4]
    for J in functionals:
        problem.solve()
        for control, gradient in zip(controls, problem.gradient(J, controls), strict=True):
            is_function = isinstance(control, fem.Function)
            array, direction = control.value if not is_function else control.x.array, 1.0
            if is_function:
                step = fem.Function(model.V)
                owned(step)[:] = np.random.default_rng(WORLD.rank).uniform(0, 1, len(owned(step)))
                step.x.scatter_forward()
                direction, gradient = step.x.array, WORLD.allreduce(owned(gradient) @ owned(step))
            start, values = array.copy(), []
            for t in (1e-4, -1e-4, 0):
                array[...] = start + t * direction
                problem.solve()
                values.append(gofd.assemble(J))
            assert gradient == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-6)


def test_a_restart_from_the_two_arrays_continues_a_run(model):
    def run(un, steps):
        u = model.solution()
        problem = model.step(u, un, f)
        for _ in range(steps):
            un.assign(problem.solve())
        return un

    f, file = model.known(), io.BytesIO()
    un = run(model.solution(model.draw()), 2)
    np.savez(file, values=un.x.array, layer=un.layer.x.array)
    expected = both_arrays(run(un, 2))

    model.ops = model.create_operators()
    un, saved = model.solution(), np.load(io.BytesIO(file.getvalue()))
    un.x.array[:], un.layer.x.array[:] = saved["values"], saved["layer"]
    np.testing.assert_allclose(both_arrays(run(un, 2)), expected, atol=1e-9)


def test_the_midpoint_rule_keeps_the_energy_of_a_wave(model):
    """With the state at rest, z, the energy is |w|² + ((-Δ)^s (u - z), u - z)."""
    u, un, w, z = (model.solution() for _ in range(4))
    v, dt, energies = model.v, 0.05, []
    gofd.Problem(model.term(z, v, **model.data), z, petsc_options=TIGHT).solve()
    start, model.g.value = model.g.value.item(), 0
    w.assign(model.draw())
    un.assign(z + model.solution(model.draw()))
    model.g.value = start
    F = inner(2 * (u - un - dt * w) / dt**2, v) * dx + model.term((u + un) / 2, v, **model.data)
    problem = gofd.Problem(F, u, petsc_options=TIGHT)
    for _ in range(30):
        energies.append(gofd.assemble(inner(w, w) * dx + model.term(un - z, un - z)).real)
        problem.solve()
        w.assign(2 * (u - un) / dt - w)
        un.assign(u)
    assert np.ptp(energies) < 1e-8 * energies[0]
    assert gofd.assemble(inner(w, w) * dx).real != pytest.approx(energies[0], rel=0.01)


def test_more_steps_of_a_nodal_splitting_do_not_raise_the_error(model):
    """u_t + (-Δ)^s u = z - u, with the decay towards the state at rest done at the nodes."""
    u, un, z = (model.solution() for _ in range(3))
    v, dt, start = model.v, constant(model.mesh, 1), model.draw()
    gofd.Problem(model.term(z, v, **model.data), z, petsc_options=TIGHT).solve()
    terms = model.term(u, v, **model.data) + model.term(un, v, **model.data)
    problem = gofd.Problem(inner((u - un) / dt, v) * dx + terms / 2, u)

    def run(steps, decay):
        un.assign(start)
        dt.value = 0.25 / steps
        for _ in range(steps):
            problem.solve().x.array[:] += (u.x.array - z.x.array) * np.expm1(-decay * dt.value)
            un.x.array[:] = u.x.array
        return (all_values(un) - all_values(z)) * np.exp(0.25 * (decay - 1))

    # The decay commutes with the diffusion.
    expected = run(100, decay=0)
    coarse, fine = (abs(run(steps, 1) - expected).max() / abs(expected).max() for steps in (2, 100))
    assert fine < coarse and fine < (1e-3, 0.04)[model.mesh.topology.dim - 1]
