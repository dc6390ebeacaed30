"""Programs written against the third release: Solution, blocks, local grids, two operators."""

from pathlib import Path

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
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
)
from scipy import spatial, special
from ufl import dx, inner

import dolfinx_gofd as gofd

HERE = Path(__file__).parent
LOWEST_EIGENVALUE = 1.1577738837  # On (-1, 1), for s = 1/2
TIGHT = {"ksp_rtol": 1e-12}
SIGNATURES = {
    "Solution": "V * name=None",
    "SpectralLaplacian": "V s * boundary='dirichlet' shift=0.0",
    "Convolution": "V kernel * radius=None spacing='auto' fft='gathered'",
    "Problem": "F u * J=None",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    check_signature(name, SIGNATURES[name])


def semicircle(x):
    """The solution on (-1, 1) for s = 1/2 and the source 1."""
    return np.sqrt(np.maximum(1 - x[0] ** 2, 0))


def corrected(V, s=0.5):
    return gofd.FractionalLaplacian(V, s, scheme="corrected")


def solved(op, source=1.0, **exterior):
    u, v = gofd.Solution(op.V, op), ufl.TestFunction(op.V)
    gofd.Problem(op(u, v, **exterior) - inner(source, v) * dx, u, petsc_options=TIGHT).solve()
    return u


def value_at(u, *point):
    """Return the value by ``eval`` on every rank. Ranks without the point do not call it."""
    msh = u.function_space.mesh
    x = np.zeros((1, 3))
    x[0, : len(point)] = point
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, msh.topology.dim), x)
    cells = geometry.compute_colliding_cells(msh, near, x).links(0)[:1]
    return COMM.allreduce([u.eval(x, cells).real] if len(cells) else [])[0]


def check_small(name, *errors):
    """Check errors that may be as small as the solver's, which varies with the partition."""
    check_error(name, *np.maximum(np.abs(np.hstack(errors)), 1e-6))


def test_solution_stands_for_the_function_with_its_layer(tmp_path):
    V = line()
    op, v = corrected(V), ufl.TestFunction(V)
    u = gofd.Solution(V, op, name="height")
    problem = gofd.Problem(op(u, v) - inner(1.0, v) * dx, u, petsc_options=TIGHT)
    assert problem.solve() is u is problem.u
    assert isinstance(u, fem.Function) and u.name == "height"
    assert isinstance(u.layer, fem.Function) and u.layer.function_space is V
    # The weight is the square root of (1 - x²) / 2.
    factor = gofd.max_error(u.layer, np.sqrt(2))
    errors = [gofd.l2_error(w, semicircle) for w in (u, u.expression, problem.expression)]
    near_the_end = value_at(u, 0.999) - semicircle([0.999])
    check_small("solution", factor, errors, gofd.assemble(u * dx) - np.pi / 2, near_the_end)
    assert (gofd.plot(u, Path(COMM.bcast(tmp_path)) / "u.png") is None) == (COMM.rank > 0)

    compiled = fem.form(u.expression * dx(degree=20))
    before = COMM.allreduce(fem.assemble_scalar(compiled))
    u.assign(3 * u)
    assert COMM.allreduce(fem.assemble_scalar(compiled)) == pytest.approx(3 * before)
    assert before == pytest.approx(np.pi / 2, rel=1e-4)


def test_solution_without_a_weight_is_an_ordinary_function():
    V = line()
    op = gofd.FractionalLaplacian(V, 0.5, scheme="galerkin")
    for u in (gofd.Solution(V), gofd.Solution(V, op)):
        u.assign(gaussian)
        assert np.allclose(u.x.array, function(V, gaussian).x.array, rtol=1e-14)
        assert gofd.max_error(u.expression, function(V, gaussian)) < 1e-14
    check("solution galerkin", integrals(solved(op)), rtol=GALERKIN)


