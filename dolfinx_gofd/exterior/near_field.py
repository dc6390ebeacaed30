"""Exterior data on the operator's own grids."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.values import evaluate, sample
from dolfinx_gofd.exterior.extension import SmoothExtension
from dolfinx_gofd.exterior.far_field import PaddedSampler, sampling
from dolfinx_gofd.exterior.spline_means import (
    Box,
    Coarsening,
    OuterMeans,
    find_jump,
    middle,
    own_slab,
    surround,
)
from dolfinx_gofd.grid.grid import Grid, from_indices, slab_points
from dolfinx_gofd.grid.spreading import spline_order
from dolfinx_gofd.mesh.boundary import sum_normals
from dolfinx_gofd.schemes.ewald.galerkin import GalerkinScheme
from dolfinx_gofd.schemes.ewald.variable_order import VariableOrderScheme
from dolfinx_gofd.schemes.gofd.scheme import GoFDScheme
from dolfinx_gofd.schemes.overlay import Extension, OverlayScheme


class GoFDSampler(PaddedSampler):
    """The zones of the sampled scheme."""

    def __init__(self, scheme: GoFDScheme, margin: int) -> None:
        inside = scheme.transfer.to_grid(np.ones(scheme.dofs.owned)).real >= 0.5
        super().__init__(scheme, margin, inside)
        self._scheme = scheme
        # Just outside the boundary, data that jump there, like a hole's indicator, are defined.
        dofs, cells = scheme.dofs, scheme.cells
        lower, upper = cells.bounds(cells.x)
        step = max(1e-9, 16 * cells.rounding) * np.abs([lower, upper]).max()
        step = min(step, 1e-5 * (upper - lower).max())
        self._rim = (dofs.x[: dofs.owned][scheme.fixed] + step * sum_normals(dofs) @ cells.axes).T

    def _sample_near(self, g: Callable) -> list[np.ndarray]:
        outside = slab_points(self._inner.shape, self._comm).start + np.flatnonzero(~self._inside)
        name = "exterior"
        with sampling(self._comm):
            return [evaluate(name, g, self._rim), sample(name, g, self._inner.coordinates, outside)]

    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Extension:
        scheme = self._scheme
        values, on_grid = np.zeros(scheme.dofs.owned, distant.dtype), np.zeros_like(distant)
        values[scheme.fixed], on_grid[~self._inside] = near[0], near[1] - base
        return scheme.lift(values, base, on_grid, distant)


class GalerkinSampler(PaddedSampler):
    """The zones of the split scheme."""

    def __init__(self, scheme: GalerkinScheme, margin: int) -> None:
        self._scheme, grid, dofs = scheme, scheme.grid, scheme.dofs
        self._extension = SmoothExtension(dofs, scheme.laplacian.poisson, scheme.spacings)
        self._spreading, self._local = scheme.plain_spreadings
        offsets = (dofs.points - scheme.cells.in_plane(grid.origin)).T
        monomials = [np.ones(len(dofs.numbers)), *offsets]
        moments = [self._spreading.to_grid(x[: dofs.owned]) for x in monomials]
        super().__init__(scheme, margin, moments[0] > 0.5)

        bands = scheme.hierarchy.bands
        self._tiles = tiles = self._local.create_tiles(bands, whole_halos=True)
        self._spectra = tiles.transform([band.spectrum for band in bands])
        boxes = [slab := own_slab(grid, self._comm, spline_order(dofs.degree))]
        for tile in tiles.own:
            own = Grid(grid.origin, grid.axes, scheme.levels[tile.grid].spacing, tile.shape)
            boxes.append(Box(own, tile.source[0, -len(tile.shape) :], tile.shape, slab.order))
        reach = bands[0].reach if bands else 0
        tree = surround(scheme.cells, boxes, self._extension.facet_spacings, reach)
        self._means = [OuterMeans(scheme.cells, tree, slab, moments)]
        collected = [tiles.split(tiles.collect(self._local.spread(x))) for x in monomials]
        for box, *moments in zip(boxes[1:], *collected, strict=True):
            self._means.append(OuterMeans(scheme.cells, tree, box, moments, reach))
        depths = [0, *(tile.grid + 1 for tile in tiles.own)]
        self._coarsening = Coarsening(self._comm, self._means, depths)

    def _sample_near(self, g: Callable) -> list[np.ndarray]:
        with sampling(self._comm):
            values = [means.read(g) for means in self._means]
        pairs = list(zip(self._means, values, strict=True))
        jump = find_jump(self._comm, np.concatenate([middle(x)[means.free] for means, x in pairs]))
        with sampling(self._comm):
            outer = np.concatenate([means.integrate(g, x, jump) for means, x in pairs])
        return [*self._extension.sample(g), outer]

    def _sample_ring(self, g: Callable) -> np.ndarray:
        slab = own_slab(self._grid, self._comm, spline_order(self._scheme.dofs.degree))
        shape, first = tuple(n + 2 for n in slab.shape), slab.first - 1
        wanted, values = np.ones(shape, bool), np.zeros(shape, PETSc.ScalarType)
        # The rim of the operator's own grid lies outside the domain.
        hole = np.maximum(
            [self.margin + 1 - first, self.margin + np.array(self._inner.shape) - 1 - first], 0
        )
        wanted[tuple(map(slice, *hole))] = False

        def coordinates(points: np.ndarray) -> np.ndarray:
            indices = np.array(np.unravel_index(points, shape)) + first[:, None]
            return from_indices(self._grid, indices)

        with sampling(self._comm):
            values[wanted] = sample("exterior", g, coordinates, np.flatnonzero(wanted))
        jump = find_jump(self._comm, middle(values)[~self._core])
        with sampling(self._comm):
            return slab.average(g, values, ~self._core, jump)[~self._core]

    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Extension:
        scheme, inner = self._scheme, self._extension.extend(near[0] - base, near[1])
        shares = np.concatenate([means.shares for means in self._means])
        ghosted = scheme.dofs.with_ghosts(inner)
        inside = [
            apply_to_complex(self._spreading.to_slab, ghosted),
            apply_to_complex(lambda x: self._tiles.collect(self._local.spread(x)), ghosted),
        ]
        means = near[2] - base * shares + np.concatenate(inside)
        self._coarsening.apply(np.split(means, np.cumsum([len(x.shares) for x in self._means])))
        on_base, on_tiles = np.split(means, [len(distant)])
        on_base = scheme.convolve(on_base) + distant
        on_runs = apply_to_complex(lambda x: self._tiles.convolve(x, self._spectra), on_tiles)
        return scheme.lift(inner + base, scheme.act_on_smooth(inner, on_base, on_runs))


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
