"""A rough estimate of the linear scheme's error."""

from dolfinx_gofd.geometry.simplices import Simplices

# Above this relative error the user is told.
TOLERABLE_ERROR = 0.05


def estimate_error(simplices: Simplices, s: float) -> float:
    """The relative error in ∫u, for a smooth source and zero exterior data. Collective.

    The scheme misses the solution's steep rise within the cells at the boundary. The factors are
    fitted to solves by the corrected scheme on coarse meshes.
    """
    outer = simplices.integrals[simplices.on_boundary[: simplices.owned]].sum()
    share = simplices.comm.allreduce(outer) / simplices.cells.volume
    layer = (1.2 if simplices.dim == 1 else 0.6) * (1 - s) * share
    # With hardly any inner vertices, even a solution without a singularity is missed.
    return min(layer + 1.3 * s * max(share - 0.45, 0), 1)
