"""The operator h^d Sᵀ T S, where S gives the means under the splines and T is the kernel's."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import override

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.checks import require_choice, require_positive
from dolfinx_gofd._util.fem_tools import scalar_space
from dolfinx_gofd._util.machine import threads_per_rank
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.ownership import require_alive
from dolfinx_gofd._util.reporting import log, timer, warn
from dolfinx_gofd._util.values import is_callback, require_same
from dolfinx_gofd.grid.fft import Toeplitz
from dolfinx_gofd.grid.grid import Grid
from dolfinx_gofd.grid.resolution import choose_spacing, convolution_spacing, create_budget
from dolfinx_gofd.grid.spreading import GridSpreading, spline_order
from dolfinx_gofd.kernels.radial import RadialKernel
from dolfinx_gofd.kernels.radial_stencil import RadialToeplitz
from dolfinx_gofd.mesh.assembly import assemble_mass
from dolfinx_gofd.mesh.batches import unweighted_rule
from dolfinx_gofd.mesh.boundary import cut_boundary
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.overlap import require_unfolded
from dolfinx_gofd.mesh.parts import find_parts
from dolfinx_gofd.mesh.projection import L2Projection
from dolfinx_gofd.schemes.base import Scheme


class GridProduct:
    """A kernel's product on one grid. Every method is collective.

    Attributes:
        spreading: S.
        matrix: T.
    """

    def __init__(self, dofs: Dofs, kernel: RadialKernel, grid: Grid, distributed: bool) -> None:
        self._volume, threads = grid.spacing**kernel.dim, threads_per_rank(dofs.comm)
        with timer("spreading"):
            self.spreading = GridSpreading(dofs, grid, unweighted_rule(dofs.cells))
        with timer("symbol"):
            self.matrix = RadialToeplitz(
                kernel, grid.spacing, spline_order(dofs.degree), grid.shape
            )
            self._toeplitz = Toeplitz(
                self.matrix.symbol, grid.shape, dofs.comm, distributed, threads
            )

    def act(self, means: np.ndarray) -> np.ndarray:
        """(J * w, v) for each test function, given the real means of w, which this overwrites."""
        with timer("FFT product"):
            self._toeplitz.apply(means, means)
        return self._volume * self.spreading.from_grid(means)


class ConvolutionScheme(Scheme):
    """The arguments are those of ``Convolution``. Its order is zero, and it holds no dofs."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        J: Callable,
        radius: float | None,
        spacing: str | float,
        fft: str,
    ) -> None:
        require_same(V.mesh.comm, radius=radius, fft=fft)
        require_choice("fft", fft, ("gathered", "distributed"))
        if radius not in (None, math.inf):
            require_positive("radius", radius)
        if not is_callback(J):
            raise TypeError(
                f"kernel must be a callable on an array of distances, not {type(J).__name__}."
            )
        with timer("mesh geometry"):
            super().__init__(scalar_space(V), cells := Cells(V.mesh), 0.0)
            self.dofs = dofs = Dofs(self.V, cells)
            require_unfolded(cells, cut_boundary(cells))
        self.fixed = self.boundary = np.zeros(dofs.owned, bool)
        lower, upper = cells.bounds(dofs.points)
        self.distributed, self._diameter = fft == "distributed", math.dist(lower, upper)
        with timer("kernel"), errors_shared(self.comm):
            self.kernel = kernel = RadialKernel(
                J, cells.dim, radius or math.inf, 1.5 * self._diameter
            )
        require_same(self.comm, kernel=kernel.size)

        length = choose_spacing(cells, spacing, partial(convolution_spacing, dofs, kernel.length))
        if length > kernel.length:
            warn(
                f"The spacing {length:.3g} exceeds the kernel's length {kernel.length:.3g}, so the "
                'grid widens the kernel. Use spacing="auto".'
            )
        self.grid = create_budget(dofs, length, self.distributed).create_grid(length)
        self._on_grid = GridProduct(dofs, kernel, self.grid, self.distributed)
        shape = " × ".join(map(str, self.grid.shape))
        log(self.comm, f"Grid of {shape} points with spacing {length:.4g} (spacing={spacing!r})")

    @override
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        require_alive(self)
        on_grid = self._on_grid
        return linalg.apply_to_complex(
            lambda x: on_grid.act(on_grid.spreading.to_grid(x)), unknowns
        )

    @cached_property
    @override
    def diagonal(self) -> np.ndarray:
        require_alive(self)
        energies = self._on_grid.spreading.energies(self._on_grid.matrix.stencil)
        return self.grid.spacing**self.cells.dim * energies

    @cached_property
    @override
    def rough_diagonal(self) -> np.ndarray:
        # The whole of a row is far larger than its diagonal entry, and sets its rounding.
        shares = self.cells.volumes[:, None] / self.dofs.element.dim
        return self.kernel.size * self.dofs.sum_at(self.dofs.of_cells, shares)[: self.dofs.owned]

    @override
    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        return self.kernel.size / (1 + squares * min(self.kernel.length, 1e100) ** 2)

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        # On the scale of the cells, the terms beside it outweigh it.
        return linalg.create_diagonal(self.comm, np.zeros(self.dofs.owned))

    @cached_property
    @override
    def parts(self) -> np.ndarray:  # type: ignore[override]
        """Those of the zero-flux operator, which is this one beside a local term."""
        reach = self.kernel.reach
        return find_parts(self.dofs, reach if reach < self._diameter else math.inf)

    @cached_property
    def projection(self) -> L2Projection:
        """The inverse of the mass matrix."""
        return self._own(L2Projection(self.dofs, assemble_mass(self.dofs), self.fixed))

    @override
    def destroy(self) -> None:
        super().destroy()
        vars(self).pop("_on_grid", None)
