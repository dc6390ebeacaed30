"""No hang, no raw PETSc error and no silently wrong answer, whatever a user does to a solver."""

import math
import os
import warnings

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from launch import run_python
from meshes import WORLD, p1
from scipy import special
from support import all_values, constant, function, gaussian, integral, load, mass, serial

import dolfinx_gofd as gofd
from dolfinx_gofd.support import machine

KINDS = (
    ["linear", "nonlinear", "form", "bounded"] if not support.COMPLEX else ["linear", "nonlinear"]
)


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


def create(kind, op, a, L, **settings):
    """((-Δ)^s u, v) + a(u, v) = L(v), as each kind of problem."""
    u = fem.Function(op.V)
    if kind == "linear":
        return gofd.LinearProblem(op, a=a, L=L, **settings)
    F = ufl.action(a, u) - L
    if kind == "nonlinear":
        return gofd.NonlinearProblem(op, F, u, **settings)
    bounds = (-100, 100) if kind == "bounded" else None
    return gofd.Problem(op(u, L.arguments()[0]) + F, u, bounds=bounds, **settings)


def plain(kind, op, **settings):
    return create(kind, op, mass(op.V), load(op.V, 1.0), **settings)


def ksp_of(problem):
    return problem.solver if isinstance(problem.solver, PETSc.KSP) else problem.solver.getKSP()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("preconditioner", [*serial("icc"), "multilevel"])
def test_a_penalty_does_not_hide_the_other_rows(kind, preconditioner):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.01)), 0.5)
    size = constant(op.V.mesh, 1)
    c = ufl.conditional(abs(ufl.real(ufl.SpatialCoordinate(op.V.mesh)[0])) < 0.2, size, 0)
    for size.value in (1e8, 1e10, 1e16):
        u = create(
            kind, op, mass(op.V, c), load(op.V, c + 1), preconditioner=preconditioner
        ).solve()
        # The value is that on a mesh with this hole, and 1 in it.
        assert integral(u, op.V.mesh) == pytest.approx(1.5761, rel=1e-4)


@pytest.mark.parametrize("preconditioner", ["none", *serial("icc", "multilevel")])
def test_a_large_component_does_not_hide_a_small_one(op, preconditioner):
    W = fem.functionspace(op.V.mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(W)
    v = ufl.TestFunction(W)
    unit = gofd.LinearProblem(op, L=load(op.V, 1.0)).solve()
    F = (
        op(u[0], v[0])
        + op(u[1], v[1])
        - ufl.inner(ufl.as_vector([1e12, ufl.SpatialCoordinate(W.mesh)[0] ** 2]), v) * ufl.dx
    )
    expected = gofd.LinearProblem(op, L=load(op.V, ufl.SpatialCoordinate(W.mesh)[0] ** 2)).solve()
    gofd.Problem(F, u, preconditioner=preconditioner).solve()
    assert gofd.max_error(u[0] / 1e12, unit) < 1e-6 and gofd.max_error(u[1], expected) < 1e-6


def test_concentrated_sources_get_their_mass_or_a_warning():
    V = p1(meshes.ball(2, 0.12))
    op, x = gofd.FractionalLaplacian(V, 0.75), support.all_points(V)
    centre = x[np.linalg.norm(x, axis=1).argmin(), :, None]
    hat = function(V, lambda x: np.linalg.norm(x - centre, axis=0) < 1e-9)

    def peak(x):
        return gaussian((x - centre) / 0.02) / (np.pi * 0.02**2)

    for f, remedy in ((hat, "the form L"), (2 * hat, "the form L"), (peak, "Set a spacing")):
        with pytest.warns(UserWarning, match=remedy) as caught:
            gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75, spacing=0.15), f).solve()
        assert caught[0].filename == __file__
    # By the symmetry of Green's function, a unit mass gives the solution for f = 1 at its place.
    exact = gofd.BallSolution(2, 0.75)
    expected = exact.u(centre)[0] / exact.f(centre)[0]
    with warnings.catch_warnings(action="error"):
        for problem in (
            gofd.LinearProblem(op, L=load(V, hat / constant(V.mesh, integral(hat, V.mesh)))),
            gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75, spacing=0.01), peak),
            gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.75, scheme="corrected"), peak),
        ):
            problem.solve()
            assert support.total(problem) == pytest.approx(expected, rel=0.04)
        for smooth in (gaussian, function(V, gaussian), lambda x: x[0] > 0):
            gofd.LinearProblem(op, smooth).solve()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("background", [0, 0.002])
