"""The multilevel preconditioner that suits each scheme."""

from functools import partial

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd.laplacian.poisson import create_prolongation
from dolfinx_gofd.preconditioners.multilevel import AdditiveMultilevel, Preconditioner
from dolfinx_gofd.preconditioners.smoother import SmoothedMultilevel
from dolfinx_gofd.preconditioners.spectral import RationalInverse, Solve
from dolfinx_gofd.preconditioners.thin_cells import ThinCells
from dolfinx_gofd.schemes.base import Scheme
from dolfinx_gofd.schemes.ewald.galerkin import GalerkinScheme
from dolfinx_gofd.schemes.ewald.variable_order import VariableOrderScheme
from dolfinx_gofd.schemes.gofd.scheme import GoFDScheme
from dolfinx_gofd.schemes.spectral import SpectralScheme


def create_multilevel(scheme: Scheme) -> Preconditioner:
    """Return a preconditioner whose iterations hardly grow with the mesh. Collective.

    The caller owns it. A compact operator has none, since it cannot be inverted.
    """
    if isinstance(scheme, GoFDScheme):
        return _for_gofd(scheme)
    if isinstance(scheme, GalerkinScheme):
        return _for_galerkin(scheme)
    if isinstance(scheme, VariableOrderScheme):
        return _for_variable_order(scheme)
    assert isinstance(scheme, SpectralScheme)
    return _for_spectral(scheme)


def _for_gofd(scheme: GoFDScheme) -> Preconditioner:
    """Return the sum over levels, with a correction if some cells are thinner than the grid."""
    create_levels = partial(AdditiveMultilevel, scheme.laplacian.multigrid, scheme.kernel)
    if scheme.stabilisation is None:
        return create_levels()
    grid_mass = scheme.transfer.gram(scheme.point_volume)
    stiffness = (2 * scheme.cells.dim / scheme.grid.spacing**2) ** scheme.kernel.s
    return ThinCells(
        create_levels, scheme.stabilisation, grid_mass, stiffness, scheme.thin, scheme.fixed
    )


def _for_galerkin(scheme: GalerkinScheme) -> Preconditioner:
    """Return a smoother in the scheme's own basis, plus the sum over levels of degree one."""
    multigrid = scheme.laplacian.multigrid
    prolongation = create_prolongation(scheme.dofs, multigrid)
    if scheme.weight:
        linalg.scale_matrix(prolongation, 1 / scheme.weight.regularised, None)
    if scheme.levels:
        to_vertices = multigrid.dofs.interpolation_from(scheme.dofs)
        scheme.local_parameters = {"levels": to_vertices @ scheme.dof_levels}
    levels = AdditiveMultilevel(multigrid, scheme.kernel)
    return SmoothedMultilevel(prolongation, levels, scheme.dofs)


def _for_variable_order(scheme: VariableOrderScheme) -> Preconditioner:
    """Return the preconditioner of the mean order, whose levels then follow the local order."""
    mean = scheme.mean_scheme
    preconditioner = _for_galerkin(mean)
    to_vertices = mean.laplacian.multigrid.dofs.interpolation_from(scheme.dofs)
    orders = to_vertices @ scheme.dofs.with_ghosts(scheme.orders)
    scheme.local_parameters = mean.local_parameters | {"orders": orders}
    return preconditioner


def _for_spectral(scheme: SpectralScheme) -> Preconditioner:
    """Return a rational approximation of the inverse, from the scheme's own shifted solvers."""
    lower, upper = scheme.spectrum
    # The solves for the ends of the spectrum stand for the poles at zero and at infinity.
    far = 1e3 * (scheme.shift + upper)
    solves = [Solve(scheme.least_shift, scheme.lowest)]
    for pole, solver in zip(scheme.poles, scheme.solvers, strict=True):
        solves.append(Solve(scheme.shift + pole, solver))
    solves.append(Solve(far, scheme.highest, 1 / far))

    least = 0.0 if scheme.dofs.anywhere(scheme.is_floating) else lower
    points = np.append(least, np.geomspace(lower, upper, 100))
    return RationalInverse(
        scheme.dofs, scheme.fixed, scheme.diagonals, scheme.masses, solves, points
    )
