"""Random combinations of everything. Each must give an independent answer, or a listed refusal.

The quick suite takes as few of the seeds as hold every pair of features that any of them holds.
"""

import itertools
from functools import cache, cached_property
from types import SimpleNamespace

import basix.ufl
import meshes
import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import fem, mesh
from support import all_values, constant, gaussian
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SEEDS = range(700)
# An operator, a cell and an element. These have a dense matrix to compare with.
DENSE = [
    ("linear", "interval", "P1"),
    ("linear", "triangle", "P1"),
    ("linear", "tetrahedron", "P1"),
    ("galerkin", "interval", "P1"),
    ("spectral", "interval", "equispaced P3"),
    ("spectral", "triangle", "P2"),
    ("spectral", "tetrahedron", "P1"),
]
# These have a Gaussian as their manufactured solution.
MANUFACTURED = [
    ("galerkin", "interval", "equispaced P3"),
    ("corrected", "interval", "P3"),
    ("galerkin", "triangle", "P2"),
    ("galerkin", "quadrilateral", "tensor-product P2"),
    ("corrected", "quadrilateral", "tensor-product P2"),
    ("galerkin", "hexahedron", "P2"),
    ("corrected", "hexahedron", "P2"),
    ("convolution", "interval", "P3"),
    ("convolution", "triangle", "P3"),
    ("convolution", "hexahedron", "P2"),
]
MISFIT = ("linear", "triangle", "P2")
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
KERNELS = ["tempering", "horizon", "anisotropy"]
KINDS = ["linear", "nonlinear", "form"] + ["bounded"] * (not support.COMPLEX)
OPTIONS = [
    {},
    {},
    {},
    {"ksp_type": "gmres", "ksp_pc_side": "left"},
    {"ksp_type": "fgmres"},
    {"ksp_norm_type": "preconditioned"},
    {"ksp_initial_guess_nonzero": True},
    {"ksp_diagonal_scale": None},
    {"pc_type": "jacobi"},
    {"pc_type": "lu"},
]
DEFINITE_OPTIONS = [{"ksp_type": "minres"}, {"ksp_type": "cr"}]
HOPELESS_OPTIONS = [
    {"ksp_type": "preonly", "pc_type": "jacobi"},
    {"ksp_convergence_test": "skip", "ksp_max_it": 1, "pc_type": "none"},
    {"ksp_max_it": 1, "pc_type": "none"},
]


def find_refusal(case):
    """Return the error that a case must raise, and words of its message; or None."""
    if case.setting == MISFIT:
        return ValueError, "needs P1"
    if case.operator == "corrected" and case.term == "diffusion":
        return ValueError, "no local diffusion"
    if case.operator == "corrected" and case.term == "drift" and case.s < 0.5:
        return ValueError, "s > 1/2"
    if case.kind == "eigen" and case.term == "drift":
        return ValueError, "symmetric form"
    if case.options in HOPELESS_OPTIONS:
        return gofd.ConvergenceError, "not converge"
    return None


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    case = SimpleNamespace(seed=seed, setting=pick(*DENSE * 3, *MANUFACTURED * 4, MISFIT))
    case.operator = case.setting[0]
    case.dim = DIMENSIONS[case.setting[1]]
    case.is_dense = case.setting in DENSE
    case.s = pick(0.3, 0.8)
    case.kernel = None
    if case.operator in ("galerkin", "corrected") and not case.is_dense:
        variable = ["variable"] * (case.operator == "galerkin")
        case.kernel = pick(None, pick(*KERNELS, *variable))
    case.kind = pick(*KINDS, *["eigen"] * 2 * case.is_dense)
    case.unknown = None if case.kind == "eigen" else pick("Function", "Solution")
    case.term = pick(None, None, "drift", "diffusion")
    case.exterior = 0.0 if case.operator == "spectral" else pick(0.0, 1.5)
    case.fft = pick("gathered", "distributed")
    case.preconditioner = pick("icc", "icc-star", "multilevel", "none")

    # Only an exact reference can bear a reaction that may hit an eigenvalue, and with such a
    # reaction only a linear problem has a single solution.
    is_linear = case.kind not in ("nonlinear", "bounded")
    negative = -6 if case.operator == "linear" and is_linear else -0.5
    reactions = (0, 0, 1, 1e4, negative)
    # In 3D, a penalty without a preconditioner takes ten thousand iterations.
    penalties = [1e11] * (case.kind != "eigen" and (case.dim, case.preconditioner) != (3, "none"))
    # For each solve: the factors of the nonlocal and the local term, and the reaction on the left
    # and on the right.
    case.states = [
        (pick(1, 1, 3), pick(0, 1, 2), pick(*reactions), pick(*reactions, *penalties))
        for _ in range(pick(1, 2, 3))
    ]
    is_symmetric = case.term != "drift" and case.kernel != "variable"
    is_definite = is_symmetric and min(map(min, case.states)) >= 0
    further = DEFINITE_OPTIONS * is_definite + HOPELESS_OPTIONS * (case.kind in ("linear", "form"))
    case.options = {} if case.kind == "eigen" else pick(*OPTIONS, *OPTIONS, *further)
    return case


