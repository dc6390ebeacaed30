"""How layers follow the user's edits of nodal values."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem, mesh

from dolfinx_gofd.schemes.layer import Layer, State, layers_on, replace_layer
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.support.spaces import is_clone

# New values below this share of the old ones start afresh, or the old layer would swamp them.
_REPLACED = 0.01

type Sources = list[tuple[Layer, State]]


class _Original(NamedTuple):
    """What a copy takes from a component of a solution."""

    weight: Weight | None
    rows: np.ndarray
    factor: np.ndarray
    is_exact: bool


def refresh(msh: mesh.Mesh) -> None:
    """Let every layer on a mesh catch up with the user's edits. Collective.

    All do so together, so that a copy finds its original however both have changed since.
    """
    if (layers := layers_on(msh)) is None:
        return
    functions = {n: f for n, layer in layers.items() if (f := layer.function()) is not None}
    reports = msh.comm.allgather({n: layers[n].edits() for n in functions})
    # A Function in a cycle of references may have been collected on some ranks only.
    numbers = sorted(set(functions).intersection(*reports), key=lambda n: (layers[n].age, n))
    sources = [(x, x.state) for x in map(layers.__getitem__, numbers) if x.follows and x.is_own]
    for n in [n for n in numbers if any(report[n][1] for report in reports)]:
        layer, owned = layers[n], layers[n].components.owned
        layer.take(State(functions[n].x.array[:owned], layer.parts[1].x.array[:owned]))
        sources.append((layer, layer.state))
        numbers.remove(n)
    for n in [n for n in numbers if any(report[n][0] for report in reports)]:
        others = [source for source in sources if source[0] is not layers[n]]
        layer = _follow(functions[n], layers[n], sorted(others, key=lambda x: not x[1].is_exact))
        if layer.follows and layer.is_own:
            sources.append((layer, layer.state))


def _follow(function: fem.Function, layer: Layer, sources: Sources) -> Layer:
    """Catch up with new nodal values. Return the layer that the Function has afterwards."""
    components, old = layer.components, layer.state
    values, weights, factor = (
        function.x.array[: components.owned].copy(),
        list(layer.weights),
        old.factor.copy(),
    )
    new, before = (np.nan_to_num(x, posinf=0, neginf=0) for x in (values, old.values))
    is_copy, is_exact, change = False, True, new - before
    for c in range(len(weights)):
        rows = components.all_rows(c)
        size = components.largest(new[rows])
        if not components.anywhere(change[rows]):
            is_exact &= old.is_exact
        elif size and (found := _find_original(layer, c, values, sources)):
            weights[c], factor[found.rows], change[rows] = found.weight, found.factor, 0
            is_copy, is_exact = True, is_exact and found.is_exact
        else:
            is_exact = False
            if size < _REPLACED * components.largest(before[rows]):
                factor[rows], change[rows] = 0, new[rows]
    if not (layer.follows or is_copy):
        layer.note(values)
        return layer
    if layer.is_own and not layer.is_bound and not layer.has(weights):
        layer = replace_layer(function, Layer(function, weights, components))
    layer.take(State(values, factor + layer.extrapolate(change), is_exact))
    return layer


def _find_original(layer: Layer, c: int, values: np.ndarray, sources: Sources) -> _Original | None:
    """The solution of which a component is an exact copy."""
    mine, is_free, found = layer.components, layer.is_own and not layer.is_bound, {}
    for i, (source, state) in enumerate(sources):
        theirs = source.components
        if not layer.is_bound and (
            is_clone(theirs.W, mine.W) or not (layer.follows or state.is_exact)
        ):
            continue
        for k, weight in enumerate(source.weights):
            either = weight or layer.weights[c]
            is_usable = is_free or not weight or weight.matches(layer.weights[c])
            if either and is_usable and mine.is_in(c, either.dofs) and theirs.is_in(k, either.dofs):
                rows, picked = mine.rows(c, either.dofs), theirs.rows(k, either.dofs)
                if np.array_equal(values[rows], state.values[picked]):
                    found[i, k] = _Original(weight, rows, state.factor[picked], state.is_exact)
    reports = mine.comm.allgather({key: x.factor.any() for key, x in found.items()})
    for key in sorted(set(found).intersection(*reports)):
        # Data that happen to equal a solution without a layer, such as a constant, stay plain.
        if layer.follows or any(report[key] for report in reports):
            return found[key]
    return None