def test_assign_and_copy():
    V = line()
    op, x = corrected(V), ufl.SpatialCoordinate(V.mesh)[0]
    u, w = solved(op), gofd.Solution(V, op)
    twin = u.copy()
    assert isinstance(twin, gofd.Solution)
    w.assign(value=constant(V, 2) * u - twin / 3)
    u.assign(0)
    assert gofd.max_error(u, 0) == 0 and gofd.max_error(w, 5 / 3 * twin) < 1e-12

    errors = []
    for value, exact in [
        (lambda x: 2 + semicircle(x) * np.cos(x[0]), None),
        (twin * ufl.exp(x), lambda x: semicircle(x) * np.exp(x[0])),
        (gaussian, None),
        (1.5, None),
    ]:
        w.assign(value)
        errors.append(gofd.l2_error(w, exact or value))
    check_small("assign", errors)


def test_interpolation():
    u, other = solved(corrected(line())), line(n=27)
    same = gofd.Solution(u.function_space, corrected(u.function_space))
    same.interpolate(u)
    moved, nonmatching = (gofd.Solution(other, corrected(other)) for _ in range(2))
    moved.interpolate(u)
    cells = np.arange(len(other.dofmap.list), dtype=np.int32)
    data = fem.create_interpolation_data(other, u.function_space, cells, padding=1e-10)
    nonmatching.interpolate_nonmatching(u, cells, interpolation_data=data)
    errors = [gofd.l2_error(w, semicircle) for w in (same, moved, nonmatching)]

    picture = gofd.Solution(line(1, 400))
    picture.interpolate(u)
    errors.append(gofd.max_error(picture, function(picture.function_space, semicircle)))
    same.interpolate(lambda x: semicircle(x) * np.cos(x[0]))
    errors.append(gofd.l2_error(same, lambda x: semicircle(x) * np.cos(x[0])))
    check_small("interpolation", errors)


@pytest.mark.parametrize("made_on", ["parts", "scalar space"])
def test_parts_of_a_solution(made_on):
    V = line()
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    spaces = [W.sub(0), W.sub(1)] if made_on == "parts" else [V, V]
    first, second = corrected(spaces[0], 0.5), corrected(spaces[1], 0.75)
    state = gofd.Solution(W, first, second)
    (a, b), (p, q) = ufl.split(state), ufl.TestFunctions(W)
    F = first(a, p) + second(b, q) - (inner(1.0, p) + inner(special.gamma(2.5), q)) * dx
    gofd.Problem(F, state, petsc_options=TIGHT).solve()
    exact, part = gofd.BallSolution(1, 0.75).u, state.sub(1).collapse()
    assert isinstance(part, gofd.Solution)
    errors = [gofd.l2_error(state.sub(0), semicircle), gofd.l2_error(part, exact)]
    check_small("parts", errors, value_at(state.sub(1), 0.99) - (1 - 0.99**2) ** 0.75)


def by_assign(old, u):
    old.assign(u)


def by_copying_the_array(old, u):
    old.x.array[:] = u.x.array


def by_copying_and_scaling(old, u):
    old.x.array[:] = u.x.array
    old.x.array[:] *= np.exp(-0.05)


def by_adding_arrays(old, u):
    old.x.array[:] = u.x.array + 1e-3 * (u.x.array - old.x.array)


@pytest.mark.parametrize(
    ("advance", "added_rate"),
    [(by_assign, 0), (by_copying_the_array, 0), (by_copying_and_scaling, 1), (by_adding_arrays, 0)],
)
@pytest.mark.filterwarnings("ignore:.*assign")
def test_time_loop_that_copies_or_edits_the_array(advance, added_rate):
    """The lowest mode decays, by Crank and Nicolson's method."""
    V = line()
    op, v, dt = corrected(V), ufl.TestFunction(V), 0.05
    u, old = gofd.Solution(V, op), gofd.Solution(V, op)
    mode = gofd.EigenProblem(op, 1).solve()[1][0]
    u.assign(mode)
    old.assign(u)
    start = u.copy()
    F = inner((u - old) / dt, v) * dx + op((u + old) / 2, v)
    heat = gofd.Problem(F, u, petsc_options=TIGHT)
    step = (1 - LOWEST_EIGENVALUE * dt / 2) / (1 + LOWEST_EIGENVALUE * dt / 2)
    amplitude = old_amplitude = 1.0
    for _ in range(10):
        advance(old, u)
        heat.solve()
        change = 1e-3 * (amplitude - old_amplitude) if advance is by_adding_arrays else 0
        old_amplitude = np.exp(-dt * added_rate) * amplitude + change
        amplitude = step * old_amplitude
    check_small(f"loop {advance.__name__}", gofd.l2_error(u, constant(V, amplitude) * start))


