"""Small operators and problems that several tests set up alike."""

from petsc4py import PETSc

import basix.ufl
import meshes
import numpy as np
import support
import ufl
from dolfinx import fem, mesh
from meshes import lagrange
from support import constant, load, mass

import dolfinx_gofd as gofd

KINDS = (
    ["linear", "nonlinear", "form", "bounded"] if not support.COMPLEX else ["linear", "nonlinear"]
)


def create(kind, op, a, L, **settings):
    """((-Δ)^s u, v) + a(u, v) = L(v), as each kind of problem."""
    u = fem.Function(op.V)
    if kind == "linear":
        return gofd.LinearProblem(op, a=a, L=L, **settings)
    F = ufl.action(a, u) - L
    if kind == "nonlinear":
        return gofd.NonlinearProblem(op, F, u, **settings)
    bounds = (-100, 100) if kind == "bounded" else None
    return gofd.Problem(op(u, L.arguments()[0]) + F, u, bounds=bounds, **settings)


def plain(kind, op, **settings):
    return create(kind, op, mass(op.V), load(op.V, 1.0), **settings)


def ksp_of(problem):
    return problem.solver if isinstance(problem.solver, PETSc.KSP) else problem.solver.getKSP()


SCHEMES = ["linear", "galerkin", "corrected"]


def mixed(msh, *degrees):
    elements = [basix.ufl.element("Lagrange", msh.basix_cell(), p) for p in degrees]
    return fem.functionspace(msh, basix.ufl.mixed_element(elements))


def on_interval(scheme, s=0.6, h=0.1, **settings):
    V = lagrange(meshes.ball(1, h), 1 if scheme == "linear" else 2)
    return gofd.FractionalLaplacian(V, s, scheme=scheme, **settings)


def ball_solution(msh, s):
    """u = (1 - r²)^s (1 + x), and (-Δ)^s u, in UFL."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    even, odd = (
        constant(msh, gofd.BallSolution(d, s).f(np.zeros((1, 1)))[0]) for d in (dim, dim + 2)
    )
    return abs(1 - ufl.dot(x, x)) ** constant(msh, s) * (1 + x[0]), even + odd * x[0]


def boundary_condition(V, value=0.0):
    dim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(
        V.mesh, dim - 1, lambda x: np.linalg.norm(x, axis=0) > 0.999
    )
    return fem.dirichletbc(
        PETSc.ScalarType(value), fem.locate_dofs_topological(V, dim - 1, facets), V
    )


def corrected(msh, degree, s=0.5, **settings):
    return gofd.FractionalLaplacian(lagrange(msh, degree), s, scheme="corrected", **settings)


def solved(op, f=0.0, **settings):
    problem = gofd.LinearProblem(op, f, **{"preconditioner": "multilevel"} | settings)
    problem.solve()
    return problem
