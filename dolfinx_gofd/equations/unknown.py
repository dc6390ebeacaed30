"""The Function that an equation is solved for, and the unknowns that represent it."""

import operator
from collections.abc import Iterator, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.quadrature import substitute
from dolfinx_gofd.equations.readings import Reading, Readings
from dolfinx_gofd.equations.roles import Roles
from dolfinx_gofd.equations.structure import from_entries, to_entries
from dolfinx_gofd.equations.terms import weights_of
from dolfinx_gofd.forms import Term
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.weight import Literal, Parts, Weight
from dolfinx_gofd.support.assembly import assign, scalar_type


class Unknown:
    """Passes between a Function and a vector of unknowns. Every method is collective.

    The unknowns of a weighted component are its factor. Those of the others are nodal values.

    Attributes:
        readings: The readings of all Functions in the equation.
        rest: The Function that holds the rests, and the components without a weight.
        probe: The Function on which operands are evaluated.
        is_weighted: Whether each owned dof belongs to a weighted component.
        trial_scale: The value of ``probe`` for a unit of each unknown.
        test_scale: The same for the test functions.
    """

    def __init__(self, function: fem.Function, v: ufl.Argument, terms: Sequence[Term]) -> None:
        self.function, self.components = function, Components(function.function_space)
        self.roles = roles = Roles(terms, function, v, self.components)
        self.readings = Readings(
            weights_of(terms), (function, self.components, roles.trial_weights)
        )
        self._reading = reading = self.readings.of(function)
        self.rest: fem.Function = reading.rest if reading else function
        self.probe: fem.Function = reading.probe if reading else function
        self.expression = reading.expression if reading else function
        self.trial_scale, self.test_scale = np.ones((2, self.components.owned))
        self.is_weighted = np.zeros(self.components.owned, bool)
        for weight, rows in self.weighted(roles.trial_weights):
            self.trial_scale[rows], self.is_weighted[rows] = weight.probe, True
        for weight, rows in self.weighted(roles.test_weights):
            self.test_scale[rows] = weight.probe

    @property
    def is_nodal(self) -> bool:
        """Whether the unknowns are the Function's own values."""
        return self._reading is None

    @property
    def parts(self) -> list[fem.Function]:
        """The Functions through which the unknowns enter forms."""
        return self._reading.parts if self._reading else [self.function]

    def pull_back(self, by_parts: np.ndarray) -> np.ndarray:
        """The derivatives by the unknowns, given those by the ``parts``."""
        if self._reading is None:
            return by_parts[0]
        by_rest, by_probe, by_factor = by_parts
        return np.where(self.is_weighted, by_factor, by_rest) + self.trial_scale * by_probe

    def create_test_function(self, x: np.ndarray) -> fem.Function:
        """A Function that ``readings`` takes for the test function with the coefficients ``x``."""
        W, weights = self.components.W, self.roles.test_weights
        function = Literal(W, name="adjoint", dtype=scalar_type(W.mesh))
        assign(function, x)
        if any(weights):
            self.readings.add(function, self._create_reading(x, weights)[1])
        return function

    def weighted(self, weights: list[Weight | None]) -> Iterator[tuple[Weight, np.ndarray]]:
        """Each component's weight, if it has one, with its rows."""
        for component, weight in enumerate(weights):
            if weight:
                yield weight, self.components.rows(component, weight.dofs)

    def substitute(self, form: ufl.Form) -> ufl.Form:
        """A form on the unknowns, for one in terms of Functions and plain arguments."""
        mapping = self.readings.mapping(form, "expression")
        for argument in form.arguments():
            weights = self.roles.trial_weights if argument.number() else self.roles.test_weights
            if any(weights):
                factors = [
                    w.expression if (w := weights[c]) else 1 for c in self.components.of_values
                ]
                entries = list(map(operator.mul, factors, to_entries(argument)))
                mapping[argument] = from_entries(entries, argument.ufl_shape)
        return substitute(form, mapping)

    def read(self, values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """The unknowns for owned nodal values."""
        x = values.astype(PETSc.ScalarType)
        for weight, rows in self.weighted(self.roles.trial_weights):
            x[rows] = weight.find_factor(values[rows], rest[rows])
        return x

    def set(self, x: np.ndarray, rest: np.ndarray) -> None:
        """Give the Function, and its reading, the values for the unknowns ``x``."""
        if self._reading:
            x = self._reading.set((x * self.is_weighted)[None], np.where(self.is_weighted, rest, x))
        assign(self.function, x)

    def express(self, x: np.ndarray, u: fem.Function) -> tuple[np.ndarray, ufl.core.expr.Expr]:
        """The nodal values for unknowns without a rest, and UFL for them once ``u`` holds those."""
        if self._reading is None:
            return x, u
        nodal, reading = self._create_reading(x, self.roles.trial_weights)
        return nodal, reading.expression

    def remember(self, x: np.ndarray, rest: np.ndarray, u: fem.Function) -> None:
        """Note that the values of ``u`` are those of a solution with these unknowns."""
        for weight, rows in self.weighted(self.roles.trial_weights):
            weight.remember(u.x.array[rows], Parts(x[rows], rest[rows]))

    def _create_reading(
        self, x: np.ndarray, weights: list[Weight | None]
    ) -> tuple[np.ndarray, Reading]:
        reading, rest = Reading(self.components, [[w] if w else [] for w in weights]), x.copy()
        for _, rows in self.weighted(weights):
            rest[rows] = 0
        return reading.set((x - rest)[None], rest), reading
