"""Meshes and domains that one uniform grid does not resolve."""

import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_gofd as gofd
from dolfinx_gofd.operators.base import scheme_of
from tests.helpers import meshes, support

RADIUS = 1e-4


def _peak(dim: int, width: float, *grading: float) -> tuple:
    def error(u: fem.Function) -> float:
        exact = support.gaussian(support.all_points(u.function_space).T / width)
        return abs(support.all_values(u) - exact).max()

    source = support.gaussian_source(dim, 0.5)
    return (
        partial(meshes.refined_ball, dim, *grading),
        error,
        {"f": lambda x: source(x / width) / width},
    )


def _at_twice_the_radius(expected: float) -> Callable:
    def error(u: fem.Function) -> float:
        return support.value_at(u.expression, u.function_space.mesh, (2 * RADIUS, 0)) / expected - 1

    return error


def _total(expected: float) -> Callable:
    return lambda u: support.total(u) / expected - 1


_hole = partial(meshes.pierced_disc, RADIUS)
_target = {"f": 0.0, "exterior": lambda x: np.hypot(x[0], x[1]) < 1.01 * RADIUS}
_interval = partial(mesh.create_interval, MPI.COMM_WORLD, 40, (-1, 1))
# The mesh, the error of a solution if that is known, and further arguments.
CASES: dict[str, tuple] = {
    "peak of 1e-3": _peak(2, 1e-3, 2e-4),
    "peak of 1e-5": _peak(2, 1e-5, 2e-6),
    "peak in 3D": _peak(3, 1e-2, 5e-3, 0.4, 0.3),
    "hole": (_hole, _at_twice_the_radius(4 / (3 * np.pi)), {}),
    "target": (_hole, _at_twice_the_radius(1 / 3), _target),
    "L-shape": (meshes.refined_l_shape, _total(1.0238888), {}),
    "plate": (meshes.plate, _total(3.457), {}),
    "frame": (meshes.frame, _total(0.005376), {}),
    "slit": (meshes.slit, _total(0.06858), {}),
    "wall": (meshes.wall, None, {}),
    "wake": (meshes.wake, None, {}),
    "strip": (partial(meshes.strip, 0), None, {"degree": 1}),
    "turned strip": (partial(meshes.strip, 40), None, {"degree": 1}),
    "short horizon": (_interval, None, {"horizon": 1e-3}),
}


def resolve() -> dict:
    """A whole solve of each case by the corrected scheme, with compiled code loaded."""
    return {name: _solve(name) for name in CASES}


def _solve(name: str, repeats: int = 2) -> dict:
    create, error, settings = CASES[name]
    times, data = [], {"f": 1.0} | settings
    degree, horizon = data.pop("degree", 2), data.pop("horizon", None)
    for _ in range(repeats):
        V = meshes.lagrange(create(), degree)
        start = time.perf_counter()
        op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected", horizon=horizon)
        problem = gofd.LinearProblem(
            op, u=gofd.Solution(V, op), preconditioner="multilevel", **data
        )
        problem.solve()
        times.append(time.perf_counter() - start)
    return {
        "cells": scheme_of(op).cells.total,
        "levels": len(scheme_of(op).levels),
        "iterations": problem.solver.its,
        "error": error(problem.u) if error else np.nan,
        "seconds": min(times),
    }
