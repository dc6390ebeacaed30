"""Lagrange elements, with any placing and any order of their nodes."""

import math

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
