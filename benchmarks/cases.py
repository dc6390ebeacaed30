"""The measurements. ``harness.run_case`` runs each in a process of its own."""

import itertools
import json
import logging
import statistics
import sys
import time
import warnings
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from counts import count_on_cube  # noqa: F401 (a case)
from dolfinx import common, fem, geometry, io, mesh
from harness import gigabytes, least_seconds, mesh_path
from operators import compare_convolutions, solve_spectral
from resolution import resolve  # noqa: F401 (a case)
from scipy import fft

import dolfinx_gofd as gofd
from demos.shapes import ball, l_shape, p1
from dolfinx_gofd.io.write import staged
from dolfinx_gofd.mesh.dofs import Simplices
from dolfinx_gofd.schemes.gofd.transfer import Transfer

COMM = MPI.COMM_WORLD


def write_ball(dim: int, h: float) -> None:
    """Generate a mesh file."""
    with (
        staged(mesh_path(dim, h), COMM) as sparse_approximation,
        io.XDMFFile(COMM, sparse_approximation, "w") as file,
    ):
        file.write_mesh(ball(dim, h))


def _read(path: str, grading: str = "") -> mesh.Mesh:
    with io.XDMFFile(COMM, path, "r") as file:
        msh = file.read_mesh(mesh.GhostMode.none)
    x = msh.geometry.x
    r = np.linalg.norm(x, axis=1, keepdims=True)
    if grading == "boundary":  # Cells there become 20 times thinner.
        x *= 0.05 + 0.95 * (2 - r)
    elif grading == "centre":  # Cells there become 100 times smaller.
        x *= 0.01 + 0.99 * r**2
    return msh


def _plain_product(shape: tuple[int, ...]) -> float:
    """The baseline: complex transforms of the whole padded grid, at a fast length."""
    padded = [fft.next_fast_len(2 * n - 2) for n in shape]
    x, symbol = np.zeros(padded, complex), np.ones(padded)
    x[tuple(map(slice, shape))] = np.random.default_rng(0).random(shape)
    return least_seconds(lambda: fft.ifftn(fft.fftn(x) * symbol))


def _space(dim: int, h: float, degree: int = 1, grading: str = "") -> fem.FunctionSpace:
    """A space on the unit ball, whose cells are curved to its degree."""
    msh = _read(str(mesh_path(dim, h)), grading) if degree == 1 else ball(dim, h, degree)
    return fem.functionspace(msh, ("Lagrange", degree))


def _solve(
    V: fem.FunctionSpace, s: Any, f: Any = 1.0, preconditioner: str = "multilevel", **settings: Any
) -> tuple:
    with (
        gofd.FractionalLaplacian(V, s, **settings) as op,
        gofd.LinearProblem(op, f, preconditioner=preconditioner) as problem,
    ):
        problem.solve()
        return op.grid.shape, problem.solver.getIterationNumber(), problem.expression


def product(dim: int, points: int) -> dict:
    """The product with A_FD, and the baseline."""
    V = p1(
        mesh.create_unit_square(COMM, 4, 4) if dim == 2 else mesh.create_unit_cube(COMM, 4, 4, 4)
    )
    A = gofd.FractionalLaplacian(V, 0.5, spacing=1 / (points - 1)).toeplitz
    x, y = A.createVecs()
    x.setRandom()
    return {"ours": least_seconds(lambda: A.mult(x, y)), "plain": _plain_product((points,) * dim)}


def convolutions(dim: int, h: float, degree: int) -> dict:
    """The convolution's costs over the Galerkin operator's."""
    return compare_convolutions(_space(dim, h, degree))


def spectral(dim: int, h: float, reaction: float) -> dict:
    """A whole spectral solve with P1, with compiled code loaded."""
    solve_spectral(p1(ball(dim, 0.4)), reaction)
    V = _space(dim, h)
    cells = V.mesh.topology.index_map(dim).size_global
    return solve_spectral(V, reaction) | {"cells": cells, "peak": gigabytes()}


