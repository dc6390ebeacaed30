"""VTK's legacy files, read by meshio once their kind and their types of cell are checked."""

import re
from pathlib import Path

import numpy as np

from .by_meshio import convert, load
from .contents import Contents, RefusedError, as_text, refuse_type, require_count

# Poly-vertices and poly-lines, strips, polygons, pixels, voxels and polyhedra.
_OTHER_TYPES = (2, 4, 6, 7, 8, 11, 42)
_OTHER_DATA = rb"(?ims)(^DATASET \w+\s+)FIELD .*?(?=^POINTS )|^POINT_DATA .*?(?=^CELL_DATA |\Z)"
_C_TYPE = rb"(?m)^(SCALARS \S+ |\S+ \d+ \d+ )(unsigned_)?(char|short|int|long|vtkIdType)\b"
_BITS = {b"char": 8, b"short": 16, b"long": 64}


def read(path: Path) -> Contents:
    """The mesh, with tags from its cell data."""
    content = path.read_bytes()
    if is_text := "\nASCII" in as_text(content[:1024]).upper():
        # The second line is the title, which may be empty.
        version, title, rest = as_text(content).lstrip().split("\n", 2)
        content = f"# vtk DataFile Version {version.split()[-1]}\n{title}\n{rest.lstrip()}".encode()
    if re.search(rb"(?im)^DATASET +POLYDATA", content[:1024]):
        raise RefusedError(
            "it holds POLYDATA. In ParaView, apply Append Datasets and save that as .vtu."
        )
    # meshio trips over much of the data on the whole mesh and on its points, which hold no tags.
    content = re.sub(_OTHER_DATA, rb"\1", content)
    if re.search(rb"(?m)^(SCALARS \S+|\S+ \d+ \d+) string\b", content):
        raise RefusedError("its cells have an array of strings. Save it as .vtu, or without that.")
    is_new = content.startswith(b"# vtk DataFile Version 5")
    if is_new:
        content = re.sub(_C_TYPE, _name_type, content)
    if found := re.search(rb"(?im)^CELL_TYPES +(\d+).*\n", content):
        count, tail = int(found[1]), content[found.end() :]
        if is_text:
            types = np.array(re.split(rb"[^\d\s]", tail, maxsplit=1)[0].split(), int)
        else:
            types = np.frombuffer(tail, ">i4", min(count, len(tail) // 4))
        require_count("types of cells", count, len(types))
        if len(others := types[np.isin(types, _OTHER_TYPES) | (types > (74 if is_new else 35))]):
            raise refuse_type(str(others[0]))
    return convert(load("vtk", path, content))


def _name_type(found: re.Match[bytes]) -> bytes:
    """In version 5, meshio knows the sizes of integers only by these names."""
    return b"%svtktype%sint%d" % (found[1], b"u" * bool(found[2]), _BITS.get(found[3], 32))
