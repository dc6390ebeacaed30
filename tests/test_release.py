"""Programs written against each release, with the results that they gave there.

They use every public name, argument, member and flag of their release, and nothing of this suite
but the launcher. Add to them, and never weaken them: users' programs look like this.
"""

import inspect
import logging
import re
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from launch import run_python
from scipy import special
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

COMM = MPI.COMM_WORLD
# Given by commit fba3d79.
RECORDED = {
    "grid 1": [0.0437426214, 24, 2.8636392],
    "matrices 1": [15.9286161, 41.2818608, 41.2818608, 6.47911382, 30.9206143, 2],
    "apply 1": [8653.44479, 396.23367],
    "grid 2": [0.0779851021, 14, 14, 11.6935998],
    "matrices 2": [76.0182946, 85.9270761, 91.4172115, 108.914445, 42.9130811, 32],
    "apply 2": [27131.6432, 3076.11495],
    "grid 3": [0.154149278, 8, 8, 8, 23.9920147],
    "matrices 3": [122.837809, 123.51288, 124.450418, 209.185944, 100.995388, 98],
    "apply 3": [17518.1128, 4758.38249],
    "spacing auto": [0.038992551, 0.242277318, 8.19603034],
    "spacing min_height": [0.0779851021, 0.246962854, 8.29574698],
    "spacing guaranteed": [0.0183812648, 0.2362344, 8.08124552],
    "spacing 0.11": [0.11, 0.296423719, 9.12984828],
    "linear 1": [11.7551612, 22.6213675, 0.328759389, 1.10975966],
    "linear 2": [15.3724861, 68.4902899, 0.163847584, 0.63703382],
    "linear 3": [8.9803075, 62.3806408, 0.128067909, 0.379765859],
    "source number": [14.2810781, 65.2655755, 9.25166466, 52.7319187],
    "source Constant": [32.1324258, 97.8983633, 20.8162455, 79.097878],
    "source callable": [2.68783794, 26.8252239, 1.6913632, 21.2156374],
    "source Function": [2.82143612, 27.4464554, 1.60719225, 20.6809776],
    "source expression": [2.89967199, 29.9121374, 1.93713461, 24.384932],
    "exterior none": [4.26237227, 35.9876321, 0.1673494, 0.326110751],
    "exterior number": [182.108174, 304.024221, 8.54721136, 81.1882218],
    "exterior Constant": [46.6789572, -142.703427, 5.6760713, 33.4454347],
    "exterior callable": [444.075638, 457.922205, 13.881548, 211.603038],
    "exterior reach": [444.075637, 457.922204, 13.881548, 211.603038],
    "time loop 0": [334.852718, 391.378976],
    "time loop 1": [278.624907, 346.633366],
    "options": [3.57026953, 32.6327878],
    "nonlinear": [350.680964, 403.164485],
    "eigenvalues": [3.69679621, 6.31639012, 6.31754591, 8.20961144, 9.18261866, 9.22925619],
    "eigenpairs": [2.84412724, 5.3719761, 315.456587, 631.006521, 1],
    "corrected": [0.00118152873, 0.00326176125, 0.0236233795],
    "corrected weight": [0.000261453012, -0.000425687075],
    "corrected mode": [-1.58416701e-05, 0.00870365478],
    "adaptation fixed": [0.0610544977, -0.0224819261],
    "adaptation slide": [0.0749630112, -0.0181172194],
    "ball": [0.398163768, 0.292141188, 1.12132091, 1.40833623, 2, 2],
    "l2_error": [0.874800388, 0.555186257, 1.92053453, 0.595143418],
    "l2_error of an expression": [0.822052282],
    "max_error": [1.93713148, 1.27351585, 3, 1.23191585],
    "max_error of an expression": [2.32110054],
    "command 1": [-0.409093, 0.675487],
    "command 2": [-0.4055, 0.679418],
}
# Given by commit bb6efc3.
RECORDED |= {
    "galerkin interval": [0.295835864, 0.683061787, 0.295835864, 2],
    "galerkin triangle": [0.152310014, 0.351677879, 0.152310014, 32],
    "galerkin quadrilateral": [0.131830988, 0.303358226, 0.131830988, 16],
    "galerkin tetrahedron": [0.0601406384, 0.138100729, 0.0601406384, 56],
    "galerkin hexahedron": [0.0721456095, 0.165667696, 0.0721456095, 56],
    "corrected degree 1": [0.0539371637, 0.00169507727],
    "corrected degree 2": [0.00820398151, 8.75563327e-05],
    "corrected degree 3": [0.000331717714, 5.46683517e-06],
    "corrected square": [-0.0012578479],
    "algebra": [5.47597932, 7.16858761, 6.3757726, 4.35653959, 5.75250675, 4.87084327],
    "operand linear": [0.0081237437],
    "operand galerkin": [0.00499563036],
    "operand corrected": [5.48584232e-05],
    "time loops galerkin": [0.00456047559, 0.000407892676],
    "time loops corrected": [-8.22224708e-07, 0.000407209046],
    "vector": [0.938045108, 1.19913331, 0.857088027, 1.06953997, 0.938045108],
    "mixed galerkin": [0.0141648909, 0.00413102419],
    "mixed corrected": [5.42381219e-07, 1.37854416e-07],
    "held galerkin": [0.0144336533, 0.0144336533, 0.0144336533],
    "held corrected": [5.53852087e-07, 5.53816696e-07, 5.53816696e-07],
    "gradient galerkin": [0.0173945528, 0.0430863987],
    "gradient corrected": [1e-06, 2.84575877e-06],
    "assembled galerkin": [0.015484728, 0.0129534484, 0.0159756532],
    "assembled corrected": [1e-06, 1e-06, 1e-06],
    "kernel tempering": [0.609885126, 0.299461468],
    "kernel horizon": [0.50807888, 0.248622059],
    "kernel anisotropy": [0.281521595, 0.135917488],
    "kernel regional": [0.11849994, 0.137309679],
    "kernel together": [0.417052404, 0.203542832],
    "variable order": [1.5826631, 1.73013312],
    "tempered": [6.08710448e-05],
    "mass and target": [1.89751235, 2.51485116, 1, 1.93610066],
    "theta": [0.0601422444, -0.0052524317],
    "command kernels": [0.352475, 0.226135],
    "command formulas": [0.642611, 0.398645],
    "command regional": [0.224717, 0.224717],
    "command default": [-0.000298875],
}


