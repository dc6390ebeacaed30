"""Recovery of second derivatives from vertex values, by quadratic least squares."""

import itertools

import numpy as np
import scipy.sparse

# Near neighbours count for more, which keeps a boundary layer from being smeared.
_FOCUS = 2.0


def recover_hessians(
    x: np.ndarray, cells: np.ndarray, values: np.ndarray, noise: float = 0.0
) -> np.ndarray:
    """The Hessian at each vertex, shape ``(vertices, d, d)``, fitted over two rings of neighbours.

    Args:
        x: Vertex coordinates.
        cells: The vertices of each cell.
        values: Real values at the vertices.
        noise: Quadratic terms that change the values by less than this count as zero.
    """
    count, dim = x.shape
    owners = np.repeat(np.arange(len(cells)), dim + 1)
    incidence = scipy.sparse.csr_array((np.ones(cells.size), (cells.ravel(), owners)))
    ring = incidence @ incidence.T
    patches = ring @ ring
    starts, members = patches.indptr[:-1], patches.indices
    sizes = np.diff(patches.indptr)
    centres = np.repeat(np.arange(count), sizes)

    def patch_means(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        sums = [[np.add.reduceat(a * b, starts) for a in left] for b in right]
        return np.transpose(sums) / sizes[:, None, None]

    # Whitening keeps the fit well conditioned on stretched cells.
    offsets = x[members] - x[centres]
    spreads, directions = np.linalg.eigh(patch_means(offsets.T, offsets.T))
    whiten = directions / np.sqrt(np.maximum(spreads, 1e-16 * spreads[:, -1:]))[:, None]
    y = np.einsum("ni,nij->jn", offsets, whiten[centres])

    pairs = list(itertools.combinations_with_replacement(range(dim), 2))
    basis = np.array([np.ones(len(members)), *y, *(y[i] * y[j] for i, j in pairs)])
    weighted = basis * np.exp(-_FOCUS * (y**2).sum(axis=0) / dim)
    normal = patch_means(weighted, basis)
    # A patch with too few vertices gets the least curvature that fits.
    quadratic = np.arange(dim + 1, len(basis))
    normal[:, quadratic, quadratic] += 1e-11
    rises = (values[members] - values[centres])[None]
    terms = np.linalg.solve(normal, patch_means(weighted, rises))[:, quadratic, 0]
    terms[np.abs(terms).max(axis=1) <= noise] = 0

    half = np.zeros((count, dim, dim))
    half[:, *np.transpose(pairs)] = terms
    return whiten @ (half + half.transpose(0, 2, 1)) @ whiten.transpose(0, 2, 1)
