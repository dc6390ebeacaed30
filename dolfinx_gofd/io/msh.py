"""gmsh's MSH files, checked and tidied, so that gmsh reads them as data and never as scripts."""

import codecs
import re

_HEADER = re.compile(rb"\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s")
_NUMBER_SECTION = re.compile(rb"^\$(Nodes|Elements)\n(.*?)^\$End\1", re.DOTALL | re.MULTILINE)
_NAME_SECTION = re.compile(rb"\$PhysicalNames.*?\$EndPhysicalNames", re.DOTALL)


def normalise(content: bytes, notes: list[str]) -> tuple[bytes, str]:
    """The file as gmsh itself would have written it, whatever an editor did, and its version."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    if not (header := _HEADER.match(content)):
        raise ValueError("its $MeshFormat section is damaged. Export the mesh again.")
    last_line = content[-200:].rstrip(b" \t\r\n\0\x1a").splitlines()[-1].strip()
    if not last_line.startswith(b"$End") or b"$" + last_line[4:] not in content:
        raise ValueError("it is truncated: its last section has no end. Copy or export it again.")
    if b"$EndElements" not in content:
        raise ValueError("it has no elements, or is truncated. Generate and export the mesh again.")

    if header[2] == b"0":
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
        for section in _NUMBER_SECTION.finditer(content):
            # gmsh stops at a stray character, as in 0,5, and may keep what it has read.
            if stray := re.search(rb"[^-+.\deE\s]", section[2]):
                start = section[2].rfind(b"\n", 0, stray.start()) + 1
                line = section[2][start : start + 80].splitlines()[0].decode(errors="replace")
                raise ValueError(
                    f"its ${section[1].decode()} section has the line {line!r}, which is not "
                    "plain finite numbers. Export the mesh again."
                )
    return _NAME_SECTION.sub(lambda names: _as_utf8(names[0], notes), content, 1), header[
        1
    ].decode()


def _as_utf8(names: bytes, notes: list[str]) -> bytes:
    try:
        names.decode()
    except UnicodeDecodeError:
        notes.append("The group names are not UTF-8, and were read as Windows-1252")
        return names.decode("cp1252", errors="replace").encode()
    return names
