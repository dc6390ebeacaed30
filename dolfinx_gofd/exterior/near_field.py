"""Exterior data on the integral operator's own grids, which each scheme takes in its own way.

A sampler works in two steps, so that data whose samples have not changed need no convolution.
``sample`` returns the data in the padding, for the two rules of the far field, on the boundary,
and wherever else the scheme needs them. ``extend`` turns that list into an ``Extension``.
"""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.values import evaluate, sample
from dolfinx_gofd.exterior.data import sampling
from dolfinx_gofd.exterior.extension import SmoothExtension
from dolfinx_gofd.exterior.far_field import Surroundings
from dolfinx_gofd.exterior.spline_means import (
    Box,
    Coarsening,
    OuterMeans,
    find_jump,
    integrate_outside,
    own_slab,
    surround,
    without_halo,
)
from dolfinx_gofd.grid.grid import Grid, from_indices, slab_points
from dolfinx_gofd.grid.spreading import spline_order
from dolfinx_gofd.mesh.boundary import sum_normals
from dolfinx_gofd.schemes.ewald.galerkin import GalerkinScheme
from dolfinx_gofd.schemes.ewald.variable_order import VariableOrderScheme
from dolfinx_gofd.schemes.gofd.scheme import GoFDScheme
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme


class GoFDSampler:
    """Samples exterior data at the grid's points, as scheme="linear" samples the solution.

    Every method is collective. The padding is ``margin`` points wide.
    """

    def __init__(self, scheme: GoFDScheme, margin: int) -> None:
        self.margin = margin
        self._scheme = scheme
        dofs = scheme.dofs
        cells = scheme.cells
        self._inside = scheme.transfer.to_grid(np.ones(dofs.owned)).real >= 0.5
        self._surroundings = Surroundings(scheme, margin, self._inside)

        # Just outside the boundary, data that jump there, like a hole's indicator, are defined.
        lower, upper = cells.bounds(cells.x)
        step = max(1e-9, 16 * cells.rounding) * np.abs([lower, upper]).max()
        step = min(step, 1e-5 * (upper - lower).max())
        vertices = dofs.x[: dofs.owned][scheme.fixed]
        self._beside_vertices = (vertices + step * sum_normals(dofs) @ cells.axes).T

    def sample(self, g: Callable, far: complex | None) -> list[np.ndarray]:
        """Return the values of the data ``g`` that ``extend`` needs, given their far value."""
        surroundings = self._surroundings
        with sampling(self._scheme.comm):
            on_boundary = evaluate("exterior", g, self._beside_vertices)
            outside = self._sample_slab(g, self._scheme.grid, ~self._inside)
            padding = self._sample_slab(g, surroundings.padded_grid, surroundings.is_padding)
        return [padding, *surroundings.sample_far_field(g, far), on_boundary, outside]

    def extend(self, samples: list[np.ndarray]) -> tuple[Extension, float]:
        """Return the extension, and the relative error that its far field may cause."""
        scheme = self._scheme
        padding, far, check, on_boundary, outside = samples
        distant = self._surroundings.compute_effect(padding, far, check, on_boundary)
        values = np.zeros(scheme.dofs.owned, distant.on_grid.dtype)
        values[scheme.fixed] = on_boundary
        on_grid = np.zeros_like(distant.on_grid)
        on_grid[~self._inside] = outside - distant.offset
        return scheme.extend(values, distant.offset, on_grid, distant.on_grid), distant.error

    def _sample_slab(self, g: Callable, grid: Grid, chosen: np.ndarray) -> np.ndarray:
        """Return the data at the points in a mask over this rank's slab. Not collective."""
        first = slab_points(grid.shape, self._scheme.comm).start
        return sample("exterior", g, grid.coordinates, first + np.flatnonzero(chosen))


