"""VTK's unstructured grids in XML. meshio reads each piece, since it loses all but the last."""

import base64
import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from .by_meshio import convert, load
from .contents import Contents, RefusedError, as_text, read_included

type Element = ElementTree.Element


def read(path: Path) -> Contents:
    """The pieces of a .vtu or a .pvtu file, joined where their points coincide."""
    root = _parse(path.read_bytes())
    sources = [piece.attrib["Source"] for piece in root.iterfind("PUnstructuredGrid/Piece")]
    roots = [_parse(read_included(path, source)) for source in sources] or [root]
    pieces = [
        _read_piece(path, root, piece)
        for root in roots
        for piece in root.iterfind("UnstructuredGrid/Piece")
        if int(piece.attrib["NumberOfCells"])
    ]
    return convert(_join(pieces)) if pieces else Contents(np.empty((0, 3)), [])


def _parse(content: bytes) -> Element:
    """The root of a file, with its appended data moved into the arrays."""
    content, _, appended = content.partition(b"<AppendedData")
    text = as_text(content) + "</VTKFile>" * bool(appended)
    root = ElementTree.fromstring(text[text.index("<VTKFile") :])
    if "LZ4" in root.get("compressor", ""):
        raise RefusedError("it is compressed by LZ4. Save it again, with ZLib as the compressor.")
    attributes, _, data = appended.rpartition(b"</AppendedData")[0].partition(b"_")
    arrays = root.findall(".//*[@format='appended']")
    offsets = sorted({len(data), *(int(array.attrib["offset"]) for array in arrays)})
    for array in arrays:
        start = int(array.attrib.pop("offset"))
        chunk = data[start : min(offset for offset in offsets if offset > start)]
        if b"raw" in attributes:
            # The header of compressed data is encoded apart. It starts with their number of blocks.
            size = 8 if root.get("header_type") == "UInt64" else 4
            is_big = root.get("byte_order") == "BigEndian"
            count = int.from_bytes(chunk[:size], "big" if is_big else "little")
            end = (3 + count) * size if root.get("compressor") else 0
            chunk = base64.b64encode(chunk[:end]) + base64.b64encode(chunk[end:])
        array.text, array.attrib["format"] = chunk.decode(), "binary"
    return root


def _read_piece(path: Path, root: Element, piece: Element) -> meshio.Mesh:
    """A piece as a file of its own, with nothing but its points, its cells and their numbers."""
    alone = ElementTree.Element("VTKFile", root.attrib, version="1.0")
    grid = ElementTree.SubElement(alone, "UnstructuredGrid")
    copy = ElementTree.SubElement(grid, "Piece", piece.attrib)
    for name in ("Points", "Cells", "CellData"):
        ElementTree.SubElement(copy, name).extend(
            array
            for array in piece.iterfind(f"{name}/DataArray")
            if re.fullmatch(r"(U?Int|Float)\d+", array.attrib["type"])
        )
    file = load("vtu", path, ElementTree.tostring(alone))
    for block in file.cells:
        if block.type == "VTK_LAGRANGE_HEXAHEDRON" and float(root.get("version", 0)) < 2.1:
            # Until then, the last two of the twelve edges came the other way round.
            inner = round(block.data.shape[1] ** (1 / 3)) - 2
            edges = block.data[:, 8 + 10 * inner : 8 + 12 * inner]
            edges[:] = np.roll(edges, inner, axis=1)
    return file


def _join(pieces: list[meshio.Mesh]) -> meshio.Mesh:
    if len(pieces) == 1:
        return pieces[0]
    from scipy import sparse, spatial  # Slow to import.

    # Each piece may have rounded a point in its own way. Within one, coincident points stay apart.
    points, sizes = np.vstack([x.points for x in pieces]), [len(x.points) for x in pieces]
    rounding = max(4 * np.finfo(points.dtype).eps, 1e-13) * abs(points).max()
    pairs = spatial.KDTree(points).query_pairs(rounding, output_type="ndarray").T
    pairs = pairs[:, np.ptp(np.repeat(range(len(pieces)), sizes)[pairs], axis=0) > 0]
    graph = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (len(points),) * 2)
    numbers = sparse.csgraph.connected_components(graph, directed=False)[1]
    points, by_piece = (
        points[np.unique(numbers, return_index=True)[1]],
        np.split(numbers, np.cumsum(sizes)),
    )
    cells = [
        (block.type, own[block.data])
        for piece, own in zip(pieces, by_piece, strict=False)
        for block in piece.cells
    ]
    data = {
        key: [array for piece in pieces for array in piece.cell_data[key]]
        for key in pieces[0].cell_data
        if all(key in piece.cell_data for piece in pieces)
    }
    return meshio.Mesh(points, cells, cell_data=data)
