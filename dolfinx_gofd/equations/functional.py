"""Forms without arguments, and their derivatives by Functions."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.terms import CompiledTerm, Operand, integration_mesh, update_terms
from dolfinx_gofd.forms import FractionalForm
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.operator import scheme_of
from dolfinx_gofd.schemes.exterior import Exterior
from dolfinx_gofd.schemes.layer import Layer
from dolfinx_gofd.solution.quadrature import substitute
from dolfinx_gofd.support.assembly import Compiler, assemble_vector, mesh_of_form
from dolfinx_gofd.support.expressions import is_empty


class Functional:
    """A number that depends on Functions. Every method is collective.

    Args:
        form: The form.
        compiler: The compiler.
        given: The layers, or None, of Functions that the caller sets.
        terms: The terms of an equation, which hold for the form's if it is that equation's.
    """

    def __init__(
        self,
        form: FractionalForm,
        compiler: Compiler,
        given: Mapping[fem.Function, Layer | None],
        terms: Sequence[CompiledTerm] | None = None,
    ) -> None:
        self._compiler, self._local = compiler, form.local
        own = scheme_of(form.terms[0].op).V.mesh if form.local is None else mesh_of_form(form.local)
        self._mesh, coefficients = integration_mesh(form.terms, own), Coefficients(form, own, given)
        if form.local is not None:
            self._local = substitute(form.local, coefficients.expressions(form.local))
        exteriors: dict[tuple, Exterior] = {}
        self._terms = terms or [CompiledTerm(term, exteriors) for term in form.terms]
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
            total += term.scheme.comm.allreduce(np.vdot(v.unknowns(), term.action()))
        if self._local is not None:
            total += self._mesh.comm.allreduce(fem.assemble_scalar(self._compiled))
        return total

    def differentiate(self, function: fem.Function, layer: Layer | None) -> np.ndarray:
        """The derivatives by the owned nodal values of a Function, and by its layer's factor."""
        source = layer.components if layer else Components(function.function_space)
        functions = [function]
        if layer and any(layer.weights):
            functions += [*layer.parts, layer.probe]
        result = np.zeros((4, source.owned))
        update_terms(self._terms)
        for term, v in zip(self._terms, self._tests, strict=True):
            by_w, by_v = term.scale * term.scheme.product_transposed(v.unknowns()), term.action()
            for row, f in zip(result, functions, strict=False):
                row += term.w.pull_back(by_w, f, source) + v.pull_back(by_v, f, source)
        for row, f in zip(result, functions, strict=False):
            if self._local is not None and f in self._local.coefficients():
                slope = ufl.derivative(self._local, f, ufl.TestFunction(source.W))
                if not is_empty(slope := ufl.algorithms.expand_derivatives(slope)):
                    row += assemble_vector(self._compiler.form(slope, self._mesh))
        by_itself, by_rest, by_factor, by_probe = result
        if layer:
            by_factor += layer.is_weighted * layer.scale * by_probe - layer.nodal * (
                by_rest + by_probe
            )
        return np.array(
            [by_itself + by_rest + by_probe, layer.is_weighted * by_factor if layer else by_factor]
        )

    @cached_property
    def _compiled(self) -> fem.Form:
        return self._compiler.form(self._local, self._mesh)
