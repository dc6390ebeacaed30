"""OBJ and OFF. meshio gets only their vertices and faces, in the plainest form of OBJ."""

from pathlib import Path

import numpy as np

from .by_meshio import convert, load
from .contents import Contents, data_lines, require_count


def read(path: Path, name: str) -> Contents:
    """The faces. OBJ's groups are their tags, numbered from zero."""
    rows = [line.split() for line in data_lines(path.read_bytes(), "#")]
    lines, tags, groups, tag, count = [], [], dict[str, int](), -1, 0
    for key, *fields in _as_obj(rows) if name == "off" else rows:
        if key == "v":
            lines.append(" ".join([key, *fields[:3]]))
            count += 1
        elif key == "g":
            tag = groups.setdefault(" ".join(fields), len(groups))
        elif key == "f":  # A negative number counts back from the last vertex.
            numbers = (int(field.partition("/")[0]) for field in fields)
            lines.append(" ".join([key, *(str(n + (count + 1) * (n < 0)) for n in numbers)]))
            tags.append(tag)
    file = load("obj", path, "\n".join(lines) + "\n")
    ends = np.cumsum([len(block) for block in file.cells])[:-1]
    file.cell_data = {"group": np.split(np.array(tags), ends)} if groups else {}
    contents = convert(file)
    contents.groups = {group: (2, tag) for group, tag in groups.items() if group and tag in tags}
    return contents


def _as_obj(rows: list[list[str]]) -> list[list[str]]:
    """The rows of an OFF file, whose counts may follow its keyword, without their colours."""
    counts, *rows = filter(None, [rows[0][rows[0][0].upper().endswith("OFF") :], *rows[1:]])
    vertices, faces = map(int, counts[:2])
    whole = [row for row in rows[vertices:] if len(row) > int(row[0])]
    require_count("faces", faces, len(whole))
    return [["v", *row] for row in rows[:vertices]] + [
        ["f", *(str(int(n) + 1) for n in row[1 : 1 + int(row[0])])] for row in whole
    ]
