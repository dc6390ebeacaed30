"""Reference cells, and the Lagrange elements on them."""

import itertools
import math
from functools import cache

import basix
import numpy as np
from scipy import special

type Element = basix.finite_element.FiniteElement


def in_double(element: Element, variant: basix.LagrangeVariant | None = None) -> Element:
    """The same element in double precision, perhaps with another placing of its nodes."""
    return basix.create_element(
        element.family,
        element.cell_type,
        element.degree,
        element.lagrange_variant if variant is None else variant,
        dof_ordering=element.dof_ordering,
    )


def to_bernstein(element: Element) -> np.ndarray:
    """The matrix from the dofs to the Bernstein coefficients, between which a function stays.

    These are ordered like the nodes of the element with evenly spaced ones.
    """
    cell, degree = element.cell_type, element.degree
    x = in_double(element, basix.LagrangeVariant.equispaced).points
    is_simplex = len(basix.geometry(cell)) == x.shape[1] + 1
    values = np.ones((len(x), len(x)))
    for part in [x] if is_simplex else x.T[:, :, None]:
        barycentric = np.column_stack([1 - part.sum(axis=1), part])
        powers = np.rint(degree * barycentric)
        multinomials = math.factorial(degree) / special.factorial(powers).prod(axis=1)
        values *= multinomials * (barycentric[:, None] ** powers).prod(axis=2)
    return np.linalg.solve(values, element.tabulate(0, x.astype(element.dtype))[0, :, :, 0])


@cache
def subdivide(cell: basix.CellType, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points ``(n, d)`` and simplices ``(m, d + 1)`` that cut each edge into equal parts."""
    corners = basix.geometry(cell)
    dim = corners.shape[1]
    # Kuhn's triangulation of a cubic lattice: one simplex for each order of the axes.
    orders = np.array(list(itertools.permutations(np.eye(dim, dtype=int))))
    paths = np.pad(orders.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    bases = np.indices((divisions,) * dim).reshape(dim, -1).T
    pieces = (bases[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if len(corners) == dim + 1:
        # Those with descending coordinates fill a simplex, which shears into the reference one.
        pieces = -np.diff(pieces, append=0)
        pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
    points, numbers = np.unique(pieces.reshape(-1, dim), axis=0, return_inverse=True)
    return points / divisions, numbers.reshape(-1, dim + 1)


def subdivide_facets(cell: basix.CellType, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for each facet: points ``[facet, point, axis]``, and simplices ``(m, d)``."""
    corners = basix.geometry(cell)
    dim = corners.shape[1]
    facets = corners[np.array(basix.topology(cell)[dim - 1])]
    if dim == 1:
        return facets, np.zeros((1, 1), int)
    points, pieces = subdivide(basix.cell.subentity_types(cell)[dim - 1][0], divisions)
    return facets[:, :1] + points @ (facets[:, 1:dim] - facets[:, :1]), pieces
