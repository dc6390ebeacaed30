"""The connected pieces of a domain, and the parts that jumps of a limited length make of them."""

import math

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_gofd.geometry.boundary import gather_boundary
from dolfinx_gofd.geometry.distance import BoundaryTree
from dolfinx_gofd.geometry.dofs import Dofs


def find_pieces(dofs: Dofs) -> np.ndarray:
    """The number of the connected piece of each dof and ghost. Collective."""
    comm, (starts, columns) = dofs.comm, dofs.pattern
    graph = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1,) * 2)
    count, labels = connected_components(graph, directed=False)
    labels = labels + comm.scan(count) - count
    return _join(comm, labels, [labels, dofs.with_ghosts(labels[: dofs.owned]).astype(int)])


def find_parts(dofs: Dofs, reach: float) -> np.ndarray:
    """The number of each owned dof's part. Gaps below ``reach`` do not separate. Collective."""
    if math.isinf(reach):
        return np.zeros(dofs.owned, int)
    labels = find_pieces(dofs)
    links, outer = [], np.flatnonzero(dofs.on_boundary)
    for piece in range(int(dofs.largest(labels)) + 1):
        boundary = gather_boundary(dofs.cells, chosen=labels[dofs.of_facets[:, 0]] == piece)
        near = labels[outer[BoundaryTree(boundary).find(dofs.points[outer], reach).found]]
        links.append([near, np.full(len(near), piece)])
    return _join(dofs.comm, labels, np.hstack(links))[: dofs.owned]


def _join(comm: MPI.Comm, labels: np.ndarray, links: list | np.ndarray) -> np.ndarray:
    """New labels, which are equal for the pairs that any rank links."""
    pairs = np.hstack(comm.allgather(np.unique(links, axis=1)))
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), pairs), (pairs.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1][labels]
