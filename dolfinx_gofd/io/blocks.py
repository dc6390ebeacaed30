"""Elements of one kind, with their nodes in Basix's order."""

import contextlib
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh
from dolfinx.io import gmsh, utils

_CELLS = {"line": "interval"}
# The number of nodes of the complete quadratic cell, for those that lack their inner nodes.
_SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


class Block(NamedTuple):
    """Elements, and their tags or None. A node that the file leaves out is -1."""

    kind: str
    degree: int
    nodes: np.ndarray
    tags: np.ndarray | None

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(basix.topology(basix.CellType[self.kind])) - 1

    @property
    def corners(self) -> np.ndarray:
        """The nodes at the vertices."""
        return self.nodes[:, : len(basix.topology(basix.CellType[self.kind])[0])]

    def straightened(self) -> "Block":
        """The same elements with their vertices alone."""
        return self._replace(degree=1, nodes=self.corners)


def create_block(kind: str, nodes: np.ndarray, tags: np.ndarray | None, numbering: str) -> Block:
    """Reorder a file's elements. Curved ones that DOLFINx lacks get the degree 0."""
    kind, nodes = _CELLS.get(kind, kind), nodes.astype(np.int64)
    if kind not in basix.CellType.__members__:
        raise ValueError(f"it has {kind} cells. Mesh the domain with triangles or tetrahedra.")
    if kind in ("point", "prism", "pyramid"):
        return Block(kind, 1, nodes, tags)
    missing = _SERENDIPITY.get((kind, nodes.shape[1]), nodes.shape[1]) - nodes.shape[1]
    nodes = np.pad(nodes, ((0, 0), (0, missing)), constant_values=-1)
    permute = gmsh.cell_perm_array if numbering == "gmsh" else utils.cell_perm_vtk
    for degree in range(1, 6):
        if len(_points(kind, degree)) == nodes.shape[1]:
            with contextlib.suppress(RuntimeError):
                return Block(
                    kind, degree, nodes[:, permute(mesh.to_type(kind), nodes.shape[1])], tags
                )
    return Block(kind, 0, nodes[:, permute(mesh.to_type(kind), len(_points(kind, 1)))], tags)


def complete(block: Block, x: np.ndarray) -> tuple[Block, np.ndarray]:
    """Add the nodes that serendipity cells lack, without changing their shape."""
    given = block.nodes[0] >= 0
    if given.all():
        return block, x
    points = _points(block.kind, 2)
    powers = np.array([p for p in np.ndindex((3,) * block.dim) if p.count(2) < 2])
    basis = (points[:, None] ** powers).prod(axis=2)
    added = basis[~given] @ np.linalg.inv(basis[given]) @ x[block.nodes[:, given]]
    # A new node belongs to the vertices around it, which neighbours share.
    around = abs(points[~given, None] - _points(block.kind, 1)).max(axis=2) < 0.75
    keys = np.sort(np.where(around, block.corners[:, None], -1)).reshape(-1, around.shape[1])
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    nodes = block.nodes.copy()
    nodes[:, ~given] = len(x) + numbers.reshape(len(nodes), -1)
    return block._replace(nodes=nodes), np.vstack([x, added.reshape(-1, 3)[first].astype(x.dtype)])


def separate_collapsed(block: Block) -> list[Block]:
    """Straight quadrilaterals with an edge of no length, as the triangles that they stand for."""
    if (block.kind, block.degree) != ("quadrilateral", 1):
        return [block]
    around = block.nodes[:, [0, 1, 3, 2]]
    is_new = around != np.roll(around, 1, axis=1)
    chosen = is_new.sum(axis=1) == 3
    tags = [None if block.tags is None else block.tags[mask] for mask in (~chosen, chosen)]
    triangles = Block("triangle", 1, around[chosen][is_new[chosen]].reshape(-1, 3), tags[1])
    parts = block._replace(nodes=block.nodes[~chosen], tags=tags[0]), triangles
    return [part for part in parts if len(part.nodes)]


def split_quadrilaterals(block: Block, x: np.ndarray) -> Block:
    """Cut along the shorter diagonal, unless that lies outside a concave quadrilateral."""
    # Starting at the lowest vertex makes repeated copies of an element split alike.
    around = np.array([0, 1, 3, 2])
    start = block.corners[:, around].argmin(axis=1)
    p = x[np.take_along_axis(block.corners, around[(start[:, None] + np.arange(4)) % 4], axis=1)]
    turns = np.cross(p - np.roll(p, 1, axis=1), np.roll(p, -1, axis=1) - p)
    diagonals = p[:, 2:] - p[:, :2]
    normal = np.cross(diagonals[:, 0], diagonals[:, 1])
    convex = np.einsum("qci,qi->qc", turns, normal) > 1e-9 * (normal**2).sum(axis=1)[:, None]
    lengths = np.linalg.norm(diagonals, axis=2)
    first = convex[:, 1] & convex[:, 3]
    first &= (lengths[:, 0] <= lengths[:, 1]) | ~(convex[:, 0] & convex[:, 2])

    # For each vertex at which the diagonal may start, the nodes of the two triangles.
    square, triangle = (_points(kind, block.degree) for kind in ("quadrilateral", "triangle"))
    halves = square[around[np.add.outer(range(4), [[0, 1, 2], [0, 2, 3]]) % 4]]
    points = np.column_stack([1 - triangle.sum(axis=1), triangle]) @ halves
    local = abs(points.reshape(4, -1, 1, 2) - square).sum(axis=3).argmin(axis=2)
    nodes = np.take_along_axis(block.nodes, local[np.where(first, start, start - 1)], axis=1)
    tags = None if block.tags is None else np.repeat(block.tags, 2)
    return Block("triangle", block.degree, nodes.reshape(-1, len(triangle)), tags)


def _points(kind: str, degree: int) -> np.ndarray:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[kind], degree, variant).points
