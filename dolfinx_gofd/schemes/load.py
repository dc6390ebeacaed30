"""The integrals of a user's function against the test functions, narrow peaks included."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import evaluate
from dolfinx_gofd.mesh.batches import WeightedRule
from dolfinx_gofd.mesh.dofs import Dofs

# However few cells there are, the first rule has about this many points in all.
_LEAST_POINTS = 2**12
# Cells with this share of the source get finer rules. They are few, so that costs little.
_HEAVY = 1e-3
# By dimension, the degree at which the rules stop doubling.
_FINEST = {1: 500, 2: 80, 3: 24}


def integrate_source(dofs: Dofs, f: Callable, rule: WeightedRule) -> np.ndarray:
    """(f, ω v). Around heavy cells the rule is doubled until it no longer matters. Collective."""

    def integrate(degrees: np.ndarray) -> np.ndarray:
        moments = np.zeros(dofs.of_cells.shape, PETSc.ScalarType)
        with errors_shared(dofs.comm):
            for batch, weight in rule(degrees):
                values = evaluate("f", f, batch.in_space()).reshape(batch.measure.shape)
                values *= batch.measure * weight
                moments[batch.members] += values @ batch.points.table(dofs.element)[0].T
        return moments

    def shares(values: np.ndarray) -> np.ndarray:
        return abs(values).sum(axis=1) / (dofs.comm.allreduce(abs(moments).sum()) or 1)

    cells, finest = dofs.cells, _FINEST[dofs.cells.dim]
    dense = int(2 * (_LEAST_POINTS / cells.total) ** (1 / cells.dim))
    degree = max(2 * dofs.degree + 2, min(dense, finest // 2))
    moments = integrate(np.full(cells.count, degree))
    changes, again = np.zeros(cells.count), dofs.near(shares(moments) > _HEAVY)
    while degree < finest and dofs.anywhere(again):
        degree *= 2
        steps = again[:, None] * (integrate(np.where(again, degree, -1)) - moments)
        changes = shares(steps)
        again = dofs.near(changes > _HEAVY**2)
        moments[again] += steps[again]
    if (doubt := dofs.comm.allreduce(changes.sum())) > 0.02:
        warn(
            f"f varies too fast within a cell to be integrated: the finest rules differ by "
            f"{doubt:.0%} of its mass. Refine the mesh around its peaks."
        )
    return apply_to_complex(partial(dofs.sum_at, dofs.of_cells), moments)[: dofs.owned]
