"""Ownership: what is destroyed or dropped is freed."""

import gc
import weakref
from functools import partial

import meshes
import pytest
import support
from dolfinx import fem
from launch import run_python
from meshes import p1

import dolfinx_gofd as gofd


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(2, 0.15)), 0.7)


def test_destroyed_objects_refuse_work(op):
    with op, gofd.LinearProblem(op, 1.0) as problem:
        u, A, survivor = problem.solve(), op.A, gofd.LinearProblem(op, 1.0)
    assert not A and gofd.l2_error(u, 0) > 0.1
    op.destroy()
    members = [(op, "A"), (op, "transfer"), (problem, "solver"), (problem, "A"), (problem, "b")]
    for action in (problem.solve, survivor.solve, *(partial(getattr, *m) for m in members)):
        with pytest.raises(ValueError, match="destroyed"):
            action()


@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_dropped_objects_need_no_garbage_collection(preconditioner):
    # The collector runs at different times on different ranks, and destructors are collective.
    V = p1(meshes.ball(2, 0.15))
    u, enabled = fem.Function(V), gc.isenabled()
    gc.disable()
    try:
        op = gofd.FractionalLaplacian(V, 0.5, spacing=0.15)
        settings = {"preconditioner": preconditioner}
        problems = [
            gofd.LinearProblem(
                op, support.gaussian, a=support.mass(V), exterior=support.gaussian, **settings
            ),
            gofd.NonlinearProblem(op, support.load(V, u**3 - 1), u, **settings),
            gofd.EigenProblem(op, 1, **settings),
        ]
        for problem in problems:
            problem.solve()
        references = [weakref.ref(item) for item in (op, op._scheme, *problems)]
        del op, problems, problem
        gofd.FractionalLaplacian(V, 0.5)  # Each new operator frees what was dropped.
        assert [reference() for reference in references] == [None] * 5
    finally:
        if enabled:
            gc.enable()


LOOP = """
import resource
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_gofd as gofd

for i in range(3000):
    if i % 3 == 0:
        V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 12), ("Lagrange", 1))
    op = gofd.FractionalLaplacian(V, 0.5)
    gofd.LinearProblem(op, 1.0, preconditioner="icc" if i % 10 else "multilevel").solve()
    if i == 500:
        early = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - early
assert growth < 20_000, f"{growth} kB"
"""


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.soak
def test_thousands_of_problems_leak_neither_memory_nor_communicators():
    assert run_python("-c", LOOP, ranks=2, timeout=900).returncode == 0
