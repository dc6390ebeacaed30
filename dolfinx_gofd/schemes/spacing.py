"""What a ``spacing`` argument stands for."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.support.arguments import require_positive, require_same

# Spacings are a_h times a power of this, so that rounding in sums cannot tell ranks apart.
_RUNG = 2 ** (1 / 8)


def choose_spacing(cells: Cells, spacing: str | float, automatic: Callable[[], float]) -> float:
    """The length that a ``spacing`` argument stands for, given a scheme's "auto". Collective."""
    comm, dim, least = cells.comm, cells.dim, cells.least_height
    require_same(comm, spacing=spacing)
    if not isinstance(spacing, str):
        require_positive("spacing", spacing)
        return comm.bcast(float(spacing))
    if spacing == "min_height":
        return least
    if spacing == "guaranteed":
        return least / ((dim + 1) * math.sqrt(dim))
    if spacing != "auto":
        raise ValueError(
            f'spacing must be "auto", "min_height", "guaranteed" or a length, not {spacing!r}.'
        )
    return automatic()


def quantile(
    comm: MPI.Comm,
    lengths: np.ndarray,
    share: float,
    least: float,
    weights: np.ndarray | None = None,
) -> float:
    """The length, rounded down, that ``share`` of all are under. None is below ``least``."""
    rungs = np.log(lengths / least) / math.log(_RUNG) + 1e-6
    counts = comm.allreduce(np.bincount(rungs.astype(int), weights, minlength=512)).cumsum()
    return least * _RUNG ** int(np.searchsorted(counts, share * counts[-1], side="right"))


def spacing_for_points(cells: Cells, points: float) -> float:
    """The finest spacing that puts at most ``points`` in the domain. Collective."""
    least = cells.least_height
    length = (cells.volume / points) ** (1 / cells.dim)
    return least * _RUNG ** math.ceil(math.log(length / least, _RUNG) - 1e-6)
