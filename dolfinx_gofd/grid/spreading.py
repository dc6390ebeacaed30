"""The matrix S: the integrals of the basis functions against the grid's B-splines.

Each dof's column is stored as a dense box of grid points, which needs no indices. A rank keeps
the integrals over its own cells, ghost dofs included.
"""

import math
from collections.abc import Iterator

from petsc4py import PETSc

import numba
import numpy as np

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd._util.linalg import create_from_entries
from dolfinx_gofd._util.mpi import plan_exchange
from dolfinx_gofd.grid.energies import Stencil, box_energies
from dolfinx_gofd.grid.grid import Grid, Patch, slab_points
from dolfinx_gofd.mesh.batches import Batch, WeightedRule, create_batches
from dolfinx_gofd.mesh.dofs import Dofs

# By dimension: the degree that a rule needs for each grid spacing along a cell. It rises to the
# second figure on cells that span many, where the Gauss points must be denser than the grid.
_DENSITY = {1: (12.0, 12.0), 2: (2.5, 5.0), 3: (1.5, 3.0)}
# The splines of order six are smoother, and need only this in place of the second figure.
_DENSITY_FOR_ORDER_SIX = {1: 12.0, 2: 3.5, 3: 1.5}


def spline_order(degree: int) -> int:
    """The order of the B-splines for a Lagrange degree."""
    return 4 if degree == 1 else 6


def resolving_degrees(dofs: Dofs, spacing: float, oscillates: bool = True) -> np.ndarray:
    """For each cell, the degree of a rule that resolves both the grid and the basis.

    An integrand that does not oscillate with the grid varies fastest at the boundary, where the
    points of a high degree crowd. So it needs the least density, and half of that on a large cell.
    """
    dim = dofs.cells.dim
    least, most = _DENSITY[dim]
    spans = dofs.cells.diameters / spacing
    if oscillates:
        if dofs.degree > 1:
            most = _DENSITY_FOR_ORDER_SIX[dim]
        across = spans * np.minimum(least + np.maximum(spans - 2, 0) * (most - least) / 6, most)
    else:
        across = least * np.minimum(spans, 4 + spans / 2)
    if not dofs.cells.is_simplex:  # A product rule has fewer points in the same volume.
        across *= 1.5
    return np.ceil(across - 1e-3).astype(int) + dofs.degree + (dofs.degree > 1)


