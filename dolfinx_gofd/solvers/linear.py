"""Linear problems with a fractional term."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.operator import FractionalLaplacian, scheme_of
from dolfinx_gofd.schemes.exterior import ExteriorValue, create_exterior
from dolfinx_gofd.schemes.scheme import Source
from dolfinx_gofd.solvers.loads import create_load, create_source
from dolfinx_gofd.solvers.system import LocalTerm, System
from dolfinx_gofd.support.assembly import assign, create_function
from dolfinx_gofd.support.expressions import is_empty
from dolfinx_gofd.support.linalg import multiply
from dolfinx_gofd.support.options import ScopedOptions
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.spaces import require_function, require_solution
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite, scalar_value


class LinearProblem(Owner):
    """coefficient · ((-Δ)^s u, v) + a(u, v) = (f, v) + L(v), with u = ``exterior`` outside.

    Construction and ``solve`` are collective. Each solve sees the current values of Constants,
    Functions and callables, and rebuilds only what depends on those that changed.

    Args:
        op: The fractional Laplacian.
        f: The source: a number, a Constant, a callable on points of shape ``(3, n)``, a
            Function or a UFL expression.
        a: A bilinear UFL form on ``op.V``. GMRES replaces CG if it is not symmetric and positive.
        L: A linear UFL form on ``op.V``.
        coefficient: A number, a Constant, or a UFL expression of those.
        explicit: ``(c, w)`` subtracts c · ((-Δ)^s w, v) from the right-hand side, for a number
            or Constant c and a Function w, as Crank-Nicolson needs. ``(c, w, g)`` gives w its
            own exterior data instead of ``exterior``.
        exterior: The value of u outside the domain, holes included: a number, a Constant or a
            callable. By default zero.
        exterior_reach: How far beyond the domain's bounding box the grid samples a callable
            ``exterior``. By default, far enough.
        exterior_far_value: The value that ``exterior`` is taken to have beyond that reach. By
            default it is integrated there, more coarsely.
        u: The Function that receives the solution; by default a new one.
        preconditioner: ``"icc"``, ``"icc-star"``, ``"multilevel"`` or ``"none"``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: PETSc options for this solver alone, without the prefix.
    """

    def __init__(
        self,
        op: FractionalLaplacian,
        f: Source = 0.0,
        *,
        a: ufl.Form | None = None,
        L: ufl.Form | None = None,
        coefficient: complex | fem.Constant = 1.0,
        explicit: tuple | None = None,
        exterior: ExteriorValue | None = None,
        exterior_reach: float | None = None,
        exterior_far_value: complex | fem.Constant | None = None,
        u: fem.Function | None = None,
        preconditioner: str = "icc",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self._op, self._coefficient = op, coefficient
        self._scheme = scheme = scheme_of(op)
        self._u = create_function(scheme.V) if u is None else u
        require_solution(scheme.V, self._u)
        self._factor, self._expression = scheme.express(self._u)

        a, L = (None if is_empty(form) else form for form in (a, L))
        self._term = None if a is None else LocalTerm(scheme, "a", a)
        self._loads = {"f": create_source(scheme, f, beside_form=a is not None)}
        if L is not None:
            self._loads["L"] = create_load(scheme, L)

        self._exterior = create_exterior(scheme, exterior, exterior_reach, exterior_far_value)
        self._explicit = None
        if explicit is not None:
            if not isinstance(explicit, tuple | list) or len(explicit) not in (2, 3):
                raise TypeError("explicit must be (coefficient, Function), or that and exterior.")
            factor, w, *data = explicit
            scalar_value(scheme.comm, "explicit[0]", factor)
            require_function(scheme.V, w, "explicit[1]")
            own = [create_exterior(scheme, g, exterior_reach, exterior_far_value) for g in data]
            self._explicit = (factor, w, own[0] if own else None)

        options = ScopedOptions(petsc_options_prefix, petsc_options)
        self._system = self._own(System(scheme, preconditioner, options))
        self._x, self._b = map(self._own, self._system.A.createVecs())
        self._update_system()

    @property
    def u(self) -> fem.Function:
        """The solution's nodal values."""
        return self._u

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """The solution in UFL: ``u``, or the more accurate weight times factor if corrected."""
        return self._expression

    @property
    def A(self) -> PETSc.Mat:
        """The system's shell matrix."""
        require_alive(self)
        return self._system.A

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side of the last solve."""
        require_alive(self)
        return self._b

    @property
    def solver(self) -> PETSc.KSP:
        """The Krylov solver."""
        require_alive(self)
        return self._system.krylov.ksp

    def solve(self) -> fem.Function:
        """Solve, and return ``u`` with its ghosts updated.

        Raises:
            ConvergenceError: The solver did not converge; ``u`` is then unchanged.
            ValueError: The data are not finite, or have the wrong shape.
        """
        require_alive(self)
        scheme = scheme_of(self._op)
        self._update_system()
        with timer("right-hand side"):
            load, boundary_values = self._assemble_load()
        # The known boundary values stay out of the solve, where they would distort its norms.
        constraints = self._system.constraints
        self._b.array[:] = constraints.fill(load)
        if self.solver.getInitialGuessNonzero():
            self._x.array[:] = constraints.fill(scheme.read(self._u, "u", strict=False))
        with timer("Krylov solve"):
            self._system.krylov.solve(self._b, self._x)
        self._b.array[:] += boundary_values

        unknowns = constraints.fill(self._x.array_r, boundary_values)
        assign(self._factor, unknowns)
        scheme.write(unknowns, self._u)
        return self._u

    def _update_system(self) -> None:
        coefficient = scalar_value(self._scheme.comm, "coefficient", self._coefficient)
        self._system.refresh(coefficient, self._term)

    def _assemble_load(self) -> tuple[np.ndarray, np.ndarray]:
        scheme, terms, constraints = self._scheme, self._system.terms, self._system.constraints
        lift = self._exterior.lift()
        load = -terms.coefficient * lift.action
        if terms.local is not None and scheme.comm.allreduce(int(lift.values.any())):
            load = load - multiply(terms.local, lift.values)
        for name, assemble in self._loads.items():
            values = assemble()
            require_finite(scheme.comm, name, values[constraints.free])
            load = load + values
        if self._explicit:
            factor, w, exterior = self._explicit
            action = scheme.product(constraints.fill(scheme.read(w, "explicit[1]", strict=False)))
            action += (exterior.lift() if exterior else lift).action
            load = load - scalar_value(scheme.comm, "explicit[0]", factor) * action
        return load, lift.values
