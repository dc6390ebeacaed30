"""The reduction of a file's elements to one clean array of cells, with tags."""

from typing import NamedTuple

import basix
import numpy as np

from dolfinx_gofd.io.blocks import (
    Block,
    complete,
    create_block,
    separate_collapsed,
    split_quadrilaterals,
)
from dolfinx_gofd.io.readers.contents import Contents
from dolfinx_gofd.mesh.cells import flatness_tolerance


class CleanMesh(NamedTuple):
    """Used nodes, distinct cells, and by dimension the tagged entities with their tags."""

    x: np.ndarray
    cells: Block
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]


def clean(file: Contents, keep_cells: bool) -> CleanMesh:
    """Reduce a file to the cells of its highest dimension, adding to its notes."""
    if any(len(n) and not 0 <= n.min() <= n.max() < len(file.x) for _, n, _ in file.blocks):
        raise ValueError("some elements refer to nodes that it lacks. Export the mesh again.")
    blocks = [create_block(*block, file.numbering) for block in file.blocks if len(block[1])]
    blocks = [part for block in blocks for part in separate_collapsed(block)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ValueError("it holds no cells. Generate the mesh before saving it.")
    x = file.x.astype(np.result_type(file.x, np.float32))
    x = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    tops, x = _make_alike([b for b in blocks if b.dim == dim], x, keep_cells, file.notes)

    kind, degree = tops[0].kind, tops[0].degree
    cells = Block(kind, degree, np.concatenate([block.nodes for block in tops]), None)
    cells, x = complete(cells._replace(nodes=cells.nodes[np.sort(_distinct(cells.corners)[0])]), x)
    used, nodes = np.unique(cells.nodes, return_inverse=True)
    renumber = np.full(len(x), -1)
    renumber[cells.corners] = np.searchsorted(used, cells.corners)
    x, cells = x[used], cells._replace(nodes=nodes.reshape(cells.nodes.shape))
    _check(x, cells)

    tagged = {}
    for entity_dim, kinds in enumerate(basix.cell.subentity_types(basix.CellType[kind])):
        parts = [
            (b.corners, b.tags)
            for b in (tops if entity_dim == dim else blocks)
            if b.kind == kinds[0].name and b.tags is not None
        ]
        if parts:
            entities, tags = map(np.concatenate, zip(*parts, strict=True))
            in_mesh = (renumber[entities] >= 0).all(axis=1)
            tagged[entity_dim] = _one_tag_each(
                renumber[entities[in_mesh]], tags[in_mesh], entity_dim, file.notes
            )
    for name, (entity_dim, tag) in file.groups.items():
        if entity_dim not in tagged or tag not in tagged[entity_dim][1]:
            file.notes.append(f"No entity of the mesh keeps the tag of the group {name!r}")
    return CleanMesh(_drop_constant_axes(x, dim, file.notes), cells, tagged)


def _make_alike(
    blocks: list[Block], x: np.ndarray, keep_cells: bool, notes: list[str]
) -> tuple[list[Block], np.ndarray]:
    """Give the cells one kind and one degree, as a DOLFINx mesh must have."""
    kinds, degrees = {b.kind for b in blocks}, {b.degree for b in blocks}
    if blocks[0].dim == 3 and kinds not in ({"tetrahedron"}, {"hexahedron"}):
        raise ValueError(
            f"it has {' and '.join(sorted(kinds))} cells. Mesh the volume with tetrahedra alone, "
            "or with hexahedra alone."
        )
    keeps_curves = (keep_cells or "hexahedron" in kinds) and len(degrees) == 1 and 0 not in degrees
    if degrees != {1} and not keeps_curves:
        reason = "DOLFINx does not read their order" if keep_cells else "keep_cells is not set"
        notes.append(f"Straightened the curved cells, since {reason}")
        blocks = [block.straightened() for block in blocks]
    if "quadrilateral" in kinds and not (keep_cells and len(kinds) == 1):
        triangles = [block for block in blocks if block.kind == "triangle"]
        quadrilaterals = [block for block in blocks if block.kind != "triangle"]
        corners = np.concatenate([block.corners for block in quadrilaterals])
        notes.append(f"Split {len(_distinct(corners)[0])} quadrilaterals into triangles")
        # Together, so that the copies of a cell in several groups get the same new nodes.
        whole, x = complete(
            quadrilaterals[0]._replace(nodes=np.concatenate([b.nodes for b in quadrilaterals])), x
        )
        pieces = np.split(whole.nodes, np.cumsum([len(b.nodes) for b in quadrilaterals])[:-1])
        blocks = triangles + [
            split_quadrilaterals(b._replace(nodes=n), x)
            for b, n in zip(quadrilaterals, pieces, strict=True)
        ]
    return blocks, x


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first occurrence of each set of vertices, and how often it occurs."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    return order[is_new], np.diff(np.flatnonzero(is_new), append=len(rows))


def _check(x: np.ndarray, block: Block) -> None:
    """Refuse what DOLFINx would trip over on some ranks only."""
    cells = block.corners
    if not np.isfinite(x).all():
        raise ValueError("some coordinates are not finite. Generate the mesh again.")
    if count := (np.diff(np.sort(cells, axis=1)) == 0).any(axis=1).sum():
        raise ValueError(f"{count} degenerate cell(s) repeat a vertex. Mesh it again without them.")
    facets = np.concatenate([cells[:, f] for f in basix.topology(basix.CellType[block.kind])[-2]])
    if _distinct(facets)[1].max() > 2:
        raise ValueError(
            "more than two cells share a facet, so they overlap or branch. Mesh one flat region; "
            "if these cells bound a volume, put the volume into a physical group too."
        )
    kind, variant = basix.CellType[block.kind], basix.LagrangeVariant.equispaced
    inner = basix.create_element(basix.ElementFamily.P, kind, block.degree, variant).num_entity_dofs
    counts = (
        sizes[0] * len(_distinct(np.concatenate([cells[:, e] for e in entities]))[0])
        for sizes, entities in zip(inner, basix.topology(kind), strict=True)
    )
    if block.degree > 1 and sum(counts) != len(x):
        raise ValueError(
            "its curved cells do not share the nodes on their common edges or faces. Merge the "
            "duplicate nodes, or export straight cells."
        )


def _one_tag_each(
    entities: np.ndarray, tags: np.ndarray, dim: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """MeshTags hold one value an entity. The smallest group wins, as the most specific."""
    if abs(tags).max(initial=0) > np.iinfo(np.int32).max:
        # Legacy FEniCS marks entities without a tag by the greatest number.
        entities, tags = (a[abs(tags) <= np.iinfo(np.int32).max] for a in (entities, tags))
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group]))
    first, counts = _distinct(entities[order])
    if shared := (counts > 1).sum():
        notes.append(
            f"{shared} entities of dimension {dim} are in several physical "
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
