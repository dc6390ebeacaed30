"""Exact solutions, and norms of the error against them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import mesh
from scipy import special

from dolfinx_gofd.support.arguments import require_count, require_order
from dolfinx_gofd.support.assembly import Field, mesh_of, tabulator
from dolfinx_gofd.support.expressions import require_expression
from dolfinx_gofd.support.parallel import errors_shared
from dolfinx_gofd.support.values import evaluate, scalar_value

# By dimension. High, because solutions are singular at the boundary.
_QUADRATURE_DEGREE = {1: 63, 2: 12, 3: 8}
_CELLS_AT_ONCE = 2**15


@dataclass(frozen=True)
class BallSolution:
    """An exact solution of (-Δ)^s u = f in the unit ball about the origin, with u = 0 outside.

    u = (1 - |x|²)^s P_k(2 |x|² - 1), where P_k is the Jacobi polynomial with parameters
    (s, d/2 - 1), and f is a multiple of P_k. So f is constant for k = 0.

    Attributes:
        dim: The dimension d.
        s: The order.
        k: The polynomial's degree.
    """

    dim: int
    s: float
    k: int = 0

    def __post_init__(self) -> None:
        require_count("dim", self.dim, 1)
        require_order(self.s)
        require_count("k", self.k, 0)

    def u(self, x: np.ndarray) -> np.ndarray:
        """The solution at points of shape ``(3, n)``."""
        square = np.sum(np.square(x, dtype=float), axis=0)
        return np.maximum(1 - square, 0) ** self.s * self._polynomial(np.minimum(square, 1))

    def f(self, x: np.ndarray) -> np.ndarray:
        """The source at points, of shape ``(3, n)``, in the ball."""
        factor = 4**self.s * math.prod(special.poch(self.k + c, self.s) for c in (1, self.dim / 2))
        return factor * self._polynomial(np.sum(np.square(x, dtype=float), axis=0))

    def _polynomial(self, square: np.ndarray) -> np.ndarray:
        return special.eval_jacobi(self.k, self.s, self.dim / 2 - 1, 2 * square - 1)


def l2_error(u: Field, exact: Callable | Field | complex) -> float:
    """The L2 norm of ``u - exact`` over the mesh. Collective.

    Args:
        u: A Function or a scalar UFL expression, such as ``problem.expression``.
        exact: A callable on points of shape ``(3, n)``, a number, or a Function or UFL
            expression on the same mesh.
    """
    msh = mesh_of(u)
    points, weights = basix.make_quadrature(msh.basix_cell(), _QUADRATURE_DEGREE[msh.topology.dim])
    volume = tabulator(abs(ufl.JacobianDeterminant(msh)), msh, points)
    differences = _differences(u, exact, msh, points)
    with errors_shared(msh.comm):
        total = sum((abs(e) ** 2 * volume(cells).real @ weights).sum() for cells, e in differences)
    return math.sqrt(msh.comm.allreduce(total))


def max_error(u: Field, exact: Callable | Field | complex) -> float:
    """The greatest ``|u - exact|`` at the vertices and the quadrature points. Collective.

    The arguments are those of ``l2_error``.
    """
    msh = mesh_of(u)
    points, _ = basix.make_quadrature(msh.basix_cell(), _QUADRATURE_DEGREE[msh.topology.dim])
    differences = _differences(u, exact, msh, np.vstack([basix.geometry(msh.basix_cell()), points]))
    with errors_shared(msh.comm):
        largest = np.max([0, *(abs(e).max() for _, e in differences)])
    return float(np.max(msh.comm.allgather(largest)))


def _differences(
    u: Field, exact: Callable | Field | complex, msh: mesh.Mesh, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells, with the error at their points. Only the call itself is collective."""
    require_expression("u", u, msh)
    if isinstance(exact, ufl.core.expr.Expr):
        require_expression("exact", exact, msh)
    elif not callable(exact):
        exact = scalar_value(msh.comm, "exact", exact)
    count = msh.topology.index_map(msh.topology.dim).size_local
    batches = np.split(np.arange(count, dtype=np.int32), range(0, count, _CELLS_AT_ONCE))[1:]
    if isinstance(exact, ufl.core.expr.Expr) or not callable(exact):
        difference = tabulator(u - exact, msh, points)
        return ((cells, difference(cells)) for cells in batches)

    computed, position = (tabulator(e, msh, points) for e in (u, ufl.SpatialCoordinate(msh)))

    def compare(cells: np.ndarray) -> np.ndarray:
        x = np.zeros((3, len(cells) * len(points)))
        x[: msh.geometry.dim] = position(cells).real.reshape(x.shape[1], -1).T
        return computed(cells) - evaluate("exact", exact, x).reshape(len(cells), -1)

    return ((cells, compare(cells)) for cells in batches)
