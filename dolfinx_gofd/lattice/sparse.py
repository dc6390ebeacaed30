"""Pieces of a Toeplitz matrix T: its nearest-neighbour part, and its energy on small patches."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_gofd.support.jit import compiled

# The entries of T at the non-negative offsets below a shape.
type Stencil = Callable[[Sequence[int]], np.ndarray]


def truncated_rows(
    stencil: Stencil,
    shape: tuple[int, ...],
    pattern: str,
    slab: range,
    rows: np.ndarray,
    index_type: type,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays of the entries of T that couple neighbouring points.

    Args:
        stencil: The entries.
        shape: The grid's shape.
        pattern: ``"box"`` for all 3^d neighbours, or ``"star"`` for the 2d + 1 along the axes.
        slab: The numbers of the slab's points, which have a row each.
        rows: The rows to fill, ascending. The others stay empty.
        index_type: The integer type of the result.
    """
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
    if pattern == "star":
        offsets = offsets[np.abs(offsets).sum(axis=1) <= 1]
    entries = stencil((2,) * len(shape))[tuple(np.abs(offsets).T)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    points = slab.start + rows
    exists = np.ones((len(points), len(offsets)), bool)
    for index, size, steps in zip(np.unravel_index(points, shape), shape, offsets.T, strict=True):
        exists[index == 0] &= steps >= 0
        exists[index == size - 1] &= steps <= 0
    starts: np.ndarray = np.zeros(len(slab) + 1, index_type)
    starts[1:][rows] = exists.sum(axis=1)
    columns = points.astype(index_type)[:, None] + (offsets @ strides).astype(index_type)
    values = np.broadcast_to(entries, exists.shape)
    return starts.cumsum(dtype=index_type), columns[exists], values[exists]


def patch_energies(
    stencil: Stencil,
    shape: tuple[int, ...],
    starts: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """wᵀ T w for each sparse grid vector w, given as CSR rows. Quadratic in their lengths."""
    if not len(points):
        return np.zeros(len(starts) - 1)
    indices = np.zeros((len(points), 3), np.int32)
    indices[:, : len(shape)] = np.transpose(np.unravel_index(points, shape))
    used = starts[:-1][np.diff(starts) > 0]
    widths = (np.maximum.reduceat(indices, used) - np.minimum.reduceat(indices, used)).max(axis=0)
    entries = stencil(widths[: len(shape)] + 1).reshape(widths + 1)
    energies = np.zeros(len(starts) - 1)
    _add_quadratic_forms(entries, starts, indices, values, energies)
    return energies


@compiled()
def _add_quadratic_forms(
    stencil: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    energies: np.ndarray,
) -> None:
    for row in range(len(energies)):
        for m in range(starts[row], starts[row + 1]):
            i, j, k = indices[m]
            total = stencil[0, 0, 0] * values[m] / 2
            for n in range(starts[row], m):
                total += (
                    stencil[abs(indices[n, 0] - i), abs(indices[n, 1] - j), abs(indices[n, 2] - k)]
                    * values[n]
                )
            energies[row] += 2 * values[m] * total
