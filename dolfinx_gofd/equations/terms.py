"""Fractional terms, as maps between the unknowns of their schemes and of the problem."""

import math
from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd.equations.interpolation import Interpolant
from dolfinx_gofd.equations.readings import Readings
from dolfinx_gofd.forms import Term
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.operator import scheme_of
from dolfinx_gofd.schemes.exterior import Exterior
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.schemes.weight import Weight, find_weights
from dolfinx_gofd.schemes.zones import Lift
from dolfinx_gofd.support.assembly import Compiler
from dolfinx_gofd.support.values import scalar_value


class Operand:
    """An expression without arguments, as the unknowns of a scheme. Collective throughout.

    Under a weight the unknowns are (w - lift) / ω. On the boundary that is a limit, for which the
    expression is taken once with the probes of its Functions and once with their rests.
    """

    def __init__(
        self, expression: ufl.core.expr.Expr, scheme: Scheme, readings: Readings, compiler: Compiler
    ) -> None:
        self._scheme = scheme
        weights = find_weights(expression)
        probes = {w: root.probe for w, root in weights.items()}
        zeros = dict.fromkeys(weights, ufl.zero())
        probe = ufl.replace(expression, readings.mapping(expression, "probe") | probes)
        rest = ufl.replace(expression, readings.mapping(expression, "rest") | zeros)
        self.whole = Interpolant(probe, scheme.dofs, compiler)
        self.rest = Interpolant(rest, scheme.dofs, compiler)
        self.outer = np.flatnonzero(scheme.dofs.on_boundary[: scheme.dofs.owned])
        self.rim = Interpolant(rest, scheme.dofs, compiler, self.outer)
        self.to_unknowns = ~scheme.fixed / (scheme.weight.probe if scheme.weight else 1.0)

    def unknowns(self, lift: np.ndarray | float = 0.0) -> np.ndarray:
        """The unknowns, given the nodal values of the exterior data's lift."""
        values = self.whole.values()
        differences = values - lift
        if self._scheme.weight:
            differences[self.outer] = values[self.outer] - self.rim.values()
        return np.where(self._scheme.fixed, 0, differences) * self.to_unknowns

    def pull_back(
        self, by_unknowns: np.ndarray, function: fem.Function, source: Components
    ) -> np.ndarray:
        """The derivatives by the dofs of a Function, given those by the unknowns."""
        by_values = by_unknowns * self.to_unknowns
        result = self.whole.derivative(function).sampling(source).transpose(by_values)
        if self._scheme.weight:
            result = result - self.rim.derivative(function).sampling(source).transpose(
                by_values[self.outer]
            )
        return result


class CompiledTerm:
    """The side of a term on which the operator acts. Every method is collective.

    Attributes:
        lift: The exterior data's lift, as of the last ``update``.
        scale: The product of the term's factors at that time.
    """

    lift: Lift
    scale: complex

    def __init__(
        self, term: Term, exterior: Exterior, readings: Readings, compiler: Compiler
    ) -> None:
        self.term, self.scheme, self._exterior = term, scheme_of(term.op), exterior
        self.w = Operand(term.w, self.scheme, readings, compiler)
        self.update_scale()

    def update_scale(self) -> None:
        """Read the factors."""
        scheme_of(self.term.op)
        comm = self.scheme.comm
        self.scale = math.prod(scalar_value(comm, "coefficient", x) for x in self.term.factors)

    def update(self, lifts: dict[Exterior, Lift]) -> None:
        """Read the factors, and the exterior data unless they are among the ``lifts``."""
        self.update_scale()
        if self._exterior not in lifts:
            lifts[self._exterior] = self._exterior.lift()
        self.lift = lifts[self._exterior]

    def action(self) -> np.ndarray:
        """The term for each of the scheme's test functions."""
        unknowns = self.w.unknowns(self.lift.values)
        inner = self.scheme.product(unknowns) if self.scheme.dofs.anywhere(unknowns) else 0
        return np.where(self.scheme.fixed, 0, self.scale * (inner + self.lift.action))


def compile_terms(
    terms: Iterable[Term], readings: Readings, compiler: Compiler, exteriors: dict[tuple, Exterior]
) -> list[CompiledTerm]:
    """Compile terms. Those with the same operator and exterior data share one of ``exteriors``."""
    compiled = []
    for term in terms:
        key = term.op, *map(id, term.exterior)
        if key not in exteriors:
            exteriors[key] = Exterior(scheme_of(term.op), term.exterior)
        compiled.append(CompiledTerm(term, exteriors[key], readings, compiler))
    return compiled


def update_terms(terms: Iterable[CompiledTerm], readings: Readings) -> None:
    """Read the present Functions, factors and exterior data. Collective."""
    readings.update()
    lifts: dict[Exterior, Lift] = {}
    for term in terms:
        term.update(lifts)


def integration_mesh(terms: Iterable[Term], own: mesh.Mesh) -> mesh.Mesh:
    """The mesh for forms beside the terms: their ``own``, or a term's straightened copy of it."""
    meshes, domain = {scheme_of(term.op).cells.mesh for term in terms}, own.ufl_domain()
    straight = [m for m in meshes if m.ufl_domain() == domain and m.ufl_domain() is not domain]
    if straight and any(m.ufl_domain() is domain for m in meshes):
        raise ValueError(
            'On a curved mesh, scheme="linear" has straight cells and the others do not, so '
            "they cannot share a form. Use one of the others for every term."
        )
    return straight[0] if straight else own


def weights_of(terms: Iterable[Term]) -> list[Weight]:
    """The weights of the terms' operators."""
    return [weight for term in terms if (weight := scheme_of(term.op).weight)]
