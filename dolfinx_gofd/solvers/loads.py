"""The source f of a linear problem."""

import numpy as np
import ufl

from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.scheme import Load, Scheme, Source
from dolfinx_gofd.solution.solution import expand
from dolfinx_gofd.support.assembly import Watcher, find_data
from dolfinx_gofd.support.expressions import require_expression
from dolfinx_gofd.support.structure import to_entries
from dolfinx_gofd.support.values import is_callback, is_scalar, scalar_value, split_value


def create_source(
    scheme: Scheme, f: Source, v: ufl.Argument, beside_form: bool
) -> tuple[ufl.Form, list[tuple[str, np.ndarray, Load]]]:
    """(f, v), as an ordinary form and as the loads that the scheme assembles itself. Collective."""
    components = Components(v.ufl_function_space())
    form, loads = ufl.Form([]), []
    for c, (entry, test) in enumerate(zip(split_value(f, v.ufl_shape), to_entries(v), strict=True)):
        _require_source(scheme, entry)
        entry = expand(entry) if isinstance(entry, ufl.core.expr.Expr) else entry
        load = scheme.create_source(entry, beside_form)
        if load is None:
            form += ufl.inner(entry, test) * ufl.dx
            continue
        if isinstance(entry, ufl.core.expr.Expr) and not is_scalar(entry):
            load = _watched(load, Watcher(find_data(entry), scheme.comm))
        loads.append(("f", components.rows(c, scheme.dofs), load))
    return form, loads


def _require_source(scheme: Scheme, f: Source) -> None:
    if is_scalar(f):
        scalar_value(scheme.comm, "f", f)
    elif isinstance(f, ufl.core.expr.Expr):
        require_expression("f", f, scheme.V.mesh)
    elif not is_callback(f):
        raise TypeError(
            "f must be a number, a Constant, a callable, a Function or a UFL expression, not "
            f"{type(f).__name__}. Put nodal values into a Function, and a form into L."
        )


def _watched(assemble: Load, watcher: Watcher) -> Load:
    values = np.empty(0)

    def load() -> np.ndarray:
        nonlocal values
        if watcher.changed():
            values = assemble()
            watcher.remember()
        return values

    return load
