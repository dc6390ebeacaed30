"""The parts of the discrete operator, which ``FractionalLaplacian`` and the solvers share."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.lattice.convolution import Convolution
from dolfinx_gofd.lattice.grid import slab_offsets, split_evenly
from dolfinx_gofd.machine import threads_per_rank
from dolfinx_gofd.overlay.boundary import Boundary, gather_boundary
from dolfinx_gofd.overlay.correction import correct_diagonal, turn_axes
from dolfinx_gofd.overlay.laplacian import Laplacian
from dolfinx_gofd.overlay.simplices import Simplices
from dolfinx_gofd.overlay.spacing import (
    choose_spacing,
    fit_grid,
    least_height,
    warn_of_thin_features,
)
from dolfinx_gofd.overlay.stabilisation import Stabilisation, touches_thin_cell
from dolfinx_gofd.overlay.transfer import Transfer
from dolfinx_gofd.overlay.weight import Weight
from dolfinx_gofd.ownership import Owner, collect_garbage, require_alive
from dolfinx_gofd.parallel import log
from dolfinx_gofd.timing import timer

# The stabilisation's strength at the corrected scheme's boundary unknowns. They see few grid
# points, so they need some; but Q extrapolates there, so much would cost accuracy.
_BOUNDARY_STRENGTH = 1e-3


class Discretisation(Owner):
    """The operator h^(d-2s) Iᵀ (A_FD + c) I + Fᵀ W F. Every method is collective.

    Arrays over vertices hold the owned ones, and arrays over the grid hold this rank's slab.

    Attributes:
        fixed: Whether each vertex carries a Dirichlet condition instead of an unknown.
        thin: Whether each vertex is an unknown of a cell that is thinner than the grid.
        nodal_scale: The size of the solution near each vertex, per unit of its unknown.
        weight: The corrected scheme's weight, or None.
        correction: The points of the slab at which c is not zero, and its values.
        stabilisation: The term Fᵀ W F, or None if no vertex needs it.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float,
        spacing: str | float,
        corrected: bool,
        distributed: bool,
    ) -> None:
        super().__init__()
        with timer("mesh geometry"):
            self.simplices = simplices = Simplices(V)
            boundary = gather_boundary(simplices)
        self.V, self.s, self.comm, self.distributed = V, s, simplices.comm, distributed
        collect_garbage(self.comm)
        self.fixed = simplices.on_boundary[: simplices.owned]
        if self.comm.allreduce(self.fixed.all(), MPI.LAND):
            raise ValueError("The mesh has no interior vertex, so no unknowns. Refine it.")

        length = choose_spacing(simplices, spacing, s, corrected)
        axes = turn_axes(simplices.axes, boundary) if corrected else simplices.axes
        self.grid = fit_grid(simplices, axes, length, distributed)
        self.point_volume = length**simplices.dim
        self.scale = length ** (simplices.dim - 2 * s)
        offsets = slab_offsets(self.grid.shape, self.comm.size)
        self.first_point, self.slab_size = offsets[self.comm.rank], np.diff(offsets)[self.comm.rank]
        self.transfer = self._own(Transfer(simplices, self.grid))
        if not self.comm.allreduce(self.support().any(), MPI.LOR):
            raise ValueError(
                f"With spacing {length:.3g} no grid point lies inside the domain. "
                'Use a smaller spacing, or "auto".'
            )
        warn_of_thin_features(simplices, boundary, length)
        with timer("symbol"):
            self.threads = threads_per_rank(self.comm)
            self._convolution = Convolution(
                s, self.grid.shape, self.comm, distributed, self.threads
            )

        self.weight: Weight | None = None
        self.nodal_scale = np.ones(simplices.owned)
        self.correction = (np.empty(0, int), np.empty(0))
        if corrected:
            self._correct(boundary)
        self.fixed_rows = np.flatnonzero(self.fixed)

        self.thin = thin = touches_thin_cell(simplices, length) & ~self.fixed
        self.stabilisation = self._stabilise(thin)
        log(
            self.comm,
            f"Grid of {' × '.join(map(str, self.grid.shape))} points with spacing {length:.4g} "
            f"(spacing={spacing!r}, least cell height {least_height(simplices):.4g}, "
            f"{self.comm.allreduce(int(thin.sum()))} vertices stabilised)",
        )

    @cached_property
    def laplacian(self) -> Laplacian:
        """The ordinary Laplacian on the mesh, built on first use."""
        return self._own(Laplacian(self.simplices))

    @cached_property
    def column_sums(self) -> np.ndarray:
        """The paper's D."""
        return self.transfer.from_grid(1.0).real

    def support(self) -> np.ndarray:
        """Whether an unknown's basis function is nonzero at each grid point."""
        return self.transfer.to_grid(~self.fixed).real > 0

    def convolve(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to A_FD ``x``."""
        require_alive(self)
        with timer("FFT product"):
            self._convolution.apply(x.array_r, y.array)

    def lattice_product(self, values: np.ndarray) -> np.ndarray:
        """Overwrite ``values`` with their product with A_FD + c, and return them."""
        points, correction = self.correction
        extra = correction * values[points]
        with timer("FFT product"):
            self._convolution.apply(values, values)
        values[points] += extra
        return values

    def mult(self, x: PETSc.Vec, y: PETSc.Vec, coefficient: complex = 1) -> None:
        """Set ``y`` to a multiple of the operator times ``x``; fixed rows are the identity."""
        require_alive(self)
        y.array[:] = coefficient * self.product(np.where(self.fixed, 0, x.array_r))
        y.array[self.fixed_rows] = x.array_r[self.fixed_rows]

    def product(self, values: np.ndarray, outside: np.ndarray | None = None) -> np.ndarray:
        """The operator, without boundary conditions, on ``values`` plus a grid function."""
        on_grid = self.transfer.to_grid(values)
        if outside is not None:
            on_grid += outside
        result = self.scale * self.transfer.from_grid(self.lattice_product(on_grid))
        if self.stabilisation:
            result += self.stabilisation.apply(values, outside)
        return result

    def destroy(self) -> None:
        """Free the PETSc objects and the transforms' buffers."""
        super().destroy()
        vars(self).pop("_convolution", None)

    def _correct(self, boundary: Boundary) -> None:
        laplacian = self.laplacian
        with timer("weight"):
            self.weight = Weight(self.simplices, boundary, laplacian, self.s)
            on_grid = self.weight.at_grid(self.grid, self.transfer)
            self.transfer.scale_rows(on_grid)
        self.nodal_scale = self.weight.typical
        self.fixed = self.nodal_scale == 0

        with timer("boundary correction"):
            inside = on_grid > 0
            planes = split_evenly(self.grid.shape[0], self.comm.size)[self.comm.rank :][:2]
            correction = correct_diagonal(self.s, self.grid, boundary, range(*planes), inside)
            # A_FD's off-diagonal entries are negative, so this bound keeps the sum diagonally
            # dominant on the domain, and hence definite, whatever the geometry.
            row_sums = self.lattice_product(inside.astype(float))
            points = np.flatnonzero(correction)
            self.correction = (points, np.maximum(correction[points], -0.9 * row_sums[points]))

    def _stabilise(self, thin: np.ndarray) -> Stabilisation | None:
        simplices, owned = self.simplices, slice(self.simplices.owned)
        share = np.where(thin, 1, _BOUNDARY_STRENGTH * (simplices.on_boundary[owned] & ~self.fixed))
        if not self.comm.allreduce(share.any(), MPI.LOR):
            return None
        energy = simplices.stiffness[owned] ** self.s * simplices.mass[owned] ** (1 - self.s)
        strength = share * energy * self.nodal_scale**2
        with timer("stabilisation"):
            weighted = self.weight is not None
            return self._own(Stabilisation(simplices, self.grid, self.transfer, strength, weighted))