def find_features(case):
    """Return the set of what a case tests: its refusal, or else its pairs of features."""
    refusal = find_refusal(case)
    if refusal:
        return {(refusal[1], str(case.options) if case.options in HOPELESS_OPTIONS else None)}
    names = ("operator", "dim", "kind", "unknown", "term", "preconditioner", "fft")
    features = [(name, getattr(case, name)) for name in names]
    others = {
        case.setting,
        (case.kernel, case.operator),
        (case.kernel, case.dim),
        str(case.options),
    }
    return {*itertools.combinations(features, 2), *others}


def choose_quick_seeds():
    """Return cheap seeds that together test all features that any seed tests."""
    features = {seed: find_features(draw(seed)) for seed in SEEDS}
    untested = set().union(*features.values())
    costs = {seed: 3 if draw(seed).dim == 3 else 1 for seed in SEEDS}
    chosen = []
    while untested:
        chosen.append(max(SEEDS, key=lambda seed: len(features[seed] & untested) / costs[seed]))
        untested -= features[chosen[-1]]
    return chosen


@cache
def create_space(cell, name):
    if cell == "interval":
        x = np.append(0, np.cumsum(np.random.default_rng(3).uniform(0.5, 1, 12))) / 9
        msh = meshes.from_arrays(x[:, None], np.arange(12)[:, None] + [0, 1])
    elif cell in ("triangle", "tetrahedron"):
        msh = meshes.jittered_box(DIMENSIONS[cell], 4, seed=1)
    else:
        msh = meshes.unit_box(DIMENSIONS[cell], 4 if cell == "quadrilateral" else 3, cell)
    variant = basix.LagrangeVariant["equispaced" if "equispaced" in name else "gll_warped"]
    create = basix.create_tp_element if "tensor" in name else basix.create_element
    element = create(basix.ElementFamily.P, msh.basix_cell(), int(name[-1]), variant)
    return fem.functionspace(msh, basix.ufl.wrap_element(element))


def choose_kernel(case):
    """Return the operator's arguments, the manufactured solution, and its image under them."""
    dim, s = case.dim, case.s
    if case.kernel == "variable":

        def order(x):
            return s - 0.1 + 0.2 * x[0]

        return {"s": order}, gaussian, lambda x: support.gaussian_source(dim, order(x))(x)
    if case.kernel == "anisotropy":
        stretch = np.array([1.1, 0.9, 1.0])[:, None]
        image = support.gaussian_source(dim, s)
        arguments = {"s": s, "anisotropy": np.diag(stretch[:dim, 0] ** 2)}
        return arguments, lambda x: gaussian(x / stretch), lambda x: image(x / stretch)
    if case.kernel:
        kernel = {case.kernel: 1.5}
        return {"s": s} | kernel, gaussian, support.image_of_gaussian(dim, s, radius=1.8, **kernel)
    return {"s": s}, gaussian, support.gaussian_source(dim, s)