def check(name, *values, rtol=1e-6):
    np.testing.assert_allclose(np.hstack(values), RECORDED[name], rtol=rtol, err_msg=name)


def check_error(name, *errors):
    """A later release may correct these, but not be much worse."""
    assert (np.abs(errors) < 1.25 * np.abs(RECORDED[name])).all(), (name, errors)


def space(dim, n=None, comm=COMM):
    """P1 on a box whose inner vertices are displaced, so that nothing is symmetric."""
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = create(comm, *[n or (20, 8, 4)[dim - 1]] * dim)
    x = msh.geometry.x[:, :dim]
    x += 0.04 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * [1, -0.6, 0.3][:dim]
    return fem.functionspace(msh, ("Lagrange", 1))


def function(V, values):
    u = fem.Function(V)
    u.interpolate(values)
    return u


def constant(V, value):
    return fem.Constant(V.mesh, PETSc.ScalarType(value))


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0])


def decaying(x):
    return 2 + np.exp(-(x[0] ** 2) - 2 * x[1] ** 2)


def moments(u):
    """Two sums of nodal values that do not depend on the partition."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local
    values, x = u.x.array[:owned], V.tabulate_dof_coordinates()[:owned]
    return COMM.allreduce(np.array([values @ values, values @ (1 + x @ [1, 2, 3])]))


def energy(A, x):
    y = A.createVecLeft()
    A.mult(x, y)
    return y.dot(x)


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
ADDED_BY_THE_SECOND_RELEASE = {
    "FractionalLaplacian": "V s * scheme=None tempering=0.0 horizon=None anisotropy=None "
    "regional=False",
    "Problem": "F u * bcs=() bounds=None preconditioner='multilevel' petsc_options_prefix=None "
    "petsc_options=None form_compiler_options=None jit_options=None",
    "assemble": "form bcs=() *",
    "EigenProblem": "op k=6 * m=None target=None",
    "move_mesh": "u * theta=None",
    "solve_adaptive": "V s f * theta=None",
    "read_mesh": "path comm * keep_cells=False",
}


@pytest.mark.parametrize(
    ("name", "signature"), [*SIGNATURES.items(), *ADDED_BY_THE_SECOND_RELEASE.items()]
)
def test_arguments_keep_their_names_places_and_defaults(name, signature):
    parameters = inspect.signature(getattr(gofd, name)).parameters
    positional, keywords = (part.split() for part in signature.split("*"))
    placed = [p.name for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert placed[: len(positional)] == [word.split("=")[0] for word in positional]
    for argument, _, default in (word.partition("=") for word in positional + keywords):
        assert argument in parameters and default in ("", repr(parameters[argument].default))
    required = [p.name for p in parameters.values() if p.default is p.empty]
    assert required == [word for word in positional if "=" not in word]
    assert name in gofd.__all__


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
    assert gofd.max_error(problem.expression, u) == 0
    check(f"linear {dim}", moments(u), problem.b.norm(), energy(problem.A, u.x.petsc_vec))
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
        assert gofd.max_error(problem.expressions[1], modes[1]) == 0
    check("eigenpairs", values, moments(modes[0]), gofd.l2_error(modes[1], 0))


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


# The second release. Its Galerkin scheme is the finite element method, whatever the grid, so
# those results are held to a small share of their errors, which are of the order of 1%.
GALERKIN = 2e-4
real_build = pytest.mark.skipif(PETSc.ScalarType is not PETSc.RealType, reason="needs a real build")


def line(degree=2, n=20, shape=None):
    return fem.functionspace(mesh.create_interval(COMM, n, (-1, 1)), ("Lagrange", degree, shape))


def pair(V):
    return fem.Function(V), ufl.TestFunction(V)


def integrals(u):
    """Two moments that depend on neither the partition nor the placing of the nodes."""
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u))[0]
    return [gofd.assemble(u * dx), gofd.assemble(u * (1 + x) ** 2 * dx)]


def gaussian(x):
    return np.exp(-(x**2).sum(axis=0))


def image_of_gaussian(s, dim=1):
    factor = 4**s * special.poch(dim / 2, s)
    return lambda x: factor * special.hyp1f1(s + dim / 2, dim / 2, -(x**2).sum(axis=0))


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 3), ("triangle", 2), ("quadrilateral", 1), ("tetrahedron", 1), ("hexahedron", 1)],
)
def test_galerkin_scheme(cell, degree):
    kind = getattr(mesh.CellType, cell)
    create = {
        1: lambda: mesh.create_unit_interval(COMM, 6),
        2: lambda: mesh.create_unit_square(COMM, 4, 4, kind),
        3: lambda: mesh.create_unit_cube(COMM, 3, 3, 3, kind),
    }[mesh.cell_dim(kind)]
    V = fem.functionspace(create(), ("Lagrange", degree))
    op = gofd.FractionalLaplacian(V, 0.6, scheme="galerkin" if cell == "tetrahedron" else None)
    u, v = pair(V)
    with gofd.Problem(F=op(u, v) - inner(1.0, v) * dx, u=u) as problem:
        assert problem.solve() is u is problem.u and isinstance(problem.solver, PETSc.KSP)
        values = integrals(problem.expression)
    assert op.weight == 1 and op.transfer.getSize()[0] == op.toeplitz.getSize()[0]
    held = COMM.allreduce(op.bc.dof_indices()[1])
    check(f"galerkin {cell}", values, energy(op.A, u.x.petsc_vec), held, rtol=5 * GALERKIN)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_corrected_scheme_of_any_degree(degree):
    V = line(degree, 12)
    op, exact = gofd.FractionalLaplacian(V, 0.3, scheme="corrected"), gofd.BallSolution(1, 0.3, 3)
    options = {"petsc_options": {"ksp_rtol": 1e-11}, "preconditioner": "multilevel"}
    inside = gofd.LinearProblem(op, exact.f, **options)
    outside = gofd.LinearProblem(op, image_of_gaussian(0.3), exterior=gaussian, **options)
    inside.solve(), outside.solve()
    errors = gofd.l2_error(inside.expression, exact.u), gofd.l2_error(outside.expression, gaussian)
    check_error(f"corrected degree {degree}", *errors)


def test_corrected_scheme_on_a_square():
    msh = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [6, 6])
    u, v = pair(fem.functionspace(msh, ("Lagrange", 1)))
    op = gofd.FractionalLaplacian(u.function_space, 0.5, scheme="corrected")
    problem = gofd.Problem(op(u, v) - inner(1.0, v) * dx, u)
    problem.solve()
    check_error("corrected square", gofd.assemble(problem.expression * dx) - 1.819015)


@pytest.mark.parametrize("preconditioner", ["icc", "icc-star", "multilevel", "none"])
def test_algebra_of_terms(preconditioner):
    V = line()
    (u, v), w, x = pair(V), ufl.TrialFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    low, high = (gofd.FractionalLaplacian(V, s, scheme="galerkin") for s in (0.3, 0.8))
    c, known = constant(V, 4), function(V, lambda x: 1 - x[0] ** 2)
    local = (0.01 * inner(grad(w), grad(v)) + inner(w.dx(0), v)) * dx
    terms = sum([low(w, (2 + x) * v, exterior=1.5) * 2, c * high(w, v, exterior=1.5) / 8])
    F = (local + terms) / c - (inner(1.0, v) * dx - (-low(known + 1.5, v, exterior=1.5)))
    problem = gofd.Problem(
        F,
        u,
        preconditioner=preconditioner,
        petsc_options_prefix="terms_",
        petsc_options={"ksp_rtol": 1e-10},
        form_compiler_options={"quadrature_degree": 4},
        jit_options={"cffi_extra_compile_args": ["-O1"]},
    )
    values = []
    for c.value in (4, 2):
        values += [*integrals(problem.solve()), gofd.assemble(high(known, u))]
    check("algebra", values, rtol=GALERKIN)


@pytest.mark.parametrize("scheme", ["linear", "galerkin", "corrected"])
def test_nonlinear_operand(scheme):
    """u² = 4 + √(1 - x²) solves (-Δ)^(1/2) u² = 1."""
    u, v = pair(line(1, 40))
    op = gofd.FractionalLaplacian(u.function_space, 0.5, scheme=scheme)
    u.x.array[:] = 2
    problem = gofd.Problem(op(u**2, v, exterior=4) - inner(1.0, v) * dx, u)
    problem.solve()
    assert isinstance(problem.solver, PETSc.SNES)
    error = gofd.l2_error(problem.expression, lambda x: np.sqrt(4 + np.sqrt(1 - x[0] ** 2)))
    check_error(f"operand {scheme}", error)


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_time_loops_with_plain_functions(scheme):
    V = line()
    (u, v), un, dt = pair(V), fem.Function(V), constant(V, 0.1)
    op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme)
    u.x.array[:] = gofd.EigenProblem(op, 1).solve()[1][0].x.array
    heat, masses = gofd.Problem(inner((u - un) / dt, v) * dx + op((u + un) / 2, v), u), []
    for _ in range(12):
        un.x.array[:] = u.x.array
        heat.solve()
        masses.append(gofd.assemble(heat.expression * dx).real)
    decay = 2 / 0.1 * (masses[-2] - masses[-1]) / (masses[-2] + masses[-1])

    # cos(t) times a Gaussian, with a term for each step's exterior data.
    t, f, image = 0.0, fem.Function(V), image_of_gaussian(0.5)
    reach = {"exterior_reach": 6.0, "exterior_far_value": 0.0}
    new = op(u, v, exterior=lambda x: np.cos(t) * gaussian(x), **reach)
    old = op(un, v, exterior=lambda x: np.cos(t - 0.1) * gaussian(x), **reach)
    heat = gofd.Problem(inner((u - un) / dt - f, v) * dx + (new + old) / 2, u)
    u.interpolate(gaussian)
    for t in 0.1 * np.arange(1, 6):
        f.interpolate(lambda x, t=t - 0.05: np.cos(t) * image(x) - np.sin(t) * gaussian(x))
        un.x.array[:] = u.x.array
        heat.solve()
    error = gofd.l2_error(heat.expression, lambda x: np.cos(t) * gaussian(x))
    check_error(f"time loops {scheme}", decay - 1.1577738837, error)


def test_vector_space():
    u, v = pair(line(shape=(2,)))
    op = gofd.FractionalLaplacian(u.function_space, 0.4)
    coupling = inner(ufl.as_vector([u[1] - 1, -u[0]]), v) * dx
    gofd.Problem(op(u, v) + coupling, u).solve()
    check("vector", integrals(u[0]), integrals(u[1]), energy(op.A, u.x.petsc_vec), rtol=GALERKIN)


@pytest.mark.parametrize("options", [None, {"pc_type": "fieldsplit"}], ids=str)
@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_mixed_space(scheme, options):
    """The first two components are solutions on the ball, and the third is local."""
    msh = line().mesh
    W = fem.functionspace(msh, basix.ufl.mixed_element([line().ufl_element()] * 3))
    first, second = (
        gofd.FractionalLaplacian(W.sub(i), s, scheme=scheme) for i, s in enumerate((0.5, 0.75))
    )
    state, x = fem.Function(W), ufl.SpatialCoordinate(msh)[0]
    (a, b, c), (p, q, r) = ufl.split(state), ufl.TestFunctions(W)
    ends = mesh.locate_entities_boundary(msh, 0, lambda x: abs(x[0]) > 0.99)
    bc = fem.dirichletbc(constant(W, 1), fem.locate_dofs_topological(W.sub(2), 0, ends), W.sub(2))
    F = first(a, p) + second(b, q) + inner(grad(c), grad(r)) * dx
    F += (inner(a**2 + x**2 - 2, p) - inner(special.gamma(2.5) + c - x**2, q) + inner(2, r)) * dx
    problem = gofd.Problem(F, state, bcs=[bc], petsc_options=options)
    problem.solve()
    exact = gofd.BallSolution(1, 0.5).u, gofd.BallSolution(1, 0.75).u
    check_error(f"mixed {scheme}", *map(gofd.l2_error, problem.expression, exact))
    assert gofd.max_error(problem.expression[2], x**2) < 1e-6


@real_build
@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_conditions_and_bounds(scheme):
    """√(1 - x²) is held, or rests on an obstacle, in the middle, where the source is too small."""
    V, exact = line(), gofd.BallSolution(1, 0.5).u
    op, x = gofd.FractionalLaplacian(V, 0.5, scheme=scheme), ufl.SpatialCoordinate(V.mesh)[0]
    core = fem.locate_dofs_geometrical(V, lambda x: abs(x[0]) < 0.31)
    lower, errors = function(V, lambda x: exact(x) - 3 * np.maximum(abs(x[0]) - 0.3, 0) ** 2), []
    for settings in (
        {"bcs": [fem.dirichletbc(function(V, exact), core)]},
        {"bounds": (lower, None)},
        {"bounds": (lower, constant(V, 2))},
    ):
        u, v = pair(V)
        F = op(u, v) - inner(1 - 20 * ufl.max_value(0.09 - x**2, 0), v) * dx
        problem = gofd.Problem(F, u, **settings)
        problem.solve()
        assert isinstance(problem.solver, PETSc.SNES) == ("bounds" in settings)
        errors.append(gofd.l2_error(problem.expression, exact))
    check_error(f"held {scheme}", *errors)


@real_build
@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_gradient(scheme):
    def total(s):
        return np.pi / (4**s * special.gamma(s + 0.5) * special.gamma(s + 1.5))

    V = line()
    (u, v), op = pair(V), gofd.FractionalLaplacian(V, 0.4, scheme=scheme)
    c, shaped, f = constant(V, 1), fem.Constant(V.mesh, np.array([0.5, 0.25])), fem.Function(V)
    problem = gofd.Problem(op(u, v) - (c + shaped[0] - 2 * shaped[1] + f) * v * dx, u)
    problem.solve()
    J = problem.expression * dx
    by_c, by_shaped, by_f, by_s = problem.gradient(J, [c, shaped, f, op])
    assert problem.gradient(J=J, controls=c) == pytest.approx(by_c)
    assert by_shaped == pytest.approx(np.array([1, -2]) * by_c, rel=1e-6)
    assert by_f.x.petsc_vec.sum() == pytest.approx(by_c, rel=1e-4)
    slope = (total(0.4001) - total(0.3999)) / 2e-4
    errors = np.array([by_c - total(0.4), by_s - slope])
    # Below this, the errors are those of the solver and of the difference quotients.
    check_error(f"gradient {scheme}", *np.maximum(abs(errors), 1e-6))


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_assembled_matrices(scheme):
    V = line()
    (u, v), w = pair(V), ufl.TrialFunction(V)
    op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme)
    A, M = gofd.assemble(op(w, v)), gofd.assemble(inner(w, v) * dx + 0 * op(w, v))
    b = gofd.assemble(form=inner(1.0, v) * dx + 0 * op(u, v), bcs=[op.bc])
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A, op.surrogate())
    ksp.setTolerances(rtol=1e-11)
    ksp.solve(b, x := u.x.petsc_vec)
    u.x.scatter_forward()
    error = gofd.l2_error(op.weight * u, gofd.BallSolution(1, 0.5).u)
    errors = np.array([error, energy(op.A, x) - np.pi / 2, energy(M, x) - 4 / 3])
    check_error(f"assembled {scheme}", *np.maximum(abs(errors), 1e-6))

    B, y, z = A.copy(), b.duplicate(), b.duplicate()
    B.scale(2), B.shift(3), B.axpy(5, M)
    assert energy(B, x) == pytest.approx(2 * energy(A, x) + 3 * x.dot(x) + 5 * energy(M, x))
    A.multTranspose(x, y), A.multAdd(x, y, z)
    assert z.dot(x) == pytest.approx(2 * energy(A, x)) and A.getDiagonal().min()[1] > 0
    ksp.destroy()


KERNELS = {
    "tempering": {"tempering": 1.5},
    "horizon": {"horizon": 0.6},
    "anisotropy": {"anisotropy": [[2.0, 0.5], [0.5, 1.0]]},
    "regional": {"regional": True},
    "together": {"tempering": 1.0, "horizon": 0.9, "anisotropy": np.diag([1.0, 2.0])},
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name):
    V = fem.functionspace(mesh.create_unit_square(COMM, 4, 4), ("Lagrange", 2))
    op = gofd.FractionalLaplacian(V, 0.6, **KERNELS[name])
    source = 1.0 if name != "regional" else lambda x: x[0] - 0.5
    u = gofd.LinearProblem(op, source).solve()
    check(f"kernel {name}", integrals(u)[1], gofd.l2_error(u, 0), rtol=GALERKIN)


def test_variable_order_and_tempered_weight():
    V = line()
    x, order = ufl.SpatialCoordinate(V.mesh)[0], lambda x: 0.5 + x[0] / 4
    for s in (order, function(V, order), 0.5 + x / 4):
        op = gofd.FractionalLaplacian(V, s)
        assert op.s is s
        check("variable order", integrals(gofd.LinearProblem(op, 1.0).solve()), rtol=GALERKIN)
    op = gofd.FractionalLaplacian(V, 0.5, scheme="corrected", tempering=1.0)
    problem = gofd.LinearProblem(op, 1.0)
    problem.solve()
    check_error("tempered", gofd.assemble(problem.expression * dx) - 3.7946657)


def test_eigenproblem_with_a_mass_and_a_target():
    V = line()
    w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    op, other = (gofd.FractionalLaplacian(V, s) for s in (0.3, 0.8))
    m, a = (2 + x) * inner(w, v) * dx, 0.1 * other(w, v) + x**2 * inner(w, v) * dx
    values, modes = gofd.EigenProblem(op, 2, a=a, m=m, target=2.0).solve()
    assert gofd.assemble((2 + x) * inner(modes[1], modes[1]) * dx) == pytest.approx(1)
    regional = gofd.EigenProblem(gofd.FractionalLaplacian(V, 0.5, regional=True), 2).solve()[0]
    check("mass and target", values, 1 + regional, rtol=GALERKIN)


def test_weight_of_alignment():
    def front(x):
        return np.tanh(12 * (x[0] + 0.3 * x[1] - 0.6))

    moved = gofd.move_mesh(function(space(2), front), theta=0.2)
    fitted = function(fem.functionspace(moved, ("Lagrange", 1)), front)
    result = gofd.solve_adaptive(space(2), 0.5, 1.0, rounds=2, theta=0.2)
    total = gofd.assemble(result.u * dx).real
    check_error("theta", gofd.l2_error(fitted, front), total - 1.819015 / 8)


CURVED = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n9\n1 0 0 0\n2 2 0 0\n3 2 2 0\n4 0 2 0\n5 1 -0.3 0\n6 2 1 0\n7 1 2 0\n8 0 1 0\n9 1 1 0
$EndNodes\n$Elements\n1\n1 10 2 1 1 1 2 3 4 5 6 7 8 9\n$EndElements
"""
OTHER_FORMATS = {
    "a.mesh": "MeshVersionFormatted 2\nDimension 2\nVertices\n4\n0 0 0\n2 0 0\n2 2 0\n0 2 0\n"
    "Triangles\n2\n1 2 3 1\n1 3 4 1\nEnd\n",
    "b.inp": "*NODE\n1, 0, 0\n2, 2, 0\n3, 2, 2\n4, 0, 2\n*ELEMENT, TYPE=CPS4\n1, 1, 2, 3, 4\n",
    "c.vtk": "# vtk DataFile Version 4.2\nsquare\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    "POINTS 4 double\n0 0 0 2 0 0 2 2 0 0 2 0\nCELLS 1 5\n4 0 1 2 3\nCELL_TYPES 1\n9\n",
    "d.xml": '<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">'
    '<vertex index="0" x="0" y="0"/><vertex index="1" x="4" y="0"/><vertex index="2" x="0" y="2"/>'
    '</vertices><cells size="1"><triangle index="0" v0="0" v1="1" v2="2"/></cells></mesh></dolfin>',
    "e.node": "3 2 0 0\n1 0 0\n2 4 0\n3 0 2\n",
    "e.ele": "1 3 0\n1 1 2 3\n",
}


