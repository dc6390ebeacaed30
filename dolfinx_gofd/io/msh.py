"""gmsh's MSH files, read as data and never as scripts."""

import codecs
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dolfinx_gofd.io.elements import Block, MeshFile

_HEADER = re.compile(rb"\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s")
_NUMBER_SECTION = re.compile(rb"^\$(Nodes|Elements)\n(.*?)^\$End\1", re.DOTALL | re.MULTILINE)
_NAME_SECTION = re.compile(rb"\$PhysicalNames.*?\$EndPhysicalNames", re.DOTALL)


def read_msh(path: Path) -> MeshFile:
    """The contents of an MSH file of version 2 or 4, ASCII or binary."""
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError("Reading .msh files needs gmsh: pip install gmsh.")
    notes: list[str] = []
    content, version = _normalise(path.read_bytes(), notes)
    # gmsh runs anything without a mesh header as a script, and also NAME.opt beside the file.
    # So it only ever sees a checked copy, alone in a directory.
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "mesh.msh").write_bytes(content)
        del content
        worker = Path(__file__).with_name("gmsh_worker.py")
        process = subprocess.run(
            [sys.executable, "-P", worker, "mesh.msh", version, "mesh.npz"],
            cwd=directory,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
        )
        if process.returncode:
            said = process.stderr.strip().splitlines()[-1:] if process.returncode == 1 else []
            reason = said[0].replace("'mesh.msh'", "the file") if said else "it crashed"
            raise ValueError(f"gmsh cannot read it ({reason}). Export it again, as ASCII.")
        with np.load(Path(directory, "mesh.npz")) as arrays:
            return _collect(arrays, notes)


def _normalise(content: bytes, notes: list[str]) -> tuple[bytes, str]:
    """The file as gmsh itself would have written it, whatever an editor did, and its version."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise ValueError("it is empty. Export the mesh again.")
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    if not (header := _HEADER.match(content)):
        raise ValueError(
            "it is neither XDMF nor a gmsh mesh, which starts with $MeshFormat. Scripts are "
            "never run: mesh a .geo file with gmsh first, and save it as MSH 2.2 or 4.1."
        )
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


def _collect(arrays: np.lib.npyio.NpzFile, notes: list[str]) -> MeshFile:
    order = np.argsort(arrays["node_tags"])
    node_tags = arrays["node_tags"][order]
    blocks = []
    for number, kind in enumerate(arrays["kinds"].tolist()):
        corners = np.searchsorted(node_tags, arrays[f"nodes_{number}"])
        tags = [np.full(len(corners), tag) for tag in arrays[f"groups_{number}"]]
        blocks += [Block(kind, corners, values) for values in tags] or [Block(kind, corners, None)]
    named = zip(arrays["names"].tolist(), arrays["groups"].tolist(), strict=True)
    groups = {name: (dim, tag) for name, (dim, tag) in named if name}
    return MeshFile(arrays["x"][order], blocks, groups, notes)
