"""Exact solutions, and norms of the error against them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import mesh
from scipy import special

from dolfinx_gofd._util.checks import require_count, require_expression, require_order
from dolfinx_gofd._util.fem_tools import Field, mesh_of, tabulator
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.values import evaluate, scalar_value
from dolfinx_gofd.mesh.boundary import touches_boundary
from dolfinx_gofd.mesh.quadrature import Rule, create_graded_rule
from dolfinx_gofd.schemes.weight import TorsionFunction
from dolfinx_gofd.solution.solution import expand

# By dimension. High, because solutions are singular at the boundary.
_QUADRATURE_DEGREE = {1: 63, 2: 12, 3: 8}
# The points along each axis of a cell at the boundary, less twice the degree, by dimension.
_GRADED_COUNT = {1: 40, 2: 12, 3: 5}
_POINTS_AT_ONCE = 2**20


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
        """The solution at points ``x`` of shape ``(3, n)``."""
        square = np.sum(np.square(x, dtype=float), axis=0)
        return np.maximum(1 - square, 0) ** self.s * self._polynomial(np.minimum(square, 1))

    def f(self, x: np.ndarray) -> np.ndarray:
        """The source at points ``x``, of shape ``(3, n)``, in the ball."""
        factor = 4**self.s * math.prod(special.poch(self.k + c, self.s) for c in (1, self.dim / 2))
        return factor * self._polynomial(np.sum(np.square(x, dtype=float), axis=0))

    def _polynomial(self, square: np.ndarray) -> np.ndarray:
        return special.eval_jacobi(self.k, self.s, self.dim / 2 - 1, 2 * square - 1)


def l2_error(u: Field, exact: Callable | Field | complex) -> float:
    """The L2 norm of ``u - exact`` over the mesh. Collective.

    Args:
        u: A Function, a Solution or a scalar UFL expression.
        exact: A callable on points of shape ``(3, n)``, a number, or a Function or UFL
            expression on the same mesh.
    """
    msh, u, exact = _expanded(u, exact)
    total = 0.0
    for cells, (points, weights) in _choose_rules(u, exact, msh):
        volume = tabulator(abs(ufl.JacobianDeterminant(msh)), msh, points)
        differences = _differences(u, exact, msh, cells, points)
        with errors_shared(msh.comm):
            total += sum(
                (abs(e) ** 2 * volume(part).real @ weights).sum() for part, e in differences
            )
    return math.sqrt(msh.comm.allreduce(total))


def max_error(u: Field, exact: Callable | Field | complex) -> float:
    """The greatest ``|u - exact|`` at the vertices and the quadrature points. Collective.

    Args:
        u: A Function, a Solution or a scalar UFL expression.
        exact: A callable, a number, a Function or a UFL expression, as for ``l2_error``.
    """
    msh, u, exact = _expanded(u, exact)
    largest = 0.0
    for cells, (points, _) in _choose_rules(u, exact, msh):
        points = np.vstack([basix.geometry(msh.basix_cell()), points])
        differences = _differences(u, exact, msh, cells, points)
        with errors_shared(msh.comm):
            largest = np.max([largest, *(abs(e).max() for _, e in differences)])
    return float(np.max(msh.comm.allgather(largest)))


def _expanded(u: Field, exact: Any) -> tuple[mesh.Mesh, Field, Any]:
    return mesh_of(u), expand(u), expand(exact) if isinstance(exact, ufl.core.expr.Expr) else exact


def _choose_rules(
    u: Field, exact: Callable | Field | complex, msh: mesh.Mesh
) -> list[tuple[np.ndarray, Rule]]:
    """Sets of owned cells, each with its rule. Those at the boundary may need a graded one."""
    fields = {"u": u} | ({"exact": exact} if isinstance(exact, ufl.core.expr.Expr) else {})
    for name, field in fields.items():
        require_expression(name, field, msh)
    functions = [f for field in fields.values() for f in ufl.algorithms.extract_coefficients(field)]
    dim = msh.topology.dim
    degree = max(
        f.degree if isinstance(f, TorsionFunction) else f.ufl_element().embedded_superdegree
        for f in functions
    )
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    gauss = basix.make_quadrature(msh.basix_cell(), max(_QUADRATURE_DEGREE[dim], 2 * degree + 6))
    if degree <= 1 and not any(isinstance(f, TorsionFunction) for f in functions):
        return [(cells, gauss)]
    graded = create_graded_rule(msh.basix_cell(), _GRADED_COUNT[dim] + 2 * degree)
    outer = touches_boundary(msh)
    return [(cells[~outer], gauss), (cells[outer], graded)]


def _differences(
    u: Field,
    exact: Callable | Field | complex,
    msh: mesh.Mesh,
    cells: np.ndarray,
    points: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells, with the error at their points. Only the call itself is collective."""
    if not isinstance(exact, ufl.core.expr.Expr) and not callable(exact):
        exact = scalar_value(msh.comm, "exact", exact)
    batches = np.split(cells, range(0, len(cells), _POINTS_AT_ONCE // len(points) + 1))[1:]
    if isinstance(exact, ufl.core.expr.Expr) or not callable(exact):
        difference = tabulator(u - exact, msh, points)
        return ((cells, difference(cells)) for cells in batches)

    computed, position = (tabulator(e, msh, points) for e in (u, ufl.SpatialCoordinate(msh)))

    def compare(cells: np.ndarray) -> np.ndarray:
        x = np.zeros((3, len(cells) * len(points)))
        x[: msh.geometry.dim] = position(cells).real.reshape(x.shape[1], -1).T
        return computed(cells) - evaluate("exact", exact, x).reshape(len(cells), -1)

    return ((cells, compare(cells)) for cells in batches)
