"""Netgen's .vol files. meshio gets only the sections that make the mesh."""

import gzip
import re
from collections import defaultdict
from pathlib import Path

from .by_meshio import convert, load
from .contents import Contents, RefusedError, data_lines, refuse_type, require_count

_TABLES = r"points|pointelements|edgesegments(gi2?)?|surfaceelements(gi|uv)?|volumeelements"
# By codimension.
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")


def read(path: Path) -> Contents:
    """The mesh, with the numbers of its materials and boundary conditions as tags."""
    content = path.read_bytes()
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    _, *parts = re.split(r"(?m)^([A-Za-z].*)\n", "\n".join(data_lines(content, "#")) + "\n")
    lines, names, members = ["mesh3d"], [name.lower() for name in parts[::2]], defaultdict(list)
    for name, body in zip(names, parts[1::2], strict=True):
        count, *rows = body.splitlines() or [""]
        if name == "endmesh":
            break
        if name == "edgesegmentsgi3":  # The ends come first, and last the number from zero.
            name = "edgesegments"
            rows = [f"{int(x[-1]) + 1} 0 {x[0]} {x[1]}" for x in map(str.split, rows)]
        elif name.startswith("edgesegments") and len(rows) == 2 * int(count):
            rows = rows[::2]  # Old files give each segment two lines.
        if name == "dimension":
            lines, dim = [*lines, name, count], int(count)
        elif name in _NAMES:
            for tag, _, label in (row.partition(" ") for row in rows if " " in row):
                members[label].append((dim - _NAMES.index(name), int(tag)))
        elif re.fullmatch(_TABLES, name):
            require_count(name, int(count), len(rows))
            lines += [name, count, *rows]
        elif re.match("edgesegments|surfaceelements|volumeelements", name):
            raise refuse_type(name)
    if "points" not in names:
        raise RefusedError("it has no points, so it is truncated. Copy or export it again.")
    contents = convert(load("netgen", path.with_suffix(".vol"), "\n".join([*lines, "endmesh\n"])))
    contents.name_groups(members)
    if "curvedelements" in names:
        contents.notes.append("Straightened the cells, since Netgen's curvedelements are not read")
    return contents