def test_time_loop_with_exterior_data_that_change():
    """The solution is cos(t) times a Gaussian."""
    V = line()
    op, v, t, dt = corrected(V), ufl.TestFunction(V), 0.0, 0.05
    u, old, f = gofd.Solution(V, op), gofd.Solution(V, op), fem.Function(V.clone())
    new_term = op(u, v, exterior=lambda x: np.cos(t) * gaussian(x))
    old_term = op(old, v, exterior=lambda x: np.cos(t - dt) * gaussian(x))
    heat = gofd.Problem(inner((u - old) / dt - f, v) * dx + (new_term + old_term) / 2, u)
    image = image_of_gaussian(0.5)
    u.assign(gaussian)
    for t in dt * np.arange(1, 6):
        f.interpolate(lambda x, t=t - dt / 2: np.cos(t) * image(x) - np.sin(t) * gaussian(x))
        old.x.array[:] = u.x.array
        heat.solve()
    check_small("loop with data", gofd.l2_error(u, lambda x: np.cos(t) * gaussian(x)))


def test_splitting_step_keeps_the_layer():
    V = line()
    op, v = corrected(V), ufl.TestFunction(V)
    old, u = solved(op), gofd.Solution(V, op)
    gofd.Problem(inner(2 * u - old, v) * dx + 0 * op(u, v), u, petsc_options=TIGHT).solve()
    check_small("splitting", gofd.l2_error(2 * u, semicircle))


def checkpoint_space(name):
    """Return the space of a stored Solution, and a point near its boundary."""
    if name == "interval":
        return line(3, 7), [0.997]
    if name == "cube":
        return fem.functionspace(mesh.create_unit_cube(COMM, 3, 3, 3), ("P", 1)), [0.01, 0.4, 0.55]
    cell = mesh.CellType.quadrilateral if name == "quadrilaterals" else mesh.CellType.triangle
    return fem.functionspace(mesh.create_unit_square(COMM, 4, 3, cell), ("P", 2)), [0.004, 0.4]


@pytest.mark.parametrize("name", ["interval", "triangles", "quadrilaterals", "cube"])
def test_checkpoint_of_version_1_opens(name):
    """The arrays are stored with their points, since the order of the dofs is DOLFINx's."""
    V, point = checkpoint_space(name)
    with np.load(HERE / "checkpoints" / f"{name}.npz") as file:
        points, values, layer = file["points"], file["values"], file["layer"]
    order = spatial.KDTree(points).query(V.tabulate_dof_coordinates())[1]
    u = gofd.Solution(V, corrected(V, 0.4))
    u.x.array[:] = values[order]
    u.layer.x.array[:] = layer[order]
    check(f"checkpoint {name}", integrals(u), value_at(u, *point), rtol=1e-5)
    assert np.allclose(u.x.array, values[order], rtol=0, atol=1e-12)
    assert np.allclose(u.layer.x.array, layer[order], rtol=0, atol=1e-12)


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_operations_of_ufl(scheme):
    V = line()
    op = gofd.FractionalLaplacian(V, 0.5, scheme=scheme)
    u, w, v = gofd.Solution(V, op), ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    assert isinstance(op(u, v), ufl.Form)
    with pytest.raises(Exception):  # noqa: B017, the manual names no type
        fem.form(op(w, v))

    F = op(w, v, exterior=2.0) - inner(1.0, v) * dx
    a, L = ufl.system(F)
    errors = []
    for form in (a - L, ufl.lhs(F) - ufl.rhs(F), ufl.action(F, u), ufl.replace(F, {w: u})):
        u.assign(0)
        gofd.Problem(form, u, petsc_options=TIGHT).solve()
        errors.append(gofd.l2_error(u - 2, semicircle))
    check_small(f"ufl {scheme}", errors)

    u.assign(u - 2)
    c = ufl.variable(constant(V, 3))
    assert gofd.assemble(ufl.diff(c**2 * op(u, u), c)) == pytest.approx(6 * gofd.assemble(op(u, u)))
    drift = op(w, v) + inner(x * w, v.dx(0)) * dx(degree=4) if scheme == "galerkin" else op(w, v)
    A, transposed = gofd.assemble(drift), gofd.assemble(ufl.adjoint(drift))
    y, z = A.createVecs()
    A.multTranspose(u.x.petsc_vec, y)
    transposed.mult(u.x.petsc_vec, z)
    assert (y - z).norm() < 1e-12 * y.norm()