@pytest.mark.serial
def test_curved_cells_and_other_formats(tmp_path):
    def area(name, **settings):
        return gofd.assemble(1 * dx(gofd.read_mesh(tmp_path / name, COMM, **settings).mesh))

    for name, text in (OTHER_FORMATS | {"curved.msh": CURVED}).items():
        (tmp_path / name).write_text(text)
    assert [area(name) for name in [*OTHER_FORMATS, "curved.msh"]] == pytest.approx([4] * 7)
    assert area("curved.msh", keep_cells=True) == pytest.approx(4.4)


@pytest.mark.study
@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        (1, "-s 0.6 --scheme galerkin --degree 2 --tempering 1 --horizon 0.8 --anisotropy 2,1;1,3"),
        (2, "-s 0.4+x/4 --degree 2 --source 1+sin(x*y)"),
        (1, "-s 0.6 --regional --degree 2 --source x-0.5"),
        (2, "-s 0.5"),
    ],
    ids=["kernels", "formulas", "regional", "default"],
)
def test_command_line_of_the_second_release(ranks, flags, tmp_path, request):
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "box.xdmf", "w") as file:
        file.write_mesh(mesh.create_unit_square(COMM, 4, 4))
    arguments = ["-m", "dolfinx_gofd", "box.xdmf", *flags.split()]
    printed = run_python(*arguments, ranks=ranks, cwd=tmp_path).stdout
    numbers = re.search(r"Integral of u: (\S+); largest \|u\|: (\S+)", printed).groups()
    (total, largest), name = np.array(numbers, float), f"command {request.node.callspec.id}"
    if flags == "-s 0.5":
        check_error(name, total - 1.819015 / 8)
    else:
        check(name, total + largest, largest, rtol=GALERKIN)
