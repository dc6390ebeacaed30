"""Kratos's .mdpa files. meshio gets the nodes numbered from one, and each block's geometry."""

import re
from pathlib import Path

import numpy as np

from .by_meshio import convert, load
from .contents import Contents, data_lines, find_labels, refuse_truncated, refuse_type

# By the number of nodes. Four of them may also make a quadrilateral.
_GEOMETRIES = {
    1: "Point3D", 2: "Line3D2", 3: "Triangle3D3", 4: "Tetrahedra3D4", 8: "Hexahedra3D8",
    10: "Tetrahedra3D10",
}  # fmt: skip
_BLOCK = r"(?ims)^Begin (Nodes|Elements|Conditions|Geometries)\b ?(.*?)\n(.*?)^End \1"


def read(path: Path) -> Contents:
    """The nodes, elements and conditions, without tags."""
    text = "\n".join(data_lines(path.read_bytes(), "//"))
    if len(re.findall(r"(?im)^Begin ", text)) != len(re.findall(r"(?im)^End ", text)):
        raise refuse_truncated("a block has no End")
    blocks = [
        (kind.title(), name, np.array([row.split() for row in body.splitlines()], float))
        for kind, name, body in re.findall(_BLOCK, text)
        if body
    ]
    nodes = np.vstack([rows for kind, _, rows in blocks if kind == "Nodes"])
    lines = ["Begin Nodes", *(" ".join(map(repr, row)) for row in nodes.tolist()), "End Nodes"]
    for kind, name, rows in blocks:
        if kind != "Nodes":
            cells = 1 + find_labels(nodes[:, 0], rows[:, 1 if kind == "Geometries" else 2 :])
            lines.append(f"Begin Elements {_name_geometry(kind, name, cells.shape[1])}")
            lines += [*(f"1 0 {' '.join(map(str, row))}" for row in cells.tolist()), "End Elements"]
    return convert(load("mdpa", path, "\n".join(lines) + "\n"))


def _name_geometry(kind: str, name: str, size: int) -> str:
    is_flat = kind == "Conditions" or re.search(
        "(?i)2D|Shell|Membrane|Triangle|Quadrilateral", name
    )
    if size == 3 and re.search("(?i)Line(?!ar)|Beam|Truss", name):
        return "Line2D3"
    if is_flat and size in (4, 6, 8, 9):
        return f"{'Triangle' if size == 6 else 'Quadrilateral'}3D{size}"
    if size not in _GEOMETRIES:
        raise refuse_type(name)
    return _GEOMETRIES[size]