def measure_supports(dofs: Dofs, cells: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of some owned cells, and bounds ``[lower or upper, axis, dof]`` of those cells."""
    extents, entries = dofs.cells.extents[..., cells], dofs.of_cells[cells]
    bounds = np.empty((*extents.shape[:2], len(dofs.numbers)))
    bounds[0], bounds[1] = np.inf, -np.inf
    for extreme, results, values in zip((np.minimum, np.maximum), bounds, extents, strict=True):
        for result, column in zip(results, values, strict=True):
            extreme.at(result, entries.ravel(), np.repeat(column, entries.shape[1]))
    members = np.flatnonzero(np.isfinite(bounds[0, 0]))
    return members, bounds[..., members]


def spreading_bytes(supports: np.ndarray, order: int, spacing: float) -> float:
    """The memory that this rank's part of S takes."""
    return 8.5 * ((supports[1] - supports[0]) / spacing + order).prod(axis=0).sum()


class Spreading:
    """S over the volume of a grid cell, so that it gives local means.

    Only ``energies`` is collective.

    Args:
        dofs: The dofs.
        origin: The grid's first point, at least ``order / 2`` spacings before the mesh.
        spacing: Its spacing.
        chosen: Whether to integrate over each owned cell.
        rule: The quadrature for the basis, with its weight if it has one.

    Attributes:
        members: The dofs of those cells. Values at dofs belong to these.
        boxes: The first point and the shape of each one's box, with three axes.
        rows: Where each row of each box starts in a vector of grid values. The caller sets it.
    """

    def __init__(
        self,
        dofs: Dofs,
        origin: np.ndarray,
        spacing: float,
        chosen: np.ndarray,
        rule: WeightedRule,
    ) -> None:
        self._dofs, self.spacing, self._order = dofs, spacing, spline_order(dofs.degree)
        dim, order, size = dofs.cells.dim, self._order, dofs.of_cells.shape[1]
        # A point with the coordinate X reaches the grid points from floor(X) on.
        self._origin = origin[:, None] + (order // 2 - 1) * spacing
        self._degrees = np.where(chosen, resolving_degrees(dofs, spacing), -1)
        self.members, supports = measure_supports(dofs, chosen)
        self.boxes, self._columns = self._to_boxes(supports), np.empty(len(dofs.numbers), np.int32)
        self._columns[self.members] = np.arange(len(self.members))
        self._starts = np.append(0, self.boxes[:, 1].prod(axis=1).cumsum())
        self._values = np.zeros(self._starts[-1])
        self.rows = np.empty(self.boxes[:, 1, :2].prod(axis=1).sum(), np.int32)
        splines, line = np.ones((3, order)), np.empty(order * size)
        for batch, weight in rule(self._degrees):
            x = (batch.x - self._origin[:, None]) / spacing
            # A large cell comes in pieces, each of which has a small box.
            pieces = self._to_boxes(np.array([batch.x.min(axis=2), batch.x.max(axis=2)]), 0)
            _spread(
                x,
                batch.measure * (weight / spacing**dim),
                batch.points.table(dofs.element)[0].T.copy(),
                self._columns[dofs.of_cells[batch.members]],
                pieces,
                self.boxes,
                self._starts,
                self._values,
                np.zeros(size * pieces[:, 1].prod(axis=1).max()),
                splines,
                line,
            )

    def list_rows(self) -> np.ndarray:
        """The rows of all boxes, as ``[row, lower or upper, axis]``."""
        counts = self.boxes[:, 1, :2].prod(axis=1)
        rows = np.repeat(self.boxes, counts, axis=0)
        within = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
        rows[:, 0, :2] += np.column_stack(np.divmod(within, rows[:, 1, 1]))
        rows[:, 1, :2] = 1
        return rows.cumsum(axis=1)

    def add_to(self, on_grid: np.ndarray, values: np.ndarray) -> None:
        """Add S ``values`` to grid values. Both are real."""
        _multiply(self.boxes, self._values, self.rows, values, on_grid, True)

    def gather(self, on_grid: np.ndarray) -> np.ndarray:
        """Sᵀ ``on_grid``, over this rank's cells."""
        result = np.empty(len(self.boxes))
        _multiply(self.boxes, self._values, self.rows, result, on_grid, False)
        return result

    def evaluate(self, on_grid: np.ndarray, most_points: int) -> Iterator[tuple[Batch, np.ndarray]]:
        """The rule that gives S without a weight, and the spline with some coefficients there."""
        first_rows = np.append(0, self.boxes[:, 1, :2].prod(axis=1).cumsum())
        splines = np.ones((3, self._order))
        for batch in create_batches(self._dofs.cells, self._degrees, most_points=most_points):
            x, values = (
                (batch.x - self._origin[:, None]) / self.spacing,
                np.empty(batch.x.shape[1:]),
            )
            homes = self._columns[self._dofs.of_cells[batch.members, 0]]
            boxes, firsts = self.boxes[homes], first_rows[homes]
            _evaluate(x, boxes, firsts, self.rows, on_grid, splines, values)
            yield batch, values

    def energies(self, stencil: Stencil) -> np.ndarray:
        """The diagonal of Sᵀ T S at the owned dofs, for the entries of T. Collective."""
        dofs, numbers = self._dofs, self._dofs.numbers[self.members]
        # The parts of a column that several ranks hold meet at its owner.
        firsts = np.cumsum([0, *dofs.comm.allgather(dofs.owned)])
        owners = np.searchsorted(firsts, numbers, side="right") - 1
        is_ghost, sizes = owners != dofs.comm.rank, np.diff(self._starts)
        send = plan_exchange(dofs.comm, owners[is_ghost])
        send_values = plan_exchange(dofs.comm, np.repeat(owners[is_ghost], sizes[is_ghost]))
        own = np.count_nonzero(~is_ghost)
        boxes, rows = (np.concatenate([x[:own], send(x[own:])]) for x in (self.boxes, numbers))
        values = np.append(
            self._values[: self._starts[own]], send_values(self._values[self._starts[own] :])
        )
        return box_energies(
            stencil, dofs.cells.dim, boxes, values, rows - firsts[dofs.comm.rank], dofs.owned
        )

    def _to_boxes(self, bounds: np.ndarray, slack: float = 1e-4) -> np.ndarray:
        dim = bounds.shape[1]
        first, last = np.floor((bounds - self._origin) / self.spacing + [[[-slack]], [[slack]]])
        boxes = np.tile(np.array([[0], [1]], np.int64), (bounds.shape[2], 1, 3))
        boxes[:, 0, 3 - dim :], boxes[:, 1, 3 - dim :] = first.T, (last - first + self._order).T
        return boxes


class GridSpreading(Spreading):
    """The spreading of all cells onto a grid, of which each rank has a slab. Collective."""

    def __init__(self, dofs: Dofs, grid: Grid, rule: WeightedRule) -> None:
        cells, self._grid = dofs.cells, grid
        origin, unused = cells.in_plane(grid.origin), 3 - cells.dim
        super().__init__(dofs, origin, grid.spacing, np.ones(cells.count, bool), rule)
        corners = self.boxes[:, :, unused:].cumsum(axis=1)
        lower = corners[:, 0].min(axis=0, initial=max(grid.shape))
        self.patch = Patch(dofs.comm, grid.shape, lower, corners[:, 1].max(axis=0, initial=0))
        frame = np.array([[0] * unused + [*self.patch.lower], [1] * unused + [*self.patch.shape]])
        _number_rows(self.boxes, frame, self.rows)

    def to_slab(self, values: np.ndarray) -> np.ndarray:
        """S ``values`` on this rank's slab, for real, ghosted values."""
        box = np.zeros(math.prod(self.patch.shape))
        self.add_to(box, values[self.members])
        return self.patch.add_to_slabs(box)

    def from_slab(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of Sᵀ ``values``, at its dofs and ghosts."""
        result = np.zeros(len(self._dofs.numbers))
        result[self.members] = self.gather(self.patch.fetch(values))
        return result

    def to_grid(self, values: np.ndarray) -> np.ndarray:
        """Return S x on this rank's slab, for the real values x at the owned dofs."""
        return self.to_slab(self._dofs.with_ghosts(values))

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        """Return Sᵀ y at the owned dofs, summed over all ranks, for y on this rank's slab."""
        return self._dofs.accumulate(self.from_slab(values))[: self._dofs.owned]

    def assemble_transpose(self) -> PETSc.Mat:
        """Sᵀ as a new AIJ matrix."""
        entries = np.flatnonzero(self._values)
        columns = np.searchsorted(self._starts, entries, side="right") - 1
        rest, points, stride = entries - self._starts[columns], np.zeros_like(entries), 1
        for axis, size in zip((2, 1, 0), reversed(self._grid.shape), strict=False):
            rest, index = np.divmod(rest, self.boxes[columns, 1, axis])
            points += stride * (self.boxes[columns, 0, axis] + index)
            stride *= size
        dofs = self._dofs
        sizes = dofs.owned, len(slab_points(self._grid.shape, dofs.comm))
        rows = dofs.numbers[self.members[columns]]
        return create_from_entries(dofs.comm, sizes, rows, points, self._values[entries])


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
def _evaluate(
    x: np.ndarray,
    boxes: np.ndarray,
    firsts: np.ndarray,
    rows: np.ndarray,
    on_grid: np.ndarray,
    splines: np.ndarray,
    values: np.ndarray,
) -> None:
    """The spline at the points of each cell, from a box around it and that one's first row."""
    dim, order = len(x), splines.shape[1]
    for c in range(len(boxes)):
        for q in range(x.shape[2]):
            row, column, total = 0, 0, 0.0
            for axis in range(3 - dim, 3):
                position = x[axis + dim - 3, c, q]
                row, column = row * boxes[c, 1, 1] + column, int(position) - boxes[c, 0, axis]
                _evaluate_splines(position - int(position), splines, axis)
            for i in range(order if dim == 3 else 1):
                for j in range(order if dim >= 2 else 1):
                    at = rows[firsts[c] + row + i * boxes[c, 1, 1] + j] + column
                    for k in range(order):
                        total += splines[0, i] * splines[1, j] * splines[2, k] * on_grid[at + k]
            values[c, q] = total


@compiled()
def _number_rows(boxes: np.ndarray, frame: np.ndarray, rows: np.ndarray) -> None:
    """Where the rows of the boxes start within the box ``frame``."""
    row = 0
    for n in range(len(boxes)):
        for i in range(boxes[n, 0, 0], boxes[n, 0, 0] + boxes[n, 1, 0]):
            for j in range(boxes[n, 0, 1], boxes[n, 0, 1] + boxes[n, 1, 1]):
                line = (i - frame[0, 0]) * frame[1, 1] + j - frame[0, 1]
                rows[row] = line * frame[1, 2] + boxes[n, 0, 2] - frame[0, 2]
                row += 1


@compiled(fastmath=True)
def _multiply(
    boxes: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    at_dofs: np.ndarray,
    on_grid: np.ndarray,
    to_grid: bool,
) -> None:
    """Add S ``at_dofs`` to ``on_grid``, or set ``at_dofs`` to Sᵀ ``on_grid``."""
    entry, first = _unsigned(0), _unsigned(0)
    for dof in range(len(boxes)):
        width, factor, total = _unsigned(boxes[dof, 1, 2]), at_dofs[dof], 0.0
        count = _unsigned(boxes[dof, 1, 0] * boxes[dof, 1, 1])
        for row in range(count):
            at = _unsigned(rows[first + row])
            if to_grid:
                for k in range(width):
                    on_grid[at + k] += factor * values[entry + k]
            else:
                for k in range(width):
                    total += values[entry + k] * on_grid[at + k]
            entry += width
        first += count
        if not to_grid:
            at_dofs[dof] = total
