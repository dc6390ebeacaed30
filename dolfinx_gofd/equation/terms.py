"""Fractional terms, as maps between the unknowns of their schemes and of the problem."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_gofd._util.fem_tools import Compiler
from dolfinx_gofd._util.ufl_tools import depends_on
from dolfinx_gofd._util.values import scalar_value
from dolfinx_gofd.equation.basis import Unknown
from dolfinx_gofd.equation.interpolation import Interpolant, InterpolationMatrix, LinearMap
from dolfinx_gofd.equation.variable import Variable
from dolfinx_gofd.exterior.data import Exterior
from dolfinx_gofd.forms.parsing import Term
from dolfinx_gofd.operators.base import create_exterior, scheme_of
from dolfinx_gofd.schemes.base import Scheme
from dolfinx_gofd.schemes.overlay import Extension
from dolfinx_gofd.solution.coefficients import Coefficients

# A collective function, which gives the same object until the data of its map change.
type Current = Callable[[], InterpolationMatrix]


def inverse_weight(scheme: Scheme) -> np.ndarray:
    """Return 1 / ω at each owned free dof of a scheme, and 0 at each fixed one.

    ω vanishes on the boundary, so its regularised value is used there. Without a weight it is 1.
    """
    is_free = ~scheme.fixed
    if scheme.weight is None:
        return is_free.astype(float)
    return is_free / scheme.weight.regularised


class Operand:
    """An expression without arguments, as the unknowns of a scheme. Collective throughout.

    Under a weight the unknowns are (w - extension) / ω. On the boundary that is a limit. The part
    that the Functions' factors give is a difference between w with ω regularised and w with ω = 0.
    The part that their liftings give is extrapolated, if ``extrapolates`` says so.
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
        parts = [expression]
        if scheme.weight:
            parts = [
                coefficients.at_nodes(expression, regularised) for regularised in (True, False)
            ]
        self._parts = [Interpolant(part, scheme.dofs, compiler) for part in parts]

    def unknowns(self, extension: np.ndarray | float = 0.0) -> np.ndarray:
        """The unknowns, given the nodal values of the exterior data's extension."""
        scheme, values = self._scheme, self._parts[0].values()
        if not scheme.weight:
            return np.where(scheme.fixed, 0, values - extension)
        lifting = self._parts[1].values()
        result = (values - np.where(scheme.boundary, lifting, extension)) * inverse_weight(scheme)
        if self._extrapolates:
            result += scheme.boundary * scheme.weight.divide(
                ~scheme.boundary * (lifting - extension)
            )
        return np.where(scheme.fixed, 0, result)

    def pull_back(self, by_unknowns: np.ndarray, variable: Variable) -> np.ndarray | float:
        """The derivatives by a variable, given those by the unknowns."""
        pairs = zip(self._parts, self._by_parts(by_unknowns), strict=True)
        return sum(part.pull_back(by_part, variable) for part, by_part in pairs)

    def pull_back_extension(self, by_unknowns: np.ndarray) -> np.ndarray:
        """The derivatives by the nodal values of the extension."""
        return ~self._scheme.boundary * -sum(self._by_parts(by_unknowns))

    def _by_parts(self, by_unknowns: np.ndarray) -> list[np.ndarray]:
        scheme, by_values = self._scheme, by_unknowns * inverse_weight(self._scheme)
        if not scheme.weight:
            return [by_values]
        by_lifting = scheme.boundary * -by_values
        if self._extrapolates:
            by_limits = scheme.boundary * ~scheme.fixed * by_unknowns
            by_lifting += scheme.weight.divide_transposed(by_limits)
        return [by_values, by_lifting]


