"""Files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io

from dolfinx_gofd._util.compat import cell_nodes, coordinate_element, with_quadratic_cells
from dolfinx_gofd._util.fem_tools import create_function, tabulator
from dolfinx_gofd._util.mpi import errors_shared


def require_writable(path: Path) -> None:
    """Raise unless a file can be put at ``path``. Not collective."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no such directory. Create it.")
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a directory. Name a file.")
    try:
        if path.exists():
            path.open("r+b").close()
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


@contextmanager
def staged(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A stand-in for ``path``; on success, it and its neighbours move into place. Collective."""
    directory = ""
    with errors_shared(comm):
        if comm.rank == 0:
            require_writable(path)
            directory = tempfile.mkdtemp(prefix=".gofd-", dir=path.parent)
    stage = Path(comm.bcast(directory))
    try:
        with errors_shared(comm):
            yield stage / path.name
        with errors_shared(comm):
            if comm.rank == 0:
                # The main file goes last, since it refers to the others.
                for file in sorted(stage.iterdir(), key=lambda file: file.name == path.name):
                    os.replace(file, path.with_name(file.name))
    finally:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)


def write_xdmf(u: fem.Function, path: Path) -> None:
    """Write a Function and its mesh to ``path`` and the .h5 file beside it. Collective."""
    msh = u.function_space.mesh
    if coordinate_element(msh).degree > 2:  # ParaView crashes on such cells.
        msh = with_quadratic_cells(msh)
    # XDMF holds values at the mesh's own nodes only.
    element = msh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    if element.degree != u.ufl_element().degree or msh is not u.function_space.mesh:
        nodal = create_function(fem.functionspace(msh, element), u.name)
        cells = np.arange(len(cell_nodes(msh)), dtype=np.int32)
        values = tabulator(u, u.function_space.mesh, element.basix_element.points)(cells)
        nodal.x.array[nodal.function_space.dofmap.list] = values.reshape(len(cells), element.dim)
        u = nodal
    with (
        staged(path, msh.comm) as sparse_approximation,
        io.XDMFFile(msh.comm, sparse_approximation, "w") as file,
    ):
        file.write_mesh(msh)
        file.write_function(u)
