"""What every reader returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

# Cell data that writers add for their own book-keeping.
_NO_TAGS = ("gmsh:geometrical", "gmsh:dim_tags", "vtk", "partition", "rank", "globalid", "ghost")
_KNOWN_TAGS = ("physical", "ref", "tag", "material", "region", "marker", "domain", "entity")


@dataclass
class Contents:
    """The nodes and elements of a file. Elements may repeat, once for each of their tags.

    Attributes:
        x: The nodes' coordinates.
        blocks: For elements of one kind: its name, their nodes, and their tags or None.
        numbering: Whose order of nodes the elements have: "gmsh" or "vtk".
        groups: The dimension and the tag of each named group.
        notes: What the user should know.
    """

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]]
    numbering: str = "vtk"
    groups: dict[str, tuple[int, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def choose_tags(names: Iterable[str], notes: list[str]) -> str | None:
    """Which of a file's arrays of integers on cells holds the tags."""
    names = [name for name in names if not any(word in name.lower() for word in _NO_TAGS)]
    names.sort(
        key=lambda name: next((i for i, w in enumerate(_KNOWN_TAGS) if w in name.lower()), 99)
    )
    if len(names) > 1:
        notes.append(
            f"Took the tags from {names[0]!r}, and left out {', '.join(map(repr, names[1:]))}"
        )
    return names[0] if names else None


def as_text(content: bytes) -> str:
    """A text file, whatever an editor did to its encoding and its line ends."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    return "\n".join(line.strip() for line in text.rstrip("\0\x1a").splitlines()) + "\n"
