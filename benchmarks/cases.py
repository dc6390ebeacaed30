"""The measurements. ``harness.run_case`` runs each in a process of its own."""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, fem, geometry, io, mesh
from harness import gigabytes, median_seconds
from scipy import fft

import dolfinx_gofd as gofd
from demos.shapes import ball, p1
from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.io.write import staged
from dolfinx_gofd.schemes.sampled.transfer import Transfer

COMM = MPI.COMM_WORLD


def write_ball(dim: int, h: float, path: str) -> None:
    """Generate a mesh file."""
    with staged(Path(path), COMM) as stand_in, io.XDMFFile(COMM, stand_in, "w") as file:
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
    return median_seconds(lambda: fft.ifftn(fft.fftn(x) * symbol))


def _solve(
    V: fem.FunctionSpace, s: float, preconditioner: str = "multilevel", **settings: Any
) -> tuple:
    exact = gofd.BallSolution(V.mesh.topology.dim, s)
    with (
        gofd.FractionalLaplacian(V, s, **settings) as op,
        gofd.LinearProblem(op, exact.f, preconditioner=preconditioner) as problem,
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
    return {"ours": median_seconds(lambda: A.mult(x, y)), "plain": _plain_product((points,) * dim)}


def transfer(path: str) -> dict:
    """The transfer matrix for a million points, and their location by DOLFINx."""
    V = p1(_read(path))
    grid = gofd.FractionalLaplacian(V, 0.5, spacing=0.002).grid
    points = np.ascontiguousarray(grid.coordinates().T)

    def locate() -> None:
        candidates = geometry.compute_collisions_points(geometry.bb_tree(V.mesh, 2), points)
        geometry.compute_colliding_cells(V.mesh, candidates, points)

    ours = median_seconds(lambda: Transfer(Simplices(V), grid).assemble().destroy())
    return {"points": len(points), "ours": ours, "tree": median_seconds(locate, 3)}


def solve(
    path: str,
    s: float,
    plain: bool = False,
    adaptive: bool = False,
    repeats: int = 3,
    **settings: Any,
) -> dict:
    """Operator, preconditioner and solve on a freshly read mesh, with compiled code loaded."""
    dim = 3 if "3d" in Path(path).name else 2
    exact, times = gofd.BallSolution(dim, s), []

    def run(V: fem.FunctionSpace) -> tuple:
        if not adaptive:
            return _solve(V, s, **settings)
        result = gofd.solve_adaptive(V, s, exact.f)
        return result.history[-1].grid, result.history[-1].iterations, result.u

    run(p1(ball(dim, 0.2)))
    idle = gigabytes("VmRSS")
    for _ in range(repeats):
        V = result = None
        V = p1(_read(path))
        start = time.perf_counter()
        result = run(V)
        times.append(time.perf_counter() - start)
    peak = COMM.allreduce(gigabytes(), MPI.MAX)
    return {
        "cells": V.mesh.topology.index_map(dim).size_global,
        "grid": result[0],
        "iterations": result[1],
        "seconds": statistics.median(times),
        "peak": peak,
        "growth": peak - idle,
        "error": gofd.l2_error(result[2], exact.u),
        "plain": _plain_product(result[0]) if plain else None,
    }


def iterations(path: str, orders: list[float], grading: str) -> dict:
    """Multilevel iterations."""
    V = p1(_read(path, grading))
    cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
    with warnings.catch_warnings(action="ignore"):
        return {"cells": cells, "counts": [_solve(V, s, fft="distributed")[1] for s in orders]}


def distributed(path: str, points: int) -> dict:
    """A solve on a large grid, and one product with A_FD."""
    V, start = p1(_read(path)), time.perf_counter()
    op = gofd.FractionalLaplacian(V, 0.5, spacing=2 / (points - 1), fft="distributed")
    gofd.LinearProblem(op, 1.0, preconditioner="multilevel").solve()
    whole, peak = time.perf_counter() - start, COMM.allreduce(gigabytes(), MPI.MAX)
    x, y = op.toeplitz.createVecs()
    x.setRandom()
    return {"product": median_seconds(lambda: op.toeplitz.mult(x, y)), "whole": whole, "peak": peak}


def time_step(path: str, preconditioner: str, scheme: str, theta: float) -> float:
    """A step of the heat equation, over its Krylov iterations alone."""
    V, dt = p1(_read(path)), 0.01
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh.interpolate(gofd.BallSolution(2, 0.6).u)
    problem = gofd.LinearProblem(
        gofd.FractionalLaplacian(V, 0.6, scheme=scheme),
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


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(outcome))
