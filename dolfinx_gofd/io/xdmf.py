"""DOLFINx's XDMF files."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx import io, mesh

from dolfinx_gofd.io.elements import Block, MeshFile

_SIMPLICES = ("point", "line", "triangle", "tetrahedron")


def data_files(path: Path) -> set[Path]:
    """The HDF5 files that an XDMF file refers to."""
    items = _parse(path).iterfind(".//DataItem[@Format='HDF']")
    return {path.parent / (item.text or "").strip().rpartition(":")[0] for item in items}


def read_xdmf(path: Path) -> MeshFile:
    """The file's first mesh, and the first MeshTags of each dimension that belong to it."""
    grids = [g for g in _parse(path).iterfind("Domain/Grid") if g.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise ValueError("it holds no mesh. Write one with XDMFFile.write_mesh.")
    for data in data_files(path):
        if not data.is_file():
            raise ValueError(f"its data file {data} is missing. Keep the two files together.")

    name = meshes[0].get("Name", "")
    try:
        with io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
            msh = file.read_mesh(name=name)
            dim = msh.topology.dim
            cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
            result = MeshFile(msh.geometry.x.copy(), [_block(msh, dim, cells, None)])
            if len(meshes) > 1:
                result.notes.append(f"The file holds several meshes; read {name!r} without tags")
                return result
            for grid in filter(_holds_tags, grids):
                for entity_dim in range(dim):
                    msh.topology.create_entities(entity_dim)
                tags = file.read_meshtags(msh, grid.get("Name"))
                if any(block.dim == tags.dim for block in result.blocks[1:]):
                    result.notes.append(f"Left out {grid.get('Name')!r}: a second set of tags")
                else:
                    result.blocks.append(_block(msh, tags.dim, tags.indices, tags.values.copy()))
            return result
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"DOLFINx cannot read it, or its data file ({error}). Copy or write both again."
        ) from None


def _parse(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"it is empty, truncated or not XML ({error}). Write it again.") from None


def _holds_tags(grid: ElementTree.Element) -> bool:
    """A mesh's own cell data are tags only if they are declared to be integers."""
    data = grid.find("Attribute[@Center='Cell']/DataItem")
    if data is None or grid.find("Geometry") is None:
        return data is not None
    return "Int" in data.get("DataType", data.get("NumberType", ""))


def _block(msh: mesh.Mesh, dim: int, entities: np.ndarray, tags: np.ndarray | None) -> Block:
    cell = msh.topology.cell_name()
    msh.topology.create_connectivity(dim, msh.topology.dim)
    msh.topology.create_connectivity(msh.topology.dim, dim)
    nodes = mesh.entities_to_geometry(msh, dim, entities)
    if dim < 2 or cell in _SIMPLICES:
        return Block(_SIMPLICES[dim], nodes[:, : dim + 1], tags)
    return (
        Block("quadrilateral", nodes[:, [0, 1, 3, 2]], tags)
        if dim == 2
        else Block(cell, nodes, tags)
    )
