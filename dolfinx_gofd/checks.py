"""Checks of the arguments that users pass. Each raises on all ranks or on none."""

import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeGuard

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd.parallel import errors_shared


def require_p1(V: fem.FunctionSpace) -> None:
    """Raise unless ``V`` is a scalar, continuous, piecewise linear space on simplices."""
    remedy = 'Use dolfinx.fem.functionspace(msh, ("Lagrange", 1)).'
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}. {remedy}")
    if V.mesh.topology.cell_name() not in ("interval", "triangle", "tetrahedron"):
        raise ValueError(
            f"The mesh has {V.mesh.topology.cell_name()} cells, but only simplices (intervals, "
            "triangles, tetrahedra) are supported. Generate it with those; read_mesh splits "
            "quadrilaterals."
        )
    element = V.ufl_element()
    if (
        element.reference_value_shape != ()
        or element.is_mixed
        or element.is_quadrature
        or element.element_family != basix.ElementFamily.P
        or element.degree != 1
        or element.discontinuous
    ):
        raise ValueError(f"V must be a scalar, continuous P1 space, not {element}. {remedy}")
    if len(V.component()):
        raise ValueError("V is a subspace of another space. Use V.collapse()[0].")


def require_function(V: fem.FunctionSpace, u: fem.Function, name: str) -> None:
    """Raise unless ``u`` is a Function with the dofs of ``V``, of a type that PETSc can hold."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if not same_space(u.function_space, V):
        raise ValueError(
            f"{name} is not in the operator's space: its mesh or element differs. "
            "Interpolate it into op.V."
        )
    _require_petsc_can_hold(name, u)


def require_solution(V: fem.FunctionSpace, u: fem.Function) -> None:
    """Raise unless ``u`` can receive a solution in ``V``."""
    require_function(V, u, "u")
    if not np.can_cast(PETSc.ScalarType, u.dtype, "same_kind"):
        raise TypeError("u is real, but PETSc is complex. Create it with the default dtype.")


def _require_petsc_can_hold(name: str, u: fem.Function) -> None:
    if not np.can_cast(u.dtype, PETSc.ScalarType, "same_kind"):
        raise TypeError(f"{name} is complex, but PETSc is real. Use a complex DOLFINx build.")


def same_space(W: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether ``W`` has the mesh, the element and, on every rank, the dof numbers of ``V``."""
    if W.mesh.ufl_domain() is not V.mesh.ufl_domain() or W.ufl_element() != V.ufl_element():
        return False
    return W is V or V.mesh.comm.allreduce(np.array_equal(W.dofmap.list, V.dofmap.list), MPI.LAND)


def require_order(s: float) -> None:
    """Raise unless ``s`` is a number strictly between 0 and 1."""
    if isinstance(s, bool) or not isinstance(s, numbers.Real):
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


def require_positive(name: str, value: float) -> None:
    """Raise unless ``value`` is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")


def require_finite(comm: MPI.Comm, name: str, values: np.ndarray) -> None:
    """Raise unless ``values``, which come from ``name``, are finite on all ranks. Collective."""
    if not comm.allreduce(np.isfinite(values).all(), MPI.LAND):
        raise ValueError(f"{name} is not finite: it gives NaN or infinity. Check its definition.")


def is_scalar(value: object) -> bool:
    """Whether ``value`` is a number, a Constant, or a UFL expression of those alone."""
    if isinstance(value, ufl.core.expr.Expr):
        kinds = ufl.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
        terminals = ufl.algorithms.extract_type(value, ufl.classes.Terminal)
        return all(isinstance(terminal, kinds) for terminal in terminals)
    return value.ndim == 0 if isinstance(value, np.ndarray) else isinstance(value, numbers.Number)


def scalar_value(comm: MPI.Comm, name: str, scalar: Any) -> complex:
    """The current value of something that ``is_scalar``. Collective."""
    if not is_scalar(scalar):
        raise TypeError(f"{name} must be a number or a Constant, not {type(scalar).__name__}.")
    if isinstance(scalar, ufl.core.expr.Expr) and not isinstance(scalar, fem.Constant):
        require_scalar_shape(name, scalar.ufl_shape)
        values = {
            c: ufl.as_tensor(c.value.tolist()) if c.ufl_shape else ufl.as_ufl(c.value.item())
            for c in ufl.algorithms.analysis.extract_constants(scalar)
        }
        scalar = ufl.replace(scalar, values)(())
    value = np.asarray(scalar.value if isinstance(scalar, fem.Constant) else scalar)
    require_scalar_shape(name, value.shape)
    with errors_shared(comm):
        return _as_petsc_scalars(name, value).item()


def require_scalar_shape(name: str, shape: tuple[int, ...]) -> None:
    """Raise unless ``shape`` is that of a scalar."""
    if shape != ():
        raise ValueError(f"{name} must be a scalar, but has shape {shape}.")


def is_callback(value: object) -> TypeGuard[Callable]:
    """Whether ``value`` is a function of points. UFL's objects are callable too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.BaseForm)


