"""Quadrature for forms that hold the weight, whose derivative is singular at the boundary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients, extract_type

from dolfinx_gofd._util.ufl_tools import expand_indices, to_entries
from dolfinx_gofd.mesh.quadrature import create_graded_rule
from dolfinx_gofd.schemes.weight import TorsionFunction

# By dimension and then degree: the least number of points along an axis of a cell at the boundary.
_LEAST_COUNT = {1: (16, 16, 20), 2: (8, 8, 10), 3: (4, 6, 8)}


def substitute(form: ufl.Form, mapping: Mapping) -> ufl.Form:
    """``ufl.replace``, after which integrals that hold a weight get rules that suit it."""
    form = ufl.algorithms.expand_derivatives(form)
    integrals = [(i, ufl.replace(i.integrand(), mapping)) for i in form.integrals()]
    roots = [
        f
        for _, integrand in integrals
        for f in extract_coefficients(integrand)
        if isinstance(f, TorsionFunction)
    ]
    if not roots:
        return ufl.replace(form, mapping)

    # Each cell integral becomes one over the cells at the boundary, and one over the others.
    outer, msh = roots[0].outer_cells, roots[0].function_space.mesh
    given = (integral.subdomain_data() for integral in form.integrals_by_type("cell"))
    first_tags = next((tags for tags in given if tags is not None), None)
    domains: list[tuple[int, np.ndarray]] = []
    result = []
    for integral, integrand in integrals:
        if integral.integral_type() == "exterior_facet":
            require_finite_on_boundary(integrand)
        if integral.integral_type() != "cell":
            result.append(integral.reconstruct(integrand))
            continue
        tags = first_tags if integral.subdomain_data() is None else integral.subdomain_data()
        cells = _cells_of(integral.subdomain_id(), tags, len(outer))
        rules = _choose_rules(integral, integrand, msh)
        for chosen, metadata in zip(
            (cells[~outer[cells]], cells[outer[cells]]), rules, strict=True
        ):
            place = {"subdomain_id": len(domains), "subdomain_data": domains}
            result.append(integral.reconstruct(integrand, metadata=metadata, **place))
            domains.append((len(domains), chosen))
    return ufl.Form(result)


def require_finite_on_boundary(value: ufl.core.expr.Expr) -> None:
    """Raise if an expression holds the derivative of a weight."""
    if any(_has_slope_of_weight(expand_indices(entry)) for entry in to_entries(value)):
        raise ValueError(
            'Under scheme="corrected" a solution rises like dist^s, so its derivative on the '
            "boundary is infinite. For that of its interpolant, copy its values to a Function of "
            "V.clone()."
        )


def _has_slope_of_weight(integrand: ufl.core.expr.Expr) -> bool:
    gradients = extract_type(integrand, ufl.classes.Grad)
    return any(isinstance(gradient.ufl_operands[0], TorsionFunction) for gradient in gradients)


def _cells_of(subdomain: int | str | tuple, tags: Any, count: int) -> np.ndarray:
    """The owned cells of a subdomain."""
    if isinstance(subdomain, str):
        return np.arange(count, dtype=np.int32)
    find = (lambda tag: dict(tags).get(tag, [])) if isinstance(tags, list) else tags.find
    cells = np.concatenate([find(tag) for tag in np.atleast_1d(subdomain)]).astype(np.int32)
    return cells[cells < count]


def _choose_rules(
    integral: ufl.Integral, integrand: ufl.core.expr.Expr, msh: mesh.Mesh
) -> tuple[dict, dict]:
    """The metadata for the inner cells and for the outer ones."""
    given, functions = integral.metadata(), extract_coefficients(integrand)
    roots = [f for f in functions if isinstance(f, TorsionFunction)]
    has_own_rule = given.get("quadrature_rule", "default") != "default"
    if not roots or has_own_rule or any(f.ufl_element().is_quadrature for f in functions):
        return given, given
    plain = ufl.replace(integral.integrand(), dict.fromkeys(roots, ufl.as_ufl(1.0)))
    degree = given.get("quadrature_degree", estimate_total_polynomial_degree(plain))
    # The weight is smooth in the inner cells, but far from constant in the first few.
    space_degree = max(root.degree for root in roots)
    inner = given | {"quadrature_degree": degree + 2 * min(space_degree, 2)}

    count = max(_LEAST_COUNT[msh.topology.dim][min(space_degree, 3) - 1], degree // 2 + 3)
    power = -0.5
    if _has_slope_of_weight(ufl.algorithms.expand_derivatives(integrand)):
        count, power = count * 3 // 2, min(root.power for root in roots) - 1
    points, weights = create_graded_rule(msh.basix_cell(), count, power)
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    return inner, rule
