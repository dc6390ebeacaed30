"""Programs written against the second release: two more schemes, forms and kernels."""

import re

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from launch import run_python
from release.common import (
    COMM,
    GALERKIN,
    check,
    check_error,
    check_signature,
    constant,
    energy,
    function,
    gaussian,
    image_of_gaussian,
    integrals,
    line,
    pair,
    real_build,
    space,
)
from scipy import special
from ufl import dx, grad, inner

import dolfinx_gofd as gofd

SIGNATURES = {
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


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    check_signature(name, SIGNATURES[name])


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


@pytest.mark.serial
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