@pytest.mark.parametrize("cells", [*serial(20, 40, 160, 333), 80])
def test_a_narrow_source_keeps_its_mass_wherever_it_lies(cells, background):
    """By symmetry, ∫ u = ∫ f w, where w is the solution for the source one."""
    V = meshes.lagrange(mesh.create_interval(WORLD, cells, (-1, 1)), 2)
    op, unit = gofd.FractionalLaplacian(V, 0.25, scheme="corrected"), 1 / math.gamma(1.5)
    problem = gofd.LinearProblem(op, lambda x: background + gaussian((x[:1] - centre) / 0.002))
    linear = gofd.FractionalLaplacian(p1(V.mesh), 0.25)
    beside_form = gofd.LinearProblem(
        linear, lambda x: gaussian((x[:1] - centre) / 0.002), a=mass(linear.V)
    )
    for centre in (0.013, *np.random.default_rng(cells).uniform(-0.5, 0.5, 8)):
        expected = 0.002 * np.pi**0.5 * (1 - centre**2 - 0.002**2 / 2) ** 0.25
        expected += background * special.beta(0.5, 1.25)
        problem.solve(), beside_form.solve()
        assert support.total(problem) == pytest.approx(unit * expected, rel=1e-5)
        assert beside_form.b.sum() == pytest.approx(0.002 * np.pi**0.5, rel=1e-5)


def test_a_source_that_no_rule_resolves_gets_a_warning():
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.2)), 0.5, scheme="corrected")
    with pytest.warns(UserWarning, match="Refine the mesh around its peaks"):
        gofd.LinearProblem(op, lambda x: 1 / (1e-10 + (x[0] - 0.013) ** 2)).solve()
    with warnings.catch_warnings(action="error"):
        gofd.LinearProblem(op, lambda x: x[0] > 0.013).solve()


def test_bcs_of_the_next_dolfinx(op, monkeypatch):
    """There a condition gives the Python object of its space."""
    u, v = fem.Function(op.V), ufl.TestFunction(op.V)
    core = fem.locate_dofs_geometrical(op.V, lambda x: abs(x[0]) < 0.21)
    bcs = [fem.dirichletbc(constant(op.V.mesh, 1), core, op.V)]
    expected = all_values(gofd.Problem(op(u, v), u, bcs=bcs).solve())
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: op.V))
    np.testing.assert_allclose(all_values(gofd.Problem(op(u, v), u, bcs=bcs).solve()), expected)
    assert expected.max() == 1


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_a_moved_mesh_is_noticed(scheme):
    V = p1(meshes.ball(1, 0.02))
    op = gofd.FractionalLaplacian(V, 0.75, scheme=scheme)
    earlier = [plain(kind, op) for kind in KINDS] + [gofd.EigenProblem(op, 1)]
    V.mesh.geometry.x[:] *= 2
    for attempt in (*(problem.solve for problem in earlier), lambda: plain("linear", op)):
        with pytest.raises(ValueError, match="moved"), warnings.catch_warnings(action="ignore"):
            attempt()
    with pytest.warns(UserWarning, match="old domain"):
        assert all_values(gofd.LinearProblem(op, lambda x: 1.0).solve()).max() == pytest.approx(
            0.752, rel=0.01
        )


def test_the_linear_scheme_straightens_curved_cells_in_every_term():
    results = []
    for order in (1, 2):
        V = p1(meshes.curved_ball(2, 0.3, order))
        op, before = gofd.FractionalLaplacian(V, 0.5), V.mesh.geometry.x.copy()

        def source(x, V=V, before=before):
            assert np.array_equal(V.mesh.geometry.x, before)
            return gaussian(x)

        u = gofd.LinearProblem(op, source, a=mass(V, 50.0)).solve()
        w, v = fem.Function(V), ufl.TestFunction(V)
        problem = gofd.Problem(op(w, v) + load(V, w**3 - 1) - ufl.inner(1.0, v) * ufl.ds, w)
        energy = gofd.assemble(op(problem.solve(), w) + w * ufl.dx)
        value = gofd.EigenProblem(op, 1, a=mass(V, -1000.0)).solve()[0]
        results.append([*support.by_position(u), *value, energy])
        assert np.array_equal(V.mesh.geometry.x, before)
    np.testing.assert_allclose(*results, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The exterior data's tail")
@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_far_value_counts_beside_a_number(scheme):
    """From 0 in (-1, 1), a Cauchy flight lands beyond 3 with the chance 2 asin(1/3) / π."""
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.01)), 0.5, scheme=scheme)
    chance = 2 * np.arcsin(1 / 3) / np.pi
    for exterior, expected in ((None, 4 * chance), (1.0, 1 + 3 * chance)):
        u = gofd.LinearProblem(
            op, exterior=exterior, exterior_reach=2.0, exterior_far_value=4.0
        ).solve()
        assert support.by_position(u)[100] == pytest.approx(expected, rel=0.01)
    with pytest.raises(ValueError, match="exterior_reach"):
        gofd.LinearProblem(op, exterior_far_value=4.0).solve()


