"""Checks of the arguments that users give. Each raises on all ranks or on none."""

import numbers
from collections.abc import Collection, Iterable, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.fem_tools import same_space
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.ufl_tools import is_empty
from dolfinx_gofd._util.values import require_scalar_shape

_SIMPLICES = ("interval", "triangle", "tetrahedron")

_ONE_MESH = (
    "and forms that need entity_maps are not supported. Build it on one mesh; "
    "Solution.interpolate or Function.interpolate_nonmatching carries a Function over."
)


def require_order(s: object) -> None:
    """Raise unless ``s`` is a number strictly between 0 and 1."""
    if isinstance(s, bool) or not isinstance(s, numbers.Real):
        if hasattr(s, "ufl_shape"):
            raise TypeError(
                "s must be a real number, since it is fixed. For a Constant, use float(s)."
            )
        raise TypeError(f"s must be a real number between 0 and 1, not {s!r}.")
    if not 0 < float(s) < 1:
        raise ValueError(f"s must lie strictly between 0 and 1, not {s}.")


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(name: str, value: int, least: int) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def require_real(name: str, value: float) -> None:
    """Raise unless ``value`` is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, not {value}.")


def require_positive(name: str, value: float) -> None:
    """Raise unless ``value`` is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")


def require_p1(V: fem.FunctionSpace) -> None:
    """Raise unless ``V`` is a scalar, continuous, piecewise linear space on simplices."""
    remedy = 'Use dolfinx.fem.functionspace(msh, ("Lagrange", 1)).'
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}. {remedy}")
    if V.mesh.topology.cell_name() not in _SIMPLICES:
        raise ValueError(
            f"The mesh has {V.mesh.topology.cell_name()} cells, but only simplices (intervals, "
            "triangles, tetrahedra) are supported. Generate it with those; read_mesh splits "
            "quadrilaterals."
        )
    element = V.ufl_element()
    if element.reference_value_shape != () or not is_p1(element):
        raise ValueError(f"V must be a scalar, continuous P1 space, not {element}. {remedy}")
    if len(V.component()):
        raise ValueError("V is a subspace of another space. Use V.collapse()[0].")


def require_lagrange(V: fem.FunctionSpace) -> None:
    """Raise unless ``V`` is a continuous Lagrange space, scalar or with like components."""
    remedy = 'Use dolfinx.fem.functionspace(msh, ("Lagrange", degree)).'
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}. {remedy}")
    element = V.ufl_element()
    if element.is_mixed:
        raise ValueError("V is a mixed space. Make an operator for each part, from V.sub(i).")
    if (
        not _is_lagrange(element)
        or element.is_symmetric
        or not element.basix_element.interpolation_is_identity
    ):
        raise ValueError(f"V must be a continuous Lagrange space, not {element}. {remedy}")


def is_p1(element: ufl.AbstractFiniteElement) -> bool:
    """Whether an element, or each of its components, is continuous and linear on a simplex."""
    return _is_lagrange(element) and element.degree == 1 and element.cell_type.name in _SIMPLICES


def _is_lagrange(element: ufl.AbstractFiniteElement) -> bool:
    is_special = element.is_mixed or element.is_quadrature or element.is_custom_element
    return (
        not is_special
        and element.element_family == basix.ElementFamily.P
        and not element.discontinuous
    )


def require_function(V: fem.FunctionSpace, u: fem.Function, name: str) -> None:
    """Raise unless ``u`` is a Function with the dofs of ``V``, of a type that PETSc can hold."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if not same_space(u.function_space, V):
        raise ValueError(
            f"{name} is not in the operator's space: its mesh or element differs. "
            "Interpolate it into op.V."
        )
    require_petsc_can_hold(name, u)


def require_solution(V: fem.FunctionSpace, u: fem.Function) -> None:
    """Raise unless ``u`` can receive a solution in ``V``."""
    require_function(V, u, "u")
    if not np.can_cast(PETSc.ScalarType, u.dtype, "same_kind"):
        raise TypeError("u is real, but PETSc is complex. Create it with the default dtype.")


def require_petsc_can_hold(name: str, u: fem.Function) -> None:
    """Raise if ``u`` is complex and PETSc is not."""
    if not np.can_cast(u.dtype, PETSc.ScalarType, "same_kind"):
        raise TypeError(f"{name} is complex, but PETSc is real. Use a complex DOLFINx build.")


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
