"""Checks of UFL expressions and forms. Each raises on all ranks or on none."""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.spaces import require_petsc_can_hold
from dolfinx_gofd.support.values import require_scalar_shape

_ONE_MESH = (
    "and forms that need entity_maps are not supported. Build it on one mesh; "
    "Solution.interpolate or Function.interpolate_nonmatching carries a Function over."
)


def require_on_mesh(name: str, item: ufl.core.expr.Expr | ufl.Form, msh: mesh.Mesh) -> None:
    """Raise if an expression or form refers to any other mesh."""
    terminals = ufl.algorithms.extract_type(item, ufl.classes.Terminal)
    domains = [d for t in terminals for d in ufl.domain.extract_domains(t)]
    domains += [i.ufl_domain() for i in item.integrals()] if isinstance(item, ufl.Form) else []
    if any(domain is not msh.ufl_domain() for domain in domains):
        raise ValueError(f"{name} is defined on another mesh, {_ONE_MESH}")


def require_one_mesh(name: str, form: ufl.Form) -> None:
    """Raise if a form's Functions and geometry are not all on the mesh of its integrals."""
    if not is_empty(form):
        fields = ufl.algorithms.extract_type(form, (ufl.Coefficient, ufl.classes.GeometricQuantity))
        domains = {d for field in fields for d in ufl.domain.extract_domains(field)}
        if len(domains.union(integral.ufl_domain() for integral in form.integrals())) > 1:
            raise ValueError(f"{name} is defined on several meshes, {_ONE_MESH}")


def require_expression(name: str, expression: ufl.core.expr.Expr, msh: mesh.Mesh) -> None:
    """Raise unless a Function or UFL expression is a scalar field on ``msh``."""
    require_scalar_shape(name, expression.ufl_shape)
    if ufl.algorithms.extract_arguments(expression):
        raise ValueError(f"{name} must not contain a trial or test function.")
    require_on_mesh(name, expression, msh)
    for function in ufl.algorithms.extract_coefficients(expression):
        require_petsc_can_hold(name, function)


def require_operand(name: str, operand: ufl.core.expr.Expr, V: fem.FunctionSpace) -> None:
    """Raise unless a UFL expression can be interpolated into ``V``."""
    if not isinstance(operand, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} in op(w, v) must be a Function, a trial or test function, or a UFL "
            f"expression of those, not {type(operand).__name__}."
        )
    if operand.ufl_shape != tuple(V.value_shape) or operand.ufl_free_indices:
        raise ValueError(
            f"{name} in op(w, v) has shape {operand.ufl_shape}, but the operator's space has shape "
            f"{tuple(V.value_shape)}. Pass one component, as from ufl.split."
        )
    require_on_mesh(name, operand, V.mesh)
    for function in ufl.algorithms.extract_coefficients(operand):
        require_petsc_can_hold(name, function)
        if not function.ufl_shape and function.ufl_element() not in ufl.H1:
            warn(
                f"{name} in op(w, v) holds a discontinuous Function. Where it jumps, each dof "
                "takes its value from any one cell. Project it onto a continuous space first."
            )


def require_no_views(name: str, pieces: Iterable, unknowns: Sequence[fem.Function]) -> None:
    """Raise if a form holds a part of an unknown that UFL takes for another. Collective."""
    others = {f for x in pieces for f in ufl.algorithms.extract_coefficients(x)} - set(unknowns)
    has_view = any(np.may_share_memory(f.x.array, u.x.array) for f in others for u in unknowns)
    has_view |= any(len(u.function_space.component()) for u in unknowns)
    if unknowns[0].function_space.mesh.comm.allreduce(has_view, MPI.LOR):
        raise ValueError(
            f"{name} holds u.sub(i) or u.split(), which UFL cannot differentiate. Solve for the "
            "whole of u, and take its components from ufl.split(u)."
        )


def without_views[T: (ufl.Form, ufl.core.expr.Expr)](item: T) -> T:
    """A form or expression with the entries of a Solution in place of each ``sub`` of it."""
    functions = ufl.algorithms.extract_coefficients(item)
    views = {f: f.stands_for for f in functions if hasattr(f, "stands_for")}
    return ufl.replace(item, views) if views else item


def is_empty(form: object) -> bool:
    """Whether ``form`` is a UFL form that has simplified to nothing."""
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())


def require_ufl_form(name: str, form: object) -> None:
    """Raise unless ``form`` is a UFL form."""
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        raise TypeError(
            f"{name} must be a UFL form, be it a functional, linear or bilinear: an integrand "
            "times ufl.dx, not compiled by fem.form, and a - L rather than a == L. It is a "
            f"{type(form).__module__}.{type(form).__name__}."
        )


def require_integrable(name: str, form: ufl.Form) -> None:
    """Raise if a form integrates over a subdomain that has no tags."""
    tagged = {i.integral_type() for i in form.integrals() if i.subdomain_data() is not None}
    for integral in form.integrals():
        if not isinstance(integral.subdomain_id(), str) and integral.integral_type() not in tagged:
            raise ValueError(
                f"{name} integrates over subdomain {integral.subdomain_id()}, but its measure has "
                "no tags. Give it subdomain_data."
            )
