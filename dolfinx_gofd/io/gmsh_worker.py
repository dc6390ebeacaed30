"""A program that lets gmsh read a mesh file, and saves what it holds as NumPy arrays.

It runs in a process of its own. gmsh has global state, which belongs to the caller and which a
failed read spoils, and it can crash on a damaged file.

Usage: python gmsh_worker.py MESH.msh VERSION RESULT.npz
"""

import sys
from typing import Any

import numpy as np


def read(path: str, version: float) -> dict[str, Any]:
    """The nodes, a block of elements for each entity and type, and the named groups."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # MSH 2 gives each element a group, but gmsh keeps groups by entity, which many programs
    # leave all alike. Switched, the entities are the groups.
    by_element = version < 3
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.open(path)
    model = gmsh.model

    tags, x, _ = model.mesh.getNodes()
    result = {"node_tags": tags, "x": x.reshape(-1, 3)}
    kinds: list[str] = []
    groups = set()
    for dim, entity in model.getEntities():
        members = [entity] if by_element else model.getPhysicalGroupsForEntity(dim, entity)
        members = [abs(int(tag)) for tag in members if tag]
        groups |= {(dim, tag) for tag in members}
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, size, _, corners = model.mesh.getElementProperties(kind)
            result[f"nodes_{len(kinds)}"] = nodes.reshape(-1, size)[:, :corners]
            result[f"groups_{len(kinds)}"] = members
            kinds.append(name.split()[0].lower())
    names = [model.getPhysicalName(*group) for group in sorted(groups)]
    return result | {"kinds": kinds, "groups": sorted(groups), "names": names}


if __name__ == "__main__":
    try:
        np.savez(sys.argv[3], **read(sys.argv[1], float(sys.argv[2])))
    except Exception as error:  # gmsh raises nothing more specific.
        sys.exit(str(error))
