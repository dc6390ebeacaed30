"""From a mesh file to a distributed DOLFINx mesh with its tags."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
from dolfinx import default_real_type, graph, io, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from dolfinx_gofd._util.compat import create_ghosting_partitioner
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.reporting import log, timer, warn
from dolfinx_gofd.io.elements import CleanMesh, clean
from dolfinx_gofd.io.formats import read_file
from dolfinx_gofd.io.readers.contents import Contents

_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(path: str | os.PathLike, comm: MPI.Comm, *, keep_cells: bool = False) -> MeshData:
    """Read a mesh file on the first rank, and distribute it. Collective.

    The file may be gmsh's, XDMF, VTU, Abaqus's or Exodus, among the formats that the manual lists.
    Coordinates that are constant over the mesh are dropped. Tags are optional. The file is never
    run as a script, and the caller's gmsh session is untouched.

    Args:
        path: The file.
        comm: The ranks among which to distribute the mesh.
        keep_cells: Whether quadrilaterals, and curved cells up to order three, stay as they are.
            By default they become straight simplices. Hexahedra always stay.

    Returns:
        The mesh, its tags (None for a dimension without any), and the named physical groups.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged, uses something that is not honoured, or holds no mesh.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, such as MPI.COMM_WORLD, not {comm!r}.")
    with timer("read mesh"):
        outline = None
        with errors_shared(comm):
            if comm.rank == 0:
                whole, file = _read(Path(path), keep_cells)
                empty = {dim: (e[:0], v[:0]) for dim, (e, v) in whole.tagged.items()}
                cells = whole.cells._replace(nodes=whole.cells.nodes[:0])
                outline = CleanMesh(whole.x[:0], cells, empty), file.groups, file.notes
        nothing, groups, notes = comm.bcast(outline)
        for note in notes:
            if keep_cells and note.startswith("Straightened"):
                warn(
                    f"{Path(path).name}: {note}. The domain is then a polygon or polyhedron. To "
                    "keep its curves, save complete cells, all of order two or all of order three."
                )
            else:
                log(comm, f"{Path(path).name}: {note}")
        return _distribute(whole if comm.rank == 0 else nothing, groups, comm)


def _read(path: Path, keep_cells: bool) -> tuple[CleanMesh, Contents]:
    if not path.exists():
        raise FileNotFoundError(f"There is no mesh file {path}. Check the path.")
    try:
        if not path.is_file():
            raise ValueError("it is not a file. Name a mesh file.")
        file = read_file(path)
        return clean(file, keep_cells), file
    except ValueError as error:
        raise ValueError(f"Cannot use {path}: {error}") from None


def _distribute(part: CleanMesh, groups: dict[str, tuple[int, int]], comm: MPI.Comm) -> MeshData:
    dim, (cell, degree, *_) = part.cells.dim, part.cells
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element(
        "Lagrange", cell, degree, variant, shape=part.x.shape[1:], dtype=default_real_type
    )
    # Ghost cells let forms have integrals over interior facets.
    partitioner = create_ghosting_partitioner()
    msh = mesh.create_mesh(
        comm, part.cells.nodes, element, part.x.astype(default_real_type), partitioner
    )
    tags = dict.fromkeys(_TAG_NAMES)
    for entity_dim, (entities, values) in part.tagged.items():
        msh.topology.create_connectivity(entity_dim, dim)
        entities, values = io.distribute_entity_data(msh, entity_dim, entities, values)
        name = _TAG_NAMES[dim - entity_dim]
        found = mesh.meshtags_from_entities(msh, entity_dim, graph.adjacencylist(entities), values)
        found.name, tags[name] = name, found
    named = {name: PhysicalGroup(*group) for name, group in groups.items()}
    return MeshData(msh, physical_groups=named, **tags)
