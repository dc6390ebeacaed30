"""The fractional Poisson problem on the unit disc.

Solves (-Δ)^s u = f in the disc, with u = 0 outside it. For a suitable constant f the solution
is u = (1 - |x|²)^s. The paper's scheme solves it first, and then the corrected scheme does on
the same mesh.

To run it in another folder, copy report.py and shapes.py along.
"""

import time

from mpi4py import MPI

from dolfinx import fem, io
from report import output, say
from shapes import ball

import dolfinx_gofd as gofd


def main(h: float = 0.025, s: float = 0.5) -> tuple[float, float]:
    """Solve on a mesh of size h, write the solution, and return both schemes' L2 errors."""
    msh = ball(2, h)
    V = fem.functionspace(msh, ("Lagrange", 1))
    exact = gofd.BallSolution(2, s)

    start = time.perf_counter()
    op = gofd.FractionalLaplacian(V, s)
    problem = gofd.LinearProblem(op, exact.f)
    uh = problem.solve()
    seconds = time.perf_counter() - start

    corrected = gofd.LinearProblem(gofd.FractionalLaplacian(V, s, scheme="corrected"), exact.f)
    corrected.solve()

    error, smaller = (gofd.l2_error(u, exact.u) for u in (uh, corrected.expression))
    say(f"Cells:      {msh.topology.index_map(2).size_global}")
    say(f'L2 error:   {error:.3e} (with scheme="corrected": {smaller:.3e})')
    say(f"Iterations: {problem.solver.getIterationNumber()}")
    say(f"Time:       {seconds:.2f} s (the first run also compiles)")

    gofd.plot(uh, output("disc.png"), title=f"u for s = {s}")
    with io.XDMFFile(MPI.COMM_WORLD, output("disc.xdmf"), "w") as file:
        file.write_mesh(msh)
        file.write_function(uh)
    say("Wrote output/disc.png, and output/disc.xdmf for ParaView")
    return error, smaller


if __name__ == "__main__":
    main()
