"""The refusal of meshes whose cells overlap or fold."""

from collections.abc import Iterable
from typing import NoReturn

from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.values import format_point
from dolfinx_gofd.mesh.batches import create_batches
from dolfinx_gofd.mesh.boundary import Boundary
from dolfinx_gofd.mesh.cells import Cells


class FoldedCellError(ValueError):
    """A curved cell, a quadrilateral or a hexahedron is folded over itself."""


def refuse_overlap(place: Iterable[float] | None = None) -> NoReturn:
    """Raise the error for overlapping cells."""
    where = "" if place is None else f" near {format_point(place)}"
    raise ValueError(
        f"Cells of the mesh overlap{where}. Remove duplicate or folded cells; in gmsh, fuse or "
        "fragment the parts."
    )


def require_unfolded(cells: Cells, boundary: Boundary) -> None:
    """Raise if a cell is turned inside out, wholly or in part, given own pieces. Collective."""
    if cells.element.dim == cells.dim + 1:
        heights = (boundary.corners[:, 0] * boundary.normals).sum(axis=1)
        if cells.volume > (1 + 1e-7) * cells.comm.allreduce(heights @ boundary.areas) / cells.dim:
            refuse_overlap()
        return
    with errors_shared(cells.comm):
        for batch in create_batches(cells, 2 * cells.element.degree + 1):
            sizes = batch.determinant / batch.determinant.mean(axis=1, keepdims=True)
            if (folded := (sizes <= 0).any(axis=1)).any():
                place = format_point(cells.in_space(batch.x[:, folded.argmax()].mean(axis=1)))
                raise FoldedCellError(
                    f"A cell near {place} is folded over itself. Refine the mesh there, or use "
                    "straight simplices; in gmsh, set Mesh.HighOrderOptimize."
                )
