"""The convolution with a radial kernel, on a Lagrange space."""

from collections.abc import Callable
from typing import override

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.exterior.convolution import ConvolutionExterior
from dolfinx_gofd.exterior.data import Exterior, ExteriorData, ExteriorValue, split_exterior
from dolfinx_gofd.forms.term import create_form
from dolfinx_gofd.grid.grid import Grid
from dolfinx_gofd.operators.base import Operator
from dolfinx_gofd.schemes.convolution import ConvolutionScheme


class Convolution(Operator[ConvolutionScheme]):
    """The convolution (J * w)(x) = ∫ J(|x - y|) w(y) dy, for x in the domain of a mesh.

    Construction and all methods are collective. The operator keeps the geometry and the kernel as
    they are now. It owns its matrices, which last until ``destroy`` or the end of a ``with`` block.

    Args:
        V: A continuous Lagrange space on a flat mesh: scalar, vector, or a part of a mixed space.
        kernel: J, a real function on an array of positive distances. It may jump, change its sign,
            and have an integrable singularity at zero.
        radius: The distance beyond which J is zero; by default there is none.
        spacing: The overlay grid's spacing. ``"auto"`` follows the cells and the kernel.
        fft: With ``"gathered"`` each rank transforms the whole grid; with ``"distributed"``
            the ranks share the work and the memory.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: The kernel is not finite or not integrable, another argument or the mesh is
            unusable, or the grid would not fit in memory.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Callable[[np.ndarray], np.ndarray],
        *,
        radius: float | None = None,
        spacing: str | float = "auto",
        fft: str = "gathered",
    ) -> None:
        super().__init__(V, lambda W: ConvolutionScheme(W, kernel, radius, spacing, fft))
        self._kernel = kernel

    def __call__(
        self,
        w: complex | ufl.core.expr.Expr,
        v: complex | ufl.core.expr.Expr,
        *,
        exterior: ExteriorValue | None = None,
    ) -> ufl.Form:
        """The term (J * w, v) as a UFL form, for the problems and ``assemble``.

        Args:
            w: A number or a UFL expression with the shape of ``V``, into which it is interpolated.
            v: A test function or a component of one, perhaps times a coefficient, which may depend
                on the solution. With a Function or a number here, the term is a number.
            exterior: The value of w outside the domain: a number, a Constant, or a callable on
                points of shape ``(3, n)``. By default zero.
        """
        return create_form(self, self._as_operand(w), self._as_operand(v), ExteriorData(exterior))

    @property
    def mass(self) -> float:
        """∫J over all space. Raises ValueError if that does not exist."""
        return self._scheme.kernel.mass

    @property
    def grid(self) -> Grid:
        """The overlay grid, with ``spacing``, ``shape`` and ``coordinates()``."""
        return self._scheme.grid

    def apply(
        self, w: complex | ufl.core.expr.Expr, *, exterior: ExteriorValue | None = None
    ) -> fem.Function:
        """The L2 projection of J * w, as a new Function.

        Args:
            w: A number or a UFL expression with the shape of ``V``, into which it is interpolated.
            exterior: Its value outside the domain, as in the term. By default zero.
        """
        parts, scheme = self._interpolate(w), self._scheme
        data = split_exterior(ExteriorData(exterior), tuple(self.V.value_shape))
        moments = (
            scheme.product(values) + self._create_exterior(g).extend().action
            for values, g in zip(parts, data, strict=True)
        )
        return self._create_result("convolution", list(map(scheme.projection.solve, moments)))

    @override
    def _create_exterior(self, data: ExteriorData) -> Exterior:
        return ConvolutionExterior(self._scheme, data)

    @override
    def _was_made_from(self, control: object) -> bool:
        if not isinstance(control, fem.Constant):
            return False
        r, saved = np.geomspace(1e-3, 1, 200) * self._scheme.kernel.length, control.value.copy()
        with np.errstate(all="ignore"):
            before = np.array(self._kernel(r.copy()), float)
            try:
                control.value[...] = 0.5 * saved + 1e-3 * (saved == 0)
                return not np.array_equal(before, self._kernel(r.copy()), equal_nan=True)
            finally:
                control.value[...] = saved
