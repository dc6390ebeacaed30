"""Convolutions with short stencils, on scattered parts of several grids.

A part is a set of runs: rows of points along the last axis. Boxes and runs are arrays
``[item, lower or upper, axis]``, with three axes of which the last ``dim`` are in use. Tiles cover
a rank's runs. It convolves each by FFT, with a halo that takes in the runs of other ranks.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import fft

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd._util.mpi import NeighbourExchange, plan_exchange

# What a tile costs beside its points, in points.
_OVERHEAD = 3000
# A tile with its halo is at most this many times as large as the stencil, by dimension.
_LARGEST = {1: 1000, 2: 200, 3: 150}


class Tile(NamedTuple):
    """The ``core`` of one grid, and the box ``source`` of the points that act on it."""

    grid: int
    core: np.ndarray
    source: np.ndarray
    periods: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of ``source``."""
        return tuple((self.source[1] - self.source[0])[3 - len(self.periods) :].tolist())

    @property
    def cost(self) -> int:
        """The work of its product."""
        return math.prod(self.periods) + _OVERHEAD


def merge_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted runs that some rows make up, and the place of each row among their points."""
    order = np.lexsort(rows[:, 0].T[::-1])
    rows = rows[order]
    lines = np.diff(rows[:, 0, :2], axis=0, prepend=-1).any(axis=1).cumsum()
    starts, ends = (rows[:, :, 2] + (lines * (rows[:, 1, 2].max(initial=0) + 1))[:, None]).T
    ends = np.maximum.accumulate(ends)
    is_first = starts > np.append(-1, ends)[:-1]
    which, runs = is_first.cumsum() - 1, rows[is_first]
    lengths = ends[np.roll(is_first, -1)] - starts[is_first]
    runs[:, 1, 2] = runs[:, 0, 2] + lengths
    places = np.empty(len(rows), np.int64)
    places[order] = (lengths.cumsum() - lengths - starts[is_first])[which] + starts
    return runs, places


class Tiles:
    """Acts on vectors with this rank's runs of each grid in turn. Collective throughout.

    The runs of different ranks may overlap, and then their values add up.

    Args:
        comm: The ranks.
        dim: The dimension.
        runs: This rank's runs on each grid.
        reach: That of the stencils.
        whole_halos: Whether the tiles take in the points around the runs too.

    Attributes:
        own: This rank's tiles.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        dim: int,
        runs: Sequence[np.ndarray],
        reach: int,
        whole_halos: bool = False,
    ) -> None:
        halo = np.outer([-reach, reach], np.arange(3) >= 3 - dim)
        lengths = [x[:, 1, 2] - x[:, 0, 2] for x in runs]
        self._size = sum(map(np.sum, lengths))
        firsts = np.cumsum([0, *comm.allgather(self._size)])
        place, bounds = firsts[comm.rank], [0]
        inward, outward = [np.empty((0, 3), int)], [np.empty((0, 3), int)]
        self.own: list[Tile] = []
        for grid, (own, sizes) in enumerate(zip(runs, lengths, strict=True)):
            places, place = place + sizes.cumsum() - sizes, place + sizes.sum()
            radii = (own[:, 1] - own[:, 0]) / 2 + halo[1]
            around, sources = map(
                NeighbourExchange(comm, own, own.mean(axis=1), radii).fetch, (own, places)
            )
            order = np.argsort(around[:, 0, 3 - dim], kind="stable")
            around, sources = around[order], sources[order]
            for tile in _cover(grid, own, around, halo, whole_halos) if len(own) else []:
                inward.append(_find_copies(tile, tile.source, around, sources, bounds[-1]))
                outward.append(_find_copies(tile, tile.core, own, places, bounds[-1]))
                bounds.append(bounds[-1] + math.prod(tile.shape))
                self.own.append(tile)
        self._bounds = bounds
        self._inward, self._outward = (
            _Route(comm, firsts, np.vstack(x)) for x in (inward, outward)
        )

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The sum of all ranks' vectors, on the sources of this rank's tiles in turn."""
        return self._inward.move(values, np.zeros(self._bounds[-1]), to_tiles=True)

    def split(self, collected: np.ndarray) -> list[np.ndarray]:
        """A view for each of this rank's tiles. Not collective."""
        parts = np.split(collected, self._bounds[1:])
        return [part.reshape(tile.shape) for tile, part in zip(self.own, parts, strict=False)]

    def transform(self, stencils: Sequence[Callable[[Sequence[int]], np.ndarray]]) -> list:
        """The spectrum for each own tile, given those of each grid by periods. Not collective."""
        keys = [(tile.grid, tile.periods) for tile in self.own]
        spectra = {(grid, periods): stencils[grid](periods) for grid, periods in set(keys)}
        return [spectra[key] for key in keys]

    def convolve(self, collected: np.ndarray, spectra: Sequence[np.ndarray]) -> np.ndarray:
        """The product with what was collected, which this overwrites, on this rank's runs."""
        for tile, values, spectrum in zip(self.own, self.split(collected), spectra, strict=True):
            waves = fft.rfftn(values, tile.periods)
            waves *= spectrum
            values[...] = fft.irfftn(waves, tile.periods, overwrite_x=True)[*map(slice, tile.shape)]
        return self._outward.move(collected, np.zeros(self._size), to_tiles=False)


