"""Bad input raises, on every rank, an error that names the cause."""

import re

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import WORLD, p1

import dolfinx_gofd as gofd
from dolfinx_gofd.support import machine


@pytest.fixture
def V():
    return p1(meshes.ball(2, 0.2))


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        *(({"s": s}, ValueError, "between 0 and 1") for s in (0, 1, -0.5, 1.5, np.nan)),
        *(({"s": s}, TypeError, "real number") for s in ("0.5", None, 0.5j, True)),
        *(({"spacing": h}, ValueError, "spacing must be") for h in (0, -1, np.inf, "fine")),
        ({"spacing": None}, TypeError, "spacing must be"),
        ({"spacing": 50.0}, ValueError, "no grid point"),
        ({"spacing": 1e-7}, ValueError, "too large.*indices"),
        ({"spacing": 1e-300}, ValueError, "too large.*indices"),
        ({"scheme": "cubic"}, ValueError, "'linear', 'corrected'"),
        ({"fft": "slabs"}, ValueError, "'gathered', 'distributed'"),
    ],
)
def test_operator_arguments(V, arguments, error, cause):
    with pytest.raises(error, match=cause):
        gofd.FractionalLaplacian(V, **{"s": 0.5} | arguments)


def test_spaces(V):
    scalar = V.ufl_element()
    mixed = fem.functionspace(V.mesh, basix.ufl.mixed_element([scalar, scalar]))
    for element in [("DG", 1), ("CR", 1), ("RT", 1), ("Bubble", 3)]:
        with pytest.raises(ValueError, match="continuous Lagrange"):
            gofd.FractionalLaplacian(fem.functionspace(V.mesh, element), 0.5)
    with pytest.raises(ValueError, match=r"mixed.*V\.sub"):
        gofd.FractionalLaplacian(mixed, 0.5)
    with pytest.raises(TypeError, match="FunctionSpace"):
        gofd.FractionalLaplacian(V.mesh, 0.5)
    for W in (meshes.lagrange(V.mesh, 2), p1(meshes.bricks(2, 3))):
        with pytest.raises(ValueError, match=r"P1 on simplices.*galerkin"):
            gofd.FractionalLaplacian(W, 0.5, scheme="linear")


def test_meshes():
    x, cells = meshes.ball_arrays(2, 0.2)
    inner = cells[np.linalg.norm(x[cells].mean(axis=1), axis=1).argmin()]
    flat, folded, lost = x.copy(), x.copy(), x.copy()
    flat[inner[0]] = x[inner[1:]].mean(axis=0)
    folded[inner[0]] += 0.4
    lost[inner[0]] = np.nan
    for msh, cause in [
        (meshes.from_arrays(np.column_stack([x, 0.01 * x[:, 0] ** 2]), cells), "curved surface"),
        (meshes.from_arrays(flat, cells), "1 degenerate cell"),
        (meshes.from_arrays(folded, cells), "overlap"),
        (meshes.from_arrays(lost, cells), "not finite"),
        (meshes.box(2, 1), "no interior vertex"),
    ]:
        with pytest.raises(ValueError, match=cause):
            gofd.FractionalLaplacian(p1(msh), 0.5, spacing=0.05)


