"""The ways in which a Solution gets a new value: combination, projection and interpolation."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import (
    assemble_vector,
    assign,
    compile_form,
    create_assembler,
    create_function,
)
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.ufl_tools import as_sum, as_use, expand_indices, from_entries
from dolfinx_gofd._util.values import evaluate, is_callback, require_finite, scalar_value
from dolfinx_gofd.mesh.projection import L2Projection
from dolfinx_gofd.mesh.spaces import Components
from dolfinx_gofd.schemes.load import integrate_source
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.solution.state import State, WeightedFunction, refresh, tracker_of
from dolfinx_gofd.solution.weighted_forms import require_finite_on_boundary, substitute

# The entries of a flattened value: UFL expressions or callables.
type Entries = Sequence[Callable | ufl.core.expr.Expr]
type Move = Callable[[fem.Function, fem.Function], None]


def combine(layer: WeightedFunction, entries: Entries) -> State | None:
    """The state for a linear combination of Solutions with these weights, or None. Collective."""
    components = layer.components
    values, factor = np.zeros((2, len(components.numbers)), PETSc.ScalarType)
    if len(entries) != len(components.spaces) or any(map(is_callback, entries)):
        return None
    for c, (entry, space) in enumerate(zip(entries, components.spaces, strict=True)):
        addends = (
            as_sum(expand_indices(scalar * term)).items() for term, scalar in as_sum(entry).items()
        )
        for term, scalar in itertools.chain(*addends):
            number, use = scalar_value(components.comm, "A factor", scalar), as_use(term)
            if term == 1 and layer.weights[c]:
                values[components.all_rows(c)] += number
                continue
            other = use and not use.order and tracker_of(use.terminal)
            if not use or not other or not other.has_factor:
                return None
            k, weight = other.components.of_values[use.entry], layer.weights[c]
            theirs = other.components.spaces[k]
            is_alike = weight.matches(other.weights[k]) if weight else not other.weights[k]
            if not is_alike or theirs.ufl_element() != space.ufl_element():
                return None
            rows, mine = np.empty(len(values), np.int32), components.all_rows(c)
            rows[space.dofmap.list] = theirs.dofmap.list
            values[mine] += number * other.state.values[rows[mine]]
            factor[mine] += number * other.state.factor[rows[mine]]
    return State(values[: components.owned], factor[: components.owned])


def project(layer: WeightedFunction, entries: Entries) -> State:
    """The state for any value. Collective."""
    components = layer.components
    values, factor = np.zeros((2, len(components.numbers)), PETSc.ScalarType)
    for c, weight in enumerate(layer.weights):
        own = [x for x, k in zip(entries, components.of_values, strict=True) if k == c]
        space, numbers = components.collapse(c)
        values[numbers] = _interpolate(space, own)
        if weight:
            rows = components.rows(c, weight.dofs)
            require_finite(components.comm, "The value", values[rows])
            lifting = weight.extend(values[rows])
            factor[rows] = _project(weight, own[0], lifting)
            values[rows] = lifting + weight.nodal * factor[rows]
    return State(values[: components.owned], factor[: components.owned])


def carry(layer: WeightedFunction, source: fem.Function, move: Move | None = None) -> State:
    """The state that interpolates a Function on any mesh, component by component. Collective."""
    refresh(source.function_space.mesh)
    old, new = tracker_of(source), layer.components
    old = old if old and old.is_solution else None
    origin = old.components if old else Components(source.function_space)
    if origin.of_values != new.of_values:
        raise ValueError("The two Functions have different components. Use assign.")
    values, factor = (new.with_ghosts(x) for x in layer.state[:2])
    for c, weight in enumerate(layer.weights):
        (space, numbers), (start, picked) = new.collapse(c), origin.collapse(c)
        moved = partial(_move, move or _find_move(space, start), space)
        known = old and old.weights[c]
        parts = [create_function(start) for _ in range(2)]
        for part, whole in zip(parts, old.parts if old else [source], strict=False):
            part.x.array[:] = whole.x.array[picked]
        values[numbers] = moved(parts[0], values[numbers])
        if known:
            factor[numbers] = moved(parts[1], factor[numbers])
            heights = np.zeros(len(values))
            heights[numbers] = abs(moved(known.torsion, 0.0)) ** known.s
            # On the new boundary a layer vanishes, though the old boundary may lie beside it.
            heights[: new.owned] *= ~layer.is_weighted | (layer.nodal > 0)
            values += heights * factor
        if weight and not (known and known.s == weight.s):
            rows = new.rows(c, weight.dofs)
            factor[rows] = layer.extrapolate(values[: new.owned])[rows]
    return State(values[: new.owned], factor[: new.owned], is_exact=old is not None)


def _move(
    move: Move, space: fem.FunctionSpace, source: fem.Function, start: np.ndarray | float
) -> np.ndarray:
    target = create_function(space)
    target.x.array[:] = start
    move(target, source)
    target.x.scatter_forward()
    return target.x.array.copy()


def _find_move(space: fem.FunctionSpace, start: fem.FunctionSpace) -> Move:
    if space.mesh.ufl_domain() is start.mesh.ufl_domain():
        return fem.Function.interpolate
    old, dim = start.mesh, start.mesh.topology.dim
    # Two meshes of a curved domain differ by less than a cell.
    sizes = old.h(dim, np.arange(old.topology.index_map(dim).size_local, dtype=np.int32))
    padding = max(old.comm.allgather(sizes.max(initial=0))) / 4
    cells = np.arange(len(space.dofmap.list), dtype=np.int32)
    data = fem.create_interpolation_data(space, start, cells, padding)
    return lambda target, source: target.interpolate_nonmatching(source, cells, data)


def _interpolate(space: fem.FunctionSpace, entries: Entries) -> np.ndarray:
    u, comm = create_function(space), space.mesh.comm
    if any(map(is_callback, entries)):
        with errors_shared(comm):
            u.interpolate(lambda x: np.array([evaluate("The value", f, x) for f in entries]))
    else:
        require_finite_on_boundary(ufl.as_vector(entries))
        value = from_entries(entries, u.ufl_shape) + fem.Constant(
            space.mesh, np.zeros(u.ufl_shape, u.dtype)
        )
        u.interpolate(
            fem.Expression(value, space.element.interpolation_points, comm, dtype=u.dtype)
        )
    u.x.scatter_forward()
    return u.x.array.copy()


def _project(
    weight: Weight, value: Callable | ufl.core.expr.Expr, lifting: np.ndarray
) -> np.ndarray:
    """Return the owned factor q for which ω q is nearest in L2 to ``value`` - ``lifting``."""
    dofs = weight.dofs
    V = dofs.V
    known = create_function(V)
    assign(known, lifting)
    trial = weight.expression * ufl.TrialFunction(V)
    test = weight.expression * ufl.TestFunction(V)

    def against_tests(field: ufl.core.expr.Expr) -> fem.Form:
        return compile_form(substitute(ufl.inner(field, test) * ufl.dx, {}), V.mesh)

    if is_callback(value):
        integrals = integrate_source(dofs, value, weight.rule)
        integrals += assemble_vector(against_tests(-known))
    else:
        integrals = assemble_vector(against_tests(value - known))
    require_finite(dofs.comm, "The value", integrals)
    M = create_assembler(against_tests(trial), dofs.comm)()
    with L2Projection(dofs, M, weight.typical == 0) as projection:
        return projection.solve(integrals)
