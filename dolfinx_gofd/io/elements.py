"""The elements of a mesh file, and their reduction to one clean array of simplices."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_gofd.geometry.cells import flatness_tolerance

_DIMENSIONS = {"point": 0, "line": 1, "triangle": 2, "quadrilateral": 2}


class Block(NamedTuple):
    """Elements of one kind: their corners (around the edge, if quadrilaterals) and tags."""

    kind: str
    corners: np.ndarray
    tags: np.ndarray | None

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return _DIMENSIONS.get(self.kind, 3)


@dataclass
class MeshFile:
    """What a file holds. Elements may repeat, once for each of their tags."""

    x: np.ndarray
    blocks: list[Block]
    groups: dict[str, tuple[int, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class CleanMesh(NamedTuple):
    """Used vertices, distinct simplices, and by dimension the tagged entities with their tags."""

    x: np.ndarray
    cells: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]


def clean(file: MeshFile) -> CleanMesh:
    """Reduce a file to the simplices of its highest dimension, adding to its notes."""
    blocks = [block for block in file.blocks if len(block.corners)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ValueError("it holds no cells. Generate the mesh before saving it.")
    if others := {b.kind for b in blocks if b.dim == 3} - {"tetrahedron"}:
        raise ValueError(
            f"it has {' and '.join(sorted(others))} cells. Mesh the volume with tetrahedra."
        )
    if count := sum(len(b.corners) for b in blocks if b.kind == "quadrilateral" and dim == 2):
        file.notes.append(f"Split {count} quadrilaterals into triangles")
    blocks = [_split(b, file.x) if b.kind == "quadrilateral" else b for b in blocks]

    cells = np.concatenate([block.corners for block in blocks if block.dim == dim])
    cells = cells[np.sort(_distinct(cells)[0])]
    used, cells = np.unique(cells, return_inverse=True)
    x, cells = file.x[used], cells.reshape(-1, dim + 1)
    _check(x, cells)

    renumber = np.full(len(file.x), -1)
    renumber[used] = np.arange(len(used))
    tagged = {}
    for entity_dim in range(dim + 1):
        parts = [(b.corners, b.tags) for b in blocks if b.dim == entity_dim and b.tags is not None]
        if parts:
            entities, tags = map(np.concatenate, zip(*parts, strict=True))
            in_mesh = (renumber[entities] >= 0).all(axis=1)
            tagged[entity_dim] = _one_tag_each(
                renumber[entities[in_mesh]], tags[in_mesh], file.notes
            )
    return CleanMesh(_drop_constant_axes(x, dim, file.notes), cells, tagged)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first occurrence of each set of vertices, and how often it occurs."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    return order[is_new], np.diff(np.flatnonzero(is_new), append=len(rows))


def _split(block: Block, x: np.ndarray) -> Block:
    """Cut along the shorter diagonal, unless that lies outside a concave quadrilateral."""
    # Starting at the lowest vertex makes repeated copies of an element split alike.
    start = block.corners.argmin(axis=1)[:, None]
    quads = np.take_along_axis(block.corners, (start + np.arange(4)) % 4, axis=1)
    p = x[quads]
    turns = np.cross(p - np.roll(p, 1, axis=1), np.roll(p, -1, axis=1) - p)
    diagonals = p[:, 2:] - p[:, :2]
    normal = np.cross(diagonals[:, 0], diagonals[:, 1])
    convex = np.einsum("qci,qi->qc", turns, normal) > 1e-9 * (normal**2).sum(axis=1)[:, None]
    lengths = np.linalg.norm(diagonals, axis=2)
    first = convex[:, 1] & convex[:, 3]
    first &= (lengths[:, 0] <= lengths[:, 1]) | ~(convex[:, 0] & convex[:, 2])
    quads = np.where(first[:, None], quads, np.roll(quads, 1, axis=1))
    tags = None if block.tags is None else np.repeat(block.tags, 2)
    return Block("triangle", quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), tags)


def _check(x: np.ndarray, cells: np.ndarray) -> None:
    """Refuse what DOLFINx would trip over on some ranks only."""
    if not np.isfinite(x).all():
        raise ValueError("some coordinates are not finite. Generate the mesh again.")
    if count := (np.diff(np.sort(cells, axis=1)) == 0).any(axis=1).sum():
        raise ValueError(f"{count} degenerate cell(s) repeat a vertex. Remove them, or remesh.")
    facets = np.concatenate([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
    if _distinct(facets)[1].max() > 2:
        raise ValueError(
            "more than two cells share a facet, so they overlap or branch. Mesh one flat region; "
            "if these cells bound a volume, put the volume into a physical group too."
        )


def _one_tag_each(
    entities: np.ndarray, tags: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """MeshTags hold one value an entity. The smallest group wins, as the most specific."""
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group]))
    first, counts = _distinct(entities[order])
    if shared := (counts > 1).sum():
        notes.append(
            f"{shared} entities of dimension {entities.shape[1] - 1} are in several physical "
            "groups; each keeps the tag of its smallest group"
        )
    return entities[order[first]], tags[order[first]].astype(np.int32)


def _drop_constant_axes(x: np.ndarray, dim: int, notes: list[str]) -> np.ndarray:
    lower, upper = x.min(axis=0), x.max(axis=0)
    varies = upper - lower > flatness_tolerance(lower, upper, np.finfo(x.dtype).eps)
    if varies.sum() != dim:
        return x if varies[dim:].any() else x[:, :dim]
    if not varies[:dim].all():
        axes = ", ".join(np.array(["x", "y", "z"])[varies])
        notes.append(f"The mesh's coordinates are the file's ({axes}); the others are constant")
    return x[:, varies]
