"""Nastran's bulk data. meshio gets only the cards that make the mesh, each on one line."""

import re
from collections.abc import Iterator
from pathlib import Path

from .by_meshio import convert, load
from .contents import Contents, RefusedError, decode, read_included, refuse_truncated, refuse_type

# For each pattern of cards: meshio's card for each number of nodes that they may have.
_TRIANGLES, _QUADRILATERALS = {3: "CTRIA3", 6: "CTRIA6"}, {4: "CQUAD4", 8: "CQUAD8"}
_ELEMENTS = {
    "CBAR|CBEAM|CROD|CTUBE": {2: "CROD"},
    "CTRIA[3R]|CTRAX3|CPLST[NS]3": {3: "CTRIA3"},
    "CTRIA[6X]|CTRAX6|CPLST[NS]6": _TRIANGLES,
    "CTRIAX6": {6: "CTRIAX6"},
    "CQUAD[4R]|CSHEAR|CQUADX4|CPLST[NS]4": {4: "CQUAD4"},
    "CQUADX?8|CPLST[NS]8": _QUADRILATERALS,
    "CQUAD[9X]?": _QUADRILATERALS | {9: "CQUAD9"},
    "CTETRA": dict.fromkeys((4, 10), "CTETRA"),
    "CHEXA": dict.fromkeys((8, 20), "CHEXA"),
    "CPENTA": dict.fromkeys((6, 15), "CPENTA"),
    "CPYRAM?": dict.fromkeys((5, 13), "CPYRA"),
}
# Any other card that starts with C may be an element, unless it is a frame, a mass, a spring, a
# connector, a load or a contact.
_OTHER_ELEMENTS = (
    r"C(?!O[NRS]|MASS|ELAS|DAMP|BUSH|GAP|VISC|FAST|WELD|SEAM|HBDY|LOAD|SET|END|AERO).*"
)
# These generate, copy or move grid points and elements.
_GENERATORS = r"=.*|EGRID|GRID[BFGSU]|CGEN|SELOC|SEMPLN|INSTNCE|RELOC"


def read(path: Path) -> Contents:
    """The mesh, with the numbers of its properties as tags."""
    cards, lines = list(_split_cards(_cut_bulk(list(_read_lines(path, path.read_bytes()))))), []
    grids = {int(card[1]) for card in cards if card[0] == "GRID"}
    frame = next((card[2] for card in cards if card[0] == "GRDSET"), "") or "0"
    for name, *fields in cards:
        fields += [""] * 22
        if name == "GRID":
            if int(fields[1] or frame):
                raise RefusedError(
                    f"its GRID {fields[0]} lies in the coordinate frame {fields[1] or frame}, "
                    "which is not honoured. Export the grid points in the basic coordinate system."
                )
            if any(fields[5:]) and not all("." in x for x in fields[2:5] if x):
                raise RefusedError(
                    f"its GRID {fields[0]} has a coordinate without a decimal point. Export it "
                    "again, with decimal points."
                )
            point = (x.replace("D", "E") or "0." for x in fields[2:5])
            lines.append(",".join([name, fields[0], "", *point]))
        elif sizes := next((x for key, x in _ELEMENTS.items() if re.fullmatch(key, name)), None):
            nodes = fields[2 : 2 + max(sizes)]
            given = [node for node in nodes if int(node or 0)]
            if len(given) not in sizes or given != nodes[: len(given)]:
                raise RefusedError(
                    f"its {name} {fields[0]} lacks some of its nodes. Export the elements with all "
                    "their mid-side nodes, or with none."
                )
            if missing := set(map(int, given)) - grids:
                raise RefusedError(f"it lacks the GRID {min(missing)}. Name the file that has it.")
            lines.append(",".join([sizes[len(given)], fields[0], fields[1] or "0", *given]))
        elif re.fullmatch(_OTHER_ELEMENTS, name):
            raise refuse_type(name)
        elif re.fullmatch(_GENERATORS, name):
            raise RefusedError(
                f"it makes or moves part of the mesh by the card {name}, which is not honoured. "
                "Export every grid point and element as a card of its own."
            )
    return convert(load("nastran", path, "\n".join(["BEGIN BULK", *lines, "ENDDATA\n"])))


def _read_lines(path: Path, content: bytes) -> Iterator[str]:
    for line in decode(content).splitlines():
        line = line.partition("$")[0].rstrip()
        if included := re.fullmatch(r"(?i)\s*INCLUDE\s*(.+)", line):
            yield from _read_lines(path, read_included(path, included[1]))
        elif line and not line.startswith(("#", "//")):
            yield line.upper().expandtabs()


def _cut_bulk(lines: list[str]) -> list[str]:
    """The bulk data, which may also stand alone, without the lines around it."""
    begins, ends = (
        [i for i, line in enumerate(lines) if line.lstrip().startswith(word)]
        for word in ("BEGIN", "ENDDATA")
    )
    if parts := [lines[i].strip() for i in begins if lines[i].split() != ["BEGIN", "BULK"]]:
        raise RefusedError(f"it has a part of its own, {parts[0]}. Export the mesh as one part.")
    if begins and not ends:
        raise refuse_truncated("it has no ENDDATA")
    return lines[begins[0] + 1 if begins else 0 : ends[0] if ends else None]


def _split_cards(lines: list[str]) -> Iterator[list[str]]:
    """The name and the fields of each card, from small, large and free fields alike."""
    card: list[str] = []
    for line in lines:
        head, *fields = line.split(",") if "," in line[:10] else [line[:8]]
        width = 16 if "*" in head else 8
        fields = fields or [line[i : i + width] for i in range(8, 72, width)]
        count = 64 // width
        # A field after those of a line only marks its continuation.
        if len(fields) <= count + 1 and re.fullmatch(
            r"\s*([+*A-Z][^.]*)?", "".join(fields[count:])
        ):
            fields = [*fields, *[""] * count][:count]
        if re.match(r"(GRID|C\w+)\*? +\S", head) or re.match(" {1,7}(GRID|C)[^,]*$", line):
            raise RefusedError(
                f"its line {line[:40]!r} is in neither fixed nor free fields. Export it again."
            )
        if (head := head.strip()) and head[0] not in "+*":
            yield from [card] * bool(card)
            card = [head.rstrip("*")]
        card += map(str.strip, fields)
    yield from [card] * bool(card)
