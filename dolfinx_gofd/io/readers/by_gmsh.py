"""gmsh's MSH files."""

from pathlib import Path

import gmsh
import numpy as np

from .contents import Contents, RefusedError


def read(path: Path, version: str) -> Contents:
    """A block for each entity, type of element and group."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # MSH 2 gives each element a group, but gmsh keeps groups by entity, which many programs
    # leave all alike. Switched, the entities are the groups, unless partitions split them.
    by_element = float(version) < 3
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.open(str(path))
    model = gmsh.model

    if any(map(_is_left_out, model.getEntities(model.getDimension()))):
        raise RefusedError(
            "it holds only some partitions of a mesh. Save that as one file, without "
            "Mesh.PartitionSplitMeshFiles."
        )

    node_tags, x, _ = model.mesh.getNodes()
    order = np.argsort(node_tags)
    contents, node_tags = Contents(x.reshape(-1, 3)[order], [], "gmsh"), node_tags[order]
    for dim, entity in model.getEntities():
        members = [entity] if by_element else model.getPhysicalGroupsForEntity(dim, entity)
        # The facets between partitions inherit the groups of the cells beside them.
        is_interface = model.getParent(dim, entity)[0] > dim
        members = [abs(int(tag)) for tag in members if tag and not is_interface]
        contents.groups |= {model.getPhysicalName(dim, tag): (dim, tag) for tag in members}
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, size, _, _ = model.mesh.getElementProperties(kind)
            nodes = np.searchsorted(node_tags, nodes.reshape(-1, size))
            for tag in members or [0]:
                tags = np.full(len(nodes), tag) if tag else None
                contents.blocks.append((name.split()[0].lower(), nodes, tags))
    contents.groups.pop("", None)
    return contents


def _is_left_out(entity: tuple[int, int]) -> bool:
    """Whether an entity is a partition that a whole file would have saved, but has no elements."""
    model = gmsh.model
    is_saved = len(model.getPhysicalGroupsForEntity(*entity)) > 0 or not model.getPhysicalGroups()
    is_partition = model.getType(*entity).startswith("Partition")
    return is_partition and is_saved and not len(model.mesh.getElementTypes(*entity))
