"""The domains of the demos, meshed by gmsh with cells of size h."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh

COMM = MPI.COMM_WORLD


def generate(
    draw: Callable[[Any], object], dim: int, h: float | Callable, order: int = 1
) -> mesh.Mesh:
    """Mesh what ``draw`` adds to gmsh's OpenCASCADE kernel, with cells curved to ``order``.

    The size ``h`` may be a function of x, y and z.
    """
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if COMM.rank == 0:
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
        if callable(h):
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            gmsh.model.mesh.setSizeCallback(lambda _, tag, x, y, z, size: h(x, y, z))
        else:
            gmsh.option.setNumber("Mesh.MeshSizeMin", h)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
    msh = model_to_mesh(gmsh.model, COMM, 0, gdim=dim).mesh
    gmsh.finalize()
    return msh


def ball(dim: int, h: float, order: int = 1) -> mesh.Mesh:
    """The interval (-1, 1), the unit disc or the unit ball."""
    if dim == 1:
        return mesh.create_interval(COMM, round(2 / h), (-1, 1))
    if dim == 2:
        return generate(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, h, order)
    return generate(lambda occ: occ.addSphere(0, 0, 0, 1), 3, h, order)


def disc_with_target(radius: float) -> mesh.Mesh:
    """The unit disc, with cells that shrink towards a small circle at its centre, and follow it."""

    def draw(occ: Any) -> None:
        occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, radius, radius))])

    def size(x: float, y: float, _: float) -> float:
        return min(radius / 25 + abs(np.hypot(x, y) - radius) / 4, 0.1)

    return generate(draw, 2, size, order=2)


def l_shape(h: float) -> mesh.Mesh:
    """The square (-1, 1)² without its lower right quarter."""

    def draw(occ: Any) -> None:
        occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, -1, 0, 1, 1))])

    return generate(draw, 2, h)


def wavy(h: float) -> mesh.Mesh:
    """The region r < 1 + 0.12 cos 6θ, with two round holes."""

    def draw(occ: Any) -> None:
        angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
        outline = (1 + 0.12 * np.cos(6 * angles)) * np.exp(1j * angles)
        points = [occ.addPoint(z.real, z.imag, 0) for z in outline]
        surface = occ.addPlaneSurface([occ.addCurveLoop([occ.addSpline([*points, points[0]])])])
        holes = [occ.addDisk(-0.4, 0.15, 0, 0.22, 0.22), occ.addDisk(0.4, -0.2, 0, 0.16, 0.16)]
        occ.cut([(2, surface)], [(2, hole) for hole in holes])

    return generate(draw, 2, h)


def p1(msh: mesh.Mesh) -> fem.FunctionSpace:
    """The piecewise linear space on a mesh."""
    return fem.functionspace(msh, ("Lagrange", 1))
