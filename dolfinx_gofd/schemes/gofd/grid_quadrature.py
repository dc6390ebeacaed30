"""Zero-order forms, integrated with the grid's points instead of the mesh's quadrature.

The fractional term is a sum over grid points, which differs from the integral by a little
noise. A zero-order term that is summed over the same points cancels that noise exactly.

UFL cannot be evaluated at arbitrary points, so an integrand is first projected onto linear
functions in each cell, which respects subdomains and jumps between cells.
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import assemble_vector, compile_form, same_space
from dolfinx_gofd._util.linalg import add_matrix, weighted_gram
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.ownership import Owner
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import is_callback, is_scalar, sample, scalar_value
from dolfinx_gofd.grid.grid import Grid, slab_points
from dolfinx_gofd.mesh.dofs import Simplices
from dolfinx_gofd.schemes.base import Load, Source
from dolfinx_gofd.schemes.gofd.stabilisation import Stabilisation
from dolfinx_gofd.schemes.gofd.transfer import Transfer

# A source is concentrated if it fills less than this share of the domain. The grid may then miss
# this share of its mass before that gets a warning.
_CONCENTRATED = 0.1
_LOST_SHARE = 0.02
# Samples get a warning if their second differences reach this share of their size. A Gaussian does
# so when its standard deviation is three quarters of the spacing.
_ROUGH = 0.35


class GridQuadrature(Owner):
    """Carries the integrands of zero-order forms to the grid. Every method is collective."""

    def __init__(self, simplices: Simplices, grid: Grid, transfer: Transfer) -> None:
        super().__init__()
        self.simplices, self.grid, self._basis = simplices, grid, transfer
        self._point_volume = grid.spacing**simplices.dim

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        msh, order = self.simplices.V.mesh, self.simplices.element.dof_ordering
        settings = {"discontinuous": True, "dof_ordering": order, "dtype": msh.geometry.x.dtype}
        return fem.functionspace(msh, basix.ufl.element("P", msh.basix_cell(), 1, **settings))

    @cached_property
    def _transfer(self) -> Transfer:
        return self._own(Transfer(self.simplices, self.grid, continuous=False))

    def compile(self, form: ufl.Form) -> fem.Form:
        """The integrand g of g v dx or g u v dx, ready for ``project``."""
        test, *trial = form.arguments()
        mapping = {test: ufl.TestFunction(self._space)} | {u: ufl.as_ufl(1.0) for u in trial}
        return compile_form(ufl.replace(form, mapping), self.simplices.cells.mesh)

    def project(self, integrand: fem.Form, bounded: bool = False) -> np.ndarray:
        """The values at the corners of each cell of the integrand's L2 projection.

        With ``bounded``, cells in which that would overshoot the range of the integrand, as at
        a jump, take weighted means instead. A positive coefficient then stays positive.
        """
        simplices, dim = self.simplices, self.simplices.dim
        moments = assemble_vector(integrand)[self._space.dofmap.list[: len(simplices.of_cells)]]
        means = moments * ((dim + 1) / simplices.cells.volumes[:, None])
        values = (dim + 2) * means - means.sum(axis=1, keepdims=True)
        if bounded:
            lowest, highest = (
                simplices.comm.allreduce(np.fmin.reduce(x.ravel(), initial=np.inf), MPI.MIN)
                for x in (means.real, -means.real)
            )
            overshoots = ((values.real < lowest) | (values.real > -highest)).any(axis=1)
            values[overshoots] = means[overshoots]
        return values

    def at_grid(self, corners: np.ndarray) -> np.ndarray:
        """The values on this rank's slab of a function that is linear in each cell; a buffer."""
        return self._transfer.to_grid(corners.ravel())

    def moments(self, values: np.ndarray) -> np.ndarray:
        """(g, v) for each test function, given g on this rank's slab."""
        return self._point_volume * self._basis.from_grid(values)

    def create_mass(
        self, corners: np.ndarray | None, stabilisation: Stabilisation | None, s: float
    ) -> PETSc.Mat:
        """A new matrix of (c u, v), with c given at the cells' corners, or 1."""
        simplices = self.simplices
        on_grid = 1.0 if corners is None else self.at_grid(corners)
        mass = self._basis.gram(self._point_volume * on_grid)
        if stabilisation:
            # What the grid does not see gets the mass, as it got the energy, of a hat function.
            ratio = (simplices.mass / simplices.stiffness)[: simplices.owned] ** s
            if corners is not None:
                ratio = ratio * self._vertex_means(corners)
            unseen = weighted_gram(stabilisation.F, stabilisation.strength * ratio)
            add_matrix(mass, 1, unseen)
            unseen.destroy()
        return mass

    def _vertex_means(self, corners: np.ndarray) -> np.ndarray:
        simplices = self.simplices
        means = simplices.sum_at(simplices.of_cells, corners.real)
        if np.iscomplexobj(corners):
            means = means + 1j * simplices.sum_at(simplices.of_cells, corners.imag)
        return (means / simplices.sum_at(simplices.of_cells, 1.0))[: simplices.owned]


