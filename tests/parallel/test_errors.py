"""No rank is left waiting for another."""

import meshes
import pytest
import ufl
from dolfinx import fem
from launch import run_python
from meshes import WORLD, p1
from support import constant, gaussian

import dolfinx_gofd as gofd


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


@pytest.mark.ranks
def test_numbers_that_differ_between_ranks_are_refused(op):
    own = 0.3 + 0.1 * WORLD.rank
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    for attempt in (
        lambda: gofd.FractionalLaplacian(op.V, own),
        lambda: gofd.FractionalLaplacian(op.V, 0.5 + WORLD.rank),
        lambda: gofd.FractionalLaplacian(
            op.V, 0.5, scheme=["linear", "galerkin"][min(WORLD.rank, 1)]
        ),
        lambda: gofd.LinearProblem(op, 1.0, coefficient=own).solve(),
        lambda: gofd.LinearProblem(op, exterior=float(WORLD.rank)).solve(),
        lambda: gofd.LinearProblem(op, exterior=gaussian, exterior_reach=own).solve(),
        lambda: gofd.Problem(constant(op.V.mesh, own) * op(u, v), u).solve(),
        lambda: gofd.EigenProblem(op, 1 + WORLD.rank),
        lambda: gofd.EigenProblem(op, 1, target=own),
    ):
        with pytest.raises(ValueError, match="differs between ranks"):
            attempt()


CYCLES_AND_ONE_RANK = """
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_gofd as gofd

def space(comm):
    return fem.functionspace(mesh.create_interval(comm, 30, (-1, 1)), ("Lagrange", 1))

class Model:
    def __init__(self, scheme):
        self.problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5, scheme=scheme), self.f)
    def f(self, x):
        return 1 + x[0]

V = space(MPI.COMM_WORLD)
for i in range(40):
    Model("linear" if i % 4 else "corrected").problem.solve()
    if MPI.COMM_WORLD.rank == 0:  # This puts the ranks' garbage collectors out of step.
        table = [[k] for k in range(2000)]
if MPI.COMM_WORLD.rank == 0:
    print(gofd.EigenProblem(gofd.FractionalLaplacian(space(MPI.COMM_SELF), 0.5), 1).solve()[0][0])
"""


@pytest.mark.serial
@pytest.mark.slow
def test_reference_cycles_and_an_eigenproblem_on_one_rank_do_not_hang():
    assert float(
        run_python("-c", CYCLES_AND_ONE_RANK, ranks=2, timeout=120).stdout
    ) == pytest.approx(1.16, rel=0.03)


@pytest.fixture
def V():
    return p1(meshes.ball(2, 0.2))


@pytest.mark.three_ranks
def test_an_error_on_one_rank_reaches_all(V):
    def source(x):
        if WORLD.rank == WORLD.size - 1 and broken:
            raise KeyError("no data here")
        return x[0]

    broken, problem = True, gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), source)
    with pytest.raises(KeyError, match="no data here"):
        problem.solve()
    broken = False
    assert gofd.l2_error(problem.solve(), 0) > 0.1
