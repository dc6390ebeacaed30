"""Bounds on the nodal values of a solution."""

import math
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.schemes.layer import layer_of
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.support.spaces import same_space
from dolfinx_gofd.support.values import is_scalar, scalar_value

type Bound = float | fem.Constant | fem.Function | None


class Bounds:
    """The user's ``(lower, upper)``, which may change between solves. Collective throughout."""

    def __init__(self, bounds: tuple[Bound, Bound], W: fem.FunctionSpace) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError("bounds must be (lower, upper): numbers, Constants, Functions or None.")
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise TypeError("bounds need a real build of PETSc.")
        self.given = bounds
        for bound in bounds:
            if isinstance(bound, fem.Function):
                if not same_space(bound.function_space, W):
                    raise ValueError("A Function in bounds must be in the space of the unknown.")
            elif bound is not None and not is_scalar(bound):
                raise TypeError(
                    "A bound must be a number, a Constant, a Function or None, not "
                    f"{type(bound).__name__}."
                )

    def on_unknowns(self, equation: Equation) -> list[np.ndarray]:
        """The present bounds on the unknowns of a prepared equation."""
        layout, nodal = equation.components, []
        for bound, sign in zip(self.given, (-1, 1), strict=True):
            if isinstance(bound, fem.Function):
                nodal.append(bound.x.array[: layout.owned].astype(float))
            elif bound is None or (isinstance(bound, float) and math.isinf(bound)):
                nodal.append(np.full(layout.owned, sign * np.inf if bound is None else bound))
            else:
                nodal.append(np.full(layout.owned, scalar_value(layout.comm, "bounds", bound)))
        if layout.anywhere(~(nodal[0] <= nodal[1])):
            raise ValueError(
                "bounds must be numbers with lower ≤ upper at every dof. Check their order."
            )
        convert = partial(
            equation.conditions.convert_bound, given=equation.given, rest=equation.rest
        )
        layers = [layer_of(x) if isinstance(x, Solution) else None for x in self.given]
        return list(map(convert, ("lower", "upper"), nodal, layers, (-1, 1)))
