"""Bounds on the nodal values of a solution."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import IS_COMPLEX, same_space
from dolfinx_gofd._util.values import is_scalar, scalar_value
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.variable import Variable
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.solution.state import weighted_state

type Bound = float | fem.Constant | fem.Function | Sequence[Bound] | None


class Bounds:
    """The user's ``(lower, upper)``, which may change between solves. Collective throughout."""

    def __init__(self, bounds: tuple[Bound, Bound], spaces: Sequence[fem.FunctionSpace]) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError("bounds must be (lower, upper): numbers, Constants, Functions or None.")
        if IS_COMPLEX:
            raise TypeError("bounds need a real build of PETSc.")
        self._sides = [_by_block(side, spaces) for side in bounds]

    def on_unknowns(self, equation: Equation) -> list[np.ndarray]:
        """The present bounds on the unknowns of a prepared equation."""
        space, signs = equation.space, (-1, 1)
        nodal = np.empty((2, space.owned))
        for values, side, sign in zip(nodal, self._sides, signs, strict=True):
            for block, bound in zip(space.split(values), side, strict=True):
                if isinstance(bound, fem.Function):
                    block[:] = bound.x.array[: len(block)]
                elif bound is None or (isinstance(bound, float) and math.isinf(bound)):
                    block[:] = sign * np.inf if bound is None else bound
                else:
                    block[:] = scalar_value(space.comm, "bounds", bound)
        if space.anywhere(~(nodal[0] <= nodal[1])):
            raise ValueError(
                "bounds must be numbers with lower ≤ upper at every dof. Check their order."
            )
        limits = []
        for values, side, sign in zip(nodal, self._sides, signs, strict=True):
            layers = (weighted_state(x) if isinstance(x, Solution) else None for x in side)
            states = [layer.state if layer else None for layer in layers]
            known = equation.given, equation.lifting
            limits.append(equation.conditions.convert_bound(values, states, sign, *known))
        return limits

    def pull_back(
        self, equation: Equation, x: np.ndarray, by_unknowns: np.ndarray, variable: Variable
    ) -> np.ndarray:
        """The derivatives by a variable, given those by the unknowns ``x`` that rest on a bound."""
        unknown, result = equation.unknown, np.zeros(variable.size)
        for side, limit in zip(self._sides, self.on_unknowns(equation), strict=True):
            for bound, rows in zip(side, equation.space.slices, strict=True):
                is_set = (x == limit) & (
                    ~equation.conditions.governed | isinstance(bound, Solution)
                )
                if isinstance(bound, fem.Function):
                    if bound is variable.terminal:
                        result += unknown.read_transposed(is_set * by_unknowns)[rows]
                elif isinstance(bound, ufl.core.expr.Expr):
                    by_values = is_set * by_unknowns / unknown.scale
                    result += variable.pull_back(bound, by_values[rows].sum())
        return result


def _by_block(side: Bound, spaces: Sequence[fem.FunctionSpace]) -> list:
    bounds = list(side) if isinstance(side, list | tuple) else [side] * len(spaces)
    if len(bounds) != len(spaces):
        raise ValueError("A list in bounds must have one entry for each Function in u.")
    for bound, W in zip(bounds, spaces, strict=True):
        if isinstance(bound, fem.Function):
            if not same_space(bound.function_space, W):
                raise ValueError(
                    "A Function in bounds must be in the space of the unknown. For a list of "
                    "unknowns, give a list of bounds."
                )
        elif bound is not None and not is_scalar(bound):
            raise TypeError(
                "A bound must be a number, a Constant, a Function or None, not "
                f"{type(bound).__name__}."
            )
    return bounds