def _clip(runs: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of runs within a box, and the numbers of the runs that have one."""
    found = np.flatnonzero(((runs[:, 1] > box[0]) & (runs[:, 0] < box[1])).all(axis=1))
    return runs[found].clip(*box), found


def _bound(runs: np.ndarray) -> np.ndarray:
    return np.array([runs[:, 0].min(axis=0), runs[:, 1].max(axis=0)])


def _cover(
    grid: int, runs: np.ndarray, around: np.ndarray, halo: np.ndarray, whole_halo: bool
) -> list[Tile]:
    """One tile for some runs, or the tiles of their halves if those cost less."""
    core, reach, dim = _bound(runs), halo[1, 2], np.count_nonzero(halo[1])
    around = _clip(around, core + halo)[0]
    source = core + halo if whole_halo else _bound(around)
    spans = np.maximum(core[1] - source[0], source[1] - core[0])[3 - dim :] + reach
    whole = Tile(grid, core, source, tuple(fft.next_fast_len(n, real=True) for n in spans))
    sides, is_large = core[1] - core[0], whole.cost > _LARGEST[int(dim)] * (2 * reach) ** dim
    is_full = 2.0 * (runs[:, 1, 2] - runs[:, 0, 2]).sum() > sides.prod(dtype=float)
    if not is_large and (is_full or sides.max() < 2 * reach):
        return [whole]
    first, second, axis = core.copy(), core.copy(), sides.argmax()
    first[1, axis] = second[0, axis] = core[:, axis].sum() // 2
    halves = (_clip(runs, half)[0] for half in (first, second))
    tiles = [tile for half in halves for tile in _cover(grid, half, around, halo, whole_halo)]
    return tiles if is_large or sum(tile.cost for tile in tiles) < whole.cost else [whole]


def _find_copies(
    tile: Tile, box: np.ndarray, runs: np.ndarray, places: np.ndarray, start: int
) -> np.ndarray:
    """For each run in a box of a tile: its place in the vector and among the tiles, its length."""
    axis = 3 - len(tile.periods)
    near = slice(*np.searchsorted(runs[:, 0, axis], box[:, axis])) if axis < 2 else slice(None)
    parts, found = _clip(runs[near], box)
    here = places[near][found] + parts[:, 0, 2] - runs[near][found, 0, 2]
    there = np.ravel_multi_index((parts[:, 0] - tile.source[0]).T, tile.source[1] - tile.source[0])
    return np.column_stack([here, start + there, parts[:, 1, 2] - parts[:, 0, 2]])


class _Route:
    """Copies between this rank's tiles and a vector, whose ranks' parts begin at ``firsts``."""

    def __init__(self, comm: MPI.Comm, firsts: np.ndarray, copies: np.ndarray) -> None:
        owners = np.searchsorted(firsts, copies[:, 0], side="right") - 1
        self._comm, counts = comm, np.bincount(owners, copies[:, 2], comm.size).astype(int)
        self._is_used = firsts[-1] > 0
        self._in_tiles = copies[np.argsort(owners, kind="stable"), 1:].copy(), counts
        self._in_vector = (
            plan_exchange(comm, owners)(copies[:, [0, 2]].copy()) - [firsts[comm.rank], 0],
            np.array(comm.alltoall(counts.tolist())),
        )

    def move(self, source: np.ndarray, target: np.ndarray, to_tiles: bool) -> np.ndarray:
        ends = self._in_vector, self._in_tiles
        (reads, sent), (writes, received) = ends[:: 1 if to_tiles else -1]
        if not self._is_used:
            return target
        outgoing, incoming = np.empty(sent.sum()), np.empty(received.sum())
        _pack(reads, source, outgoing, True)
        self._comm.Alltoallv([outgoing, sent], [incoming, received])
        _pack(writes, target, incoming, False)
        return target


@compiled()
def _pack(runs: np.ndarray, values: np.ndarray, packed: np.ndarray, to_packed: bool) -> None:
    """Copy runs of values to a packed array, or add that to them."""
    at = 0
    for n in range(len(runs)):
        for k in range(runs[n, 0], runs[n, 0] + runs[n, 1]):
            if to_packed:
                packed[at] = values[k]
            else:
                values[k] += packed[at]
            at += 1
