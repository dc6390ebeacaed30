"""The tuned constants from which the grids are chosen, each with what it was set for.

A dictionary has an entry for each dimension. ``grid/resolution.py`` applies these constants, and
``benchmarks/errors.py`` and the benchmark ``resolution`` show the effect of a change.
"""

from dolfinx_gofd.kernels.ewald import EwaldParameters
from dolfinx_gofd.kernels.horizon import LEAST_HORIZON

# ---- The budget of points, for the integral operator. It bounds the cost, whatever the error.

# The domain may always hold this many points of the base grid.
AFFORDABLE_POINTS = 500_000
# On a larger mesh it may hold this many for each cell (scheme="linear") or dof (the others).
POINTS_PER_CELL = 24
POINTS_PER_DOF = 24
# The local grids together may hold this multiple of the base grid's budget.
LOCAL_BUDGET_FACTOR = 4

# ---- scheme="linear". Set for its error on meshes with a few thin cells.

# The spacing follows the least height down to the height that this share of the cells are under.
THIN_SHARE = 0.01
# It follows it further by this factor, because for s near 1 the error grows with the spacing.
LEEWAY = 2.0
# In 3D points are dear, and up to this order the error does not grow, so there is no leeway.
ORDER_WITHOUT_LEEWAY = 0.75
# Above this order in 2D the grid's error outweighs the mesh's, so the spacing is halved...
HIGH_ORDER = 0.85
# ...as far as the domain then holds at most this many points.
HIGH_ORDER_POINTS = 100_000

# ---- The Galerkin and corrected schemes. Set so that the grid's error stays near the mesh's.

# Spacings along the longest edge of a cell, for the degrees 1, 2, and 3 or more. The near part's
# error is of second order in the spacing, so the spacing must fall faster as the degree rises.
SPACINGS_PER_CELL = {1: (8, 16, 48), 2: (1.4, 3.2, 10), 3: (1.5, 3, 10)}
# With the same longest edge, hexahedra have far fewer dofs in a volume than tetrahedra.
SPACINGS_PER_HEXAHEDRON = (0.9, 3, 7)
# The base grid follows the cells down to the size that this share of them are under.
SMALL_SHARE = 0.25
# So few points cost little. In 2D they buy degree one the spacing of degree two.
CHEAP_POINTS = 50_000
# Ewald's parameters from degree three on. In 2D the error is then so small that the splines'
# aliasing and the end of the boundary correction would set it. In 3D the near part sets it, since
# the grid must stay coarse.
HIGH_DEGREE_EWALD = {
    1: EwaldParameters(),
    2: EwaldParameters(0.9, 32.0),
    3: EwaldParameters(0.5, 12.0),
}
# The most spacing over the thickness |Ω| / |∂Ω|. Fitted to the relative error in ∫u that corners
# and thin parts leave, which is about 0.03 times the square of that ratio.
SPACING_OVER_THICKNESS = {1: 0.005, 2: 0.04, 3: 0.2}
# Where a cell would then span more spacings than this, its own error outweighs that of the
# corners, and the ratio may rise by half.
MOST_SPACINGS_PER_CELL = {1: 1000, 2: 150, 3: 10}
# The most spacing over the tempering length 1 / λ, so that the grid resolves the kernel's decay.
SPACING_OVER_TEMPERING_LENGTH = {1: 0.02, 2: 0.15, 3: 0.5}
# The least spacings within the horizon. In 3D it is the least that holds the near part.
SPACINGS_PER_HORIZON = {1: 50, 2: 10, 3: LEAST_HORIZON}

# ---- The local grids. Set so that they match one fine grid over the whole domain.

# A domain that fills less than this share of its bounding box gets a coarse base grid.
SPARSE_SHARE = 1 / 8
# In spacings of the next coarser grid: how far around the refined dofs a cut-off is one, over what
# distance it then falls to zero, and over what distance the blending function does.
CUTOFF_WIDTHS = {1: (8, 64, 54), 2: (4, 16, 11), 3: (1, 4, 1)}
# Finer spacings than this share of the domain's size are lost in the rounding of coordinates.
FINEST_SPACING = 1e-10

# ---- The convolution. Set so that the grid does not widen the kernel.

# The least spacings within the kernel's length.
SPACINGS_PER_KERNEL_LENGTH = {1: 16, 2: 4, 3: 2.5}
# The least points in the bounding box, for singular kernels and for data that jump.
LEAST_CONVOLUTION_POINTS = {1: 400, 2: 10_000, 3: 25_000}
