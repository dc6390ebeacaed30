"""Legacy DOLFIN's XML, with the tags in it or in files beside it. meshio trips over the latter."""

import gzip
import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .contents import Contents, as_text, require_count

_KINDS = ("point", "line", "triangle", "tetrahedron")


def read(path: Path) -> Contents:
    """The mesh, its cells' and facets' markers, and those of NAME_*.xml."""
    root = _parse(path)
    if root.find("mesh/cells") is None:
        raise ValueError("it holds no mesh, so name the file that does")
    dim = ("interval", "triangle", "tetrahedron").index(
        root.findall("mesh")[0].attrib["celltype"]
    ) + 1
    x = _table(
        root.findall("mesh/vertices/*"),
        "xyz"[: int(root.findall("mesh")[0].get("dim", dim))],
        float,
    )
    cells = _table(root.findall("mesh/cells/*"), [f"v{i}" for i in range(dim + 1)], int)
    for name, found in (("vertices", x), ("cells", cells)):
        require_count(
            name, int(root.findall(f"mesh/{name}")[0].get("size", len(found))), len(found)
        )
    contents = Contents(x, [(_KINDS[dim], cells, None)])

    stem, tagged = path.name.split(".xml")[0], set()
    beside = sorted(
        p
        for p in path.parent.iterdir()
        if p.name.startswith(f"{stem}_") and p.name.endswith((".xml", ".xml.gz"))
    )
    for file in (path, *beside):
        if "geometrical" in file.name.removeprefix(stem):
            continue
        for markers in (root if file is path else _parse(file)).iterfind(".//*[@dim]"):
            if (
                markers.get("type") not in ("int", "uint", "size_t")
                or not len(markers)
                or markers[0].tag not in ("value", "entity")
            ):
                continue
            if markers.get("dim") not in tagged and (block := _read_markers(markers, cells)):
                tagged.add(markers.get("dim"))
                contents.blocks.append(block)
            else:
                contents.notes.append(
                    f"Left out markers of dimension {markers.get('dim')} in {file.name}"
                )
    return contents


def _read_markers(markers: ElementTree.Element, cells: np.ndarray) -> tuple | None:
    dim, top = int(markers.attrib["dim"]), cells.shape[1] - 1
    if markers[0].tag == "entity":  # Only the numbers of cells are known outside DOLFIN.
        fits = dim == top and len(markers) == len(cells)
        return (_KINDS[dim], cells, _table(list(markers), ["value"], int)[:, 0]) if fits else None
    owners, sides, tags = np.array(
        [[int(m.attrib[k]) for k in ("cell_index", "local_entity", "value")] for m in markers]
    ).T
    if dim == top:
        return _KINDS[dim], cells[owners], tags
    if dim != top - 1:
        return None
    # A cell's vertices ascend, and above one dimension each facet is opposite its own vertex.
    keep = (np.arange(top + 1) != sides[:, None]) ^ (top == 1)
    return _KINDS[dim], np.sort(cells[owners])[keep].reshape(-1, top), tags


def _parse(path: Path) -> ElementTree.Element:
    content = path.read_bytes()
    text = as_text(gzip.decompress(content) if path.suffix == ".gz" else content)
    # Under NumPy 2, meshio writes values as np.int64(1).
    text = re.sub(r'"np\.\w+\((.*?)\)"', r'"\1"', text)
    return ElementTree.fromstring(text[text.index("<dolfin") :])


def _table(items: list[ElementTree.Element], keys: Iterable[str], kind: type) -> np.ndarray:
    """Attributes as rows, in the order of the items' indices."""
    order = np.argsort([int(item.attrib["index"]) for item in items])
    return np.array([[item.attrib[key] for key in keys] for item in items]).astype(kind)[order]
