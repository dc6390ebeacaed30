"""The connected pieces of a domain, and the parts that jumps of a limited length make of them."""

import math
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd.mesh.boundary import cut_boundary
from dolfinx_gofd.mesh.distance import BoundaryTree
from dolfinx_gofd.mesh.dofs import Dofs


def find_pieces(dofs: Dofs) -> np.ndarray:
    """The number of the connected piece of each dof and ghost. Collective."""
    comm, of_cells = dofs.comm, dofs.V.dofmap.list
    edges = np.repeat(of_cells[:, 0], of_cells.shape[1]), of_cells.ravel()
    graph = scipy.sparse.coo_array((np.ones(of_cells.size, bool), edges), (len(dofs.numbers),) * 2)
    count, labels = connected_components(graph, directed=False)
    labels = labels + comm.scan(count) - count
    return _join(comm, labels, [labels, dofs.with_ghosts(labels[: dofs.owned]).astype(int)])


def find_parts(dofs: Dofs, reach: float) -> np.ndarray:
    """The number of each owned dof's part. Gaps below ``reach`` do not separate. Collective."""
    if math.isinf(reach):
        return np.zeros(dofs.owned, int)
    labels = find_pieces(dofs)
    links, own = [], cut_boundary(dofs.cells)
    for piece in range(int(dofs.largest(labels)) + 1):
        others = np.flatnonzero(dofs.on_boundary & (labels != piece))
        boundary = own.select(labels[dofs.of_facets[own.labels, 0]] == piece)
        tree = BoundaryTree(boundary.near(dofs.comm, dofs.points[others], reach))
        near = labels[others[tree.find(dofs.points[others], reach).found]]
        links.append([near, np.full(len(near), piece)])
    return _join(dofs.comm, labels, np.hstack(links))[: dofs.owned]


def _join(comm: MPI.Comm, labels: np.ndarray, links: list | np.ndarray) -> np.ndarray:
    """New labels, which are equal for the pairs that any rank links."""
    pairs = np.hstack(comm.allgather(np.unique(links, axis=1)))
    count = comm.allreduce(labels.max(initial=0), MPI.MAX) + 1
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), pairs), (count, count))
    return connected_components(graph, directed=False)[1][labels]


def sum_over_parts(
    comm: MPI.Comm, labels: np.ndarray, count: int, values: np.ndarray
) -> np.ndarray:
    """Return, for each owned dof, the sum of ``values`` over all dofs with its label. Collective.

    The ``labels`` of the owned dofs lie below ``count``, which is the same on all ranks.
    """
    sums = apply_to_complex(partial(np.bincount, labels, minlength=count), values)
    return comm.allreduce(sums)[labels]
