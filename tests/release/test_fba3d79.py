"""Programs written against the first release: the method of the paper."""

import logging
import re
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from launch import run_python
from release.common import (
    COMM,
    bump,
    check,
    check_error,
    check_signature,
    constant,
    decaying,
    energy,
    function,
    moments,
    space,
)
from ufl import dx

import dolfinx_gofd as gofd

SIGNATURES = {
    "FractionalLaplacian": "V s * spacing='auto' scheme fft='gathered'",
    "LinearProblem": "op f=0.0 * a=None L=None coefficient=1.0 explicit=None exterior=None "
    "exterior_reach=None exterior_far_value=None u=None preconditioner='icc' "
    "petsc_options_prefix=None petsc_options=None",
    "NonlinearProblem": "op F u * J=None coefficient=1.0 exterior=None exterior_reach=None "
    "exterior_far_value=None preconditioner='icc' petsc_options_prefix=None petsc_options=None",
    "EigenProblem": "op k=6 * a=None preconditioner='multilevel' petsc_options_prefix=None "
    "petsc_options=None",
    "move_mesh": "u * boundary='fixed' regions=None tau=0.01 end_time=1.0",
    "solve_adaptive": "V s f * rounds=5 boundary='fixed' regions=None tau=0.01 end_time=1.0 "
    "spacing='auto' fft='gathered' petsc_options=None",
    "read_mesh": "path comm *",
    "plot": "u path=None * ax=None title=None show_mesh=False",
    "BallSolution": "dim s k=0 *",
    "l2_error": "u exact *",
    "max_error": "u exact *",
}


def evaluated(expression, V):
    return function(V, fem.Expression(expression, V.element.interpolation_points))


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    check_signature(name, SIGNATURES[name])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_operator(dim, caplog):
    V = space(dim)
    u = function(V, lambda x: 1 + x[0] * np.cos(x[1] + 2 * x[2]))
    with caplog.at_level(logging.INFO, "dolfinx_gofd"):
        op = gofd.FractionalLaplacian(V, 0.6)
    assert bool(caplog.records) == (COMM.rank == 0)
    assert op.V is V and op.s == 0.6 and op.weight == 1 and op.transfer.getType().endswith("aij")
    points = op.grid.coordinates()
    assert np.array_equal(op.grid.coordinates(points=np.array([3, 1])), points[:, [3, 1]])
    check(f"grid {dim}", op.grid.spacing, op.grid.shape, np.linalg.norm(points))

    on_grid = op.transfer.createVecLeft()
    op.transfer.mult(u.x.petsc_vec, on_grid)
    surrogates = [op.surrogate(), op.surrogate(pattern="star")]
    energies = [energy(A, u.x.petsc_vec) for A in (op.A, *surrogates)]
    held = COMM.allreduce(op.bc.dof_indices()[1])
    check(f"matrices {dim}", energies, energy(op.toeplitz, on_grid), op.A.getDiagonal().sum(), held)
    check(f"apply {dim}", moments(op.apply(u)))
    for _ in range(2):
        op.destroy()
    assert all(A.norm() > 0 for A in surrogates)


@pytest.mark.parametrize("fft", ["gathered", "distributed"])
@pytest.mark.parametrize("spacing", ["auto", "min_height", "guaranteed", 0.11])
def test_spacings(spacing, fft):
    with (
        gofd.FractionalLaplacian(
            V=space(2), s=0.9, spacing=spacing, scheme="linear", fft=fft
        ) as op,
        gofd.LinearProblem(op, 1.0) as problem,
    ):
        check(f"spacing {spacing}", op.grid.spacing, moments(problem.solve()))


@pytest.mark.parametrize("preconditioner", ["icc", "icc-star", "multilevel", "none"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_linear_problem(dim, preconditioner):
    op = gofd.FractionalLaplacian(space(dim), 0.4)
    problem = gofd.LinearProblem(op, f=lambda x: 1 + x[0], preconditioner=preconditioner)
    u = problem.solve()
    assert u is problem.u and isinstance(problem.solver, PETSc.KSP)
    for w in (u, evaluated(problem.expression, op.V)):
        check(f"linear {dim}", moments(w), problem.b.norm(), energy(problem.A, w.x.petsc_vec))
    problem.destroy()


def test_sources():
    V = space(2)
    op, x = gofd.FractionalLaplacian(V, 0.5), ufl.SpatialCoordinate(V.mesh)
    sources = {
        "number": 2,
        "Constant": constant(V, 3),
        "callable": bump,
        "Function": function(V, bump),
        "expression": ufl.exp(x[0]) * x[1],
    }
    for name, f in sources.items():
        with_mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        solutions = (gofd.LinearProblem(op, f, a=a).solve() for a in (None, with_mass))
        check(f"source {name}", *map(moments, solutions))
    assert not gofd.LinearProblem(op).solve().x.array.any()


def test_local_terms_and_exterior_data():
    V = space(2)
    op, u, v = gofd.FractionalLaplacian(V, 0.7), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u.dx(0) + u, v)) * ufl.dx
    L = ufl.inner(ufl.SpatialCoordinate(V.mesh)[1], v) * ufl.dx
    for name, data in {
        "none": {},
        "number": {"exterior": 1.5},
        "Constant": {"exterior": constant(V, -1)},
        "callable": {"exterior": decaying},
        "reach": {"exterior": decaying, "exterior_reach": 4.0, "exterior_far_value": 2.0},
    }.items():
        problem = gofd.LinearProblem(op, 1.0, a=a, L=L, coefficient=constant(V, 1) / 2, **data)
        uh = problem.solve()
        check(f"exterior {name}", moments(uh), problem.b.norm(), energy(problem.A, uh.x.petsc_vec))


@pytest.mark.parametrize("old_data", [(), (lambda x: 0.5 * decaying(x),)], ids=["same", "own"])
def test_time_loop(old_data):
    V = space(2)
    un, dt, v = function(V, bump), constant(V, 0.1), ufl.TestFunction(V)
    problem = gofd.LinearProblem(
        gofd.FractionalLaplacian(V, 0.5),
        a=ufl.inner(ufl.TrialFunction(V), v) * ufl.dx,
        L=ufl.inner(un, v) * ufl.dx,
        coefficient=dt / 2,
        explicit=(dt / 2, un, *old_data),
        exterior=decaying,
        u=un,
    )
    for dt.value in (0.1, 0.1, 0.05):
        assert problem.solve() is un
    check(f"time loop {len(old_data)}", moments(un))


def test_options():
    op, database = gofd.FractionalLaplacian(space(2), 0.5), PETSc.Options("released_")
    database["ksp_rtol"], database["ksp_max_it"] = 1e-3, 77
    before = PETSc.Options().getAll()
    options = {"ksp_rtol": 1e-10, "pc_type": "jacobi", "ksp_initial_guess_nonzero": True}
    problem = gofd.LinearProblem(op, 1.0, petsc_options_prefix="released_", petsc_options=options)
    check("options", moments(problem.solve()))
    assert PETSc.Options().getAll() == before
    del database["ksp_rtol"], database["ksp_max_it"]
    solver = problem.solver
    assert (solver.rtol, solver.max_it, solver.getPC().getType()) == (1e-10, 77, "jacobi")
    problem.solve()
    assert solver.getIterationNumber() == 0


def test_errors():
    V = space(2)
    op, u = gofd.FractionalLaplacian(V, 0.5), function(V, bump)
    assert issubclass(gofd.ConvergenceError, RuntimeError)
    with pytest.raises(gofd.ConvergenceError):
        gofd.LinearProblem(op, 1.0, u=u, petsc_options={"ksp_max_it": 1}).solve()
    assert np.array_equal(u.x.array, function(V, bump).x.array)
    with pytest.raises(ValueError):
        gofd.FractionalLaplacian(V, 1.5)
    with pytest.raises(TypeError):
        gofd.LinearProblem(op, "1")
    with pytest.raises(FileNotFoundError):
        gofd.read_mesh("absent.msh", COMM)


@pytest.mark.parametrize("own_jacobian", [False, True])
def test_nonlinear_problem(own_jacobian):
    V = space(2)
    u = fem.Function(V)
    F = ufl.inner(u**3 - 1, ufl.TestFunction(V)) * ufl.dx
    with gofd.NonlinearProblem(
        op=gofd.FractionalLaplacian(V, 0.6),
        F=F,
        u=u,
        J=ufl.derivative(F, u) if own_jacobian else None,
        coefficient=constant(V, 2),
        exterior=decaying,
        exterior_reach=4.0,
        exterior_far_value=2.0,
        preconditioner="multilevel" if own_jacobian else "icc",
        petsc_options_prefix="newton_",
        petsc_options={"snes_rtol": 1e-10},
    ) as problem:
        assert problem.solve() is u is problem.u and isinstance(problem.solver, PETSc.SNES)
        assert 1 < problem.solver.getIterationNumber() < 10
    check("nonlinear", moments(u))


