"""The matrix S: the integrals of the basis functions against the grid's B-splines.

Each dof's column is stored as a dense box of grid points, which needs no indices. A rank keeps
the integrals over its own cells, ghost dofs included.
"""

import math
from collections.abc import Callable, Iterable

from petsc4py import PETSc

import numba
import numpy as np

from dolfinx_gofd.geometry.batches import Batch
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.lattice.grid import Grid, slab_points
from dolfinx_gofd.lattice.patch import Patch
from dolfinx_gofd.support.jit import compiled
from dolfinx_gofd.support.linalg import create_from_entries

# By dimension: the degree that a rule needs for each grid spacing along a cell. It rises to the
# second figure on cells that span many, where the Gauss points must be denser than the grid.
_DENSITY = {1: (12.0, 12.0), 2: (2.5, 5.0), 3: (1.5, 3.0)}
# The smoother splines of order six need only this share of the latter.
_RELIEF = 0.7


def spline_order(degree: int) -> int:
    """The order of the B-splines for a Lagrange degree."""
    return 4 if degree == 1 else 6


def resolving_degrees(dofs: Dofs, spacing: float, oscillates: bool = True) -> np.ndarray:
    """For each cell, the degree of a rule that resolves both the grid and the basis.

    An integrand that does not oscillate with the grid needs no more than the least density.
    """
    (least, most), spans = _DENSITY[dofs.cells.dim], dofs.cells.diameters / spacing
    most = max(least, most * oscillates * (1 if dofs.degree == 1 else _RELIEF))
    across = spans * np.minimum(least + np.maximum(spans - 2, 0) * (most - least) / 6, most)
    if not dofs.cells.is_simplex:  # A product rule has fewer points in the same volume.
        across *= 1.5
    return np.ceil(across - 1e-3).astype(int) + dofs.degree + (dofs.degree > 1)


def measure_supports(dofs: Dofs) -> np.ndarray:
    """Bounds ``[lower or upper, axis, dof]`` of the owned cells around each dof."""
    extents = dofs.cells.extents
    bounds = np.empty((*extents.shape[:2], len(dofs.numbers)))
    bounds[0], bounds[1] = np.inf, -np.inf
    entries, size = dofs.of_cells.ravel(), dofs.of_cells.shape[1]
    for extreme, results, values in zip((np.minimum, np.maximum), bounds, extents, strict=True):
        for result, column in zip(results, values, strict=True):
            extreme.at(result, entries, np.repeat(column, size))
    return bounds


def spreading_bytes(supports: np.ndarray, order: int, spacing: float) -> float:
    """The memory that this rank's part of S takes."""
    sides = np.maximum((supports[1] - supports[0]) / spacing + order, 0)
    return 8.0 * sides.prod(axis=0).sum()


