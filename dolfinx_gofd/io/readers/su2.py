"""SU2's meshes, read by meshio, which knows neither zones nor the names of markers."""

import re
from pathlib import Path

from .by_meshio import convert, load
from .contents import Contents, RefusedError, data_lines, require_count

_TABLES = ("NPOIN", "NELEM", "MARKER_ELEMS")


def read(path: Path) -> Contents:
    """The mesh. A marker's tag is its name if that is a number, or else the next number."""
    _, *parts = re.split(r"(?m)^(\w+) ?= ?", "\n".join(data_lines(path.read_bytes(), "%")))
    keys, lines, tag, tags = [key.upper() for key in parts[::2]], [], 0, {}
    if keys.count("NPOIN") > 1:
        raise RefusedError("it has several zones (NZONE). Save each zone in a file of its own.")
    values = {}
    for key, body in zip(keys, parts[1::2], strict=True):
        values[key], *rows = body.splitlines()
        if key == "MARKER_TAG":
            tag = int(values[key]) if values[key].isdigit() else tag + 1
            tags[values[key]] = tag
            lines.append(f"{key}= {tag}")
        elif key in _TABLES:
            require_count(f"rows of {key}", int(values[key].split()[0]), len(rows))
            lines += [f"{key}= {len(rows)}", *rows] if rows else []
        elif key == "NDIME":
            lines.append(f"{key}= {values[key]}")
    require_count("markers", int(values.get("NMARK", 0)), keys.count("MARKER_ELEMS"))
    contents = convert(load("su2", path, "\n".join(lines) + "\n"))
    dim = int(values["NDIME"]) - 1
    contents.groups = {name: (dim, tag) for name, tag in tags.items() if not name.isdigit()}
    return contents
