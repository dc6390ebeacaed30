"""Salome's MED files. meshio gets the first mesh alone, without the fields and the families."""

import io
from pathlib import Path

import h5py
import numpy as np

from .by_meshio import convert, load
from .contents import Contents, RefusedError

# In all of these, the nodes on the edges come in VTK's order.
_TYPES = (
    "PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "TE4", "T10", "HE8", "H20", "PY5", "P13",
    "PE6", "P15",
)  # fmt: skip


def read(path: Path) -> Contents:
    """The mesh, with the numbers of its families as tags."""
    with (
        h5py.File(path, "r", locking=False) as file,
        h5py.File(content := io.BytesIO(), "w") as copy,
    ):
        (name, mesh), *others = file["ENS_MAA"].items()
        if mesh.attrs.get("TYP") or mesh.attrs.get("REP"):
            raise RefusedError(
                "its mesh is a structured grid, or lies in curved coordinates. Export it as an "
                "unstructured mesh in Cartesian ones."
            )
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))
        if unknown := set(step["MAI"]) - set(_TYPES):
            raise RefusedError(
                f"it has cells of the type {', '.join(sorted(unknown))}, which is not read. Unless "
                "they are polygons or polyhedra, convert it: gmsh -0 FILE -o NEW.msh."
            )
        plain = copy.create_group("ENS_MAA/mesh")
        plain.attrs["ESP"] = mesh.attrs["ESP"]
        plain.create_group("FAS")
        for part in ("NOE", "MAI"):
            file.copy(step[part], plain)
        if any("FAM" in cells for cells in plain["MAI"].values()):
            for cells in plain["MAI"].values():
                if "FAM" not in cells:
                    cells["FAM"] = np.zeros(cells["NOD"].attrs["NBR"], int)
        groups = _read_groups(mesh.get("FAS/ELEME") or file.get(f"FAS/{name}/ELEME", {}))
    loaded = load("med", path, content.getvalue())
    contents = convert(loaded)
    contents.notes += [f"The file holds several meshes; read {name!r}"] * bool(others)
    tagged = zip(loaded.cells, loaded.cell_data.get("cell_tags", []), strict=False)
    used = sorted({(block.dim, int(tag)) for block, tags in tagged for tag in np.unique(tags)})
    contents.name_groups({key: [x for x in used if x[1] in tags] for key, tags in groups.items()})
    return contents


def _read_groups(families: h5py.Group) -> dict[str, list[int]]:
    """The numbers of the families that make up each group."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for row in family["GRO/NOM"][()] if "GRO" in family else []:
            name = row.astype(np.uint8).tobytes().strip(b"\0 ").decode(errors="replace")
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups
