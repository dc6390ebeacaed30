"""Bad arguments of an operator raise, on every rank, an error that names the cause."""

from petsc4py import PETSc

import basix.ufl
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from meshes import p1
from problems import corrected
from support import function, load

import dolfinx_gofd as gofd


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


@pytest.fixture
def op():
    return gofd.FractionalLaplacian(p1(meshes.ball(1, 0.02)), 0.5)


def test_single_precision_petsc_is_refused(op, monkeypatch):
    monkeypatch.setattr(PETSc, "RealType", np.float32)
    with pytest.raises(TypeError, match="double precision"):
        gofd.FractionalLaplacian(op.V, 0.5)


def test_what_changes_the_boundary_behaviour_is_refused():
    op = corrected(meshes.ball(2, 0.4), 1)
    u, (trial, v) = fem.Function(op.V), support.arguments(op.V)
    for attempt in [
        lambda: gofd.LinearProblem(op, a=support.stiffness(op.V)),
        lambda: gofd.LinearProblem(op, a=ufl.inner(trial.dx(0), v) * ufl.dx),
        lambda: gofd.LinearProblem(op, a=ufl.inner(trial, v.dx(1)) * ufl.dx),
        lambda: gofd.EigenProblem(op, 1, a=support.stiffness(op.V)),
        lambda: gofd.NonlinearProblem(op, load(op.V, u * u.dx(0)), u),
    ]:
        with pytest.raises(ValueError, match='"galerkin"'):
            attempt()
    with pytest.raises(ValueError, match="exterior="):
        op.apply(function(op.V, lambda x: 1 + x[0]))


@pytest.mark.filterwarnings("ignore:The (mesh|domain) has a")
def test_bad_meshes_and_grids_are_refused():
    x, cells = meshes.ball_arrays(2, 0.2)
    folded = x.copy()
    folded[np.linalg.norm(x, axis=1).argmin()] += 0.4
    doubled = np.vstack([x, x + 0.7]), np.vstack([cells, cells + len(x)])
    for arrays in ((folded, cells), doubled):
        with pytest.raises(ValueError, match="overlap"):
            corrected(meshes.from_arrays(*arrays), 2)
    dart = meshes.bricks(2, 2)
    dart.geometry.x[np.linalg.norm(dart.geometry.x, axis=1) < 1e-9, :2] = 0.9
    with pytest.raises(ValueError, match="folded"):
        corrected(dart, 1)
