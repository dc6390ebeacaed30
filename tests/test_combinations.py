"""Random combinations of everything. Each must give an independent answer, or a listed refusal."""

from functools import cache
from types import SimpleNamespace

import basix.ufl
import meshes
import numpy as np
import pytest
import scipy.linalg
import support
import ufl
from dolfinx import fem, mesh
from meshes import WORLD
from support import all_values, constant, gaussian
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

# The first three have a dense matrix to compare with, and the others a manufactured solution.
SETTINGS = [
    ("linear", "interval", "P1"),
    ("linear", "triangle", "P1"),
    ("galerkin", "interval", "P1"),
    ("galerkin", "interval", "equispaced P3"),
    ("corrected", "interval", "P3"),
    ("galerkin", "triangle", "P2"),
    ("galerkin", "quadrilateral", "tensor-product P2"),
    ("corrected", "quadrilateral", "tensor-product P2"),
]
MISFIT = ("linear", "triangle", "P2")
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
REFUSALS = [
    (lambda c: c.setting == MISFIT, ValueError, "needs P1"),
    (lambda c: c.scheme == "corrected" and c.term == "diffusion", ValueError, "no local diffusion"),
    (lambda c: c.scheme == "corrected" and c.term == "drift" and c.s < 0.5, ValueError, "s > 1/2"),
    (lambda c: c.kind == "eigen" and c.term == "drift", ValueError, "symmetric form"),
    (lambda c: c.options in HOPELESS_OPTIONS, gofd.ConvergenceError, "not converge"),
]


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    case = SimpleNamespace(seed=seed, setting=pick(*SETTINGS * 5, MISFIT), s=pick(0.3, 0.8))
    case.scheme, case.is_dense = case.setting[0], case.setting in SETTINGS[:3]
    case.kind = pick(*KINDS, *["eigen"] * 2 * case.is_dense)
    case.term, case.exterior = pick(None, None, "drift", "diffusion"), pick(0.0, 1.5)
    case.fft = pick("gathered", "distributed")
    case.preconditioner = pick("icc", "icc-star", "multilevel", "none")
    # For each solve: the factors of the fractional and the local term, and the reaction on the left
    # and on the right. Only an exact reference can bear a reaction that may hit an eigenvalue.
    reactions = (0, 0, 1, 1e4, -6 if case.scheme == "linear" else -0.5)
    penalties = [1e11] * (case.kind != "eigen")
    case.states = [
        (pick(1, 1, 3), pick(0, 1, 2), pick(*reactions), pick(*reactions, *penalties))
        for _ in range(pick(1, 2, 3))
    ]
    is_definite = case.term != "drift" and min(map(min, case.states)) >= 0
    further = DEFINITE_OPTIONS * is_definite + HOPELESS_OPTIONS * (case.kind in ("linear", "form"))
    case.options = {} if case.kind == "eigen" else pick(*OPTIONS, *OPTIONS, *further)
    return case


@cache
def create_space(cell, name):
    if cell == "interval":
        x = np.append(0, np.cumsum(np.random.default_rng(3).uniform(0.5, 1, 12))) / 9
        msh = meshes.from_arrays(x[:, None], np.arange(12)[:, None] + [0, 1])
    elif cell == "triangle":
        msh = meshes.jittered_box(2, 4, seed=1)
    else:
        msh = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral)
    variant = "equispaced" if "equispaced" in name else "gll_warped"
    arguments = (
        basix.ElementFamily.P,
        msh.basix_cell(),
        int(name[-1]),
        basix.LagrangeVariant[variant],
    )
    create = basix.create_tp_element if "tensor" in name else basix.create_element
    return fem.functionspace(msh, basix.ufl.wrap_element(create(*arguments)))


