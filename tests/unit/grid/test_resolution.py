"""The choice of the grid's spacing, and the warnings of what it does not resolve."""

import logging
import re
import warnings

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import support
from dolfinx import mesh
from meshes import WORLD, lagrange, p1
from problems import corrected

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import cell_nodes


def sliver_disc():
    x, cells = meshes.ball_arrays(2, 0.05)
    x = x.copy()
    a, b, c = cells[np.linalg.norm(x[cells].mean(axis=1), axis=1).argmin()]
    x[a] += (1 - 1e-6) * ((x[b] + x[c]) / 2 - x[a])
    return meshes.from_arrays(x, cells)


def test_a_sliver_does_not_dictate_the_grid(caplog):
    exact = gofd.BallSolution(2, 0.5)
    with caplog.at_level(logging.INFO, "dolfinx_gofd"):
        op = gofd.FractionalLaplacian(p1(sliver_disc()), 0.5)
    assert max(op.grid.shape) < 2 * 79  # Without the sliver, a_h gives 79.
    assert gofd.l2_error(gofd.LinearProblem(op, exact.f).solve(), exact.u) < 0.03
    assert (f"spacing {op.grid.spacing:.4g}" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
@pytest.mark.slow
def test_strong_grading_keeps_the_grid_and_the_error_small(scheme):
    exact = gofd.BallSolution(2, 0.5)
    op = gofd.FractionalLaplacian(p1(meshes.graded_disc(1e-5, 0.06)), 0.5, scheme=scheme)
    problem = gofd.LinearProblem(op, exact.f, preconditioner="multilevel")
    problem.solve()
    assert max(op.grid.shape) < 900
    assert gofd.l2_error(problem.expression, exact.u) < (0.06 if scheme == "linear" else 0.01)


def test_thin_feature_warns_of_a_spacing_that_resolves_it():
    corners = ((0, 0), (1, 0), (1, 0.24), (1.5, 0.24), (1.5, 0.26), (1, 0.26), (1, 0.5), (0, 0.5))
    V = p1(meshes.polygon(corners, 0.02))
    with pytest.warns(UserWarning, match="thinner than the grid") as caught:
        gofd.FractionalLaplacian(V, 0.5, spacing=0.05)
    advice = float(re.search(r"set spacing=(\S+)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        gofd.FractionalLaplacian(V, 0.5, spacing=advice)
        gofd.FractionalLaplacian(p1(meshes.ball(2, 0.05)), 0.5, spacing=0.1)


def test_advice_is_given_only_if_it_fits(monkeypatch):
    corners = ((0, 0), (1, 0), (1, 0.24), (1.1, 0.24), (1.1, 0.241), (1, 0.241), (1, 0.5), (0, 0.5))
    monkeypatch.setattr("dolfinx_gofd.grid.memory.memory_per_rank", lambda _: 1e7)
    with pytest.warns(UserWarning, match=r"width 0\.001 .*does not fit") as caught:
        gofd.FractionalLaplacian(p1(meshes.polygon(corners, 0.05)), 0.5, spacing=0.05)
    assert "set spacing" not in str(caught[0].message)


def unjoined(shape):
    if shape == "core":  # A disc inside a ring, shrunk so that the two polygons hardly overlap.
        parts = meshes.annulus_arrays(0.4, 0.15), meshes.ball_arrays(2, 0.2)
        return parts[0], (0.396 * parts[1][0], parts[1][1])
    dim, sizes = {"matching": (2, (4, 4)), "hanging": (2, (4, 8)), "cubes": (3, (2, 3))}[shape]
    boxes = (meshes.box(dim, n, MPI.COMM_SELF) for n in sizes)
    return [
        (box.geometry.x[:, :dim] + i * np.eye(dim)[0], cell_nodes(box).copy())
        for i, box in enumerate(boxes)
    ]


@pytest.mark.parametrize("scheme", ["linear", *support.serial("corrected")])
@pytest.mark.parametrize("shape", ["matching", "hanging", "cubes", "core"])
def test_unmerged_parts_warn_of_a_crack(shape, scheme):
    (x, cells), (y, others) = unjoined(shape)
    msh = meshes.from_arrays(np.vstack([x, y]), np.vstack([cells, others + len(x)]))
    with pytest.warns(UserWarning, match="crack.*fragment"):
        gofd.FractionalLaplacian(p1(msh), 0.5, scheme=scheme, spacing=0.1)


@pytest.mark.serial
def test_spacing_follows_the_degree_the_cells_and_the_thickness():
    def spacing(width, n, degree):
        msh = mesh.create_rectangle(WORLD, [[0, 0], [1, width]], [n, max(int(n * width), 1)])
        return gofd.FractionalLaplacian(lagrange(msh, degree), 0.5).grid.spacing

    assert spacing(1, 64, 3) < spacing(1, 64, 2) / 2 < spacing(1, 16, 2) / 2.5
    assert spacing(0.02, 16, 2) < 0.02 / 20


def test_memory_is_checked_before_the_transfer_is_allocated(monkeypatch):
    msh = meshes.ball(3, 0.4)
    monkeypatch.setattr("dolfinx_gofd.grid.memory.memory_per_rank", lambda _: 2e7 / WORLD.size)
    with pytest.raises(ValueError, match=r"too large.*GB.*Use spacing="):
        corrected(msh, 3, spacing=0.1)  # The grid itself takes 2 MB.
