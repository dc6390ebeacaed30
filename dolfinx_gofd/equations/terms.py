"""Fractional terms, as maps between the unknowns of their schemes and of the problem."""

import math
from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.interpolation import Interpolant
from dolfinx_gofd.forms import Term
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.operator import scheme_of
from dolfinx_gofd.schemes.exterior import Exterior
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.schemes.zones import Lift
from dolfinx_gofd.support.assembly import Compiler
from dolfinx_gofd.support.values import scalar_value


class Operand:
    """An expression without arguments, as the unknowns of a scheme. Collective throughout.

    Under a weight the unknowns are (w - lift) / ω. On the boundary that is a limit. The part that
    the Functions' layers give is a difference between w at their probes and w at their rests. The
    part that the rests give is extrapolated, if ``extrapolates`` says so.
    """

    def __init__(
        self,
        expression: ufl.core.expr.Expr,
        scheme: Scheme,
        coefficients: Coefficients,
        compiler: Compiler,
        extrapolates: bool = True,
    ) -> None:
        self._scheme, self._extrapolates = scheme, extrapolates
        self.whole, self.rest = (
            Interpolant(
                coefficients.at_nodes(expression, probe) if scheme.weight else expression,
                scheme.dofs,
                compiler,
            )
            for probe in (True, False)
        )
        self.to_unknowns = ~scheme.fixed / (scheme.weight.probe if scheme.weight else 1.0)

    def unknowns(self, lift: np.ndarray | float = 0.0) -> np.ndarray:
        """The unknowns, given the nodal values of the exterior data's lift."""
        scheme, values = self._scheme, self.whole.values()
        if not scheme.weight:
            return np.where(scheme.fixed, 0, values - lift)
        rest = self.rest.values()
        result = (values - np.where(scheme.boundary, rest, lift)) * self.to_unknowns
        if self._extrapolates:
            result += scheme.boundary * scheme.weight.divide(~scheme.boundary * (rest - lift))
        return np.where(scheme.fixed, 0, result)

    def pull_back(
        self, by_unknowns: np.ndarray, function: fem.Function, source: Components
    ) -> np.ndarray:
        """The derivatives by the dofs of a Function, given those by the unknowns."""
        scheme, by_values = self._scheme, by_unknowns * self.to_unknowns
        result = self.whole.derivative(function).sampling(source).transpose(by_values)
        if scheme.weight:
            by_rest = scheme.boundary * -by_values
            if self._extrapolates:
                by_rest += scheme.weight.divide_transposed(
                    scheme.boundary * ~scheme.fixed * by_unknowns
                )
            result = result + self.rest.derivative(function).sampling(source).transpose(by_rest)
        return result


class CompiledTerm:
    """The side of a term on which the operator acts. Every method is collective.

    Terms with the same operator and exterior data share one of ``exteriors``.

    Attributes:
        lift: The exterior data's lift, as of the last ``update``.
        scale: The product of the term's factors at that time.
    """

    lift: Lift
    scale: complex

    def __init__(
        self, term: Term, exteriors: dict[tuple, Exterior], extrapolates: bool = True
    ) -> None:
        self.term, self.scheme, self.extrapolates = term, scheme_of(term.op), extrapolates
        if (key := (term.op, *map(id, term.exterior))) not in exteriors:
            exteriors[key] = Exterior(scheme_of(term.op), term.exterior)
        self._exterior = exteriors[key]
        self.update_scale()

    def compile(self, coefficients: Coefficients, compiler: Compiler) -> None:
        """Make the operand, for what its Functions now stand for."""
        self.w = Operand(self.term.w, self.scheme, coefficients, compiler, self.extrapolates)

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


def update_terms(terms: Iterable[CompiledTerm]) -> None:
    """Read the present factors and exterior data. Collective."""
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