@real_build
@pytest.mark.parametrize("own_jacobian", [False, True])
def test_residual_from_an_energy(own_jacobian):
    V = line()
    op, x = corrected(V), ufl.SpatialCoordinate(V.mesh)[0]
    u, w, v = gofd.Solution(V, op), ufl.TrialFunction(V), ufl.TestFunction(V)
    F = ufl.derivative(op(u, u) / 2 + (u**3 / 3 - (2 - x**2) * u) * dx, u)
    J = op(w, v) + 2 * u * w * v * dx if own_jacobian else None
    problem = gofd.Problem(F, u, J=J, petsc_options={"snes_rtol": 1e-11})
    problem.solve()
    assert isinstance(problem.solver, PETSc.SNES)
    check_small("energy", gofd.l2_error(u, semicircle))


@pytest.mark.parametrize("as_list", [False, True])
def test_list_of_functions(as_list):
    V = line()
    other = V.clone()
    op = corrected(V)
    u, z = gofd.Solution(V, op), fem.Function(other)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, other))
    ends = fem.locate_dofs_geometrical(other, lambda x: abs(x[0]) > 0.999)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    F = op(u, v) - inner(z + x**2, v) * dx + (inner(z.dx(0), q.dx(0)) - inner(2.0, q)) * dx
    problem = gofd.Problem(
        list(ufl.extract_blocks(F)) if as_list else F,
        [u, z],
        bcs=[fem.dirichletbc(constant(V, 0), ends, other)],
        petsc_options=TIGHT,
    )
    assert problem.solve() == [u, z] == problem.u
    exact = semicircle, 1 - x**2
    check_small("list", list(map(gofd.l2_error, problem.expression, exact)))


@real_build
def test_bounds_for_a_list():
    V = line()
    other = V.clone()
    op, (u, z) = gofd.FractionalLaplacian(V, 0.5), (fem.Function(V), fem.Function(other))
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, other))
    F = op(u, v) - v * dx + (z - u) * q * dx
    gofd.Problem(F, [u, z], bounds=(None, [0.8, None])).solve()
    check("bounded list", integrals(u), integrals(z), rtol=GALERKIN)


@pytest.mark.real_space
@pytest.mark.parametrize("place", ["source", "operand"])
def test_real_unknown(place):
    V = line()
    R = fem.functionspace(V.mesh, basix.ufl.real_element("interval"))
    op, c = corrected(V), fem.Function(R)
    u = gofd.Solution(V, op)
    v, mu = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R))
    if place == "source":
        F, exact = op(u, v) - inner(c, v) * dx, 12 / np.pi
    else:
        F, exact = op(c * u, v) - inner(1.0, v) * dx, np.pi / 12
        u.assign(3 * solved(op))
        c.x.array[:] = 0.3
    gofd.Problem(F + inner(u - 3, mu) * dx, [u, c], petsc_options=TIGHT).solve()
    error = gofd.l2_error(np.pi / 12 * u, semicircle)
    check_small(f"real {place}", error, gofd.assemble(c * dx) / 2 - exact)


