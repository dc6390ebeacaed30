"""Exodus II: netCDF's classic formats through SciPy, and its newer one through h5py."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .contents import Contents, RefusedError, refuse_type, require_count

# By the first letters of a type: its kind, and the corners of each of its sides.
_TRIANGLE = "triangle", [[0, 1], [1, 2], [2, 0]]
_QUADRILATERAL = "quadrilateral", [[0, 1], [1, 2], [2, 3], [3, 0]]
_HEXAHEDRON = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]
_TYPES: dict[str, tuple[str, list[list[int]]]] = {
    **dict.fromkeys(("SPH", "CIR"), ("point", [])),
    **dict.fromkeys(("BAR", "BEA", "EDG", "ROD", "TRU"), ("line", [[0], [1]])),
    "TRI": _TRIANGLE,
    "QUA": _QUADRILATERAL,
    "SHE": _QUADRILATERAL,
    "TET": ("tetrahedron", [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
    "HEX": ("hexahedron", _HEXAHEDRON),
    "WED": ("prism", []),
    "PYR": ("pyramid", []),
}
# The complete cells of degree one and two, by their number of nodes.
_SIZES = {
    "line": (2, 3), "triangle": (3, 6), "quadrilateral": (4, 8, 9), "tetrahedron": (4, 10),
    "hexahedron": (8, 20, 27),
}  # fmt: skip
# The upright edges come before the top ones, and the centre before the faces.
_HEXAHEDRON_IN_VTK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_SIDES = {1: "point", 2: "line", 3: "triangle", 4: "quadrilateral"}
_DIMS = {"point": 0, "line": 1, "triangle": 2, "quadrilateral": 2}


class _SideSet(NamedTuple):
    """Elements, which are counted through all blocks, and a side of each. Both start at zero."""

    elements: np.ndarray
    sides: np.ndarray
    tag: int
    name: str

    def within(self, start: int, count: int) -> "_SideSet":
        chosen = (self.elements >= start) & (self.elements < start + count)
        return self._replace(elements=self.elements[chosen] - start, sides=self.sides[chosen])


def read(path: Path) -> Contents:
    """The mesh, with the numbers of its blocks and its side sets as tags."""
    variables, sizes = _open(path)
    if sizes.get("num_processors", 1) > 1:
        raise RefusedError("it is one processor's piece of a mesh. Join the pieces with epu.")
    axes = [variables[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in variables]
    x = np.transpose(axes or variables["coord"][:])
    contents, blocks = Contents(x.astype(x.dtype.newbyteorder("=")), []), []
    for i, tag, name in _list_entities(variables, "connect", "eb"):
        block = variables[f"connect{i}"]
        label = _as_name(getattr(block, "attrs", vars(block))["elem_type"]).upper()
        blocks.append((label, nodes := block[:].astype(np.int64) - 1))
        kind, _ = _describe(label, nodes)
        _add(contents, kind, _in_vtk_order(kind, nodes, contents.notes), tag, name)
    starts = np.cumsum([0, *(len(nodes) for _, nodes in blocks)])
    require_count("elements", sizes.get("num_elem", starts[-1]), starts[-1])

    sets = [
        _SideSet(variables[f"elem_ss{i}"][:] - 1, variables[f"side_ss{i}"][:] - 1, tag, name)
        for i, tag, name in _list_entities(variables, "elem_ss", "ss")
    ]
    for (label, nodes), start in zip(blocks, starts, strict=False):
        within = (x.within(start, len(nodes)) for x in sets)
        _add_sides(contents, label, nodes, [x for x in within if len(x.sides)])
    return contents


def _open(path: Path) -> tuple[Any, dict[str, int]]:
    """The variables and the dimensions."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        raise RefusedError("it is in netCDF's format CDF-5. Convert it: nccopy -k nc4 FILE NEW.e.")
    if start.startswith(b"CDF"):
        from scipy.io import netcdf_file

        classic = netcdf_file(path, mmap=False)
        return classic.variables, classic.dimensions
    import h5py

    file = h5py.File(path, "r", locking=False)
    return file, {name: file[name].size for name in file if name.startswith("num_")}


def _list_entities(variables: Any, table: str, prefix: str) -> list[tuple[int, int, str]]:
    """The place, the number and the name of each block or side set. Empty ones have no table."""
    places = sorted(int(x[len(table) :]) for x in variables if re.fullmatch(rf"{table}\d+", x))
    numbers, names = (variables.get(f"{prefix}_{key}") for key in ("prop1", "names"))
    return [
        (
            i,
            i if numbers is None else int(numbers[i - 1]),
            "" if names is None else _as_name(names[i - 1]),
        )
        for i in places
    ]


def _as_name(characters: np.ndarray | bytes | str) -> str:
    content = characters.encode() if isinstance(characters, str) else bytes(characters)
    return content.partition(b"\0")[0].decode(errors="replace").strip()


def _describe(label: str, nodes: np.ndarray) -> tuple[str, list[list[int]]]:
    if label[:3] not in _TYPES:
        raise refuse_type(label)
    if label.startswith("SHE"):  # The number of its nodes gives the shape of a shell.
        label = {2: "BAR", 3: "TRI", 6: "TRI", 7: "TRI"}.get(nodes.shape[1], label)
    return _TYPES[label[:3]]


def _in_vtk_order(kind: str, nodes: np.ndarray, notes: list[str]) -> np.ndarray:
    size = nodes.shape[1]
    if size not in (sizes := _SIZES.get(kind, (size,))):
        notes.append(f"Straightened the {kind} cells of {size} nodes")
        return nodes[:, : sizes[0]]
    return nodes[:, _HEXAHEDRON_IN_VTK[:size]] if kind == "hexahedron" else nodes


def _add(contents: Contents, kind: str, nodes: np.ndarray, tag: int, name: str) -> None:
    contents.blocks.append((kind, nodes, np.full(len(nodes), tag)))
    if name:
        contents.groups[name] = (_DIMS.get(kind, 3), tag)


def _add_sides(contents: Contents, label: str, nodes: np.ndarray, sets: list[_SideSet]) -> None:
    """Tag the sides of one block. The first two of a shell's are its faces, which are no facets."""
    kind, corners = _describe(label, nodes)
    is_beam = kind == "line" and contents.x.shape[1] > 1 and not label.startswith("EDGE")
    if not sets or not corners or is_beam:
        return
    faces = 2 * ("SHELL" in label)
    if kind == "triangle" and contents.x.shape[1] == 3 and not faces:
        # The specification makes these shells too, but libMesh and MOOSE number only their edges.
        elements, sides = (np.concatenate([x[i] for x in sets]) for i in (0, 1))
        edges = np.sort(nodes[:, corners], axis=2).reshape(-1, 2)
        _, which, counts = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
        if sides.max() > 2:
            faces = 2
        elif (counts[which[3 * elements + sides]] > 1).any():
            contents.notes.append(f"Left out the side sets of {label}, whose numbers are ambiguous")
            return
    for elements, sides, tag, name in sets:
        if (is_edge := sides >= faces).any():
            local = np.array(corners)[sides[is_edge] - faces]
            _add(contents, _SIDES[local.shape[1]], nodes[elements[is_edge, None], local], tag, name)
