"""The sizes of straight cells."""

import math

import numpy as np

from dolfinx_gofd._util.jit import compiled


@compiled(no_cpython_wrapper=True)
def barycentric_gradients(x: np.ndarray, cell: np.ndarray, gradients: np.ndarray) -> float:
    """Fill ``gradients[vertex, axis]`` for one cell, and return its Jacobian determinant."""
    dim, o = len(cell) - 1, cell[0]
    if dim == 1:
        determinant = x[cell[1], 0] - x[o, 0]
        gradients[1, 0] = 1
    elif dim == 2:
        gradients[1, 0], gradients[1, 1] = x[cell[2], 1] - x[o, 1], x[o, 0] - x[cell[2], 0]
        gradients[2, 0], gradients[2, 1] = x[o, 1] - x[cell[1], 1], x[cell[1], 0] - x[o, 0]
        determinant = gradients[1, 0] * gradients[2, 1] - gradients[1, 1] * gradients[2, 0]
    else:
        determinant = 0.0
        for axis in range(3):
            p, q = (axis + 1) % 3, (axis + 2) % 3
            for i in range(3):
                a, b = cell[1 + (i + 1) % 3], cell[1 + (i + 2) % 3]
                gradients[1 + i, axis] = (x[a, p] - x[o, p]) * (x[b, q] - x[o, q]) - (
                    x[a, q] - x[o, q]
                ) * (x[b, p] - x[o, p])
            determinant += gradients[1, axis] * (x[cell[1], axis] - x[o, axis])
    for axis in range(dim):
        gradients[0, axis] = 0
        for i in range(1, dim + 1):
            gradients[i, axis] /= determinant
            gradients[0, axis] -= gradients[i, axis]
    return determinant


def flatten_cells(x: np.ndarray, cells: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Vertices with ``dim`` coordinates, and cells. Those of a curved mesh come apart."""
    if x.shape[1] == dim:
        return x, cells
    arms = x[cells] - x[cells[:, :1]]
    tangents = np.linalg.qr(arms[:, 1 : dim + 1].transpose(0, 2, 1))[0]
    return (arms @ tangents).reshape(-1, dim), np.arange(cells.size).reshape(cells.shape)


def measure_cells(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least height and the volume of simplices, quadrilaterals or hexahedra."""
    dim = x.shape[1]
    if cells.shape[1] == dim + 1:
        return measure_simplices(x, cells)[:2]
    # Those of the parallelepiped that the mean edges span.
    signs = 2 * (np.arange(2**dim) >> np.arange(dim)[:, None] & 1) - 1
    corners = np.pad(signs / 2 ** (dim - 1), ((1, 0), (0, 0))) @ x[cells]
    numbers = np.arange(len(cells) * (dim + 1)).reshape(-1, dim + 1)
    _, sizes, stiffness = measure_simplices(corners.reshape(-1, dim), numbers)
    steepest = stiffness.reshape(-1, dim + 1)[:, 1:].max(axis=1)
    heights = np.sqrt(np.divide(sizes, steepest, where=sizes > 0, out=np.zeros_like(sizes)))
    return heights, sizes * math.factorial(dim)


def measure_simplices(
    x: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's least height and volume, and the cells' share of the P1 stiffness diagonal."""
    dim = x.shape[1]
    heights, volumes, stiffness = np.empty(len(cells)), np.empty(len(cells)), np.zeros(len(x))
    _measure(x, np.array(cells, np.int32), np.empty((dim + 1, dim)), heights, volumes, stiffness)
    return heights, volumes / math.factorial(dim), stiffness / math.factorial(dim)


@compiled()
def _measure(
    x: np.ndarray,
    cells: np.ndarray,
    gradients: np.ndarray,
    heights: np.ndarray,
    sizes: np.ndarray,
    stiffness: np.ndarray,
) -> None:
    dim = x.shape[1]
    for c in range(len(cells)):
        sizes[c] = abs(barycentric_gradients(x, cells[c], gradients))
        steepest = 0.0
        for i in range(dim + 1):
            square = 0.0
            for axis in range(dim):
                square += gradients[i, axis] * gradients[i, axis]
            stiffness[cells[c, i]] += sizes[c] * square
            steepest = square if square > steepest else steepest
        heights[c] = 1 / math.sqrt(steepest) if sizes[c] > 0 else 0.0
