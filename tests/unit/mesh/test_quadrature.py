"""Quadrature rules for cells at the boundary, and for large ones."""

import basix
import numpy as np
import pytest
from dolfinx import mesh
from meshes import WORLD
from scipy import special
from support import slow

from dolfinx_gofd.mesh.batches import create_batches
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import create_dofs
from dolfinx_gofd.mesh.quadrature import create_graded_rule, create_rule, entities

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.serial
@pytest.mark.parametrize("name", CELLS)
def test_rules_integrate_powers_of_the_distance(name):
    cell, power = basix.CellType[name], -0.7
    corners = basix.geometry(cell)
    dim, is_simplex = corners.shape[1], len(corners) == corners.shape[1] + 1
    for count in range(1, min(dim, 2) + 1):  # The facets x_i = 0 for i < count.
        inside = [(corners[list(e), :count] == 0).all(axis=0).any() for e in entities(cell)]
        x, w = create_rule(cell, 16, sum(bit << i for i, bit in enumerate(map(int, inside))), power)
        if is_simplex:  # min(x, y) leaves a linear factor beside the distance to either facet.
            distance = x[:, :count].min(axis=1)
            expected = special.gamma(1 + power) / special.gamma(dim + 1 + power) / count**power
        else:
            distance, expected = x[:, :count].prod(axis=1), (1 + power) ** -count
        assert w @ distance**power == pytest.approx(expected, rel=1e-10)
    x, w = create_graded_rule(cell, 12)
    expected = special.gamma(1.5) / special.gamma(dim + 1.5) if is_simplex else 1 / 1.5
    assert w @ x[:, 0] ** 0.5 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", [*slow("tetrahedron"), *(x for x in CELLS if x != "tetrahedron")])
def test_large_and_stretched_cells_cost_what_they_cover(name):
    """The box (0, 1) × (0, 0.01)², with a wave along it and the distance to its wall z = 0."""
    kind = mesh.to_type(name)
    dim, power, waves = mesh.cell_dim(kind), -0.7, 300
    create = [mesh.create_unit_square, mesh.create_unit_cube][dim - 2]
    msh = create(WORLD, *[2] * dim, kind) if dim > 1 else mesh.create_unit_interval(WORLD, 3)
    msh.geometry.x[:, 1:] /= 100
    cells = Cells(msh)

    def mean(function, power):
        batches = create_batches(cells, 250, create_dofs(cells, 4).contacts, power)
        return (
            WORLD.allreduce(sum(function(b.in_space()) @ b.measure.ravel() for b in batches))
            / cells.volume
        )

    wave, singular = (
        mean(lambda x: np.cos(waves * x[0]), 0),
        mean(lambda x: x[dim - 1] ** power, power),
    )
    points = WORLD.allreduce(sum(b.measure.size for b in create_batches(cells, 250))) / cells.total
    assert wave == pytest.approx(np.sin(waves) / waves, abs=1e-7)
    height = 0.01 if dim > 1 else 1
    assert singular == pytest.approx(height**power / (1 + power), rel=0.02)
    assert points < 150 * 22 ** (dim - 1) * (130 / 22 if name == "tetrahedron" else 1)
