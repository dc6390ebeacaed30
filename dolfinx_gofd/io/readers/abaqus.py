"""Abaqus's and CalculiX's input files. No library honours their parts and instances."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from .abaqus_elements import Elements, read_elements
from .contents import Contents, RefusedError, as_text, find_labels, read_included, refuse_truncated

# These generate, copy or move nodes and elements.
_GENERATORS = (
    "ELCOPY", "ELGEN", "IMPERFECTION", "IMPORT", "NCOPY", "NFILL", "NGEN", "NMAP",
    "SYMMETRICMODELGENERATION",
)  # fmt: skip
_SOURCE = r"(?i)\*\s*(include|node|element)\s*,(.*,)?\s*input\s*=([^,]+)"
_REMEDY = "Import it into Abaqus/CAE and write it again, which lists every node and element."


@dataclass
class _Keyword:
    """A keyword in upper case and without blanks, its options likewise, and its data lines."""

    name: str
    options: dict[str, str]
    rows: list[list[str]]

    @cached_property
    def elements(self) -> Elements | None:
        return read_elements(self.options["TYPE"], self.rows) if self.name == "ELEMENT" else None


@dataclass
class _Instance:
    """Nodes and elements with labels of their own. Those outside any part make one too."""

    name: str
    keywords: list[_Keyword]
    placement: list[list[str]] = field(default_factory=list)


def read(path: Path) -> Contents:
    """The assembled mesh. Its element sets are its groups, numbered from one."""
    instances = _assemble(_read_keywords(path))
    contents, elements = Contents(np.empty((0, 3)), []), []
    for instance in instances:
        labels, x = _read_nodes(instance)
        for block in filter(None, (keyword.elements for keyword in instance.keywords)):
            nodes = find_labels(labels, block.nodes)
            nodes[nodes >= 0] += len(contents.x)
            contents.blocks.append((block.kind, nodes, None))
            elements.append((instance.name.upper(), block._replace(nodes=nodes)))
        contents.x = np.vstack([contents.x, x])

    # Some sets only serve the program that wrote the file, and must not take from the user's.
    sets, taken = _read_sets(instances), [np.zeros(len(x.labels), bool) for _, x in elements]
    serving = _find_serving_sets([keyword for x in instances for keyword in x.keywords])
    for tag, name in sorted(enumerate(sets, 1), key=lambda pair: pair[1].upper() in serving):
        for (owner, block), is_taken in zip(elements, taken, strict=True):
            chosen = np.isin(block.labels, sets[name].get(owner, []))
            if (chosen := chosen & ~(is_taken & (name.upper() in serving))).any():
                is_taken |= chosen
                contents.blocks.append(
                    (block.kind, block.nodes[chosen], np.full(chosen.sum(), tag))
                )
                contents.groups[name] = max((block.dim, tag), contents.groups.get(name, (0, 0)))
    return contents


def _find_serving_sets(keywords: list[_Keyword]) -> set[str]:
    """Those of Abaqus/CAE for its surfaces, and those of gmsh for its entities."""
    patterns = {"ELSET": r"_.*_S(\d|POS|NEG)", "ELEMENT": r"(LINE|SURFACE|VOLUME)\d+"}
    names = ((x.name, x.options.get("ELSET", "").upper()) for x in keywords if x.name in patterns)
    return {name for keyword, name in names if re.fullmatch(patterns[keyword], name)}


def _read_lines(path: Path, content: bytes) -> Iterator[str]:
    """The lines without comments, and with those of the files that they name."""
    # A keyword's options may go on in the next line.
    text = re.sub(r"(?m)^\*\*.*\n|^\n", "", as_text(content))
    for line in re.sub(r"(?i),\n(?=[a-z][\w ]*=|generate\b)", ",", text).splitlines():
        source = re.match(_SOURCE, line)
        if not source or source[1].upper() != "INCLUDE":
            yield line
        if source:
            yield from _read_lines(path, read_included(path, source[3].strip()))


def _read_keywords(path: Path) -> list[_Keyword]:
    keywords = [_Keyword("", {}, [])]
    for line in _read_lines(path, path.read_bytes()):
        first, *rest = fields = _split(line.rstrip(", \t"))
        if not line.startswith("*"):
            keywords[-1].rows.append(fields)
            continue
        options = {_as_key(key): x.strip('" ') for key, _, x in (y.partition("=") for y in rest)}
        keywords.append(_Keyword(_as_key(first[1:]), options, []))
    for keyword in keywords:
        name, options, rows = keyword.name, keyword.options, keyword.rows
        changes = {
            f"*{name}": name in _GENERATORS or (name == "SYSTEM" and bool(rows)),
            "*NODE with a SYSTEM": name == "NODE" and options.get("SYSTEM", "R").upper() != "R",
            "*PARAMETER in the mesh": name == "NODE" and any("<" in x for row in rows for x in row),
            "*INSTANCE from another analysis": name == "INSTANCE" and "PART" not in options,
        }
        if found := [construct for construct, is_used in changes.items() if is_used]:
            raise RefusedError(f"it uses {found[0]}, which is not honoured. {_REMEDY}")
    return keywords


def _split(line: str) -> list[str]:
    """The fields of a line, whose names may hold commas between quotes."""
    fields = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [field.strip() for field in fields]


def _as_key(word: str) -> str:
    return "".join(word.split()).upper()


def _assemble(keywords: list[_Keyword]) -> list[_Instance]:
    """The instances, and last what lies outside them. Without an assembly, each part is one."""
    outside, parts, instances = _Instance("", []), dict[str, _Instance](), []
    current = outside
    for keyword in keywords:
        name, options, rows = keyword.name, keyword.options, keyword.rows
        if name == "PART":
            current = parts[options["NAME"].upper()] = _Instance(options["NAME"], [])
        elif name == "INSTANCE":
            if (part := parts.get(options["PART"].upper())) is None:
                raise RefusedError(
                    f"it lacks the part {options['PART']}. Name the file that has it."
                )
            instances.append(current := _Instance(options["NAME"], [*part.keywords], rows))
        elif name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.keywords.append(keyword)
    counts = Counter(keyword.name for keyword in keywords)
    for name in ("PART", "INSTANCE", "ASSEMBLY"):
        if counts[name] != counts[f"END{name}"]:
            raise refuse_truncated(f"it has no *END {name}")
    return [*(instances if counts["ASSEMBLY"] or instances else parts.values()), outside]


def _as_floats(rows: list[list[str]]) -> np.ndarray:
    """A table of seven columns, in which what is left out or blank is zero."""
    table = ([x.upper().replace("D", "E") or "0" for x in [*row, *[""] * 7][:7]] for row in rows)
    return np.array(list(table), float).reshape(-1, 7)


def _read_nodes(instance: _Instance) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and the coordinates after the instance's translation and then its rotation."""
    rows = [row for keyword in instance.keywords if keyword.name == "NODE" for row in keyword.rows]
    table = _as_floats(rows)
    # Only a normal may follow the coordinates. Anything else comes of decimal commas.
    lengths = np.linalg.norm(table[:, 4:], axis=1)
    is_odd = np.logical_or((lengths > 0) & (abs(lengths - 1) > 0.01), [len(x) > 7 for x in rows])
    if len(odd := np.flatnonzero(is_odd)):
        raise RefusedError(
            f"its node {', '.join(rows[odd[0]])!r} has more than three coordinates. Export it "
            "again, with decimal points."
        )
    shift, turn = _as_floats([*instance.placement, [], []][:2])
    x = table[:, 1:4] + shift[:3]
    if angle := np.radians(turn[6]):
        axis, arms = (turn[3:6] - turn[:3]) / np.linalg.norm(turn[3:6] - turn[:3]), x - turn[:3]
        across = np.cross(axis, arms)
        x = x + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)
    return table[:, 0], x


