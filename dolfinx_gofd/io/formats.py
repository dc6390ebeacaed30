"""Which format a file has, by its content and then by its name, and which reader takes it."""

import importlib.util
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from dolfinx_gofd.io.msh import normalise
from dolfinx_gofd.io.readers.contents import Contents, as_text


class Format(NamedTuple):
    """What users call a format, its reader in ``readers``, and that reader's argument."""

    name: str
    reader: str
    argument: tuple[str, ...] = ()


GMSH = Format("gmsh", "by_gmsh")
XDMF = Format("XDMF", "xdmf")
_DOLFIN, _TRIANGLE = Format("DOLFIN XML", "dolfin"), Format("Triangle or TetGen", "triangle")
_ABAQUS, _EXODUS = Format("Abaqus", "abaqus"), Format("Exodus", "exodus")
_MEDIT, _NETGEN = Format("Medit", "medit"), Format("Netgen", "netgen")
_NASTRAN, _AVS = Format("Nastran", "nastran"), Format("AVS UCD", "by_meshio", ("avsucd",))
# What a reader needs, unless that is meshio.
_PACKAGES = {"by_gmsh": "gmsh", "xdmf": "h5py", "exodus": "h5py"} | dict.fromkeys(
    ("abaqus", "dolfin", "triangle"), "numpy"
)
# What a file starts with, or holds near its start.
_SIGNS: dict[str, Format | str] = {
    r"^\$(MeshFormat|Comments\n(.*\n)*?\$EndComments)": GMSH,
    r"^CDF[\x01\x02\x05]": _EXODUS,
    r"<Xdmf\b": XDMF,
    r"<dolfin\b": _DOLFIN,
    r"<VTKFile[^>]*type=.P?UnstructuredGrid": Format("VTU", "vtu"),
    r"(?i)^# vtk DataFile": Format("VTK", "vtk"),
    r"(?im)^MeshVersionFormatted": _MEDIT,
    r"(?im)^\*KEYWORD\b": "it is an LS-DYNA deck. Export it for Abaqus or Nastran.",
    r"(?im)^\*(Heading|Node)\b": _ABAQUS,
    r"(?im)^(BEGIN BULK$|GRID\*?[ \t,]+\d+\b)": _NASTRAN,
    r"^(#.*\n+)*\d+([ \t]+\d+){4}\n": _AVS,
    r"^\(\d+ ": Format("Fluent", "by_meshio", ("ansys",)),
    r"^version https://git-lfs": "it is a Git LFS pointer, and not the mesh. Run git lfs pull.",
    r"(?m)^MFEM ": "it is an MFEM mesh. Save it as VTK from MFEM, with Mesh::PrintVTK.",
    r"^\$NOD\n": "it has gmsh's old MSH 1. Convert it: gmsh -0 FILE -format msh41 -o NEW.msh.",
    r"<VTKFile": (
        "it is a VTK file, but no unstructured grid. In ParaView, apply Append Datasets and save "
        "that as .vtu."
    ),
    r"(?i)^<(!doctype )?html": "it is a web page, and not the mesh. Download the raw file.",
    r"(?m)^(Point|Line|Mesh|Merge|Include|SetFactory|Rectangle|Disk|Box|Sphere|Printf) ?[(.\"]": (
        "it is a gmsh script. Scripts are never run: mesh it with gmsh -3 FILE -o NEW.msh."
    ),
}
_BY_SUFFIX: dict[tuple[str, ...], Format] = {
    (".xdmf", ".xmf"): XDMF,
    (".node", ".ele"): _TRIANGLE,
    (".xml.gz",): _DOLFIN,
    (".inp",): _ABAQUS,
    (".e", ".exo", ".ex2", ".g", ".gen"): _EXODUS,
    (".vol", ".vol.gz"): _NETGEN,
    (".bdf", ".nas"): _NASTRAN,
    (".med",): Format("MED", "med"),
    (".su2",): Format("SU2", "su2"),
    (".mdpa",): Format("Kratos", "kratos"),
    (".meshb",): Format("Medit", "by_meshio", ("medit",)),
    (".avs",): _AVS,
    (".f3grid",): Format("FLAC3D", "by_meshio", ("flac3d",)),
    **{(f".{x}",): Format(x.upper(), "by_meshio", (x,)) for x in ("ply", "stl")},
    **{(f".{x}",): Format(x.upper(), "surfaces", (x,)) for x in ("obj", "off")},
}


def identify(path: Path) -> Format:
    """The format of a file, or an error that says what it is instead."""
    with path.open("rb") as file:
        head = as_text(file.read(2**16)).lstrip()
    if not head:
        raise ValueError("it is empty. Export the mesh again.")
    found = next((result for sign, result in _SIGNS.items() if re.search(sign, head)), None)
    found = found or next(
        (f for end, f in _BY_SUFFIX.items() if path.name.lower().endswith(end)), None
    )
    if isinstance(found, Format):
        return found
    if head[1:].startswith("HDF"):
        found = "it is HDF5 data. Name the .xdmf file that belongs to it."
    raise ValueError(
        found
        or "its format is not known. Export the mesh as MSH 4.1, XDMF, VTU or another format "
        "that the manual lists."
    )


def read_file(path: Path) -> Contents:
    """The contents of a mesh file, from a reader in a process of its own."""
    kind, notes = identify(path), list[str]()
    if importlib.util.find_spec(package := _PACKAGES.get(kind.reader, "meshio")) is None:
        raise ImportError(f"Reading {kind.name} files needs {package}: pip install {package}.")
    with tempfile.TemporaryDirectory() as directory:
        source, argument = path.absolute(), kind.argument
        if kind is GMSH:
            # gmsh runs anything without a mesh header as a script, and also NAME.opt beside the
            # file. So it only ever sees a checked copy, alone in a directory.
            content, version = normalise(path.read_bytes(), notes)
            source, argument = Path("mesh.msh"), (version,)
            Path(directory, source).write_bytes(content)
            del content
        paths = [str(Path(__file__).parent), *map(os.path.abspath, sys.path)]
        process = subprocess.run(
            [sys.executable, "-PXutf8", "-m", "readers", kind.reader, source, "result", *argument],
            cwd=directory,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "COLUMNS": "1000"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
        )
        if process.returncode:
            said = process.stderr.strip().splitlines()[-1:] if process.returncode == 1 else []
            reason = said[0].replace("'mesh.msh'", path.name) if said else "it crashed"
            if kind is GMSH:
                raise ValueError(f"gmsh cannot read it ({reason}). Export it again, as ASCII.")
            raise ValueError(
                f"the {kind.name} reader cannot read it ({reason}). Unless the file is damaged, "
                "export the mesh as gmsh's MSH 4.1."
            )
        result = pickle.loads(Path(directory, "result").read_bytes())
    if "refusal" in result:
        raise ValueError(result["refusal"])
    contents = Contents(**result)
    contents.notes += notes
    return contents
