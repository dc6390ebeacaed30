"""What the schemes that apply a kernel on an overlay grid have in common."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.machine import threads_per_rank
from dolfinx_gofd._util.ownership import require_alive
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd.grid.fft import Symbol, Toeplitz
from dolfinx_gofd.grid.grid import Grid
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.schemes.base import Scheme


class Extension(NamedTuple):
    """Exterior data, extended to a function on all of space to which the unknowns are added.

    Attributes:
        values: Its values at the owned dofs. Without a weight they are zero but at the fixed dofs.
        action: The operator applied to it, for each test function.
        on_grid: The Toeplitz product with it on this rank's slab, if the scheme needs that.
    """

    values: np.ndarray
    action: np.ndarray
    on_grid: np.ndarray | float = 0.0


class OverlayScheme(Scheme):
    """A scheme with a grid, and with data outside the domain. Every method is collective.

    Attributes:
        grid: The overlay grid.
        grid_symbol: The symbol of the Toeplitz matrix on the grid.
        spacing_argument: The ``spacing`` that gives the same grids for any other order.
    """

    grid: Grid
    grid_symbol: Symbol
    spacing_argument: str | float

    def __init__(
        self, V: fem.FunctionSpace, cells: Cells, kernel: Kernel, distributed: bool
    ) -> None:
        super().__init__(V, cells, kernel.s)
        self.kernel, self.distributed = kernel, distributed
        self.threads = threads_per_rank(self.comm)

    @abstractmethod
    def create_transfer(self) -> PETSc.Mat:
        """The matrix from the unknowns to the grid."""

    @abstractmethod
    def apply(self, values: np.ndarray, layer: np.ndarray, extension: Extension) -> np.ndarray:
        """The nodal values of (-Δ)^s u, given those of u, its layer and its exterior data."""

    @abstractmethod
    def extend_one(self) -> Extension:
        """The contribution of exterior data that equal one."""

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """Overwrite values on this rank's slab with their Toeplitz product, and return them."""
        require_alive(self)
        with timer("FFT product"):
            self._convolution.apply(values, values)
        return values

    def destroy(self) -> None:
        """Free the PETSc objects and the transforms' buffers."""
        super().destroy()
        vars(self).pop("_convolution", None)

    @cached_property
    def _convolution(self) -> Toeplitz:
        with timer("symbol"):
            shape = self.grid.shape
            return Toeplitz(self.grid_symbol, shape, self.comm, self.distributed, self.threads)
