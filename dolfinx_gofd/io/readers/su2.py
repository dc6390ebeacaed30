"""SU2's meshes, read by meshio, which knows neither zones nor the names of markers."""

import itertools
import re
from pathlib import Path

from .by_meshio import convert, load
from .contents import Contents, RefusedError, data_lines, refuse_type, require_count

_TABLES = ("NPOIN", "NELEM", "MARKER_ELEMS")
_TYPES = {"3", "5", "9", "10", "12", "13", "14"}


def read(path: Path) -> Contents:
    """The mesh. A marker's tag is its name if that is a number, or else the next free one."""
    _, *parts = re.split(r"(?m)^(\w+) ?= ?", "\n".join(data_lines(path.read_bytes(), "%")))
    keys, lines, tag, tags = [key.upper() for key in parts[::2]], [], 0, dict[str, int]()
    if keys.count("NPOIN") > 1:
        raise RefusedError("it has several zones (NZONE). Save each zone in a file of its own.")
    values, sections = {}, list(zip(keys, parts[1::2], strict=True))
    names = (body.splitlines()[0] for key, body in sections if key == "MARKER_TAG")
    numbers = {int(name) for name in names if name.isdigit()}
    for key, body in sections:
        values[key], *rows = body.splitlines()
        if key == "MARKER_TAG":
            name = values[key]
            free = (n for n in itertools.count(tag + 1) if n not in numbers | {*tags.values()})
            tag = tags.setdefault(name, int(name) if name.isdigit() else next(free))
            lines.append(f"{key}= {tag}")
        elif key in _TABLES:
            require_count(f"rows of {key}", int(values[key].split()[0]), len(rows))
            if others := {row.split()[0] for row in rows if key != "NPOIN"} - _TYPES:
                raise refuse_type(min(others))
            lines += [f"{key}= {len(rows)}", *rows] if rows else []
        elif key == "NDIME":
            lines.append(f"{key}= {values[key]}")
    require_count("markers", int(values.get("NMARK", 0)), keys.count("MARKER_ELEMS"))
    contents = convert(load("su2", path, "\n".join(lines) + "\n"))
    dim = int(values["NDIME"]) - 1
    contents.groups = {name: (dim, tag) for name, tag in tags.items() if not name.isdigit()}
    return contents
