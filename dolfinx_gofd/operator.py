"""The fractional Laplacian on a P1 space."""

from functools import cache, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.assembly import assign, create_function, scalar_type
from dolfinx_gofd.checks import require_choice, require_order
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.entries import compute_diagonal, create_surrogate
from dolfinx_gofd.lattice.grid import Grid
from dolfinx_gofd.linalg import multiply
from dolfinx_gofd.nodal import NodalReader
from dolfinx_gofd.overlay.stabilisation import create_interpolation
from dolfinx_gofd.ownership import Owner, require_alive
from dolfinx_gofd.shell import create_shell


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
        self._parts = parts = self._own(
            Discretisation(V, float(s), spacing, scheme == "corrected", fft == "distributed")
        )
        self._transfer: PETSc.Mat | None = None
        diagonal = cache(partial(compute_diagonal, parts))
        points, dofs = parts.slab_size, len(parts.fixed)
        self._A = self._own(create_shell(parts.comm, dofs, parts.mult, diagonal))
        self._toeplitz = self._own(create_shell(parts.comm, points, parts.convolve))
        fixed = np.flatnonzero(parts.simplices.with_ghosts(parts.fixed)).astype(np.int32)
        self._bc = fem.dirichletbc(scalar_type(V.mesh).type(0), fixed, V)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._parts.V

    @property
    def s(self) -> float:
        """The order."""
        return self._parts.s

    @property
    def grid(self) -> Grid:
        """The overlay grid, with ``spacing``, ``shape`` and ``coordinates()``."""
        return self._parts.grid

    @property
    def transfer(self) -> PETSc.Mat:
        """The AIJ matrix I: a row per grid point, a column per dof. Collective on first use."""
        require_alive(self)
        if self._transfer is None:
            self._transfer = self._own(self._parts.transfer.assemble())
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
        return self._parts.weight.expression if self._parts.weight else ufl.as_ufl(1.0)

    def surrogate(self, pattern: str = "box") -> PETSc.Mat:
        """A new sparse approximation of ``A``, which the caller owns.

        Args:
            pattern: The entries of A_FD to keep: ``"box"`` is 3, 9 or 27 points, and
                ``"star"`` is 3, 5 or 7.
        """
        require_choice("pattern", pattern, ("box", "star"))
        surrogate = create_surrogate(self._parts, pattern, fixed_diagonal=1)
        surrogate.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return surrogate

    def apply(self, u: fem.Function) -> fem.Function:
        """(-Δ)^s u as a new Function, for ``u`` in ``V`` and zero outside the domain."""
        parts = parts_of(self)
        unseen = parts.column_sums == 0
        image = parts.lattice_product(parts.transfer.to_grid(NodalReader(parts).read(u, "u")))
        image *= parts.grid.spacing ** (-2 * parts.s)
        values = parts.transfer.from_grid(image) / np.where(unseen, 1, parts.column_sums)
        # A vertex whose cells hold no grid point has no average, so it interpolates.
        Q = create_interpolation(parts.simplices, parts.grid, unseen)
        values += multiply(Q, image)
        Q.destroy()
        result = create_function(self.V, "fractional_laplacian")
        assign(result, values)
        return result


def parts_of(op: FractionalLaplacian) -> Discretisation:
    """The inner parts of a live operator."""
    if not isinstance(op, FractionalLaplacian):
        raise TypeError(f"op must be a FractionalLaplacian, not {type(op).__name__}.")
    require_alive(op)
    return op._parts
