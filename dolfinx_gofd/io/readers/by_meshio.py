"""What the formats that meshio reads have in common, and those that need little else.

meshio passes over much that it does not know. So it gets a tidy copy of a file, and its result is
held against the file's own counts.
"""

import contextlib
import importlib
import io
import re
from pathlib import Path

import meshio
import numpy as np

from .contents import (
    Contents,
    RefusedError,
    as_text,
    choose_tags,
    data_lines,
    refuse_truncated,
    refuse_type,
    require_count,
)

_KINDS = {
    "vertex": "point",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
    "curve": "line",
}
# meshio's warnings that it has lost cells.
_LOSSES = (
    r"cannot handle \(type (\d+)\)",
    r"know Gmf((?:Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Prisms|Pyramids)[PQ]\d) ",
)
# These formats write zero for an element without a tag.
_ZERO_IS_NONE = ("gmsh:physical", "medit:ref", "nastran:ref")


def read(path: Path, name: str) -> Contents:
    """A file of the format that meshio knows by a name."""
    content = _tidy(name, path.read_bytes())
    file = load(name, path, content)
    if name == "ply" and (count := re.search(rb"(?m)^element face (\d+)", content)):
        require_count("faces", int(count[1]), sum(map(len, file.cells)))
    if name == "ansys" and all(block.dim < file.points.shape[1] for block in file.cells):
        raise RefusedError(
            "it is a Fluent mesh, which gives its cells only by their faces. Open it in ParaView, "
            "apply Merge Blocks, and save that as .vtu."
        )
    if name == "flac3d":  # Its sets count the cells of all blocks.
        starts = np.cumsum([0, *map(len, file.cells)])
        file.cell_sets = {
            label.partition(":")[2].removesuffix(":1"): list(map(np.subtract, members, starts))
            for label, members in file.cell_sets.items()
        }
    return convert(file)


def load(name: str, path: Path, content: bytes | str) -> meshio.Mesh:
    """Let meshio read some content, under the name of the user's file."""
    copy = Path("copy", path.name)
    copy.parent.mkdir(exist_ok=True)
    copy.write_bytes(content.encode() if isinstance(content, str) else content)
    with contextlib.chdir(copy.parent), contextlib.redirect_stderr(io.StringIO()) as warnings:
        file = importlib.import_module(f"meshio.{name}").read(path.name)
    if lost := re.search("|".join(_LOSSES), warnings.getvalue()):
        raise refuse_type(lost[1] or lost[2])
    if "End-of-file" in warnings.getvalue():
        raise RefusedError("it is truncated. Copy or export it again.")
    return file


def convert(file: meshio.Mesh) -> Contents:
    """The contents, with tags from the cell data or else from the sets of cells."""
    contents = Contents(np.asarray(file.points), [])
    data = {key: np.concatenate(arrays) for key, arrays in file.cell_data.items() if len(arrays)}
    key = choose_tags(data, contents.notes)
    sets = [label for label in file.cell_sets if not label.startswith("gmsh:")]
    for i, block in enumerate(file.cells):
        kind = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
        kind, nodes = _KINDS.get(kind, kind), np.asarray(block.data)
        contents.blocks.append((kind, nodes, None))
        if key is not None:
            tags = np.ravel(file.cell_data[key][i])
            tagged = (tags != 0) | (key not in _ZERO_IS_NONE)
            contents.blocks.append((kind, nodes[tagged], tags[tagged]))
            continue
        for tag, label in enumerate(sets, 1):
            if len(members := file.cell_sets[label][i]):
                contents.blocks.append((kind, nodes[members], np.full(len(members), tag)))
                contents.groups[label] = (block.dim, tag)
    if key == "gmsh:physical":
        pairs = {label: np.ravel(pair) for label, pair in file.field_data.items()}
        contents.groups = {
            label: (int(p[1]), int(p[0])) for label, p in pairs.items() if len(p) == 2
        }
    return contents


def _tidy(name: str, content: bytes) -> bytes:
    """A text file without what an editor may have added. Binary files stay as they are."""
    head = as_text(content[:1024]).lstrip().lower()
    if name == "ply" and "\nformat ascii" in head:
        lines = [x for x in data_lines(content, "\0") if not x.lower().startswith("comment")]
    elif name == "stl" and re.match(r"solid.*\n+facet", head):
        lines = [line.lower() for line in data_lines(content, "#")]
        if not lines[-1].startswith("endsolid"):
            raise refuse_truncated("it has no endsolid")
    elif name == "avsucd":  # Without the data that follow the cells.
        header, *rows = data_lines(content, "#")
        nodes, cells = map(int, header.split()[:2])
        require_count("nodes and cells", nodes + cells, min(len(rows), nodes + cells))
        lines = [f"{nodes} {cells} 0 0 0", *rows[: nodes + cells]]
    elif name == "flac3d" and head[:8].isprintable():
        group = r"""^([ZF]GROUP) ["']?(.*?)["']?( SLOT .*)?$"""
        lines = [re.sub(group, r'\1 "\2" SLOT 1', line) for line in data_lines(content, "*")]
    else:
        return content
    return ("\n".join(lines) + "\n").encode()