class GalerkinSampler:
    """Takes the means of exterior data under the splines of the base grid and the local grids.

    Every method is collective. The padding is ``margin`` points wide.
    """

    def __init__(self, scheme: GalerkinScheme, margin: int) -> None:
        self.margin = margin
        self._scheme = scheme
        dofs = scheme.dofs
        cells = scheme.cells
        grid = scheme.grid
        self._order = spline_order(dofs.degree)
        self._smooth_extension = SmoothExtension(dofs, scheme.laplacian.poisson, scheme.spacings)
        self._spreading, self._local_spreading = scheme.plain_spreadings

        # The spread of 1 and of each coordinate tell what the mesh covers of each spline.
        coordinates = (dofs.points - cells.in_plane(grid.origin)).T
        monomials = [np.ones(len(dofs.numbers)), *coordinates]
        moments = [self._spreading.to_grid(x[: dofs.owned]) for x in monomials]
        self._surroundings = Surroundings(scheme, margin, moments[0] > 0.5)

        bands = scheme.hierarchy.bands
        self._tiles = tiles = self._local_spreading.create_tiles(bands, whole_halos=True)
        self._spectra = tiles.transform([band.spectrum for band in bands])
        slab = own_slab(grid, scheme.comm, self._order)
        tile_boxes = []
        for tile in tiles.own:
            local_grid = Grid(grid.origin, grid.axes, scheme.levels[tile.grid].spacing, tile.shape)
            first = tile.source[0, -len(tile.shape) :]
            tile_boxes.append(Box(local_grid, first, tile.shape, self._order))

        reach = bands[0].reach if bands else 0
        tree = surround(cells, [slab, *tile_boxes], self._smooth_extension.facet_spacings, reach)
        self._outer_means = [OuterMeans(cells, tree, slab, moments)]
        on_tiles = [tiles.split(self._spread_to_tiles(x)) for x in monomials]
        for box, *tile_moments in zip(tile_boxes, *on_tiles, strict=True):
            self._outer_means.append(OuterMeans(cells, tree, box, tile_moments, reach))
        depths = [0, *(tile.grid + 1 for tile in tiles.own)]
        self._coarsening = Coarsening(scheme.comm, self._outer_means, depths)

    def sample(self, g: Callable, far: complex | None) -> list[np.ndarray]:
        """Return the values of the data ``g`` that ``extend`` needs, given their far value."""
        outer = integrate_outside(self._scheme.comm, g, self._outer_means)
        on_boundary, slopes = self._smooth_extension.sample(g)
        padding = self._sample_padding(g)
        return [padding, *self._surroundings.sample_far_field(g, far), on_boundary, slopes, outer]

    def extend(self, samples: list[np.ndarray]) -> tuple[Extension, float]:
        """Return the extension, and the relative error that its far field may cause."""
        scheme = self._scheme
        padding, far, check, on_boundary, slopes, outer = samples
        distant = self._surroundings.compute_effect(padding, far, check, on_boundary)
        inner = self._smooth_extension.extend(on_boundary - distant.offset, slopes)

        # The means on this rank's slab, followed by those on each of its tiles.
        ghosted = scheme.dofs.with_ghosts(inner)
        inner_on_slab = apply_to_complex(self._spreading.to_slab, ghosted)
        inner_on_tiles = apply_to_complex(self._spread_to_tiles, ghosted)
        shares = [box.shares for box in self._outer_means]
        means = outer - distant.offset * np.concatenate(shares)
        means = means + np.concatenate([inner_on_slab, inner_on_tiles])
        self._coarsening.apply(np.split(means, np.cumsum([len(x) for x in shares])))

        on_slab, on_tiles = np.split(means, [len(inner_on_slab)])
        on_slab = scheme.convolve(on_slab) + distant.on_grid
        on_runs = apply_to_complex(partial(self._tiles.convolve, spectra=self._spectra), on_tiles)
        action = scheme.act_on_smooth(inner, on_slab, on_runs)
        return scheme.extend(inner + distant.offset, action), distant.error

    def _spread_to_tiles(self, values: np.ndarray) -> np.ndarray:
        """Return the means on this rank's tiles of a function with real, ghosted values."""
        return self._tiles.collect(self._local_spreading.spread(values))

    def _sample_padding(self, g: Callable) -> np.ndarray:
        """Return the data's means under the splines of this rank's points of the padding."""
        comm = self._scheme.comm
        grid = self._surroundings.padded_grid
        is_padding = self._surroundings.is_padding
        slab = own_slab(grid, comm, self._order)

        # The means need a halo of one point. Within the operator's own grid, that lies on its
        # outermost points, which are outside the domain.
        shape = tuple(n + 2 for n in slab.shape)
        first = slab.first - 1
        hole_start = np.maximum(self.margin + 1 - first, 0)
        hole_end = np.maximum(self.margin + np.array(self._scheme.grid.shape) - 1 - first, 0)
        is_needed = np.ones(shape, bool)
        is_needed[tuple(map(slice, hole_start, hole_end))] = False

        def coordinates(points: np.ndarray) -> np.ndarray:
            indices = np.array(np.unravel_index(points, shape)) + first[:, None]
            return from_indices(grid, indices)

        values = np.zeros(shape, PETSc.ScalarType)
        with sampling(comm):
            values[is_needed] = sample("exterior", g, coordinates, np.flatnonzero(is_needed))
        jump = find_jump(comm, without_halo(values)[is_padding])
        with sampling(comm):
            return slab.average(g, values, is_padding, jump)[is_padding]


class VariableOrderSampler:
    """Extends exterior data for each fixed order of a variable one, from one set of samples."""

    def __init__(self, scheme: VariableOrderScheme, margin: int) -> None:
        self.margin = margin
        self._scheme = scheme
        self._samplers = [GalerkinSampler(part, margin) for part in scheme.schemes]

    def sample(self, g: Callable, far: complex | None) -> list[np.ndarray]:
        """Return the values of the data ``g`` that ``extend`` needs. Collective."""
        return self._samplers[0].sample(g, far)

    def extend(self, samples: list[np.ndarray]) -> tuple[Extension, float]:
        """Return the extension, and the relative error that its far field may cause. Collective."""
        results = [sampler.extend(samples) for sampler in self._samplers]
        extensions = [extension for extension, _ in results]
        action = self._scheme.combine(extension.action for extension in extensions)
        return Extension(extensions[0].values, action), max(error for _, error in results)


type Sampler = GoFDSampler | GalerkinSampler | VariableOrderSampler


def create_sampler(scheme: OverlayScheme, margin: int) -> Sampler:
    """Return a scheme's sampler of exterior data, ``margin`` points beyond its grid. Collective."""
    if isinstance(scheme, GoFDScheme):
        return GoFDSampler(scheme, margin)
    if isinstance(scheme, VariableOrderScheme):
        return VariableOrderSampler(scheme, margin)
    assert isinstance(scheme, GalerkinScheme)
    return GalerkinSampler(scheme, margin)
