"""Forms with fractional terms as numbers, vectors and matrices, for users' own solvers."""

from collections.abc import Iterable
from dataclasses import replace

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_gofd.equations.equation import Equation
from dolfinx_gofd.equations.functional import Functional
from dolfinx_gofd.equations.jacobian import Constrained
from dolfinx_gofd.forms import FractionalForm, as_form, with_arguments
from dolfinx_gofd.support.assembly import Compiler, create_function
from dolfinx_gofd.support.linalg import create_vector


def assemble(
    form: ufl.Form | FractionalForm, bcs: Iterable[fem.DirichletBC] = ()
) -> complex | PETSc.Vec | PETSc.Mat:
    """A form's present value: a number, a Vec or a shell Mat, by its rank. Collective.

    The constrained dofs are those of ``bcs``, and those that a fractional term of the form holds
    on the boundary. A matrix has the identity in their rows and columns. A vector has the values
    of ``bcs`` there, or else zero; nothing is lifted. Under the corrected scheme, vectors and
    matrices belong to the weighted basis, like ``op.A``.

    Args:
        form: A UFL form, perhaps with fractional terms.
        bcs: Dirichlet conditions.

    Returns:
        A number, summed over all ranks; or a new PETSc object, which the caller owns.
    """
    checked = as_form("form", form)
    arguments = checked.arguments()
    if not arguments:
        return Functional(checked, Compiler(), {}).value() if checked.pieces() else 0.0

    W = arguments[0].ufl_function_space()
    v, u, unknown = ufl.TestFunction(W), ufl.TrialFunction(W), create_function(W)
    checked = with_arguments("form", checked, (v, u)[: len(arguments)])
    J = checked.local if len(arguments) == 2 else None
    with Equation(checked.substitute({u: unknown}), unknown, bcs=bcs, J=J, name="form") as equation:
        equation.prepare(with_conditions=False)
        if len(arguments) == 1:
            given = equation.conditions.read_bcs() / equation.unknown.layer.scale
            values = equation.constraints.fill(equation.residual(), given)
            return create_vector(equation.comm, values)
        jacobian = equation.jacobian()
        jacobian = replace(jacobian, local=jacobian.local and jacobian.local.copy())
        return Constrained(jacobian, equation.constraints).create_matrix()
