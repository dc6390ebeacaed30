"""The convolution on local grids."""

import numpy as np
import pytest
from meshes import WORLD
from scipy import signal

from dolfinx_gofd.grid.tiles import Tiles, merge_rows


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.three_ranks
def test_tiles_convolve_scattered_rows_of_all_ranks(dim):
    random, reach, side = np.random.default_rng(dim), 3, [9000, 400, 60][dim - 1]
    shape = (1,) * (3 - dim) + (side,) * dim
    stencils = [random.random((2 * reach + 1,) * dim) for _ in range(2)]
    stencils = [x + np.flip(x) for x in stencils]
    runs, values, expected = [], [], []
    for stencil in stencils:
        centres = random.integers(0, side, (4, 3))[random.integers(4, size=900)]
        lower = (centres + random.integers(0, 14, centres.shape)) % shape
        rows = np.stack([lower, np.minimum(lower + [1, 1, 9], shape)], axis=1)  # noqa: RUF005
        entries, ranks = random.random(len(rows)), random.integers(WORLD.size, size=len(rows))
        whole = np.zeros(shape)
        np.add.at(whole, tuple(lower.T), entries)
        own, places = merge_rows(rows[ranks == WORLD.rank])
        image = signal.convolve(whole.squeeze(), stencil, "same").reshape(shape)
        expected.append(np.concatenate([image[i, j, k:end] for (i, j, k), (*_, end) in own]))
        values.append(np.bincount(places, entries[ranks == WORLD.rank], len(expected[-1])))
        runs.append(own)

    def spectrum(stencil, periods):
        wrapped = np.zeros(periods)
        np.add.at(wrapped, np.ix_(*(np.arange(-reach, reach + 1) % n for n in periods)), stencil)
        return np.fft.rfftn(wrapped).real

    tiles = Tiles(WORLD, dim, runs, reach)
    spectra = tiles.transform([lambda periods, x=x: spectrum(x, periods) for x in stencils])
    assert WORLD.allreduce(len(tiles.own)) > 2
    result = tiles.convolve(tiles.collect(np.concatenate(values)), spectra)
    np.testing.assert_allclose(result, np.concatenate(expected), atol=1e-11)
