"""plot."""

import meshes
import numpy as np
import pytest
from matplotlib.figure import Figure
from meshes import WORLD, p1
from support import function, serial, slow

import dolfinx_gofd as gofd


@pytest.mark.parametrize("power", [*slow(1), 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_picture_shows_the_field_on_the_whole_domain(dim, power, shared_path):
    u = function(p1(meshes.box(dim, 3)), lambda x: x[0] + 2 * x[1] + 4 * x[2])
    ax = gofd.plot(u if power == 1 else u**2, shared_path / "u.png", show_mesh=True)
    assert (shared_path / "u.png").read_bytes().startswith(b"\x89PNG")
    if WORLD.rank > 0:
        assert ax is None
    elif dim == 1:
        x, values = ax.lines[0].get_xydata().T
        np.testing.assert_allclose(values, x**power, atol=1e-14)
        assert (np.nanmin(x), np.nanmax(x)) == pytest.approx((0, 1))
    else:
        corners = np.array([path.vertices[:3] for path in ax.collections[0].get_paths()])
        assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)
        expected = ((corners @ [1, 2] + 2 * (dim == 3)) ** power).mean(axis=1)
        # The pieces interpolate linearly; the square's values reach 25.
        tolerance = (1e-12, 1e-12, 1e-3, 0.05)[dim * (power - 1)]
        np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=tolerance)


@pytest.mark.parametrize("cell", [*serial("curved", "quadrilateral"), "hexahedron"])
def test_picture_follows_any_cell_and_degree(cell):
    msh = (
        meshes.curved_ball(2, 0.5, 2)
        if cell == "curved"
        else meshes.bricks(2 + (cell[0] == "h"), 3)
    )
    u = function(meshes.lagrange(msh, 2), lambda x: x[0] + 2 * x[1] + 4 * x[2])
    ax = gofd.plot(u, ax=Figure().subplots(), show_mesh=True)
    if WORLD.rank == 0:
        corners = np.array([path.vertices[:3] for path in ax.collections[0].get_paths()])
        area = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
        assert area == pytest.approx(np.pi if cell == "curved" else 4, rel=1e-3)
        np.testing.assert_allclose(
            ax.collections[0].get_array(), (corners @ [1, 2]).mean(axis=1), atol=1e-12
        )
        assert len(ax.collections[1].get_segments()) > 20


def test_bad_path_raises_on_all_ranks(shared_path):
    u = function(p1(meshes.box(1, 3)), lambda x: x[0])
    with pytest.raises(FileNotFoundError, match="no such directory"):
        gofd.plot(u, shared_path / "absent" / "u.png")
