"""The distance from the boundary."""

import meshes
import numpy as np
import pytest

from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.distance import create_tree


@pytest.mark.parametrize(
    ("dim", "h", "tolerance"), [(1, 0.1, 1e-14), (2, 0.2, 1e-5), (3, 0.5, 2e-3)]
)
def test_distances_from_a_curved_boundary(dim, h, tolerance):
    cells = Cells(meshes.curved_ball(dim, h, 2))
    x = np.random.default_rng(dim).uniform(-1.3, 1.3, (300, dim))
    closest = create_tree(cells, x, 0.5).find(x, 0.5)
    radii = np.linalg.norm(cells.in_space(x), axis=1)
    clear = abs(abs(radii - 1) - 0.5) > 0.01
    assert np.array_equal(closest.found[clear], abs(radii - 1)[clear] < 0.5)
    signed = np.linalg.norm(closest.gaps, axis=1) * np.where(closest.outside, 1, -1)
    np.testing.assert_allclose(signed[closest.found], radii[closest.found] - 1, atol=tolerance)
