"""Pictures of solutions, by matplotlib."""

import importlib.util
import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.geometry.subdivision import subdivide
from dolfinx_gofd.io.write import require_writable, staged
from dolfinx_gofd.support.assembly import Field, mesh_of, tabulator
from dolfinx_gofd.support.expressions import require_expression
from dolfinx_gofd.support.parallel import errors_shared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An expression is drawn on subdivided cells, up to about this many pieces in all.
_PIECES = 100_000


def plot(
    u: Field,
    path: str | os.PathLike | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    show_mesh: bool = False,
) -> "Axes | None":
    """Draw a solution, or in 3D its slice at the middle height. Collective.

    The first rank gathers the values and draws. Of a complex field it draws the real part.

    Args:
        u: A scalar Function, or a UFL expression such as ``problem.expression``.
        path: A picture file to write, in a format that matplotlib knows.
        ax: The axes to draw in. By default a new figure's, managed by pyplot if there is no path.
        title: A title.
        show_mesh: Whether to draw the cells too.

    Returns:
        The axes on the first rank, and None on the others.
    """
    msh = mesh_of(u)
    require_expression("u", u, msh)
    with errors_shared(msh.comm):
        if msh.comm.rank == 0:
            require_picture(None if path is None else Path(path))
    simplices = Simplices(fem.functionspace(msh, ("Lagrange", 1)))
    corners = simplices.x[simplices.of_cells] @ simplices.cells.axes.T
    is_linear = isinstance(u, fem.Function) and u.ufl_element().embedded_superdegree <= 1
    chosen = np.arange(len(corners), dtype=np.int32)
    if simplices.dim == 3:
        height = _middle_height(simplices)
        chosen = chosen[
            (corners[..., 2].min(axis=1) <= height) & (corners[..., 2].max(axis=1) > height)
        ]
    share = _PIECES / msh.comm.allreduce(len(chosen))
    divisions = 1 if is_linear else int(np.clip(share ** (1 / simplices.dim), 1, 16))
    pieces = _sample(u, msh, corners, chosen, divisions)
    if simplices.dim == 3:
        pieces = _slice(pieces, height)
        corners = _slice(corners[chosen], height)
        step = 10 ** np.floor(np.log10(np.ptp(simplices.cells.bounds(simplices.x[:, 2:]))) - 3)
        title = f"{title or 'u'} at z = {round(height / step) * step:.4g}"
    gathered = msh.comm.gather((pieces, corners if show_mesh else corners[:0]))

    with errors_shared(msh.comm):
        if gathered is None:
            return None
        ax = ax or _create_axes(managed=path is None)
        _draw(ax, *map(np.concatenate, zip(*gathered, strict=True)))
        ax.set_title(title or "")
        if path is not None:
            with staged(Path(path), MPI.COMM_SELF) as stand_in:
                ax.figure.figure.savefig(stand_in, dpi=150)
    return ax


def require_picture(path: Path | None) -> None:
    """Raise unless a picture can be drawn, and written to ``path``. Not collective."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib.")
    if path is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"Cannot draw {path}: unknown format. Use .png, .pdf or .svg.")
        require_writable(path)


def _sample(
    u: Field, msh: mesh.Mesh, corners: np.ndarray, cells: np.ndarray, divisions: int
) -> np.ndarray:
    """Small simplices ``[piece, corner, :]``, with each corner's coordinates and then its value."""
    dim = msh.topology.dim
    points, pieces = subdivide(msh.basix_cell(), divisions)
    values = tabulator(u, msh, points)(cells).real
    x = np.column_stack([1 - points.sum(axis=1), points]) @ corners[cells]
    return np.dstack([x, values])[:, pieces].reshape(-1, dim + 1, dim + 1)


def _middle_height(simplices: Simplices) -> float:
    """The middle of the bounding box, or the nearest height at which there are cells."""
    z, middle = simplices.x[simplices.of_cells, 2], simplices.cells.centre[2]
    if simplices.comm.allreduce(((z.min(axis=1) <= middle) & (z.max(axis=1) > middle)).sum()):
        return middle
    return min(simplices.comm.allgather(z.mean(axis=1)[z.min(axis=1) > middle].min(initial=np.inf)))


def _slice(tetrahedra: np.ndarray, height: float) -> np.ndarray:
    """The triangles in which a level plane cuts tetrahedra, without the z coordinate."""
    order = np.argsort(tetrahedra[:, :, 2], axis=1)
    tetrahedra = np.take_along_axis(tetrahedra, order[:, :, None], axis=1)
    below = (tetrahedra[:, :, 2] <= height).sum(axis=1)
    triangles = []
    for count in (1, 2, 3):
        edges = np.array(list(itertools.product(range(count), range(count, 4))))
        low, high = (tetrahedra[below == count][:, ends] for ends in edges.T)
        cuts = low + (high - low) * ((height - low[..., 2]) / (high - low)[..., 2])[..., None]
        triangles += [cuts[:, first : first + 3] for first in range(len(edges) - 2)]
    return np.delete(np.concatenate(triangles), 2, axis=2)


def _create_axes(managed: bool) -> "Axes":
    from matplotlib.figure import Figure

    if not managed:
        return Figure(layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").subplots()


def _draw(ax: "Axes", pieces: np.ndarray, cells: np.ndarray) -> None:
    from matplotlib.collections import PolyCollection

    if pieces.shape[1] == 2:
        gaps = np.full((len(pieces), 1, 2), np.nan)
        ax.plot(*np.hstack([pieces, gaps]).reshape(-1, 2).T, solid_capstyle="round")
        ax.plot(cells.ravel(), np.zeros(cells.size), "k|", markeredgewidth=0.5)
        return
    # Small flat pieces: smooth shading would blend colours that are not on the scale.
    while 0 < len(pieces) < _PIECES / 4:
        nodes = np.hstack([pieces, (pieces + np.roll(pieces, -1, axis=1)) / 2])
        pieces = nodes[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 3)
    values = pieces[:, :, 2]
    image = PolyCollection(
        cast(list, pieces[:, :, :2]), array=values.mean(axis=1), antialiaseds=False, rasterized=True
    )
    image.set_clim(np.nanmin(values), np.nanmax(values))
    ax.add_collection(image)
    ax.margins(0.03)
    edges = PolyCollection(cast(list, cells), facecolors="none", edgecolors="k", linewidths=0.15)
    ax.add_collection(edges)
    ax.set_aspect("equal")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
