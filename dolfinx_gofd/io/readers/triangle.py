"""The .node and .ele files of Triangle and TetGen, of which meshio reads only a part."""

from functools import partial
from pathlib import Path

import numpy as np

from .contents import Contents, data_lines, find_labels, require_count

# The nodes of a curved cell, in VTK's order.
_ORDER = {6: [0, 1, 2, 5, 3, 4], 10: [0, 1, 2, 3, 6, 7, 9, 5, 8, 4]}


def read(path: Path) -> Contents:
    """The mesh, with its regional attributes, and the markers of NAME.edge or NAME.face."""
    (_, dim, *_), points = _read_table(_beside(path, ".node"))
    (_, size, *_), elements = _read_table(_beside(path, ".ele"))
    find = partial(find_labels, points[:, 0])
    cells = find(elements[:, 1 : 1 + size])[:, _ORDER.get(size, slice(None))]
    regions = elements[:, 1 + size] if elements.shape[1] > 1 + size else None
    tags = None if regions is None or (regions % 1).any() else regions.astype(int)
    contents = Contents(
        points[:, 1 : 1 + dim], [("triangle" if dim == 2 else "tetrahedron", cells, tags)]
    )
    if tags is None and regions is not None:
        contents.notes.append("Left out the regional attributes, which are not whole numbers")
    if (outline := _beside(path, ".edge" if dim == 2 else ".face")).exists():
        (_, has_markers, *_), facets = _read_table(outline)
        if has_markers and len(facets):
            markers = facets[:, 1 + (6 if size == 10 else dim)].astype(int)
            corners = find(facets[markers != 0, 1 : 1 + dim])
            contents.blocks.append(
                ("line" if dim == 2 else "triangle", corners, markers[markers != 0])
            )
    return contents


def _beside(path: Path, suffix: str) -> Path:
    """The file's companion, whose suffix may be in either case."""
    lower, upper = path.with_suffix(suffix), path.with_suffix(suffix.upper())
    return upper if upper.exists() and not lower.exists() else lower


def _read_table(path: Path) -> tuple[list[int], np.ndarray]:
    """The numbers of the first line, and the rows after it."""
    if not path.is_file():
        raise ValueError(f"{path.name} is missing, which must stay beside it")
    lines = data_lines(path.read_bytes(), "#") or ["0"]
    first, *rows = (line.replace(", ", " ").split() for line in lines)
    if not rows and path.suffix.lower() in (".node", ".ele"):
        raise ValueError(f"{path.name} is empty")
    require_count(f"rows in {path.name}", int(first[0]), len(rows))
    return [*map(int, first), 0], np.array(rows, float)