def test_assembled_blocks_and_rectangles():
    V = line()
    other = fem.functionspace(V.mesh, ("Lagrange", 1))
    op, both = gofd.FractionalLaplacian(V, 0.5), ufl.MixedFunctionSpace(V, other)
    (w, z), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    whole = gofd.assemble(op(w, v) + (inner(z, v) + inner(z, q)) * dx)
    load = gofd.assemble(op(function(V, semicircle), v) + inner(1.0, q) * dx)
    corner = gofd.assemble(inner(ufl.TrialFunction(other), ufl.TestFunction(V)) * dx, [op.bc])
    assert (whole.getSize(), load.getSize(), corner.getSize()) == ((62, 62), 62, (41, 21))
    image, hat = corner.createVecLeft(), function(other, lambda x: 1 - abs(x[0]))
    corner.mult(hat.x.petsc_vec, image)
    check("blocks", energy(whole, load), load.norm(), image.norm(), rtol=10 * GALERKIN)


@real_build
def test_gradient_of_a_solution():
    V = line()
    op, c, v = corrected(V), constant(V, 2), ufl.TestFunction(V)
    u = gofd.Solution(V, op)
    problem = gofd.Problem(op(u, v) - c * v * dx, u, petsc_options=TIGHT)
    problem.solve()
    check_small("gradient of a solution", problem.gradient(u**2 * dx, c) - 16 / 3)


@pytest.mark.parametrize("scheme", ["galerkin", "corrected"])
def test_local_grids_follow_a_graded_mesh(scheme):
    """The solution is a Gaussian of width 1e-3."""
    V, width = line(n=120), 1e-3
    x = V.mesh.geometry.x[:, 0]
    x[:] = np.sinh(8 * x) / np.sinh(8)
    V = fem.functionspace(V.mesh, ("Lagrange", 2))
    op, image = gofd.FractionalLaplacian(V, 0.5, scheme=scheme), image_of_gaussian(0.5)
    assert op.grid.spacing > width
    problem = gofd.LinearProblem(op, lambda x: image(x / width) / width, u=gofd.Solution(V, op))
    error = gofd.l2_error(problem.solve(), lambda x: gaussian(x / width)) / np.sqrt(width)
    check_error(f"local grids {scheme}", error)


def test_local_grids_in_two_dimensions():
    msh, width = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [24, 24]), 0.02
    msh.geometry.x[:] = np.sinh(5 * msh.geometry.x) / np.sinh(5)
    op, image = corrected(fem.functionspace(msh, ("Lagrange", 2))), image_of_gaussian(0.5, 2)
    u = gofd.Solution(op.V, op)
    gofd.LinearProblem(op, lambda x: image(x / width) / width, u=u).solve()
    check_error("local grids square", gofd.l2_error(u, lambda x: gaussian(x / width)) / width)


@pytest.mark.parametrize(("boundary", "shift"), [("dirichlet", 0.0), ("neumann", 2.0)])
def test_spectral_laplacian(boundary, shift):
    V = line()
    wave = np.sin if boundary == "dirichlet" else np.cos
    eigenvalue, mode = (shift + np.pi**2) ** 0.3, function(V, lambda x: wave(np.pi * x[0]))
    with gofd.SpectralLaplacian(V=V, s=0.3, boundary=boundary, shift=shift) as op:
        assert op.V is V and op.s == 0.3
        assert COMM.allreduce(op.bc.dof_indices()[1]) >= 2 * (boundary == "dirichlet")
        u, v = pair(V)
        gofd.Problem(op(u, v) - inner(eigenvalue * mode, v) * dx, u).solve()
        older = gofd.LinearProblem(op, eigenvalue * mode, preconditioner="multilevel").solve()
        errors = [gofd.l2_error(w, mode) for w in (u, older, op.apply(mode) / eigenvalue)]
        errors.append(energy(op.A, mode.x.petsc_vec) - eigenvalue)
        errors.append(gofd.EigenProblem(op, 3).solve()[0][1 + (shift > 0)] - eigenvalue)
    check_small(f"spectral {boundary}", errors)