class Model:
    """k A u + c u + b (∂u/∂x or -Δu) = f for an operator A, with data that change between solves.

    For the convolution with J, the operator is nonlocal diffusion: A u = u ∫J - J * u.
    """

    def __init__(self, case):
        self.case = case
        self.V = create_space(*case.setting[1:])
        msh = self.V.mesh
        u, v = support.arguments(self.V)
        # All start at zero, as a time step may.
        self.k = constant(msh, 0)
        self.b = constant(msh, case.kind == "eigen")
        self.c = fem.Function(fem.functionspace(msh, ("DG", 0)))
        self.exact, self.image, self.lower = (fem.Function(self.V) for _ in range(3))
        self.a = inner(self.c * u, v) * dx
        if case.term:
            term = inner(u.dx(0), v) if case.term == "drift" else inner(grad(u), grad(v))
            self.a += self.b * term * dx
        self.factor = self.k
        self.create_operator()
        if case.operator == "convolution":
            self.a += self.k * self.op.mass * inner(u, v) * dx
            self.factor = -self.k

    def create_operator(self):
        case, V = self.case, self.V
        if case.operator == "spectral":
            self.op = gofd.SpectralLaplacian(V, case.s)
        elif case.operator == "convolution":
            height = 30 * (9 / np.pi) ** (case.dim / 2)
            self.op = gofd.Convolution(V, lambda r: height * np.exp(-9 * r**2), fft=case.fft)
            self.solution = gaussian
            self.source = lambda x: 30 * 0.9 ** (case.dim / 2) * gaussian(0.9**0.5 * x)
        else:
            spacing = 0.1 if case.dim == 3 else 0.02
            if case.is_dense and case.dim < 3:
                spacing = 0.05 if case.operator == "linear" else 2e-4
            arguments, self.solution, self.source = choose_kernel(case)
            self.op = gofd.FractionalLaplacian(
                V, scheme=case.operator, spacing=spacing, fft=case.fft, **arguments
            )

    def set(self, k, b, left, right):
        self.k.value = k
        self.b.value = b
        self.c.interpolate(lambda x: np.where(x[0] < 0.6, left, right))

    def exterior_data(self):
        if self.case.operator == "spectral":
            return {}
        if self.case.is_dense:
            return {"exterior": self.case.exterior}
        if self.case.operator == "convolution":
            return {"exterior": self.solution}
        reach = 3.5 if self.case.dim == 3 else 4.0
        return {"exterior": self.solution, "exterior_reach": reach, "exterior_far_value": 0.0}

    def create_problem(self):
        case, op, v = self.case, self.op, ufl.TestFunction(self.V)
        settings = {"preconditioner": case.preconditioner, "petsc_options": case.options}
        if case.kind == "eigen":
            return gofd.EigenProblem(op, 2, a=self.a, **settings)
        u = gofd.Solution(self.V, op) if case.unknown == "Solution" else fem.Function(self.V)
        data = self.exterior_data()
        L = inner(1 + self.c, v) * dx
        if not case.is_dense:
            L = inner(self.factor * self.image, v) * dx + ufl.action(self.a, self.exact)
        if case.kind == "linear":
            forms = {"a": self.a, "L": L, "coefficient": self.factor}
            return gofd.LinearProblem(op, u=u, **forms, **data, **settings)
        F = ufl.action(self.a, u) - L
        if case.kind == "nonlinear":
            F += inner(u**3 - self.exact**3, v) * dx
            return gofd.NonlinearProblem(op, F, u, coefficient=self.factor, **data, **settings)
        if case.kind == "bounded":
            # A force presses the solution on an obstacle, which touches the exact one there.
            vertex = mesh.locate_entities(self.V.mesh, 0, self.is_contact)
            tags = mesh.meshtags(self.V.mesh, 0, vertex, 1)
            F += v * ufl.Measure("dP", self.V.mesh, subdomain_data=tags)(1)
            settings["bounds"] = (self.lower, None)
        return gofd.Problem(self.factor * op(u, v, **data) + F, u, **settings)

    @cached_property
    def contact(self):
        """The inner vertex that is nearest to (0.35, 0.35, 0.35)."""
        vertices = support.all_points(meshes.p1(self.V.mesh))
        return vertices[np.linalg.norm(vertices[:, : self.case.dim] - 0.35, axis=1).argmin()]

    def is_contact(self, x):
        return np.linalg.norm(x.T - self.contact, axis=1) < 1e-9

    def dense_operator(self, free):
        """Return the operator's matrix, and a function for the mass matrix of a coefficient."""
        V, s = self.V, self.case.s

        def mass(c):
            return support.assemble_dense(support.mass(V, c))

        if self.case.operator == "galerkin":
            return support.dense_hat_matrix(V, s), mass
        if self.case.operator == "spectral":
            A = np.zeros((len(free), len(free)))
            A[np.ix_(free, free)] = support.dense_power(V, free, s)
            return A, mass
        grid = self.op.grid
        transfer = support.dense_transfer(V, grid)
        volume = grid.spacing ** len(grid.shape)
        A = transfer.T @ support.dense_toeplitz(s, grid.shape) @ transfer

        def grid_mass(c):
            values = c if np.isscalar(c) else support.on_cells(c, grid.coordinates())
            return volume * transfer.T * values @ transfer

        return volume * grid.spacing ** (-2 * s) * A, grid_mass

    def dense_eigenvalues(self):
        free = ~support.is_fixed(self.op)
        A, mass = self.dense_operator(free)
        # The potential is integrated as the eigenvalue's own term is.
        local = support.assemble_dense(self.a) + mass(self.c)
        local -= support.assemble_dense(support.mass(self.V, self.c))
        return scipy.linalg.eigvalsh(*(X[np.ix_(free, free)] for X in (A + local, mass(1.0))))[:2]

    def dense_solution(self):
        free, exterior = ~support.is_fixed(self.op), self.case.exterior
        A, _ = self.dense_operator(free)
        local = support.assemble_dense(self.a)
        # The fractional term annihilates the constant exterior data.
        load = support.assemble_dense(support.mass(self.V, 1 + self.c)) - exterior * local
        matrix = (self.k.value.real * A + local)[np.ix_(free, free)]
        scale = abs(matrix).sum(axis=1)
        values = np.full(len(free), exterior)
        values[free] += np.linalg.solve(matrix / scale[:, None], load.sum(axis=1)[free] / scale)
        return values

    def check(self, problem):
        case = self.case
        tolerance = {"galerkin": 1e-4, "spectral": 1e-5}.get(case.operator, 1e-6)
        if case.kind == "eigen":
            expected = self.dense_eigenvalues()
            np.testing.assert_allclose(problem.solve()[0], expected, tolerance, tolerance)
            return
        if case.is_dense:
            support.set_values(self.exact, self.dense_solution())
        else:
            tolerance = (2e-5, 1e-3, 3e-3)[case.dim - 1]
            if case.kernel == "variable":  # It is interpolated between operators of fixed orders.
                tolerance *= 5
            self.exact.interpolate(self.solution)
            self.image.interpolate(self.source)
        is_contact = self.is_contact(self.V.tabulate_dof_coordinates().T)
        self.lower.x.array[:] = self.exact.x.array - 100 * ~is_contact
        expected = all_values(self.exact)
        np.testing.assert_allclose(
            all_values(problem.solve()), expected, atol=tolerance * abs(expected).max()
        )


def run(case):
    model = Model(case)
    problem = model.create_problem()
    for state in case.states:
        model.set(*state)
        model.check(problem)


QUICK = choose_quick_seeds()
# Of the slow ones, a part is enough on several ranks.
SLOW = [
    pytest.param(seed, marks=[pytest.mark.slow] + [pytest.mark.serial] * (seed >= 100))
    for seed in SEEDS
    if seed not in QUICK
]


@pytest.mark.parametrize("seed", [*QUICK, *SLOW])
def test_solved_or_refused_as_listed(seed):
    case = draw(seed)
    print(case)
    refusal = find_refusal(case)
    if refusal:
        with pytest.raises(refusal[0], match=refusal[1]):
            run(case)
    else:
        run(case)