def transfer(dim: int, h: float) -> dict:
    """The transfer matrix for a million points, and their location by DOLFINx."""
    V = _space(dim, h)
    grid = gofd.FractionalLaplacian(V, 0.5, spacing=0.002).grid
    points = np.ascontiguousarray(grid.coordinates().T)

    def locate() -> None:
        candidates = geometry.compute_collisions_points(geometry.bb_tree(V.mesh, 2), points)
        geometry.compute_colliding_cells(V.mesh, candidates, points)

    ours = least_seconds(lambda: Transfer(Simplices(V), grid).assemble().destroy())
    return {"points": len(points), "ours": ours, "tree": least_seconds(locate, 3)}


def solve(
    dim: int,
    h: float,
    s: float = 0.5,
    k: int = 0,
    degree: int = 1,
    plain: bool = False,
    adaptive: bool = False,
    repeats: int = 3,
    **settings: Any,
) -> dict:
    """Operator, preconditioner and solve on a fresh mesh, with compiled code loaded."""
    exact, times = gofd.BallSolution(dim, s, k), []
    f = exact.f if k else float(exact.f(np.zeros((3, 1)))[0])

    def run(V: fem.FunctionSpace, **overrides: Any) -> tuple:
        if not adaptive:
            return _solve(V, s, f, **settings | overrides)
        result = gofd.solve_adaptive(V, s, f)
        return result.history[-1].grid, result.history[-1].iterations, result.u

    run(fem.functionspace(ball(dim, 0.4, degree), ("Lagrange", degree)), spacing=0.2)
    idle = gigabytes("VmRSS")
    for _ in range(repeats):
        V = result = None
        V = _space(dim, h, degree)
        COMM.Barrier()
        start = time.perf_counter()
        result = run(V)
        times.append(time.perf_counter() - start)
    peak = COMM.allreduce(gigabytes(), MPI.MAX)
    return {
        "cells": V.mesh.topology.index_map(dim).size_global,
        "grid": result[0],
        "iterations": result[1],
        "seconds": min(times),
        "peak": peak,
        "growth": peak - idle,
        "error": gofd.l2_error(result[2], exact.u),
        "plain": _plain_product(result[0]) if plain else None,
    }


def iterations(
    dim: int, h: float, orders: list[float], grading: str, degree: int, scheme: str
) -> dict:
    """Multilevel iterations."""
    V = fem.functionspace(_space(dim, h, 1, grading).mesh, ("Lagrange", degree))
    counts = [_solve(V, s, scheme=scheme, fft="distributed")[1] for s in orders]
    return {"cells": V.mesh.topology.index_map(dim).size_global, "counts": counts}


def distributed(dim: int, h: float, points: int) -> dict:
    """A solve on a large grid, and one product with A_FD."""
    V, start = _space(dim, h), time.perf_counter()
    op = gofd.FractionalLaplacian(V, 0.5, spacing=2 / (points - 1), fft="distributed")
    gofd.LinearProblem(op, 1.0, preconditioner="multilevel").solve()
    whole, peak = time.perf_counter() - start, COMM.allreduce(gigabytes(), MPI.MAX)
    x, y = op.toeplitz.createVecs()
    x.setRandom()
    return {"product": least_seconds(lambda: op.toeplitz.mult(x, y)), "whole": whole, "peak": peak}


def time_step(dim: int, h: float, preconditioner: str, scheme: str, theta: float) -> float:
    """A step of the heat equation, over its Krylov iterations alone."""
    V, dt = _space(dim, h), 0.01
    op = gofd.FractionalLaplacian(V, 0.6, scheme=scheme)
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), gofd.Solution(V, op)
    uh.interpolate(gofd.BallSolution(2, 0.6).u)
    problem = gofd.LinearProblem(
        op,
        a=ufl.inner(u, v) * ufl.dx,
        L=ufl.inner(uh, v) * ufl.dx,
        coefficient=theta * dt,
        explicit=((1 - theta) * dt, uh) if theta < 1 else None,
        u=uh,
        preconditioner=preconditioner,
    )
    problem.solve()
    ratios = []
    for _ in range(9):
        before, start = common.timing("GoFD: Krylov solve")[1], time.perf_counter()
        problem.solve()
        krylov = common.timing("GoFD: Krylov solve")[1] - before
        ratios.append((time.perf_counter() - start) / krylov.total_seconds())
    return statistics.median(ratios)


