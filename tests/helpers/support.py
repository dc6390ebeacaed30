"""Gathering, integrals and independent references for the tests."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import assemble_matrix
from scipy import integrate, special

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import cell_nodes, coordinate_element
from dolfinx_gofd.kernels.stencil import compute_stencil

COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def serial(*values):
    """Parameters of a test that are not repeated on several ranks."""
    return [pytest.param(value, marks=pytest.mark.serial) for value in values]


def slow(*values):
    """Parameters of a test that only .ci/full runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def gather(comm, values):
    return np.concatenate(comm.allgather(np.asarray(values)))


def owned(u):
    return u.x.array[: u.function_space.dofmap.index_map.size_local]


def all_values(u):
    """A Function's values in the global dof order."""
    return gather(u.function_space.mesh.comm, owned(u))


def set_values(u, values):
    """The inverse of ``all_values``."""
    owned(u)[:] = values[slice(*u.function_space.dofmap.index_map.local_range)]
    u.x.scatter_forward()


def all_points(V):
    return gather(V.mesh.comm, V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])


def by_position(u):
    """A Function's values in an order that depends on the vertices' positions alone."""
    return all_values(u)[np.lexsort(all_points(u.function_space).round(9).T)]


def all_cells(V):
    index_map, topology = V.dofmap.index_map, V.mesh.topology
    cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    return gather(V.mesh.comm, index_map.local_to_global(cells.ravel()).reshape(cells.shape))


def signed_volumes(V):
    dim = V.mesh.topology.dim
    x = all_points(V)[all_cells(V), :dim]
    return np.linalg.det(x[:, 1:] - x[:, :1]) / special.factorial(dim)


def is_fixed(op):
    """The mask, in the global dof order, of the dofs of op.bc."""
    dofs, count = op.bc.dof_indices()
    return gather(
        op.V.mesh.comm, np.isin(np.arange(op.V.dofmap.index_map.size_local), dofs[:count])
    )


def sparse_to_dense(A):
    starts, columns, values = A.getValuesCSR()
    rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, A.getSize()[1]))
    return np.real_if_close(gather(A.comm.tompi4py(), rows.toarray()))


def product(A, values, method="mult"):
    """A Mat's product with a vector that every rank holds whole."""
    x, y = A.createVecs()[:: -1 if "Transpose" in method else 1]
    x.array[:] = values[slice(*x.getOwnershipRange())]
    getattr(A, method)(x, y)
    return np.real_if_close(gather(A.comm.tompi4py(), y.array_r))


def shell_to_dense(A):
    return np.transpose([product(A, column) for column in np.eye(A.getSize()[1])])


def dense_toeplitz(s, shape):
    indices = np.indices(shape).reshape(len(shape), -1)
    return compute_stencil(s, shape)[tuple(abs(indices[:, :, None] - indices[:, None]))]


def dense_transfer(V, grid):
    """The P1 basis at the grid's points, by trying every point in every cell."""
    dim, x = V.mesh.topology.dim, all_points(V)
    points = np.vstack([np.ones(np.prod(grid.shape)), grid.coordinates()[:dim]])
    transfer = np.zeros((points.shape[1], len(x)))
    for cell in all_cells(V):
        weights = np.linalg.solve(np.vstack([np.ones(dim + 1), x[cell, :dim].T]), points).T
        inside = np.flatnonzero(weights.min(axis=1) > -1e-10)
        transfer[inside] = 0
        transfer[np.ix_(inside, cell)] = weights[inside]
    return transfer


def dense_hat_matrix(V, s):
    """On a line, (hat, hat) is a second difference of |x|^(3-2s) in each argument."""
    order = np.argsort(all_points(V)[:, 0])
    x = all_points(V)[order, 0]
    kinks = np.zeros((len(x), len(x)))
    kinks[order[1:-1]] = np.diff(np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None], axis=0)
    factor = 1 / (2 * np.cos(np.pi * s) * special.gamma(4 - 2 * s))
    return factor * kinks @ abs(np.subtract.outer(x, x)) ** (3 - 2 * s) @ kinks.T


def on_cells(c, points):
    """A piecewise constant Function on simplices at points, and zero outside."""
    V = fem.functionspace(c.function_space.mesh, ("Lagrange", 1))
    dim, x, values = V.mesh.topology.dim, all_points(V), np.zeros(points.shape[1])
    points = np.vstack([values + 1, points[:dim]])
    for cell, value in zip(all_cells(V), all_values(c).real, strict=True):
        weights = np.linalg.solve(np.vstack([np.ones(dim + 1), x[cell, :dim].T]), points)
        values[weights.min(axis=0) > -1e-10] = value
    return values


def assemble_dense(form):
    A = assemble_matrix(fem.form(form))
    A.assemble()
    dense = sparse_to_dense(A)
    A.destroy()
    return dense


def integral(expression, msh, degree=12):
    form = fem.form(expression * ufl.dx(msh, degree=degree))
    return np.real_if_close(msh.comm.allreduce(fem.assemble_scalar(form))).item()


def distance(a, b, msh):
    return np.sqrt(abs(gofd.assemble(ufl.inner(a - b, a - b) * ufl.dx(msh, degree=12))))


