"""All that depends on the version of DOLFINx, or on its private attributes."""

import numpy as np
import ufl
from dolfinx import fem, mesh


def space_of_condition(bc: fem.DirichletBC, W: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space of a condition, as far as ``W.contains`` needs it."""
    if isinstance(bc.function_space, fem.FunctionSpace):
        return bc.function_space
    # DOLFINx 0.11 gives only the compiled core.
    return fem.FunctionSpace(W.mesh, W.ufl_element(), bc.function_space)


def mark_changed(u: fem.Function) -> None:
    """Tell the PETSc Vec of ``u`` that its values are new, or it would keep a stale norm."""
    # Asking for petsc_vec would create it, and make the Function's destructor collective.
    if (vector := getattr(u.x, "_petsc_x", None)) is not None:
        vector.stateIncrease()


def with_corners(old: mesh.Mesh, corners: np.ndarray, ufl_id: int | None = None) -> mesh.Mesh:
    """A mesh with the same topology, and straight simplices with ``corners[cell, vertex, axis]``.

    With the ``ufl_id`` of the old mesh, forms on that one can be compiled for this one.
    """
    element, geometry = old.ufl_domain().ufl_coordinate_element(), old.geometry
    reference, nodes = element.basix_element.points, geometry.x.copy()
    nodes[geometry.dofmaps[0]] = np.column_stack([1 - reference.sum(axis=1), reference]) @ corners
    moved = mesh.create_geometry(
        geometry.index_map(),
        geometry.dofmaps[0],
        geometry.cmaps[0],
        np.ascontiguousarray(nodes[:, : geometry.dim]),
        geometry.input_global_indices,
    )
    # DOLFINx has no public way to join a topology and a geometry. A mesh built afresh might
    # number its facets differently, and the user's tags would silently point elsewhere.
    core = old._cpp_object
    new = mesh.Mesh(
        type(core)(old.comm, core.topology, moved._cpp_object), ufl.Mesh(element, ufl_id)
    )
    new.name = old.name
    return new
