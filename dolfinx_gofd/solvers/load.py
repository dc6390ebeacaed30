"""The right-hand side (f, v) + L(v)."""

from collections.abc import Callable
from functools import partial

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd import checks
from dolfinx_gofd.assembly import FormWatcher, assemble_vector, compile_form, create_function
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.parallel import errors_shared
from dolfinx_gofd.solvers.grid_forms import GridLoad, GridQuadrature, require_zero_order

type Source = complex | fem.Constant | Callable | fem.Function | ufl.core.expr.Expr
type Load = Callable[[], np.ndarray]

_CHUNK = 2**20


def create_source_load(quadrature: GridQuadrature, f: Source, on_grid: bool) -> Load:
    """A collective function that gives the owned entries of (f, v) for the current ``f``.

    Args:
        quadrature: The grid's quadrature.
        f: The source.
        on_grid: Whether to sum over the grid, as the paper does, or to integrate by finite
            elements. The source must match the way in which the other local terms are treated.
    """
    parts = quadrature.parts
    v = ufl.TestFunction(parts.V)
    if checks.is_scalar(f):
        checks.scalar_value(parts.comm, "f", f)
        simplices = parts.simplices
        integrals = simplices.mass[: simplices.owned] * (simplices.dim + 2) / 2
        unit = parts.point_volume * parts.column_sums if on_grid else integrals
        return lambda: checks.scalar_value(parts.comm, "f", f) * unit

    if isinstance(f, ufl.core.expr.Expr):
        checks.require_expression("f", f, parts.V.mesh)
        nodal = isinstance(f, fem.Function) and checks.same_space(f.function_space, parts.V)
        if nodal and on_grid and not parts.weight:
            # The paper's second right-hand side, f at the vertices.
            unit = parts.point_volume * parts.column_sums
            return lambda: unit * f.x.array[: len(unit)]
        return _create_form_load(quadrature, ufl.inner(f, v) * ufl.dx, on_grid)

    if not checks.is_callback(f):
        raise TypeError(
            "f must be a number, a Constant, a callable, a Function or a UFL expression, not "
            f"{type(f).__name__}. Put nodal values into a Function, and a form into L."
        )
    return _sample_on_grid(parts, f) if on_grid else _sample_in_cells(parts, f)


def create_form_load(quadrature: GridQuadrature, L: ufl.Form) -> Load:
    """A collective function that gives the owned entries of the current ``L``."""
    parts = quadrature.parts
    checks.require_form("L", L, 1, parts.V)
    if parts.weight:
        require_zero_order("L", L)
    return _create_form_load(quadrature, L, on_grid=parts.weight is not None)


def _create_form_load(quadrature: GridQuadrature, form: ufl.Form, on_grid: bool) -> Load:
    parts = quadrature.parts
    if on_grid:
        assemble = GridLoad(quadrature, form).assemble
    else:
        assemble = partial(assemble_vector, compile_form(form, parts.V.mesh))
    watcher, values = FormWatcher(form, parts.comm), np.empty(0)

    def load() -> np.ndarray:
        nonlocal values
        if watcher.changed():
            values = assemble()
            watcher.remember()
        return values

    return load


def sample(name: str, function: Callable, coordinates: Callable, points: np.ndarray) -> np.ndarray:
    """A user's function at numbered points, in pieces that bound the memory. Not collective."""
    pieces = np.array_split(points, len(points) // _CHUNK + 1)
    return np.concatenate([checks.evaluate(name, function, coordinates(p)) for p in pieces])


def _sample_on_grid(parts: Discretisation, f: Callable) -> Load:
    support = parts.support()
    points = parts.first_point + np.flatnonzero(support)

    def load() -> np.ndarray:
        with errors_shared(parts.comm):
            samples = sample("f", f, parts.grid.coordinates, points)
        values = np.zeros(len(support), samples.dtype)
        values[support] = samples
        return parts.point_volume * parts.transfer.from_grid(values)

    return load


def _sample_in_cells(parts: Discretisation, f: Callable) -> Load:
    msh = parts.V.mesh
    element = basix.ufl.quadrature_element(msh.basix_cell(), degree=4, dtype=msh.geometry.x.dtype)
    samples = create_function(fem.functionspace(msh, element))
    x = samples.function_space.tabulate_dof_coordinates()
    form = compile_form(ufl.inner(samples, ufl.TestFunction(parts.V)) * ufl.dx, msh)

    def load() -> np.ndarray:
        with errors_shared(parts.comm):
            samples.x.array[:] = sample("f", f, lambda rows: x[rows].T, np.arange(len(x)))
        return assemble_vector(form)

    return load
