"""Forms without arguments, and their derivatives by Functions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.quadrature import substitute
from dolfinx_gofd.equations.readings import Readings
from dolfinx_gofd.equations.terms import Operand, compile_terms, integration_mesh, update_terms
from dolfinx_gofd.forms import FractionalForm, Term
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.operator import scheme_of
from dolfinx_gofd.schemes.exterior import Exterior
from dolfinx_gofd.support.assembly import Compiler, assemble_vector, mesh_of_form
from dolfinx_gofd.support.expressions import is_empty


class Functional:
    """A number that depends on Functions. Every method is collective.

    Args:
        form: The form.
        readings: How to read its Functions.
        compiler: The compiler.
        exteriors: Exterior data that have been prepared already.
        beside: Further terms, whose geometry the form shares.
    """

    def __init__(
        self,
        form: FractionalForm,
        readings: Readings,
        compiler: Compiler,
        exteriors: dict[tuple, Exterior],
        beside: Sequence[Term] = (),
    ) -> None:
        self._readings, self._compiler, self._local = readings, compiler, form.local
        terms = *form.terms, *beside
        for scheme in dict.fromkeys(scheme_of(term.op) for term in terms):
            scheme.require_unmoved(strictly=True)
        if form.local is not None:
            self._mesh = integration_mesh(terms, mesh_of_form(form.local))
            self._local = substitute(form.local, readings.mapping(form.local, "expression"))
        self._terms = compile_terms(form.terms, readings, compiler, exteriors)
        self._tests = [Operand(t.term.v, t.scheme, readings, compiler) for t in self._terms]

    def value(self) -> complex:
        """The present value."""
        update_terms(self._terms, self._readings)
        total = 0.0
        for term, v in zip(self._terms, self._tests, strict=True):
            total += term.scheme.comm.allreduce(np.vdot(v.unknowns(), term.action()))
        if self._local is not None:
            total += self._mesh.comm.allreduce(fem.assemble_scalar(self._compiled))
        return total

    def derivatives(self, functions: Sequence[fem.Function], source: Components) -> np.ndarray:
        """The derivatives by the owned dofs of Functions in one space, each as it stands."""
        result = np.zeros((len(functions), source.owned))
        update_terms(self._terms, self._readings)
        for term, v in zip(self._terms, self._tests, strict=True):
            by_w = term.scale * term.scheme.product_transposed(v.unknowns())
            by_v = term.action()
            for row, function in zip(result, functions, strict=True):
                row += term.w.pull_back(by_w, function, source) + v.pull_back(
                    by_v, function, source
                )
        for row, function in zip(result, functions, strict=True):
            if self._local is not None and function in self._local.coefficients():
                slope = ufl.derivative(self._local, function, ufl.TestFunction(source.W))
                if not is_empty(slope := ufl.algorithms.expand_derivatives(slope)):
                    row += assemble_vector(self._compiler.form(slope, self._mesh))
        return result

    @cached_property
    def _compiled(self) -> fem.Form:
        return self._compiler.form(self._local, self._mesh)