class CompiledTerm:
    """The side of a term on which the operator acts. Every method is collective.

    Attributes:
        extension: The exterior data's extension, as of the last ``update``.
        scale: The term's scale at that time.
    """

    extension: Extension
    scale: complex

    def __init__(self, term: Term, exterior: Exterior, extrapolates: bool) -> None:
        self.term, self.scheme, self.extrapolates = term, term.scheme, extrapolates
        self._exterior = exterior
        products = self.scheme.product, self.scheme.product_transposed
        self.product, self.product_transposed = products[:: -1 if term.is_transposed else 1]
        self._read_scalars()

    def compile(self, coefficients: Coefficients, compiler: Compiler) -> None:
        """Make the operand, for what its Functions now stand for."""
        self.w = Operand(self.term.w, self.scheme, coefficients, compiler, self.extrapolates)

    def update(self, extensions: dict[Exterior, Extension]) -> None:
        """Read the scalars, and the exterior data unless they are among the ``extensions``."""
        self._read_scalars()
        self.extension = Extension(*np.zeros((2, self.scheme.dofs.owned)))
        if self._amount:
            if self._exterior not in extensions:
                extensions[self._exterior] = self._exterior.extend()
            self.extension = Extension._make(
                self._amount * part for part in extensions[self._exterior]
            )

    def action(self) -> np.ndarray:
        """The term for each of the scheme's test functions, without its scale."""
        unknowns = self.w.unknowns(self.extension.values)
        inner = self.product(unknowns) if self.scheme.dofs.anywhere(unknowns) else 0
        return np.where(self.scheme.fixed, 0, inner + self.extension.action)

    def extension_may_depend_on(self, variable: Variable) -> bool:
        """Whether the extension may depend on a variable. Not collective."""
        is_hidden = variable.is_constant and self._exterior.is_opaque
        return is_hidden or depends_on(self.term.amount, [variable.terminal])

    def pull_back_extension(
        self, by_extension: Extension, variable: Variable
    ) -> np.ndarray | float:
        """The derivatives by a Constant, given those by the extension."""
        result = variable.pull_back(self.term.amount, self._exterior.pair(by_extension))
        if self._exterior.is_opaque and self._amount:
            shares = self._exterior.difference(by_extension, variable.array)
            result = result + self._amount * variable.add_up(shares)
        return result

    def _read_scalars(self) -> None:
        comm = scheme_of(self.term.op).comm
        self.scale = scalar_value(comm, "coefficient", self.term.scale)
        self._amount = scalar_value(comm, "exterior", self.term.amount)


def compile_terms(terms: Sequence[Term], extrapolates: Sequence[bool]) -> list[CompiledTerm]:
    """Terms with the same operator and exterior data share their extension. Collective."""
    keys = [(term.op, *map(id, term.call.data)) for term in terms]
    unique = dict(zip(keys, terms, strict=True))
    exteriors = {key: create_exterior(term.op, term.call.data) for key, term in unique.items()}
    return list(map(CompiledTerm, terms, map(exteriors.__getitem__, keys), extrapolates))


def update_terms(terms: Iterable[CompiledTerm]) -> None:
    """Read the present scalars and exterior data. Collective."""
    extensions: dict[Exterior, Extension] = {}
    for term in terms:
        term.update(extensions)


def integration_mesh(terms: Iterable[Term], own: mesh.Mesh) -> mesh.Mesh:
    """The mesh for forms beside the terms: their ``own``, or a term's straightened copy of it."""
    meshes, domain = {term.scheme.cells.mesh for term in terms}, own.ufl_domain()
    straight = [m for m in meshes if m.ufl_domain() == domain and m.ufl_domain() is not domain]
    if straight and any(m.ufl_domain() is domain for m in meshes):
        raise ValueError(
            'On a curved mesh, scheme="linear" has straight cells and the others do not, so '
            "they cannot share a form. Use one of the others for every term."
        )
    return straight[0] if straight else own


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
        has_lifting = not self._unknown.bases.extrapolates(term, trials)
        return self._find(term.scheme, term.w, trials, _scale_trials, has_lifting)

    def _find(
        self,
        scheme: Scheme,
        side: ufl.core.expr.Expr,
        arguments: list[ufl.Argument],
        finish: Callable[..., InterpolationMatrix],
        has_lifting: bool,
    ) -> Current:
        parts = [side]
        if scheme.weight:
            parts = [self._coefficients.at_nodes(side, x) for x in (True, False)[: 1 + has_lifting]]
        if (key := (scheme, *parts)) not in self._known:
            space, dofs = self._unknown.space, scheme.dofs
            maps = [LinearMap(part, arguments, space, dofs, self._compiler) for part in parts]
            self._known[key] = _keep(partial(finish, scheme, self._unknown), maps)
        return self._known[key]


def _scale_tests(
    scheme: Scheme, unknown: Unknown, whole: InterpolationMatrix
) -> InterpolationMatrix:
    return whole.scaled(inverse_weight(scheme), unknown.test.scale).conjugate()


def _scale_trials(
    scheme: Scheme,
    unknown: Unknown,
    whole: InterpolationMatrix,
    lifting: InterpolationMatrix | None = None,
) -> InterpolationMatrix:
    # The liftings hold the components without a weight, so those enter the operand's limit twice.
    if lifting is not None:
        lifting = lifting.scaled(scheme.boundary, ~unknown.is_weighted)
        whole = InterpolationMatrix(whole.source, whole.matrix - lifting.matrix)
    return whole.scaled(inverse_weight(scheme), unknown.scale)


def _keep(finish: Callable[..., InterpolationMatrix], maps: list[LinearMap]) -> Current:
    last: list = [None, None]

    def current() -> InterpolationMatrix:
        if (plain := [each.sampling() for each in maps]) != last[0]:
            last[:] = plain, finish(*plain)
        return last[1]

    return current