def species(dim: int, h: float, scheme: str) -> dict:
    """A backward Euler step of two competing species, over its Krylov iterations alone."""
    V = _space(dim, h)
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    ops = [gofd.FractionalLaplacian(W.sub(i), s, scheme=scheme) for i, s in enumerate((0.4, 0.75))]
    u, previous, (v, q) = gofd.Solution(W, *ops), gofd.Solution(W, *ops), ufl.TestFunctions(W)
    a, b = ufl.split(u)
    rates = ufl.as_vector([a * (3 - a - b), b * (2 - a / 2 - b)])
    F = ufl.inner((u - previous) / 0.05 - rates, ufl.as_vector([v, q])) * ufl.dx
    F += ops[0](a, v) + ops[1](b, q)
    for i, op in enumerate(ops):
        u.sub(i).interpolate(gofd.BallSolution(dim, op.s).u)
    problem, marks, rows = gofd.Problem(F, u), [], []
    problem.solver.getKSP().setMonitor(lambda _, n, r: marks.append((n, time.perf_counter())))
    for _ in range(5):
        previous.x.array[:], start = u.x.array, time.perf_counter()
        marks.clear()
        problem.solve()
        whole = time.perf_counter() - start
        krylov = sum(t - before for (_, before), (n, t) in itertools.pairwise(marks) if n)
        counts = problem.solver.getIterationNumber(), problem.solver.getLinearSolveIterations()
        rows.append((whole / krylov, whole, *counts))
    names = "ratio", "seconds", "steps", "iterations"
    return dict(zip(names, np.median(rows[1:], axis=0), strict=True))


def eigenvalues(scheme: str) -> float:
    """Six eigenvalues on the L-shape over a linear solve, both for an operator that exists."""
    op = gofd.FractionalLaplacian(p1(l_shape(0.02)), 0.6, scheme=scheme)
    linear = least_seconds(
        lambda: gofd.LinearProblem(op, 1.0, preconditioner="multilevel").solve(), 9
    )
    return least_seconds(lambda: gofd.EigenProblem(op, 6).solve(), 3) / linear


def kernels(dim: int, h: float, scheme: str) -> dict:
    """For each kernel, the time of a whole solve over that of the plain kernel, and iterations."""
    V = _space(dim, h)
    cases = {
        "plain": {},
        "regional": {"regional": True},
        "tempering 2": {"tempering": 2.0},
        "horizon 0.5": {"horizon": 0.5},
        "anisotropy 2": {"anisotropy": np.diag([2.0, 1, 1][:dim])},
    }
    if scheme == "galerkin":
        cases["variable order"] = {"s": lambda x: 0.5 + x[0] / 4}
    times, counts = {name: [] for name in cases}, {}
    for _, (name, settings) in itertools.product(range(4), cases.items()):
        start = time.perf_counter()
        counts[name] = _solve(V, f=lambda x: x[0], scheme=scheme, **{"s": 0.5} | settings)[1]
        times[name].append(time.perf_counter() - start)
    return {name: (min(times[name]) / min(times["plain"]), counts[name]) for name in cases}


def cube(n: int) -> dict:
    """The corrected scheme with Q1 on the unit cube."""
    for cells in (4, n):
        V = p1(mesh.create_unit_cube(COMM, *[cells] * 3, cell_type=mesh.CellType.hexahedron))
        start = time.perf_counter()
        grid, count, _ = _solve(V, 0.5, scheme="corrected")
    seconds = time.perf_counter() - start
    return {"grid": grid, "iterations": count, "seconds": seconds, "peak": gigabytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(outcome))
