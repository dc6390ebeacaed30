"""The integral fractional Laplacian on a Lagrange space."""

from dataclasses import replace
from typing import Any, override

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_choice, require_function
from dolfinx_gofd._util.fem_tools import find_data
from dolfinx_gofd._util.ownership import Scratch, require_alive
from dolfinx_gofd._util.shell import create_shell
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.exterior.data import Exterior, ExteriorData, ExteriorValue, split_exterior
from dolfinx_gofd.exterior.integral import IntegralExterior
from dolfinx_gofd.forms.term import create_form
from dolfinx_gofd.grid.grid import Grid, slab_points
from dolfinx_gofd.mesh.assembly import repeat_blocks
from dolfinx_gofd.operators.base import Operator, scheme_of, space_of
from dolfinx_gofd.schemes.choice import Order, Settings, create_scheme
from dolfinx_gofd.schemes.overlay import OverlayScheme
from dolfinx_gofd.solution.state import refresh, weighted_state


class FractionalLaplacian(Operator[OverlayScheme]):
    """The integral fractional Laplacian (-Δ)^s, with symbol |ξ|^2s, on the domain of a mesh.

    Construction and all methods are collective. The operator keeps the geometry that the mesh
    has now. It owns its matrices, which last until ``destroy`` or the end of a ``with`` block.

    Args:
        V: A continuous Lagrange space on a flat mesh: scalar, vector, or a part of a mixed space.
        s: The order, between 0 and 1. A callable on points of shape ``(3, n)``, a Function or a
            UFL expression gives an order that varies in space, with the values that it has now.
        spacing: The overlay grid's spacing. ``"auto"`` follows the scheme and the mesh.
            ``"min_height"`` is a_h, the least height of any cell, and ``"guaranteed"`` is
            a_h / ((d + 1) √d). A length may be given instead.
        scheme: ``"linear"`` is Huang and Shen's, for P1 on simplices. ``"galerkin"`` is the
            finite element method in the basis of ``V``. ``"corrected"`` builds the solution's
            boundary singularity in: the unknowns are then the factor v of u = ``weight`` · v.
            By default it is ``"linear"`` for scalar P1 on simplices and the plain kernel,
            and else ``"galerkin"``.
        fft: With ``"gathered"`` each rank transforms the whole grid; with ``"distributed"``
            the ranks share the work and the memory.
        tempering: λ, which multiplies the kernel by exp(-λ r).
        horizon: ε, beyond which the kernel is zero.
        anisotropy: A symmetric, positive definite matrix A, for the symbol (ξᵀ A ξ)^s.
        regional: Whether jumps must stay within the domain. No mass then leaves it, and there is
            neither a boundary condition nor exterior data.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument or the mesh is unusable, or the grid would not fit in memory.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: Order,
        *,
        spacing: str | float = "auto",
        scheme: str | None = None,
        fft: str = "gathered",
        tempering: float = 0.0,
        horizon: float | None = None,
        anisotropy: Any = None,
        regional: bool = False,
    ) -> None:
        settings = Settings(spacing, scheme, fft, tempering, horizon, anisotropy, regional)
        super().__init__(V, lambda W: create_scheme(W, s, settings))
        self._s, self._settings, inner = s, settings, self._scheme
        self._transfer: PETSc.Mat | None = None
        points = len(slab_points(inner.grid.shape, inner.comm))
        self._toeplitz = self._own(create_shell(inner.comm, points, inner.convolve))

    def __call__(
        self,
        w: ufl.core.expr.Expr,
        v: ufl.core.expr.Expr,
        *,
        exterior: ExteriorValue | None = None,
        exterior_reach: float | None = None,
        exterior_far_value: complex | fem.Constant | None = None,
    ) -> ufl.Form:
        """The term ((-Δ)^s w, v) as a UFL form, for the problems and ``assemble``.

        Args:
            w: A UFL expression with the shape of ``V``, into which it is interpolated.
            v: A test function or a component of one, perhaps times a coefficient. With a
                Function here, the term is a number.
            exterior: The value of w outside the domain: a number, a Constant, or a callable on
                points of shape ``(3, n)``. By default zero.
            exterior_reach: How far beyond the bounding box the grid samples a callable. By default
                it grows while what lies beyond matters.
            exterior_far_value: The callable's value beyond that reach.
        """
        return create_form(self, w, v, ExteriorData(exterior, exterior_reach, exterior_far_value))

    @property
    def s(self) -> Order:
        """The order."""
        return self._scheme.s if self._scheme.is_symmetric else self._s

    @property
    def grid(self) -> Grid:
        """The overlay grid, with ``spacing``, ``shape`` and ``coordinates()``."""
        return self._scheme.grid

    @property
    def transfer(self) -> PETSc.Mat:
        """The AIJ matrix I or S, from a component to the grid. Collective at first."""
        require_alive(self)
        if self._transfer is None:
            self._transfer = self._own(self._scheme.create_transfer())
        return self._transfer

    @property
    def toeplitz(self) -> PETSc.Mat:
        """The shell matrix A_FD or T, for unit spacing, on the rows of ``transfer``."""
        require_alive(self)
        return self._toeplitz

    @property
    def bc(self) -> fem.DirichletBC:
        """The homogeneous condition that matches ``A``."""
        return self._bc

    @property
    def weight(self) -> ufl.core.expr.Expr:
        """The UFL factor between the unknowns of ``A`` and the solution: 1 unless corrected."""
        return self._scheme.weight.expression if self._scheme.weight else ufl.as_ufl(1.0)

    def surrogate(self, pattern: str = "box") -> PETSc.Mat:
        """A new sparse approximation of ``A``, which the caller owns.

        Args:
            pattern: The entries of A_FD to keep: ``"box"`` is 3, 9 or 27 points, and
                ``"star"`` is 3, 5 or 7. The other schemes have one surrogate for both.
        """
        require_choice("pattern", pattern, ("box", "star"))
        require_alive(self)
        with Scratch() as scratch:
            scalar = scratch(self._scheme.create_surrogate(pattern))
            surrogate = repeat_blocks(scalar, self._components, self._rows)
        self._constraints.restrict(surrogate, identity=True)
        surrogate.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return surrogate

    def apply(
        self,
        u: fem.Function,
        *,
        exterior: ExteriorValue | None = None,
        exterior_reach: float | None = None,
        exterior_far_value: complex | fem.Constant | None = None,
    ) -> fem.Function:
        """(-Δ)^s u as a new Function.

        Args:
            u: A Function in ``V``.
            exterior: Its value outside the domain, by default zero.
            exterior_reach: How far beyond the bounding box the grid samples that.
            exterior_far_value: Its value beyond that reach.
        """
        scheme, space = scheme_of(self), self._components.W
        require_function(space, u, "u")
        scheme.require_unmoved(strictly=False)
        values = u.x.array[: self._components.owned].astype(PETSc.ScalarType)
        require_finite(scheme.comm, "u", values)
        data = split_exterior(
            ExteriorData(exterior, exterior_reach, exterior_far_value), u.ufl_shape
        )
        refresh(space.mesh)
        factor = layer.state.factor if (layer := weighted_state(u)) else 0 * values
        parts = [
            scheme.apply(values[rows], factor[rows], self._create_exterior(g).extend())
            for rows, g in zip(self._rows, data, strict=True)
        ]
        return self._create_result("fractional_laplacian", parts)

    @override
    def _create_exterior(self, data: ExteriorData) -> Exterior:
        return IntegralExterior(self._scheme, data)

    @override
    def _was_made_from(self, control: object) -> bool:
        return any(x is control for x in find_data(self._s))

    @override
    def _with_order(self, s: float) -> "FractionalLaplacian":
        settings = replace(self._settings, spacing=self._scheme.spacing_argument)
        return FractionalLaplacian(space_of(self), s, **vars(settings))
