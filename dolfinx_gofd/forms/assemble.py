"""Forms with fractional terms as numbers, vectors and matrices, for users' own solvers."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_one_mesh
from dolfinx_gofd._util.fem_tools import Compiler, create_function, same_space
from dolfinx_gofd._util.linalg import create_vector
from dolfinx_gofd._util.shell import create_shell
from dolfinx_gofd.equation.dirichlet import sort_by_block
from dolfinx_gofd.equation.equation import Equation
from dolfinx_gofd.equation.functional import Functional
from dolfinx_gofd.equation.jacobian import Constrained
from dolfinx_gofd.forms.arguments import Blocks, find_arguments, join_blocks, parse_on
from dolfinx_gofd.forms.parsing import parse
from dolfinx_gofd.mesh.spaces import create_arguments


def assemble(form: Blocks, bcs: Iterable[fem.DirichletBC] = ()) -> complex | PETSc.Vec | PETSc.Mat:
    """A form's present value: a number, a Vec or a shell Mat, by its rank. Collective.

    The constrained dofs are those of ``bcs``, and those that a fractional term of the form holds
    on the boundary. A square matrix has the identity in their rows and columns, and any other has
    zeros. A vector has the values of ``bcs`` there, or else zero; nothing is lifted. Under the
    corrected scheme, vectors and matrices belong to the weighted basis, like ``op.A``.

    Args:
        form: A UFL form, perhaps with fractional terms, or its blocks. As in DOLFINx, each rank
            holds its rows of one block after those of the other.
        bcs: Dirichlet conditions.

    Returns:
        A number, summed over all ranks; or a new PETSc object, which the caller owns.
    """
    form = join_blocks("form", form)
    tests, trials = (find_arguments(form, number) for number in (0, 1))
    if not tests and not trials:
        require_one_mesh("form", form)
        parsed = parse("form", form)
        return Functional(parsed, Compiler(), {}).value() if parsed.pieces() else 0.0

    rows, columns = map(_find_spaces, (tests, trials))
    is_square = list(tests) == list(trials) and all(map(same_space, rows, columns))
    # Any other matrix is the upper right corner of a square one.
    sides = [rows] if is_square else [rows, columns]
    spaces = [W for side in sides for W in side]
    own = [create_arguments(spaces, number) for number in (0, 1)]
    places = zip(
        [*tests.values(), *trials.values()],
        own[0][: len(rows)] + own[1][-len(columns) :],
        strict=False,
    )
    parsed = parse_on("form", ufl.replace(form, dict(places)), spaces, 1 + bool(trials))
    functions = list(map(create_function, spaces))
    F = parsed.substitute(dict(zip(own[1], functions, strict=True)))
    with Equation(F, functions, bcs=sort_by_block(bcs, *sides), name="form") as equation:
        equation.prepare(with_conditions=False)
        if not trials:
            given = equation.conditions.read_bcs() / equation.unknown.scale
            values = equation.constraints.fill(equation.residual(), given)
            return create_vector(equation.comm, values)
        jacobian = equation.jacobian()
        jacobian = replace(jacobian, local=jacobian.local and jacobian.local.copy())
    matrix = Constrained(jacobian, equation.constraints)
    return matrix.create_matrix() if is_square else _create_corner(matrix, len(rows))


def _find_spaces(arguments: dict[int, ufl.Argument]) -> list[fem.FunctionSpace]:
    if len(arguments) > 1 and list(arguments) != list(range(len(arguments))):
        raise ValueError(
            "A block of form has no terms, so its size is unknown. Give it a term with a Constant "
            "that is zero, or assemble the other blocks one by one."
        )
    return [argument.ufl_function_space() for argument in arguments.values()]


def _create_corner(matrix: Constrained, blocks: int) -> PETSc.Mat:
    """The rows of the first blocks of a matrix, in the columns of the others."""
    space = matrix.jacobian.space
    is_row = np.arange(space.owned) < space.slices[blocks].start
    return create_shell(
        space.comm,
        int(is_row.sum()),
        partial(_apply_corner, matrix.apply, is_row),
        transpose=partial(_apply_corner, matrix.transpose, ~is_row),
        columns=int((~is_row).sum()),
    )


def _apply_corner(action: Callable, is_row: np.ndarray, x: np.ndarray) -> np.ndarray:
    whole = np.zeros(len(is_row), x.dtype)
    whole[~is_row] = x
    return action(whole)[is_row]
