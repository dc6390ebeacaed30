"""With the distributed FFT, a rank holds only what lies within its reach."""

import logging

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import WORLD, lagrange
from support import gather
from traffic import counted

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import cell_nodes
from dolfinx_gofd._util.mpi import NeighbourExchange
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.extrapolation import BoundaryExtrapolation
from dolfinx_gofd.operators.base import scheme_of

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_items_reach_the_ranks_whose_regions_they_meet(dim):
    random = np.random.default_rng(dim)
    corners = random.random((600, 1, dim)) + 0.02 * random.random((600, 2, dim))
    owners, values = random.integers(WORLD.size, size=600), random.random(600)
    own = np.flatnonzero(owners == WORLD.rank)
    # The last rank asks for nothing, and the others for a few places in a part of the box.
    count = 5 * (WORLD.rank < WORLD.size - 1)
    centres = 0.4 * np.random.default_rng(WORLD.rank).random((count, dim))
    radii = np.full((count, 1), 0.1)
    nearby = NeighbourExchange(WORLD, corners[own], centres, radii)

    numbers = nearby.fetch(own)
    above = corners.max(axis=1)[:, None] >= centres - radii
    meets = (above & (corners.min(axis=1)[:, None] <= centres + radii)).all(axis=2).any(axis=1)
    assert meets.any() == bool(count) and len(set(numbers)) == len(numbers)
    assert {*own, *np.flatnonzero(meets)} <= set(numbers)
    assert (corners[np.setdiff1d(numbers, own)].min(axis=1) <= 0.5 * bool(count)).all()
    expected = values * np.bincount(gather(WORLD, numbers), minlength=600)
    np.testing.assert_allclose(nearby.give_back(values[numbers]), expected[own])


@pytest.mark.parametrize("degree", [1, 3])
def test_continuation_does_not_depend_on_the_partition(degree):
    x, cells = meshes.graded_arrays(1e-2, 0.3)
    # Cells dealt out at random leave each rank with few donors of its own.
    ranks = np.random.default_rng(0).integers(WORLD.size, size=len(cells))
    results = []
    for msh in (meshes.from_arrays(x, cells, MPI.COMM_SELF), meshes.on_ranks(x, cells, ranks)):
        dofs = Dofs(lagrange(msh, degree), Cells(msh))
        points, outer = dofs.points[: dofs.owned], dofs.on_boundary[: dofs.owned]
        u, v = np.sin(9 * points[:, 0] + points[:, 1]), np.exp(points[outer, 1])
        continuation = BoundaryExtrapolation(dofs)
        products = v @ continuation.apply(u), continuation.transpose(v) @ u[continuation.nodes]
        results += list(map(msh.comm.allreduce, products))
    np.testing.assert_allclose(results, results[0], rtol=1e-8)


def channel(length):
    """Two strips. The gap between them wants local grids, which so grow with the length too."""
    strip = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0.002), (length, 0.5)], (20 * length, 10))
    x, cells = strip.geometry.x[:, :2], cell_nodes(strip)
    return meshes.from_arrays(np.vstack([x, x * [1, -1]]), np.vstack([cells, cells + len(x)]))


def solve_with_data(V, **settings):
    op = gofd.FractionalLaplacian(V, 0.5, fft="distributed", **settings)
    u, v = gofd.Solution(V, op), ufl.TestFunction(V)
    data = {} if settings.get("regional") else {"exterior": lambda x: np.exp(-(x[1] ** 2))}
    u.interpolate(lambda x: np.cos(x[0]))
    gofd.Problem(op(u, v, **data) + ufl.inner(u - 1, v) * ufl.dx, u).solve()
    assert settings.get("scheme") == "linear" or scheme_of(op).levels


def convolve_data(V):
    K = gofd.Convolution(V, lambda r: 1 + 0 * r, radius=0.2, fft="distributed")
    K.apply(fem.Function(V), exterior=lambda x: x[1])


@pytest.mark.filterwarnings("ignore:exterior", "ignore:The (mesh|domain) has")
@pytest.mark.parametrize(
    "run",
    [
        lambda V: solve_with_data(V, scheme="linear"),
        lambda V: solve_with_data(V, regional=True, horizon=0.3),
        convolve_data,
        lambda V: solve_with_data(V, scheme="corrected", horizon=0.5),
    ],
    ids=["linear", "regional", "convolution", "corrected"],
)
def test_nothing_that_all_ranks_get_grows_with_the_domain(run):
    sizes = []
    for length in (4, 16):
        with counted(WORLD) as comm:
            run(lagrange(channel(length), 1))
        sizes.append(comm.shared)
    assert 0 < sizes[1] < 1.2 * sizes[0]


def test_a_rank_holds_only_the_boundary_near_its_cells():
    msh = mesh.create_rectangle(WORLD, [(0, 0), (32, 1)], (640, 20))
    op = gofd.FractionalLaplacian(lagrange(msh, 1), 0.5, scheme="galerkin", fft="distributed")
    x = np.column_stack([np.linspace(-15.9, 15.9, 400), np.full(400, 0.49)])
    found = scheme_of(op).wall_distance.tree.find(x, 0.1).found
    assert found.mean() < 1.3 / WORLD.size and WORLD.allreduce(1 * found).all()


@pytest.mark.parametrize(
    ("points", "fft", "is_told"),
    [(300, "gathered", False), (1500, "distributed", False), (1500, "gathered", True)],
)
def test_a_large_gathered_grid_gets_a_hint(points, fft, is_told, caplog):
    with caplog.at_level(logging.WARNING, "dolfinx_gofd"):
        gofd.Convolution(
            lagrange(meshes.box(2, 60), 1), lambda r: np.exp(-r), spacing=1 / points, fft=fft
        )
    told = [x.message for x in caplog.records if 'fft="distributed"' in x.message]
    assert WORLD.allreduce(len(told)) == is_told
    assert all(f"save {[0.05, 0.06][WORLD.size - 2]}" in message for message in told)
