"""The given values of an unknown: from the exterior data of its fractional terms, and from bcs."""

import math
import numbers
from collections.abc import Iterable
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.interpolation import Interpolant
from dolfinx_gofd.equations.structure import as_use, flatten, from_entries
from dolfinx_gofd.equations.terms import CompiledTerm
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.geometry.layout import Layout
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support.assembly import assign, scalar_type
from dolfinx_gofd.support.compat import space_of_condition
from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.values import is_scalar, require_finite, scalar_value

_MOST_STEPS = 50
# Two sources agree on a value if they differ by less than this share of the solution's data.
_AGREEMENT = 1e-3


class Conditions:
    """The constrained dofs of one equation. Every method is collective.

    Args:
        unknown: The unknown.
        terms: The equation's terms.
        bcs: The user's conditions.
    """

    def __init__(
        self, unknown: Unknown, terms: list[CompiledTerm], bcs: Iterable[fem.DirichletBC]
    ) -> None:
        self._unknown, self._components = unknown, unknown.components
        self.bcs = _checked(bcs, self._components.W)
        self._governors = [
            _Governor(term, component, unknown)
            for term, acted_on in zip(terms, unknown.roles.acted_on, strict=True)
            for component in acted_on
        ]
        self.held, self.governed, fixed = np.zeros((3, self._components.owned), bool)
        for bc in self.bcs:
            dofs, owned = bc.dof_indices()
            self.held[dofs[:owned]] = True
        for governor in self._governors:
            fixed[governor.rows] |= governor.scheme.fixed
            self.governed[governor.rows] |= governor.boundary
        self.constraints = Constraints(fixed | (self.held & ~self.governed))

    def compute(self) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns at the constrained dofs, and the rest of the weighted components."""
        components, unknown = self._components, self._unknown
        values, seen = np.zeros(components.owned, PETSc.ScalarType), set()
        for governor in self._governors:
            found = governor.solve()
            if governor.component not in seen:
                values[governor.rows] = found
                seen.add(governor.component)
            elif self._differ(values[governor.rows], found, governor.boundary):
                raise ValueError(
                    f"Two fractional terms give component {governor.component} different values "
                    "on the boundary. Give both the same exterior data."
                )
        rest = values * unknown.is_weighted
        if self.bcs:
            given = np.where(self.held, self.read_bcs(), values)
            require_finite(components.comm, "bcs", given)
            if self._differ(values, given, self.governed):
                raise ValueError(
                    "bcs differ from the exterior data on the boundary, where the fractional term "
                    "sets the value. Pass the data as exterior= to that term."
                )
            values = np.where(self.governed, values, given)
        return ~self.constraints.free * (values - rest) / unknown.trial_scale, rest

    def doubt_thin_sets(self, component: int, scheme: Scheme) -> None:
        """Warn if bcs hold dofs of a component that lie neither in nor beside a held cell."""
        dofs, rows = scheme.dofs, self._components.rows(component, scheme.dofs)
        held = dofs.with_ghosts((self.held & ~self.governed)[rows]) > 0
        solid = (held | dofs.with_ghosts(self.governed[rows]).astype(bool))[dofs.of_cells]
        covered = dofs.sum_at(dofs.of_cells[dofs.near(solid.all(axis=1))], 1.0) > 0
        if dofs.anywhere(held & ~covered):
            effect = (
                "As the mesh is refined, they lose their effect, so u has no limit that obeys them"
                if scheme.s <= 0.5
                else f"The error then falls like h^{2 * scheme.s - 1:.2g} at best"
            )
            warn(
                f"bcs hold a set without volume, such as the boundary, under an operator of order "
                f"s = {scheme.s:g}. {effect}. Hold a layer of whole cells instead."
            )

    def pull_back(
        self, by_unknowns: np.ndarray, function: fem.Function, source: Layout
    ) -> np.ndarray:
        """The derivatives by a Function's dofs through the values of bcs."""
        for governor in self._governors:
            governor.require_independent(function)
        # Numbering its dofs shows where each of them goes.
        array, saved = function.x.array, function.x.array.copy()
        array[:] = 0
        others = self.read_bcs()
        array[:] = 1 + np.arange(len(array))
        origins = np.rint(self.read_bcs() - others).astype(int) * (self.held & ~self.governed)
        array[:] = saved
        totals = np.bincount(origins, by_unknowns / self._unknown.trial_scale, 1 + len(array))
        return source.accumulate(totals[1:])[: source.owned]

    def convert_bound(
        self, name: str, bound: np.ndarray, sign: int, given: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        """The bound on the unknowns for a lower (sign -1) or upper (+1) one on nodal values."""
        unknown, free = self._unknown, self.constraints.free
        known = (rest + given * unknown.trial_scale).real
        slack, is_known = sign * (bound - known), ~free | self.governed
        rounding = 1e-9 * max(
            self._components.largest(x[np.isfinite(x) & (abs(x) < 1e19)]) for x in (known, bound)
        )
        if self._components.anywhere(is_known & (slack < -rounding)):
            raise ValueError(
                f"The {name} bound excludes the values that the exterior data or bcs prescribe. "
                "Relax it at those dofs."
            )
        # A weighted function that starts on its bound at the boundary must leave it inwards.
        on_boundary = np.where(free & (slack <= rounding), 0, sign * np.inf)
        return np.where(is_known, on_boundary, (bound - rest.real) / unknown.trial_scale)

    def read_bcs(self) -> np.ndarray:
        """The values of bcs at their owned dofs, and zero elsewhere."""
        values = np.zeros(len(self._components.numbers), scalar_type(self._components.W.mesh))
        for bc in self.bcs:
            bc.set(values)
        return values[: self._components.owned]

    def _differ(self, first: np.ndarray, second: np.ndarray, where: np.ndarray) -> bool:
        largest = self._components.largest
        return largest((first - second)[where]) > _AGREEMENT * max(
            largest(first), largest(second), 1e-9
        )


class _Governor:
    """Finds the values of a component at which a term's operand equals its exterior data."""

    def __init__(self, term: CompiledTerm, component: int, unknown: Unknown) -> None:
        self._term, self._unknown = term, unknown
        self.component, self.scheme = component, term.scheme
        dofs = self.scheme.dofs
        self.rows = unknown.components.rows(component, dofs)
        self.boundary = self.scheme.boundary
        self._previous: np.ndarray | None = None
        self._inverts = False
        self._is_explicit = unknown.function not in ufl.algorithms.extract_coefficients(term.term.w)
        use = as_use(flatten(term.term.w))
        self._is_bare = use is not None and not use.order

    def solve(self) -> np.ndarray:
        wanted, previous, dofs = self._term.lift.values, self._previous, self.scheme.dofs
        self._previous = wanted
        if self._is_explicit or self._is_bare or not dofs.anywhere(self.boundary):
            return wanted
        # In a mean over time steps, data that do not change hold for the new step too. Otherwise
        # an initial value that differs from them would make the boundary oscillate for ever.
        is_zero = not dofs.anywhere(wanted)
        is_steady = isinstance(self._term.term.exterior.g, numbers.Number) or (
            previous is not None and not dofs.anywhere(previous != wanted)
        )
        if (is_zero or is_steady) and self._maps_to_itself(1.7):
            return wanted
        keeps_zero = is_zero and self._maps_to_itself(0.0)
        if keeps_zero:
            values = self._evaluate(wanted)
            if dofs.largest(values[self.boundary]) <= 1e-12 * dofs.largest(values):
                return wanted
        if (found := self._invert(wanted)) is not None:
            self._inverts = True
            return found
        if keeps_zero:  # As in (u² + un²) / 2, for an initial value that misses the data.
            return wanted
        raise ValueError(
            "No boundary value of the solution makes w in op(w, v) equal its exterior data. "
            "Those are the values of w, by default zero, and not of the solution."
        )

    def require_independent(self, function: fem.Function) -> None:
        if self._inverts and function in ufl.algorithms.extract_coefficients(self._term.term.w):
            raise ValueError(
                f"The control {function.name} changes the solution's boundary values through w in "
                "op(w, v, exterior=...). Write one term for the solution and one for the control."
            )

    def _maps_to_itself(self, value: float) -> bool:
        """Whether the operand has a value if every Function like the unknown has it."""
        w, u = self._term.term.w, self._unknown.function
        uniform = from_entries([value] * math.prod(u.ufl_shape), u.ufl_shape)
        alike = [
            f
            for f in ufl.algorithms.extract_coefficients(w)
            if f.ufl_element() in (u.ufl_element(), self.scheme.V.ufl_element())
        ]
        try:
            result = flatten(
                ufl.replace(w, {f: uniform if f.ufl_shape else ufl.as_ufl(value) for f in alike})
            )
            return (
                is_scalar(result)
                and abs(scalar_value(self.scheme.comm, "w", result) - value) < 1e-12
            )
        except (ArithmeticError, ValueError):
            return False

    def _evaluate(self, values: np.ndarray) -> np.ndarray:
        """The operand, where the component has these values."""
        unknown = self._unknown
        array = unknown.rest.x.array[: unknown.components.owned].copy()
        array[self.rows] = values
        assign(unknown.rest, array)
        return self._term.w.rest.values()

    def _invert(self, wanted: np.ndarray) -> np.ndarray | None:
        """Newton's method at each dof, or None if it fails for one on the boundary."""
        dofs, values = self.scheme.dofs, wanted.astype(PETSc.ScalarType)
        varied = self.boundary | (self.scheme.weight is not None)
        for _ in range(_MOST_STEPS):
            misfit = self._evaluate(values) - wanted
            derivative = self._slope.sampling(self._unknown.components).pick(self.rows)
            with np.errstate(all="ignore"):
                step = np.where(varied & (misfit != 0), misfit / derivative, 0)
            is_lost = ~np.isfinite(step)
            size = max(dofs.largest(values), dofs.largest(wanted))
            if dofs.anywhere(is_lost & self.boundary):
                break
            values = values - np.where(is_lost, 0, step)
            if dofs.largest(step[self.boundary]) <= max(1e-10, 100 * dofs.cells.rounding) * size:
                return values
        return None

    @cached_property
    def _slope(self) -> Interpolant:
        return self._term.w.rest.derivative(self._unknown.rest)


def _checked(bcs: Iterable[fem.DirichletBC], W: fem.FunctionSpace) -> list[fem.DirichletBC]:
    conditions = list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"bcs must be a list of DirichletBC objects, not of {type(bc).__name__}."
            )
        if not W.contains(space_of_condition(bc, W)):
            raise ValueError(
                "A condition in bcs is not on the space of the unknown, or on a sub-space of it. "
                "Make it with W or W.sub(i)."
            )
    return conditions
