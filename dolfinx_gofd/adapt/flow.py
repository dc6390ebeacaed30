"""The moving mesh equation dx/dt = -√det M(x) / τ · ∂I/∂x, in physical coordinates."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.ownership import Owner
from dolfinx_gofd.adapt.energy import Energy
from dolfinx_gofd.adapt.geometry import Locator, basis_gradients, find_neighbours, mean_at_vertices
from dolfinx_gofd.adapt.sliding import BoundaryMotion

# The flow is at rest once a long step lowers the energy by less than this share.
_AT_REST = 1e-4
_MOST_STEPS = 200
_MOST_HALVINGS = 8
# The first step moves no vertex further than this share of its cells' heights.
_FIRST_MOVE = 0.5


class _State(NamedTuple):
    x: np.ndarray
    homes: np.ndarray
    metric: np.ndarray
    slopes: np.ndarray
    energy: Energy


def integrate_flow(
    x: np.ndarray,
    cells: np.ndarray,
    metric: np.ndarray,
    duration: float,
    theta: float,
    slide: bool,
    pinned: np.ndarray | bool = False,
) -> tuple[np.ndarray, list[float]]:
    """Move a mesh, by linearly implicit Euler steps that must lower the energy.

    The energy is infinite for an inverted cell, so none inverts.

    Args:
        x: Vertex coordinates.
        cells: The vertices of each cell, positively oriented.
        metric: The metric at the vertices. It stays in place as they move.
        duration: The end time over τ.
        theta: The weight of alignment in the energy.
        slide: Whether boundary vertices may slide.
        pinned: A mask of vertices that stay in any case.

    Returns:
        The new coordinates, and the energy at the start and after each step.
    """
    gradients, volumes = basis_gradients(x, cells)
    neighbours = find_neighbours(cells)
    boundary = BoundaryMotion(x, cells, gradients, neighbours, slide, pinned)
    locator = Locator(x, cells, gradients, neighbours)
    # The slope of the piecewise linear metric jumps just where the vertices start: average it.
    slopes = np.einsum("cka,ckij->caij", gradients, metric[cells])
    slopes = mean_at_vertices(cells, slopes, volumes, len(x))

    def evaluate(points: np.ndarray, start: np.ndarray) -> _State:
        homes, weights = locator.locate(points, start)
        here = [np.einsum("vk,vk...->v...", weights, f[cells[homes]]) for f in (metric, slopes)]
        return _State(points, homes, here[0], here[1], Energy(points, cells, here[0], theta))

    state = evaluate(x, locator.cell_of_vertex)
    energies, remaining, step = [state.energy.value], duration, 0.0
    with _ImplicitStep(cells, len(x)) as implicit:
        while remaining > 1e-12 * duration and len(energies) <= _MOST_STEPS:
            projectors = boundary.projectors()
            force = -np.einsum("vij,vj->vi", projectors, state.energy.gradient(state.slopes))
            mobility = np.sqrt(np.linalg.det(state.metric))
            if not force.any():
                break
            if not step:
                velocity = (mobility[:, None] * force)[cells]
                rates = np.einsum("cki,cki->ck", state.energy.gradients, velocity)
                step = _FIRST_MOVE / np.abs(rates).max()
            step = min(step, remaining)
            drag = 1 / (step * mobility)
            move = implicit.solve(state.energy.stiffness(), drag, projectors, force)

            for halvings in range(_MOST_HALVINGS):
                share = 0.5**halvings
                trial = evaluate(boundary.restore(state.x + share * move), state.homes)
                if trial.energy.value < state.energy.value:
                    break
            else:
                break
            state, remaining = trial, remaining - share * step
            boundary.accept(state.x)
            energies.append(state.energy.value)
            # The share of the force's work that goes into drag tells a short step from rest.
            is_long = np.vdot(drag[:, None] * move, move) < 0.1 * np.vdot(force, move)
            if is_long and energies[-2] - energies[-1] < _AT_REST * energies[-1]:
                break
            step *= 4 if share == 1 else 1
    return state.x, energies


class _ImplicitStep(Owner):
    """Solves (drag + stiffness) move = force, within the directions that are allowed."""

    def __init__(self, cells: np.ndarray, count: int) -> None:
        super().__init__()
        self._cells, dim = cells, cells.shape[1] - 1
        unknowns = np.arange(count * dim, dtype=PETSc.IntType).reshape(count, dim)
        blocks = unknowns[cells].reshape(len(cells), -1), unknowns
        rows = np.concatenate([np.repeat(b, b.shape[1], axis=1).ravel() for b in blocks])
        columns = np.concatenate([np.tile(b, b.shape[1]).ravel() for b in blocks])
        self._A = self._own(PETSc.Mat().create(PETSc.COMM_SELF))
        self._A.setSizes(count * dim)
        self._A.setType("aij")
        self._A.setPreallocationCOO(rows, columns)
        self._x, self._b = map(self._own, self._A.createVecs())
        # Any iterate of CG is a direction of descent, so a rough solve will do.
        self._ksp = self._own(PETSc.KSP().create(PETSc.COMM_SELF))
        self._ksp.setType("cg")
        self._ksp.getPC().setType("icc")
        self._ksp.setTolerances(rtol=1e-3, max_it=500)

    def solve(
        self, stiffness: np.ndarray, drag: np.ndarray, projectors: np.ndarray, force: np.ndarray
    ) -> np.ndarray:
        identity = np.eye(force.shape[1])
        bound = (projectors != identity).any(axis=(1, 2))[self._cells].any(axis=1)
        P = projectors[self._cells[bound]]
        stiffness[bound] = np.einsum(
            "ckai,ckilj,cljb->ckalb", P, stiffness[bound], P, optimize=True
        )
        # Forbidden directions get a diagonal of the right size, which keeps ICC stable.
        own = np.bincount(self._cells.ravel(), np.einsum("ckiki->ck", stiffness).ravel())
        diagonal = drag[:, None, None] * identity + own[:, None, None] * (identity - projectors)
        self._A.setValuesCOO(np.append(stiffness, diagonal).astype(PETSc.ScalarType, copy=False))
        self._ksp.setOperators(self._A)
        self._b.array[:] = force.ravel()
        self._ksp.solve(self._b, self._x)
        return np.einsum("vij,vj->vi", projectors, self._x.array_r.real.reshape(force.shape))
