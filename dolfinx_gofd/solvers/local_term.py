"""A bilinear form that is assembled again whenever its data change."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_gofd.assembly import FormWatcher, assemble_matrix, compile_form
from dolfinx_gofd.checks import require_form
from dolfinx_gofd.solvers.grid_forms import GridQuadrature, require_zero_order


class LocalTerm(FormWatcher):
    """The form ``a``: by finite elements, or over the grid if the scheme is corrected.

    Attributes:
        assemble: A collective function that gives a new matrix, without boundary conditions.
    """

    def __init__(self, quadrature: GridQuadrature, name: str, a: ufl.Form) -> None:
        parts = quadrature.parts
        require_form(name, a, 2, parts.V)
        super().__init__(a, parts.comm)
        self.assemble: Callable[[], PETSc.Mat]
        if parts.weight:
            require_zero_order(name, a)
            integrand = quadrature.compile(a)
            self.assemble = lambda: quadrature.create_mass(quadrature.project(integrand, True))
        else:
            form = compile_form(a, parts.V.mesh)
            self.assemble = partial(assemble_matrix, form, parts.comm, fem.create_matrix(form))
