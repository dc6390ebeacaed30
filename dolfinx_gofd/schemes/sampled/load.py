"""The source (f, v): summed over the grid as in the paper, or integrated by finite elements."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.simplices import Simplices
from dolfinx_gofd.lattice.grid import slab_points
from dolfinx_gofd.schemes.sampled.grid_forms import GridQuadrature
from dolfinx_gofd.schemes.scheme import Load, Source
from dolfinx_gofd.support.assembly import assemble_vector, compile_form, create_function
from dolfinx_gofd.support.parallel import errors_shared
from dolfinx_gofd.support.spaces import same_space
from dolfinx_gofd.support.values import is_callback, is_scalar, sample, scalar_value


def create_sampled_source(
    quadrature: GridQuadrature, f: Source, unit: np.ndarray, support: np.ndarray
) -> Load:
    """A sum over the grid's points, of which those in the mask ``support`` matter.

    ``unit`` is the result for f = 1.
    """
    V, comm = quadrature.simplices.V, quadrature.simplices.comm
    if is_scalar(f):
        return lambda: scalar_value(comm, "f", f) * unit
    if isinstance(f, fem.Function) and same_space(f.function_space, V):
        # The paper's second right-hand side, f at the vertices.
        return lambda: unit * f.x.array[: len(unit)]
    if not is_callback(f):
        integrand = quadrature.compile(ufl.inner(f, ufl.TestFunction(V)) * ufl.dx)
        return lambda: quadrature.moments(quadrature.at_grid(quadrature.project(integrand)))
    points = slab_points(quadrature.grid.shape, comm).start + np.flatnonzero(support)

    def load() -> np.ndarray:
        with errors_shared(comm):
            samples = sample("f", f, quadrature.grid.coordinates, points)
        values = np.zeros(len(support), samples.dtype)
        values[support] = samples
        return quadrature.moments(values)

    return load


def create_integrated_source(simplices: Simplices, f: Source) -> Load | None:
    """The finite element integral, unless that is an ordinary form."""
    V, comm, msh = simplices.V, simplices.comm, simplices.V.mesh
    if is_scalar(f):
        integrals = simplices.mass[: simplices.owned] * (simplices.dim + 2) / 2
        return lambda: scalar_value(comm, "f", f) * integrals
    if not is_callback(f):
        return None
    element = basix.ufl.quadrature_element(msh.basix_cell(), degree=4, dtype=msh.geometry.x.dtype)
    samples = create_function(fem.functionspace(msh, element))
    x = samples.function_space.tabulate_dof_coordinates()
    form = compile_form(ufl.inner(samples, ufl.TestFunction(V)) * ufl.dx, msh)

    def load() -> np.ndarray:
        with errors_shared(comm):
            samples.x.array[:] = sample("f", f, lambda rows: x[rows].T, np.arange(len(x)))
        return assemble_vector(form)

    return load