def test_spectral_laplacian_with_boundary_values_and_on_a_curve():
    V = line()
    op, x = gofd.SpectralLaplacian(V, 0.7), ufl.SpatialCoordinate(V.mesh)[0]
    (u, v), g = pair(V), function(V, lambda x: 2 + x[0])
    gofd.Problem(op(u - g, v) - inner(np.pi**1.4 * ufl.sin(np.pi * x), v) * dx, u).solve()
    errors = [gofd.l2_error(u, 2 + x + ufl.sin(np.pi * x))]

    nodes = np.arange(60 if COMM.rank == 0 else 0)
    points = np.column_stack([np.cos(nodes * np.pi / 30), np.sin(nodes * np.pi / 30)])
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(2,))
    circle = mesh.create_mesh(COMM, np.column_stack([nodes, (nodes + 1) % 60]), element, points)
    V = fem.functionspace(circle, ("Lagrange", 1))
    (u, v), x = pair(V), ufl.SpatialCoordinate(circle)
    gofd.Problem(gofd.SpectralLaplacian(V, 0.5)(u, v) - inner(x[0] * x[1], v) * dx, u).solve()
    check_error("spectral data and curve", *errors, gofd.l2_error(u, x[0] * x[1] / 2))


@pytest.mark.parametrize(
    "settings", [{}, {"spacing": 0.004, "fft": "distributed"}], ids=["default", "chosen"]
)
def test_convolution(settings):
    """The convolution of two Gaussians is a Gaussian."""
    V = line()
    with gofd.Convolution(V=V, kernel=lambda r: np.exp(-4 * r**2), **settings) as K:
        assert K.V is V and K.mass == pytest.approx(np.sqrt(np.pi) / 2)
        assert K.grid.spacing == settings.get("spacing", K.grid.spacing)
        assert K.grid.coordinates().shape == (3, *K.grid.shape)
        x = ufl.SpatialCoordinate(V.mesh)[0]
        image = np.sqrt(np.pi / 5) * ufl.exp(-0.8 * x**2)
        errors = [gofd.l2_error(K.apply(function(V, gaussian), exterior=gaussian), image)]
        u, v = pair(V)
        F = inner(2 * u - 2 * ufl.exp(-(x**2)) + image, v) * dx - K(u, v, exterior=gaussian)
        gofd.Problem(F, u).solve()
        errors.append(gofd.l2_error(u, gaussian))
        total = np.sqrt(np.pi) * special.erf(4) - (1 - np.exp(-16)) / 4
        one = function(V, lambda x: np.ones_like(x[0]))
        errors += [gofd.assemble(K(1, 1)) - total, energy(K.A, one.x.petsc_vec) - total]
    check_small("convolution", errors)


def test_convolution_in_models():
    V = fem.functionspace(mesh.create_unit_square(COMM, 6, 6), ("Lagrange", 2))
    K = gofd.Convolution(V, lambda r: 8 / (np.pi * 0.4**4), radius=0.4)
    (u, v), x = pair(V), ufl.SpatialCoordinate(V.mesh)[0]
    diffusion = K.mass * inner(u, v) * dx - K(u, v, exterior=lambda x: 1 - x[0] ** 2)
    gofd.Problem(diffusion - inner(2.0, v) * dx, u).solve()
    check_small("nonlocal diffusion", gofd.l2_error(u, 1 - x**2))

    V = line()
    K, op = gofd.Convolution(V, lambda r: np.exp(-r)), gofd.FractionalLaplacian(V, 0.5)
    (u, v), x = pair(V), ufl.SpatialCoordinate(V.mesh)[0]
    values = []
    for F in (
        inner((1 + K.apply(1)) * u - x**2, v) * dx - K(u, v),
        inner(u - x, v) * dx - K(1 / (1 + ufl.exp(-u)), v),
        op(u, v) + K(u**2, u * v) - inner(1.0, v) * dx,
    ):
        u.x.array[:] = 0
        values += integrals(gofd.Problem(F, u).solve())
    largest = -gofd.EigenProblem(gofd.Convolution(V, lambda r: -np.exp(-r)), 2).solve()[0]
    check("convolution models", values, largest, rtol=10 * GALERKIN)
