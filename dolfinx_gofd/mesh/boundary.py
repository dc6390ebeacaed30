"""The mesh's boundary facets, as flat pieces."""

import math
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from dolfinx_gofd._util.mpi import NeighbourExchange
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.layout import Layout
from dolfinx_gofd.mesh.reference import subdivide_facets

# Curved facets are cut into flat pieces, until these stray from them by about this share of
# their size, or until there are this many.
_FLATNESS = 2e-6
_MOST_PIECES = 100_000


class Boundary(NamedTuple):
    """Flat pieces of the boundary, within the plane of the mesh.

    Attributes:
        corners: Their vertices, shape ``(pieces, dim, dim)``.
        normals: Outward unit normals, shape ``(pieces, dim)``.
        areas: Their measures.
        labels: A number that goes with each. At first it is that of its facet.
    """

    corners: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    labels: np.ndarray

    def select(self, chosen: np.ndarray) -> "Boundary":
        """Some of the pieces."""
        return Boundary(*(x[chosen] for x in self))

    def near(self, comm: MPI.Comm, centres: np.ndarray, radii: np.ndarray | float) -> "Boundary":
        """Return these pieces, and those of other ranks that meet some boxes. Collective.

        The boxes have ``centres[box, axis]`` and the half sides ``radii``. The order of the pieces
        does not depend on the partition.
        """
        found = Boundary(*map(NeighbourExchange(comm, self.corners, centres, radii).fetch, self))
        return found.select(np.lexsort([*found.normals.T, *found.corners.mean(axis=1).T]))


def cut_boundary(cells: Cells, divisions: int = 1) -> Boundary:
    """This rank's facets, cut into pieces. Collective."""
    corners, normals = _cut_facets(cells, divisions)
    facets = np.repeat(np.arange(len(corners)), corners.shape[1])
    corners, normals = corners.reshape(-1, cells.dim, cells.dim), normals.reshape(-1, cells.dim)
    areas = np.linalg.norm(normals, axis=1)
    return Boundary(corners, normals / areas[:, None], areas, facets)


def count_divisions(cells: Cells) -> int:
    """How finely to cut the facets, so that flat pieces follow the curved ones. Collective."""
    if cells.dim == 1 or cells.element.dim == cells.dim + 1:
        return 1
    normals = _cut_facets(cells, 2)[1]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    turn = cells.comm.allreduce(abs(normals - normals[:, :1]).max(initial=0), MPI.MAX)
    affordable = (_MOST_PIECES / cells.comm.allreduce(len(normals))) ** (1 / (cells.dim - 1))
    return max(min(math.ceil(math.sqrt(turn / 4 / _FLATNESS)), int(affordable), 64), 1)


def touches_boundary(msh: mesh.Mesh) -> np.ndarray:
    """Whether each owned cell of any mesh has a vertex on an exterior facet. Collective."""
    topology, dim = msh.topology, msh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    outer = mesh.compute_incident_entities(
        topology, mesh.exterior_facet_indices(topology), dim - 1, 0
    )
    counts = Layout(msh.comm, topology.index_map(0)).sum_at(outer, 1.0)
    vertices = topology.connectivity(dim, 0).array.reshape(
        -1, len(basix.geometry(msh.basix_cell()))
    )
    return counts[vertices[: topology.index_map(dim).size_local]].any(axis=1)


def sum_normals(dofs: Dofs) -> np.ndarray:
    """For each owned boundary dof, the sum of the unit normals of its facets. Collective."""
    normals = _cut_facets(dofs.cells, 1)[1].sum(axis=1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sums = [dofs.sum_at(dofs.of_facets, component[:, None]) for component in normals.T]
    return np.transpose(sums)[: dofs.owned][dofs.on_boundary[: dofs.owned]]


def _cut_facets(cells: Cells, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Corners ``[facet, piece, corner, axis]``, and outward normals as long as the areas."""
    dim, (outer, sides) = cells.dim, cells.boundary_facets
    points, pieces = subdivide_facets(cells.kind, divisions)
    centre = basix.geometry(cells.kind).mean(axis=0)
    corners = np.empty((len(outer), len(pieces), dim, dim))
    inward = np.empty((len(outer), 1, dim))
    for side, X in enumerate(points):
        middle = X.mean(axis=0)
        x = cells.map(
            np.vstack([X, middle, middle + 0.1 * (centre - middle)]), outer[sides == side]
        )
        corners[sides == side], inward[sides == side, 0] = x[:, pieces], x[:, -1] - x[:, -2]

    edges = corners[:, :, 1:] - corners[:, :, :1]
    if dim == 3:
        normals = np.cross(edges[:, :, 0], edges[:, :, 1]) / 2
    else:
        normals = edges[:, :, 0, ::-1] * [1, -1] if dim == 2 else np.ones_like(inward)
    return corners, -normals * np.sign((normals * inward).sum(axis=2, keepdims=True))
