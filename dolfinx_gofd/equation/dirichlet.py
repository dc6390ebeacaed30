"""The given values of an unknown: from the exterior data of its fractional terms, and from bcs."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.compat import space_of_condition
from dolfinx_gofd._util.fem_tools import Compiler, scalar_type
from dolfinx_gofd._util.reporting import warn
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.equation.basis import Unknown
from dolfinx_gofd.equation.boundary_rules import BoundaryRule
from dolfinx_gofd.equation.terms import CompiledTerm
from dolfinx_gofd.equation.variable import Variable
from dolfinx_gofd.mesh.dofs import Constraints
from dolfinx_gofd.schemes.base import Scheme
from dolfinx_gofd.schemes.overlay import Extension
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.solution.coefficients import Coefficients
from dolfinx_gofd.solution.state import State

_MOST_STEPS = 50
# Two sources agree on a value if they differ by less than this share of the solution's data.
_AGREEMENT = 1e-3


class Conditions:
    """The constrained dofs of one equation. Every method is collective.

    Args:
        unknown: The unknown.
        terms: The equation's terms.
        bcs: The user's conditions on each block.
    """

    def __init__(
        self, unknown: Unknown, terms: list[CompiledTerm], bcs: Sequence[Sequence[fem.DirichletBC]]
    ) -> None:
        self._unknown, self._space, self.bcs = unknown, unknown.space, bcs
        self._tolerance = max(1e-10, 100 * np.finfo(scalar_type(unknown.space.mesh)).eps)
        rules = [
            BoundaryRule(term, component, unknown)
            for term, acted_on in zip(terms, unknown.bases.acted_on, strict=True)
            for component in acted_on
            if self._space.anywhere(term.scheme.boundary)
        ]
        # The simplest rule of each component sets its values, and the others must agree.
        self._rules = sorted(rules, key=lambda rule: (not rule.is_direct, len(rule.others)))
        self._leading = list({rule.component: rule for rule in self._rules[::-1]}.values())
        self.held, self.governed, self._open, fixed = np.zeros((4, self._space.owned), bool)
        for conditions, held in zip(bcs, self._space.split(self.held), strict=False):
            for dofs, owned in (bc.dof_indices() for bc in conditions):
                held[dofs[:owned]] = True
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
        """The nodal values of the extension of each component's exterior data."""
        values = np.zeros(self._space.owned, PETSc.ScalarType)
        for rule in self._leading:
            values[rule.rows] = rule.term.extension.values
        return values

    def compute(self) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns at the constrained dofs, and the lifting of the weighted components."""
        space, unknown, wanted = self._space, self._unknown, self.read_bcs()
        require_finite(space.comm, "bcs", wanted)
        values = np.where(
            self.held & ~self.governed & ~unknown.is_weighted, wanted, self.exterior()
        )
        if space.anywhere(values[self._open & ~self.held]):
            warn(
                "The operand of a fractional term does not hold the unknown, which nevertheless "
                "takes the term's exterior data on the boundary. That suits forward Euler, but not "
                "a rate, as in a Runge-Kutta stage. State the boundary values in bcs."
            )
        values = np.where(self._open & self.held, wanted, values)
        self._invert(values)
        for weight, rows in self._harmonic():
            values[rows] = weight.extend(values[rows])
        self._check(values)
        lifting, given = values * unknown.is_weighted, np.where(self.held, wanted, values)
        if self._differ(given - values, [given, values], self.governed):
            raise ValueError(
                "bcs differ from the exterior data on the boundary, where the fractional term "
                "sets the value. Pass the data as exterior= to that term. For a SpectralLaplacian, "
                "write op(u - g, v) with their harmonic extension g."
            )
        values = np.where(self.governed, values, given)
        return ~self.constraints.free * (values - lifting) / unknown.scale, lifting

    def doubt_thin_sets(self, component: int, scheme: Scheme) -> None:
        """Warn if bcs hold dofs of a component that lie neither in nor beside a held cell."""
        dofs, rows = scheme.dofs, self._space.rows(component, scheme.dofs)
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
        self, by_held: np.ndarray, by_lifting: Callable[[], np.ndarray], variable: Variable
    ) -> np.ndarray:
        """The derivatives by a variable through ``compute``, whose steps this takes backwards.

        Args:
            by_held: Those by the nodal value of each constrained dof.
            by_lifting: Gives those by all nodal values, with the factor held.
            variable: The variable.
        """
        unknown, is_bc = self._unknown, self.held & ~self.governed
        result, by_values = np.zeros(variable.size), by_held * self.governed
        lifted = [rule for rule in self._leading if rule.term.extension_may_depend_on(variable)]
        inverted = [rule for rule in self._leading if not rule.is_direct]
        if not unknown.is_nodal and (lifted or inverted or self._space.anywhere(self._open)):
            # Where bcs or bounds hold a weighted dof, the factor makes up for the lifting.
            by_weighted = by_lifting() - ~self.governed * by_held
            by_values = np.where(unknown.is_weighted, by_weighted, by_values)
            for weight, rows in self._harmonic():
                by_values[rows] = weight.extend_transposed(by_values[rows])
        by_data = self._invert_transposed(inverted, by_values)
        for rule in inverted:
            result -= rule.operand.pull_back(by_data[rule], variable)
        is_wanted = (is_bc & ~unknown.is_weighted) | (self._open & self.held)
        for rule in lifted:
            by_extension = by_data.get(rule, 0) + (~is_wanted * by_values)[rule.rows]
            result += rule.term.pull_back_extension(
                Extension(by_extension, 0 * by_extension), variable
            )
        return result + self._pull_back_bcs(is_bc * by_held + is_wanted * by_values, variable)

    def convert_bound(
        self,
        bound: np.ndarray,
        states: Sequence[State | None],
        sign: int,
        given: np.ndarray,
        lifting: np.ndarray,
    ) -> np.ndarray:
        """The bound on the unknowns for a lower (sign -1) or upper (+1) one on nodal values."""
        unknown, free = self._unknown, self.constraints.free
        known = (lifting + given * unknown.scale).real
        slack, is_known = sign * (bound - known), ~free | self.governed
        rounding = 1e-9 * max(
            self._space.largest(x[np.isfinite(x) & (abs(x) < 1e19)]) for x in (known, bound)
        )
        if self._space.anywhere(is_known & (slack < -rounding)):
            raise ValueError(
                f"The {'lower' if sign < 0 else 'upper'} bound excludes the values that the "
                "exterior data or bcs prescribe. Relax it at those dofs."
            )
        # A weighted function that starts on its bound must leave it inwards, faster than its layer.
        flat = (State(x, 0 * x) for x in self._space.split(lifting))
        slope = unknown.read([a or b for a, b in zip(states, flat, strict=True)], lifting)
        on_boundary = np.where(free & (slack <= rounding), slope, sign * np.inf)
        return np.where(is_known, on_boundary, (bound - lifting.real) / unknown.scale)

    def read_bcs(self) -> np.ndarray:
        """The values of bcs at their owned dofs, and zero elsewhere."""
        result = np.zeros(self._space.owned, scalar_type(self._space.mesh))
        for bcs, block, rows in zip(self.bcs, self._space.blocks, self._space.slices, strict=False):
            values = np.zeros(len(block.numbers), result.dtype)
            for bc in bcs:
                bc.set(values)
            result[rows] = values[: block.owned]
        return result

    def _pull_back_bcs(self, by_bcs: np.ndarray, variable: Variable) -> np.ndarray:
        # Numbering the variable's entries shows where each of them goes.
        array, saved = variable.array, variable.array.copy()
        array[:] = 0
        others = self.read_bcs()
        array[:] = 1 + np.arange(len(array))
        origins = np.rint(self.read_bcs() - others).astype(int)
        array[:] = saved
        return variable.add_up(np.bincount(origins, by_bcs, 1 + len(array))[1:].astype(float))

    def _harmonic(self) -> Iterator[tuple[Weight, np.ndarray]]:
        """Yield (weight, rows) for each weighted component whose lifting must be harmonic.

        Those are the components whose boundary values are not simply the exterior data, so that
        the data's own extension cannot serve.
        """
        for rule in self._leading:
            if rule.scheme.weight is None:
                continue
            if rule.is_explicit:
                is_harmonic = self._space.anywhere((self._open & self.held)[rule.rows])
            else:
                is_harmonic = not rule.is_direct and not rule.is_pointwise
            if is_harmonic:
                yield rule.scheme.weight, rule.rows

    def _invert(self, values: np.ndarray) -> None:
        """Take Newton steps at each dof, in ``values``, until the operands equal their data."""
        rules, largest = [x for x in self._leading if not x.is_direct], self._space.largest
        for _ in range(_MOST_STEPS):
            errors = [0.0]
            for rule in rules:
                self._unknown.set_lifting(values)
                step = rule.step()
                values[rule.rows] -= np.where(np.isfinite(step), step, 0)
                errors.append(largest(step[rule.scheme.boundary]))
            if max(errors) <= self._tolerance * largest(values):
                return

    def _invert_transposed(self, rules: list[BoundaryRule], by_values: np.ndarray) -> dict:
        """The derivatives by each rule's data. Those by the values that it sets become zero."""
        by_data, largest = {rule: np.zeros(len(rule.rows)) for rule in rules}, self._space.largest
        for _ in range(_MOST_STEPS):
            is_done = True
            for rule in reversed(rules):
                by_data[rule] += (step := rule.step_back(by_values))
                is_done &= largest(step) <= self._tolerance * largest(by_data[rule])
            if is_done:
                break
        return by_data

    def _check(self, values: np.ndarray) -> None:
        space = self._space
        self._unknown.set_lifting(values)
        for rule in self._rules:
            data, boundary = rule.term.extension.values, rule.scheme.boundary
            if not rule.is_explicit:
                misfit = values[rule.rows] - data if rule.is_direct else rule.misfit()
                if self._differ(misfit, [data, data + misfit, values[rule.rows]], boundary):
                    raise ValueError(
                        "No boundary value of the solution makes w in op(w, v) equal its exterior "
                        "data. Those are the values of w, by default zero, and not of the solution."
                        if rule in self._leading
                        else f"Two fractional terms give component {rule.component} different "
                        "values on the boundary. Give both the same exterior data, or subtract "
                        "them from the operand of a SpectralLaplacian."
                    )
            for other in rule.others if not rule.is_direct else ():
                is_free = np.zeros(space.owned, bool)
                is_free[space.rows(other)] = True
                if rule.depends_on(is_free & ~self.held & ~self.governed):
                    remedy = "Give that in bcs."
                    if other in space.reals:
                        remedy = "A real unknown may only multiply what vanishes on the boundary."
                    raise ValueError(
                        f"w in op(w, v) cannot equal its exterior data on the boundary, since it "
                        f"holds component {other}, which is unknown there. {remedy}"
                    )
            rule.require_same_power()
            rule.notice_new_data()

    def _differ(self, difference: np.ndarray, sizes: list[np.ndarray], where: np.ndarray) -> bool:
        largest = self._space.largest
        return not largest(difference[where]) <= _AGREEMENT * max(*map(largest, sizes), 1e-9)


def sort_by_block(
    bcs: Iterable[fem.DirichletBC], *sides: Sequence[fem.FunctionSpace]
) -> list[list[fem.DirichletBC]]:
    """The user's conditions on each space: those of the unknowns, or of rows and columns."""
    conditions = list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"bcs must be a list of DirichletBC objects, not of {type(bc).__name__}."
            )
        count = max(sum(_is_on(bc, W) for W in spaces) for spaces in sides)
        if not count:
            raise ValueError(
                "A condition in bcs is not on the space of the unknown, or on a sub-space of it. "
                "Make it with W or W.sub(i)."
            )
        if count > 1:
            raise ValueError(
                "A condition in bcs is on a space that several blocks share, so it is not clear "
                "which it is meant for. Give each block a space of its own, by V.clone()."
            )
    return [[bc for bc in conditions if _is_on(bc, W)] for spaces in sides for W in spaces]


def _is_on(bc: fem.DirichletBC, W: fem.FunctionSpace) -> bool:
    return W.contains(space_of_condition(bc, W))