class Spreading:
    """S over the volume of a grid cell, so that it gives local means. Collective throughout.

    Args:
        dofs: The dofs.
        grid: A grid that reaches ``order / 2`` points beyond the mesh.
        supports: What ``measure_supports`` gives.
        integrands: Batches, each with the weight at its points.
    """

    def __init__(
        self,
        dofs: Dofs,
        grid: Grid,
        supports: np.ndarray,
        integrands: Iterable[tuple[Batch, np.ndarray | float]],
    ) -> None:
        self._dofs, self._grid = dofs, grid
        dim, order = dofs.cells.dim, spline_order(dofs.degree)
        # A point with the coordinate X reaches the grid points from floor(X) on.
        origin = dofs.cells.in_plane(grid.origin)[:, None] + (order // 2 - 1) * grid.spacing

        def to_boxes(bounds: np.ndarray) -> np.ndarray:
            """The first point and the shape of each box, with three axes."""
            used = np.isfinite(bounds[0, 0])
            first, last = np.floor(
                (bounds[..., used] - origin) / grid.spacing + [[[-1e-6]], [[1e-6]]]
            )
            boxes = np.zeros((len(used), 2, 3), np.int64)
            boxes[used, 1] = 1
            boxes[used, 0, 3 - dim :], boxes[used, 1, 3 - dim :] = first.T, (last - first + order).T
            return boxes

        self._boxes, cell_boxes = to_boxes(supports), to_boxes(dofs.cells.extents)
        self._starts = np.append(0, self._boxes[:, 1].prod(axis=1).cumsum())
        self._values = np.zeros(self._starts[-1])
        size = dofs.of_cells.shape[1]
        work = np.zeros(size * cell_boxes[:, 1].prod(axis=1).max(initial=0))
        splines, line = np.ones((3, order)), np.empty(order * size)
        for batch, weight in integrands:
            _spread(
                (batch.x - origin[:, None]) / grid.spacing,
                batch.measure * (weight / grid.spacing**dim),
                batch.points.table(dofs.element)[0].T.copy(),
                dofs.of_cells[batch.members],
                cell_boxes[batch.members],
                self._boxes,
                self._starts,
                self._values,
                work,
                splines,
                line,
            )
        corners = cell_boxes[:, :, 3 - dim :].cumsum(axis=1)
        lower = corners[:, 0].min(axis=0, initial=max(grid.shape))
        self._patch = Patch(dofs.comm, grid.shape, lower, corners[:, 1].max(axis=0, initial=0))
        self._frame = np.array(
            [[0] * (3 - dim) + [*self._patch.lower], [1] * (3 - dim) + [*self._patch.shape]]
        )

    def to_grid(self, values: np.ndarray) -> np.ndarray:
        """S ``values`` on this rank's slab, for real values at the owned dofs."""
        box = np.zeros(math.prod(self._patch.shape))
        ghosted = self._dofs.with_ghosts(values)
        _multiply(self._boxes, self._values, self._frame, ghosted, box, True)
        return self._patch.add_to_slabs(box)

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        """Sᵀ ``values`` at the owned dofs, for real values on the slab."""
        result = np.empty(len(self._boxes))
        _multiply(self._boxes, self._values, self._frame, result, self._patch.fetch(values), False)
        return self._dofs.accumulate(result)[: self._dofs.owned]

    def create_spline(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The spline with real coefficients on the slab, at points ``[axis, ...]`` of own cells."""
        from scipy import ndimage  # Slow to import.

        grid, order = self._grid, spline_order(self._dofs.degree)
        box = self._patch.fetch(values).reshape(self._patch.shape)
        corner = self._dofs.cells.in_plane(grid.origin) + grid.spacing * self._patch.lower
        return lambda x: ndimage.map_coordinates(
            box, (x.T - corner).T / grid.spacing, order=order - 1, prefilter=False, mode="nearest"
        )

    def assemble_transpose(self) -> PETSc.Mat:
        """Sᵀ as a new AIJ matrix."""
        entries = np.flatnonzero(self._values)
        columns = np.searchsorted(self._starts, entries, side="right") - 1
        rest, points, stride = entries - self._starts[columns], np.zeros_like(entries), 1
        for axis, size in zip((2, 1, 0), reversed(self._grid.shape), strict=False):
            rest, index = np.divmod(rest, self._boxes[columns, 1, axis])
            points += stride * (self._boxes[columns, 0, axis] + index)
            stride *= size
        dofs = self._dofs
        sizes = dofs.owned, len(slab_points(self._grid.shape, dofs.comm))
        return create_from_entries(
            dofs.comm, sizes, dofs.numbers[columns], points, self._values[entries]
        )


# Unsigned indices cannot wrap around, which lets the loops use vector instructions.
_unsigned = numba.uint64


@compiled(fastmath=True)
def _spread(
    x: np.ndarray,
    weights: np.ndarray,
    basis: np.ndarray,
    dofs: np.ndarray,
    cell_boxes: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    work: np.ndarray,
    splines: np.ndarray,
    line: np.ndarray,
) -> None:
    """Integrate over each cell into ``work[point of its box, dof]``, and add that to the dofs."""
    dim, order, size = len(x), splines.shape[1], dofs.shape[1]
    planes, rows = order if dim == 3 else 1, order if dim >= 2 else 1
    for c in range(len(dofs)):
        height, width = cell_boxes[c, 1, 1], cell_boxes[c, 1, 2]
        for q in range(len(basis)):
            corner = 0
            for axis in range(3 - dim, 3):
                position = x[axis + dim - 3, c, q]
                first = int(position)
                corner = corner * cell_boxes[c, 1, axis] + first - cell_boxes[c, 0, axis]
                _evaluate_splines(position - first, splines, axis)
            for k in range(order):
                factor = weights[c, q] * splines[2, k]
                for n in range(size):
                    line[_unsigned(k * size + n)] = factor * basis[q, n]
            for i in range(planes):
                for j in range(rows):
                    factor = splines[0, i] * splines[1, j]
                    at = _unsigned((corner + (i * height + j) * width) * size)
                    for n in range(_unsigned(len(line))):
                        work[at + n] += factor * line[n]

        for n in range(size):
            dof = dofs[c, n]
            for i in range(cell_boxes[c, 1, 0]):
                for j in range(height):
                    row = (i + cell_boxes[c, 0, 0] - boxes[dof, 0, 0]) * boxes[dof, 1, 1]
                    row = (row + j + cell_boxes[c, 0, 1] - boxes[dof, 0, 1]) * boxes[dof, 1, 2]
                    target = starts[dof] + row + cell_boxes[c, 0, 2] - boxes[dof, 0, 2]
                    for k in range(width):
                        source = _unsigned(((i * height + j) * width + k) * size + n)
                        values[_unsigned(target + k)] += work[source]
                        work[source] = 0.0


@compiled(fastmath=True, no_cpython_wrapper=True)
def _evaluate_splines(t: float, splines: np.ndarray, axis: int) -> None:
    """The B-splines of order 4 or 6 that do not vanish a share ``t`` along a grid cell."""
    for side in range(2):
        last = (splines.shape[1] - 1) * side
        step = 1 - 2 * side
        u, t = 1 - t, 1 - t
        if splines.shape[1] == 4:
            splines[axis, last] = u * u * u / 6
            splines[axis, last + step] = 1 / 6 + u * (1 + u * (1 - u)) / 2
        else:
            splines[axis, last] = u * u * u * u * u / 120
            splines[axis, last + step] = (1 + u * (5 + u * (10 + u * (10 + u * (5 - 5 * u))))) / 120
            splines[axis, last + 2 * step] = (
                13 + u * (25 + u * (10 + u * (-10 + u * (5 * u - 10))))
            ) / 60


@compiled(fastmath=True)
def _multiply(
    boxes: np.ndarray,
    values: np.ndarray,
    frame: np.ndarray,
    at_dofs: np.ndarray,
    on_grid: np.ndarray,
    to_grid: bool,
) -> None:
    """Add S ``at_dofs`` to the box of points ``frame``, or set ``at_dofs`` to Sᵀ ``on_grid``."""
    entry = _unsigned(0)
    for dof in range(len(boxes)):
        width, factor, total = _unsigned(boxes[dof, 1, 2]), at_dofs[dof], 0.0
        for i in range(boxes[dof, 1, 0]):
            row = (
                (i + boxes[dof, 0, 0] - frame[0, 0]) * frame[1, 1] + boxes[dof, 0, 1] - frame[0, 1]
            )
            for j in range(boxes[dof, 1, 1]):
                at = _unsigned((row + j) * frame[1, 2] + boxes[dof, 0, 2] - frame[0, 2])
                if to_grid:
                    for k in range(width):
                        on_grid[at + k] += factor * values[entry + k]
                else:
                    for k in range(width):
                        total += values[entry + k] * on_grid[at + k]
                entry += width
        if not to_grid:
            at_dofs[dof] = total
