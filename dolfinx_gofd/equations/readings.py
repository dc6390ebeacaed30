"""Functions as weighted schemes see them.

A Function holds nodal values. If these come from a weighted solution, such as the last time step,
they stand for that solution and not for its interpolant, which lacks the boundary layer.
"""

from collections.abc import Iterable, Iterator

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.structure import from_entries, to_entries
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.weight import Literal, Parts, Weight
from dolfinx_gofd.support.assembly import assign, scalar_type


class Reading:
    """One Function as Σ ω · factor + rest. Every method is collective.

    Args:
        components: The Function's space.
        weights: For each component, the weights that it may have.

    Attributes:
        factors: A Function for the first weight of each component, one for the second, and so on.
        rest: The rest, which holds all of a component that has no weight.
        probe: The nodal values, but with each weight's ``probe``.
        parts: The rest, the probe and the factors.
        expression: The Function in UFL.
    """

    def __init__(self, components: Components, weights: list[list[Weight]]) -> None:
        self.components, self._weights = components, weights
        W = components.W
        names = ["rest", "probe", *["factor"] * max(map(len, weights))]
        self.parts = [Literal(W, name=name, dtype=scalar_type(W.mesh)) for name in names]
        self.rest, self.probe, *self.factors = self.parts
        entries = to_entries(self.rest)
        for entry, component in enumerate(components.of_values):
            for weight, factor in zip(weights[component], self.factors, strict=False):
                entries[entry] += weight.expression * to_entries(factor)[entry]
        self.expression = from_entries(entries, self.rest.ufl_shape)
        self._seen: np.ndarray | None = None
        self._weighted: list[tuple[int, Weight, np.ndarray]] = []

    def set(self, factors: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Take the owned values of the parts, and return the nodal values."""
        nodal, probe = rest.copy(), rest.copy()
        for slot, weight, rows in self._slots():
            nodal[rows] += weight.nodal * factors[slot, rows]
            probe[rows] += weight.probe * factors[slot, rows]
        for function, values in zip(self.parts, (rest, probe, *factors), strict=True):
            assign(function, values)
        return nodal

    def read(self, function: fem.Function) -> None:
        """Split the present values of the Function."""
        values = function.x.array[: self.components.owned].copy()
        if self._seen is not None and not self.components.anywhere(values != self._seen):
            return
        self._seen, self._weighted = values, []
        factors = np.zeros((len(self.factors), len(values)), PETSc.ScalarType)
        rest = values.astype(PETSc.ScalarType)
        for component, weights in enumerate(self._weights):
            for slot, weight in enumerate(weights):
                rows = self.components.rows(component, weight.dofs)
                parts = weight.recall(values[rows])
                if parts is None and len(weights) == 1 and weight.is_weighted(rest[rows]):
                    parts = Parts(weight.divide(rest[rows]), 0 * rest[rows])
                if parts is not None:
                    factors[slot, rows], rest[rows] = parts
                    self._weighted.append((slot, weight, rows))
                    break
        self.set(factors, rest)

    def pull_back(self, by_parts: np.ndarray) -> np.ndarray:
        """The derivatives by the nodal values, given those by the parts of the last ``read``."""
        by_rest, by_probe, *by_factors = by_parts
        result = by_rest + by_probe
        for slot, weight, rows in self._weighted:
            result[rows] = weight.divide_transposed(
                by_factors[slot][rows] + weight.probe * by_probe[rows]
            )
        return result

    def _slots(self) -> Iterator[tuple[int, Weight, np.ndarray]]:
        for component, weights in enumerate(self._weights):
            for slot, weight in enumerate(weights):
                yield slot, weight, self.components.rows(component, weight.dofs)


class Readings:
    """The readings of the Functions in some forms. Every method is collective.

    Args:
        weights: The weights of the operators in those forms.
        unknown: The Function that is solved for, with its space and each component's weight.
            Functions with its element are read like it.
    """

    def __init__(
        self,
        weights: Iterable[Weight],
        unknown: tuple[fem.Function, Components, list[Weight | None]] | None = None,
    ) -> None:
        self._weights: list[Weight] = []
        for weight in weights:
            if not any(weight is other or weight.matches(other) for other in self._weights):
                self._weights.append(weight)
        self._unknown = unknown
        self._readings: dict[fem.Function, Reading | None] = {}

    def of(self, function: fem.Function) -> Reading | None:
        """A Function's reading, or None if it always stands for itself."""
        if function not in self._readings:
            self._readings[function] = self._create(function)
        return self._readings[function]

    def add(self, function: Literal, reading: Reading) -> None:
        """Let a Function stand for a reading that the caller sets."""
        self._readings[function] = reading

    def mapping(self, item: ufl.Form | ufl.core.expr.Expr, part: str) -> dict:
        """The named part of its reading, for each Function in ``item`` that has one."""
        readings = {f: self.of(f) for f in ufl.algorithms.extract_coefficients(item)}
        return {f: getattr(reading, part) for f, reading in readings.items() if reading}

    def update(self) -> None:
        """Read the present values of all Functions but the unknown."""
        for function, reading in self._readings.items():
            is_unknown = self._unknown and function is self._unknown[0]
            if reading and not is_unknown and not isinstance(function, Literal):
                reading.read(function)

    def _create(self, function: fem.Function) -> Reading | None:
        W = function.function_space
        if not self._weights or isinstance(function, Literal) or len(W.component()):
            return None
        if self._unknown and W.ufl_element() == self._unknown[0].ufl_element():
            _, components, own = self._unknown
            components = components if W is components.W else Components(W)
            weights = [[weight] if weight else [] for weight in own]
        else:
            components = Components(W)
            weights = [
                [weight for weight in self._weights if components.is_in(c, weight.dofs)]
                for c in range(len(components.spaces))
            ]
            # An operator that was made on this very space has the first claim.
            weights = [[w for w in found if w.dofs.V is W] or found for found in weights]
        return Reading(components, weights) if any(weights) else None
