"""The fractional Laplacian on a P1 space."""

from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.lattice.grid import Grid, slab_points
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.sampled.corrected import CorrectedScheme
from dolfinx_gofd.schemes.sampled.scheme import SampledScheme
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support.arguments import require_choice, require_order
from dolfinx_gofd.support.assembly import assign, create_function, scalar_type
from dolfinx_gofd.support.ownership import Owner, require_alive
from dolfinx_gofd.support.shell import create_shell


class FractionalLaplacian(Owner):
    """The integral fractional Laplacian (-Δ)^s, with symbol |ξ|^2s, on the domain of a mesh.

    Construction and all methods are collective. The operator keeps the geometry that the mesh
    has now. It owns its matrices, which last until ``destroy`` or the end of a ``with`` block.

    Args:
        V: A scalar P1 Lagrange space on a flat mesh of intervals, triangles or tetrahedra.
        s: The order, between 0 and 1.
        spacing: The overlay grid's spacing. ``"min_height"`` is a_h, the least height of any
            cell; ``"guaranteed"`` is a_h / ((d + 1) √d); ``"auto"`` is the finest that a few
            thin cells do not dictate. A length may be given instead.
        scheme: ``"linear"`` is Huang and Shen's. ``"corrected"`` builds the solution's boundary
            singularity in: the unknowns are then the factor v of u = ``weight`` · v.
        fft: With ``"gathered"`` each rank transforms the whole grid; with ``"distributed"``
            the ranks share the work and the memory.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument or the mesh is unusable, or the grid would not fit in memory.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        s: float,
        *,
        spacing: str | float = "auto",
        scheme: str = "linear",
        fft: str = "gathered",
    ) -> None:
        super().__init__()
        require_order(s)
        require_choice("scheme", scheme, ("linear", "corrected"))
        require_choice("fft", fft, ("gathered", "distributed"))
        create = CorrectedScheme if scheme == "corrected" else SampledScheme
        self._scheme = inner = self._own(create(V, Kernel(float(s)), spacing, fft == "distributed"))
        self._transfer: PETSc.Mat | None = None
        self._constraints = constraints = Constraints(inner.fixed)
        self._A = self._own(
            create_shell(
                inner.comm,
                inner.dofs.owned,
                partial(constraints.apply, inner.product),
                lambda: constraints.fill(inner.diagonal, 1),
            )
        )
        points = len(slab_points(inner.grid.shape, inner.comm))
        self._toeplitz = self._own(
            create_shell(inner.comm, points, lambda x, y: inner.convolve(x.array_r, y.array))
        )
        fixed = np.flatnonzero(inner.dofs.with_ghosts(inner.fixed)).astype(np.int32)
        self._bc = fem.dirichletbc(scalar_type(V.mesh).type(0), fixed, V)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._scheme.V

    @property
    def s(self) -> float:
        """The order."""
        return self._scheme.kernel.s

    @property
    def grid(self) -> Grid:
        """The overlay grid, with ``spacing``, ``shape`` and ``coordinates()``."""
        return self._scheme.grid

    @property
    def transfer(self) -> PETSc.Mat:
        """The AIJ matrix I: a row per grid point, a column per dof. Collective on first use."""
        require_alive(self)
        if self._transfer is None:
            self._transfer = self._own(self._scheme.create_transfer())
        return self._transfer

    @property
    def toeplitz(self) -> PETSc.Mat:
        """The shell matrix A_FD, for unit spacing, in the layout of the rows of ``transfer``."""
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
        """The UFL factor between the unknowns of ``A`` and the solution: 1 if linear."""
        return self._scheme.weight

    def surrogate(self, pattern: str = "box") -> PETSc.Mat:
        """A new sparse approximation of ``A``, which the caller owns.

        Args:
            pattern: The entries of A_FD to keep: ``"box"`` is 3, 9 or 27 points, and
                ``"star"`` is 3, 5 or 7.
        """
        require_choice("pattern", pattern, ("box", "star"))
        surrogate = self._constraints.restrict(
            self._scheme.create_surrogate(pattern), identity=True
        )
        surrogate.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return surrogate

    def apply(self, u: fem.Function) -> fem.Function:
        """(-Δ)^s u as a new Function, for ``u`` in ``V`` and zero outside the domain."""
        scheme = scheme_of(self)
        result = create_function(self.V, "fractional_laplacian")
        assign(result, scheme.image(scheme.read(u, "u")))
        return result


def scheme_of(op: FractionalLaplacian) -> Scheme:
    """The scheme of a live operator."""
    if not isinstance(op, FractionalLaplacian):
        raise TypeError(f"op must be a FractionalLaplacian, not {type(op).__name__}.")
    require_alive(op)
    return op._scheme
