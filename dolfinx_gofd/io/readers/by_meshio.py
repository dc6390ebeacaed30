"""The formats that meshio reads."""

import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from .contents import Contents, as_text, choose_tags

_KINDS = {
    "vertex": "point",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
    "curve": "line",
}


def read(path: Path, name: str) -> Contents:
    """A file of the named format, with tags from its cell data or else from its sets of cells."""
    with tempfile.TemporaryDirectory() as directory:
        content = path.read_bytes()
        if _is_tidied(name, path, content):
            # The second line of a VTK file is its title, which may be empty.
            text = as_text(content).lstrip()
            text = text if name == "vtk" else re.sub(r"\n+", "\n", text)
            path = Path(directory, "mesh.mesh" if name == "medit" else path.name)
            path.write_text(text)
        file = meshio.read(path, name)

    contents = Contents(file.points, [])
    integers = {
        key: arrays for key, arrays in file.cell_data.items() if all(map(_holds_integers, arrays))
    }
    key = choose_tags(integers, contents.notes)
    # These formats write zero for an element without a tag.
    zero_is_none = key in ("gmsh:physical", "medit:ref")
    sets = [label for label in file.cell_sets if not label.startswith("gmsh:")]
    for i, block in enumerate(file.cells):
        kind = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
        kind, nodes = _KINDS.get(kind, kind), np.asarray(block.data)
        contents.blocks.append((kind, nodes, None))
        if key is not None:
            tags = integers[key][i].ravel()
            tagged = (tags != 0) | (not zero_is_none)
            contents.blocks.append((kind, nodes[tagged], tags[tagged]))
            continue
        for tag, label in enumerate(sets, 1):
            members = file.cell_sets[label]
            if i < len(members) and members[i] is not None and len(members[i]):
                contents.blocks.append((kind, nodes[members[i]], np.full(len(members[i]), tag)))
                contents.groups[label] = (block.dim, tag)
    if key == "gmsh:physical":
        pairs = {label: np.ravel(pair) for label, pair in file.field_data.items()}
        contents.groups = {
            label: (int(p[1]), int(p[0])) for label, p in pairs.items() if len(p) == 2
        }
    return contents


def _is_tidied(name: str, path: Path, content: bytes) -> bool:
    """Whether the file is plain text that stands alone, so that a tidy copy can be read."""
    head = as_text(content[:1024]).upper()
    if name == "abaqus":
        return "*INCLUDE" not in as_text(content).upper()
    return (name == "medit" and path.suffix != ".meshb") or (name == "vtk" and "\nASCII" in head)


def _holds_integers(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and values.size == len(values)
