"""The maps from an equation's test functions, and from its unknowns, to those of a term."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import ufl

from dolfinx_gofd.equations.interpolation import Interpolant, Sampling
from dolfinx_gofd.equations.structure import find_uses
from dolfinx_gofd.equations.terms import CompiledTerm
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.support.assembly import Compiler


class Sides:
    """Both maps for one term. Each is the same object until its data change. Collective throughout.

    Attributes:
        is_explicit: Whether the term does not depend on the unknown.
        is_linear: Whether its derivative does not.
    """

    def __init__(self, term: CompiledTerm, unknown: Unknown, compiler: Compiler) -> None:
        self._unknown, self._operand = unknown, term.w
        v = ufl.replace(term.term.v, unknown.readings.mapping(term.term.v, "probe"))
        if unknown.probe in ufl.algorithms.extract_coefficients(v):
            raise ValueError(
                "The coefficient beside the test function in op(w, c * v) must not depend on the "
                "solution. Take it from the last step, or make (-Δ)^s w an unknown of its own."
            )
        self._test = Interpolant(v, term.scheme.dofs, compiler)
        self._trial = term.w.whole.derivative(unknown.probe)
        self.is_explicit = self._trial.is_zero
        self.is_linear = unknown.probe not in ufl.algorithms.extract_coefficients(
            self._trial.expression
        )
        # The rests hold the components without a weight, so those enter the operand's limit twice.
        uses = find_uses(term.w.whole.expression, unknown.probe)
        weights = [
            unknown.roles.trial_weights[unknown.components.of_values[use.entry]] for use in uses
        ]
        self._rim = (
            term.w.rim.derivative(unknown.rest) if term.scheme.weight and not all(weights) else None
        )
        self._known: dict[Interpolant, tuple[Sampling, Sampling]] = {}

    def test(self) -> Sampling:
        """The map from the test functions, conjugated."""
        scales = self._operand.to_unknowns, self._unknown.test_scale
        return self._cached(self._test, lambda plain: plain.scaled(*scales).conjugate())

    def trial(self) -> Sampling:
        """The derivative of the operand's unknowns."""
        return self._cached(self._trial, self._finish_trial)

    def _finish_trial(self, plain: Sampling) -> Sampling:
        unknown, operand = self._unknown, self._operand
        if self._rim is not None:
            rim = self._rim.sampling(unknown.components).scaled(
                np.ones(len(operand.outer)), ~unknown.is_weighted
            )
            rows = scipy.sparse.eye_array(plain.matrix.shape[0], format="csc")[:, operand.outer]
            plain = Sampling(plain.source, (plain.matrix - rows @ rim.matrix).tocsr())
        return plain.scaled(operand.to_unknowns, unknown.trial_scale)

    def _cached(self, side: Interpolant, finish: Callable[[Sampling], Sampling]) -> Sampling:
        plain = side.sampling(self._unknown.components)
        if side not in self._known or self._known[side][0] is not plain:
            self._known[side] = plain, finish(plain)
        return self._known[side][1]
