"""Convergence studies on fixed and adaptive meshes, shared by the paper's five examples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from matplotlib.tri import LinearTriInterpolator, Triangulation
from report import say
from shapes import p1

import dolfinx_gofd as gofd


@dataclass
class Study:
    """Solutions on a sequence of meshes, by kind: ``"fixed"``, ``"adaptive"`` and perhaps more."""

    label: str
    solutions: dict[str, list[fem.Function]]

    def measure(self, name: str, error: Callable, ax: Axes) -> dict[str, tuple[float, float]]:
        """Print and draw errors. Returns each kind's last error, and its order in N^(-1/d)."""
        results = {}
        for kind, solutions in self.solutions.items():
            dim = solutions[0].function_space.mesh.topology.dim
            cells = [u.function_space.mesh.topology.index_map(dim).size_global for u in solutions]
            errors = [error(u) for u in solutions]
            order = -dim * np.polyfit(np.log(cells), np.log(errors), 1)[0]
            listing = ", ".join(f"{e:.2e} on {n}" for e, n in zip(errors, cells, strict=True))
            say(f"{self.label}, {kind}, {name}: {listing} cells; order {order:.2f}")
            ax.loglog(cells, errors, "o-", label=f"{name}, {kind}: order {order:.2f}")
            results[kind] = errors[-1], order
        ax.set(xlabel="cells", ylabel="error", title=self.label)
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.legend(fontsize="small")
        return results

    def draw(self, axes: Sequence[Axes], level: int = 1) -> None:
        """The fixed and the adaptive solution, with their meshes."""
        for ax, kind in zip(axes, ("fixed", "adaptive"), strict=True):
            gofd.plot(
                self.solutions[kind][level], ax=ax, title=f"{self.label}, {kind}", show_mesh=True
            )


def run_study(
    label: str, meshes: Sequence[mesh.Mesh], s: float, f: Callable | float, compare: bool = False
) -> Study:
    """Solve on each mesh as it is, with the paper's spacing, and with five adaptive rounds.

    With ``compare``, adapt with the paper's θ as well as with the default.
    """
    thetas = {"adaptive": None} | ({"θ = 1/3": 1 / 3} if compare else {})
    solutions = {kind: [] for kind in ("fixed", *thetas)}
    for V in map(p1, meshes):
        op = gofd.FractionalLaplacian(V, s, spacing="min_height")
        solutions["fixed"].append(gofd.LinearProblem(op, f, preconditioner="multilevel").solve())
        for kind, theta in thetas.items():
            solutions[kind].append(gofd.solve_adaptive(V, s, f, theta=theta).u)
    return Study(label, solutions)


def draw_cg_histories(msh: mesh.Mesh, exact: gofd.BallSolution, ax: Axes) -> dict[str, int]:
    """Print and draw CG's progress with each preconditioner. Returns the iterations."""
    op = gofd.FractionalLaplacian(p1(msh), exact.s, spacing="min_height")
    counts = {}
    for name in ("none", "icc-star", "icc", "multilevel"):
        problem = gofd.LinearProblem(op, exact.f, preconditioner=name)
        problem.solver.setConvergenceHistory()
        problem.solve()
        residuals = problem.solver.getConvergenceHistory()
        ax.semilogy(residuals / residuals[0], label=name)
        counts[name] = len(residuals) - 1
    cells = msh.topology.index_map(exact.dim).size_global
    title = f"s = {exact.s}, k = {exact.k}, {cells} cells"
    say(f"CG iterations, {title}: {counts}")
    ax.set(xlabel="CG iteration", ylabel="relative residual", title=title)
    ax.legend(fontsize="small")
    return counts


def solve_reference(msh: mesh.Mesh, s: float) -> ufl.core.expr.Expr:
    """For f = 1, a solution that is far more accurate than those of the study."""
    op = gofd.FractionalLaplacian(p1(msh), s, scheme="corrected")
    problem = gofd.LinearProblem(op, 1.0, preconditioner="multilevel")
    problem.solve()
    return problem.expression


def value_at(field: ufl.core.expr.Expr, point: tuple[float, float]) -> float:
    """The value of a solution at a point of its planar mesh, on every rank."""
    msh = ufl.algorithms.extract_coefficients(field)[0].function_space.mesh
    x = np.array([*point, 0])
    u = fem.Function(V := fem.functionspace(msh, ("Lagrange", 3)))
    u.interpolate(fem.Expression(field, V.element.interpolation_points, msh.comm))
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), x[None])
    cells = geometry.compute_colliding_cells(msh, near, x[None]).links(0)[:1]
    return msh.comm.allreduce([u.eval(x, cells).real.item()] if len(cells) else [])[0]


def as_callable(u: fem.Function) -> Callable:
    """A planar P1 Function that every rank can evaluate anywhere. It is zero outside its mesh."""
    V = u.function_space
    index_map, owned = V.dofmap.index_map, V.dofmap.index_map.size_local
    cells = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    parts = V.tabulate_dof_coordinates()[:owned], index_map.local_to_global(cells.ravel())
    x, cells, values = (
        np.concatenate(MPI.COMM_WORLD.allgather(p)) for p in (*parts, u.x.array[:owned].real)
    )
    surface = LinearTriInterpolator(Triangulation(*x.T[:2], cells.reshape(-1, 3)), values)
    return lambda points: surface(*points[:2]).filled(0)
