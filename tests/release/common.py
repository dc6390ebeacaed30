"""What the released programs share.

The programs use every public name, argument, member and flag of their release, and nothing of
this suite but the launcher. Add to them, and never weaken them: users' programs look like this.
"""

import inspect

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from release.recorded import RECORDED
from scipy import special
from ufl import dx

import dolfinx_gofd as gofd

COMM = MPI.COMM_WORLD
# The Galerkin scheme is the finite element method, whatever the grid, so
# its results are held to a small share of their errors, which are of the order of 1%.
GALERKIN = 2e-4
real_build = pytest.mark.skipif(PETSc.ScalarType is not PETSc.RealType, reason="needs a real build")


def check(name, *values, rtol=1e-6):
    np.testing.assert_allclose(np.hstack(values), RECORDED[name], rtol=rtol, err_msg=name)


def check_error(name, *errors):
    """A later release may correct these, but not be much worse."""
    assert (np.abs(errors) < 1.25 * np.abs(RECORDED[name])).all(), (name, errors)


def check_signature(name, signature):
    parameters = inspect.signature(getattr(gofd, name)).parameters
    positional, keywords = (part.split() for part in signature.split("*"))
    placed = [p.name for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert placed[: len(positional)] == [word.split("=")[0] for word in positional]
    for argument, _, default in (word.partition("=") for word in positional + keywords):
        assert argument in parameters and default in ("", repr(parameters[argument].default))
    named = [p for p in parameters.values() if p.kind != p.VAR_POSITIONAL]
    required = [p.name for p in named if p.default is p.empty]
    assert required == [word for word in positional if "=" not in word]
    assert name in gofd.__all__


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