def evaluate(name: str, function: Callable, x: np.ndarray) -> np.ndarray:
    """The checked values of a user's function at points ``(3, n)``. Raises on this rank only."""
    if x.shape[1] == 0:
        return np.empty(0, PETSc.ScalarType)
    values = np.asarray(function(x))
    if values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise ValueError(
            f"{name} returned shape {values.shape} for points of shape {x.shape}. It must return "
            f"one value a point, shape {x.shape[1:]}; x[0], x[1] and x[2] are the coordinates."
        )
    return _as_petsc_scalars(name, np.broadcast_to(values.ravel(), x.shape[1:]), x)


def _as_petsc_scalars(name: str, values: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must give numbers, not {type(values.flat[0]).__name__}.")
    if not (finite := np.isfinite(values)).all():
        place = "" if x is None else f" at {format_point(x[:, finite.argmin()])}"
        raise ValueError(f"{name} is not finite{place}: it gives NaN or infinity.")
    if not np.can_cast(values.dtype, PETSc.ScalarType, "same_kind"):
        if values.imag.any():
            raise TypeError(f"{name} is complex, but PETSc is real. Use a complex DOLFINx build.")
        values = values.real
    return values.astype(PETSc.ScalarType)


def format_point(x: Iterable[float]) -> str:
    """A point, for a message."""
    return f"({', '.join(f'{c:.6g}' for c in x)})"


def require_on_mesh(name: str, item: ufl.core.expr.Expr | ufl.Form, msh: mesh.Mesh) -> None:
    """Raise if an expression or form refers to any other mesh."""
    terminals = ufl.algorithms.extract_type(item, ufl.classes.Terminal)
    if any(d is not msh.ufl_domain() for t in terminals for d in ufl.domain.extract_domains(t)):
        raise ValueError(
            f"{name} is defined on another mesh. Build it on this one; "
            "Function.interpolate_nonmatching carries a Function over."
        )


def require_expression(name: str, expression: ufl.core.expr.Expr, msh: mesh.Mesh) -> None:
    """Raise unless a Function or UFL expression is a scalar field on ``msh``."""
    require_scalar_shape(name, expression.ufl_shape)
    if ufl.algorithms.extract_arguments(expression):
        raise ValueError(f"{name} must not contain a trial or test function.")
    require_on_mesh(name, expression, msh)
    for function in ufl.algorithms.extract_coefficients(expression):
        _require_petsc_can_hold(name, function)


def is_empty(form: object) -> bool:
    """Whether ``form`` is a UFL form that has simplified to nothing."""
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())


def require_form(name: str, form: ufl.Form, rank: int, V: fem.FunctionSpace) -> None:
    """Raise unless ``form`` is a UFL form of the given rank whose arguments are in ``V``."""
    kind = ["linear", "bilinear"][rank - 1]
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a {kind} UFL form: an integrand times ufl.dx, not compiled by "
            f"fem.form. It is a {type(form).__module__}.{type(form).__name__}."
        )
    if len(form.arguments()) != rank:
        raise ValueError(
            f"{name} must be a {kind} form, but it has {len(form.arguments())} trial and test "
            "function(s). ufl.lhs and ufl.rhs split a form."
        )
    require_on_mesh(name, form, V.mesh)
    tagged = {i.integral_type() for i in form.integrals() if i.subdomain_data() is not None}
    for integral in form.integrals():
        if not isinstance(integral.subdomain_id(), str) and integral.integral_type() not in tagged:
            raise ValueError(
                f"{name} integrates over subdomain {integral.subdomain_id()}, but its measure has "
                "no tags. Give it subdomain_data."
            )
    if not all(same_space(argument.ufl_function_space(), V) for argument in form.arguments()):
        raise ValueError(f"The trial and test functions of {name} must come from op.V.")
