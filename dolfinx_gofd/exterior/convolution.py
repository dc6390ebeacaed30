"""The convolution of exterior data, on a grid that reaches as far as the kernel."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import override

import numpy as np

from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.values import evaluate
from dolfinx_gofd.exterior.data import Exterior, ExteriorData
from dolfinx_gofd.exterior.spline_means import (
    Box,
    OuterMeans,
    integrate_outside,
    own_slab,
    surround,
    without_halo,
)
from dolfinx_gofd.grid.grid import padded_grid
from dolfinx_gofd.grid.memory import find_shortage, grid_bytes
from dolfinx_gofd.grid.spreading import spline_order
from dolfinx_gofd.kernels.radial_stencil import FILTER_WIDTH
from dolfinx_gofd.mesh.assembly import integrate_basis
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.distance import BoundaryTree
from dolfinx_gofd.schemes.convolution import ConvolutionScheme, GridProduct
from dolfinx_gofd.schemes.overlay import Extension

# The memory for each grid point at which the data are sampled.
_SAMPLE_BYTES = 250


class ConvolutionExterior(Exterior):
    """Exterior data for a convolution, which need no values in the domain."""

    _scheme: ConvolutionScheme

    def __init__(self, scheme: ConvolutionScheme, data: ExteriorData) -> None:
        if data.reach is not None or data.far_value is not None:
            raise ValueError(
                "A Convolution samples its exterior data as far as its kernel reaches. Leave out "
                "exterior_reach and exterior_far_value, and give the kernel a radius."
            )
        super().__init__(scheme, data)

    @override
    def _extend_one(self) -> Extension:
        scheme, ones = self._scheme, np.ones(self._scheme.dofs.owned)
        whole = scheme.kernel.mass * integrate_basis(scheme.dofs)
        return Extension(0 * ones, whole - scheme.product(ones))

    @override
    def _extend_callable(self, g: Callable) -> Extension:
        on_grid, outer_means = self._surroundings
        means = integrate_outside(self._scheme.comm, g, [outer_means])
        extension = self._recall([means])
        if extension is None:
            action = apply_to_complex(on_grid.act, means.copy())
            extension = Extension(0 * action, action)
            self._last = [means], extension
        return extension

    @cached_property
    def _surroundings(self) -> tuple[GridProduct, OuterMeans]:
        scheme, dofs, kernel = self._scheme, self._scheme.dofs, self._scheme.kernel
        kernel.require_integrable()
        spacing, ranks = scheme.grid.spacing, scheme.comm.size
        grid = padded_grid(scheme.grid, math.ceil(kernel.reach / spacing) + FILTER_WIDTH)
        count = math.prod(map(float, grid.shape))
        needed = grid_bytes(count, kernel.dim, ranks, scheme.distributed)
        if find_shortage(scheme.comm, needed + _SAMPLE_BYTES * count / ranks) is not None:
            raise ValueError(
                f"The kernel reaches {kernel.reach:.3g} beyond the domain. Sampling the exterior "
                f"data that far takes {count:.3g} points, which do not fit the memory. Give the "
                "kernel a smaller radius or a larger spacing, or pass the data as a number."
            )
        on_grid = GridProduct(dofs, kernel, grid, scheme.distributed)
        offsets = (dofs.points[: dofs.owned] - scheme.cells.in_plane(grid.origin)).T
        moments = list(map(on_grid.spreading.to_grid, [np.ones(dofs.owned), *offsets]))
        slab = own_slab(grid, dofs.comm, spline_order(dofs.degree))
        tree = surround(scheme.cells, [slab], spacing)
        return on_grid, _CurvedMeans(scheme.cells, tree, slab, moments)


class _CurvedMeans(OuterMeans):
    """The data are continued with their curvature too, which would else cost a third order."""

    def __init__(self, cells: Cells, tree: BoundaryTree, box: Box, moments: list) -> None:
        super().__init__(cells, tree, box, moments)
        # Wherever a grid cell lies outside, its mean may stand in for a jump.
        self.free = without_halo(
            self._outside & (self._distances > box.grid.spacing * cells.dim**0.5 / 2)
        )
        self._step = box.grid.spacing / 4
        x = self._feet + self._step * np.arange(1, 5)[:, None, None] * self._normals
        closest = tree.find(x.reshape(-1, cells.dim), 5 * self._step)
        self._has_room = closest.outside.reshape(4, -1).all(axis=0)
        self._probes = cells.in_space(x[:, self._has_room].reshape(-1, cells.dim)).T

    @override
    def read(self, g: Callable) -> np.ndarray:
        values = super().read(g)
        first, second = np.diff(evaluate("exterior", g, self._probes).reshape(4, -1), 2, axis=0)
        # A jump spoils only one of them, or gives them opposite signs.
        bends = np.where(abs(first) < abs(second), first, second) * (
            (first * second.conj()).real > 0
        )
        steps = self._depths[self._has_room] / self._step
        values.flat[self._shallow[self._has_room]] += bends * steps**2 / 2
        return values
