"""The right-hand side (f, v) + L(v), assembled again only when its data change."""

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_gofd.schemes.scheme import Load, Scheme, Source
from dolfinx_gofd.support.assembly import FormWatcher
from dolfinx_gofd.support.expressions import require_expression, require_form
from dolfinx_gofd.support.values import is_callback, is_scalar, scalar_value


def create_source(scheme: Scheme, f: Source, beside_form: bool) -> Load:
    """Check ``f``, and return a collective function that gives the current (f, v)."""
    if is_scalar(f):
        scalar_value(scheme.comm, "f", f)
    elif isinstance(f, ufl.core.expr.Expr):
        require_expression("f", f, scheme.V.mesh)
        form = ufl.inner(f, ufl.TestFunction(scheme.V)) * ufl.dx
        return _watched(scheme.create_source(f, beside_form), form, scheme.comm)
    elif not is_callback(f):
        raise TypeError(
            "f must be a number, a Constant, a callable, a Function or a UFL expression, not "
            f"{type(f).__name__}. Put nodal values into a Function, and a form into L."
        )
    return scheme.create_source(f, beside_form)


def create_load(scheme: Scheme, L: ufl.Form) -> Load:
    """Check ``L``, and return a collective function that gives its current entries."""
    require_form("L", L, 1, scheme.V)
    return _watched(scheme.create_load("L", L), L, scheme.comm)


def _watched(assemble: Load, form: ufl.Form, comm: MPI.Comm) -> Load:
    watcher, values = FormWatcher(form, comm), np.empty(0)

    def load() -> np.ndarray:
        nonlocal values
        if watcher.changed():
            values = assemble()
            watcher.remember()
        return values

    return load