class Model:
    """k (-Δ)^s u + c u + b (∂u/∂x or -Δu) = f, with data that change between solves."""

    def __init__(self, case):
        self.case, self.V = case, create_space(*case.setting[1:])
        msh, (u, v) = self.V.mesh, support.arguments(self.V)
        spacing = (0.05 if case.scheme == "linear" else 2e-4) if case.is_dense else 0.02
        self.op = gofd.FractionalLaplacian(
            self.V, case.s, scheme=case.scheme, spacing=spacing, fft=case.fft
        )
        # All start at zero, as a time step may.
        self.k, self.b = constant(msh, 0), constant(msh, case.kind == "eigen")
        self.c, self.image = fem.Function(fem.functionspace(msh, ("DG", 0))), fem.Function(self.V)
        self.exact = fem.Function(self.V)
        self.a = inner(self.c * u, v) * dx
        if case.term:
            term = inner(u.dx(0), v) if case.term == "drift" else inner(grad(u), grad(v))
            self.a += self.b * term * dx

    def set(self, k, b, left, right):
        self.k.value, self.b.value = k, b
        self.c.interpolate(lambda x: np.where(x[0] < 0.6, left, right))

    def create_problem(self):
        case, op, u, v = self.case, self.op, fem.Function(self.V), ufl.TestFunction(self.V)
        settings = {"preconditioner": case.preconditioner, "petsc_options": case.options}
        if case.kind == "eigen":
            return gofd.EigenProblem(op, 2, a=self.a, **settings)
        data = {"exterior": case.exterior}
        L = inner(1 + self.c, v) * dx
        if not case.is_dense:
            data = {"exterior": gaussian, "exterior_reach": 4.0, "exterior_far_value": 0.0}
            L = inner(self.k * self.image, v) * dx + ufl.action(self.a, self.exact)
        if case.kind == "linear":
            return gofd.LinearProblem(op, a=self.a, L=L, coefficient=self.k, **data, **settings)
        F = ufl.action(self.a, u) - L
        if case.kind == "nonlinear":
            F += inner(u**3 - self.exact**3, v) * dx
            return gofd.NonlinearProblem(op, F, u, coefficient=self.k, **data, **settings)
        bounds = (-1e6, 1e6) if case.kind == "bounded" else None
        return gofd.Problem(self.k * op(u, v, **data) + F, u, bounds=bounds, **settings)

    def dense_operator(self):
        """The matrix of the fractional term, and the mass matrix for a coefficient beside it."""
        V, grid, s = self.V, self.op.grid, self.case.s
        if self.case.scheme == "galerkin":
            return support.dense_hat_matrix(V, s), lambda c: support.assemble_dense(
                support.mass(V, c)
            )
        transfer, volume = support.dense_transfer(V, grid), grid.spacing ** len(grid.shape)
        A = transfer.T @ support.dense_toeplitz(s, grid.shape) @ transfer

        def grid_mass(c):
            values = c if np.isscalar(c) else support.on_cells(c, grid.coordinates())
            return volume * transfer.T * values @ transfer

        return volume * grid.spacing ** (-2 * s) * A, grid_mass

    def check(self, problem):
        case, V, free = self.case, self.V, ~support.is_fixed(self.op)
        tolerance = 1e-6 if case.scheme == "linear" else 1e-4
        if case.is_dense:
            (A, mass), local = self.dense_operator(), support.assemble_dense(self.a)
        if case.kind == "eigen":
            local += mass(self.c) - support.assemble_dense(support.mass(V, self.c))
            pencil = (X[np.ix_(free, free)] for X in (A + local, mass(1.0)))
            expected = scipy.linalg.eigvalsh(*pencil)[:2]
            return np.testing.assert_allclose(problem.solve()[0], expected, tolerance, tolerance)
        if case.is_dense:
            # The fractional term annihilates the constant exterior data.
            load = support.assemble_dense(support.mass(V, 1 + self.c)) - case.exterior * local
            matrix = (self.k.value.real * A + local)[np.ix_(free, free)]
            scale, values = abs(matrix).sum(axis=1), np.full(len(free), case.exterior)
            values[free] += np.linalg.solve(matrix / scale[:, None], load.sum(axis=1)[free] / scale)
            support.set_values(self.exact, values)
        else:
            tolerance = (2e-5, 1e-3)[V.mesh.topology.dim - 1]
            self.exact.interpolate(gaussian)
            self.image.interpolate(support.gaussian_source(V.mesh.topology.dim, case.s))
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


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, marks=pytest.mark.study) for seed in range(24, 400)),
        *support.serial(*range(12, 24)),
        *range(12),
    ],
)
def test_solved_or_refused_as_listed(seed):
    case = draw(seed)
    print(case)
    for applies, error, cause in REFUSALS:
        if applies(case):
            with pytest.raises(error, match=cause):
                run(case)
            return
    run(case)


@pytest.mark.serial
def test_the_draws_cover_every_refusal_and_are_mostly_solved():
    hits = np.array([[applies(draw(seed)) for applies, *_ in REFUSALS] for seed in range(400)])
    assert hits.any(axis=0).all() and hits.any(axis=1).mean() < 0.25
