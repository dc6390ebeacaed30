"""The meshing energy of equidistribution and alignment, with its derivatives.

With J the Jacobian of the map from a cell to the equilateral simplex of unit volume, and
|K|_M = |K| √det M its volume in the metric,

    I = Σ_K θ |K|_M tr(J M⁻¹ Jᵀ)^(3d/4) + (1 - 2θ) d^(3d/4) |K|_M^(-1/2).

A cell's metric M is the mean of the metric at its vertices.
"""

import math

import numpy as np

from dolfinx_gofd.adapt.geometry import basis_gradients, invert, sum_at_vertices


class Energy:
    """The energy of one mesh, whose cells must be positively oriented.

    Args:
        x: Vertex coordinates.
        cells: The vertices of each cell.
        metric: The metric at each vertex.
        theta: θ, the weight of alignment.

    Attributes:
        value: The energy; infinite if a cell is inverted.
    """

    def __init__(self, x: np.ndarray, cells: np.ndarray, metric: np.ndarray, theta: float) -> None:
        self._cells, self._count, self._dim = cells, *x.shape
        dim, self.value = self._dim, math.inf
        self.gradients, volumes = basis_gradients(x, cells)
        if not (volumes > 0).all():
            return
        self._inverse, determinant = invert(metric[cells].mean(axis=1))
        # JᵀJ is a multiple of Σ_i ∇φ_i ∇φ_iᵀ, because the reference simplex is equilateral.
        factor = (math.factorial(dim) / math.sqrt(dim + 1)) ** (2 / dim)
        shape = factor * self.gradients.transpose(0, 2, 1) @ self.gradients
        trace = np.einsum("cij,cij->c", shape, self._inverse)
        self._shape = shape / trace[:, None, None]

        self._power, size = 3 * dim / 4, volumes * np.sqrt(determinant)
        self._alignment = (theta * size * trace**self._power)[:, None, None]
        self._equidistribution = ((1 - 2 * theta) * dim**self._power / np.sqrt(size))[:, None, None]
        self.value = float(self._alignment.sum() + self._equidistribution.sum())

    def gradient(self, metric_slopes: np.ndarray) -> np.ndarray:
        """∂I/∂x, given the metric's derivatives ``[vertex, axis, i, j]`` at the vertices."""
        by_size = self._alignment - self._equidistribution / 2
        by_trace = self._power * self._alignment * self._inverse @ self._shape
        direct = by_size * self.gradients - 2 * self.gradients @ by_trace
        by_metric = (by_size / 2 * self._inverse - by_trace @ self._inverse) / (self._dim + 1)
        by_metric = sum_at_vertices(self._cells, by_metric[:, None], self._count)
        indirect = np.einsum("vij,vaij->va", by_metric, metric_slopes)
        return sum_at_vertices(self._cells, direct, self._count) + indirect

    def stiffness(self) -> np.ndarray:
        """Semidefinite cell matrices ``[cell, corner, axis, corner, axis]`` near the Hessian.

        They add up to it on a mesh that is uniform in a constant metric.
        """
        dim, g = self._dim, self.gradients
        couplings = 1.5 * dim * self._alignment * g @ self._inverse @ g.transpose(0, 2, 1)
        bulk = np.maximum((2.25 - 3 / dim) * self._alignment + 0.75 * self._equidistribution, 0)
        blocks = couplings[:, :, None, :, None] * self._shape[:, None, :, None, :]
        blocks += (bulk * g)[:, :, :, None, None] * g[:, None, None]
        return blocks