def create_sampled_source(
    quadrature: GridQuadrature, f: Source, unit: np.ndarray, support: np.ndarray
) -> Load:
    """A sum over the grid's points, of which those in the mask ``support`` matter.

    ``unit`` is the result for f = 1.
    """
    V, comm = quadrature.simplices.V, quadrature.simplices.comm
    if is_scalar(f):
        return lambda: scalar_value(comm, "f", f) * unit
    simplices = quadrature.simplices
    if isinstance(f, fem.Function) and same_space(f.function_space, V):
        # The paper's second right-hand side, f at the vertices.
        owned = slice(simplices.owned)
        return lambda: _checked(
            simplices, unit * f.x.array[owned], simplices.integrals * f.x.array[owned]
        )
    if not is_callback(f):
        integrand = quadrature.compile(ufl.inner(f, ufl.TestFunction(V)) * ufl.dx)

        def project() -> np.ndarray:
            corners = quadrature.project(integrand)
            masses = corners.mean(axis=1) * simplices.cells.volumes
            return _checked(simplices, quadrature.moments(quadrature.at_grid(corners)), masses)

        return project
    points = slab_points(quadrature.grid.shape, comm).start + np.flatnonzero(support)

    def load() -> np.ndarray:
        with errors_shared(comm):
            samples = sample("f", f, quadrature.grid.coordinates, points)
        values = np.zeros(len(support), samples.dtype)
        values[support] = samples
        _check_resolution(quadrature.grid, comm, values, support)
        return quadrature.moments(values)

    return load


def _checked(simplices: Simplices, load: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The load, after a warning if it lacks the true ``masses`` of a concentrated source."""
    sums = [load.sum() - masses.sum(), abs(masses).sum(), (abs(masses) ** 2).sum(), len(masses)]
    lost, total, squares, count = abs(simplices.comm.allreduce(np.array(sums)))
    if lost > _LOST_SHARE * total and total**2 < _CONCENTRATED * count * squares:
        warn(
            f"f is concentrated on a few cells, and its sum over the grid is {lost / total:.0%} "
            'off its integral. Pass it as the form L, or use scheme="corrected".'
        )
    return load


def _check_resolution(grid: Grid, comm: MPI.Comm, values: np.ndarray, inside: np.ndarray) -> None:
    """Warn if much of a sampled source lies in peaks that the grid does not resolve."""
    values, inside = (x.reshape(-1, *grid.shape[1:]) for x in (values, inside))
    bends = []
    for axis in range(values.ndim):
        f, mask = (np.moveaxis(x, axis, 0) for x in (values, inside))
        bends.append(abs(np.diff(f, 2, axis=0)).sum(where=mask[2:] & mask[1:-1] & mask[:-2]) / 4)
    *bends, total = comm.allreduce(np.array([*bends, abs(values).sum()]))
    if max(bends) > _ROUGH * total:
        warn(
            f"f varies faster than the grid, whose spacing is {grid.spacing:.3g}, so its samples "
            "may not have its mass. Set a spacing below the width of its peaks."
        )