@pytest.mark.parametrize(
    "files",
    [
        {"job/memory.max": "90000000", "job/memory.current": "60000000", "job/a/memory.max": "max"},
        {"memory/memory.limit_in_bytes": "50000000", "memory/memory.usage_in_bytes": "20000000"},
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_grid_beyond_the_containers_memory(V, files, tmp_path, monkeypatch):
    files = files | {
        "self/cgroup": "4:memory:/job\n0::/job/a",
        "meminfo": "MemAvailable: 9999999 kB",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    assert machine.memory_per_rank(WORLD) == 3e7 / WORLD.size
    with pytest.raises(ValueError, match=r"too large.*2,001 × 2,001 points.*GB") as caught:
        gofd.FractionalLaplacian(V, 0.5, spacing=np.ptp(support.all_points(V)[:, 0]) / 2000)
    advice = float(re.search(r"Use spacing=(\S+)", str(caught.value))[1])
    assert max(gofd.FractionalLaplacian(V, 0.5, spacing=advice).grid.shape) > 100


def test_threads_do_not_oversubscribe(monkeypatch):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: set(range(12)))
    monkeypatch.setattr(machine, "_control_groups", lambda _: [])
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert machine.threads_per_rank(WORLD) == 12 // WORLD.size
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert machine.threads_per_rank(WORLD) == 2


def test_problem_arguments(V):
    op, other = gofd.FractionalLaplacian(V, 0.5), p1(meshes.box(2, 3))
    x = ufl.SpatialCoordinate(V.mesh)
    for arguments, error, cause in [
        ({"f": "1"}, TypeError, "f must be"),
        ({"f": np.ones(5)}, TypeError, "f must be"),
        ({"f": support.load(V, 1.0)}, TypeError, "a form into L"),
        ({"L": ufl.conj(ufl.TestFunction(V)) * ufl.dx(2)}, ValueError, "subdomain_data"),
        ({"f": x}, ValueError, "scalar"),
        ({"f": fem.Constant(V.mesh, np.ones(2))}, ValueError, "scalar"),
        ({"f": lambda x: x}, ValueError, "one value a point"),
        ({"f": lambda x: None}, TypeError, "numbers"),
        ({"f": ufl.TestFunction(V)}, ValueError, "test function"),
        ({"f": fem.Function(other)}, ValueError, "another mesh"),
        ({"f": x[0] * fem.Function(other)}, ValueError, "another mesh"),
        ({"f": np.inf}, ValueError, "not finite"),
        ({"f": lambda x: np.where(x[0] > 0.8, np.nan, 1)}, ValueError, "not finite at"),
        (
            {"f": support.function(V, lambda x: np.where(x[0] > 0.7, np.nan, 1))},
            ValueError,
            "finite",
        ),
        ({"a": support.load(V, x[0])}, ValueError, "bilinear"),
        ({"a": fem.form(support.mass(V))}, TypeError, "not compiled"),
        ({"a": support.mass(other)}, ValueError, "another mesh"),
        ({"a": support.mass(V, support.constant(V.mesh, np.nan))}, ValueError, "not finite"),
        ({"L": support.mass(V)}, ValueError, "linear form"),
        ({"coefficient": 0}, ValueError, "nothing to solve"),
        ({"coefficient": x[0]}, TypeError, "number or a Constant"),
        ({"exterior": fem.Function(V)}, TypeError, "outside the mesh"),
        ({"exterior": lambda x: np.where(x[0] > 2, np.inf, 1)}, ValueError, "not finite"),
        ({"exterior": np.sum, "exterior_reach": 1e5}, ValueError, "smaller exterior_reach"),
        ({"explicit": fem.Function(V)}, TypeError, "explicit must be"),
        ({"u": fem.Function(other)}, ValueError, "operator's space"),
        ({"preconditioner": "amg"}, ValueError, "'multilevel'"),
        ({"petsc_options": "-ksp_view"}, TypeError, "dict"),
        *([] if support.COMPLEX else [({"f": lambda x: 1j * x[0]}, TypeError, "complex")]),
    ]:
        with pytest.raises(error, match=cause):
            gofd.LinearProblem(op, **arguments).solve()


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


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 2},
        {"ksp_max_it": 2, "ksp_error_if_not_converged": True},
        {"ksp_max_it": 2, "ksp_norm_type": "none"},
        {"ksp_type": "preonly", "pc_type": "lu"},
    ],
)
def test_failure_to_converge_raises_and_keeps_u(V, options):
    u = support.function(V, lambda x: x[0])
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), 1.0, u=u, petsc_options=options)
    with pytest.raises(gofd.ConvergenceError, match="not converge"):
        problem.solve()
    assert gofd.max_error(u, lambda x: x[0]) < 1e-12
