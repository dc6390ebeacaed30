"""What a ``spacing`` argument stands for, and the features of a domain that it misses."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_gofd.geometry.boundary import Boundary, find_thinnest_feature
from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.support.arguments import require_positive, require_same
from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.values import format_point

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


def quantile(comm: MPI.Comm, lengths: np.ndarray, share: float, least: float) -> float:
    """The length, rounded down, that ``share`` of all are under. None is below ``least``."""
    rungs = np.log(lengths / least) / math.log(_RUNG) + 1e-6
    counts = comm.allreduce(np.bincount(rungs.astype(int), minlength=512)).cumsum()
    return least * _RUNG ** int(np.searchsorted(counts, share * counts[-1], side="right"))


def spacing_for_points(cells: Cells, points: float) -> float:
    """The finest spacing that puts at most ``points`` in the domain. Collective."""
    least = cells.least_height
    length = (cells.volume / points) ** (1 / cells.dim)
    return least * _RUNG ** math.ceil(math.log(length / least, _RUNG) - 1e-6)


def warn_of_thin_features(cells: Cells, boundary: Boundary, spacing: float) -> None:
    """Warn of cracks, and of strips or gaps that the grid cannot see. Collective."""
    least = cells.least_height
    # A grid as fine as every cell sees all that the mesh does, so only cracks matter then.
    feature = find_thinnest_feature(boundary, spacing if spacing > least else 1e-3 * spacing)
    if feature is None:
        return
    width, place = feature[0], format_point(cells.in_space(feature[1]))
    if width < 1e-3 * least:
        message = (
            f"The mesh has a crack near {place}, along which u is held at its exterior value. "
            "If the parts should be joined, merge their nodes (in gmsh: Coherence, or fragment)."
        )
    else:
        message = (
            f"The domain has a feature of width {width:.3g} near {place}, thinner than the "
            f"grid spacing {spacing:.3g}, so the solution there is unreliable. To resolve it, "
            f"set spacing={max(width / 3, least):.2g} or less."
        )
    warn(message)
