"""What every reader returns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

# Cell data that writers add for their own book-keeping.
_NO_TAGS = (
    r"gmsh:(geometrical|dim_tags)|vtk|partition|rank|global.*id|pedigree|ghost|cell_ids"
    r"|^(red|green|blue|alpha)$"
)
_KNOWN_TAGS = (
    "physical", "ref", "tag", "material", "region", "marker", "domain", "entity", "label", "object"
)  # fmt: skip


class RefusedError(Exception):
    """The file holds something that is not honoured. The message names it, and a remedy."""


@dataclass
class Contents:
    """The nodes and elements of a file. Elements may repeat, once for each of their tags.

    Attributes:
        x: The nodes' coordinates.
        blocks: For elements of one kind: its name, their nodes, and their tags or None.
        numbering: Whose order of nodes the elements have: "gmsh" or "vtk".
        groups: The dimension and the tag of each named group.
        notes: What the user should know. One about lost curves begins with "Straightened".
    """

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray | None]]
    numbering: str = "vtk"
    groups: dict[str, tuple[int, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def name_groups(self, members: Mapping[str, list[tuple[int, int]]]) -> None:
        """Take the dimensions and tags of each name. A named group can have only one of them."""
        for name, found in members.items():
            if len(found) == 1:
                self.groups[name] = found[0]
            elif found:
                tags = ", ".join(str(tag) for _, tag in found)
                self.notes.append(f"Left out the name {name!r}, which has several tags: {tags}")


def choose_tags(arrays: Mapping[str, np.ndarray], notes: list[str]) -> str | None:
    """Which of a file's arrays, with a value for each element, holds the tags.

    Integers come before whole numbers that are stored as floats, which may be a solution.
    """

    def rank(name: str) -> tuple[bool, int]:
        known = (i for i, word in enumerate(_KNOWN_TAGS) if word in name.lower())
        return arrays[name].dtype.kind == "f", next(known, len(_KNOWN_TAGS))

    names = [
        name
        for name, values in arrays.items()
        if not re.search(_NO_TAGS, name.lower())
        and values.size == len(values)
        and (np.isfinite(values) & (values == values.round())).all()
    ]
    names.sort(key=rank)
    if len(names) > 1:
        notes.append(
            f"Took the tags from {names[0]!r}, and left out {', '.join(map(repr, names[1:]))}"
        )
    return names[0] if names else None


def find_labels(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last place of each wanted label among some labels, or -1."""
    order = np.append(np.argsort(labels, kind="stable"), -1)
    places = order[np.searchsorted(labels, wanted, "right", order[:-1]) - 1]
    return np.where(np.append(labels, np.nan)[places] == wanted, places, -1)


def refuse_type(name: str) -> RefusedError:
    """The error for a type of element that is not read."""
    return RefusedError(
        f"it has elements of the type {name}, which is not read. Export the mesh with plain "
        "triangles, quadrilaterals, tetrahedra or hexahedra."
    )


def refuse_truncated(sign: str) -> RefusedError:
    """The error for a file that ends too soon, with what shows it."""
    return RefusedError(f"it is truncated: {sign}. Copy or export it again.")


def require_count(what: str, announced: int, found: float) -> None:
    """Refuse a file whose own count differs from what was found in it."""
    if announced != found:
        raise RefusedError(
            f"it announces {announced} {what}, but holds {found:g}, so it is truncated or damaged. "
            "Copy or export it again."
        )


def read_included(path: Path, name: str) -> bytes:
    """A file that another one names."""
    included = path.parent / name.strip("\"' ").replace("\\", "/")
    if not included.is_file():
        raise RefusedError(f"it includes {name}, which is missing. Put that file beside it.")
    return included.read_bytes()


def decode(content: bytes) -> str:
    """A text file, whatever an editor did to its encoding."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    return text.rstrip("\0\x1a")


def as_text(content: bytes) -> str:
    """A text file with plain line ends, and without blanks around its lines."""
    return "\n".join(line.strip() for line in decode(content).splitlines()) + "\n"


def data_lines(content: bytes, comment: str) -> list[str]:
    """The lines of a text file that are not blank, without their comments, and singly spaced."""
    lines = (line.partition(comment)[0].split() for line in decode(content).splitlines())
    return [" ".join(words) for words in lines if words]
