"""The automatic spacing of the sampled scheme."""

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.schemes.spacing import quantile, spacing_for_points

# "auto" follows a_h down to the height that this share of the cells are under, and by a leeway
# further, because for s near 1 the error grows with the spacing. In 3D points are dear, and up
# to the order given here the error does not grow, so there is no leeway.
_THIN_SHARE = 0.01
_LEEWAY = 2.0
_ORDER_WITHOUT_LEEWAY = 0.75
# It stops sooner if the domain would hold more points than both of these.
_POINTS_PER_CELL = 24
_AFFORDABLE_POINTS = 500_000
# Above this order in 2D the grid's error outweighs the mesh's. So the spacing is then halved, as
# far as the domain still holds few points.
_HIGH_ORDER = 0.85
_CHEAP_POINTS = 100_000


def automatic_spacing(cells: Cells, s: float) -> float:
    """The length that ``spacing="auto"`` stands for. Collective."""
    comm, dim, least = cells.comm, cells.dim, cells.least_height
    budget = max(_POINTS_PER_CELL * cells.total, _AFFORDABLE_POINTS)
    leeway = 1.0 if dim == 3 and s <= _ORDER_WITHOUT_LEEWAY else _LEEWAY
    wanted = max(least, quantile(comm, cells.heights, _THIN_SHARE, least) / leeway)
    if dim == 2 and s > _HIGH_ORDER:
        cheap = spacing_for_points(cells, _CHEAP_POINTS)
        wanted = min(wanted, max(wanted / 2, cheap))
    return max(wanted, spacing_for_points(cells, budget))