def _read_sets(instances: list[_Instance]) -> dict[str, dict[str, list[int]]]:
    """For each set, the labels of its elements by instance. Those of *ELSET come first."""
    sets: dict[str, dict[str, list[int]]] = {}
    names: dict[str, dict[str, tuple[str, str]]] = {"ELSET": {}, "ELEMENT": {}}
    for instance in instances:
        for keyword in instance.keywords:
            if keyword.name in names and (name := keyword.options.get("ELSET")):
                key = f"{instance.name}.{name}".upper()
                names[keyword.name].setdefault(key, (instance.name, name))
                owner = keyword.options.get("INSTANCE", instance.name).upper()
                for where, labels in list(_list_members(keyword, owner, sets)):
                    sets.setdefault(key, {}).setdefault(where, []).extend(labels)
    found = names["ELSET"] | {k: x for k, x in names["ELEMENT"].items() if k not in names["ELSET"]}
    counts = Counter(name.upper() for _, name in found.values())
    return {
        f"{owner}.{name}" if owner and counts[name.upper()] > 1 else name: sets.get(key, {})
        for key, (owner, name) in found.items()
    }


def _list_members(
    keyword: _Keyword, owner: str, sets: dict[str, dict[str, list[int]]]
) -> Iterator[tuple[str, list[int]]]:
    if keyword.name == "ELEMENT":
        yield owner, keyword.elements.labels.tolist() if keyword.elements else []
    elif "GENERATE" in keyword.options:
        for first, last, *step in ([int(x) for x in row if x] for row in keyword.rows):
            yield owner, list(range(first, last + 1, *step))
    else:
        for entry in (x.strip('"').upper() for row in keyword.rows for x in row if x):
            where, _, label = entry.rpartition(".")
            if label.isdigit():
                yield where or owner, [int(label)]
            elif (other := sets.get(f"{owner}.{entry}", sets.get(entry))) is not None:
                yield from other.items()
            else:
                raise RefusedError(
                    f"its set {entry} is used before it is defined. Define it first."
                )
