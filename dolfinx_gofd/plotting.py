"""Pictures of solutions, by matplotlib."""

import importlib.util
import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.checks import require_expression
from dolfinx_gofd._util.fem_tools import Field, mesh_of, tabulator
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd.io.write import require_writable, staged
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.reference import subdivide, subdivide_facets
from dolfinx_gofd.solution.solution import expand

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A field that is not linear is drawn on subdivided cells, up to about this many pieces in all.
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
        u: A scalar Function, Solution or UFL expression.
        path: A picture file to write, in a format that matplotlib knows.
        ax: The axes to draw in. By default a new figure's, managed by pyplot if there is no path.
        title: A title.
        show_mesh: Whether to draw the cells too.

    Returns:
        The axes on the first rank, and None on the others.
    """
    msh = mesh_of(u)
    require_expression("u", u := expand(u), msh)
    with errors_shared(msh.comm):
        if msh.comm.rank == 0:
            require_picture(None if path is None else Path(path))
    cells = Cells(msh)
    dim, chosen = cells.dim, np.arange(cells.count, dtype=np.int32)
    origin = cells.centre @ cells.axes.T
    if dim == 3:
        bottoms, tops = cells.extents[:, 2] + origin[2]
        height = _middle_height(cells.comm, bottoms, tops, origin[2])
        chosen = chosen[(bottoms <= height) & (tops > height)]
        step = 10 ** np.floor(np.log10(np.ptp(cells.bounds(cells.x[:, 2:]))) - 3)
        title = f"{title or 'u'} at z = {round(height / step) * step:.4g}"
    is_straight = cells.element.dim == dim + 1
    is_linear = isinstance(u, fem.Function) and u.ufl_element().embedded_superdegree <= 1
    share = _PIECES / (msh.comm.allreduce(len(chosen)) * len(subdivide(cells.kind, 1)[1]))
    divisions = 1 if is_straight and is_linear else int(np.clip(share ** (1 / dim), 1, 16))

    # Each corner of a small simplex has its coordinates, and then the value there.
    points, simplices = subdivide(cells.kind, divisions)
    values = tabulator(u, msh, points)(chosen).real.reshape(len(chosen), len(points))
    pieces = np.dstack([cells.map(points, chosen) + origin, values])[:, simplices]
    points, simplices = subdivide_facets(cells.kind, 1 if is_straight else min(divisions, 4))
    x = cells.map(points.reshape(-1, dim), chosen if show_mesh else chosen[:0]) + origin
    facets = x.reshape(-1, *points.shape[1:])[:, simplices]
    parts = [pieces.reshape(-1, dim + 1, dim + 1), facets.reshape(-1, dim, dim)]
    gathered = msh.comm.gather([_slice(part, height) for part in parts] if dim == 3 else parts)

    with errors_shared(msh.comm):
        if gathered is None:
            return None
        ax = ax or _create_axes(managed=path is None)
        _draw(ax, *map(np.concatenate, zip(*gathered, strict=True)))
        ax.set_title(title or "")
        if path is not None:
            with staged(Path(path), MPI.COMM_SELF) as sparse_approximation:
                ax.figure.figure.savefig(sparse_approximation, dpi=150)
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


def _middle_height(comm: MPI.Comm, bottoms: np.ndarray, tops: np.ndarray, middle: float) -> float:
    """The middle of the bounding box, or the nearest height above it at which there are cells."""
    if comm.allreduce(((bottoms <= middle) & (tops > middle)).sum()):
        return middle
    return min(comm.allgather(((bottoms + tops) / 2)[bottoms > middle].min(initial=np.inf)))


def _slice(simplices: np.ndarray, height: float) -> np.ndarray:
    """The simplices in which a level plane cuts those of one more dimension, without z."""
    corners, order = simplices.shape[1], np.argsort(simplices[:, :, 2], axis=1)
    simplices = np.take_along_axis(simplices, order[:, :, None], axis=1)
    below = (simplices[:, :, 2] <= height).sum(axis=1)
    pieces = []
    for count in range(1, corners):
        edges = np.array(list(itertools.product(range(count), range(count, corners))))
        low, high = (simplices[below == count][:, ends] for ends in edges.T)
        cuts = low + (high - low) * ((height - low[..., 2]) / (high - low)[..., 2])[..., None]
        pieces += [cuts[:, i : i + corners - 1] for i in range(len(edges) - corners + 2)]
    return np.delete(np.concatenate(pieces), 2, axis=2)


def _create_axes(managed: bool) -> "Axes":
    from matplotlib.figure import Figure

    if not managed:
        return Figure(layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").subplots()


def _draw(ax: "Axes", pieces: np.ndarray, facets: np.ndarray) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    if pieces.shape[1] == 2:
        gaps = np.full((len(pieces), 1, 2), np.nan)
        ax.plot(*np.hstack([pieces, gaps]).reshape(-1, 2).T, solid_capstyle="round")
        ax.plot(facets.ravel(), np.zeros(facets.size), "k|", markeredgewidth=0.5)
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
    ax.add_collection(LineCollection(cast(list, facets), colors="k", linewidths=0.15))
    ax.set_aspect("equal")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
