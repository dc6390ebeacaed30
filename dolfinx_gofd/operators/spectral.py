"""The spectral fractional Laplacian on a Lagrange space."""

from typing import override

import ufl
from dolfinx import fem

from dolfinx_gofd.exterior.data import Exterior, ExteriorData
from dolfinx_gofd.forms.term import create_form
from dolfinx_gofd.operators.base import Operator, space_of
from dolfinx_gofd.schemes.spectral import SpectralScheme

_NO_DATA = (
    "The spectral operator sees nothing outside the domain, so it takes no exterior data. For "
    "boundary values, write op(u - g, v) with their harmonic extension g."
)


class SpectralLaplacian(Operator[SpectralScheme]):
    """(shift - Δ)^s, the power of the Laplacian with a boundary condition, by its eigenvalues.

    Construction and all methods are collective. The operator keeps the geometry that the mesh
    has now. It owns its matrices, which last until ``destroy`` or the end of a ``with`` block.

    Args:
        V: A continuous Lagrange space: scalar, vector, or a part of a mixed space. Its mesh may be
            a curved line or surface.
        s: The order, between 0 and 1.
        boundary: The Laplacian's condition, ``"dirichlet"`` or ``"neumann"``.
        shift: A number that is not negative.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument or the mesh is unusable.
    """

    def __init__(
        self, V: fem.FunctionSpace, s: float, *, boundary: str = "dirichlet", shift: float = 0.0
    ) -> None:
        super().__init__(V, lambda W: SpectralScheme(W, s, boundary, shift))
        self._boundary, self._shift = boundary, shift

    def __call__(
        self, w: ufl.core.expr.Expr, v: ufl.core.expr.Expr, *, exterior: None = None
    ) -> ufl.Form:
        """The term ((shift - Δ)^s w, v) as a UFL form, for the problems and ``assemble``.

        Args:
            w: A UFL expression with the shape of ``V``, into which it is interpolated.
            v: A test function or a component of one, perhaps times a coefficient. With a
                Function here, the term is a number.
            exterior: Anything but None is refused: this operator has no exterior.
        """
        if exterior is not None:
            raise ValueError(_NO_DATA)
        return create_form(self, w, v, ExteriorData())

    @property
    def s(self) -> float:
        """The order."""
        return self._scheme.s

    @property
    def bc(self) -> fem.DirichletBC:
        """The homogeneous condition that matches ``A``. Under ``"neumann"`` it is empty."""
        return self._bc

    def apply(self, w: ufl.core.expr.Expr) -> fem.Function:
        """(shift - Δ)^s w as a new Function, for a Function or UFL expression ``w``."""
        parts = list(map(self._scheme.apply, self._interpolate(w)))
        return self._create_result("spectral_laplacian", parts)

    @override
    def _create_exterior(self, data: ExteriorData) -> Exterior:
        if any(value is not None for value in data):
            raise ValueError(_NO_DATA)
        return super()._create_exterior(data)

    @override
    def _with_order(self, s: float) -> "SpectralLaplacian":
        return SpectralLaplacian(space_of(self), s, boundary=self._boundary, shift=self._shift)
