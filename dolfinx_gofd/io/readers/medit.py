"""Medit's text files. meshio gets only the sections that make the mesh, in the layout it knows."""

import re
from pathlib import Path

from .by_meshio import convert, load
from .contents import Contents, data_lines, refuse_type, require_count

_NODES = {
    "Edges": 2, "Triangles": 3, "Quadrilaterals": 4, "Tetrahedra": 4, "Pyramids": 5, "Prisms": 6,
    "Hexahedra": 8, "Hexaedra": 8,
}  # fmt: skip
_OTHER_CELLS = rf"({'|'.join(_NODES)})[pq]\d|Pentahedra|Polygons|Polyhedra|Quadrangles"


def read(path: Path) -> Contents:
    """The mesh, with its references as tags."""
    text = re.sub(r'".*"', "", "\n".join(data_lines(path.read_bytes(), "#")))
    _, *parts = re.split(r"(?<!\S)(?!(?i:nan|inf)\b)([A-Za-z]\w*)", text)
    header, sections = {}, []
    for name, body in zip(map(str.capitalize, parts[::2]), parts[1::2], strict=True):
        first, *numbers = body.split() or ["0"]
        if name in ("Meshversionformatted", "Dimension"):
            header[name] = int(first)
        elif name == "Vertices" or name in _NODES:
            width = 1 + _NODES.get(name, header["Dimension"])
            require_count(name, int(first), len(numbers) / width)
            sections += [name, first, " ".join(numbers)] if numbers else []
        elif re.fullmatch(_OTHER_CELLS, name) and numbers:
            raise refuse_type(name[:-2] + name[-2:].upper() if name[-1].isdigit() else name)
        elif name == "End":
            break
    version = min(header["Meshversionformatted"], 2)
    lines = [f"MeshVersionFormatted {version}", f"Dimension {header['Dimension']}", *sections]
    # meshio takes any name that ends in b for a binary file's.
    return convert(load("medit", path.with_suffix(".mesh"), "\n".join([*lines, "End\n"])))
