"""Small meshes for the tests. Generated arrays are cached; each call gives a new Mesh."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
from dolfinx import fem, graph, mesh
from dolfinx.io.gmsh import cell_perm_array

from dolfinx_gofd._util.compat import cell_nodes

WORLD = MPI.COMM_WORLD


def from_arrays(x, cells, comm=WORLD, dtype=np.float64, partitioner=None, kind=(None, 1)):
    """A mesh from arrays that every rank holds. ``kind`` is its cell's name and its degree."""
    name = kind[0] or ["interval", "triangle", "tetrahedron"][np.shape(cells)[1] - 2]
    variant = basix.LagrangeVariant.equispaced if kind[1] > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", name, kind[1], variant, shape=x.shape[1:], dtype=dtype)
    keep = slice(None) if comm.rank == 0 else slice(0)
    return mesh.create_mesh(comm, np.array(cells)[keep], element, x[keep], partitioner)


def generate(build, dim, h, order=1, quadrilaterals=False, coordinates=None):
    """Vertices and cells of what ``build(gmsh.model.occ)`` draws; ``h`` may depend on x, y, z."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        if callable(h):
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: h(x, y, z))
        else:
            gmsh.option.setNumber("Mesh.MeshSizeMin", h)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        tags, x, _ = gmsh.model.mesh.getNodes()
        _, (elements,), (nodes,) = gmsh.model.mesh.getElements(dim)
        used, cells = np.unique(nodes, return_inverse=True)
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    x = x.reshape(-1, 3)[order[np.searchsorted(tags[order], used)], : coordinates or dim]
    return x, cells.reshape(len(elements), -1)


@cache
def ball_arrays(dim, h):
    if dim == 1:
        n = round(2 / h)
        return np.linspace(-1, 1, n + 1)[:, None], np.arange(n)[:, None] + [0, 1]
    if dim == 2:
        return generate(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, h)
    return generate(lambda occ: occ.addSphere(0, 0, 0, 1), 3, h)


@cache
def polygon_arrays(corners, h):
    def build(occ):
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(points[i - 1], points[i]) for i in range(len(points))]
        occ.addPlaneSurface([occ.addCurveLoop(lines)])

    return generate(build, 2, h)


SQUARE = ((-1, -1), (1, -1), (1, 1), (-1, 1))
L_SHAPE = ((-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1))


def ball(dim, h, comm=WORLD):
    """The unit interval, disc or ball about the origin."""
    return from_arrays(*ball_arrays(dim, h), comm)


def polygon(corners, h, comm=WORLD):
    return from_arrays(*polygon_arrays(corners, h), comm)


def square(occ):
    occ.addRectangle(-1, -1, 0, 2, 2)


def l_shape(occ):
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, -1, 0, 1, 1))])


def disc(occ):
    occ.addDisk(0, 0, 0, 1, 1)


def sphere(occ):
    occ.addSphere(0, 0, 0, 1)


_generate_once = cache(generate)


def shaped(build, cell, h, order=1, comm=WORLD):
    """A mesh of triangles, quadrilaterals or tetrahedra, curved to the given order."""
    dim = 3 if cell == "tetrahedron" else 2
    x, cells = _generate_once(build, dim, h, order, cell == "quadrilateral")
    cells = cells[:, cell_perm_array(mesh.to_type(cell), cells.shape[1])]
    return from_arrays(x, cells, comm, kind=(cell, order))


def curved_ball(dim, h, order, comm=WORLD):
    if dim == 1:
        return ball(1, h, comm)
    return shaped(*[(disc, "triangle"), (sphere, "tetrahedron")][dim - 2], h, order, comm)


def bricks(dim, n, comm=WORLD):
    """The box (-1, 1)^d, of quadrilaterals or hexahedra that are not parallelepipeds."""
    create, cell = [(mesh.create_rectangle, "quadrilateral"), (mesh.create_box, "hexahedron")][
        dim - 2
    ]
    msh = create(comm, [[-1] * dim, [1] * dim], [n] * dim, mesh.to_type(cell))
    x = msh.geometry.x[:, :dim]
    x += 0.15 * (1 - x**2) * np.roll(x, 1, axis=1)
    return msh


def lagrange(msh, degree):
    return fem.functionspace(msh, ("Lagrange", degree))


def p1(msh):
    return lagrange(msh, 1)


def box(dim, n, comm=WORLD):
    """The unit interval, square or cube, with ghost cells."""
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    return create(comm, *[n] * dim)


def unit_box(dim, n, cell=None):
    if dim == 1:
        return mesh.create_unit_interval(WORLD, n)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(WORLD, *[n] * dim, *[mesh.CellType[cell]] if cell else [])


def small(dim):
    """An unstructured mesh that is small enough for dense matrices."""
    if dim == 1:
        x = np.cumsum(np.random.default_rng(1).uniform(0.5, 1, 15))[:, None] / 10
        return from_arrays(x, np.arange(14)[:, None] + [0, 1])
    return ball(dim, 0.3) if dim == 2 else jittered_box(3, 3, seed=2)


def jittered_box(dim, n, seed):
    whole = box(dim, n, MPI.COMM_SELF)
    x = whole.geometry.x[:, :dim]
    x = x + np.random.default_rng(seed).uniform(-0.15, 0.15, x.shape) / n
    return from_arrays(x, cell_nodes(whole))


@cache
def graded_arrays(least, growth):
    return generate(
        lambda occ: occ.addDisk(0, 0, 0, 1, 1),
        2,
        lambda x, y, z: least + growth * np.hypot(x - 1, y),
    )


def graded_disc(least=1e-4, growth=0.15, comm=WORLD):
    """The unit disc, refined towards the point (1, 0)."""
    return from_arrays(*graded_arrays(least, growth), comm)


@cache
def annulus_arrays(inner, h):
    def build(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, inner, inner))])

    return generate(build, 2, h)


def two_boxes(dim, gap, n):
    """Two unit intervals or squares, on either side of x = 0, whose vertices do not match."""
    left, right = (box(dim, count, MPI.COMM_SELF) for count in (n, n + 1))
    shift = np.eye(3)[0] * (1 + gap) / 2
    x = np.vstack([left.geometry.x - 0.5 - shift, right.geometry.x - 0.5 + shift])[:, :dim]
    return from_arrays(x, np.vstack([cell_nodes(left), cell_nodes(right) + len(left.geometry.x)]))


def annulus(inner=0.4, h=0.1):
    return from_arrays(*annulus_arrays(inner, h))


def tensor(*axes, keep=lambda centres: slice(None)):
    """The quadrilaterals or hexahedra between given planes, or those that a mask keeps."""
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers, x = np.arange(x[..., 0].size).reshape(x.shape[:-1]), x.reshape(-1, len(axes))
    ends = [slice(-1), slice(1, None)]
    corners = [numbers[*(ends[i] for i in at[::-1])].ravel() for at in np.ndindex((2,) * len(axes))]
    cells = np.transpose(corners)
    used, cells = np.unique(cells[keep(x[cells].mean(axis=1))], return_inverse=True)
    return from_arrays(x[used], cells, kind=(["quadrilateral", "hexahedron"][len(axes) - 2], 1))


def segments(*parts):
    """Intervals that are apart, each with the given vertices."""
    x, lasts = np.concatenate(parts), np.cumsum([len(part) for part in parts]) - 1
    return from_arrays(x[:, None], np.setdiff1d(np.arange(len(x)), lasts)[:, None] + [0, 1])


def mirrored(x, middle=()):
    return np.concatenate([-x[::-1], middle, x])


def plate():
    """One layer of hexahedra."""
    return tensor(np.arange(13.0), np.arange(13.0), [0, 0.25])


def frame():
    """Sixteen thin triangles, without an inner vertex."""
    x = np.reshape(np.meshgrid(*[[0, 0.06, 0.94, 1]] * 2), (2, -1)).T
    firsts = np.array([0, 1, 2, 4, 6, 8, 9, 10])[:, None]
    return from_arrays(x, np.vstack([firsts + np.array([0, k, 5]) for k in (1, 4)]))


def slit(width=2e-4, n=25):
    """A rectangle that is cut through for the most part."""
    x, y = mirrored(np.linspace(width / 2, 0.5, n + 1)), np.linspace(0, 0.5, n + 1)
    return tensor(x, y, keep=lambda c: (abs(c[:, 0]) > width / 2) | (c[:, 1] < 0.1))


def wall():
    """Cells that flatten towards one side."""
    return tensor(np.linspace(0, 1, 41), np.append(0, np.geomspace(1e-5, 0.2, 40)))


def wake():
    """Cells that flatten towards two lines inside the square (-500, 500)²."""
    return tensor(*(mirrored(np.geomspace(a, 500, n), [0]) for a, n in ((1e-3, 20), (1e-6, 30))))


def strip(degrees, length=1.0):
    """A strip of width 0.002 at an angle."""
    msh = mesh.create_rectangle(WORLD, [[0, 0], [length, 0.002]], [round(1000 * length), 2])
    turn = np.exp(1j * np.radians(degrees))
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ [
        [turn.real, turn.imag],
        [-turn.imag, turn.real],
    ]
    return msh


@cache
def _towards(centres, least, growth, greatest):
    def size(*x):
        distance = np.linalg.norm(np.array(x)[: len(centres[0])] - centres, axis=1).min()
        return min(max(growth * distance, least), greatest)

    return size


@cache
def _pierced(radius):
    return lambda occ: occ.cut(
        [(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, radius, radius))]
    )


def refined_ball(dim, least, growth=0.15, greatest=0.08):
    """The unit ball with cells of degree two, which shrink towards its centre."""
    if dim == 1:
        count = round(np.log(greatest / least) / growth)
        inner = np.geomspace(least / growth, greatest / growth, count)
        outer = np.arange(inner[-1], 1 - greatest / 2, greatest)[1:]
        return segments(
            mirrored(np.r_[np.arange(least, inner[0] - least / 2, least), inner, outer, 1], [0])
        )
    return curved_ball(dim, _towards(((0,) * dim,), least, growth, greatest), 2)


def pierced_disc(radius, growth=0.2, greatest=0.08):
    """The same around a hole."""
    return shaped(_pierced(radius), "triangle", _towards(((0, 0),), 0, growth, greatest), 2)


def refined_l_shape(least=1e-3, growth=0.15, greatest=0.08):
    return shaped(l_shape, "triangle", _towards(L_SHAPE, least, growth, greatest))


def on_last_rank(x, cells):
    """A mesh of which all other ranks have no cells."""
    return on_ranks(x, cells, np.full(len(cells), WORLD.size - 1))


def on_ranks(x, cells, ranks):
    """A mesh with each cell on the given rank."""

    def partition(comm, parts, types, topology):
        count = len(topology[0]) // np.shape(cells)[1]
        return graph.adjacencylist(np.array(ranks[:count, None], np.int32))._cpp_object

    return from_arrays(x, cells, partitioner=partition)
