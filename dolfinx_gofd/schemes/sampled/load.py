"""The source (f, v): summed over the grid as in the paper, or integrated by finite elements."""

from collections.abc import Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.batches import Batch, create_batches
from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.lattice.grid import Grid, slab_points
from dolfinx_gofd.schemes.sampled.grid_forms import GridQuadrature
from dolfinx_gofd.schemes.scheme import Load, Source
from dolfinx_gofd.schemes.source import integrate_source
from dolfinx_gofd.support.parallel import errors_shared, warn
from dolfinx_gofd.support.spaces import same_space
from dolfinx_gofd.support.values import is_callback, is_scalar, sample, scalar_value

# A source is concentrated if it fills less than this share of the domain. The grid may then miss
# this share of its mass before that gets a warning.
_CONCENTRATED = 0.1
_LOST_SHARE = 0.02
# Samples get a warning if their second differences reach this share of their size. A Gaussian does
# so when its standard deviation is three quarters of the spacing.
_ROUGH = 0.35


def create_sampled_source(
    quadrature: GridQuadrature, f: Source, unit: np.ndarray, support: np.ndarray
) -> Load:
    """A sum over the grid's points, of which those in the mask ``support`` matter.

    ``unit`` is the result for f = 1.
    """
    V, comm = quadrature.simplices.V, quadrature.simplices.comm
    if is_scalar(f):
        return lambda: scalar_value(comm, "f", f) * unit
    simplices = quadrature.simplices
    if isinstance(f, fem.Function) and same_space(f.function_space, V):
        # The paper's second right-hand side, f at the vertices.
        owned = slice(simplices.owned)
        return lambda: _checked(
            simplices, unit * f.x.array[owned], simplices.integrals * f.x.array[owned]
        )
    if not is_callback(f):
        integrand = quadrature.compile(ufl.inner(f, ufl.TestFunction(V)) * ufl.dx)

        def project() -> np.ndarray:
            corners = quadrature.project(integrand)
            masses = corners.mean(axis=1) * simplices.cells.volumes
            return _checked(simplices, quadrature.moments(quadrature.at_grid(corners)), masses)

        return project
    points = slab_points(quadrature.grid.shape, comm).start + np.flatnonzero(support)

    def load() -> np.ndarray:
        with errors_shared(comm):
            samples = sample("f", f, quadrature.grid.coordinates, points)
        values = np.zeros(len(support), samples.dtype)
        values[support] = samples
        _check_resolution(quadrature.grid, comm, values, support)
        return quadrature.moments(values)

    return load


def create_integrated_source(simplices: Simplices, f: Source) -> Load | None:
    """The finite element integral, unless that is an ordinary form."""
    if is_scalar(f):
        return lambda: scalar_value(simplices.comm, "f", f) * simplices.integrals

    def rule(degrees: np.ndarray) -> Iterator[tuple[Batch, float]]:
        return ((batch, 1.0) for batch in create_batches(simplices.cells, degrees))

    return partial(integrate_source, simplices, f, rule) if is_callback(f) else None


def _checked(simplices: Simplices, load: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The load, after a warning if it lacks the true ``masses`` of a concentrated source."""
    sums = [load.sum() - masses.sum(), abs(masses).sum(), (abs(masses) ** 2).sum(), len(masses)]
    lost, total, squares, count = abs(simplices.comm.allreduce(np.array(sums)))
    if lost > _LOST_SHARE * total and total**2 < _CONCENTRATED * count * squares:
        warn(
            f"f is concentrated on a few cells, and its sum over the grid is {lost / total:.0%} "
            'off its integral. Pass it as the form L, or use scheme="corrected".'
        )
    return load


def _check_resolution(grid: Grid, comm: MPI.Comm, values: np.ndarray, inside: np.ndarray) -> None:
    """Warn if much of a sampled source lies in peaks that the grid does not resolve."""
    values, inside = (x.reshape(-1, *grid.shape[1:]) for x in (values, inside))
    bends = []
    for axis in range(values.ndim):
        f, mask = (np.moveaxis(x, axis, 0) for x in (values, inside))
        bends.append(abs(np.diff(f, 2, axis=0)).sum(where=mask[2:] & mask[1:-1] & mask[:-2]) / 4)
    *bends, total = comm.allreduce(np.array([*bends, abs(values).sum()]))
    if max(bends) > _ROUGH * total:
        warn(
            f"f varies faster than the grid, whose spacing is {grid.spacing:.3g}, so its samples "
            "may not have its mass. Set a spacing below the width of its peaks."
        )
