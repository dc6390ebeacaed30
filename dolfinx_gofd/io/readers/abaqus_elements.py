"""Abaqus's elements, whose names give a family and mostly their number of nodes."""

import re
from typing import NamedTuple

import numpy as np

from .contents import RefusedError, refuse_type

_SOLIDS = {
    4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
    6: "prism", 15: "prism", 5: "pyramid",
}  # fmt: skip
_SURFACES = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_LINES = {2: "line", 3: "line"}
# For each pattern of families: the dimension, and the kinds by number of nodes.
_FAMILIES = {
    r"(?:[ADEF]?C|DCC|EMC|Q|COH)3D|SC|CSS": (3, _SOLIDS),
    r"CPEG?|CPS|CG?AX|(?:AC|DCC?|COH)(?:2D|AX)|EMC2D|WARP2D|(?:M|R|SFM)3D|D?S|STRI": (2, _SURFACES),
    r"(?:T|RB)[23]D|(?:AC|DCC?)1D|R2D|RAX": (1, _LINES),
}
# These beams and shells of revolution give their order instead. The third has two nodes again.
_BY_ORDER = r"(?:B[23]|PIPE[23]|D?SAX|MG?AX)([123])[A-Z]*"
# These join or load nodes, and cover no part of the domain.
_NO_EXTENT = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT|ITS|DRAG|D$"
# Where VTK has another order: a line's middle node, and the centre and the faces of a brick.
_ORDERS = {("line", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}


class Elements(NamedTuple):
    """Elements of one kind, with their labels, and those of their nodes in VTK's order."""

    kind: str
    dim: int
    labels: np.ndarray
    nodes: np.ndarray


def read_elements(name: str, rows: list[list[str]]) -> Elements | None:
    """The data lines of a type of element, or None if that has no extent."""
    if re.match(_NO_EXTENT, name := name.upper()):
        return None
    kind, dim, size = _describe(name)
    if dim == 1:  # A further node may turn a beam's cross-section.
        rows = [row[: size + 1] for row in rows]
    numbers = np.array([x for row in rows for x in row], np.int64)
    # An element may take several lines, but each starts a new one.
    starts = np.cumsum([0, *map(len, rows)])
    if not np.isin(np.arange(0, len(numbers) + size + 1, size + 1), starts).all():
        raise RefusedError(
            f"some of its {name} elements do not have {size} nodes, so it is truncated or damaged. "
            "Copy or export it again."
        )
    table = numbers.reshape(-1, size + 1)
    return Elements(kind, dim, table[:, 0], table[:, 1:][:, _ORDERS.get((kind, size), slice(None))])


def _describe(name: str) -> tuple[str, int, int]:
    """The kind of a type, its dimension and its number of nodes."""
    plain = name.replace("STRI65", "S6")
    if beam := re.fullmatch(_BY_ORDER, name):
        plain = "T3D3" if beam[1] == "2" else "T3D2"
    for family, (dim, kinds) in _FAMILIES.items():
        found = re.fullmatch(rf"(?:{family})(\d+)[A-Z]*5?", plain)
        if found and (size := int(found[1])) in kinds:
            return kinds[size], dim, size
    raise refuse_type(name)
