"""Exterior data for the split scheme, on the base grid and on the local ones."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.lattice.grid import Grid, from_indices
from dolfinx_gofd.schemes.split.coarsening import Coarsening
from dolfinx_gofd.schemes.split.extension import Extension
from dolfinx_gofd.schemes.split.means import Box, OuterMeans, find_jump, middle, own_slab, surround
from dolfinx_gofd.schemes.split.spreading import spline_order
from dolfinx_gofd.schemes.zones import Lift, Zones, sampling
from dolfinx_gofd.support.linalg import by_parts
from dolfinx_gofd.support.values import sample

if TYPE_CHECKING:
    from dolfinx_gofd.schemes.split.scheme import SplitScheme


class SplitZones(Zones):
    """The zones of the split scheme."""

    def __init__(self, scheme: "SplitScheme", margin: int) -> None:
        self._scheme, grid, dofs = scheme, scheme.grid, scheme.dofs
        self._extension = Extension(dofs, scheme.poisson, scheme.spacings)
        self._spreading, self._local = scheme.plain_spreadings
        offsets = (dofs.points - scheme.cells.in_plane(grid.origin)).T
        monomials = [np.ones(len(dofs.numbers)), *offsets]
        moments = [self._spreading.to_grid(x[: dofs.owned]) for x in monomials]
        super().__init__(scheme, margin, moments[0] > 0.5)

        bands = scheme.ladder.bands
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

    def _act(self, near: list[np.ndarray], base: complex, distant: np.ndarray) -> Lift:
        scheme, inner = self._scheme, self._extension.extend(near[0] - base, near[1])
        shares = np.concatenate([means.shares for means in self._means])
        ghosted = scheme.dofs.with_ghosts(inner)
        inside = [
            by_parts(self._spreading.to_slab, ghosted),
            by_parts(lambda x: self._tiles.collect(self._local.spread(x)), ghosted),
        ]
        means = near[2] - base * shares + np.concatenate(inside)
        self._coarsening.apply(np.split(means, np.cumsum([len(x.shares) for x in self._means])))
        on_base, on_tiles = np.split(means, [len(distant)])
        on_base = scheme.convolve(on_base) + distant
        on_runs = by_parts(lambda x: self._tiles.convolve(x, self._spectra), on_tiles)
        return scheme.lift(inner + base, scheme.act_on_smooth(inner, on_base, on_runs))
