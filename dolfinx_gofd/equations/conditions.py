"""The given values of an unknown: from the exterior data of its fractional terms, and from bcs."""

from collections.abc import Callable, Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.equations.boundary_values import BoundaryRule
from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.terms import CompiledTerm
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.layer import Layer, State
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support.assembly import Compiler, scalar_type
from dolfinx_gofd.support.compat import space_of_condition
from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.values import require_finite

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
        rules = [
            BoundaryRule(term, component, unknown)
            for term, acted_on in zip(terms, unknown.roles.acted_on, strict=True)
            for component in acted_on
        ]
        # The simplest rule of each component sets its values, and the others must agree.
        self._rules = sorted(rules, key=lambda rule: (not rule.is_direct, len(rule.others)))
        self._leading = list({rule.component: rule for rule in self._rules[::-1]}.values())
        self.held, self.governed, self._open, fixed = np.zeros((4, self._components.owned), bool)
        for bc in self.bcs:
            dofs, owned = bc.dof_indices()
            self.held[dofs[:owned]] = True
        for rule in rules:
            fixed[rule.rows] |= rule.scheme.fixed
            self.governed[rule.rows] |= rule.scheme.boundary
            self._open[rule.rows] = rule.scheme.boundary & rule.is_explicit
        self.constraints = Constraints(fixed | (self.held & ~self.governed))

    def compile(self, coefficients: Coefficients, compiler: Compiler) -> None:
        """Take what the Functions now stand for."""
        for rule in self._rules:
            rule.compile(coefficients, compiler)

    def exterior(self) -> np.ndarray:
        """The nodal values of the lift of each component's exterior data."""
        values = np.zeros(self._components.owned, PETSc.ScalarType)
        for rule in self._leading:
            values[rule.rows] = rule.term.lift.values
        return values

    def compute(self) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns at the constrained dofs, and the rest of the weighted components."""
        components, layer, wanted = self._components, self._unknown.layer, self.read_bcs()
        require_finite(components.comm, "bcs", wanted)
        values = np.where(self.held & ~self.governed & ~layer.is_weighted, wanted, self.exterior())
        if components.anywhere(values[self._open & ~self.held]):
            warn(
                "The operand of a fractional term does not hold the unknown, which nevertheless "
                "takes the term's exterior data on the boundary. That suits forward Euler, but not "
                "a rate, as in a Runge-Kutta stage. State the boundary values in bcs."
            )
        values = np.where(self._open & self.held, wanted, values)
        self._invert(values)
        for rule in self._leading:
            if rule.scheme.weight and self._is_harmonic(rule):
                values[rule.rows] = rule.scheme.weight.extend(values[rule.rows])
        self._check(values)
        rest, given = values * layer.is_weighted, np.where(self.held, wanted, values)
        if self._differ(given - values, [given, values], self.governed):
            raise ValueError(
                "bcs differ from the exterior data on the boundary, where the fractional term "
                "sets the value. Pass the data as exterior= to that term."
            )
        values = np.where(self.governed, values, given)
        return ~self.constraints.free * (values - rest) / layer.scale, rest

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
        self,
        by_held: np.ndarray,
        by_values: Callable[[], np.ndarray],
        f: fem.Function,
        source: Components,
    ) -> np.ndarray:
        """The derivatives by a Function through the given values.

        Args:
            by_held: Those by the nodal value of each constrained dof.
            by_values: Gives those by all nodal values, with the factor held.
            f: The Function.
            source: Its space.
        """
        result, by_bcs = np.zeros(source.owned), by_held * (self.held & ~self.governed)
        for rule in self._leading:
            weight, rows = rule.scheme.weight, rule.rows
            is_set = (self._open & self.held)[rows]
            if not self._components.anywhere(is_set) and not rule.holds(f):
                continue
            # Where bcs or bounds hold a weighted dof, the factor makes up for the rest.
            by_rest = (by_values() - ~self.governed * by_held if weight else by_held)[rows]
            by_bcs[rows] += is_set * (weight.extend_transposed(by_rest) if weight else by_rest)
            if rule.holds(f):
                if any(other.others for other in self._leading):
                    raise ValueError(
                        f"The control {f.name} changes the boundary values of several components "
                        "through w in op(w, v). Write a term for each, and one for the control."
                    )
                result += rule.pull_back(by_rest, f, source)
        # Numbering its dofs shows where each of them goes.
        array, saved = f.x.array, f.x.array.copy()
        array[:] = 0
        others = self.read_bcs()
        array[:] = 1 + np.arange(len(array))
        origins = np.rint(self.read_bcs() - others).astype(int)
        array[:] = saved
        totals = np.bincount(origins, by_bcs, 1 + len(array))[1:]
        return result + source.accumulate(totals)[: source.owned]

    def convert_bound(
        self,
        name: str,
        bound: np.ndarray,
        layer: Layer | None,
        sign: int,
        given: np.ndarray,
        rest: np.ndarray,
    ) -> np.ndarray:
        """The bound on the unknowns for a lower (sign -1) or upper (+1) one on nodal values."""
        unknown, free = self._unknown, self.constraints.free
        known = (rest + given * unknown.layer.scale).real
        slack, is_known = sign * (bound - known), ~free | self.governed
        rounding = 1e-9 * max(
            self._components.largest(x[np.isfinite(x) & (abs(x) < 1e19)]) for x in (known, bound)
        )
        if self._components.anywhere(is_known & (slack < -rounding)):
            raise ValueError(
                f"The {name} bound excludes the values that the exterior data or bcs prescribe. "
                "Relax it at those dofs."
            )
        # A weighted function that starts on its bound must leave it inwards, faster than its layer.
        slope = unknown.read(layer.state, rest) if layer else 0
        on_boundary = np.where(free & (slack <= rounding), slope, sign * np.inf)
        return np.where(is_known, on_boundary, (bound - rest.real) / unknown.layer.scale)

    def read_bcs(self) -> np.ndarray:
        """The values of bcs at their owned dofs, and zero elsewhere."""
        values = np.zeros(len(self._components.numbers), scalar_type(self._components.W.mesh))
        for bc in self.bcs:
            bc.set(values)
        return values[: self._components.owned]

    def _is_harmonic(self, rule: BoundaryRule) -> bool:
        """Whether the data's own continuation says nothing of the component's rest."""
        if rule.is_explicit:
            return self._components.anywhere((self._open & self.held)[rule.rows])
        return not (rule.is_direct or rule.is_pointwise)

    def _invert(self, values: np.ndarray) -> None:
        """Take Newton steps at each dof, in ``values``, until the operands equal their data."""
        rules, largest = [x for x in self._leading if not x.is_direct], self._components.largest
        tolerance = max(1e-10, 100 * np.finfo(self._unknown.function.dtype).eps)
        for _ in range(_MOST_STEPS):
            errors = [0.0]
            for rule in rules:
                self._unknown.layer.take(State(values, 0 * values))
                step = rule.step()
                values[rule.rows] -= np.where(np.isfinite(step), step, 0)
                errors.append(largest(step[rule.scheme.boundary]))
            if max(errors) <= tolerance * largest(values):
                return

    def _check(self, values: np.ndarray) -> None:
        components = self._components
        self._unknown.layer.take(State(values, 0 * values))
        for rule in self._rules:
            data, boundary = rule.term.lift.values, rule.scheme.boundary
            if not rule.is_explicit:
                misfit = values[rule.rows] - data if rule.is_direct else rule.misfit()
                if self._differ(misfit, [data, data + misfit, values[rule.rows]], boundary):
                    raise ValueError(
                        "No boundary value of the solution makes w in op(w, v) equal its exterior "
                        "data. Those are the values of w, by default zero, and not of the solution."
                        if rule in self._leading
                        else f"Two fractional terms give component {rule.component} different "
                        "values on the boundary. Give both the same exterior data."
                    )
            for other in rule.others if not rule.is_direct else ():
                is_free = np.zeros(components.owned, bool)
                is_free[components.all_rows(other)] = True
                if rule.depends_on(is_free & ~self.held & ~self.governed):
                    raise ValueError(
                        f"w in op(w, v) cannot equal its exterior data on the boundary, since it "
                        f"holds component {other}, which is unknown there. Give that in bcs."
                    )
            rule.require_same_power()
            rule.notice_new_data()

    def _differ(self, difference: np.ndarray, sizes: list[np.ndarray], where: np.ndarray) -> bool:
        largest = self._components.largest
        return not largest(difference[where]) <= _AGREEMENT * max(*map(largest, sizes), 1e-9)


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
