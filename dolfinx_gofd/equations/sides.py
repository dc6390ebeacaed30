"""The maps from an equation's test functions, and from its unknowns, to those of a term."""

from collections.abc import Callable

import ufl

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.interpolation import Interpolant, Sampling
from dolfinx_gofd.equations.terms import CompiledTerm
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.support.assembly import Compiler


class Sides:
    """Both maps for one term. Each is the same object until its data change. Collective throughout.

    Attributes:
        is_explicit: Whether the term does not depend on the unknown.
        is_linear: Whether its derivative does not.
        key: What the maps are made of.
    """

    def __init__(
        self, term: CompiledTerm, unknown: Unknown, coefficients: Coefficients, compiler: Compiler
    ) -> None:
        self._unknown, self._scheme, self._to_unknowns = unknown, term.scheme, term.w.to_unknowns
        u, v = unknown.function, term.term.v
        if u in ufl.algorithms.extract_coefficients(v):
            raise ValueError(
                "The coefficient beside the test function in op(w, c * v) must not depend on the "
                "solution. Take it from the last step, or make (-Δ)^s w an unknown of its own."
            )
        rest = u
        if term.scheme.weight:
            u, rest, v = (coefficients.at_nodes(*x) for x in ((u, True), (u, False), (v, True)))
        self._test, self._trial = (
            Interpolant(v, term.scheme.dofs, compiler),
            term.w.whole.derivative(u),
        )
        self.is_explicit = self._trial.is_zero
        self.is_linear = u not in ufl.algorithms.extract_coefficients(self._trial.expression)
        # The rests hold the components without a weight, so those enter the operand's limit twice.
        self._rim = None if term.extrapolates else term.w.rest.derivative(rest)
        self.key = self._test.expression, self._trial.expression
        self._known: dict[Interpolant, tuple[Sampling, Sampling]] = {}

    def test(self) -> Sampling:
        """The map from the test functions, conjugated."""
        scales = self._to_unknowns, self._unknown.test.scale
        return self._cached(self._test, lambda plain: plain.scaled(*scales).conjugate())

    def trial(self) -> Sampling:
        """The derivative of the operand's unknowns."""
        return self._cached(self._trial, self._finish_trial)

    def _finish_trial(self, plain: Sampling) -> Sampling:
        layer = self._unknown.layer
        if self._rim is not None:
            rim = self._rim.sampling(layer.components).scaled(
                self._scheme.boundary, ~layer.is_weighted
            )
            plain = Sampling(plain.source, plain.matrix - rim.matrix)
        return plain.scaled(self._to_unknowns, layer.scale)

    def _cached(self, side: Interpolant, finish: Callable[[Sampling], Sampling]) -> Sampling:
        plain = side.sampling(self._unknown.components)
        if side not in self._known or self._known[side][0] is not plain:
            self._known[side] = plain, finish(plain)
        return self._known[side][1]
