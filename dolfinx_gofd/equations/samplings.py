"""The sparse maps from an equation's vectors to the two sides of its fractional terms."""

from collections.abc import Callable
from functools import partial

import ufl

from dolfinx_gofd.equations.coefficients import Coefficients
from dolfinx_gofd.equations.interpolation import LinearMap, Sampling
from dolfinx_gofd.equations.parsing import Term
from dolfinx_gofd.equations.terms import to_unknowns
from dolfinx_gofd.equations.unknown import Unknown
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support.assembly import Compiler

# A collective function, which gives the same object until the data of its map change.
type Current = Callable[[], Sampling]


class Samplings:
    """Makes each map once, for what the Functions now stand for. Every method is collective."""

    def __init__(self, unknown: Unknown, coefficients: Coefficients, compiler: Compiler) -> None:
        self._unknown, self._coefficients, self._compiler = unknown, coefficients, compiler
        self._known: dict[tuple, Current] = {}

    def of_tests(self, term: Term) -> Current:
        """The map from the test functions to a term's v, conjugated."""
        return self._find(term.scheme, term.v, self._unknown.space.tests, _scale_tests, False)

    def of_trials(self, term: Term) -> Current:
        """The map from the unknowns to the w of a bilinear term."""
        trials = self._unknown.space.trials
        has_rest = not self._unknown.bases.extrapolates(term, trials)
        return self._find(term.scheme, term.w, trials, _scale_trials, has_rest)

    def _find(
        self,
        scheme: Scheme,
        side: ufl.core.expr.Expr,
        arguments: list[ufl.Argument],
        finish: Callable[..., Sampling],
        has_rest: bool,
    ) -> Current:
        parts = [side]
        if scheme.weight:
            parts = [self._coefficients.at_nodes(side, x) for x in (True, False)[: 1 + has_rest]]
        if (key := (scheme, *parts)) not in self._known:
            space, dofs = self._unknown.space, scheme.dofs
            maps = [LinearMap(part, arguments, space, dofs, self._compiler) for part in parts]
            self._known[key] = _keep(partial(finish, scheme, self._unknown), maps)
        return self._known[key]


def _scale_tests(scheme: Scheme, unknown: Unknown, whole: Sampling) -> Sampling:
    return whole.scaled(to_unknowns(scheme), unknown.test.scale).conjugate()


def _scale_trials(
    scheme: Scheme, unknown: Unknown, whole: Sampling, rest: Sampling | None = None
) -> Sampling:
    # The rests hold the components without a weight, so those enter the operand's limit twice.
    if rest is not None:
        rest = rest.scaled(scheme.boundary, ~unknown.is_weighted)
        whole = Sampling(whole.source, whole.matrix - rest.matrix)
    return whole.scaled(to_unknowns(scheme), unknown.scale)


def _keep(finish: Callable[..., Sampling], maps: list[LinearMap]) -> Current:
    last: list = [None, None]

    def current() -> Sampling:
        if (plain := [each.sampling() for each in maps]) != last[0]:
            last[:] = plain, finish(*plain)
        return last[1]

    return current
