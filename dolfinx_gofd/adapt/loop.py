"""The adaptive loop: solve, move the mesh, and solve again."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.checks import require_count
from dolfinx_gofd._util.fem_tools import assemble_vector, assign, compile_form, create_function
from dolfinx_gofd._util.reporting import log
from dolfinx_gofd._util.values import is_scalar
from dolfinx_gofd.adapt.move import Motion, carry, move_vertices
from dolfinx_gofd.grid.resolution import quantile, spacing_for_points
from dolfinx_gofd.mesh.dofs import Simplices
from dolfinx_gofd.operators.base import scheme_of
from dolfinx_gofd.operators.fractional import FractionalLaplacian
from dolfinx_gofd.schemes.base import Source
from dolfinx_gofd.solvers.single_term import LinearProblem

# By dimension: the spacing is at most this multiple of the median height of the cells at the
# boundary. In 1D a fine grid is cheap, and its error does not average out along the boundary.
_LAYER_FACTOR = {1: 1 / 32, 2: 2.0, 3: 1.5}
# It is also at most this multiple of the squared mean cell size, on a domain of unit volume.
_SQUARE_FACTOR = 17
# The grid stops growing when the domain holds more points than both of these.
_POINTS_PER_CELL = 100
_AFFORDABLE_POINTS = 2_000_000


@dataclass(frozen=True)
class Round:
    """The record of one round.

    Attributes:
        cells: The number of cells.
        grid: The shape of the overlay grid.
        spacing: Its spacing.
        iterations: The number of CG iterations.
        time: Seconds for the round's mesh movement and solve.
    """

    cells: int
    grid: tuple[int, ...]
    spacing: float
    iterations: int
    time: float


@dataclass(frozen=True)
class AdaptiveSolution:
    """What ``solve_adaptive`` returns.

    Attributes:
        u: The solution on the last mesh.
        history: A record of each round.
    """

    u: fem.Function
    history: list[Round]


def solve_adaptive(
    V: fem.FunctionSpace,
    s: float,
    f: Source,
    *,
    rounds: int = 5,
    boundary: str = "fixed",
    regions: mesh.MeshTags | None = None,
    tau: float = 0.01,
    end_time: float = 1.0,
    theta: float | None = None,
    spacing: str | float = "auto",
    fft: str = "gathered",
    petsc_options: Mapping[str, Any] | None = None,
) -> AdaptiveSolution:
    """Solve (-Δ)^s u = f, with u = 0 outside, on a mesh that moves to fit u. Collective.

    The first round solves on the mesh of ``V``, which is not changed. Each further round moves
    the mesh, and solves again from the last solution.

    Args:
        V: A scalar P1 space.
        s: The order.
        f: The source, as for ``LinearProblem``. Functions in it are carried to each new mesh
            by their values at, or means around, the vertices of ``V``.
        rounds: The number of solves.
        boundary: ``"fixed"`` holds the boundary's vertices, and ``"slide"`` lets them move on it.
        regions: Cell tags whose regions keep their shape.
        tau: The time scale of the moving mesh equation, on the domain scaled to unit volume.
        end_time: The time to which that equation is integrated in each round.
        theta: The weight of alignment against equidistribution, between 0 and 1/2.
        spacing: The grid's spacing: a length, ``"min_height"``, ``"guaranteed"`` or ``"auto"``. On
            a moved mesh, ``"auto"`` is the coarsest that keeps second order.
        fft: With ``"gathered"`` each rank transforms the whole grid; with ``"distributed"``
            the ranks share the work and the memory.
        petsc_options: PETSc options for each round's solver, without a prefix.
    """
    require_count("rounds", rounds, 1)
    motion = Motion(boundary, regions, tau, end_time, theta)
    options = {"ksp_initial_guess_nonzero": True, **(petsc_options or {})}
    u, source, length = None, f, spacing
    first = current = Simplices(V)
    history: list[Round] = []
    for number in range(1, rounds + 1):
        start = time.perf_counter()
        if u is not None:
            msh = move_vertices(current, u, motion)
            old, current = current, Simplices(fem.functionspace(msh, V.ufl_element()))
            u, source = carry(u, old, current), _carry_source(f, first, current)
            length = _adapted_spacing(current) if spacing == "auto" else spacing
        W = current.V
        with (
            FractionalLaplacian(W, s, spacing=length, scheme="linear", fft=fft) as op,
            LinearProblem(
                op, source, u=u, preconditioner="multilevel", petsc_options=options
            ) as problem,
        ):
            scheme_of(op).is_advice_due = False  # Adaptation is a remedy of its own.
            u = problem.solve()
            iterations = problem.solver.getIterationNumber()
        comm, cells = W.mesh.comm, current.cells.total
        seconds = max(comm.allgather(time.perf_counter() - start))
        history.append(Round(cells, op.grid.shape, op.grid.spacing, iterations, seconds))
        log(comm, f"Round {number} of {rounds}: {iterations} iterations, {seconds:.2f} s")
    return AdaptiveSolution(u, history)


def _adapted_spacing(simplices: Simplices) -> float:
    """A spacing at which the grid's first-order error keeps up with the mesh's second order."""
    dim, cells = simplices.dim, simplices.cells.total
    outer = simplices.on_boundary[simplices.of_cells].any(axis=1)
    layer = _LAYER_FACTOR[dim] * quantile(
        simplices.comm, simplices.cells.heights[outer], 0.5, simplices.cells.least_height
    )
    square = spacing_for_points(simplices.cells, cells**2 / _SQUARE_FACTOR**dim)
    affordable = spacing_for_points(
        simplices.cells, max(_POINTS_PER_CELL * cells, _AFFORDABLE_POINTS)
    )
    spacing = max(min(layer, square), affordable)
    lower, upper = simplices.cells.bounds(simplices.cells.in_plane(simplices.x))
    length = float((upper - lower).max())
    if dim == 1:  # Ending on the interval's ends removes most of the grid's error.
        return length / math.ceil(length / spacing - 1e-6)
    # A side along the grid has the same error all along, which is least between two grid lines.
    # This spacing puts the box's ends there, and its middle.
    return length / (2 * math.ceil(length / spacing / 2 - 1e-6) + 0.2)


def _carry_source(f: Source, old: Simplices, new: Simplices) -> Source:
    """The source, which was given on the old mesh, on the new one."""
    V, W = old.V, new.V
    if is_scalar(f) or not isinstance(f, ufl.core.expr.Expr):
        return f
    mapping = {}
    for quantity in ufl.algorithms.extract_type(f, ufl.classes.GeometricQuantity):
        mapping[quantity] = type(quantity)(W.mesh)
    for constant in ufl.algorithms.analysis.extract_constants(f):
        mapping[constant] = fem.Constant(W.mesh, constant.value)
    for function in ufl.algorithms.extract_coefficients(f):
        if function.ufl_shape:
            raise ValueError("f may hold only scalar Functions here. Interpolate it into V first.")
        nodal = create_function(V)
        if function.ufl_element() in ufl.H1:
            nodal.interpolate(function)
        else:  # It has no value at a vertex, only a mean around it.
            forms = (ufl.inner(g, ufl.TestFunction(V)) * ufl.dx for g in (function, 1.0))
            moments, volumes = (assemble_vector(compile_form(form, V.mesh)) for form in forms)
            assign(nodal, moments / volumes)
        mapping[function] = carry(nodal, old, new)
    return ufl.replace(f, mapping)