@pytest.mark.serial
@pytest.mark.filterwarnings("error")
def test_old_exterior_data_keep_their_own_far_value(op):
    """u = t² solves u_t + (-Δ)^s u = 2 t, and Crank-Nicolson is exact for it."""
    u, t, dt = fem.Function(op.V), constant(op.V.mesh, 0), 0.25
    problem = gofd.LinearProblem(
        op,
        dt * (2 * t - dt),
        a=mass(op.V),
        L=load(op.V, u),
        coefficient=dt / 2,
        u=u,
        exterior=lambda x: t.value**2 + 0 * x[0],
        exterior_far_value=t**2,
        exterior_reach=1.0,
        explicit=(dt / 2, u, lambda x: (t.value - dt) ** 2 + 0 * x[0]),
    )
    for t.value in dt * np.arange(1, 5):
        problem.solve()
    assert gofd.max_error(u, 1.0) < 1e-6


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_a_callable_may_write_to_its_argument(scheme):
    def shifted(x):
        x[0] -= 0.3
        return gaussian(x)

    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.1)), 0.5, scheme=scheme)
    settings = {"a": mass(op.V), "exterior_reach": 5.0}
    problem = gofd.LinearProblem(op, shifted, exterior=shifted, **settings)
    pure = gofd.LinearProblem(
        op, lambda x: shifted(x.copy()), exterior=lambda x: shifted(x.copy()), **settings
    )
    for _ in range(2):
        assert gofd.max_error(problem.solve(), pure.solve()) < 1e-12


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


@pytest.mark.study
def test_reference_cycles_and_an_eigenproblem_on_one_rank_do_not_hang():
    assert float(
        run_python("-c", CYCLES_AND_ONE_RANK, ranks=2, timeout=120).stdout
    ) == pytest.approx(1.16, rel=0.03)


FORK = """
import os, signal
import numpy as np
from mpi4py import MPI
from dolfinx_gofd.lattice.toeplitz import Toeplitz
from dolfinx_gofd.lattice.kernels import Kernel

product = Toeplitz(Kernel(0.5).lattice_symbol, (400, 400), MPI.COMM_SELF, False, threads=2)
x, y, z = np.ones((3, 160000))
product.apply(x, y)
if not os.fork():
    signal.alarm(20)
    product.apply(x, z)
    os._exit(0 if np.array_equal(y, z) else 1)
print(os.wait()[1])
"""


@pytest.mark.study
def test_a_fork_after_a_threaded_product_works():
    assert run_python("-c", FORK).stdout == "0\n"


@pytest.mark.parametrize("kind", [*KINDS, "eigenvalues"])
@pytest.mark.parametrize("preconditioner", [*serial("icc"), "multilevel"])
def test_an_exception_comes_through_and_the_next_solve_works(kind, preconditioner, monkeypatch):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.009)), 0.5)

    def build():
        if kind == "eigenvalues":
            return gofd.EigenProblem(op, 1, preconditioner=preconditioner)
        return plain(kind, op, preconditioner=preconditioner)

    def result(problem):
        return problem.solve()[0] if kind == "eigenvalues" else all_values(problem.solve())

    def convolve(values):
        if (left := countdown.pop() if countdown else None) is not None:
            raise left
        return original(values)

    problem, expected, original, countdown = build(), result(build()), op._scheme.convolve, []
    monkeypatch.setattr(op._scheme, "convolve", convolve)
    for error in (KeyboardInterrupt, KeyError, KeyboardInterrupt):
        countdown[:] = error, None, None
        with pytest.raises(error):
            problem.solve()
        assert kind == "eigenvalues" or not problem.u.x.array.any()
    np.testing.assert_allclose(result(problem), expected, atol=1e-7)


