"""Forms without arguments, and their derivatives by Functions and Constants."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util.fem_tools import Compiler, assemble_vector, mesh_of_form
from dolfinx_gofd._util.ufl_tools import depends_on, differentiate, is_empty
from dolfinx_gofd.equation.terms import (
    CompiledTerm,
    Operand,
    compile_terms,
    integration_mesh,
    update_terms,
)
from dolfinx_gofd.equation.variable import Variable
from dolfinx_gofd.forms.parsing import ParsedForm
from dolfinx_gofd.schemes.overlay import Extension
from dolfinx_gofd.solution.coefficients import Coefficients
from dolfinx_gofd.solution.state import WeightedFunction
from dolfinx_gofd.solution.weighted_forms import substitute


class Functional:
    """A number that depends on Functions and Constants. Every method is collective.

    All its derivatives are taken at the values that those have for the first.

    Args:
        form: The form.
        compiler: The compiler.
        given: The layers, or None, of Functions that the caller sets.
        terms: The terms of an equation, which hold for the form's if it is that equation's.
    """

    def __init__(
        self,
        form: ParsedForm,
        compiler: Compiler,
        given: Mapping[fem.Function, WeightedFunction | None],
        terms: Sequence[CompiledTerm] | None = None,
    ) -> None:
        self._compiler, self._local = compiler, form.local
        own = form.terms[0].scheme.V.mesh if form.local is None else mesh_of_form(form.local)
        self._mesh = integration_mesh(form.terms, own)
        coefficients = Coefficients([form], own, given)
        if form.local is not None:
            self._local = substitute(form.local, coefficients.expressions(form.local))
        self._terms = terms or compile_terms(form.terms, [True] * len(form.terms))
        self._tests = []
        for term, compiled in zip(form.terms, self._terms, strict=True):
            compiled.scheme.require_unmoved(strictly=True)
            if not terms:
                compiled.compile(coefficients, compiler)
            self._tests.append(Operand(term.v, compiled.scheme, coefficients, compiler))

    def value(self) -> complex:
        """The present value."""
        update_terms(self._terms)
        total = 0.0
        for term, v in zip(self._terms, self._tests, strict=True):
            total += term.scale * np.vdot(v.unknowns(), term.action())
        if self._local is not None:
            total += fem.assemble_scalar(self._compiler.form(self._local, self._mesh))
        return self._mesh.comm.allreduce(total)

    def differentiate(self, variable: Variable) -> np.ndarray:
        """The derivatives by a Constant, or by a Function where it stands for itself."""
        result = np.zeros(variable.size)
        for term, v, (tested, action, by_w) in zip(
            self._terms, self._tests, self._vectors, strict=True
        ):
            result += variable.pull_back(term.term.scale, tested @ action)
            result += v.pull_back(term.scale * action, variable) + term.w.pull_back(by_w, variable)
            if term.extension_may_depend_on(variable):
                by_extension = Extension(term.w.pull_back_extension(by_w), term.scale * tested)
                result += term.pull_back_extension(by_extension, variable)
        if self._local is not None and depends_on(self._local, [variable.terminal]):
            slope = differentiate(self._local, [variable.terminal], variable.space.tests)
            if not is_empty(slope):
                by_dofs = assemble_vector(self._compiler.form(slope, self._mesh))
                result += variable.from_directions(by_dofs)
        return result

    def differentiate_state(self, variable: Variable, layer: WeightedFunction | None) -> np.ndarray:
        """The derivatives by the nodal values, and by the factor of their layer."""
        by_itself = self.differentiate(variable)
        if not layer or not any(layer.weights):
            return np.array([by_itself, 0 * by_itself])
        by_lifting, by_factor, by_regularised = (
            self.differentiate(variable._replace(terminal=f))
            for f in (*layer.parts, layer.regularised)
        )
        by_factor += layer.scale * by_regularised - layer.nodal * (by_lifting + by_regularised)
        return np.array([by_itself + by_lifting + by_regularised, layer.is_weighted * by_factor])

    @cached_property
    def _vectors(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each term: the unknowns of v, the action, and the derivatives by those of w."""
        update_terms(self._terms)
        return [
            (tested := v.unknowns(), term.action(), term.scale * term.product_transposed(tested))
            for term, v in zip(self._terms, self._tests, strict=True)
        ]