def test_eigenproblem():
    from slepc4py import SLEPc

    V = space(2, 18)
    op, x = gofd.FractionalLaplacian(V, 0.5), ufl.SpatialCoordinate(V.mesh)
    a = (5 * x[0] - 3) * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    check("eigenvalues", gofd.EigenProblem(op).solve()[0])
    settings = {"petsc_options_prefix": "modes_", "petsc_options": {"eps_tol": 1e-9}}
    with gofd.EigenProblem(op, k=2, a=a, preconditioner="icc", **settings) as problem:
        values, modes = problem.solve()
        assert isinstance(problem.solver, SLEPc.EPS)
        in_ufl = [evaluated(expression, V) for expression in problem.expressions]
    for first, second in (modes, in_ufl):
        check("eigenpairs", values, moments(first), gofd.l2_error(second, 0))


def test_corrected_scheme():
    V = fem.functionspace(mesh.create_interval(COMM, 50, (-1, 1)), ("Lagrange", 1))
    op, exact = gofd.FractionalLaplacian(V, 0.5, scheme="corrected"), gofd.BallSolution(1, 0.5, 2)
    problem = gofd.LinearProblem(op, exact.f)
    u = problem.solve()
    x = V.tabulate_dof_coordinates().T
    nodal = COMM.allreduce(abs(u.x.array - exact.u(x)).max(), MPI.MAX)
    inner = abs(x[0]) < 0.8
    image = COMM.allreduce(abs(op.apply(u).x.array - exact.f(x))[inner].max(initial=0), MPI.MAX)
    check_error("corrected", gofd.l2_error(problem.expression, exact.u), nodal, image)

    # The unknowns of A are the factor beside the weight, which is ((1 - x²) / 2)^s here.
    ones = function(V, lambda x: np.ones_like(x[0]))
    one = ones.x.petsc_vec
    weight_error = gofd.l2_error(op.weight, lambda x: np.sqrt((1 - x[0] ** 2) / 2))
    check_error("corrected weight", weight_error, energy(op.A, one).real - np.pi / 4)
    assert energy(op.surrogate(), one).real > 0 and op.bc.dof_indices()[1] == 0
    assert op.transfer.getSize() == (op.toeplitz.getSize()[0], 51)

    eigen = gofd.EigenProblem(op, 1)
    (value,), (mode,) = eigen.solve()
    check_error("corrected mode", value - 1.1577738837, gofd.l2_error(eigen.expressions[0], mode))
    v, dt = ufl.TestFunction(V), 0.02
    forms = {"a": ufl.inner(ufl.TrialFunction(V), v) * ufl.dx, "L": ufl.inner(mode, v) * ufl.dx}
    heat = gofd.LinearProblem(op, coefficient=dt / 2, explicit=(dt / 2, mode), u=mode, **forms)
    norms = [gofd.l2_error(heat.solve(), 0) for _ in range(25)]
    assert np.log(norms[-2] / norms[-1]) / dt == pytest.approx(1.1577738837, rel=1e-3)


@pytest.mark.parametrize("boundary", ["fixed", "slide"])
def test_adaptation(boundary):
    V = space(2)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 0.3)
    regions = mesh.meshtags(V.mesh, 2, np.sort(cells), 3)
    settings = {"boundary": boundary, "regions": regions, "tau": 0.02, "end_time": 2.0}

    def front(x):
        return np.tanh(12 * (x[0] + 0.3 * x[1] - 0.6))

    moved = gofd.move_mesh(function(V, front), **settings)
    areas = (fem.form(1 * ufl.dx(m, subdomain_data=regions)(3)) for m in (V.mesh, moved))
    assert np.ptp([COMM.allreduce(fem.assemble_scalar(area)).real for area in areas]) < 1e-12
    fitted = function(fem.functionspace(moved, ("Lagrange", 1)), front)

    options = {"ksp_rtol": 1e-9}
    result = gofd.solve_adaptive(
        V, 0.5, 1.0, rounds=3, spacing=0.02, fft="distributed", petsc_options=options, **settings
    )
    assert [(r.cells, r.grid, r.spacing) for r in result.history] == [(128, (51, 51), 0.02)] * 3
    assert all(r.iterations > 0 and r.time > 0 for r in result.history)
    total = COMM.allreduce(fem.assemble_scalar(fem.form(result.u * ufl.dx))).real
    # The integral over (-1, 1)² is 1.819015.
    check_error(f"adaptation {boundary}", gofd.l2_error(fitted, front), total - 1.819015 / 8)


