"""Problems that are written as one form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, override

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_no_views, require_on_mesh, require_solution
from dolfinx_gofd._util.fem_tools import (
    IS_COMPLEX,
    ChangeDetector,
    Compiler,
    assign,
    create_function,
    find_data,
)
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, require_alive
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd._util.ufl_tools import depends_on
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.equation.dirichlet import sort_by_block
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.forms.arguments import Blocks, parse_on
from dolfinx_gofd.forms.parsing import parse
from dolfinx_gofd.mesh.spaces import create_arguments
from dolfinx_gofd.operators.base import Operator, was_made_from
from dolfinx_gofd.solution.solution import Destination, Solution, standing_for
from dolfinx_gofd.solution.state import refresh, weighted_state
from dolfinx_gofd.solvers.adjoint import Adjoint, Control, Solved
from dolfinx_gofd.solvers.bounds import Bound, Bounds
from dolfinx_gofd.solvers.linear import LinearSolver
from dolfinx_gofd.solvers.newton import NewtonSolver
from dolfinx_gofd.solvers.safeguards import solve_linear, solve_nonlinear


class BaseProblem(Owner):
    """Solves an equation for the user's Functions. The subclasses only write its form.

    Args:
        equation: The equation, which this object takes over.
        functions: The Function that receives each block of the solution.
        options: The user's options.
        preconditioner: The name that the user chose.
        use_newton: Whether to take Newton's method, or else a single Krylov solve.
        bounds: The bounds for Newton's method, if there are any.
    """

    _is_list = False

    def __init__(
        self,
        equation: Equation,
        functions: Sequence[fem.Function],
        options: ScopedOptions,
        preconditioner: str,
        use_newton: bool,
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        self._equation = self._own(equation)
        self._functions = list(functions)
        self._bounds = bounds
        equation.require_whole_data()
        pairs = zip(functions, equation.unknown.weighted_functions, strict=True)
        self._destinations = [Destination(u, unknown) for u, unknown in pairs]
        # The unknowns of the last solution, and whether each of them rests on a bound.
        self._solution: np.ndarray | None = None
        self._active: np.ndarray | bool = False

        self._newton: NewtonSolver | None = None
        if use_newton:
            newton = NewtonSolver(equation, self._functions, options, preconditioner, bounds)
            self._newton = self._own(newton)
            self._linear = newton.linear
        else:
            self._linear = self._own(LinearSolver(equation, preconditioner, options))
            self._b = self._own(self._linear.A.createVecLeft())
            self._linear.set_operators(equation.jacobian())

    @property
    def u(self) -> Any:
        """The Function with the solution's nodal values, or a list with one for each block."""
        return self._as_given(self._functions)

    @property
    def expression(self) -> Any:
        """What ``u`` now stands for, in UFL: under the corrected scheme, with its layer."""
        return self._as_given([destination.expression for destination in self._destinations])

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The KSP of a linear problem, or the SNES of a nonlinear one."""
        require_alive(self)
        return self._newton.snes if self._newton else self._linear.ksp

    def solve(self) -> Any:
        """Solve, and return ``u`` with its ghosts updated. Newton's method starts from ``u``.

        Raises:
            ConvergenceError: The solver did not converge; ``u`` is then unchanged.
            ValueError: The data are not finite, or have the wrong shape.
        """
        require_alive(self)
        equation = self._equation
        with timer("right-hand side"):
            equation.prepare()
        x = self._solve_by_newton(self._newton) if self._newton else self._solve_by_krylov()

        self._solution = equation.constraints.fill(x, equation.given)
        states = equation.unknown.states(self._solution, equation.lifting)
        for destination, state in zip(self._destinations, states, strict=True):
            destination.write(state)
        equation.advise()
        return self.u

    def _solve_by_krylov(self) -> np.ndarray:
        """Return the free unknowns of a linear equation."""
        equation = self._equation
        self._linear.set_operators(equation.jacobian())
        with timer("right-hand side"):
            equation.set(equation.given)
            # The given values stay out of the solve, where they would distort its norms.
            b = equation.constraints.fill(-equation.residual())
        require_finite(equation.comm, "The right-hand side", b)
        self._linear.nullspace.require_solvable(b)
        self._b.array[:] = b + equation.given
        with timer("Krylov solve"):
            guess = self._read_guess() if self._linear.ksp.getInitialGuessNonzero() else None
            return solve_linear(self._linear, b, guess)

    def _solve_by_newton(self, newton: NewtonSolver) -> np.ndarray:
        """Return the free unknowns. The Functions show each iterate, and are then restored."""
        guess = self._read_guess()
        saved = [u.x.array.copy() for u in self._functions]
        try:
            x, self._active = solve_nonlinear(newton, guess)
        finally:
            for u, values in zip(self._functions, saved, strict=True):
                assign(u, values)
        return x

    def _read_guess(self) -> np.ndarray:
        """Return the free unknowns that come nearest to the present state of the Functions."""
        equation = self._equation
        states = [destination.read() for destination in self._destinations]
        for state in states:
            require_finite(equation.comm, "The initial guess u", state.values)
        return equation.constraints.fill(equation.unknown.read(states, equation.lifting))

    def _as_given(self, blocks: list) -> Any:
        """Return an item for each block as a list, or alone if the user gave a single Function."""
        return list(blocks) if self._is_list else blocks[0]


class Problem(BaseProblem):
    """F(u; v) = 0 for all test functions v, where F may hold any number of fractional terms.

    A linear F costs one Krylov solve, and any other takes Newton's method. A component of ``u``
    takes its boundary values from the fractional term that acts on it, and others from ``bcs``.

    Construction and all methods are collective. Each solve sees the current values of Constants,
    Functions and callables, and rebuilds only what depends on those that changed.

    Args:
        F: The residual, written with ``u`` or with a trial function.
        u: The Function that receives the solution, in a scalar, vector or mixed space. For a form
            on a ``ufl.MixedFunctionSpace``, a list with a Function for each of its spaces.
        J: The matrix of Newton's method, fractional terms included; by default the derivative of F.
        bcs: Dirichlet conditions, for inner regions and for components without a fractional term.
        bounds: ``(lower, upper)`` for the nodal values: numbers, Constants, Functions or None,
            or lists of those for a list of unknowns.
        preconditioner: ``"icc"``, ``"icc-star"``, ``"multilevel"`` or ``"none"``.
        petsc_options_prefix: The solver's options prefix; by default a unique one.
        petsc_options: PETSc options for this solver alone, without the prefix.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the compilation of its code.
    """

    def __init__(
        self,
        F: Blocks,
        u: fem.Function | Sequence[fem.Function],
        *,
        J: Blocks | None = None,
        bcs: Iterable[fem.DirichletBC] = (),
        bounds: tuple[Bound, Bound] | None = None,
        preconditioner: str = "multilevel",
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._is_list = isinstance(u, list | tuple)
        functions = _checked(list(u) if self._is_list else [u])
        spaces = [function.function_space for function in functions]
        unknowns = list(map(create_function, spaces))
        own: dict = {}
        for function, unknown in zip(functions, unknowns, strict=True):
            own |= standing_for(function, unknown)

        form, trials = parse_on("F", F, spaces), create_arguments(spaces, 1)
        for block, test in enumerate(create_arguments(spaces, 0)):
            if not any(depends_on(piece, [test]) for piece in form.pieces()):
                raise ValueError(
                    f"F has no test function for the unknown {block}, so no equation. Multiply "
                    "each of its terms by one, and give each Function in u a term."
                )
        if any(depends_on(piece, trials) for piece in form.pieces()):
            own = dict(zip(trials, unknowns, strict=True))
        else:
            require_no_views("F", form.pieces(), functions)
        jacobian = None if J is None else parse_on("J", J, spaces, 2)
        options = ScopedOptions(petsc_options_prefix, petsc_options)
        equation = Equation(
            form.substitute(own),
            unknowns,
            bcs=sort_by_block(bcs, spaces),
            J=jacobian and jacobian.substitute({f: own[f] for f in own if f not in trials}),
            compiler=Compiler(form_compiler_options, jit_options),
        )
        use_newton = bounds is not None or J is not None or not equation.is_linear
        limits = None if bounds is None else Bounds(bounds, spaces)
        super().__init__(equation, functions, options, preconditioner, use_newton, limits)

        scalars = [x for term in form.terms for x in (term.scale, term.amount, *term.call.data)]
        self._data = [x for x in find_data(*equation.F.pieces(), *scalars) if x not in unknowns]
        self._solved_with: ChangeDetector | None = None

    @override
    def solve(self) -> Any:
        msh = self._equation.space.mesh
        refresh(msh)
        # The gradient needs the data as they are now, and u may be among them.
        states = [weighted_state(x) for x in self._data if isinstance(x, Solution)]
        factors = [state.parts[1] for state in states if state]
        detector = ChangeDetector([*self._data, *factors], msh.comm)
        detector.remember()
        u = super().solve()
        self._solved_with = detector
        return u

    def gradient(self, J: ufl.Form, controls: Control | Sequence[Control]) -> Any:
        """The derivatives of a functional at the last solution, by one adjoint solve.

        Args:
            J: A form without arguments, in ``u`` or ``expression``, and perhaps in the controls.
            controls: A Constant, a Function or an operator, or a list of those. They, and all
                other data, must have the values that they had in the last solve.

        Returns:
            For each control: a number for a Constant, or an array if it has a shape; ∂J/∂s for an
            operator; and a Function that holds ∂J/∂(each dof) for a Function.
        """
        require_alive(self)
        if IS_COMPLEX:
            raise TypeError("gradient needs a real build of PETSc.")
        functional = parse("J", J)
        functions = self._functions
        if any(ufl.algorithms.extract_type(x, ufl.Argument) for x in functional.pieces()):
            raise ValueError("J must be a number: a form without trial and test functions.")
        wanted = controls if isinstance(controls, list | tuple) else [controls]
        for control in wanted:
            if not isinstance(control, fem.Constant | fem.Function | Operator):
                raise TypeError(
                    "A control must be a Constant, a Function or an operator, not "
                    f"{type(control).__name__}."
                )
        terms = *self._equation.F.terms, *functional.terms
        if any(was_made_from(term.op, control) for term in terms for control in wanted):
            raise ValueError(
                "A control is part of a variable order or of a kernel, by which there is no "
                "derivative. Take a difference between solves with two operators instead."
            )
        if self._solved_with and self._solved_with.changed():
            raise ValueError(
                "A Function or Constant in F has changed since the last solve began. Call gradient "
                "before you change it, and keep the last time step in a Function other than u."
            )
        for piece in functional.pieces():
            require_on_mesh("J", piece, functions[0].function_space.mesh)
        require_no_views("J", functional.pieces(), functions)
        if self._solution is None:
            raise ValueError("The gradient is taken at the last solution. Call solve() first.")
        solved = Solved(
            self._linear, self._destinations, self._solution, self._active, self._bounds
        )
        adjoint = Adjoint(solved, functional)
        results = [adjoint.differentiate(control) for control in wanted]
        return results if wanted is controls else results[0]


def _checked(functions: list) -> list[fem.Function]:
    """Return the unknowns that the user gave, or raise if they cannot receive a solution."""
    for u in functions or [functions]:
        if not isinstance(u, fem.Function):
            raise TypeError(
                f"u must be a dolfinx.fem.Function, or a list of those, not {type(u).__name__}."
            )
        require_solution(u.function_space, u)
        require_on_mesh("u", u, functions[0].function_space.mesh)
    if len(set(functions)) < len(functions):
        raise ValueError("u holds a Function twice. Give each block a Function of its own.")
    require_no_views("F", [], functions)
    return functions
