"""Bernstein coefficients, between which a polynomial stays on its whole cell."""

import math

import basix
import numpy as np
from scipy import special


def to_bernstein(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """The matrix from a Lagrange element's dofs to its Bernstein coefficients.

    These are ordered like the nodes of the element with evenly spaced ones.
    """
    cell, degree = element.cell_type, element.degree
    variant = basix.LagrangeVariant.equispaced
    x = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    is_simplex = len(basix.geometry(cell)) == x.shape[1] + 1
    values = np.ones((len(x), len(x)))
    for part in [x] if is_simplex else x.T[:, :, None]:
        barycentric = np.column_stack([1 - part.sum(axis=1), part])
        powers = np.rint(degree * barycentric)
        multinomials = math.factorial(degree) / special.factorial(powers).prod(axis=1)
        values *= multinomials * (barycentric[:, None] ** powers).prod(axis=2)
    return np.linalg.solve(values, element.tabulate(0, x.astype(element.dtype))[0, :, :, 0])
