"""The fractional Laplacian on a Lagrange space."""

from dataclasses import replace
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.forms import create_form
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.geometry.matrices import repeat_blocks
from dolfinx_gofd.lattice.grid import Grid, slab_points
from dolfinx_gofd.schemes.choice import Order, Settings, create_scheme
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.exterior import Exterior, ExteriorData, ExteriorValue, split_exterior
from dolfinx_gofd.schemes.following import refresh
from dolfinx_gofd.schemes.layer import layer_of
from dolfinx_gofd.schemes.overlay import OverlayScheme
from dolfinx_gofd.support.arguments import require_choice
from dolfinx_gofd.support.assembly import assign, create_function, scalar_type
from dolfinx_gofd.support.ownership import Owner, Scratch, require_alive
from dolfinx_gofd.support.shell import Map, create_shell
from dolfinx_gofd.support.spaces import require_function, require_lagrange
from dolfinx_gofd.support.values import require_finite


class FractionalLaplacian(Owner):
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
        super().__init__()
        require_lagrange(V)
        if np.finfo(PETSc.RealType).bits != 64:
            raise TypeError(
                "PETSc must be built in double precision. Meshes and Functions may be float32."
            )
        self._V, self._s = V, s
        self._settings = Settings(spacing, scheme, fft, tempering, horizon, anisotropy, regional)
        self._components = components = Components(V.collapse()[0] if len(V.component()) else V)
        self._scheme = inner = self._own(create_scheme(components.W, s, self._settings))
        self._rows = rows = [components.rows(c, inner.dofs) for c in range(len(components.spaces))]
        self._transfer: PETSc.Mat | None = None
        fixed = _each(rows, lambda _: inner.fixed, np.zeros(components.owned, bool))
        self._constraints = constraints = Constraints(fixed)
        self._A = self._own(
            create_shell(
                inner.comm,
                components.owned,
                partial(constraints.apply, partial(_each, rows, inner.product)),
                lambda: constraints.fill(_each(rows, lambda _: inner.diagonal, 0.0 * fixed), 1),
                None
                if inner.is_symmetric
                else partial(constraints.apply, partial(_each, rows, inner.product_transposed)),
            )
        )
        space = components.W
        held = components.with_ghosts(fixed).reshape(-1, len(rows))[:, 0]
        zero = np.zeros(space.value_shape, scalar_type(V.mesh))
        self._bc = fem.dirichletbc(zero, np.flatnonzero(held).astype(np.int32), space)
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
            exterior: The value of w outside the domain, as for ``LinearProblem``.
            exterior_reach: As for ``LinearProblem``.
            exterior_far_value: As for ``LinearProblem``.
        """
        return create_form(self, w, v, ExteriorData(exterior, exterior_reach, exterior_far_value))

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._V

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
    def A(self) -> PETSc.Mat:
        """The shell matrix of ((-Δ)^s u, v); the rows and columns of ``bc`` are the identity."""
        require_alive(self)
        return self._A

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
        """(-Δ)^s u as a new Function, for ``u`` in ``V`` and by default zero outside the domain.

        The other arguments are those of ``LinearProblem``.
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
        factor = layer.state.factor if (layer := layer_of(u)) else 0 * values
        for rows, g in zip(self._rows, data, strict=True):
            values[rows] = scheme.image(values[rows], factor[rows], Exterior(scheme, g).lift())
        result = create_function(space, "fractional_laplacian")
        assign(result, values)
        return result


def _each(rows: list[np.ndarray], action: Map, values: np.ndarray) -> np.ndarray:
    """A scalar space's action on each component."""
    result = np.empty_like(values)
    for part in rows:
        result[part] = action(values[part])
    return result


def with_order(op: FractionalLaplacian, s: float) -> FractionalLaplacian:
    """An operator like ``op``, on the same grids, but of another order."""
    settings = replace(op._settings, spacing=scheme_of(op).spacing_argument)
    return FractionalLaplacian(space_of(op), s, **vars(settings))


def space_of(op: FractionalLaplacian) -> fem.FunctionSpace:
    """The space of an operator's matrices: its own, but collapsed if that is a sub-space."""
    scheme_of(op)
    return op._components.W


def scheme_of(op: FractionalLaplacian) -> OverlayScheme:
    """The scheme of a live operator."""
    if not isinstance(op, FractionalLaplacian):
        raise TypeError(f"op must be a FractionalLaplacian, not {type(op).__name__}.")
    require_alive(op)
    return op._scheme
