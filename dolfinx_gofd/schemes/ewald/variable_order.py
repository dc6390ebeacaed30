"""An order that varies in space: (-Δ)^s(x) u(x).

The symbol is smooth in s, so it is interpolated between a few fixed orders. Each test function
takes the order at its own node. The operator is not symmetric.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import override

from petsc4py import PETSc

import numpy as np
from scipy import special

from dolfinx_gofd._util.ownership import require_alive
from dolfinx_gofd.schemes.base import Load, Source
from dolfinx_gofd.schemes.ewald.galerkin import GalerkinScheme
from dolfinx_gofd.schemes.ewald.near_part import approximate_far_part
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme

# The relative error of that interpolation, for degree one. Each further degree gains a digit.
_TOLERANCE = 2e-5
_MOST_ORDERS = 48


class VariableOrderScheme(OverlayScheme):
    """Σ_j diag(ℓ_j(s)) A_j, for Galerkin schemes A_j at the Chebyshev points of the orders' range.

    Args:
        first: The scheme for the mean order, which this one takes over.
        orders: The order at each owned dof.

    Attributes:
        mean_scheme: The scheme for the mean order.
        schemes: The schemes A_j.
    """

    is_symmetric = False

    def __init__(self, first: GalerkinScheme, orders: np.ndarray) -> None:
        super().__init__(first.V, first.cells, first.kernel, first.distributed)
        self.mean_scheme, self.orders = self._own(first), orders
        self.dofs, self.grid, self.fixed = first.dofs, first.grid, first.fixed
        self.boundary, self.parts = first.boundary, first.parts
        (least,), (greatest,) = self.cells.bounds(orders[:, None])
        # Relative to the grid's middle frequency, the symbol is exp(rate · t) for t in (-1, 1).
        highest = np.pi / min(split.spacing for split in first.hierarchy.splits)
        lowest = np.pi / self.grid.spacing / max(self.grid.shape)
        rate = (greatest - least) * math.log(highest / lowest) / 2
        middle = math.sqrt(highest * lowest)
        counts = np.arange(1, _MOST_ORDERS)
        errors = 2 * special.iv(counts, rate) * math.exp(rate)
        count = 1 + int((errors > _TOLERANCE / 10 ** min(self.dofs.degree - 1, 2)).sum())
        self._points = (
            least + greatest + (greatest - least) * np.polynomial.chebyshev.chebpts1(count)
        ) / 2
        self.schemes = [self._own(first.with_order(s)) for s in self._points]
        self._shares = [
            middle ** (2 * (orders - s))
            * np.prod(
                [(orders - other) / (s - other) for other in self._points if other != s], axis=0
            )
            for s in self._points
        ]

    @override
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        require_alive(self)
        return self.combine(part.product(unknowns) for part in self.schemes)

    @override
    def product_transposed(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self.schemes, self._shares, strict=True)
        return np.sum([part.product(share * values) for part, share in pairs], axis=0)

    @cached_property
    @override
    def diagonal(self) -> np.ndarray:
        return self.combine(part.diagonal for part in self.schemes)

    @override
    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        if (orders := local_parameters.pop("orders", None)) is None or len(self.schemes) == 1:
            return self.mean_scheme.evaluate_symbol(squares, **local_parameters)
        logs = np.log(
            [part.evaluate_symbol(squares, **local_parameters) + 1e-300 for part in self.schemes]
        )
        above = np.searchsorted(self._points, orders).clip(1, len(logs) - 1)
        low, high = (np.take_along_axis(logs, i[None], axis=0)[0] for i in (above - 1, above))
        return np.exp(
            low
            + (high - low) * (orders - self._points[above - 1]) / np.diff(self._points)[above - 1]
        )

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        orders = self.dofs.with_ghosts(self.orders)[self.dofs.of_cells].mean(axis=1)
        profile = replace(self.mean_scheme.wall_distance, s=0.0)
        evaluate_symbol = partial(
            self.evaluate_symbol, orders=orders, levels=self.mean_scheme.cell_levels
        )
        return approximate_far_part(self.dofs, profile, evaluate_symbol, 0.0)

    @override
    def create_transfer(self) -> PETSc.Mat:
        return self.mean_scheme.create_transfer()

    @override
    def convolve(self, values: np.ndarray) -> np.ndarray:
        raise ValueError("An operator of variable order has no single Toeplitz matrix.")

    @override
    def apply(self, values: np.ndarray, layer: np.ndarray, extension: Extension) -> np.ndarray:
        return self.mean_scheme.apply(values, layer, extension, self.product)

    @override
    def create_source(self, f: Source, beside_form: bool) -> Load | None:
        return self.mean_scheme.create_source(f, beside_form)

    @override
    def extend_one(self) -> Extension:
        extensions = [part.extend_one() for part in self.schemes]
        return Extension(
            extensions[0].values, self.combine(extension.action for extension in extensions)
        )

    def combine(self, rows: Iterable[np.ndarray]) -> np.ndarray:
        """Return Σ_j diag(ℓ_j(s)) y_j, given a vector y_j for each of ``schemes``."""
        return reduce(np.add, map(np.multiply, self._shares, rows))