def test_verification():
    exact, x = gofd.BallSolution(dim=2, s=0.3, k=2), np.array([[0.1, 0.9], [0.3, 0.2], [0, 0]])
    check("ball", exact.u(x), exact.f(x), gofd.BallSolution(3, 0.5).f(x))
    V = space(2)
    u, square = function(V, bump), ufl.SpatialCoordinate(V.mesh)[0] ** 2
    for norm in (gofd.l2_error, gofd.max_error):
        others = [exact.u, 0.25, function(V, decaying), square]
        check(norm.__name__, [norm(u, other) for other in others])
        check(f"{norm.__name__} of an expression", norm(u=u * u, exact=0), rtol=5e-3)


SQUARE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 7 "shore"\n2 1 "lake"\n$EndPhysicalNames
$Nodes\n5\n1 0 0 0\n2 2 0 0\n3 2 2 0\n4 0 2 0\n5 1 1 0\n$EndNodes
$Elements\n5\n1 1 2 7 1 1 2
2 2 2 1 1 1 2 5\n3 2 2 1 1 2 3 5\n4 2 2 1 1 3 4 5\n5 2 2 1 1 4 1 5\n$EndElements
"""


def test_files_and_pictures(tmp_path):
    from matplotlib.figure import Figure

    folder = Path(COMM.bcast(tmp_path))
    if COMM.rank == 0:
        (folder / "lake.msh").write_text(SQUARE)
    data = gofd.read_mesh(path=str(folder / "lake.msh"), comm=COMM)
    assert isinstance(data, io.gmsh.MeshData)
    assert data.physical_groups == {"shore": (1, 7), "lake": (2, 1)}
    lake, ds = dx(1, domain=data.mesh, subdomain_data=data.cell_tags), ufl.ds(data.mesh)
    size = fem.form(1 * lake + 10 * ds(7, subdomain_data=data.facet_tags))
    assert COMM.allreduce(fem.assemble_scalar(size)) == pytest.approx(24)

    u, own = function(space(2), bump), Figure().subplots()
    first = gofd.plot(u, folder / "u.png")
    second = gofd.plot(u * u, ax=own, title="square", show_mesh=True)
    if COMM.rank == 0:
        assert second is own is not first and own.get_title() == "square"
        assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    else:
        assert first is None and second is None


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        (1, "--source=-2e0 -o u.xdmf --plot u.png --spacing min_height --preconditioner icc-star"),
        (2, "--source -2 --output u.xdmf --plot u.png --spacing 0.05 --fft distributed"),
    ],
)
def test_command_line(ranks, flags, tmp_path):
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "box.xdmf", "w") as file:
        file.write_mesh(space(2).mesh)
    arguments = ["box.xdmf", "-s", "0.5", "--scheme", "linear", *flags.split()]
    printed = run_python("-m", "dolfinx_gofd", *arguments, ranks=ranks, cwd=tmp_path).stdout
    numbers = re.search(r"Integral of u: (\S+); largest \|u\|: (\S+)", printed).groups()
    check(f"command {ranks}", np.array(numbers, float), rtol=1e-5)
    assert all((tmp_path / name).exists() for name in ("u.xdmf", "u.h5", "u.png"))


@pytest.mark.serial
def test_command_line_offers_its_choices():
    usage = run_python("-m", "dolfinx_gofd", "--help").stdout
    for flag, choices in {
        "--scheme": "linear corrected galerkin",
        "--fft": "gathered distributed",
        "--preconditioner": "icc icc-star multilevel none",
    }.items():
        assert set(choices.split()) <= set(re.search(rf"{flag} {{(.*?)}}", usage)[1].split(","))
    assert all(word in usage for word in ("auto", "min_height", "guaranteed", "-h, --help"))