def dense_power(V, free, s, shift=0.0):
    u, v = arguments(V)
    K, M = (
        assemble_dense(a * ufl.dx)[np.ix_(free, free)].real
        for a in (ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.inner(u, v))
    )
    values, vectors = scipy.linalg.eigh(K, M)
    values[values < 1e-9 * values[-1]] = 0
    return M @ vectors * (shift + values) ** s @ vectors.T @ M


def total(item):
    """The integral of an expression or of a problem's solution, with rules that suit a weight."""
    return gofd.assemble(
        (item if isinstance(item, ufl.core.expr.Expr) else item.expression) * ufl.dx
    ).real


def value_at(expression, msh, point):
    """The value of an expression at a point, on all ranks. Each point is compiled for."""
    x, value = np.pad(np.array([point], float), ((0, 0), (0, 3 - len(point)))), []
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, msh.topology.dim), x)
    cells = geometry.compute_colliding_cells(msh, near, x).links(0)[:1]
    if len(cells):
        nodes = msh.geometry.x[cell_nodes(msh)[cells[0]], : len(point)]
        X = coordinate_element(msh).pull_back(x[:, : len(point)], nodes)
        value = [fem.Expression(expression, X, MPI.COMM_SELF).eval(msh, cells).real.item()]
    return msh.comm.allreduce(value)[0]


def largest(comm, values):
    return comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def function(V, values):
    u = fem.Function(V)
    u.interpolate(values)
    return u


def constant(msh, value):
    return fem.Constant(msh, PETSc.ScalarType(value))


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def mass(V, factor=1.0):
    return factor * ufl.inner(*arguments(V)) * ufl.dx


def stiffness(V):
    u, v = arguments(V)
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def load(V, source):
    return ufl.inner(source, ufl.TestFunction(V)) * ufl.dx


def rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def gaussian(x):
    return np.exp(-np.sum(x**2, axis=0))


def gaussian_source(dim, s):
    """(-Δ)^s of the Gaussian, on all of space."""
    factor = 4**s * special.poch(dim / 2, s)
    return lambda x: factor * special.hyp1f1(s + dim / 2, dim / 2, -np.sum(x**2, axis=0))


def kernel_constant(dim, s):
    return s * 4**s * special.gamma(dim / 2 + s) / (np.pi ** (dim / 2) * special.gamma(1 - s))


def image_of_gaussian(dim, s, tempering=0.0, horizon=40.0, radius=1.1):
    """The operator on exp(-|x|²) for |x| ≤ radius, by quadrature over spheres about each point."""
    radii = np.linspace(0, radius, 45)

    def integrand(t):
        r = t**2
        z = np.maximum(2 * radii * r, 1e-30)
        bessel = special.gamma(dim / 2) * (2 / z) ** (dim / 2 - 1) * special.ive(dim / 2 - 1, z)
        difference = np.exp(-(radii**2)) - np.exp(-((radii - r) ** 2)) * bessel
        if r < 1e-3:
            difference = r**2 * (1 - 2 * radii**2 / dim) * np.exp(-(radii**2))
        return 2 * t * difference * np.exp(-tempering * r) * r ** (-1 - 2 * s)

    sphere = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2)
    values = (
        kernel_constant(dim, s)
        * sphere
        * integrate.quad_vec(integrand, 0, horizon**0.5, epsabs=1e-9)[0]
    )
    fit = np.polynomial.Chebyshev.fit(radii, values, 20)
    return lambda x: fit(np.linalg.norm(x, axis=0))


# The four lowest distinct eigenvalues on the unit ball by (d, s), from the Rayleigh-Ritz method
# in a basis of weighted Jacobi polynomials. The second has multiplicity d.
BALL_EIGENVALUES = {
    (1, 0.1): (0.9574644769, 1.1965398960, 1.3190909788, 1.4105220876),
    (1, 0.5): (1.1577738837, 2.7547547422, 4.3168010666, 5.8921474709),
    (1, 0.9): (2.0487349831, 7.5031169261, 15.7998941633, 26.7242432849),
    (2, 0.1): (1.1099132792, 1.2590157228, 1.3505220671, 1.3689900815),
    (2, 0.25): (1.3437291115, 1.8084092363, 2.1432600174, 2.2197729989),
    (2, 0.5): (2.0061190329, 3.4533347442, 4.7683390462, 5.1252954533),
    (2, 0.75): (3.2759375359, 6.9473108867, 11.0118092864, 12.2805459584),
    (2, 0.9): (4.5671809677, 10.8221752684, 18.5177084935, 21.0986713374),
    (3, 0.5): (2.7547547422, 4.1212999738, 5.4000241825, 5.8921474709),
}


def ball_spectrum(dim, s):
    """The lowest eigenvalues with their multiplicities."""
    return np.repeat(BALL_EIGENVALUES[dim, s], {1: 1, 2: (1, 2, 2, 1), 3: (1, 3, 5, 1)}[dim])


def factorisation(ksp):
    """The type of the preconditioner on this rank's block."""
    pc = ksp.getPC()
    return (pc if ksp.comm.size == 1 else pc.getBJacobiSubKSP()[0].getPC()).getType()
