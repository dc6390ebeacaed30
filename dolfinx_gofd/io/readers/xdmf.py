"""XDMF, as DOLFINx, legacy FEniCS and meshio write it."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .contents import Contents, as_text, choose_tags

type Element = ElementTree.Element

_KINDS = {
    "polyv": ("point", 1),
    "polyl": ("line", 2),
    "edge": ("line", 3),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "pyr": ("pyramid", 5),
    "wedge": ("prism", 6),
    "hex": ("hexahedron", 8),
}
# The codes of a mixed topology. The first two are followed by their number of nodes.
_MIXED = {
    1: "Polyvertex", 2: "Polyline", 4: "Triangle", 5: "Quad", 6: "Tet", 7: "Pyramid", 8: "Wedge",
    9: "Hex", 34: "Edge_3", 35: "Quad_9", 36: "Triangle_6", 37: "Quad_8", 38: "Tet_10",
    48: "Hex_20", 50: "Hex_27",
}  # fmt: skip


def parse(path: Path) -> Element:
    """The root of an XML file."""
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?>", "", as_text(path.read_bytes())))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is empty, truncated or not XML: {error}") from None


def data_files(path: Path) -> set[Path]:
    """The HDF5 files that an XDMF file refers to."""
    items = parse(path).iterfind(".//DataItem[@Format='HDF']")
    return {path.parent / (item.text or "").strip().rpartition(":")[0] for item in items}


def read(path: Path) -> Contents:
    """The file's first mesh, and the first tags of each dimension that belong to it."""
    root = parse(path)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes:
        raise ValueError("it holds no mesh of cells and points")
    if len(root.findall(".//Grid[@CollectionType='Spatial']/Grid")) > 1:
        raise ValueError("it holds a mesh in several pieces, which must be merged")

    def load(item: Element) -> np.ndarray:
        return _load(item, root, path.parent)

    items = meshes[0].findall("Geometry/DataItem")
    x = load(items[0]) if len(items) == 1 else np.column_stack([load(i).ravel() for i in items])
    layout = meshes[0].findall("Geometry")[0]
    if x.ndim == 1:
        x = x.reshape(-1, len(layout.get("GeometryType", layout.get("Type", "XYZ"))))
    contents = Contents(x, [])
    others = [grid for grid in grids if grid not in meshes]
    if len({grid.get("Name") for grid in meshes}) > 1:
        contents.notes.append(f"The file holds several meshes; read {meshes[0].get('Name')!r}")
        others = [
            grid
            for grid in others
            if f"'{meshes[0].get('Name')}'" in ElementTree.tostring(grid, "unicode")
        ]

    # Floats on the mesh's own cells may be a solution, so they come last.
    sources = [(meshes[0], "iu"), *((grid, "iuf") for grid in others), (meshes[0], "f")]
    tagged: set[str] = set()
    for grid, numbers in sources:
        blocks = _read_blocks(grid, load, contents.notes, numbers)
        kinds = {kind for kind, _, tags in blocks if tags is not None}
        if not contents.blocks or (kinds and not kinds & tagged):
            contents.blocks += blocks
            tagged |= kinds
        elif kinds:
            contents.notes.append(f"Left out a second set of tags, in {grid.get('Name')!r}")
    return contents


def _read_blocks(grid: Element, load: Callable, notes: list[str], numbers: str) -> list[tuple]:
    topology = grid.findall("Topology")[0]
    nodes = load(topology.findall("DataItem")[0]).astype(np.int64).ravel()
    name = topology.get("TopologyType", topology.get("Type", ""))
    offset = int(topology.get("BaseOffset", 0))
    if name.lower() == "mixed":
        runs = list(_split_mixed(nodes))
    else:
        kind, size = _describe(name)
        runs = [(kind, nodes.reshape(-1, int(topology.get("NodesPerElement", size))))]

    items = {
        a.get("Name", ""): a.findall("DataItem")[0]
        for a in grid.iterfind("Attribute[@Center='Cell'][DataItem]")
    }
    ends = np.cumsum([len(cells) for _, cells in runs])
    data = {key: load(item) for key, item in items.items()}
    data = {k: x.ravel() for k, x in data.items() if x.size == ends[-1] and x.dtype.kind in numbers}
    key = choose_tags(data, notes)
    tags = [None] * len(runs) if key is None else np.split(data[key], ends[:-1])
    return [(kind, cells - offset, part) for (kind, cells), part in zip(runs, tags, strict=True)]


def _describe(name: str) -> tuple[str, int]:
    for start, (kind, size) in _KINDS.items():
        if name.lower().startswith(start):
            return kind, int(name.partition("_")[2] or size)
    raise ValueError(f"its topology {name!r} is not a kind of cell that DOLFINx has")


def _split_mixed(entries: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The runs of like cells in a mixed topology."""
    while len(entries):
        kind, size = _describe(_MIXED.get(entries[0], f"code {entries[0]}"))
        head = 2 if entries[0] <= 2 else 1
        width = head + (entries[1] if head == 2 else size)
        rows = entries[: len(entries) // width * width].reshape(-1, width)
        # The search doubles its range, so that many short runs cost no more than one long one.
        count = 1
        while count < len(rows) and (rows[count : 2 * count, :head] == rows[0, :head]).all():
            count = min(2 * count, len(rows))
        if not len(rows):
            raise ValueError("its mixed topology is truncated")
        yield kind, rows[:count, head:]
        entries = entries[count * width :]


def _load(item: Element, root: Element, folder: Path) -> np.ndarray:
    text, reference = (item.text or "").strip(), item.get("Reference")
    if reference:
        target = (text if reference == "XML" else reference).removeprefix("/Xdmf/")
        return _load(root.findall(target)[0], root, folder)
    storage = item.get("Format", "XML")
    name = text.rpartition(":")[0] if storage == "HDF" else text
    if storage != "XML" and not (folder / name).is_file():
        raise ValueError(f"its data file {name} is missing, which must stay beside it")
    if storage == "HDF":
        import h5py

        with h5py.File(folder / name, "r", locking=False) as file:
            return file[text.rpartition(":")[2]][()]
    number = item.get("DataType", item.get("NumberType", "Float"))
    code = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[number]
    if storage == "XML":
        values = np.array(text.split(), float if code == "f" else np.int64)
    else:
        order = ">" if item.get("Endian") == "Big" else "<"
        values = np.fromfile(folder / name, f"{order}{code}{item.get('Precision', 4)}")
    return values.reshape([int(n) for n in item.get("Dimensions", "-1").split()])
