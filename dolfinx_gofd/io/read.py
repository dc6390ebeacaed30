"""From a mesh file to a distributed DOLFINx mesh with its tags."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
from dolfinx import default_real_type, graph, io, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from dolfinx_gofd.io.elements import CleanMesh, clean
from dolfinx_gofd.io.msh import read_msh
from dolfinx_gofd.io.xdmf import read_xdmf
from dolfinx_gofd.support.parallel import errors_shared, log
from dolfinx_gofd.support.timing import timer

_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(path: str | os.PathLike, comm: MPI.Comm) -> MeshData:
    """Read a gmsh file (MSH 2.2 or 4.1) or DOLFINx's XDMF on the first rank. Collective.

    The result has straight simplices: quadrilaterals are split, and curved cells keep only
    their vertices. Coordinates that are constant over the mesh are dropped. Physical groups are
    optional. The file is never run as a script, and the caller's gmsh session is untouched.

    Args:
        path: The file.
        comm: The ranks among which to distribute the mesh.

    Returns:
        The mesh, its tags (None for a dimension without any), and the named physical groups.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged, or does not hold a usable mesh.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, such as MPI.COMM_WORLD, not {comm!r}.")
    with timer("read mesh"):
        outline = None
        with errors_shared(comm):
            if comm.rank == 0:
                whole, groups = _read(Path(path), comm)
                empty = {dim: (e[:0], v[:0]) for dim, (e, v) in whole.tagged.items()}
                outline = CleanMesh(whole.x[:0], whole.cells[:0], empty), groups
        nothing, groups = comm.bcast(outline)
        return _distribute(whole if comm.rank == 0 else nothing, groups, comm)


def is_xdmf(path: Path) -> bool:
    """Whether ``read_mesh`` takes the file for XDMF."""
    return path.suffix.lower() in (".xdmf", ".xmf")


def _read(path: Path, comm: MPI.Comm) -> tuple[CleanMesh, dict[str, tuple[int, int]]]:
    if not path.exists():
        raise FileNotFoundError(f"There is no mesh file {path}. Check the path.")
    try:
        if not path.is_file():
            raise ValueError("it is not a file. Name a .msh or .xdmf file.")
        file = read_xdmf(path) if is_xdmf(path) else read_msh(path)
        whole = clean(file)
    except ValueError as error:
        raise ValueError(f"Cannot use {path}: {error}") from None
    for note in file.notes:
        log(comm, f"{path.name}: {note}")
    return whole, file.groups


def _distribute(part: CleanMesh, groups: dict[str, tuple[int, int]], comm: MPI.Comm) -> MeshData:
    dim = part.cells.shape[1] - 1
    cell = ("interval", "triangle", "tetrahedron")[dim - 1]
    element = basix.ufl.element(
        "Lagrange", cell, 1, shape=part.x.shape[1:], dtype=default_real_type
    )
    # Ghost cells let forms have integrals over interior facets.
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    msh = mesh.create_mesh(comm, part.cells, element, part.x, partitioner)
    tags = dict.fromkeys(_TAG_NAMES)
    for entity_dim, (entities, values) in part.tagged.items():
        msh.topology.create_connectivity(entity_dim, dim)
        entities, values = io.distribute_entity_data(msh, entity_dim, entities, values)
        name = _TAG_NAMES[dim - entity_dim]
        found = mesh.meshtags_from_entities(msh, entity_dim, graph.adjacencylist(entities), values)
        found.name, tags[name] = name, found
    named = {name: PhysicalGroup(*group) for name, group in groups.items()}
    return MeshData(msh, physical_groups=named, **tags)
