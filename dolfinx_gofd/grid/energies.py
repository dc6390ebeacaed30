"""The energies wᵀ T w of grid vectors with small supports, for a Toeplitz matrix T."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from dolfinx_gofd._util.jit import compiled

# The entries of T at the non-negative offsets below a shape.
type Stencil = Callable[[Sequence[int]], np.ndarray]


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


def box_energies(
    stencil: Stencil, dim: int, boxes: np.ndarray, values: np.ndarray, rows: np.ndarray, count: int
) -> np.ndarray:
    """The same for ``count`` vectors that are sums of dense boxes, by Parseval's identity.

    Args:
        stencil: The entries.
        dim: The dimension.
        boxes: The first point and the shape of each box, with three axes.
        values: The values of all boxes in turn.
        rows: The vector to which each box belongs.
        count: The number of vectors.
    """
    lower, upper = np.full((count, 3), np.iinfo(int).max), np.zeros((count, 3), int)
    np.minimum.at(lower, rows, boxes[:, 0])
    np.maximum.at(upper, rows, boxes.sum(axis=1))
    # Even sides make few kinds of box.
    shapes, kinds = np.unique(
        np.maximum(upper - lower + 1, 0) // 2 * 2, axis=0, return_inverse=True
    )
    shapes[:, : 3 - dim], energies = 1, np.zeros(count)
    entries = stencil(shapes.max(axis=0, initial=1)[3 - dim :] + 1)
    starts = np.append(0, boxes[:, 1].prod(axis=1).cumsum())
    for kind in np.flatnonzero(shapes.all(axis=1)):
        shape, alike = shapes[kind, 3 - dim :], np.flatnonzero(kinds == kind)
        symbol = fft.dctn(entries[*map(slice, shape + 1)], type=1)
        symbol = np.pad(symbol, [(0, n - 1) for n in shape[:-1]] + [(0, 0)], "reflect")
        symbol[..., 1:-1] *= 2
        for part in np.array_split(alike, min(len(alike) * symbol.size // 2**20 + 1, len(alike))):
            pieces, dense = (
                np.flatnonzero(np.isin(rows, part)),
                np.zeros((len(part), *shapes[kind])),
            )
            places = np.column_stack(
                [np.searchsorted(part, rows[pieces]), boxes[pieces, 0] - lower[rows[pieces]]]
            )
            _add_boxes(places, boxes[pieces, 1], starts[pieces], values, dense)
            waves = fft.rfftn(dense, 2 * shape).reshape(len(part), -1)
            energies[part] = abs(waves) ** 2 @ symbol.ravel() / (2 * shape).prod()
    return energies


@compiled()
def _add_boxes(
    places: np.ndarray,
    shapes: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
) -> None:
    for n in range(len(places)):
        at = starts[n]
        for i in range(places[n, 1], places[n, 1] + shapes[n, 0]):
            for j in range(places[n, 2], places[n, 2] + shapes[n, 1]):
                for k in range(places[n, 3], places[n, 3] + shapes[n, 2]):
                    dense[places[n, 0], i, j, k] += values[at]
                    at += 1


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