def test_newton_can_be_retried_from_a_better_guess(op):
    u = fem.Function(op.V)
    problem = gofd.NonlinearProblem(op, load(op.V, ufl.sqrt(u) - 1), u)
    with pytest.raises(ValueError, match="not finite"):
        problem.solve()
    u.x.array[:] = 0.3
    assert all_values(problem.solve()).max() == pytest.approx(0.39632, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_drift_on_a_subdomain(op, kind, preconditioner):
    msh, (u, v) = op.V.mesh, support.arguments(op.V)
    tags = mesh.meshtags(msh, 1, np.sort(mesh.locate_entities(msh, 1, lambda x: x[0] < 1e-9)), 1)
    left = ufl.conditional(ufl.real(ufl.SpatialCoordinate(msh)[0]) < 0, 1, 0)
    forms = (
        ufl.inner(u.dx(0), v) * ufl.dx(1, subdomain_data=tags),
        ufl.inner(left * u.dx(0), v) * ufl.dx,
    )
    first, second = (
        create(kind, op, a, load(op.V, 1.0), preconditioner=preconditioner).solve() for a in forms
    )
    assert gofd.max_error(first, second) < 1e-6


@pytest.mark.parametrize("scheme", ["linear", "corrected"])
def test_newton_accepts_an_exact_guess_and_a_steady_state(scheme):
    op = gofd.FractionalLaplacian(p1(meshes.ball(1, 0.1)), 0.5, scheme=scheme)
    u, un, f = fem.Function(op.V), fem.Function(op.V), constant(op.V.mesh, 0)
    problem = gofd.NonlinearProblem(op, load(op.V, (u - un) / 5 + u**3 - f), u)
    assert not problem.solve().x.array.any()
    f.value = 1
    for _ in range(25):
        un.x.array[:] = problem.solve().x.array
    assert problem.solver.getIterationNumber() == 0
    steady = gofd.NonlinearProblem(op, load(op.V, un**3 - f), un).solve()
    assert gofd.max_error(u, steady) < 1e-8


def test_newton_stays_with_gmres_once_cg_has_failed():
    V = p1(meshes.ball(2, 0.2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (
        3 * ufl.inner(u.dx(0), v.dx(0)) - ufl.inner(u.dx(1), v.dx(1)) + ufl.inner(u**3 / 9 - 1, v)
    ) * ufl.dx
    problem = gofd.NonlinearProblem(gofd.FractionalLaplacian(V, 0.3), F, u, preconditioner="none")
    problem.solve()
    assert ksp_of(problem).getType() == "gmres" and problem.solver.getIterationNumber() > 1


def test_a_warm_start_far_above_the_solution(op):
    f = constant(op.V.mesh, 1)
    problem = gofd.LinearProblem(op, f, petsc_options={"ksp_initial_guess_nonzero": True})
    unit = all_values(problem.solve())
    for f.value in (1e-6, 1e-30, 0):
        np.testing.assert_allclose(all_values(problem.solve()), f.value * unit, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("preconditioner", ["icc", "multilevel"])
def test_methods_set_on_the_solver_work(op, kind, preconditioner):
    expected, problem = plain(kind, op).solve(), plain(kind, op, preconditioner=preconditioner)
    for method, pc in [
        ("gmres", None),
        ("minres", None),
        ("bcgs", None),
        ("fgmres", "jacobi"),
        ("cg", "bjacobi"),
        ("bicg", "gamg"),
    ]:
        ksp = ksp_of(problem)
        ksp.setType(method)
        if pc:
            ksp.getPC().setType(pc)
        problem.u.x.array[:] = 0
        assert gofd.max_error(problem.solve(), expected) < 1e-5
        assert ksp.getType() == method


@pytest.mark.parametrize("kind", KINDS)
def test_options_that_cannot_work_are_refused_with_their_cause(op, kind):
    # Newton's method converges with such steps, if it may take hundreds.
    direct = {"ksp_type": "preonly", "pc_type": "lu", "snes_max_it": 50}
    for options, error, cause in [
        (direct, gofd.ConvergenceError, "preonly.*never formed"),
        ({"ksp_type": "fastest"}, ValueError, "KSP type fastest"),
        ({"pc_type": "best"}, ValueError, "PC type best"),
        ({"ksp_rtol": "small"}, ValueError, "small"),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "mine"}, ValueError, "mine"),
    ]:
        with pytest.raises(error, match=cause):
            plain(kind, op, petsc_options=options).solve()
    with pytest.raises(ValueError, match="EPS type"):
        gofd.EigenProblem(op, petsc_options={"eps_type": "any"})


def test_single_precision_petsc_is_refused(op, monkeypatch):
    monkeypatch.setattr(PETSc, "RealType", np.float32)
    with pytest.raises(TypeError, match="double precision"):
        gofd.FractionalLaplacian(op.V, 0.5)


def test_page_cache_counts_as_free_memory(tmp_path, monkeypatch):
    files = {
        "self/cgroup": "0::/",
        "meminfo": "MemAvailable: 9999999 kB",
        "memory.max": "90000000",
        "memory.current": "89000000",
        "memory.stat": "anon 9000000\nactive_file 70000000\ninactive_file 10000000",
    }
    os.mkdir(tmp_path / "self")
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    assert machine.available_memory() == 81_000_000


def test_warnings_point_at_the_users_line(op):
    u, v = support.arguments(op.V)
    with pytest.warns(UserWarning) as caught:
        gofd.LinearProblem(op, a=ufl.inner(u.dx(0), v) * ufl.dx, petsc_options={"ksp_type": "cg"})
        gofd.LinearProblem(op, exterior=gaussian, exterior_reach=0.1, exterior_far_value=1).solve()
    assert [warning.filename for warning in caught] == [__file__] * 2
